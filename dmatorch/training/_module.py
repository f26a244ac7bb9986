"""The LightningModule: train F, and a prior with it, through the simulator and the receiver."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import lightning
import torch
from lightning.pytorch.strategies import ParallelStrategy
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch.optim.lr_scheduler import LambdaLR

from dmatorch._core.limits import check_size
from dmatorch._core.random import Stream, generator_for
from dmatorch.analysis import run_link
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
from dmatorch.system import LDPCCode
from dmatorch.training import _recipe, _resume
from dmatorch.training._batches import Sequences, each_batch, num_pilots_of, running
from dmatorch.training._data import FrameDataModule
from dmatorch.training._recipe import LOSSES, NEW, Recipe

_PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")
_SNR_BANDS = 4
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
        self._totals = dict[str, torch.Tensor]()
        self._link_options = dict[str, Any]()
        self._process, self._hands_back = os.getpid(), False

    @property
    def recipe(self) -> Recipe:
        """The options as they are now; Lightning's tuner may have changed `hparams`."""
        return Recipe(**self.hparams)

    def setup(self, stage: str) -> None:
        trainer, recipe = self.trainer, self.recipe
        if trainer.precision not in _PRECISIONS:
            raise ValueError(
                f"precision {trainer.precision!r} would corrupt complex state; "
                f"use one of {', '.join(_PRECISIONS)}"
            )
        data = trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(data, FrameDataModule):
            self._set_up_for(data, stage)
        elif not hasattr(self, "receiver"):
            raise ValueError("give ReceiverModule a receiver, or fit it on a FrameDataModule")
        self._link_options = recipe._link_options(self.receiver)
        if recipe.code_rate is not None:
            frame = self.receiver.grid, self.receiver.constellation
            self._link_options["code"] = LDPCCode(*frame, recipe.code_rate)

    def _set_up_for(self, data: FrameDataModule, stage: str) -> None:
        trainer, recipe, scenario = self.trainer, self.recipe, data.training_scenario
        given = hasattr(self, "receiver")
        check_size(
            "a step (lower data.batch_size, and raise accumulate_grad_batches)",
            frames=data.batch_size * (data.sequence_length or 1),
            subcarriers=scenario.channels.num_subcarriers,
            symbols=scenario.num_symbols,
            states=self.receiver.sensing.num_states if given else recipe.num_states,
            chains=data.dma.num_chains,
        )
        if recipe.choose_states and data.sequence_length is None:
            raise ValueError("states are chosen from frame to frame; set data.sequence_length")
        if not given:
            shown = trainer.is_global_zero and trainer.progress_bar_callback is not None
            self.receiver = recipe._build(data, progress=shown)
        _recipe.match(self.receiver, data, from_file=self._from_file)
        if stage != "fit" or trainer.limit_val_batches:
            _recipe.check_held_out(self.receiver, data)
        if stage == "fit":
            prior = self.receiver.prior
            trainable = prior is not None and bool(list(prior.parameters()))
            _recipe.adapt(self.receiver, data, learns=trainable and recipe.prior_learning_rate > 0)
            errors = TrainedFor(link={**data.trained_for.link, "phase_error": recipe.phase_error})
            _recipe.remember(self.receiver, data.trained_for.including(errors))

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
        seed, kind = self.hparams["seed"], self.hparams["loss"]
        generator = generator_for(seed, Stream.TRAINING_NOISE, self.global_rank, *position)
        loss = torch.stack([self._loss(part, generator) for part in each_batch(batch)]).mean()
        self.log(f"train_{LOSSES[kind]}", loss, prog_bar=True, batch_size=1)
        if isinstance(self.trainer.strategy, ParallelStrategy):  # It waits for every gradient.
            loss = loss + 0 * sum(value.sum().real for value in self.parameters())
        if not LOSSES[kind].endswith("_db"):
            return loss
        # Lightning's tuner needs a positive loss: this is the rms error, with the gradient in dB.
        return loss - loss.detach() + 10 ** (loss.detach() / 20)

    def _loss(self, frames: Any, generator: torch.Generator) -> torch.Tensor:
        """The metric's mean. That of a power is taken in dB over bands, or the lowest SNR rules."""
        name, (low, high) = LOSSES[self.hparams["loss"]], self.hparams["snr_db"]
        B = len((frames.instants[0] if isinstance(frames, Sequences) else frames).channel)
        spread = torch.arange(B, device="cpu") + torch.rand(B, generator=generator, device="cpu")
        values, valid = self._run(frames, low + (high - low) * (spread / B), generator, [name])
        values = torch.where(valid, values[name], 0)
        if not name.endswith("_db"):
            return values.sum() / valid.sum().clamp_min(1)
        sums, counts = (
            torch.stack([band.sum() for band in part.tensor_split(_SNR_BANDS)])
            for part in (values, valid)
        )
        levels = torch.where(sums > 0, sums / counts.clamp_min(1), 1).log10()
        return 10 * levels.sum() / (counts > 0).sum().clamp_min(1)

    def _run(
        self, frames: Any, snr_db: Any, generator: torch.Generator, names: Iterable[str]
    ) -> tuple[dict[str, torch.Tensor], torch.Tensor]:
        """The named metrics and `valid`, each `(B, frames that count)`."""
        instants = frames.instants if isinstance(frames, Sequences) else [frames]
        options = dict(self._link_options)
        metrics = options.pop("metrics")
        outcome = run_link(
            self.receiver,
            instants,
            snr_db,
            metrics={name: metrics[name] for name in names},
            num_pilots=num_pilots_of(instants[0]),
            generator=generator,
            **options,
        )
        later = slice(len(instants) // 2, None)
        values = {name: value[:, later] for name, value in outcome.values.items()}
        finite = torch.stack([value.isfinite() for value in values.values()]).all(0)
        return values, outcome.valid[:, later] & finite

    def on_train_end(self) -> None:
        # A spawned process sends its state_dict home, and nothing else.
        spawned = self.trainer.strategy.launcher is not None and self._process != os.getpid()
        self._hands_back = spawned

    def on_validation_epoch_start(self) -> None:
        names = ("frames", "invalid", *self._link_options["metrics"])
        zeros = torch.zeros(len(names), len(self._levels), dtype=torch.float64, device="cpu")
        self._totals = dict(zip(names, zeros, strict=True))

    def validation_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        index = batch_index * self.trainer.world_size + self.global_rank
        stream = Stream.TEST_NOISE if self.trainer.testing else Stream.VALIDATION_NOISE
        for frames in each_batch(batch):
            for i, level in enumerate(self._levels):
                noise = generator_for(self.hparams["seed"], stream, index)
                values, valid = self._run(frames, level, noise, self._link_options["metrics"])
                values["nmse_db"] = values["nmse_db"].nan_to_num(1.0)
                values |= {"frames": torch.ones_like(valid), "invalid": ~valid}
                for name, value in values.items():
                    self._totals[name][i] += value.cpu().double().sum()

    def on_validation_epoch_end(self) -> None:
        part, shown = "test" if self.trainer.testing else "val", LOSSES[self.hparams["loss"]]
        for name, value in self._scores().items():
            self.log(f"{part}_{name}", value, prog_bar=name == shown, sync_dist=True)

    on_test_epoch_start = on_validation_epoch_start
    test_step = validation_step
    on_test_epoch_end = on_validation_epoch_end

    @property
    def _levels(self) -> list[float]:
        return torch.linspace(*self.hparams["snr_db"], _SNR_BANDS, device="cpu").unique().tolist()

    def _scores(self) -> dict[str, torch.Tensor]:
        """Each metric's mean over all ranks' frames: at each SNR, and over the SNRs."""
        totals = torch.stack(list(self._totals.values())).to(self.device)
        count, invalid, *sums = self.trainer.strategy.reduce(totals, reduce_op="sum")
        scores = {"frames": count[0], "invalid": invalid.sum()}
        for name, total in zip(self._link_options["metrics"], sums, strict=True):
            means = 10 * (total / count).log10() if name.endswith("_db") else total / count
            scores[name] = means.mean()
            scores |= {f"{name}_at_{at:g}": v for at, v in zip(self._levels, means, strict=True)}
        return scores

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
