from pathlib import Path

import pytest
import torch
from torch import nn

from dmatorch import (
    ArcBeamformer,
    DiscreteBeamformer,
    DMAParafacReceiver,
    load_receiver,
    save_receiver,
)
from tests.helpers import PRIORS, distance, make_layer, make_prior, simulate

FIXTURES = Path(__file__).parents[1] / "fixtures"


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
}


@pytest.mark.parametrize("kind", BUILDERS)
def test_a_loaded_receiver_gives_the_same_estimates_and_still_trains(tmp_path, kind):
    receiver, x, path = BUILDERS[kind](), simulate(), tmp_path / "receiver.pt"
    save_receiver(receiver, path)
    assert torch.load(path, weights_only=True)["version"] == (1 if receiver.prior is None else 2)
    state = torch.get_rng_state()
    loaded = load_receiver(path)
    assert torch.equal(torch.get_rng_state(), state)
    assert repr(loaded) == repr(receiver)
    G = loaded(x.y, x.pilots).effective_channel
    assert torch.equal(G, receiver(x.y, x.pilots).effective_channel)
    G.abs().sum().backward()
    assert all(parameter.grad is not None for parameter in loaded.parameters())


@pytest.mark.parametrize("name", ["plain", "gaussian", "mixture", "learned"])
def test_files_of_format_version_1_give_the_estimates_that_they_gave_when_saved(name):
    stored = torch.load(FIXTURES / "receiver_v1_estimates.pt", weights_only=True)
    receiver = load_receiver(FIXTURES / f"receiver_v1_{name}.pt")
    estimate = receiver(stored["y"], stored["pilots"])
    assert distance(estimate.effective_channel, stored[name]) < 1e-5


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
        (lambda path: edit(path, version=3), "version 3.*upgrade"),
        (lambda path: edit(path, state={}), "does not hold the receiver"),
    ],
)
def test_bad_files_are_named(tmp_path, spoil, message):
    save_receiver(make_layer("layer"), path := tmp_path / "receiver.pt")
    spoil(path)
    with pytest.raises(ValueError, match=message):
        load_receiver(path)
