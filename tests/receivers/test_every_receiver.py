"""What holds for all receivers and priors: invariants, edge shapes, bad frames and bad input."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from dmatorch import nmse, transmit
from tests.helpers import PLAIN, PRIORS, distance, make_layer, make_receiver, seeded, simulate

every = pytest.mark.parametrize("kind", [*PLAIN, *PRIORS])
plain = pytest.mark.parametrize("kind", PLAIN)
seeds = st.integers(0, 10_000)
quick = settings(max_examples=10)


@plain
@pytest.mark.parametrize(("dtype", "limit"), [(torch.complex64, 1e-4), (torch.complex128, 1e-10)])
def test_noiseless_frames_are_recovered(kind, dtype, limit):
    x = simulate(noise=0, dtype=dtype)
    estimate = make_receiver(kind)(x.y, x.F, x.pilots)
    assert estimate.effective_channel.dtype == estimate.symbols.dtype == dtype
    assert distance(estimate.effective_channel, x.G) < limit
    assert distance(estimate.symbols, x.s) < limit
    assert estimate.residual.max() < limit


@every
@quick
@given(seed=seeds, exponent=st.floats(-12, 12), phase=st.floats(0, 6.3), told=st.booleans())
def test_scale_passes_through(kind, seed, exponent, phase, told):
    x, receiver = simulate(dtype=torch.complex64, seed=seed), make_receiver(kind)
    c = 10**exponent * complex(torch.exp(torch.tensor(1j * phase)))
    first = receiver(x.y, x.F, x.pilots, x.noise if told else None)
    second = receiver(c * x.y, x.F, x.pilots, abs(c) ** 2 * x.noise if told else None)
    assert distance(second.effective_channel / c, first.effective_channel) < 2e-3
    assert distance(second.symbols, first.symbols) < 2e-3


@every
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_scales_whose_squares_overflow_pass_too(kind, scale):
    x, receiver = simulate(dtype=torch.complex64), make_receiver(kind)
    scaled = receiver(scale * x.y, x.F, x.pilots).effective_channel / scale
    assert distance(scaled, receiver(x.y, x.F, x.pilots).effective_channel) < 2e-3


@every
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_measured_training_matrix_may_have_any_scale(kind, scale):
    x, receiver = simulate(dtype=torch.complex64), make_receiver(kind)
    scaled = receiver(x.y, scale * x.F, x.pilots).effective_channel * scale
    assert distance(scaled, receiver(x.y, x.F, x.pilots).effective_channel) < 2e-3


@every
@quick
@given(seed=seeds, index=st.integers(0, 5))
def test_a_frame_does_not_depend_on_its_batch_mates(kind, seed, index):
    x, receiver = simulate(noise=torch.logspace(-3, 0, 6), seed=seed), make_receiver(kind)
    y = x.y * torch.logspace(-8, 8, 6, dtype=torch.float64)[:, None, None, None]
    together, alone = receiver(y, x.F, x.pilots), receiver(y[index], x.F, x.pilots[index])
    tolerance = 1e-6 if kind == "learned" else 1e-8  # Its network is in single precision.
    assert distance(together.effective_channel[index], alone.effective_channel) < tolerance
    assert together.iterations[index] == alone.iterations


@plain
@quick
@given(seed=seeds, rows=st.permutations(range(3)), columns=st.permutations(range(4)))
def test_subcarriers_and_elements_may_be_permuted(kind, seed, rows, columns):
    x, receiver = simulate(seed=seed), make_receiver(kind)
    expected = receiver(x.y, x.F, x.pilots).effective_channel[:, rows][:, :, columns]
    permuted = receiver(x.y[:, rows], x.F[:, columns], x.pilots).effective_channel
    # ALS's random start is not permuted with the elements, so it agrees only as it converges.
    assert distance(permuted, expected) < (1e-3 if kind == "als" else 1e-9)


@every
def test_batch_axes_may_be_absent_several_or_empty(kind):
    x, receiver = simulate(), make_receiver(kind)
    flat = receiver(x.y, x.F, x.pilots).effective_channel
    nested = receiver(x.y.unflatten(0, (2, 3)), x.F, x.pilots[0])
    assert nested.valid.shape == nested.residual.shape == nested.iterations.shape == (2, 3)
    assert distance(nested.effective_channel.flatten(0, 1), flat) < 1e-12
    assert receiver(x.y[0], x.F, x.pilots[0]).valid.shape == ()
    for F in (x.F, x.F.expand(0, -1, -1)):
        empty = receiver(x.y[:0], F, x.pilots[:0])
        assert (empty.effective_channel.shape, empty.symbols.shape) == ((0, 3, 4), (0, 5))


@every
def test_a_large_batch_is_solved_in_pieces_with_the_same_result(kind):
    x, receiver = simulate(600, 8, 10, 32, 4, dtype=torch.complex64), make_receiver(kind, K=8)
    whole, few = receiver(x.y, x.F, x.pilots), receiver(x.y[-5:], x.F, x.pilots[-5:])
    assert distance(whole.effective_channel[-5:], few.effective_channel) < 1e-3


@every
@pytest.mark.parametrize(
    ("K", "T", "P", "N"), [(1, 5, 8, 4), (3, 1, 8, 4), (3, 5, 8, 1), (3, 5, 4, 4), (1, 1, 1, 1)]
)
def test_the_smallest_sizes_work(kind, K, T, P, N):
    x = simulate(K=K, T=T, P=P, N=N, noise=1e-12)
    estimate = make_receiver(kind, K, P, N)(x.y, x.F, x.pilots, x.noise)
    assert estimate.valid.all()
    assert distance(estimate.effective_channel, x.G) < 1e-3


@every
def test_a_dead_element_comes_out_as_zero(kind):
    x = simulate(dtype=torch.complex64)
    x.m[:, 2] = 0
    estimate = make_receiver(kind)(transmit(x.H, x.m, x.s, x.F), x.F, x.pilots)
    assert distance(estimate.effective_channel, x.H * x.m[:, None]) < 0.02


@every
def test_conjugate_and_strided_views_work(kind):
    x, receiver = simulate(B=40, dtype=torch.complex64), make_receiver(kind)

    def view(tensor):
        return torch.stack([tensor.conj().mT.contiguous()] * 2, -1)[..., 0].mT.conj()

    assert view(x.y).is_conj()
    viewed = receiver(view(x.y), view(x.F), view(x.pilots)).effective_channel
    assert distance(viewed, receiver(x.y, x.F, x.pilots).effective_channel) < 1e-3


@every
def test_each_frame_may_have_its_own_training_matrix_and_a_bad_one_is_flagged(kind):
    x, receiver = simulate(), make_receiver(kind)
    F = torch.stack([simulate(seed=i).F for i in range(6)])
    y = transmit(x.H, x.m, x.s, F, noise_variance=0.01, generator=seeded())
    F[0], F[1, :, 1] = torch.nan, F[1, :, 0]
    estimate = receiver(y, F, x.pilots)
    assert estimate.valid.tolist() == [False, kind in PRIORS, True, True, True, True]
    alone = receiver(y[4], F[4], x.pilots[4]).effective_channel
    assert distance(estimate.effective_channel[4], alone) < 1e-8


@every
def test_bad_frames_are_flagged_and_counted_as_errors(kind):
    x, receiver = simulate(), make_receiver(kind)
    clean = receiver(x.y[4:], x.F, x.pilots[4:]).effective_channel
    x.y[0, 1, 2, 3], x.y[1, 0, 0, 0], x.y[2], x.y[3, :, 0] = torch.nan, torch.inf, 0, 0
    estimate = receiver(x.y, x.F, x.pilots)
    assert estimate.valid.tolist() == [False] * 4 + [True] * 2
    assert nmse(estimate.effective_channel, x.G)[:4].tolist() == pytest.approx([1] * 4)
    assert distance(estimate.effective_channel[4:], clean) < 1e-8


@pytest.mark.parametrize("kind", ["layer", "layer, decisions", *PRIORS])
def test_bad_frames_leave_the_shared_gradients_unharmed(kind):
    layer, x = make_layer(kind).double(), simulate()
    x.y[0, 1, 2, 3], x.y[1, 0, 0, 0], x.y[2], x.y[3, :, 0] = torch.nan, torch.inf, 0, 0

    def gradients(first):
        G = layer(x.y[first:], x.pilots[first:]).effective_channel
        return torch.autograd.grad(nmse(G, x.G[first:]).sum(), list(layer.parameters()))

    for with_bad, without in zip(gradients(0), gradients(4), strict=True):
        assert distance(with_bad, without) < 1e-6


def _twin_columns(x):
    return x.y, x.F[:, [0, 0, 1, 2]], x.pilots


@pytest.mark.parametrize("kind", ["als", "closed form", "layer"])
@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (lambda x: (x.y.real, x.F, x.pilots), TypeError, "y must be complex64.*float64"),
        (lambda x: (x.y.to(torch.complex32), x.F, x.pilots), TypeError, "got torch.complex32"),
        (lambda x: (x.y.numpy(), x.F, x.pilots), TypeError, "got ndarray"),
        (lambda x: (x.y[0, 0], x.F, x.pilots), ValueError, r"\(\.\.\., K, T, P\).*\(5, 8\)"),
        (lambda x: (x.y.mT, x.F, x.pilots), ValueError, "agree on the number of states"),
        (lambda x: (x.y[..., :3], x.F[:3], x.pilots), ValueError, "P = 3 and N = 4"),
        (_twin_columns, ValueError, "full column rank 4, got rank 3"),
        (lambda x: (x.y, x.F * torch.nan, x.pilots), ValueError, "finite"),
        (lambda x: (x.y, x.F, 0 * x.pilots), ValueError, "pilots must be finite and not zero"),
        (lambda x: (x.y, x.F, x.s[:, 0]), ValueError, "first 1 to T = 5 symbols"),
        (lambda x: (x.y, x.F, x.pilots[:2]), ValueError, "must broadcast"),
    ],
)
@pytest.mark.filterwarnings("ignore:ComplexHalf")
def test_bad_input_is_named(kind, spoil, error, message):
    with pytest.raises(error, match=message):
        make_receiver(kind)(*spoil(simulate()))


@pytest.mark.parametrize("kind", ["layer", "gaussian"])
def test_one_frames_bad_noise_variance_spoils_that_frame_alone(kind):
    x, variance = simulate(), torch.tensor([torch.nan, torch.inf, 1, 1, 1, 0])
    assert make_receiver(kind)(x.y, x.F, x.pilots, variance).valid.tolist() == [0, 0, 1, 1, 1, 1]
    with pytest.raises(ValueError, match="finite"):
        make_receiver(kind)(x.y, x.F, x.pilots, float("nan"))


def test_a_matrix_too_ill_conditioned_for_als_still_serves_the_closed_form():
    x = simulate(dtype=torch.complex64)
    x.F[:, 0] = x.F[:, 1] + 2e-4 * x.F[:, 0]
    y = transmit(x.H, x.m, x.s, x.F)
    assert distance(make_receiver("closed form")(y, x.F, x.pilots).effective_channel, x.G) < 0.01
    with pytest.raises(ValueError, match=r"too close to rank-deficient.*complex128"):
        make_receiver("als")(y, x.F, x.pilots)


@every
@pytest.mark.parametrize("count", [2, 4, 12])
def test_pilots_that_contradict_a_frame_make_it_invalid(kind, count):
    x = simulate(B=40, T=12, noise=0.01)
    pilots = x.s[:, :count].clone()
    pilots[:20, 1::2] *= -1  # With an even count of equal ones, their signals would even cancel.
    estimate = make_receiver(kind)(x.y, x.F, pilots)
    assert estimate.valid[20:].all()
    assert (nmse(estimate.effective_channel, x.G)[estimate.valid] < 0.03).all()


@pytest.mark.parametrize(("K", "P", "N"), [(1, 1, 1), (1, 2, 2), (3, 8, 4), (8, 32, 16)])
@pytest.mark.parametrize("count", [2, 12])
def test_true_pilots_pass_at_any_snr(K, P, N, count):
    x = simulate(B=500, K=K, T=12, P=P, N=N, noise=torch.logspace(-12, 3, 500))
    assert make_receiver("closed form")(x.y, x.F, x.s[:, :count]).valid.all()
