from pathlib import Path

import pytest
import torch
from torch import nn

from dmatorch import (
    DMA,
    PSK,
    QAM,
    ArcBeamformer,
    DiscreteBeamformer,
    DMAParafacReceiver,
    LorentzianBeamformer,
    OFDMReceiver,
    ResourceGrid,
    Sensing,
    load_receiver,
    save_receiver,
    waveguide_response,
)
from dmatorch.files import CHECKPOINT_KEY, restore_receiver, upgrade_checkpoint
from dmatorch.files._receivers import load_without_prior
from dmatorch.receivers.priors import BUILT_IN, ArrayPrior
from tests.helpers import PRIORS, distance, make_layer, make_prior, simulate

FIXTURES = Path(__file__).parents[1] / "fixtures"
ARRAY = DMA(
    (1, 4), frequencies=[27.9e9, 28e9, 28.1e9], quality_factor=50, coupling=(0.3, 0.5), bits=4
)


def moved():
    x = simulate()
    receiver = DMAParafacReceiver(x.F, 3, prior=make_prior("learned"), waveguide=x.m[0])
    return receiver.for_waveguide(x.m[1])


BUILDERS = {
    **{kind: lambda kind=kind: make_layer(kind) for kind in ("layer, decisions", *PRIORS)},
    "double": lambda: make_layer("learned").double(),
    "arc": lambda: DMAParafacReceiver(ArcBeamformer(8, 4, arc=(0.5, 2))),
    "table": lambda: DMAParafacReceiver(DiscreteBeamformer.from_bits(8, 4, bits=3)),
    "moved": moved,
    "rank one": lambda: DMAParafacReceiver(simulate().F, rank_one=True, constellation=PSK(8)),
    "labels": lambda: DMAParafacReceiver(simulate().F, constellation=QAM(16, labels="38.211")),
    "sensing": lambda: DMAParafacReceiver(Sensing(simulate().F[:4], num_chains=2), rank_one=True),
    "array": lambda: DMAParafacReceiver(ARRAY.beamformer(8), rank_one=True, dma=ARRAY),
    **{
        cls.__name__: lambda cls=cls: DMAParafacReceiver(
            simulate().F, 3, prior=cls((1, 4), spacing=0.3, waveguide=simulate().m[0])
        )
        for cls in BUILT_IN.values()
        if issubclass(cls, ArrayPrior)
    },
}


@pytest.mark.parametrize("kind", BUILDERS)
def test_a_loaded_receiver_gives_the_same_estimates_and_still_trains(tmp_path, kind):
    receiver, x, path = BUILDERS[kind](), simulate(), tmp_path / "receiver.pt"
    save_receiver(receiver, path)
    assert torch.load(path, weights_only=True)["version"] == 3
    state = torch.get_rng_state()
    loaded = load_receiver(path)
    assert torch.equal(torch.get_rng_state(), state)
    assert repr(loaded) == repr(receiver)
    G = loaded(x.y, x.pilots).effective_channel
    assert torch.equal(G, receiver(x.y, x.pilots).effective_channel)
    if G.requires_grad:
        G.abs().sum().backward()
    assert all(parameter.grad is not None for parameter in loaded.parameters())


@pytest.mark.parametrize("name", ["plain", "gaussian", "mixture", "learned"])
def test_files_of_format_version_1_give_the_estimates_that_they_gave_when_saved(name):
    stored = torch.load(FIXTURES / "receiver_v1_estimates.pt", weights_only=True)
    receiver = load_receiver(FIXTURES / f"receiver_v1_{name}.pt")
    estimate = receiver(stored["y"], stored["pilots"])
    assert distance(estimate.effective_channel, stored[name]) < 1e-5


@pytest.mark.parametrize("name", ["array", "sensing", "sbl", "ofdm"])
def test_files_of_format_version_2_give_the_estimates_that_they_gave_when_saved(name):
    stored = torch.load(FIXTURES / "receiver_v2_estimates.pt", weights_only=True)[name]
    receiver = load_receiver(FIXTURES / f"receiver_v2_{name}.pt")
    estimate = receiver(*stored["arguments"], noise_variance=0.01)
    assert distance(estimate.effective_channel, stored["effective_channel"]) < 1e-3


def test_files_of_format_version_3_open_whole():
    receiver = load_receiver(FIXTURES / "receiver_v3_array.pt")
    states = receiver.dma.states(receiver.beamformer())
    assert states.tolist() == [[0, 3, 1, 0], [3, 3, 3, 3], [1, 3, 1, 2]]
    assert (receiver.rank_one, receiver.constellation.order) == (True, 4)
    array, record = receiver.prior.dma, receiver.trained_for
    assert (array.spacing, array.frequencies.tolist()) == ((0.4, 0.4), [27.9e9, 28.1e9])
    torch.testing.assert_close(array.waveguide, waveguide_response((1, 4)))
    assert (record.frames.tolist(), record.link) == ([7, 9], {"num_symbols": 5, "shape": [1, 4]})

    # The receiver of version 1, saved again.
    stored = torch.load(FIXTURES / "receiver_v1_estimates.pt", weights_only=True)
    estimate = load_receiver(FIXTURES / "receiver_v3_gaussian.pt")(stored["y"], stored["pilots"])
    assert distance(estimate.effective_channel, stored["gaussian"]) < 1e-5


@pytest.mark.parametrize("known", [True, False])
def test_an_old_array_prior_keeps_its_own_array_beside_a_layers_that_differs(tmp_path, known):
    record = torch.load(FIXTURES / "receiver_v2_sbl.pt")
    unit = torch.tensor([1, 1j, -0.5, 2] if known else [1 + 0j] * 4)
    record["state"]["waveguide_pairs"][1] = torch.view_as_real(unit)
    if not known:
        record["state"]["waveguide_pairs"].zero_()
    record["dma"] = {"kind": "dma", "arguments": DMA((2, 2), spacing=0.25)._arguments()}
    torch.save(record, path := tmp_path / "r.pt")
    for _ in range(2):
        receiver = load_receiver(path)
        assert (receiver.prior.dma.spacing, receiver.dma.spacing) == ((0.4, 0.4), (0.25, 0.25))
        assert torch.equal(receiver.prior.dma.waveguide, unit)
        save_receiver(receiver, path)


def test_an_old_checkpoints_state_fits_its_upgraded_receiver():
    record = torch.load(FIXTURES / "receiver_v2_array.pt")
    state = {f"receiver.{key}": value for key, value in record["state"].items()}
    upgrade_checkpoint(checkpoint := {CHECKPOINT_KEY: record, "state_dict": state})
    receiver = restore_receiver(checkpoint[CHECKPOINT_KEY], "the checkpoint")
    nn.ModuleDict({"receiver": receiver}).load_state_dict(checkpoint["state_dict"])
    assert receiver.prior.falls_back
    assert len(receiver.trained_for.frames) == 7


def test_an_ofdm_receiver_comes_back_whole(tmp_path):
    grid = ResourceGrid.comb(2, 6, 5, pilot_symbols=(0, 3), guard=(1, 0))
    options = {"constellation": QAM(4, labels="38.211"), "frequency_offset": True}
    receiver = OFDMReceiver(LorentzianBeamformer(8, 4), grid, 0, **options)
    receiver.caution.data += 1
    save_receiver(receiver, path := tmp_path / "r.pt")
    loaded = load_receiver(path)
    assert (repr(loaded), loaded.grid) == (repr(receiver), grid)
    torch.testing.assert_close(loaded.state_dict(), receiver.state_dict(), rtol=0, atol=0)


class Shrink(nn.Module):
    def __init__(self, factor=1.0):
        super().__init__()
        self.factor = nn.Parameter(torch.tensor(factor))

    def forward(self, context):
        return self.factor * context.observation @ context.training_matrix.conj()


def test_a_users_prior_needs_an_instance_to_load_into(tmp_path):
    save_receiver(DMAParafacReceiver(simulate().F, prior=Shrink(0.25)), path := tmp_path / "r.pt")
    with pytest.raises(ValueError, match=r"prior=Shrink\(\.\.\.\)"):
        load_receiver(path)
    assert load_receiver(path, prior=Shrink()).prior.factor == 0.25


class Doubled(LorentzianBeamformer):
    def forward(self):
        return 2 * super().forward()


def test_f_can_be_read_whatever_the_classes_of_the_beamformer_and_the_prior(tmp_path):
    receiver = DMAParafacReceiver(Doubled(2, 4), prior=Shrink())
    save_receiver(receiver, path := tmp_path / "r.pt")
    assert torch.equal(load_without_prior(path).training_matrix, receiver.training_matrix)


@pytest.mark.parametrize(
    ("part", "name", "value"),
    [
        ("prior", "depth", 10**9),
        ("prior", "num_elements", 16_000),
        ("beamformer", "num_states", 60_000),
        ("beamformer", "num_elements", -1),
        (None, "num_iterations", 10**9),
    ],
)
def test_absurd_sizes_in_a_file_are_refused(tmp_path, part, name, value):
    record = torch.load(FIXTURES / "receiver_v1_learned.pt")
    (record if part is None else record[part]["arguments"])[name] = value
    torch.save(record, path := tmp_path / "mine.pt")
    with pytest.raises(ValueError, match=rf"mine\.pt.*{name}"):
        load_receiver(path)


def test_a_broken_receiver_does_not_replace_an_earlier_file(tmp_path):
    save_receiver(receiver := make_layer("layer"), path := tmp_path / "receiver.pt")
    earlier = path.read_bytes()
    receiver.beamformer.phases.data[0, 0] = torch.nan
    with pytest.raises(ValueError, match="phases is not finite"):
        save_receiver(receiver, path)
    assert path.read_bytes() == earlier


def edit(path, **changes):
    torch.save(torch.load(path) | changes, path)


def flip_a_weight(path):
    weights = torch.load(path)["state"]["beamformer.phases"].numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(weights, weights[::-1]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:900]), "cut short"),
        (lambda path: path.write_text("1,2\n"), "not a saved receiver"),
        (flip_a_weight, "checksum"),
        (lambda path: torch.save(make_layer("layer"), path), "pickled objects"),
        (lambda path: torch.save(make_layer("layer").state_dict(), path), "not a saved receiver"),
        (lambda path: edit(path, version=4), "version 4.*upgrade"),
        (lambda path: edit(path, state={}), "does not hold the receiver"),
    ],
)
def test_bad_files_are_named(tmp_path, spoil, message):
    save_receiver(make_layer("layer"), path := tmp_path / "receiver.pt")
    spoil(path)
    with pytest.raises(ValueError, match=message):
        load_receiver(path)
