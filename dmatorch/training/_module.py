"""The LightningModule: train F, and a prior with it, through the simulator and the receiver."""

import math
import os
from collections.abc import Mapping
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
    upgrade_checkpoint,
)
from dmatorch.receivers import DMAParafacReceiver, Estimate, OFDMReceiver
from dmatorch.receivers.priors import TrainedFor
from dmatorch.training import _matching, _resume
from dmatorch.training._batches import each_batch, is_running
from dmatorch.training._data import FrameDataModule
from dmatorch.training._objective import Objective
from dmatorch.training._recipe import NEW, Recipe

_PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")
_CLIP = 4.0  # One badly faded frame can give a huge gradient.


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
        settings = _resume.plain(asdict(recipe))
        self._stated, self._from_file = set(options), isinstance(receiver, str | os.PathLike)
        self._process = os.getpid()
        if receiver is not None:
            self.receiver: Any = (
                load_receiver(receiver) if isinstance(receiver, str | os.PathLike) else receiver
            )
            recipe._check_unused(self.receiver, self._stated)
            settings = {name: value for name, value in settings.items() if name not in NEW}
        self.save_hyperparameters(settings)

    @property
    def recipe(self) -> Recipe:
        """The options as they are now; Lightning's tuner may have changed `hparams`."""
        return Recipe(**self.hparams)

    def setup(self, stage: str) -> None:
        trainer: Any = self.trainer
        if trainer.precision not in _PRECISIONS:
            raise ValueError(
                f"precision {trainer.precision!r} would corrupt complex state; "
                f"use one of {', '.join(_PRECISIONS)}"
            )
        data = trainer.datamodule if isinstance(trainer.datamodule, FrameDataModule) else None
        if not hasattr(self, "receiver"):
            if data is None:
                raise ValueError("give ReceiverModule a receiver, or fit it on a FrameDataModule")
            shown = trainer.is_global_zero and trainer.progress_bar_callback is not None
            self.receiver = self.recipe.build(data, progress=shown)
        if data is not None:
            _matching.match(self.receiver, data, from_file=self._from_file)
            if stage != "fit" or trainer.limit_val_batches:
                _matching.check_held_out(self.receiver, data)
            if stage == "fit":
                _matching.adapt(self.receiver, data, self.recipe)
        self._objective = Objective(self.receiver, self.recipe, data)

    def teardown(self, stage: str) -> None:
        del self._objective  # Its closures could not be sent to a spawned process.

    def forward(self, y: torch.Tensor, *pilots: torch.Tensor, **options: Any) -> Estimate:
        return self.receiver(y, *pilots, **options)

    def on_train_start(self) -> None:
        # A trainer keeps an earlier run's data module, and a subclass may have other loaders.
        data, loader = self.trainer.datamodule, self.trainer.train_dataloader  # type: ignore[attr-defined]
        if getattr(loader, "scenario", None) is not getattr(data, "training_scenario", False):
            self.receiver.trained_for = replace(self.receiver.trained_for, unrecorded=True)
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

    def on_validation_epoch_start(self) -> None:
        self._objective.totals.zero_()

    def validation_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        index = batch_index * self.trainer.world_size + self.global_rank
        stream = Stream.TEST_NOISE if self.trainer.testing else Stream.VALIDATION_NOISE
        for part in each_batch(batch):
            self._objective.validate(part, generator_for(self.hparams["seed"], stream, index))

    def on_validation_epoch_end(self) -> None:
        part, shown = "test" if self.trainer.testing else "val", self._objective.name
        for name, value in self._objective.scores(self.trainer).items():
            self.log(f"{part}_{name}", value, prog_bar=name == shown, sync_dist=True)

    on_test_epoch_start = on_validation_epoch_start
    test_step = validation_step
    on_test_epoch_end = on_validation_epoch_end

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

    def configure_gradient_clipping(self, optimizer: Any, *_: Any, **__: Any) -> None:
        """Lightning's own refuses complex values, and fused optimisers under mixed precision."""
        limit = _CLIP if self.trainer.gradient_clip_val is None else self.trainer.gradient_clip_val
        parameters = [value for group in optimizer.param_groups for value in group["params"]]
        if limit > 0 and self.trainer.gradient_clip_algorithm == "value":
            for grad in (value.grad for value in parameters if value.grad is not None):
                (torch.view_as_real(grad) if grad.is_complex() else grad).clamp_(-limit, limit)
        elif limit > 0:
            torch.nn.utils.clip_grad_norm_(parameters, limit)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = receiver_record(self.receiver)
        checkpoint[_resume.TRAINER_KEY] = _resume.trainer_settings(self.trainer)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        upgrade_checkpoint(checkpoint)
        record = checkpoint.get(CHECKPOINT_KEY)
        if not hasattr(self, "receiver"):
            self.receiver = restore_receiver(record, "the checkpoint")
        elif record is not None:
            stored = TrainedFor(**record["trained_for"])
            if is_running(self._trainer) and self.trainer.state.fn == "fit":
                _resume.resume(self, checkpoint)
                stored = stored.including(self.receiver.trained_for)
            self.receiver.trained_for = stored

    def state_dict(self, *arguments: Any, **options: Any) -> Any:
        state = super().state_dict(*arguments, **options)
        # A spawned process that has finished sends its state_dict home, and nothing else.
        spawned = self._process != os.getpid() and self._trainer and self.trainer.strategy.launcher
        if spawned and not is_running(self.trainer):
            state[CHECKPOINT_KEY] = receiver_record(self.receiver)
        return state

    def load_state_dict(self, state_dict: Mapping[str, Any], *others: Any, **options: Any) -> Any:
        if CHECKPOINT_KEY in state_dict:
            self.on_load_checkpoint(state_dict := dict(state_dict))
            del state_dict[CHECKPOINT_KEY]
            if isinstance(data := getattr(self._trainer, "datamodule", None), FrameDataModule):
                _matching.match(self.receiver, data, from_file=self._from_file)
        return super().load_state_dict(state_dict, *others, **options)


def _share(step: int, total: float) -> float:
    """Of the peak rate: warm up, hold, and fall linearly to 0 over the last 70% of the steps."""
    if not 0 < total < math.inf:
        return min((step + 1) / 100, 1)
    return max(min((step + 1) / min(100, total / 10), 1, (1 - step / total) / 0.7), 0)
