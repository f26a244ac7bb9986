"""Run Lightning: from a command line's configuration, or quietly for another command."""

import itertools
import logging
import math
import shutil
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
from jsonargparse import ArgumentError, Namespace
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from tqdm.auto import tqdm

from dmatorch._core.paths import check_output_path
from dmatorch.files import read_record, receiver_record, write_record
from dmatorch.training._data import FrameDataModule
from dmatorch.training._module import ReceiverModule


class SaveBestReceiver(lightning.Callback):
    """When training ends, write the best validated receiver to `default_root_dir/receiver.pt`.

    Until then it travels in the checkpoints, so a failed run leaves an earlier file whole.
    """

    def __init__(self) -> None:
        self._best: dict[str, Any] = {"nmse_db": math.inf, "record": None}

    def setup(self, trainer: lightning.Trainer, module: Any, stage: str) -> None:
        check_output_path(Path(trainer.default_root_dir, "receiver.pt"), (".pt",))

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        if trainer.is_global_zero:
            print(trainer.datamodule._description)

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        score = float(trainer.callback_metrics.get("val_nmse_db", math.inf))
        # The start competes too, if all frames were checked: training can spoil a designed F.
        whole = not trainer.sanity_checking or trainer.num_sanity_val_steps == math.inf
        if whole and score < self._best["nmse_db"]:
            self._best = {"nmse_db": score, "record": receiver_record(module.receiver)}

    def on_fit_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.is_global_zero and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            path, record = Path(trainer.default_root_dir, "receiver.pt"), self._best["record"]
            if path.exists():
                names = (path.with_name(f"receiver_earlier_{i}.pt") for i in itertools.count(1))
                kept = shutil.copy2(path, next(name for name in names if not name.exists()))
                print(f"Kept the earlier receiver as {kept}")
            write_record(record or receiver_record(module.receiver), path)
            score = f" (validation NMSE {self._best['nmse_db']:.2f} dB over the nominal SNR range)"
            print(f"Wrote {path}{score if record else ''}")

    def state_dict(self) -> dict[str, Any]:
        return self._best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict


class _CommandLine(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")
        for part in ("model", "data"):
            parser.link_arguments("seed_everything", f"{part}.seed", compute_fn=_seed)

    def before_instantiate_classes(self) -> None:
        trainer = self.config.trainer
        if trainer.log_every_n_steps is None:
            trainer.log_every_n_steps = max(min(50, self.config.data.steps_per_epoch), 1)
        if trainer.logger in (None, True):  # Lightning would take TensorBoard if it is installed.
            trainer.logger = Namespace(
                class_path="lightning.pytorch.loggers.CSVLogger",
                init_args=Namespace(save_dir=trainer.default_root_dir),
            )

    def instantiate_trainer(self, **kwargs: Any) -> lightning.Trainer:
        config, extra = self.config_init.trainer, list[lightning.Callback]()
        own = config.callbacks if isinstance(config.callbacks, list) else [config.callbacks]
        if config.enable_checkpointing is not False and not any(
            isinstance(callback, ModelCheckpoint) for callback in own
        ):
            extra.append(ModelCheckpoint(filename="last", enable_version_counter=False))
        if config.enable_progress_bar is not False and not any(own):
            extra.append(TQDMProgressBar(refresh_rate=20))
        self.trainer_defaults["callbacks"] = [SaveBestReceiver(), *extra]
        return super().instantiate_trainer(**kwargs)


def fit_from_arguments(arguments: Sequence[str]) -> None:
    """`dmatorch fit`: LightningCLI for `ReceiverModule` and `FrameDataModule`."""
    try:
        with _hushed():
            command = _CommandLine(
                ReceiverModule,
                FrameDataModule,
                args=list(arguments),
                run=False,
                seed_everything_default=0,
                trainer_defaults={
                    "accelerator": "cpu",
                    "max_epochs": 6,
                    "num_sanity_val_steps": -1,
                    "default_root_dir": "runs/fit",
                    "enable_model_summary": False,
                },
                parser_kwargs={"prog": "dmatorch fit", "exit_on_error": False},
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            )
            if (checkpoint := command.config.ckpt_path) is not None:
                _check_resumable(checkpoint)
            command.trainer.fit(
                command.model, command.datamodule, ckpt_path=checkpoint, weights_only=True
            )
    except (ArgumentError, MisconfigurationException) as error:
        hint = "; write a pair as '[3,8]'" if "tuple" in str(error).lower() else ""
        raise ValueError(f"{error}{hint}") from error


def train(module: ReceiverModule, data: FrameDataModule, num_steps: int, label: str | None) -> None:
    """Train for `num_steps` and write nothing. A `label` shows a progress bar."""
    with _hushed(), tqdm(total=num_steps, desc=label, unit="step", disable=label is None) as bar:
        lightning.Trainer(
            accelerator="cpu",
            devices=1,
            max_steps=num_steps,
            max_epochs=-1,
            limit_val_batches=0,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            callbacks=[_Ticker(bar)],
        ).fit(module, data)


class _Ticker(lightning.Callback):
    def __init__(self, bar: tqdm) -> None:
        self._bar = bar

    def on_train_batch_end(self, *_: Any) -> None:
        self._bar.update()


def _seed(value: int | bool) -> int:
    if isinstance(value, bool):
        raise ValueError(f"--seed_everything must be a whole number, got {value}")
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
        warnings.filterwarnings("ignore", ".*LightningCLI's args parameter.*")
        warnings.filterwarnings("ignore", ".*LeafSpec.*")
        warnings.filterwarnings("ignore", "The dirpath has changed.*")
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
