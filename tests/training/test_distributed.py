import sys

import lightning
import pytest
import torch

from dmatorch.system.channels import RecordedChannels
from dmatorch.training import ReceiverModule, _batches, knows_its_frames
from tests.helpers import examples
from tests.training.helpers import small_data, trainer, validate

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="forks, and names the loopback interface"),
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning"),
]


@pytest.fixture(autouse=True)
def loopback(monkeypatch):
    for name, value in {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("MASTER_PORT", "0")  # Lightning sets its own, which is undone with this.
    monkeypatch.delenv("MASTER_PORT")


class Record(lightning.Callback):
    """Each rank writes what it saw."""

    def __init__(self, folder):
        self.folder, self.channels = folder, []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.channels.append(batch.channel)

    def on_train_end(self, trainer, module):
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        seen = torch.cat(self.channels), module.state_dict(), metrics
        torch.save(seen, self.folder / f"{trainer.global_rank}.pt")


def test_two_ranks_draw_other_frames_and_agree_on_weights_and_exact_means(tmp_path, monkeypatch):
    # Three validation batches, the last of one frame, do not divide between two ranks.
    monkeypatch.setattr(_batches, "_HELD_OUT_FRAMES", 10)
    data = small_data("clustered", num_validation_frames=21)
    module = ReceiverModule(num_states=2, prior="learned", prior_options={"width": 8}, design=False)
    trainer(strategy="ddp_fork", devices=2, callbacks=[Record(tmp_path)]).fit(module, data)
    channels, states, metrics = zip(
        *(torch.load(tmp_path / f"{i}.pt") for i in (0, 1)), strict=True
    )

    assert len(set(torch.cat(channels)[:, 0, 0].tolist())) == 2 * 4 * 16
    torch.testing.assert_close(*states, rtol=0, atol=0)
    assert states[0]["receiver.prior.networks.0.exit.2.weight"].any()
    expected = validate(module, data)
    assert expected["val_frames"] == 21
    for found in metrics:
        assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_a_receiver_with_unused_parameters_comes_back_from_another_process():
    receivers = []
    for strategy in ("auto", "ddp_fork"):
        # One iteration leaves the network for later ones unused.
        module = ReceiverModule(num_states=2, num_iterations=1, prior="geometric")
        data = small_data(RecordedChannels(examples()), num_validation_frames=8, steps_per_epoch=2)
        trainer(strategy=strategy, devices=1, num_sanity_val_steps=0).fit(module, data)
        receivers.append(module.receiver)
    torch.testing.assert_close(*(receiver.training_matrix for receiver in receivers))
    assert knows_its_frames(receivers[1])
    assert len(receivers[1].trained_for.frames) == 240
