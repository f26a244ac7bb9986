"""Building or adapting a receiver for the array and the waveguide of the data."""

import pytest
import torch

from dmatorch import (
    DMAParafacReceiver,
    LorentzianBeamformer,
    Sensing,
    load_receiver,
    save_receiver,
    waveguide_response,
)
from dmatorch.files.hardware import write_dma
from dmatorch.system.channels import ClusteredChannels, RecordedChannels
from dmatorch.system.hardware import DMA
from dmatorch.training import ReceiverModule
from tests.helpers import examples, make_layer, seeded
from tests.training.helpers import small_data, trainer, validate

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
        trainer().fit(module, small_data(array=array, steps_per_epoch=40))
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
        ({}, {"spacing": 0.25}, "spacing contradicts"),
        ({}, {"num_subcarriers": 5}, "3 frequencies"),
        ({}, {"waveguide": "nominal"}, "waveguide contradicts"),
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
    with pytest.raises(ValueError, match=r"0\.25 wavelengths"):
        small_data("clustered", pitch=0.002675)


@pytest.mark.parametrize(
    ("kind", "named", "recorded"),
    [
        ("gaussian", None, False),
        ("gaussian", "nominal", False),
        ("learned", None, False),
        ("learned", "nominal", True),
    ],
)
def test_a_given_prior_takes_only_a_named_waveguide_that_it_learns_from(kind, named, recorded):
    receiver = make_layer(kind)
    trainer().fit(
        ReceiverModule(receiver), small_data("clustered", waveguide=named, steps_per_epoch=1)
    )
    if recorded:
        assert torch.equal(receiver.waveguide, waveguide_response((1, 4)))
    else:
        assert receiver.waveguide is None


def test_a_given_prior_takes_no_guessed_shape():
    receiver = make_layer("gaussian")
    data = small_data(RecordedChannels(examples()), shape=None, num_validation_frames=20)
    trainer().fit(ReceiverModule(receiver), data)
    assert (data.shape, receiver.trained_for.shape) == ((2, 2), None)
