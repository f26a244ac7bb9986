"""The fixtures were written by earlier releases. Never write them again: add new ones."""

from pathlib import Path

import numpy as np
import pytest

from dmatorch.files import ArrayFile, read_array, read_weights
from dmatorch.files._stored import check_waveguide_file, prior_free_channels, stored_kind

FIXTURES = Path(__file__).parents[1] / "fixtures"
# Two frames of K = 2 and N = 2, and a third that was all zero.
G = np.array([[[1, 2j], [3, -4j]], [[5j, 6], [-7, 8j]], [[0, 0], [0, 0]]])


@pytest.mark.parametrize("name", ["result_v1.npz", "result_v1.mat"])
def test_a_result_of_version_1_opens(name):
    with ArrayFile(FIXTURES / name) as file:
        frames, misfits = prior_free_channels(file, name)
        np.testing.assert_allclose(frames[:], G, atol=1e-4)
        assert misfits == []
        assert file.read("valid", ndim=1).tolist() == [True, True, False]
        assert (file.read_text("receiver"), file.read("qam_order", ndim=0)) == ("closed-form", 4)
        assert file.read("F").shape == (3, 2)


@pytest.mark.parametrize("name", ["result_v2.npz", "result_v2.mat"])
def test_a_result_of_version_2_opens(name):
    with ArrayFile(FIXTURES / name) as file:
        assert (stored_kind(file, name), file.read("format_version", ndim=0)) == ("result", 2)
        np.testing.assert_allclose(file.read("effective_channel"), G[:2, None], atol=1e-3)
        assert (file.read("F").shape, file.read("per_subcarrier", ndim=0)) == ((2, 3, 2), 1)
        assert file.read("mask").tolist() == 2 * [[True, False, False]]
        bits = (file.read("llrs")[0, 0, :, 1:] > 0).flatten(0, 1)
        assert bits.tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]


def test_results_of_version_3_open_with_their_paths_and_bits():
    # One plane wave from 30° on a line, then a frame that was all zero.
    with ArrayFile(FIXTURES / "result_v3.npz") as file:
        assert (stored_kind(file, "r"), file.read("format_version", ndim=0)) == ("result", 3)
        expected = [[np.pi / 6, np.nan], [np.nan, np.nan]]
        np.testing.assert_allclose(file.read("path_azimuth"), expected, atol=0.01)
        assert file.read("path_distance").isnan().all()
    with ArrayFile(FIXTURES / "result_v3.mat") as file:
        bits = file.read("bits").flatten().tolist()
        assert bits == [place % 3 == 0 for place in range(26)]
        assert (file.read("decoded", ndim=0), file.read("code_rate", ndim=0)) == (1, 0.5)


@pytest.mark.parametrize("name", ["calibration_v1.npz", "calibration_v1.mat"])
def test_a_calibration_of_version_1_opens(name):
    path = FIXTURES / name
    check_waveguide_file(path)
    m = np.exp(-(6 + 827j) * 0.00535 * np.arange(4))
    np.testing.assert_allclose(read_weights(path, "waveguide", ndim=1), m, atol=0.01)
    with ArrayFile(path) as file:
        assert (stored_kind(file, path), file.read_text("ramp")) == ("calibration", "model")
        assert file.read("shape", ndim=1).tolist() == [1, 4]
        assert file.read("attenuation", ndim=0).item() == pytest.approx(5.0886, abs=1e-4)


@pytest.mark.parametrize("name", ["export_v1.npz", "export_v1.mat"])
def test_an_export_of_version_1_opens(name):
    path, indices = FIXTURES / name, [[0, 1], [2, 3], [3, 0]]
    table = np.array([1j, -0.5 + 0.5j, 0, 0.5 + 0.5j])
    with ArrayFile(path) as file:
        assert stored_kind(file, path) == "export"
    assert read_array(path, "state_indices").tolist() == indices
    np.testing.assert_allclose(read_weights(path, "state_table", ndim=1), table)
    for variable, values in (("F", None), ("phases", "phases")):
        F = read_weights(path, variable, ndim=2, values=values)
        np.testing.assert_allclose(F, table[indices], atol=1e-6)


def test_a_newer_version_is_refused_by_name(tmp_path):
    path = tmp_path / "r.npz"
    np.savez(path, **dict(np.load(FIXTURES / "result_v1.npz")) | {"format_version": 4})
    with ArrayFile(path) as file, pytest.raises(ValueError, match=r"format version 4.*upgrade"):
        prior_free_channels(file, path)
