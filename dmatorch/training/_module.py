"""The LightningModule: train F, and a prior with it, through the simulator and the receiver."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

import lightning
import torch
from lightning.pytorch.strategies import ParallelStrategy
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch.optim.lr_scheduler import LambdaLR

from dmatorch._core.random import Stream, generator_for
from dmatorch.files import (
    CHECKPOINT_KEY,
    load_receiver,
    receiver_record,
    restore_receiver,
    stored_trained_for,
    upgrade_checkpoint,
)
from dmatorch.receivers import DMAParafacReceiver, Estimate, OFDMReceiver, Receiver
from dmatorch.receivers.priors import TrainedFor
from dmatorch.training import _recipe, _resume
from dmatorch.training._batches import each_batch, running
from dmatorch.training._data import FrameDataModule
from dmatorch.training._objective import Objective
from dmatorch.training._recipe import NEW, Recipe

_PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")
_CLIP = 4.0  # One badly faded frame can give a huge gradient.
_TRAINER_KEY = "dmatorch_trainer"


class ReceiverModule(lightning.LightningModule):
    """Minimises the NMSE of G in dB, or another loss, over a range of nominal SNRs.

    Give it a receiver, or describe a new one, which is built for the `FrameDataModule` when
    fitting starts. Either way it is then `self.receiver`. Of a sequence, the later half counts.

    Args:
        receiver: a receiver, or a saved one's file. If the data name another waveguide than its
            prior was trained for, it is moved there in place, as `for_waveguide` does. If they
            name an array, it is put behind that.
        options: the fields of `Recipe`.
    """

    def __init__(
        self,
        receiver: str | os.PathLike | DMAParafacReceiver | OFDMReceiver | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        recipe = Recipe(**options)
        self._stated, self._from_file = set(options), isinstance(receiver, str | os.PathLike)
        settings = _resume.plain(asdict(recipe))
        if isinstance(receiver, str | os.PathLike):
            receiver = load_receiver(receiver)
        if isinstance(receiver, Receiver):
            recipe._check_unused(receiver, self._stated)
            self.receiver: Any = receiver
            settings = {name: value for name, value in settings.items() if name not in NEW}
        elif receiver is not None:
            kind = type(receiver).__name__
            raise TypeError(f"receiver must be a DMAParafacReceiver or OFDMReceiver, got {kind}")
        self.save_hyperparameters(settings)
        self._totals, self._process, self._hands_back = torch.zeros(0), os.getpid(), False

    @property
    def recipe(self) -> Recipe:
        """The options as they are now; Lightning's tuner may have changed `hparams`."""
        return Recipe(**self.hparams)

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        if trainer.precision not in _PRECISIONS:
            raise ValueError(
                f"precision {trainer.precision!r} would corrupt complex state; "
                f"use one of {', '.join(_PRECISIONS)}"
            )
        data = trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, FrameDataModule):
            data = None
            if not hasattr(self, "receiver"):
                raise ValueError("give ReceiverModule a receiver, or fit it on a FrameDataModule")
        else:
            self._set_up_for(data, stage)
        self._objective = Objective(self.receiver, self.recipe, data)

    def teardown(self, stage: str) -> None:
        del self._objective  # Its closures could not be sent to a spawned process.

    def _set_up_for(self, data: FrameDataModule, stage: str) -> None:
        trainer, recipe = self.trainer, self.recipe
        if not hasattr(self, "receiver"):
            shown = trainer.is_global_zero and trainer.progress_bar_callback is not None
            self.receiver = recipe._build(data, progress=shown)
        _recipe.match(self.receiver, data, from_file=self._from_file)
        if stage != "fit" or trainer.limit_val_batches:
            _recipe.check_held_out(self.receiver, data)
        if stage == "fit":
            prior = self.receiver.prior
            trainable = prior is not None and bool(list(prior.parameters()))
            _recipe.adapt(self.receiver, data, learns=trainable and recipe.prior_learning_rate > 0)
            link = (data.trained_for.link or {}) | {"phase_error": recipe.phase_error}
            if recipe.code_rate is not None:
                link["code_rate"] = recipe.code_rate
            _recipe.remember(self.receiver, replace(data.trained_for, link=link))

    def forward(self, y: torch.Tensor, *pilots: torch.Tensor, **options: Any) -> Estimate:
        return self.receiver(y, *pilots, **options)

    def on_train_start(self) -> None:
        # A trainer keeps an earlier run's data module, and a subclass may have other loaders.
        data, loader = self.trainer.datamodule, self.trainer.train_dataloader  # type: ignore[attr-defined]
        if getattr(loader, "scenario", None) is not getattr(data, "training_scenario", False):
            _recipe.remember(self.receiver, TrainedFor(unrecorded=True))
        # A finished run's checkpoint holds the rate 0, and this run may be longer.
        if isinstance(schedule := self.lr_schedulers(), LambdaLR):
            share = schedule.lr_lambdas[0](schedule.last_epoch)
            for group in schedule.optimizer.param_groups:
                group["lr"] = group["initial_lr"] * share

    def training_step(self, batch: Any, batch_index: int) -> torch.Tensor:
        position = self.global_step, batch_index % self.trainer.accumulate_grad_batches
        seed, objective = self.hparams["seed"], self._objective
        generator = generator_for(seed, Stream.TRAINING_NOISE, self.global_rank, *position)
        loss = torch.stack([objective.loss(part, generator) for part in each_batch(batch)]).mean()
        self.log(f"train_{objective.name}", loss, prog_bar=True, batch_size=1)
        if isinstance(self.trainer.strategy, ParallelStrategy):  # It waits for every gradient.
            loss = loss + 0 * sum(value.sum().real for value in self.parameters())
        if objective.name != "nmse_db":
            return objective.sign * loss
        # Lightning's tuner needs a positive loss: this is the rms error, with the gradient in dB.
        return loss - loss.detach() + 10 ** (loss.detach() / 20)

    def on_train_end(self) -> None:
        # A spawned process sends its state_dict home, and nothing else.
        spawned = self.trainer.strategy.launcher is not None and self._process != os.getpid()
        self._hands_back = spawned

    def on_validation_epoch_start(self) -> None:
        self._totals = self._objective.no_totals()

    def validation_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        index = batch_index * self.trainer.world_size + self.global_rank
        stream = Stream.TEST_NOISE if self.trainer.testing else Stream.VALIDATION_NOISE
        for frames in each_batch(batch):
            noise = generator_for(self.hparams["seed"], stream, index)
            self._totals += self._objective.totals(frames, noise)

    def on_validation_epoch_end(self) -> None:
        part, shown = "test" if self.trainer.testing else "val", self._objective.name
        for name, value in self._scores().items():
            self.log(f"{part}_{name}", value, prog_bar=name == shown, sync_dist=True)

    on_test_epoch_start = on_validation_epoch_start
    test_step = validation_step
    on_test_epoch_end = on_validation_epoch_end

    def _scores(self) -> dict[str, torch.Tensor]:
        totals = self.trainer.strategy.reduce(self._totals.to(self.device), reduce_op="sum")
        return self._objective.scores(totals)

    @torch.no_grad()
    def _validate(self, batches: Iterable[Any]) -> dict[str, torch.Tensor]:
        """The validation scores now, outside Lightning's loop."""
        self.eval().on_validation_epoch_start()
        for index, batch in enumerate(batches):
            self.validation_step(batch, index)
        return self.train()._scores()

    def configure_optimizers(self) -> OptimizerLRScheduler:
        """The prior learns at its own rate, and all else at that of F. The hardware stays."""
        own, layers, rest = (list[torch.Tensor]() for _ in range(3))
        for name, value in self.receiver.named_parameters():
            if name.startswith("prior."):
                (layers if name.endswith("weight") and value.ndim > 1 else rest).append(value)
            elif not name.startswith("dma."):
                own.append(value)
        recipe = self.recipe
        groups = [
            {"params": parameters, "lr": rate, "weight_decay": decay}
            for parameters, rate, decay in (
                (own, recipe.learning_rate, 0.0),
                (layers, recipe.prior_learning_rate, recipe.weight_decay),
                (rest, recipe.prior_learning_rate, 0.0),
            )
            if parameters and rate > 0
        ]
        if not groups:
            raise ValueError("there is nothing to train: no parameter has a learning rate above 0")
        # A fused optimiser would leave the gradients scaled until after they are clipped.
        scaled = getattr(self.trainer.precision_plugin, "scaler", None) is not None
        fused = not scaled and not any(value.is_complex() for value in self.parameters())
        optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.98), fused=fused)
        total = self.trainer.estimated_stepping_batches
        schedule = LambdaLR(optimizer, lambda step: _share(step, total))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        limit = _CLIP if self.trainer.gradient_clip_val is None else self.trainer.gradient_clip_val
        parameters = [value for group in optimizer.param_groups for value in group["params"]]
        if limit > 0 and self.trainer.gradient_clip_algorithm == "value":
            for grad in (value.grad for value in parameters if value.grad is not None):
                (torch.view_as_real(grad) if grad.is_complex() else grad).clamp_(-limit, limit)
        elif limit > 0:
            torch.nn.utils.clip_grad_norm_(parameters, limit)

    def configure_gradient_clipping(self, *_: Any, **__: Any) -> None:
        """Done above: Lightning's own refuses fused optimisers under mixed precision."""

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = receiver_record(self.receiver)
        checkpoint[_TRAINER_KEY] = _resume.trainer_settings(self.trainer)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        upgrade_checkpoint(checkpoint)
        record = checkpoint.get(CHECKPOINT_KEY)
        if not hasattr(self, "receiver"):
            self.receiver = restore_receiver(record, "the checkpoint")
        elif record is not None:
            stored = stored_trained_for(record)
            if running(self._trainer) is not None and self.trainer.state.fn == "fit":
                self._resume(checkpoint)
                stored = stored.including(self.receiver.trained_for)
            self.receiver.trained_for = stored

    def _resume(self, checkpoint: dict[str, Any]) -> None:
        record, given = checkpoint[CHECKPOINT_KEY], "prior" not in self.hparams
        saved = {"loss": "nmse", "code_rate": None} | checkpoint.get("hyper_parameters", {})
        saved.pop("rank_one", None)  # The record says what it came to.
        if not given and "rank_one" not in self._stated and "rank_one" in record:
            self.receiver.rank_one = self.hparams["rank_one"] = record["rank_one"]
        _resume.check_same_run("model", saved, self.hparams)
        _resume.check_same_receiver(record, self.receiver, given=given)
        settings = _resume.trainer_settings(self.trainer)
        _resume.check_same_run("trainer", checkpoint.get(_TRAINER_KEY, {}), settings)
        if "loops" in checkpoint:
            _resume.reopen_epoch(checkpoint, self.trainer.accumulate_grad_batches)

    def state_dict(self, *arguments: Any, **options: Any) -> Any:
        state = super().state_dict(*arguments, **options)
        if self._hands_back and running(self._trainer) is None:
            state[CHECKPOINT_KEY] = receiver_record(self.receiver)
        return state

    def load_state_dict(
        self, state_dict: Mapping[str, Any], *arguments: Any, **options: Any
    ) -> Any:
        if CHECKPOINT_KEY in state_dict:
            self.on_load_checkpoint(state_dict := dict(state_dict))
            del state_dict[CHECKPOINT_KEY]
            if isinstance(data := getattr(self._trainer, "datamodule", None), FrameDataModule):
                _recipe.match(self.receiver, data, from_file=self._from_file)
        return super().load_state_dict(state_dict, *arguments, **options)


def _share(step: int, total: float) -> float:
    """Of the peak rate: warm up, hold, and fall linearly to 0 over the last 70% of the steps."""
    if not 0 < total < math.inf:
        return min((step + 1) / 100, 1)
    return max(min((step + 1) / min(100, total / 10), 1, (1 - step / total) / 0.7), 0)
