from contextlib import nullcontext
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from dmatorch import DMAParafacReceiver, LorentzianBeamformer
from dmatorch.receivers.priors import GaussianPrior
from dmatorch.system.channels import ClusteredChannels
from dmatorch.training import ReceiverModule
from tests.helpers import examples
from tests.training.helpers import small_data, trainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
RELEASED = Path(__file__).parents[1] / "fixtures" / "checkpoint_v1.ckpt"


class Stop(lightning.Callback):
    """Ends a run after some batches: as a limit on time does, or as a crash."""

    def __init__(self, batches, crash):
        self.left, self.crash = batches, crash

    def on_train_batch_start(self, *_):
        if self.crash and self.left == 0:
            raise RuntimeError("killed")

    def on_train_batch_end(self, trainer, *_):
        self.left -= 1
        trainer.should_stop |= self.left == 0 and not self.crash


def fit(*callbacks, checkpoint=None, **options):
    module = ReceiverModule(
        num_states=6, snr_db=(9, 9), phase_error=np.float64(0.05), seed=np.int64(3)
    )
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    run = trainer(max_epochs=3, callbacks=list(callbacks), enable_checkpointing=saves, **options)
    data = small_data(steps_per_epoch=3, num_validation_frames=4)
    run.fit(module, data, ckpt_path=checkpoint, weights_only=True)
    return module.state_dict()


@pytest.mark.parametrize(
    ("options", "batches", "crash", "every"),
    [
        ({}, 2, False, None),
        ({}, 4, True, None),
        ({}, 5, True, 2),
        ({"accumulate_grad_batches": 2}, 4, False, None),
        ({"accumulate_grad_batches": 2}, 5, False, None),
        ({"val_check_interval": 2}, 2, False, None),
        ({"limit_val_batches": 0}, 4, False, None),
    ],
    ids=str,
)
def test_a_cut_run_resumes_to_the_end_of_a_whole_one(tmp_path, options, batches, crash, every):
    saver = ModelCheckpoint(tmp_path, "last", every_n_train_steps=every)
    with pytest.raises(RuntimeError, match="killed") if crash else nullcontext():
        fit(saver, Stop(batches, crash), **options)
    resumed = fit(checkpoint=tmp_path / "last.ckpt", **options)
    torch.testing.assert_close(resumed, fit(**options), rtol=0, atol=0)


def test_a_limit_on_time_counts_anew_at_each_start(tmp_path):
    last, steps = None, []
    for _ in range(2):
        saver = ModelCheckpoint(tmp_path, "last", enable_version_counter=False)
        fit(saver, checkpoint=last, max_time={"microseconds": 1})
        steps.append(torch.load(last := tmp_path / "last.ckpt")["global_step"])
    assert steps == [1, 2]


@pytest.mark.parametrize("loaded", [False, True])
def test_a_released_checkpoint_resumes_as_the_papers_step_and_wastes_no_step(loaded):
    module = ReceiverModule.load_from_checkpoint(RELEASED, weights_only=True)
    start = module.receiver.beamformer.phases.detach().clone()
    module = module if loaded else ReceiverModule(num_states=8)
    run = trainer(max_epochs=2, callbacks=[Stop(1, crash=False)])
    run.fit(module, small_data(), ckpt_path=RELEASED, weights_only=True)
    assert (run.global_step, module.receiver.rank_one) == (5, False)
    assert 0 < (module.receiver.beamformer.phases - start).abs().max() < 0.1


def test_a_released_checkpoint_does_not_resume_as_the_rank_one_layer():
    with pytest.raises(ValueError, match="rank_one = False, and this run True"):
        trainer().fit(ReceiverModule(num_states=8, rank_one=True), small_data(), ckpt_path=RELEASED)


def clustered(**options):
    return {"channels": ClusteredChannels((1, 4), num_subcarriers=3, **options)}


def layer(*arguments, **options):
    return DMAParafacReceiver(LorentzianBeamformer(8, 4), *arguments, **options)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    path, run = tmp_path_factory.mktemp("run") / "last.ckpt", trainer()
    run.fit(ReceiverModule(layer()), small_data(**clustered(), waveguide=torch.ones(4) + 0j))
    run.save_checkpoint(path)
    return path


@pytest.mark.parametrize(
    ("receiver", "changes", "name"),
    [
        (layer(), clustered(delay_spread=80e-9), "data.channels"),
        (layer(), clustered(los_probability=0.5), "data.channels"),
        (layer(), {"waveguide": torch.full((4,), 0.9 + 0j)}, "data.waveguide"),
        (layer(3), {}, "model.receiver.num_iterations"),
        (layer(rank_one=False), {}, "model.receiver.rank_one"),
        (layer(prior=GaussianPrior(examples())), {}, "model.receiver.prior"),
    ],
)
def test_resuming_with_anything_else_is_refused(checkpoint, receiver, changes, name):
    data = small_data(**clustered() | {"waveguide": torch.ones(4) + 0j} | changes)
    with pytest.raises(ValueError, match=f"the checkpoint has {name}"):
        trainer(max_epochs=2).fit(ReceiverModule(receiver), data, ckpt_path=checkpoint)


def test_resuming_with_a_prior_of_other_examples_is_refused(tmp_path):
    def fit(G, **options):
        run = trainer(max_epochs=1 + len(options))
        run.fit(ReceiverModule(layer(prior=GaussianPrior(G))), small_data(), **options)
        run.save_checkpoint(tmp_path / "last.ckpt")

    fit(examples())
    fit(examples(), ckpt_path=tmp_path / "last.ckpt")
    with pytest.raises(ValueError, match=r"receiver\.prior\.covariance_pairs other than"):
        fit(examples()[:100], ckpt_path=tmp_path / "last.ckpt")


@pytest.mark.parametrize(
    "change",
    [
        {"accumulate_grad_batches": 2},
        {"gradient_clip_val": 1},
        {"precision": "64-true"},
        {"limit_train_batches": 2},
        {"limit_val_batches": 1},
    ],
    ids=str,
)
def test_resuming_with_another_trainer_setting_is_refused_by_name(checkpoint, change):
    data = small_data(**clustered(), waveguide=torch.ones(4) + 0j)
    with pytest.raises(ValueError, match=f"the checkpoint has trainer.{next(iter(change))} = "):
        trainer(max_epochs=2, **change).fit(ReceiverModule(layer()), data, ckpt_path=checkpoint)
