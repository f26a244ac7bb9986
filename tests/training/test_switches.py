"""Lightning's own options, and loaders other than the data module's."""

import lightning
import pytest
import torch
from lightning.pytorch.plugins.precision import MixedPrecision
from lightning.pytorch.tuner import Tuner

from dmatorch import DMAParafacReceiver, LorentzianBeamformer
from dmatorch.receivers.priors import GaussianPrior
from dmatorch.system.channels import ClusteredChannels
from dmatorch.training import ReceiverModule
from dmatorch.training._batches import pilots_of
from tests.helpers import examples, make_layer
from tests.training.test_module import small_data, trainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def applied_gradient(**options):
    found = []

    class Recorder(lightning.Callback):
        def on_train_start(self, run, module):
            phases = module.receiver.beamformer.phases
            run.optimizers[0].register_step_post_hook(lambda *_: found.append(phases.grad.clone()))

    run = trainer(limit_val_batches=0, callbacks=[Recorder()], **options)
    run.fit(ReceiverModule(make_layer("layer", P=4)), small_data(steps_per_epoch=1))
    return found[0]


def test_gradients_are_clipped_as_asked_also_under_a_scaler():
    free = applied_gradient(gradient_clip_val=0)
    assert free.norm() > 4
    scaler = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    for options, expected in (
        ({}, 4 * free / free.norm()),
        ({"plugins": [scaler]}, 4 * free / free.norm()),
        ({"gradient_clip_val": 0.5}, 0.5 * free / free.norm()),
        ({"gradient_clip_val": 0.1, "gradient_clip_algorithm": "value"}, free.clamp(-0.1, 0.1)),
    ):
        torch.testing.assert_close(applied_gradient(**options), expected, rtol=1e-2, atol=1e-3)


def test_the_learning_rate_finder_tries_its_whole_range(tmp_path):
    module, run = (
        ReceiverModule(num_states=8),
        trainer(default_root_dir=tmp_path, limit_val_batches=0),
    )
    options = {"min_lr": 1e-4, "max_lr": 0.1, "num_training": 25}
    finder = Tuner(run).lr_find(module, datamodule=small_data(steps_per_epoch=30), **options)
    assert len(finder.results["lr"]) == 25
    assert module.hparams["learning_rate"] == finder.suggestion()


def test_loaders_keep_their_pilots_however_they_are_wrapped():
    data, module, counts = small_data(num_pilots=3), ReceiverModule(make_layer("layer")), []
    module.receiver.register_forward_pre_hook(lambda _, args: counts.append(args[1].shape[-1]))
    loaders = {"own": data.train_dataloader(), "copied": list(data.train_dataloader())}
    loaders["copied"] = torch.utils.data.DataLoader(loaders["copied"], batch_size=None)
    run = trainer(num_sanity_val_steps=0)
    run.fit(module, loaders, [data.val_dataloader(), data.val_dataloader()])
    assert counts == [3] * (2 * 4 + 2 * 4)
    assert run.callback_metrics["val_frames"] == 400


def test_data_that_happen_to_be_one_are_no_pilots():
    symbols = torch.tensor([[1, 1, -1, 1], [1, 1, 1, -1]]) + 0j
    assert pilots_of(symbols).shape == (2, 1)


def test_a_loader_on_its_own_goes_on_after_its_data_module_was_fitted():
    trainer().fit(ReceiverModule(make_layer("layer")), data := small_data(steps_per_epoch=1))
    loader = data.train_dataloader()
    (first,), (second,) = loader, loader
    assert not torch.equal(first.channel, second.channel)


def test_frames_and_the_start_do_not_depend_on_the_default_device():
    def made():
        data, module = (
            small_data("clustered"),
            ReceiverModule(num_states=2, prior="gaussian", design=False),
        )
        receiver = module._recipe.build(data, (0, 30), 0, progress=False)
        return [
            next(iter(data.train_dataloader())),
            next(iter(data.val_dataloader())),
            receiver.state_dict(),
        ]

    with torch.device("meta"):
        elsewhere = made()
    torch.testing.assert_close(elsewhere, made(), rtol=0, atol=0)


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
        (layer(rank_one=True), {}, "model.receiver.rank_one"),
        (make_layer("gaussian"), {}, "model.receiver.prior"),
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


def test_an_option_at_its_default_value_conflicts_with_a_receiver_that_has_another():
    for option in ({"num_states": 32}, {"num_iterations": 2}, {"rank_one": False}):
        with pytest.raises(ValueError, match=f"{next(iter(option))} describes a new receiver"):
            ReceiverModule(layer(3, rank_one=True), **option)
    assert ReceiverModule(layer(), num_iterations=2).receiver.num_iterations == 2
