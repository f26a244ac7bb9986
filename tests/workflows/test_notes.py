"""A comparison says where its frames are not the receiver's own, or unfair to its baselines."""

import lightning
import pytest

from dmatorch import load_receiver, save_receiver
from dmatorch.training import FrameDataModule, ReceiverModule
from dmatorch.workflows import compare_receivers


@pytest.mark.filterwarnings("ignore")
def test_a_saved_receiver_remembers_its_setting(tmp_path):
    options = {"shape": (1, 4), "num_subcarriers": 2, "carrier_frequency": 10e9}
    module = ReceiverModule(num_states=6)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    data = FrameDataModule("clustered", batch_size=4, num_validation_frames=4, **options)
    lightning.Trainer(max_steps=1, accelerator="cpu", **quiet).fit(module, data)
    save_receiver(module.receiver, tmp_path / "r.pt")
    run = {"receiver": load_receiver(tmp_path / "r.pt"), "snr_db": [10], "num_runs": 4}
    same = compare_receivers("clustered", **run, **options).summary
    assert "P = 6 states" in same
    assert "another link" not in same
    assert "another link" not in compare_receivers(**run).summary
    other = compare_receivers(**run, num_subcarriers=4).summary
    assert "trained on another link: ClusteredChannels: K = 2" in other
