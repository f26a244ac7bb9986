import copy

import pytest
import torch

from dmatorch import load_receiver, save_receiver, waveguide_response
from dmatorch.receivers.priors import GaussianPrior
from dmatorch.system.channels import RecordedChannels
from dmatorch.training import ReceiverModule
from dmatorch.training._history import fingerprints, knows_its_frames, sketches, unseen
from tests.helpers import examples, make_layer, seeded
from tests.training.test_module import SMALL_PRIOR, small_data, trainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def gaussian(*size, seed=0):
    return torch.randn(size, dtype=torch.complex64, generator=seeded(seed))


def recorded():
    return small_data(RecordedChannels(examples()), num_validation_frames=20, steps_per_epoch=2)


@pytest.fixture(scope="module")
def trained():
    module = ReceiverModule(**SMALL_PRIOR, design=False)
    trainer().fit(module, recorded())
    return module.receiver


def swap(receiver):
    receiver.prior = GaussianPrior(examples())


def reload(receiver):
    state = receiver.state_dict()
    receiver.load_state_dict(state | {"prior.delays": state["prior.delays"].flip(0)})


def reload_the_prior(receiver):
    state = receiver.prior.state_dict()
    receiver.prior.load_state_dict(state | {"delays": state["delays"].flip(0)})


def train_further(receiver):
    receiver.prior.directions.data += 1e-4


@pytest.mark.parametrize("change", [swap, reload, reload_the_prior, train_further])
def test_a_changed_prior_vouches_for_no_frames_even_after_saving_or_fit(trained, tmp_path, change):
    receiver = copy.deepcopy(trained)
    assert knows_its_frames(receiver)
    change(receiver)
    save_receiver(receiver, tmp_path / "r.pt")
    assert not knows_its_frames(receiver)
    assert not knows_its_frames(load_receiver(tmp_path / "r.pt"))
    trainer().fit(ReceiverModule(receiver), recorded())
    assert not knows_its_frames(receiver)


def test_the_record_survives_what_leaves_the_prior_as_it_is(trained, tmp_path):
    receiver = trained.for_waveguide(torch.ones(4) + 0j).double()
    receiver.load_state_dict(receiver.state_dict())
    save_receiver(receiver, tmp_path / "r.pt")
    loaded = load_receiver(tmp_path / "r.pt")
    assert knows_its_frames(loaded)
    assert torch.equal(unseen(loaded, examples()), examples()[240:])


def test_a_trainers_earlier_data_module_does_not_vouch_for_a_later_loader(trained):
    module, run = ReceiverModule(copy.deepcopy(trained)), trainer()
    run.fit(module, recorded())
    assert knows_its_frames(module.receiver)
    run.fit_loop.max_epochs = 2
    run.fit(module, small_data().train_dataloader())
    assert not knows_its_frames(module.receiver)


def test_turned_and_noisy_snapshots_of_training_frames_are_not_unseen():
    H = gaussian(300, 12, 4)
    module = ReceiverModule(num_states=2, prior="gaussian", design=False)
    trainer().fit(
        module, small_data(RecordedChannels(H), num_subcarriers=12, num_validation_frames=20)
    )
    later = torch.cat([H[:50] * gaussian(50, 1, 1, seed=1), H[50:100] + 0.05 * H[250:], H[250:]])
    assert torch.equal(unseen(module.receiver, later), H[250:])


def test_the_stored_fingerprints_and_sketches_never_change():
    H = (torch.arange(80.0) - 1j * torch.arange(80.0).remainder(7)).reshape(1, 5, 16)
    assert fingerprints(H).tolist() == [-5244630740021456252]
    assert sketches(H)[0, :2].flatten().tolist() == pytest.approx(
        [0.1062, -0.2084, 0.1869, 0.0047], abs=1e-3
    )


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
    with pytest.warns(UserWarning, match="does not know which waveguide"):
        trainer().fit(ReceiverModule(receiver), data)
    assert (data.shape, receiver.trained_for.shape) == ((2, 2), None)


def test_training_further_on_the_same_channels_in_another_order_warns(trained, recwarn):
    trainer().fit(ReceiverModule(copy.deepcopy(trained)), recorded())
    assert not any("earlier training" in str(warning.message) for warning in recwarn)
    data = small_data(RecordedChannels(examples().flip(0)), steps_per_epoch=2)
    with pytest.warns(UserWarning, match=r"earlier training saw (\d+) of these \1 test frames"):
        trainer().fit(ReceiverModule(copy.deepcopy(trained)), data)
