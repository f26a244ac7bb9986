import csv
import re
import signal
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from lightning.pytorch.utilities import rank_zero_only

from dmatorch import load_receiver, save_receiver
from dmatorch.analysis import noise_gain
from dmatorch.cli import main
from dmatorch.training import FrameDataModule, ReceiverModule, Recipe, train
from tests.helpers import examples, make_layer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RECIPES = Path(__file__).parents[2] / "dmatorch" / "training" / "presets"
SHORT = "--data.steps_per_epoch 3 --data.batch_size 8 --data.num_validation_frames 30"


def fit(folder, flags, epochs=2):
    common = f"{SHORT} --trainer.max_epochs {epochs} --trainer.default_root_dir {folder}"
    return main(["fit", *flags.split(), *common.split()])


@pytest.mark.parametrize(
    ("recipe", "num_states"), [("learn_f", 32), ("urban_p8", 8), ("urban_p4", 4)]
)
def test_each_recipe_runs_on_a_users_file(tmp_path, recipe, num_states):
    np.save(tmp_path / "h.npy", examples(2, 9).numpy())
    flags = f"--data.channels {tmp_path}/h.npy --model.design false"
    assert fit(tmp_path, f"--config {RECIPES / recipe}.yaml {flags}") == 0
    assert load_receiver(tmp_path / "receiver.pt").training_matrix.shape == (num_states, 9)
    logs = tmp_path / "lightning_logs" / "version_0"
    with (logs / "metrics.csv").open() as file:
        assert sum(bool(row["val_nmse_db"]) for row in csv.DictReader(file)) == 2
    module = ReceiverModule.load_from_checkpoint(logs / "checkpoints" / "last.ckpt")
    assert module.hparams["num_states"] == num_states


def test_training_that_does_harm_leaves_the_designed_start(tmp_path):
    flags = "--model.num_states 6 --data.shape [1,4] --model.design true --model.learning_rate"
    for rate in ("1e-12", "3"):
        assert fit(tmp_path / rate, f"{flags} {rate}") == 0
    start, kept = (load_receiver(tmp_path / rate / "receiver.pt") for rate in ("1e-12", "3"))
    torch.testing.assert_close(kept.training_matrix, start.training_matrix)


def test_an_interrupted_run_writes_no_receiver_and_resumes_to_the_same_one(tmp_path, monkeypatch):
    flags, step = "--model.num_states 6 --data.shape [1,4]", ReceiverModule.training_step

    def failing(self, batch, index):
        if self.global_step == 4:
            raise OSError("killed")
        return step(self, batch, index)

    assert fit(tmp_path / "whole", flags, epochs=3) == 0
    assert fit(tmp_path / "seed", f"{flags} --seed_everything 1", epochs=3) == 0
    with monkeypatch.context() as patch:
        patch.setattr(ReceiverModule, "training_step", failing)
        assert fit(tmp_path / "cut", flags, epochs=3) == 1
    assert not (tmp_path / "cut" / "receiver.pt").exists()
    logs = tmp_path / "cut" / "lightning_logs" / "version_0"
    resume = f"--config {logs}/config.yaml --ckpt_path {logs}/checkpoints/last.ckpt"
    assert fit(tmp_path / "cut", resume, epochs=3) == 0
    whole, cut, seed = (
        load_receiver(tmp_path / name / "receiver.pt").training_matrix
        for name in ("whole", "cut", "seed")
    )
    assert torch.equal(cut, whole)
    assert not torch.equal(seed, whole)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--config missing.yaml", "missing.yaml"),
        ("--model.states 4", "model.states"),
        ("--model.num_states four", "four"),
        ("--data.shape 3 8", "'[3,8]'"),
        ("--data.channels missing.npy", "missing.npy"),
        ("--model.receiver missing.pt", "missing.pt"),
        ("--ckpt_path missing.ckpt", "missing.ckpt"),
        ('--model.prior_options {"width":1,"width":2}', "duplicate key"),
        ("--config urban_p9", "none of the presets"),
        ("--trainer.max_epochs 1 --trainer.max_steps 1000000000000", "too large"),
        ("--data.num_subcarriers 60000 --data.num_symbols 60000", "too large"),
        ("--device cpu --trainer.devices 2", "not both"),
        ("--trainer.precision bf16-true", "bf16-true"),
    ],
)
def test_a_mistake_gives_one_line(tmp_path, capsys, flags, message):
    assert fit(tmp_path, flags) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_resuming_within_an_epoch_does_not_call_the_run_unreliable(tmp_path, capsys):
    flags = "--model.num_states 6 --data.shape [1,4]"
    assert fit(tmp_path, f"{flags} --trainer.max_steps 1") == 0
    last = tmp_path / "lightning_logs" / "version_0" / "checkpoints" / "last.ckpt"
    with warnings.catch_warnings(action="always"):
        assert fit(tmp_path, f"{flags} --ckpt_path {last}") == 0
    assert "unreliable" not in capsys.readouterr().err


def test_resuming_under_other_settings_is_refused(tmp_path, capsys):
    np.save(tmp_path / "h.npy", examples().numpy())
    model, data = "--model.num_states 6 --model.arc [0,3]", f"--data.channels {tmp_path}/h.npy"
    assert fit(tmp_path, f"{model} {data}", epochs=1) == 0
    resume = f"--ckpt_path {tmp_path}/lightning_logs/version_0/checkpoints/last.ckpt"
    for flags, name in (
        (f"{model} --data.shape [2,2]", "data.channels"),
        (f"{model} {data} --model.arc [0,1]", "model.arc"),
        (f"{model} {data} --data.augment true", "data.augment"),
        (f"{model} {data} --data.num_symbols 3", "data.num_symbols"),
        (data, "model.num_states"),
    ):
        assert fit(tmp_path, f"{flags} {resume}") == 1
        assert f"the checkpoint has {name}" in capsys.readouterr().err


def test_tuning_changes_no_waveguide_or_shape_by_default_and_keeps_the_old_file(tmp_path, capsys):
    np.save(tmp_path / "h.npy", examples().numpy())
    np.save(tmp_path / "m.npy", np.exp(1j * np.arange(4)))
    channels, m = f"--data.channels {tmp_path}/h.npy", f"--data.waveguide {tmp_path}/m.npy"
    shape, saved = "--data.shape [1,4]", tmp_path / "receiver.pt"
    assert fit(tmp_path, f"--model.prior gaussian {channels} {shape} {m}", epochs=1) == 0
    assert "N = 1 x 4" in capsys.readouterr().out
    first = saved.read_bytes()
    for flags, cause in (
        (f"{channels} {shape}", "data.waveguide"),
        (f"{channels} {m}", "data.shape"),
        (shape, "data.channels"),
    ):
        assert fit(tmp_path, f"--model.receiver {saved} {flags}", epochs=1) == 1
        assert cause in capsys.readouterr().err
    assert fit(tmp_path, f"--model.receiver {saved} {channels} {shape} {m}", epochs=1) == 0
    assert (tmp_path / "receiver_earlier_1.pt").read_bytes() == first != saved.read_bytes()


SMALL = "--data.shape [1,4] --data.num_subcarriers 2"


def printed_config(capsys, *flags):
    with pytest.raises(SystemExit):
        main(["fit", *flags, "--print_config"])
    return yaml.safe_load(capsys.readouterr().out)


def test_a_preset_is_found_by_its_name_from_anywhere(tmp_path, monkeypatch, capsys):
    by_path = printed_config(capsys, "--config", f"{RECIPES}/urban_p4.yaml")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "urban_p4").mkdir()
    assert printed_config(capsys, "--config=urban_p4") == by_path
    assert by_path["model"]["num_states"] == 4


def test_a_presets_array_gives_way_to_the_users(capsys):
    data = printed_config(capsys, "--config", "large_p16", "--data.array=mine.yaml")["data"]
    assert (data["shape"], data["spacing"], data["num_subcarriers"]) == (None, None, None)
    data = printed_config(capsys, "--config", "large_p16", "--data.channels", "mine.npy")["data"]
    assert (data["shape"], data["num_subcarriers"]) == ([8, 16], None)


def test_help_lists_every_preset_and_option(capsys):
    config = printed_config(capsys)
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    words = capsys.readouterr().out.split()
    assert {f"--{part}.{key}" for part in ("model", "data") for key in config[part]} <= {*words}
    assert {"learn_f", "urban_p8", "large_p16"} <= {*words}


def test_recipes_are_read_carefully_wherever_they_are_named(tmp_path, capsys):
    (tmp_path / "model.yaml").write_text("num_states: 6  # ±\nlearning_rate: 1e-2", "utf-16")
    (tmp_path / "all.yaml").write_text("model: model.yaml  # é", "cp1252")
    model = printed_config(capsys, "-c", f"{tmp_path}/all.yaml")["model"]
    assert (model["num_states"], model["learning_rate"]) == (6, 0.01)
    for text in ("model: {bits: 1}\nmodel: {design: true}", "model: {bits: 1}\nmodel.bits: 2"):
        (tmp_path / "all.yaml").write_text(text)
        assert fit(tmp_path, f"--config {tmp_path}/all.yaml") == 1
        assert re.search("given twice|duplicate key", capsys.readouterr().err)


@pytest.mark.parametrize("stop", ["--trainer.max_steps 2", "--trainer.check_val_every_n_epoch 5"])
def test_a_run_that_ends_between_validations_keeps_what_it_learned(tmp_path, stop):
    assert fit(tmp_path, f"{SMALL} --model.num_states 6 {stop}", epochs=1) == 0
    start = Recipe(num_states=6).build(FrameDataModule(shape=(1, 4)))
    F = load_receiver(tmp_path / "receiver.pt").training_matrix
    assert noise_gain(F) < noise_gain(start.training_matrix)


def test_a_runs_config_makes_a_new_run_and_only_what_was_asked_for_conflicts(tmp_path, capsys):
    save_receiver(make_layer("layer"), tmp_path / "r.pt")
    flags = f"{SMALL} --model.receiver {tmp_path}/r.pt"
    assert fit(tmp_path / "a", f"{flags} --model.num_states 32", epochs=1) == 1
    assert "num_states describes a new receiver" in capsys.readouterr().err
    assert fit(tmp_path / "a", flags, epochs=1) == 0
    before = sorted((tmp_path / "a").rglob("*"))
    config = yaml.safe_load((path := next(tmp_path.rglob("config.yaml"))).read_text())
    assert fit(tmp_path / "b", f"--config {path}", epochs=1) == 0

    # An earlier release wrote down the logger's folder, and every default beside the receiver.
    config["model"] |= dict.fromkeys(
        ["prior", "prior_options", "arc", "bits", "table", "table_values", "design"]
    )
    config["model"] |= {"num_states": 32, "num_iterations": 2, "decisions": False}
    logger = {"save_dir": str(tmp_path / "a")}
    config["trainer"]["logger"] = {
        "class_path": "lightning.pytorch.loggers.CSVLogger",
        "init_args": logger,
    }
    (tmp_path / "old.yaml").write_text(yaml.safe_dump(config))
    assert fit(tmp_path / "c", f"--config {tmp_path}/old.yaml", epochs=1) == 0
    assert sorted((tmp_path / "a").rglob("*")) == before
    assert len(list(tmp_path.rglob("metrics.csv"))) == 3


def test_a_second_run_without_a_logger_keeps_all_of_the_first(tmp_path):
    flags = f"{SMALL} --trainer.logger false --device cpu --model.num_states"
    assert fit(tmp_path, f"{flags} 6", epochs=1) == 0
    first = {path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert fit(tmp_path, f"{flags} 7", epochs=1) == 0
    assert len(first) == 3
    assert first < {path.read_bytes() for path in tmp_path.rglob("*.*")}


def test_a_terminated_run_fails_and_writes_no_receiver(tmp_path, monkeypatch):
    def terminate(*_):
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(ReceiverModule, "on_train_batch_end", terminate)
    assert fit(tmp_path, SMALL) == 143
    with pytest.raises(SystemExit, match="143"):  # Without the command's own handler.
        train(ReceiverModule(), FrameDataModule(batch_size=2), 3, None)
    assert not (tmp_path / "receiver.pt").exists()


def test_a_released_config_keeps_the_papers_step_and_its_switches(tmp_path, capsys):
    config = printed_config(capsys) | {"pretraining": None}
    del config["model"]["rank_one"]
    (tmp_path / "old.yaml").write_text(yaml.safe_dump(config).replace("false", "no"))
    assert fit(tmp_path, f"--config {tmp_path}/old.yaml {SMALL}", epochs=1) == 0
    receiver = load_receiver(tmp_path / "receiver.pt")
    assert (receiver.rank_one, receiver.constellation) == (False, None)


def test_one_process_is_a_whole_run_as_any_task_of_a_slurm_job(tmp_path, monkeypatch):
    assert fit(tmp_path / "plain", SMALL, epochs=1) == 0
    for name, value in {"NTASKS": "4", "PROCID": "2", "JOB_NAME": "job"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setattr(rank_zero_only, "rank", 2)  # Lightning reads it when it is imported.
    assert fit(tmp_path / "task", SMALL, epochs=1) == 0
    train(ReceiverModule(), FrameDataModule(batch_size=2), 1, None)
    plain, task = ({p.name: p for p in (tmp_path / n).rglob("*.*")} for n in ("plain", "task"))
    assert plain.keys() == task.keys()
    assert plain["metrics.csv"].read_text() == task["metrics.csv"].read_text()
