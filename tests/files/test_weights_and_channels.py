import numpy as np
import pytest
import torch
from scipy.io import savemat

from dmatorch.files import read_channels, read_weights, write_channels

pytestmark = pytest.mark.filterwarnings("error")
H = np.arange(1, 121).reshape(4, 5, 6) * (1 + 2j)


@pytest.fixture
def npy(tmp_path):
    def save(array):
        np.save(tmp_path / "a.npy", array)
        return tmp_path / "a.npy"

    return save


@pytest.mark.parametrize(
    ("stored", "values"),
    [
        ([0, np.pi / 2, -np.pi / 2], "phases"),
        ([0, 90, 270], "degrees"),
        ([0j, 90, 270], "degrees"),
        ([0.5 + 0.5j, 1j, 0], None),
    ],
)
def test_weights_and_phases(npy, stored, values):
    expected = torch.tensor([0.5 + 0.5j, 1j, 0], dtype=torch.complex128)
    torch.testing.assert_close(read_weights(npy([stored]), ndim=1, values=values), expected)


def test_real_weights_keep_their_precision(npy):
    weights = read_weights(npy(np.eye(2, dtype=np.float32)), ("F",), ndim=2, values="weights")
    torch.testing.assert_close(weights, torch.eye(2, dtype=torch.complex64))


@pytest.mark.parametrize(
    ("stored", "values", "cause"),
    [
        ([[0.0, 1.0]], None, "real numbers, from 0 to 1; state whether"),
        ([[1j]], "phases", "weights and not phases"),
        ([[1j, np.nan]], None, r"NaN or infinity, first at entry \(1, 2\)"),
        ([1j, 1], None, "expected a matrix"),
        ([[]], "weights", "no weights"),
        ([[1.0]], "radians", "got 'radians'"),
    ],
)
def test_doubtful_weights(npy, stored, values, cause):
    with pytest.raises(ValueError, match=cause):
        read_weights(npy(stored), ndim=2, values=values)


def test_deepmimo_layout_skips_blocked_users_and_keeps_weak_ones(npy):
    users = H * np.array([1e-200, 0, 1, 0])[:, None, None]
    found = read_channels(npy(users.transpose(0, 2, 1)[:, None]), axes="BBNK")
    assert found.skipped == 2
    np.testing.assert_array_equal(found.channels, users[[0, 2]])


def test_sionna_layout_on_a_non_square_array(npy):
    stored = np.zeros((2, 2, 1, 1, 6, 1, 5), np.complex64)
    for d, l in np.ndindex(2, 3):
        stored[:, :, 0, 0, d + 2 * l, 0] = H[..., 3 * d + l].reshape(2, 2, 5)
    found = read_channels(npy(stored), axes="BBBBNBK", column_first=(2, 3))
    torch.testing.assert_close(found.channels, torch.from_numpy(H).to(torch.complex64))


def test_one_frame_from_matlab_needs_its_axes(tmp_path):
    savemat(tmp_path / "h.mat", {"fc": 28e9, "h": H[0]})
    with pytest.raises(ValueError, match="axes KN for one frame"):
        read_channels(tmp_path / "h.mat")
    np.testing.assert_array_equal(read_channels(tmp_path / "h.mat", axes="KN").channels, H[:1])


@pytest.mark.parametrize(
    ("stored", "options", "cause"),
    [
        (H.real, {}, "real numbers"),
        (H * 0, {}, "none of its 4 frames"),
        (H[:0], {}, "none of its 0 frames"),
        (np.where(H.real == 40, np.nan, H), {}, "frame 2 of 4"),
        (H[:, None], {}, "does not fit the axes BKN"),
        (H, {"column_first": (2, 2)}, "6 elements"),
    ],
)
def test_doubtful_channels(npy, stored, options, cause):
    with pytest.raises(ValueError, match=cause):
        read_channels(npy(stored), **options)


@pytest.mark.parametrize(
    ("stored", "values", "doubt"),
    [
        (np.arange(0, 360, 45), "phases", "from 0 to 315; if they are degrees"),
        ([-170.2, 3.5, 91.0], "phases", "if they are degrees"),
        ([0, 1.571, 3.142], "degrees", "as radians do"),
        ([0, 1, 2, 3], "phases", "if they number the states"),
    ],
)
def test_angles_in_another_unit_are_refused(npy, stored, values, doubt):
    with pytest.raises(ValueError, match=doubt):
        read_weights(npy(stored), ndim=1, values=values)


def test_a_table_far_from_unit_scale_says_what_that_does_to_the_snr(npy):
    with pytest.warns(UserWarning, match=r"magnitude 0\.03.* 30 dB lower"):
        read_weights(npy([0.03j, 0.01]), ndim=1)


def test_unwrapped_radians_and_a_weak_waveguide_are_not_doubted(npy):
    phases = 2 * np.pi * np.outer(np.arange(24), np.arange(16)) / 24
    F = read_weights(npy(phases), ndim=2, values="phases")
    np.testing.assert_allclose(F, (1j + np.exp(1j * phases)) / 2)
    assert read_weights(npy([0.01j, 0.02]), ("waveguide", "m"), ndim=1).tolist() == [0.01j, 0.02]


def test_rows_counted_from_the_bottom_on_a_non_square_array(npy):
    found = read_channels(npy(H[..., [3, 4, 5, 0, 1, 2]]), axes="BKN", bottom_up=(2, 3))
    np.testing.assert_array_equal(found.channels, H)
    both = {"column_first": (2, 3), "bottom_up": (2, 3)}
    found = read_channels(npy(H[..., [3, 0, 4, 1, 5, 2]]), axes="BKN", **both)
    np.testing.assert_array_equal(found.channels, H)


@pytest.mark.parametrize(
    ("shape", "options", "doubt"),
    [
        ((1, 16, 64), {}, "QuaDRiGa"),
        ((4, 16, 64), {}, "QuaDRiGa"),
        ((32, 16, 200), {}, "KNB for frames last"),
        ((1, 16, 64), {"axes": "BBNK"}, "no axis for K"),
    ],
)
def test_axes_that_the_shape_makes_unlikely_must_be_stated(tmp_path, shape, options, doubt):
    savemat(tmp_path / "h.mat", {"H": np.full(shape, 1j)})
    with pytest.raises(ValueError, match=doubt):
        read_channels(tmp_path / "h.mat", **options)
    assert read_channels(tmp_path / "h.mat", axes="BKN").channels.shape == shape


def test_more_elements_than_the_limit_are_refused(npy):
    with pytest.raises(ValueError, match=r"N in .* under the axes BKN is too large"):
        read_channels(npy(np.ones((1, 1, 20_000), np.complex64)))


@pytest.mark.parametrize("name", ["h.npz", "h.mat"])
def test_written_sequences_come_back_with_their_motion(tmp_path, name):
    sequences = torch.from_numpy(np.stack([H, 0 * H, 2 * H]))
    sequences[0, 1] = 0  # A blocked frame keeps its place in time.
    write_channels(tmp_path / name, sequences, speed=(1, 8), frame_interval=250e-6)
    found = read_channels(tmp_path / name)
    assert torch.equal(found.channels, sequences[[0, 2]])
    assert (found.skipped, found.speed, found.frame_interval) == (1, (1, 8), 250e-6)
    write_channels(tmp_path / name, sequences[2, :1])
    assert torch.equal(read_channels(tmp_path / name).channels, sequences[2, :1])


def test_a_time_axis_may_stand_anywhere_but_is_never_guessed(npy):
    sequences = np.stack([H, 2 * H])
    path = npy(sequences.transpose(0, 3, 2, 1))
    np.testing.assert_array_equal(read_channels(path, axes="BNKT").channels, sequences)
    with pytest.raises(ValueError, match="BTKN for sequences"):
        read_channels(path)
