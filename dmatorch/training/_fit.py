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
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from jsonargparse import ArgumentError, Namespace
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from tqdm.auto import tqdm

from dmatorch._core.limits import check_limit
from dmatorch._core.paths import atomic_path, check_target
from dmatorch._core.recipes import parse_yaml, read_recipe
from dmatorch.files import read_record, receiver_record, write_record
from dmatorch.training._data import MODELS, OF_CLUSTERS, FrameDataModule
from dmatorch.training._module import ReceiverModule
from dmatorch.training._recipe import NEW
from dmatorch.training._resume import upgrade_config

_PRESETS = Path(__file__).with_name("presets")
_OF_ARRAY = ("shape", "spacing", "pitch", "carrier_frequency", "num_subcarriers", "num_chains")
_DEFAULTS = {
    "trainer.accelerator": "cpu",
    "trainer.max_epochs": 6,
    "trainer.num_sanity_val_steps": -1,
    "trainer.default_root_dir": "runs/fit",
    "trainer.enable_model_summary": False,
}


def fit_from_arguments(arguments: Sequence[str], *, device: str | None = None) -> None:
    """`dmatorch fit`: Lightning's command line for `ReceiverModule` and `FrameDataModule`."""
    words = _with_recipes_read(arguments)
    for name, value in ({} if device is None else _placement(device)).items():
        if any(f"--trainer.{name}" in word for word in arguments):
            raise ValueError(f"give --device or --trainer.{name}, not both")
        words.append(f"--trainer.{name}={value}")
    try:
        with _hushed():
            parser, config = _parsed(words)
            checkpoint, config.ckpt_path = config.ckpt_path, None  # config.yaml starts anew.
            folder = RunFolder(parser.dump(config, skip_none=False))
            lightning.seed_everything(config.seed_everything, workers=True)
            run = parser.instantiate_classes(config)
            trainer = _trainer(run.trainer, folder, run.data.steps_per_epoch)
            _fit(trainer, run.model, run.data, checkpoint)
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


def _fit(
    trainer: lightning.Trainer, module: ReceiverModule, data: FrameDataModule, start: Any = None
) -> None:
    """Lightning answers SIGTERM with the status 0, which a scheduler takes for success."""
    writer: Any = rank_zero_only
    rank = writer.rank  # It was read from a job's variables, and only rank 0 writes.
    if trainer.world_size == 1:
        writer.rank = 0
    try:
        trainer.fit(module, data, ckpt_path=start, weights_only=True)
        if trainer.received_sigterm:
            raise SIGTERMException
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    finally:
        writer.rank = rank


def _parsed(words: list[str]) -> tuple[LightningArgumentParser, Namespace]:
    parser = LightningArgumentParser(prog="dmatorch fit", exit_on_error=False)
    parser.add_argument("-c", "--config", action="config")
    parser.add_argument("--seed_everything", type=int, default=0)
    parser.add_lightning_class_args(lightning.Trainer, "trainer")
    for part, kind in (("model", ReceiverModule), ("data", FrameDataModule)):
        parser.add_lightning_class_args(kind, part)
        parser.link_arguments("seed_everything", f"{part}.seed")
    parser.add_argument("--ckpt_path", type=str | None)
    parser.set_defaults(_DEFAULTS)

    config = parser.parse_args(words)
    stated = parser.parse_args(["--seed_everything=0", *words], defaults=False)
    for name in ("max_epochs", "max_steps", "accumulate_grad_batches"):
        if (count := config.trainer[name]) is not None:
            check_limit(f"trainer.{name}", count, "steps", minimum=-1)
    if config.ckpt_path is not None:
        if "optimizer_states" not in (checkpoint := read_record(config.ckpt_path)):
            raise ValueError(
                f"{config.ckpt_path} is not a training checkpoint; --model.receiver starts from a "
                "receiver"
            )
        # These two had other defaults in earlier releases.
        if "model.rank_one" not in stated:
            config.model.rank_one = checkpoint.get("hyper_parameters", {}).get("rank_one")
        if "data.qam_order" not in stated:
            config.data.qam_order = checkpoint.get("FrameDataModule", {}).get("qam_order")
    if config.model.receiver is not None:
        for key in (f"model.{name}" for name in NEW if f"model.{name}" not in stated):
            del config[key]
    return parser, config


def _trainer(options: Namespace, folder: "RunFolder", steps_per_epoch: int) -> lightning.Trainer:
    """What follows from other settings is not written down, so that it follows them again."""
    if options.log_every_n_steps is None:
        options.log_every_n_steps = min(50, steps_per_epoch)
    if options.logger in (None, True) and not options.barebones:
        options.logger = CSVLogger(options.default_root_dir or ".")  # And never TensorBoard.
    if os.environ.get("SLURM_NTASKS", "1") != "1" and _is_one_process(options):
        options.plugins = [LightningEnvironment()]  # The job's other tasks are not its ranks.
    own = options.callbacks or []
    own = own if isinstance(own, list) else [own]
    options.callbacks = [*own, folder]
    trainer = lightning.Trainer(**options)
    saver: Any = trainer.checkpoint_callback
    if saver is not None and saver not in own:
        saver.filename = "last"
    return trainer


def _is_one_process(options: Namespace) -> bool:
    if (options.strategy, options.num_nodes, options.plugins) != ("auto", 1, None):
        return False
    if isinstance(options.devices, list):
        return len(options.devices) == 1
    return options.devices in (1, "1") or (options.devices, options.accelerator) == ("auto", "cpu")


def _with_recipes_read(arguments: Sequence[str]) -> list[str]:
    """`arguments`, with each preset's name or recipe's file replaced by its checked contents."""
    values = dict(itertools.pairwise(part for word in arguments for part in word.split("=", 1)))
    replaced: list[str] = []  # A preset's data give way to the user's own array and channels.
    if "--data.array" in values:
        replaced += _OF_ARRAY
    if values.get("--data.channels", "iid") not in MODELS:
        replaced += ("num_subcarriers", *OF_CLUSTERS)
    words, rest = [], iter(arguments)
    for word in rest:
        flag, equals, value = word.partition("=")
        if flag in ("-c", "--config"):
            recipe = _read(value if equals else next(rest, ""), replaced)
            word = f"--config={json.dumps(recipe, ensure_ascii=False)}"
        elif (text := value if flag.startswith("--") else word).startswith("{"):
            parse_yaml(text, text)  # It refuses a repeated key.
        words.append(word)
    return words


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


class RunFolder(lightning.Callback):
    """Writes the `recipe` as config.yaml at the start, and the best receiver at the end.

    Until then that travels in the checkpoints, so a failed run leaves an earlier file whole.
    """

    state_key = "SaveBestReceiver"  # The name under which every release's checkpoints hold it.

    def __init__(self, recipe: str) -> None:
        # Checkpoints call the score nmse_db, whichever the loss is. The least is the best.
        self._best: dict[str, Any] = {"nmse_db": math.inf, "record": None}
        self._recipe, self._validated_step = recipe, -1

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        self._path = check_target(Path(trainer.default_root_dir, "receiver.pt"))
        config = Path(trainer.log_dir or trainer.default_root_dir, "config.yaml")
        if trainer.is_global_zero:
            print(trainer.datamodule.description, flush=True)
        if trainer.is_global_zero and not trainer.fast_dev_run:
            _keep_earlier(config)
            with atomic_path(config) as temporary:
                temporary.write_text(self._recipe, encoding="utf-8")

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        # The start competes too, if all frames were checked: training can spoil a designed F.
        if not trainer.sanity_checking or trainer.num_sanity_val_steps == math.inf:
            self._consider(module)

    def on_train_end(self, trainer: Any, module: Any) -> None:
        # A limit on steps or time can end a run between two validations.
        if self._validated_step != trainer.global_step and self._best["record"] is not None:
            counts = trainer.num_val_batches or [None]
            batches = itertools.islice(trainer.datamodule.val_dataloader(), counts[0])
            module.eval().on_validation_epoch_start()
            for index, batch in enumerate(batches):
                module.validation_step(batch, index)
            self._consider(module)

    def on_fit_end(self, trainer: Any, module: Any) -> None:
        if not trainer.is_global_zero or trainer.fast_dev_run:
            return
        record, best = self._best["record"], self._best["nmse_db"]
        in_words = module._objective.in_words
        _keep_earlier(self._path)
        write_record(record or receiver_record(module.receiver), self._path)
        score = f" (validation {in_words(best)} over the nominal SNR range)"
        print(f"Wrote {self._path}{score if record else ''}")
        if (start := self._best.get("start")) == best:
            print("That is the start, on which training did not improve")
        elif start is not None:
            print(f"The start had a validation {in_words(start)}")
        last = getattr(trainer.checkpoint_callback, "best_model_path", "")
        if trainer.should_stop and last:
            print(f"Stopped early, at step {trainer.global_step}; go on with --ckpt_path {last}")

    def state_dict(self) -> dict[str, Any]:
        return dict(self._best)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = dict(state_dict)

    def _consider(self, module: Any) -> None:
        self._validated_step, objective = module.global_step, module._objective
        score = objective.sign * float(objective.scores(module.trainer)[objective.name])
        if module.global_step == 0:
            self._best["start"] = score
        if score < self._best["nmse_db"]:
            self._best |= {"nmse_db": score, "record": receiver_record(module.receiver)}


def _keep_earlier(path: Path) -> None:
    """Copy a file that is about to be replaced to a free name beside it, and say so."""
    if path.exists():
        names = (path.with_stem(f"{path.stem}_earlier_{i}") for i in itertools.count(1))
        kept = shutil.copy2(path, next(name for name in names if not name.exists()))
        print(f"Kept the earlier {path.stem} as {kept}")


def _placement(name: str | torch.device) -> dict[str, Any]:
    device = torch.device(name)
    first = device.type == "cpu" or device.index is None
    return {"accelerator": device.type, "devices": 1 if first else [device.index]}


@contextmanager
def _hushed() -> Iterator[None]:
    """Without Lightning's banners, and its warnings of things that a user cannot change."""
    with warnings.catch_warnings(), ExitStack() as undo:
        noise = "LeafSpec|deprecated in v4|JsonargparseDeprecation|The dirpath has changed"
        noise += "|dataloader is not resumable"  # FrameDataModule's batches do resume exactly.
        warnings.filterwarnings("ignore", f"(?s).*({noise})")
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        yield
