import copy

import lightning
import pytest
import torch
from lightning.pytorch.plugins.precision import MixedPrecision
from lightning.pytorch.tuner import Tuner

from dmatorch import (
    DiscreteBeamformer,
    DMAParafacReceiver,
    LorentzianBeamformer,
    load_receiver,
    waveguide_response,
)
from dmatorch.analysis import lorentzian_bound, noise_gain
from dmatorch.system import Frames
from dmatorch.system.channels import RecordedChannels
from dmatorch.training import ReceiverModule, Recipe
from dmatorch.training._batches import num_pilots_of
from tests.helpers import examples, make_layer, simulate
from tests.training.helpers import SMALL_PRIOR, small_data, trainer, validate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def test_gradients_alone_take_the_phases_to_the_bound():
    module = ReceiverModule(num_states=8, learning_rate=0.1)
    trainer().fit(module, small_data(steps_per_epoch=150, batch_size=64))
    assert 10 * (noise_gain(module.receiver.training_matrix) / lorentzian_bound(8, 4)).log10() < 0.1


def test_the_test_stage_scores_the_last_frames_alone():
    H = examples().clone()
    scores = []
    for _ in range(2):
        data = small_data(RecordedChannels(H), num_validation_frames=20, num_pilots=2)
        scores += trainer().test(ReceiverModule(make_layer("gaussian")), data, verbose=False)
        H[:240] = H[:240].flip(1)
    assert scores[0] == scores[1]
    assert scores[0]["test_frames"] == 60
    assert scores[0]["test_nmse_db_at_30"] < scores[0]["test_nmse_db_at_0"] - 20


def test_a_learned_prior_on_a_table_improves_on_its_start_and_on_lmmse():
    data = small_data("clustered", steps_per_epoch=100, batch_size=64)
    module = ReceiverModule(**SMALL_PRIOR, bits=2, prior_learning_rate=0.01, learning_rate=0.01)
    before = validate(module, data)["val_nmse_db"]
    lmmse = validate(ReceiverModule(num_states=2, prior="gaussian", bits=2), data)["val_nmse_db"]
    trainer().fit(module, data)
    assert validate(module, data)["val_nmse_db"] < min(before, lmmse) - 0.5
    assert torch.isin(module.receiver.training_matrix.imag, torch.tensor([0, 0.5, 1])).all()
    assert torch.equal(module.receiver.waveguide, waveguide_response((1, 4)))


@pytest.mark.parametrize("given", [False, True])
def test_a_checkpoint_loads_on_its_own(tmp_path, given):
    module = (
        ReceiverModule(make_layer("learned")) if given else ReceiverModule(num_states=8, bits=1)
    )
    run = trainer()
    run.fit(module, small_data())
    run.save_checkpoint(path := tmp_path / "model.ckpt")
    loaded = ReceiverModule.load_from_checkpoint(path, weights_only=True)
    for receiver in (loaded.receiver, load_receiver(path)):
        torch.testing.assert_close(receiver.state_dict(), module.receiver.state_dict())


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_other_precisions_train_like_single(precision):
    scores = []
    for name in ("32-true", precision):
        module, run = ReceiverModule(**SMALL_PRIOR, design=False), trainer(precision=name)
        run.fit(module, small_data("clustered"))
        scores.append(float(run.callback_metrics["val_nmse_db"]))
    assert module.receiver.training_matrix.dtype.itemsize == (16 if precision == "64-true" else 8)
    assert scores[1] == pytest.approx(scores[0], abs=0.3)


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_corrupting_precisions_are_refused_by_name(precision):
    with pytest.raises(ValueError, match=precision):
        trainer(precision=precision).fit(ReceiverModule(num_states=8), small_data())


def test_a_users_loader_with_a_bad_frame_trains_and_the_frame_is_counted():
    x = simulate(dtype=torch.complex64)
    x.H[0] = torch.nan
    module, run = ReceiverModule(make_layer("layer")), trainer()
    start = module.receiver.beamformer.phases.detach().clone()
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*Frames(x.H, x.m, x.s)), 6)
    run.fit(module, loader, loader)
    assert 0 < (module.receiver.beamformer.phases - start).abs().max() < 1
    assert run.callback_metrics["val_invalid"] == 4  # Once at each of the four SNRs.


def test_a_loader_on_its_own_brings_its_pilots_and_a_prior_may_be_complex():
    class Scaled(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.ones(1) + 0j)

        def forward(self, context):
            return self.gain * context.observation @ context.training_matrix.conj()

    receiver, counts = DMAParafacReceiver(simulate().F, prior=Scaled()), set()
    receiver.register_forward_pre_hook(lambda _, args: counts.add(args[1].shape[-1]))
    data = small_data(num_pilots=3)
    trainer().fit(ReceiverModule(receiver), data.train_dataloader(), data.val_dataloader())
    assert counts == {3}
    assert receiver.prior.gain != 1
    with pytest.raises(TypeError, match=r"imaginary part of prior\.gain"):
        receiver.to(torch.float64)


def test_unknown_phase_errors_put_a_floor_under_the_error():
    clean, noisy = (
        validate(ReceiverModule(num_states=8, phase_error=std), small_data()) for std in (0, 0.2)
    )
    assert noisy["val_nmse_db_at_30"] > clean["val_nmse_db_at_30"] + 10


def test_the_phases_can_be_tuned_again_for_another_unit():
    m = torch.exp(1j * torch.tensor([0.0, 2.0, 1.0, 4.0]))
    original = make_layer("learned", P=2)
    original.waveguide = torch.ones(4) + 0j
    module = ReceiverModule(receiver := copy.deepcopy(original), prior_learning_rate=0)
    trainer().fit(module, small_data("clustered", waveguide=m))
    assert torch.equal(receiver.waveguide, m)
    assert not torch.equal(module.receiver.training_matrix, original.training_matrix)
    torch.testing.assert_close(module.receiver.prior.state_dict(), original.prior.state_dict())


def test_a_table_file_becomes_the_elements_states(tmp_path):
    (path := tmp_path / "table.csv").write_text("0.1+0.1i\n0.4+0.5i\n-0.3+0.7i\n")
    module = ReceiverModule(num_states=6, table=path)
    validate(module, small_data())
    assert isinstance(module.receiver.beamformer, DiscreteBeamformer)
    assert module.receiver.beamformer.table[1] == pytest.approx(0.4 + 0.5j)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ReceiverModule(num_states=2), "needs a prior"),
        (lambda: ReceiverModule(prior="neural"), "prior must be one of"),
        (lambda: ReceiverModule(bits=1, arc=(0, 1)), "at most one of"),
        (lambda: ReceiverModule(make_layer("layer"), num_states=4), "cannot go with receiver"),
        (lambda: ReceiverModule(DMAParafacReceiver(simulate().F)), "nothing to train"),
        (lambda: ReceiverModule(make_layer("layer, decisions")), "order=16.*order=64"),
        (lambda: ReceiverModule(make_layer("layer", N=3)), "N = 3 elements"),
    ],
)
def test_bad_options_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        trainer().fit(build(), small_data())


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
    assert num_pilots_of(Frames(None, None, symbols)) == 1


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
        receiver = module.recipe.build(data)
        return [
            next(iter(data.train_dataloader())),
            next(iter(data.val_dataloader())),
            receiver.state_dict(),
        ]

    with torch.device("meta"):
        elsewhere = made()
    torch.testing.assert_close(elsewhere, made(), rtol=0, atol=0)


def test_an_option_at_its_default_value_conflicts_with_a_receiver_that_has_another():
    layer = DMAParafacReceiver(LorentzianBeamformer(8, 4), 3)
    for option in ({"num_states": 32}, {"num_iterations": 2}, {"rank_one": False}):
        with pytest.raises(ValueError, match=f"{next(iter(option))} describes a new receiver"):
            ReceiverModule(layer, **option)
    assert ReceiverModule(layer, num_iterations=3).receiver is layer


def test_a_new_receiver_is_the_rank_one_layer_unless_the_papers_step_is_asked_for():
    data = small_data()
    assert Recipe().build(data).rank_one
    assert not Recipe(rank_one=False).build(data).rank_one
