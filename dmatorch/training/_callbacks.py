"""What a run of `fit` leaves in its folder. Nothing that an earlier run left is lost."""

import itertools
import math
import shutil
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.cli import SaveConfigCallback

from dmatorch._core.paths import atomic_path, check_output_path
from dmatorch.files import write_record

_SCORES = {"nmse_db": "NMSE {:.2f} dB", "cross_entropy": "cross-entropy {:.4f} bit a symbol"}


class SaveBestReceiver(lightning.Callback):
    """When training ends, write the best validated receiver to `default_root_dir/receiver.pt`.

    Until then it travels in the checkpoints, so a failed run leaves an earlier file whole.
    """

    def __init__(self) -> None:
        # Checkpoints call the score nmse_db, whichever the loss is.
        self._best: dict[str, Any] = {"nmse_db": math.inf, "record": None}
        self._validated_step: int | None = None

    def setup(self, trainer: lightning.Trainer, module: Any, stage: str) -> None:
        check_output_path(Path(trainer.default_root_dir, "receiver.pt"), (".pt",))
        if trainer.is_global_zero:
            print(trainer.datamodule.description, flush=True)  # type: ignore[attr-defined]

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        # The start competes too, if all frames were checked: training can spoil a designed F.
        if not trainer.sanity_checking or trainer.num_sanity_val_steps == math.inf:
            self._consider(trainer.callback_metrics.get(f"val_{module._metric}", math.inf), module)

    def on_train_end(self, trainer: Any, module: Any) -> None:
        # A limit on steps or time can end a run between two validations.
        if self._validated_step != trainer.global_step and self._best["record"] is not None:
            counts = trainer.num_val_batches or [None]
            batches = itertools.islice(trainer.datamodule.val_dataloader(), counts[0])
            self._consider(module._validate(batches)[module._metric], module)

    def on_fit_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.is_global_zero and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            path, record = Path(trainer.default_root_dir, "receiver.pt"), self._best["record"]
            keep_earlier(path)
            write_record(record or module._record(), path)
            score = _SCORES[module._metric].format(self._best["nmse_db"])
            words = f" (validation {score} over the nominal SNR range)" if record else ""
            print(f"Wrote {path}{words}")
            if (start := self._best.get("start")) == self._best["nmse_db"]:
                print("That is the start, on which training did not improve")
            elif start is not None:
                print(f"The start had a validation {_SCORES[module._metric].format(start)}")

    def state_dict(self) -> dict[str, Any]:
        return dict(self._best)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = dict(state_dict)

    def _consider(self, score: Any, module: Any) -> None:
        self._validated_step = step = module.global_step
        if step == 0:
            self._best["start"] = float(score)
        if float(score) < self._best["nmse_db"]:
            self._best |= {"nmse_db": float(score), "record": module._record()}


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
