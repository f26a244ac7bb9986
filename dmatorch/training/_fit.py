"""Run Lightning: from a command line with its presets and its folder, or quietly for a command."""

import itertools
import json
import logging
import math
import os
import shutil
import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from jsonargparse import ArgumentError
from lightning.pytorch.callbacks import (
    LambdaCallback,
    ModelCheckpoint,
    ProgressBar,
    TQDMProgressBar,
)
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from tqdm.auto import tqdm

from dmatorch._core.limits import check_limit
from dmatorch._core.paths import atomic_path, check_output_path
from dmatorch._core.recipes import parse_yaml, read_recipe
from dmatorch.files import read_record, receiver_record, write_record
from dmatorch.training._data import FrameDataModule
from dmatorch.training._module import ReceiverModule
from dmatorch.training._recipe import NEW
from dmatorch.training._resume import upgrade_config

_PRESETS = Path(__file__).with_name("presets")
# The keys of a preset's data that a user's own array or channels replace.
_OF_ARRAY = ("shape", "spacing", "pitch", "carrier_frequency", "num_subcarriers", "num_chains")
_OF_CHANNELS = ("num_subcarriers", "distance", "speed", "frame_interval")
_TRAINER_DEFAULTS = {
    "accelerator": "cpu",
    "max_epochs": 6,
    "num_sanity_val_steps": -1,
    "default_root_dir": "runs/fit",
    "enable_model_summary": False,
}
_SCORES = {
    "nmse": "NMSE {:.2f} dB",
    "bits": "cross-entropy {:.4f} bit a symbol",
    "rate": "net rate {:.3f} bit/s/Hz",
    "position": "bound on the squared position error of {:.2f} dB(m^2)",
}


def fit_from_arguments(arguments: Sequence[str], *, device: str | None = None) -> None:
    """`dmatorch fit`: LightningCLI for `ReceiverModule` and `FrameDataModule`."""
    placed = {} if device is None else _placement(device)
    if both := [name for name in placed if any(f"--trainer.{name}" in a for a in arguments)]:
        raise ValueError(f"give --device or --trainer.{both[0]}, not both")
    flags = [f"--trainer.{name}={value}" for name, value in placed.items()]
    try:
        with _hushed():
            command = _CommandLine(
                ReceiverModule,
                FrameDataModule,
                args=[*_with_recipes_read(arguments), *flags],
                run=False,
                seed_everything_default=0,
                save_config_callback=SaveConfig,
                trainer_defaults=dict(_TRAINER_DEFAULTS),
                parser_kwargs={"prog": "dmatorch fit", "exit_on_error": False},
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            )
            options = {"ckpt_path": command.config.ckpt_path, "weights_only": True}
            _fit(command.trainer, command.model, command.datamodule, **options)
    except (ArgumentError, MisconfigurationException) as error:
        hint = "write a pair as '[3,8]': " if "tuple" in str(error).lower() else ""
        raise ValueError(f"{hint}{error}") from error


def train(
    module: ReceiverModule,
    data: FrameDataModule,
    num_steps: int,
    label: str | None,
    *,
    device: str | torch.device = "cpu",
) -> None:
    """Train for `num_steps` in this process alone, and write nothing. A `label` shows a bar."""
    with _hushed(), tqdm(total=num_steps, desc=label, unit="step", disable=label is None) as bar:
        trainer = lightning.Trainer(
            **_placement(device),
            plugins=[LightningEnvironment()],
            max_steps=num_steps,
            max_epochs=-1,
            limit_val_batches=0,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            callbacks=[LambdaCallback(on_train_batch_end=lambda *_: bar.update())],
        )
        _fit(trainer, module, data)


def _fit(trainer: lightning.Trainer, *arguments: Any, **options: Any) -> None:
    """Lightning answers SIGTERM with the status 0, which a scheduler takes for success."""
    writer: Any = rank_zero_only
    rank = writer.rank  # It was read from a job's variables, and only rank 0 writes.
    if trainer.world_size == 1:
        writer.rank = 0
    try:
        trainer.fit(*arguments, **options)
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    finally:
        writer.rank = rank
    if trainer.received_sigterm:
        raise SystemExit(128 + signal.SIGTERM)


class _CommandLine(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")
        for part in ("model", "data"):
            parser.link_arguments("seed_everything", f"{part}.seed", compute_fn=_seed)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        config = self.config = parser.parse_args(args)
        config.pop("config", None)
        for name in ("max_epochs", "max_steps", "accumulate_grad_batches"):
            if (count := config.trainer[name]) is not None:
                check_limit(f"trainer.{name}", count, "steps", minimum=-1)
        stated = parser.parse_args(["--seed_everything=0", *args], defaults=False)
        if config.ckpt_path is not None:
            if "optimizer_states" not in (checkpoint := read_record(config.ckpt_path)):
                raise ValueError(
                    f"{config.ckpt_path} is not a training checkpoint; --model.receiver starts "
                    "from a receiver"
                )
            # These two had other defaults in earlier releases.
            if "model.rank_one" not in stated:
                config.model.rank_one = checkpoint.get("hyper_parameters", {}).get("rank_one")
            if "data.qam_order" not in stated:
                config.data.qam_order = checkpoint.get("FrameDataModule", {}).get("qam_order")
        if config.model.receiver is not None:
            for key in (f"model.{name}" for name in NEW if f"model.{name}" not in stated):
                del config[key]

    def instantiate_trainer(self, **kwargs: Any) -> lightning.Trainer:
        """What follows from other settings is not written down, so that it follows them again."""
        config, callbacks = self.config_init.trainer, list[lightning.Callback]([SaveBestReceiver()])
        if config.log_every_n_steps is None:
            kwargs["log_every_n_steps"] = min(50, self.datamodule.steps_per_epoch)
        if config.logger in (None, True) and not config.barebones:
            kwargs["logger"] = CSVLogger(config.default_root_dir or ".")  # And never TensorBoard.
        alone = config.strategy == "auto" and config.num_nodes == 1 and config.plugins is None
        if alone and os.environ.get("SLURM_NTASKS", "1") != "1" and _one_device(config):
            kwargs["plugins"] = [LightningEnvironment()]  # The job's other tasks are not its ranks.
        own = config.callbacks if isinstance(config.callbacks, list) else [config.callbacks]
        for wanted, kind, default in (
            (config.enable_checkpointing, ModelCheckpoint, ModelCheckpoint(filename="last")),
            (config.enable_progress_bar, ProgressBar, TQDMProgressBar(refresh_rate=5)),
        ):
            given = any(isinstance(callback, kind) for callback in own)
            if wanted is not False and not config.barebones and not given:
                callbacks.append(default)
        self.trainer_defaults["callbacks"] = callbacks
        return super().instantiate_trainer(**kwargs)


def _one_device(config: Any) -> bool:
    if config.devices == "auto":
        return config.accelerator == "cpu"
    if isinstance(config.devices, list):
        return len(config.devices) == 1
    return str(config.devices) == "1"


def _with_recipes_read(arguments: Sequence[str]) -> Iterator[str]:
    """`arguments`, with each preset's name or recipe's file replaced by its checked contents."""
    words = [part for word in arguments for part in word.split("=", 1)]
    values, replaced = dict(itertools.pairwise(words)), list[str]()
    if "--data.array" in values:
        replaced += _OF_ARRAY
    if values.get("--data.channels", "iid") not in ("iid", "clustered"):
        replaced += _OF_CHANNELS
    rest = iter(arguments)
    for word in rest:
        flag, equals, value = word.partition("=")
        if flag not in ("-c", "--config"):
            if (text := value if flag.startswith("--") else word).startswith("{"):
                parse_yaml(text, text)  # It refuses a repeated key.
            yield word
            continue
        recipe = _read(value if equals else next(rest, ""), replaced)
        yield from ("--config", json.dumps(recipe, ensure_ascii=False))


def _read(name: str, replaced: Sequence[str]) -> dict[Any, Any]:
    """A file, or a preset without the keys of its data that are `replaced`."""
    path, presets = Path(name).expanduser(), {p.stem: p for p in sorted(_PRESETS.glob("*.yaml"))}
    if path.exists() and not path.is_dir():
        recipe = read_recipe(path)
    elif (preset := presets.get(name.removesuffix(".yaml"))) is not None:
        recipe = read_recipe(preset)
        recipe["data"] = {key: v for key, v in recipe["data"].items() if key not in replaced}
    else:
        raise FileNotFoundError(
            f"'{name}' is no file, and none of the presets {', '.join(presets)}"
        )
    for block in ("model", "data", "trainer"):
        if isinstance(recipe.get(block), str):
            recipe[block] = read_recipe(path.parent / recipe[block])
    keys = list(_dotted(recipe))
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f"{name}: the key {twice[0]!r} is given twice")
    upgrade_config(recipe)
    return recipe


def _dotted(block: dict[Any, Any], prefix: str = "") -> Iterator[str]:
    for key, value in block.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}"


class SaveBestReceiver(lightning.Callback):
    """When training ends, write the best validated receiver to `default_root_dir/receiver.pt`.

    Until then it travels in the checkpoints, so a failed run leaves an earlier file whole.
    """

    def __init__(self) -> None:
        # Checkpoints call the score nmse_db, whichever the loss is. The least is the best.
        self._best: dict[str, Any] = {"nmse_db": math.inf, "record": None}
        self._validated_step: int | None = None

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        check_output_path(Path(trainer.default_root_dir, "receiver.pt"), (".pt",))
        if trainer.is_global_zero:
            print(trainer.datamodule.description, flush=True)

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        # The start competes too, if all frames were checked: training can spoil a designed F.
        if not trainer.sanity_checking or trainer.num_sanity_val_steps == math.inf:
            self._consider(trainer.callback_metrics[f"val_{module._objective.name}"], module)

    def on_train_end(self, trainer: Any, module: Any) -> None:
        # A limit on steps or time can end a run between two validations.
        if self._validated_step != trainer.global_step and self._best["record"] is not None:
            counts = trainer.num_val_batches or [None]
            batches = itertools.islice(trainer.datamodule.val_dataloader(), counts[0])
            self._consider(module._validate(batches)[module._objective.name], module)

    def on_fit_end(self, trainer: Any, module: Any) -> None:
        if not trainer.is_global_zero or trainer.fast_dev_run:
            return
        path, record = Path(trainer.default_root_dir, "receiver.pt"), self._best["record"]
        keep_earlier(path)
        write_record(record or receiver_record(module.receiver), path)
        words, sign = _SCORES[module.recipe.loss], -1 if module.recipe.loss == "rate" else 1
        best = self._best["nmse_db"]
        score = f" (validation {words.format(sign * best)} over the nominal SNR range)"
        print(f"Wrote {path}{score if record else ''}")
        if (start := self._best.get("start")) == best:
            print("That is the start, on which training did not improve")
        elif start is not None:
            print(f"The start had a validation {words.format(sign * start)}")
        last = getattr(trainer.checkpoint_callback, "best_model_path", "")
        if trainer.should_stop and last:
            print(f"Stopped early, at step {trainer.global_step}; go on with --ckpt_path {last}")

    def state_dict(self) -> dict[str, Any]:
        return dict(self._best)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = dict(state_dict)

    def _consider(self, score: Any, module: Any) -> None:
        self._validated_step, score = module.global_step, module._objective.sign * float(score)
        if module.global_step == 0:
            self._best["start"] = score
        if score < self._best["nmse_db"]:
            self._best |= {"nmse_db": score, "record": receiver_record(module.receiver)}


class SaveConfig(SaveConfigCallback):
    """Write config.yaml beside the logs, as a recipe that makes the run again from its start."""

    def __init__(self, parser: Any, config: Any) -> None:
        config = config.clone()
        config.ckpt_path = None
        # Text, unlike the parser, can be sent to a spawned process.
        self._text = parser.dump(config, skip_none=False)

    def setup(self, trainer: lightning.Trainer, pl_module: Any, stage: str) -> None:
        path = Path(trainer.log_dir or trainer.default_root_dir, "config.yaml")
        if trainer.is_global_zero:
            keep_earlier(path)
            with atomic_path(path) as temporary:
                temporary.write_text(self._text, encoding="utf-8")


def keep_earlier(path: Path) -> None:
    """Copy a file that is about to be replaced to a free name beside it, and say so."""
    if path.exists():
        names = (path.with_stem(f"{path.stem}_earlier_{i}") for i in itertools.count(1))
        kept = shutil.copy2(path, next(name for name in names if not name.exists()))
        print(f"Kept the earlier {path.stem} as {kept}")


def _placement(name: str | torch.device) -> dict[str, Any]:
    device = torch.device(name)
    first = device.type == "cpu" or device.index is None
    return {"accelerator": device.type, "devices": 1 if first else [device.index]}


def _seed(value: int | bool) -> int:
    if isinstance(value, bool) or not 0 <= value < 2**32:
        raise ValueError(f"--seed_everything must be a whole number from 0 to 2^32-1, got {value}")
    return value


@contextmanager
def _hushed() -> Iterator[None]:
    """Without Lightning's banners, and its warnings of things that a user cannot change."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*LeafSpec.*")
        warnings.filterwarnings("ignore", "(?s).*(deprecated in v4|JsonargparseDeprecation)")
        warnings.filterwarnings("ignore", "The dirpath has changed.*")
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
