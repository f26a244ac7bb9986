"""Training for a described array, and on estimated channels."""

import numpy as np
import pytest
import torch

from dmatorch import (
    DMAParafacReceiver,
    LorentzianBeamformer,
    Scenario,
    Sensing,
    closed_form,
    load_receiver,
    nmse_db,
    save_receiver,
    waveguide_response,
)
from dmatorch.files import write_stored
from dmatorch.files.hardware import write_dma
from dmatorch.system import designs, simulate
from dmatorch.system.channels import ClusteredChannels
from dmatorch.system.hardware import DMA
from dmatorch.training import FrameDataModule, ReceiverModule
from tests.helpers import seeded
from tests.training.test_module import small_data, trainer, validate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
M = waveguide_response((1, 4), wavenumber=300)
WIDE = DMA(
    (1, 4), waveguide=M, frequencies=[27.5e9, 28e9, 28.5e9], quality_factor=50, coupling=(0.3, 0.5)
)


def test_f_learned_through_an_array_beats_one_learned_for_ideal_elements_and_is_saved_with_it(
    tmp_path,
):
    write_dma(WIDE, tmp_path / "array.yaml")
    scores = []
    for array in (WIDE.ideal(), tmp_path / "array.yaml"):
        module = ReceiverModule(num_states=6, learning_rate=0.15)
        trainer().fit(module, small_data(array=array, steps_per_epoch=60))
        save_receiver(module.receiver, path := tmp_path / "r.pt")
        scores.append(validate(ReceiverModule(path), small_data(array=WIDE))["val_nmse_db"])
    assert scores[1] < scores[0] - 0.3
    loaded = load_receiver(path)
    torch.testing.assert_close(loaded.sensing.weights, WIDE(module.receiver.beamformer()).weights)


def test_f_keeps_to_the_arrays_states():
    dma, module = (
        WIDE.replace(bits=2),
        ReceiverModule(num_states=2, prior="geometric", learning_rate=0.3),
    )
    trainer().fit(module, small_data("clustered", array=dma, num_validation_frames=8))
    assert torch.isin(module.receiver.beamformer().imag, torch.tensor([0, 0.5, 1])).all()
    assert torch.equal(module.receiver.waveguide, M)


class Chains(LorentzianBeamformer):
    def forward(self):
        return Sensing(super().forward(), num_chains=2)


def test_a_beamformer_that_returns_a_sensing_trains():
    module = ReceiverModule(
        DMAParafacReceiver(Chains(2, 4, generator=seeded()), rank_one=True), learning_rate=0.2
    )
    before = validate(module, data := small_data(steps_per_epoch=30))["val_nmse_db"]
    trainer().fit(module, data)
    assert validate(module, data)["val_nmse_db"] < before - 3


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        ({}, {"shape": (2, 2)}, r"the array has shape \(1, 4\)"),
        ({}, {"spacing": 0.25}, "the array has spacing"),
        ({}, {"num_subcarriers": 5}, "3 subcarriers"),
        ({}, {"waveguide": "nominal"}, "waveguide of its own"),
        ({"bits": 1}, {"array": WIDE.replace(bits=2)}, "leave out bits"),
        (
            {
                "receiver": DMAParafacReceiver(
                    LorentzianBeamformer(8, 4), dma=WIDE.replace(coupling=None)
                )
            },
            {},
            "another array",
        ),
        ({"prior": "geometric"}, {"array": None}, "needs the array's waveguide"),
        ({"num_states": 10**9}, {}, "num_states is too large"),
        ({"num_iterations": 10**4}, {}, "num_iterations is too large"),
        ({}, {"array": None, "shape": (10**3, 10**3)}, "too large"),
        ({}, {"batch_size": 10**6, "num_symbols": 1000}, "a step of .* is too large"),
        ({}, {"batch_size": 10**9}, "batch_size is too large"),
    ],
)
def test_conflicts_and_limits_are_named(model, data, message):
    with pytest.raises(ValueError, match=message):
        validate(ReceiverModule(**model), small_data(**{"array": WIDE} | data))


def test_spacing_and_pitch_reach_the_channels_the_waveguide_and_the_prior():
    for options in ({}, {"pitch": 0.002675}):
        data = small_data("clustered", spacing=(0.5, 0.25), num_validation_frames=8, **options)
        assert torch.equal(data.test_scenario.waveguide, waveguide_response((1, 4), pitch=0.002675))
    own = ClusteredChannels((1, 4), num_subcarriers=3, spacing=(0.5, 0.25))
    drawn = (source.sample(2, generator=seeded()) for source in (data.test_scenario.channels, own))
    assert torch.equal(*drawn)
    validate(module := ReceiverModule(num_states=2, prior="geometric"), data)
    with pytest.raises(ValueError, match=r"prior has the spacing \(0.5, 0.25\)"):
        validate(module, small_data("clustered"))
    with pytest.warns(UserWarning, match="0.25 wavelengths"):
        small_data("clustered", pitch=0.002675)


def estimates(path, snr_db, **extra):
    scenario = Scenario(channels=ClusteredChannels((1, 4), num_subcarriers=8), waveguide=M)
    frames, F = scenario.draw(600, generator=seeded()), designs.dft_phases(8, 4)
    y = simulate(frames, F, snr_db, generator=seeded(1)).y
    found = closed_form(y, F, frames.symbols)
    G = found.effective_channel.clone()
    G[0] = 0  # An invalid frame.
    texts = {"receiver": "closed-form", "prior": "none", "warnings": ""}
    arrays = {"effective_channel": G, "predicted_nmse": found.predicted_nmse, "F": F}
    write_stored(path, "result", arrays | texts | extra)
    return frames.effective_channel[1:], G[1:]


def error_db(G, truth):
    G, truth = (
        values / values.abs().square().mean((1, 2), keepdim=True).sqrt() for values in (G, truth)
    )
    return float(nmse_db(G, truth[: len(G)]))


@pytest.mark.parametrize("known_from", ["nowhere", "the file", "the option"])
def test_estimates_never_get_the_waveguide_twice(tmp_path, known_from):
    extra = {"m": M.expand(600, -1)} if known_from == "the file" else {}
    G, _ = estimates(path := tmp_path / "result.npz", 100, **extra)
    data = FrameDataModule(path, shape=(1, 4), waveguide=M if known_from == "the option" else None)
    assert error_db(data.example_channels(), G) < -80
    m = data.trained_for.waveguide
    assert m is None if known_from == "nowhere" else torch.equal(m, M)


def test_a_users_own_g_is_not_mirrored(tmp_path):
    np.savez(tmp_path / "g.npz", effective_channel=(G := estimates(tmp_path / "r.npz", 100)[0]))
    data = FrameDataModule(tmp_path / "g.npz", shape=(1, 4), augment=True, batch_size=50)
    drawn = next(iter(data.train_dataloader())).effective_channel.flatten(1)
    overlap = (
        (drawn @ G.flatten(1).mH).abs() / drawn.norm(dim=1)[:, None] / G.flatten(1).norm(dim=1)
    )
    assert overlap.amax(1).min() > 0.98


def test_noisy_estimates_are_denoised_for_training_and_left_as_they_are_for_the_test(tmp_path):
    G, noisy = estimates(path := tmp_path / "result.npz", -5)
    data = FrameDataModule(path, shape=(1, 4))
    assert error_db(data.example_channels(), G) < error_db(noisy, G) - 3
    assert error_db(data.test_scenario.channels.channels, noisy[-119:]) < -80
