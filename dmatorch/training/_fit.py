"""Run Lightning: from a command line's configuration, or quietly for another command."""

import dataclasses
import inspect
import logging
import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from jsonargparse import ArgumentError
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from tqdm.auto import tqdm

from dmatorch._core.limits import check_limit
from dmatorch.files import read_record
from dmatorch.training._callbacks import SaveBestReceiver, SaveConfig
from dmatorch.training._config import with_recipes_read
from dmatorch.training._data import FrameDataModule
from dmatorch.training._module import ReceiverModule
from dmatorch.training._pretraining import pretrain
from dmatorch.training._recipe import Recipe

_TRAINER_DEFAULTS = {
    "accelerator": "cpu",
    "max_epochs": 6,
    "num_sanity_val_steps": -1,
    "default_root_dir": "runs/fit",
    "enable_model_summary": False,
}


class _CommandLine(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")
        parser.add_argument(
            "--pretraining",
            type=dict[str, int | float] | None,
            help="Make the geometric prior's own weights, in place of a receiver.",
        )
        for part in ("model", "data"):
            parser.link_arguments("seed_everything", f"{part}.seed", compute_fn=_seed)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(args)
        self.config.pop("config", None)
        # These mean something else at their default value than when they are left out.
        keys = [f"model.{field.name}" for field in dataclasses.fields(Recipe)]
        stated = parser.parse_args(["--seed_everything=0", *args], defaults=False)
        for key in ["data.axes", *keys * (self.config.model.receiver is not None)]:
            if key not in stated:
                del self.config[key]

    def before_instantiate_classes(self) -> None:
        for name in ("max_epochs", "max_steps", "accumulate_grad_batches"):
            if (count := self.config.trainer[name]) is not None:
                check_limit(f"trainer.{name}", count, "steps", minimum=-1)
        if (checkpoint := self.config.ckpt_path) is not None:
            _check_resumable(checkpoint)

    def instantiate_classes(self) -> None:
        if self.config.pretraining is None:
            super().instantiate_classes()

    def instantiate_trainer(self, **kwargs: Any) -> lightning.Trainer:
        """What follows from other settings is not written down, so that it follows them again."""
        config, extra = self.config_init.trainer, list[lightning.Callback]()
        if config.log_every_n_steps is None:
            kwargs["log_every_n_steps"] = min(50, self.datamodule.steps_per_epoch)
        if config.logger in (None, True) and not config.barebones:
            kwargs["logger"] = CSVLogger(config.default_root_dir or ".")  # And never TensorBoard.
        own = config.callbacks if isinstance(config.callbacks, list) else [config.callbacks]
        for wanted, kind, default in (
            (config.enable_checkpointing, ModelCheckpoint, ModelCheckpoint(filename="last")),
            (config.enable_progress_bar, ProgressBar, TQDMProgressBar(refresh_rate=5)),
        ):
            if wanted is not False and not config.barebones:
                extra += [] if any(isinstance(callback, kind) for callback in own) else [default]
        self.trainer_defaults["callbacks"] = [SaveBestReceiver(), *extra]
        return super().instantiate_trainer(**kwargs)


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
                args=[*with_recipes_read(arguments), *flags],
                run=False,
                seed_everything_default=0,
                save_config_callback=SaveConfig,
                trainer_defaults=dict(_TRAINER_DEFAULTS),
                parser_kwargs={"prog": "dmatorch fit", "exit_on_error": False},
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            )
            if (config := command.config).pretraining is not None:
                _pretrain(config)
            else:
                options = {"ckpt_path": config.ckpt_path, "weights_only": True}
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
    """Train for `num_steps` and write nothing. A `label` shows a progress bar."""
    with _hushed(), tqdm(total=num_steps, desc=label, unit="step", disable=label is None) as bar:
        trainer = lightning.Trainer(
            **_placement(device),
            max_steps=num_steps,
            max_epochs=-1,
            limit_val_batches=0,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            callbacks=[_Ticker(bar)],
        )
        _fit(trainer, module, data)


class _Ticker(lightning.Callback):
    def __init__(self, bar: tqdm) -> None:
        self._bar = bar

    def on_train_batch_end(self, *_: Any) -> None:
        self._bar.update()


def _fit(trainer: lightning.Trainer, *arguments: Any, **options: Any) -> None:
    """Lightning answers SIGTERM with the status 0, which a scheduler takes for success."""
    try:
        trainer.fit(*arguments, **options)
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    if trainer.received_sigterm:
        raise SystemExit(128 + signal.SIGTERM)


def _pretrain(config: Any) -> None:
    known = inspect.signature(pretrain).parameters.keys() - {"folder", "seed"}
    if unknown := config.pretraining.keys() - known:
        raise ValueError(f"pretraining has the options {sorted(known)}, got {sorted(unknown)}")
    if config.ckpt_path is not None or config.trainer.accelerator != "cpu":
        raise ValueError("pretraining runs on the CPU, and from its start")
    pretrain(
        Path(config.trainer.default_root_dir), seed=config.seed_everything, **config.pretraining
    )


def _placement(name: str | torch.device) -> dict[str, Any]:
    device = torch.device(name)
    first = device.type == "cpu" or device.index is None
    return {"accelerator": device.type, "devices": 1 if first else [device.index]}


def _seed(value: int | bool) -> int:
    if isinstance(value, bool) or not 0 <= value < 2**32:
        raise ValueError(f"--seed_everything must be a whole number from 0 to 2^32-1, got {value}")
    return value


def _check_resumable(checkpoint: str) -> None:
    """Name a missing, damaged or foreign file in one line, before Lightning meets it."""
    if "optimizer_states" not in read_record(checkpoint):
        raise ValueError(
            f"{checkpoint} is not a training checkpoint; --model.receiver starts from a receiver"
        )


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
