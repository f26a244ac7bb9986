import os
import subprocess
import sys

import lightning
import pytest
import torch

from dmatorch.system.channels import RecordedChannels
from dmatorch.training import ReceiverModule, knows_its_frames
from tests.helpers import examples
from tests.training import distributed_run
from tests.training.helpers import small_data, trainer


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_two_gloo_ranks_draw_different_frames_and_agree_on_weights_and_exact_means(tmp_path):
    loopback = {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    if sys.platform == "linux":
        loopback["GLOO_SOCKET_IFNAME"] = "lo"
    command = [sys.executable, distributed_run.__file__, str(tmp_path)]
    subprocess.run(command, check=True, timeout=240, env=os.environ | loopback, cwd=tmp_path)
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1))

    drawn = torch.cat([first["channels"], second["channels"]])[:, 0, 0]
    assert len(set(drawn.tolist())) == 2 * 2 * 3 * 8
    torch.testing.assert_close(first["state"], second["state"], rtol=0, atol=0)
    assert first["state"]["receiver.prior.networks.0.exit.2.weight"].any()

    module = ReceiverModule.load_from_checkpoint(tmp_path / "last.ckpt")
    single = lightning.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    (expected,) = single.validate(module, distributed_run.data(), verbose=False)
    assert expected["val_frames"] == 1001
    for rank in (first, second):
        assert {name: rank["metrics"][name] for name in expected} == pytest.approx(expected)


@pytest.mark.skipif(sys.platform != "linux", reason="forks, and names the loopback interface")
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_a_receiver_with_unused_parameters_comes_back_from_another_process(monkeypatch):
    for name, value in {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("MASTER_PORT", "0")  # Lightning sets its own, which is undone with this.
    monkeypatch.delenv("MASTER_PORT")
    receivers = []
    for strategy in ("auto", "ddp_fork"):
        # One iteration leaves the network for later ones unused.
        module = ReceiverModule(num_states=2, num_iterations=1, prior="geometric")
        data = small_data(RecordedChannels(examples()), num_validation_frames=8)
        trainer(strategy=strategy, devices=1).fit(module, data)
        receivers.append(module.receiver)
    torch.testing.assert_close(*(receiver.training_matrix for receiver in receivers))
    assert knows_its_frames(receivers[1])
    assert len(receivers[1].trained_for.frames) == 240
