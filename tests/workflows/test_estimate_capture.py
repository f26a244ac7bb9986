import numpy as np
import pytest
import torch

import dmatorch
from dmatorch import QAM, DMAParafacReceiver, Scenario
from dmatorch.files import ArrayFile
from dmatorch.workflows import estimate_capture
from dmatorch.workflows._captures import _estimation


@pytest.fixture
def link(generator):
    F = dmatorch.LorentzianBeamformer(32, 16, generator=generator)().detach()
    frames = Scenario(waveguide=dmatorch.waveguide_response((4, 4))).draw(40, generator=generator)
    y = dmatorch.transmit(*frames, F, noise_variance=0.05, generator=generator)
    return y, F, frames.symbols[0, :1], frames


def test_a_file_in_chunks_gives_what_one_call_on_tensors_does(link, tmp_path, monkeypatch):
    y, F, pilots, frames = link
    expected = dmatorch.closed_form(y, F, pilots, constellation=QAM(64))
    monkeypatch.setattr(_estimation, "_CHUNK_VALUES", 7 * 2560)
    np.save(tmp_path / "y.npy", y)
    with ArrayFile(tmp_path / "y.npy") as file:
        result = estimate_capture(file.frames(axes="BKTP"), F, pilots, constellation=QAM(64))
    torch.testing.assert_close(result.estimate.effective_channel, expected.effective_channel)
    torch.testing.assert_close(result.decisions, frames.symbols)
    assert (result.misfits, result.doubts) == ([], [])
    assert "no misfit found" in str(result)
    result.save(tmp_path / "r.npz")
    stored = np.load(tmp_path / "r.npz")
    error = (expected.effective_channel - frames.effective_channel).abs().square().sum((1, 2))
    measured = error / frames.effective_channel.abs().square().sum((1, 2))
    assert stored["predicted_nmse"].mean() == pytest.approx(measured.mean().item(), rel=0.15)


def test_the_callers_layer_and_default_device_are_left_alone(link):
    y, F, pilots, _ = link
    layer, y, wrong = DMAParafacReceiver(F, rank_one=True), y.cdouble(), F.flip(0)
    with torch.device("meta"), pytest.warns(UserWarning, match="rows reversed"):
        result = estimate_capture(y, wrong, pilots, receiver=layer, constellation=QAM(64))
    assert result.estimate.effective_channel.dtype == torch.complex128
    assert not result.estimate.valid.any()
    assert not result.estimate.effective_channel.any()
    assert (layer.constellation, layer.training_matrix.dtype) == (None, torch.complex64)


@pytest.mark.parametrize("guard", [1e-9, 0.22])
def test_a_reference_row_needs_signal_on_its_subcarrier(link, guard, generator):
    y, F, pilots, frames = link
    y[:, 0] = guard * torch.randn(y[:, 0].shape, dtype=y.dtype, generator=generator)
    with pytest.raises(ValueError, match="reference subcarrier 0 holds little or no signal"):
        estimate_capture(y, F, pilots, reference_row=frames.channel[:, 0])
    row = frames.channel[:, 3]
    result = estimate_capture(y, F, pilots, reference_row=row, reference_subcarrier=3)
    assert result.doubts == []
    assert (result.channel - frames.channel)[:, 1:].abs().median() < 0.1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda y, F: {"y": y[0]}, r"must hold frames \(B, K, T, M\)"),
        (lambda y, F: {"training_matrix": F.expand(8, -1, -1)}, "declare an axis of subcarriers"),
        (lambda y, F: {"pilots": y[:3, 0, :1, 0]}, "of each of the 40"),
        (lambda y, F: {"receiver": "best"}, "must be a layer or one of"),
        (lambda y, F: {"waveguide": F[0, :3]}, r"waveguide must have shape \(..., 16\)"),
        (lambda y, F: {"reference_row": F[0], "reference_subcarrier": 8}, "from 0 to 7"),
    ],
)
def test_arguments_that_do_not_go_together_are_refused(link, change, cause):
    y, F, pilots, _ = link
    with pytest.raises(ValueError, match=cause):
        estimate_capture(**{"y": y, "training_matrix": F, "pilots": pilots} | change(y, F))
