import math
import re

import pytest
import torch

from dmatorch import DMA, QAM, OFDMReceiver, ResourceGrid, load_receiver, nmse_db, simulate
from dmatorch.analysis import path_bound
from dmatorch.cli import main
from dmatorch.system import Paths
from dmatorch.system.channels import RecordedChannels
from dmatorch.training import FrameDataModule, ReceiverModule, Recipe, train
from tests.helpers import examples, make_layer, seeded
from tests.training.helpers import small_data, trainer, validate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def uplink(channels="iid", **options):
    frame = {"num_users": 2, "num_chains": 2, "qam_order": 4, "num_validation_frames": 100}
    return small_data(channels, **frame | options)


@pytest.mark.parametrize(("loss", "metric"), [("nmse", "nmse_db"), ("bits", "cross_entropy")])
def test_each_loss_trains_f_and_the_detector(loss, metric):
    module = ReceiverModule(
        num_states=2, num_iterations=1, loss=loss, snr_db=(0, 9), learning_rate=0.2
    )
    before = validate(module, data := uplink(steps_per_epoch=20))[f"val_{metric}"]
    trainer().fit(module, data)
    gain = before - validate(module, data)[f"val_{metric}"]
    assert gain > (2 if loss == "nmse" else 0.1)
    assert module.receiver.caution[0] != 0


def test_the_metrics_are_those_of_the_receivers_output():
    module, data = ReceiverModule(num_states=8, snr_db=(-3, -3)), uplink(num_validation_frames=400)
    scores = validate(module, data)
    (frames,), receiver = data.val_dataloader(), module.receiver
    with torch.no_grad():
        y, variance = simulate(frames, receiver.sensing, -3, generator=seeded())
        found = receiver(y, noise_variance=variance)
    bits = QAM(4).bits(frames.symbols[..., 2:]).float()
    entropy = torch.nn.functional.binary_cross_entropy_with_logits(found.llrs[..., 2:, :], bits)
    assert scores["val_cross_entropy"] == pytest.approx(2 * float(entropy) / math.log(2), rel=0.2)
    error = float(nmse_db(found.effective_channel, frames.effective_channel))
    assert scores["val_nmse_db"] == pytest.approx(error, abs=0.3)


def test_a_prior_learns_from_recorded_users_of_which_each_is_validated_once():
    data = uplink(RecordedChannels(examples()), num_validation_frames=21, steps_per_epoch=2)
    (frames,) = data.val_dataloader()
    torch.testing.assert_close(frames.channel.transpose(0, 1).flatten(0, 1), examples()[219:239])
    module = ReceiverModule(
        num_states=1,
        num_iterations=1,
        prior="learned",
        prior_options={"width": 4},
        design=False,
        loss="bits",
    )
    trainer().fit(module, data)
    assert module.receiver.prior.networks[1].exit[2].weight.any()


def test_the_preset_leaves_an_ofdm_receiver(tmp_path, capsys):
    flags = "--data.batch_size 2 --data.num_validation_frames 2 --trainer.max_steps 1"
    flags += (
        " --data.max_frequency_offset 0.01 --data.grid_options.guard [1,0] --model.design false"
    )
    assert main(f"fit --config uplink {flags} --trainer.default_root_dir {tmp_path}".split()) == 0
    assert "cross-entropy" in capsys.readouterr().out
    receiver = load_receiver(tmp_path / "receiver.pt")
    assert receiver.grid == ResourceGrid.block(3, 8, guard=(1, 0))
    assert (receiver.sensing.num_samples, receiver.frequency_offset) == (32, True)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        ({"loss": "bits"}, {"num_users": None}, "needs an OFDM receiver"),
        ({"receiver": make_layer("layer")}, {}, "without a grid"),
        ({"receiver": OFDMReceiver(torch.eye(4) + 0j, ResourceGrid.block(1, 3, 4))}, {}, "1 users"),
        ({"loss": "position"}, {}, "set data.distance"),
        ({"choose_states": True}, {}, "set data.sequence_length"),
        ({"choose_states": True, "bits": 2}, {}, "put bits in data.array"),
        ({"loss": "rate", "coherence": 128}, {}, "128 symbols leave no data"),
        ({}, {"grid": "diamond"}, "'block', 'comb'"),
        ({}, {"grid_options": {"spacing": 2}}, "unexpected keyword argument .spacing"),
        ({}, {"num_users": 1000}, "too large"),
        ({}, {"num_chains": 3}, "must divide"),
    ],
)
def test_bad_options_are_named(model, data, message):
    with pytest.raises(ValueError, match=message):
        validate(ReceiverModule(**model), uplink(**data))


def test_f_learned_for_position_lowers_the_bound_of_a_user_that_training_never_drew():
    dma = DMA((1, 32), waveguide=torch.ones(32) + 0j)
    data = FrameDataModule(
        "clustered", array=dma, distance=(0.3, 1), num_subcarriers=2, batch_size=8
    )
    options = {"num_states": 4, "prior": "somp", "loss": "position", "learning_rate": 0.3}
    start = Recipe(**options).build(data).training_matrix
    train(module := ReceiverModule(**options), data, 40, None)
    azimuth = torch.linspace(-1, 1, 50)[:, None]
    one = torch.ones_like(azimuth)
    users = Paths(
        azimuth=azimuth, elevation=0 * one, distance=0.6 * one, delay=0 * one, gain=one + 0j
    )
    before, after = (
        path_bound(users, dma, F, noise_variance=1).position.log10().mean()
        for F in (start, module.receiver.training_matrix)
    )
    assert 10 * (before - after) > 1.5


def test_the_tracking_preset_trains_the_prior_and_the_first_f_through_a_sequence(tmp_path):
    flags = "--data.shape [2,4] --data.num_subcarriers 2 --data.sequence_length 4"
    flags += " --data.num_validation_frames 2 --trainer.max_steps 2 --model.snr_db [10,10]"
    flags += " --model.num_states 2 --model.prior_options.window 8"
    assert main(f"fit --config tracking {flags} --trainer.default_root_dir {tmp_path}".split()) == 0
    module = ReceiverModule.load_from_checkpoint(next(tmp_path.rglob("last.ckpt")))
    start = module.recipe.build(FrameDataModule("clustered", shape=(2, 4)))
    # Only the later frames count, so the first F learns through the belief alone.
    for name in ("beamformer.phases", "prior.rule"):
        assert 0 < (module.receiver.get_parameter(name) - start.get_parameter(name)).abs().max() < 1


def test_a_sequence_is_scored_on_its_later_frames_where_memory_pays():
    options = {"num_states": 2, "num_iterations": 1, "prior": "tracking", "snr_db": (20, 20)}
    single, later = (
        validate(
            ReceiverModule(**options, choose_states=True, prior_options={"window": 16}),
            small_data("clustered", sequence_length=length, speed=0.1, num_validation_frames=8),
        )
        for length in (1, 8)
    )
    assert (single["val_frames"], later["val_frames"]) == (8, 32)
    assert later["val_nmse_db"] < single["val_nmse_db"] - 10


def test_training_for_net_rate_keeps_the_receiver_with_the_highest(tmp_path, capsys):
    flags = (
        "--model.loss rate --model.num_states 2 --model.snr_db [-5,-5] --model.learning_rate 0.3"
    )
    flags += " --data.shape [1,2] --data.waveguide nominal --data.num_subcarriers 2"
    flags += " --data.batch_size 32 --data.steps_per_epoch 8 --data.num_validation_frames 200"
    flags += f" --trainer.max_epochs 2 --trainer.default_root_dir {tmp_path}"
    assert main(["fit", *flags.split()]) == 0
    best, start = map(float, re.findall(r"net rate (\S+) bit", capsys.readouterr().out))
    assert 0 < start < best
    data = FrameDataModule(
        shape=(1, 2), waveguide="nominal", num_subcarriers=2, num_validation_frames=200
    )
    module = ReceiverModule(tmp_path / "receiver.pt", loss="rate", snr_db=(-5, -5), coherence=40)
    # The frame's 20 symbols take half of 40, and a fiftieth of 1,000.
    assert validate(module, data)["val_net_rate"] == pytest.approx(best * 0.5 / 0.98, abs=1e-3)


def test_the_net_rate_keeps_to_the_limits_of_the_beamformers_elements():
    array = DMA((1, 4), waveguide=torch.ones(4) + 0j)
    options = {"num_states": 6, "loss": "rate", "snr_db": (0, 0), "design": False}
    by_option, by_array = (
        validate(ReceiverModule(**options, **model), small_data(array=dma, num_validation_frames=8))
        for model, dma in (({"bits": 1}, array), ({}, array.replace(bits=1)))
    )
    assert by_option["val_net_rate"] == pytest.approx(by_array["val_net_rate"], rel=1e-4)


def test_with_a_code_the_decoder_is_in_the_loop_and_gradients_pass_it():
    pytest.importorskip("sionna")
    sizes = {"num_subcarriers": 8, "num_symbols": 8, "num_validation_frames": 8, "batch_size": 4}
    options = {"num_states": 4, "loss": "bits", "snr_db": (0, 0)}
    data, module = uplink(**sizes), ReceiverModule(**options, code_rate=0.5)
    uncoded, coded = validate(ReceiverModule(**options), data), validate(module, data)
    assert coded["val_nmse_db"] < uncoded["val_nmse_db"] - 0.3  # Decoded data serve as pilots.
    start = module.receiver.beamformer.phases.detach().clone()
    train(module, data, 2, None)
    assert 0 < (module.receiver.beamformer.phases - start).abs().max() < 1
    assert module.receiver.trained_for.link["code_rate"] == 0.5
