"""The LightningModule: train F, and a prior with it, through `transmit` and the receiver."""

import math
import os
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler

from dmatorch._core.checks import check_count, check_non_negative
from dmatorch._core.random import Stream, generator_for
from dmatorch.analysis import nmse
from dmatorch.files import CHECKPOINT_KEY, load_receiver, receiver_record, restore_receiver
from dmatorch.receivers import DMAParafacReceiver, Estimate
from dmatorch.system import Frames, add_phase_errors, nominal_noise_variance, transmit
from dmatorch.training._data import FrameDataModule
from dmatorch.training._history import (
    check_same_run,
    forget,
    knows_its_frames,
    remember,
    trained_shape,
)
from dmatorch.training._recipe import Recipe

_SNR_GROUPS = 4
_PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")


class ReceiverModule(lightning.LightningModule):
    """Minimises the NMSE of G in dB, averaged over a range of nominal SNRs.

    Give it a receiver, or describe a new one with `num_states` to `design`; that one is built
    for the `FrameDataModule` when fitting starts. Either way it is then `self.receiver`.

    Args:
        receiver: a receiver, or a saved one's file. If the data name another waveguide than its
            prior was trained for, it is moved there in place, as `for_waveguide` does.
        num_states: P.
        num_iterations: the unrolled depth.
        decisions: decide the symbols on the data's constellation.
        prior: "gaussian", "mixture" or "learned".
        prior_options: `num_components` of a mixture; `num_directions`, `num_delays` and `width`
            of a learned prior.
        arc: the lowest and highest phase that an element can take, in radians.
        bits: elements with 2^bits states.
        table: a file with the weights that an element can take.
        table_values: "weights", "phases" or "degrees", if that file holds real numbers.
        design: start F from `design_beamformer`, not at random. By default, do so with a prior
            or limited elements.
        snr_db: the lowest and highest nominal SNR.
        phase_error: the standard deviation, in radians, of phase errors that the receiver is not
            told of.
        learning_rate: the peak rate for F; 0 keeps F as it is.
        prior_learning_rate: the peak rate for the prior; 0 keeps it as it is.
        weight_decay: AdamW's, on the prior's layer weights.
        seed: fixes the start and the noise.
    """

    def __init__(
        self,
        receiver: str | os.PathLike | DMAParafacReceiver | None = None,
        *,
        num_states: int = 32,
        num_iterations: int = 2,
        decisions: bool = False,
        prior: str | None = None,
        prior_options: dict[str, int] | None = None,
        arc: tuple[float, float] | None = None,
        bits: int | None = None,
        table: str | None = None,
        table_values: str | None = None,
        design: bool | None = None,
        snr_db: tuple[float, float] = (0.0, 30.0),
        phase_error: float = 0.0,
        learning_rate: float = 0.05,
        prior_learning_rate: float = 0.003,
        weight_decay: float = 0.1,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if len(snr_db) != 2 or not -200 <= snr_db[0] <= snr_db[1] <= 200:
            raise ValueError(f"snr_db must be (lowest, highest) in dB, got {snr_db!r}")
        # Plain values only: NumPy numbers and paths would save, and then not load.
        described: dict[str, Any] = {
            "num_states": check_count("num_states", num_states),
            "num_iterations": check_count("num_iterations", num_iterations),
            "decisions": bool(decisions),
            "prior": prior and str(prior),
            "prior_options": prior_options
            and {name: check_count(name, value) for name, value in prior_options.items()},
            "arc": None if arc is None else tuple(map(float, arc)),
            "bits": None if bits is None else check_count("bits", bits),
            "table": table and os.fspath(table),
            "table_values": table_values,
            "design": None if design is None else bool(design),
        }
        self._recipe = Recipe(**described)
        if receiver is not None and self._recipe != Recipe():
            name = next(key for key, value in vars(Recipe()).items() if described[key] != value)
            raise ValueError(
                f"{name} describes a new receiver, so it cannot go with receiver=; "
                "leave it out, and any configuration file that sets it"
            )
        settings = {
            "snr_db": (float(snr_db[0]), float(snr_db[1])),
            "phase_error": check_non_negative("phase_error", phase_error),
            "learning_rate": check_non_negative("learning_rate", learning_rate),
            "prior_learning_rate": check_non_negative("prior_learning_rate", prior_learning_rate),
            "weight_decay": check_non_negative("weight_decay", weight_decay),
            "seed": check_count("seed", seed, minimum=0),
        }
        self.save_hyperparameters(settings if receiver is not None else described | settings)
        if isinstance(receiver, str | os.PathLike):
            receiver = load_receiver(receiver)
        if isinstance(receiver, DMAParafacReceiver):
            self.receiver = receiver
        elif receiver is not None:
            raise TypeError(f"receiver must be a DMAParafacReceiver, got {type(receiver).__name__}")
        self._totals = torch.zeros(0)

    def setup(self, stage: str) -> None:
        if self.trainer.precision not in _PRECISIONS:
            raise ValueError(
                f"precision {self.trainer.precision!r} would corrupt complex state; "
                f"use one of {', '.join(_PRECISIONS)}"
            )
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, FrameDataModule):
            if not hasattr(self, "receiver"):
                raise ValueError("give ReceiverModule a receiver, or fit it on a FrameDataModule")
            if stage == "fit":
                forget(self.receiver)
            return
        if not hasattr(self, "receiver"):
            self.receiver = self._recipe.build(data, self.hparams["snr_db"], self.hparams["seed"])
            remember(self.receiver, data.shape, data._seen)
        receiver, scenario = self.receiver, data.training_scenario
        if (N := receiver.training_matrix.shape[-1]) != scenario.channels.num_elements:
            raise ValueError(
                f"the receiver has N = {N} elements, and the data {scenario.channels.num_elements}"
            )
        if receiver.constellation not in (None, scenario.constellation):
            raise ValueError(
                f"the receiver decides on {receiver.constellation}, and the data are "
                f"{scenario.constellation}"
            )
        if stage != "fit":
            return
        if receiver.prior is not None:
            _adapt_prior(receiver, data)
        if not knows_its_frames(receiver):
            forget(receiver)
        remember(receiver, data.shape, data._seen)

    def forward(self, y: torch.Tensor, pilots: torch.Tensor, **options: Any) -> Estimate:
        return self.receiver(y, pilots, **options)

    def training_step(self, batch: Frames, batch_index: int) -> torch.Tensor:
        position = self.global_step, batch_index % self.trainer.accumulate_grad_batches
        seed, (low, high), B = self.hparams["seed"], self.hparams["snr_db"], len(batch[0])
        generator = generator_for(seed, Stream.TRAINING_NOISE, self.global_rank, *position)
        spread = (torch.arange(B) + torch.rand(B, generator=generator)) / B
        errors, valid = self._errors(batch, low + (high - low) * spread, generator)
        # In dB for each band of SNR, or the lowest band would drown the rest.
        sums, counts = (
            torch.stack([band.sum() for band in values.tensor_split(_SNR_GROUPS)])
            for values in (torch.where(valid, errors, 0), valid)
        )
        levels = torch.where(sums > 0, sums / counts.clamp_min(1), 1).log10()
        loss = 10 * levels.sum() / (counts > 0).sum().clamp_min(1)
        self.log("train_nmse_db", loss, prog_bar=True, batch_size=B)
        return loss

    def on_validation_epoch_start(self) -> None:
        self._totals = torch.zeros(len(self._levels()) + 2, dtype=torch.float64, device=self.device)

    def validation_step(self, batch: Frames, batch_index: int) -> None:
        index, B = batch_index * self.trainer.world_size + self.global_rank, len(batch[0])
        stream = Stream.TEST_NOISE if self.trainer.testing else Stream.VALIDATION_NOISE
        for i, level in enumerate(self._levels()):
            generator = generator_for(self.hparams["seed"], stream, index)
            errors, valid = self._errors(batch, torch.full((B,), level), generator)
            self._totals[i] += errors.nan_to_num(1.0).double().sum()
            self._totals[-2] += (~valid).sum()
        self._totals[-1] += B

    def on_validation_epoch_end(self) -> None:
        *sums, invalid, count = self.trainer.strategy.reduce(self._totals, reduce_op="sum")
        levels = 10 * (torch.stack(sums) / count).log10()
        part = "test" if self.trainer.testing else "val"
        names = [*(f"nmse_db_at_{level:g}" for level in self._levels()), "frames", "invalid"]
        self.log(f"{part}_nmse_db", levels.mean(), prog_bar=True, sync_dist=True)
        for name, value in zip(names, [*levels, count, invalid], strict=True):
            self.log(f"{part}_{name}", value, sync_dist=True)

    on_test_epoch_start = on_validation_epoch_start
    test_step = validation_step
    on_test_epoch_end = on_validation_epoch_end

    def configure_optimizers(self) -> OptimizerLRScheduler:
        prior = [] if self.receiver.prior is None else list(self.receiver.prior.named_parameters())
        decays = [name.endswith("weight") and value.ndim > 1 for name, value in prior]
        layers, rest = (
            [value for (_, value), decay in zip(prior, decays, strict=True) if decay == wanted]
            for wanted in (True, False)
        )
        groups = [
            {"params": parameters, "lr": self.hparams[rate], "weight_decay": decay}
            for parameters, rate, decay in (
                (list(self.receiver.beamformer.parameters()), "learning_rate", 0.0),
                (layers, "prior_learning_rate", self.hparams["weight_decay"]),
                (rest, "prior_learning_rate", 0.0),
            )
            if parameters and self.hparams[rate] > 0
        ]
        if not groups:
            raise ValueError("there is nothing to train: no parameter has a learning rate above 0")
        fused = not any(value.is_complex() for value in self.parameters())
        optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.98), fused=fused)
        total = self.trainer.estimated_stepping_batches

        def share(step: int) -> float:
            """Warm up, hold, and fall linearly to 0 over the last 70% of the steps."""
            if not 0 < total < math.inf:
                return min((step + 1) / 100, 1)
            return max(min((step + 1) / min(100, total / 10), 1, (1 - step / total) / 0.7), 0)

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # One badly faded frame can give a huge gradient.
        parameters = [value for group in optimizer.param_groups for value in group["params"]]
        torch.nn.utils.clip_grad_norm_(parameters, self.trainer.gradient_clip_val or 4.0)

    def configure_gradient_clipping(self, *_: Any, **__: Any) -> None:
        """Done above: Lightning's own refuses fused optimisers under mixed precision."""

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = receiver_record(self.receiver)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer is not None and self.trainer.state.fn == "fit":
            check_same_run("model", checkpoint.get("hyper_parameters", {}), self.hparams)
        if not hasattr(self, "receiver"):
            self.receiver = restore_receiver(checkpoint.get(CHECKPOINT_KEY), "the checkpoint")

    def _levels(self) -> list[float]:
        low, high = self.hparams["snr_db"]
        return torch.linspace(low, high, _SNR_GROUPS).unique().tolist()

    def _errors(
        self, batch: Frames, snr_db: torch.Tensor, generator: torch.Generator
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Each frame's NMSE, and whether the frame was valid."""
        F = actual = self.receiver.training_matrix
        frames = Frames(*(tensor.to(F) for tensor in batch))
        if std := self.hparams["phase_error"]:
            actual = add_phase_errors(F.expand(len(snr_db), -1, -1), std, generator=generator)
        variance = nominal_noise_variance(snr_db.to(F.real), F.shape[-1])
        y = transmit(*frames, actual, noise_variance=variance, generator=generator)
        trainer = self.trainer
        held_out = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
        loader = trainer.train_dataloader if trainer.training else held_out
        pilots = frames.symbols[:, : getattr(loader, "num_pilots", 1)]
        estimate = self.receiver(y, pilots, noise_variance=variance, training_matrix=F)
        errors = nmse(estimate.effective_channel, frames.effective_channel)
        return errors, estimate.valid & errors.isfinite()


def _adapt_prior(receiver: DMAParafacReceiver, data: FrameDataModule) -> None:
    """Move the prior to the data's waveguide, but never because of a default."""
    if (shape := trained_shape(receiver)) not in (None, data.shape):
        raise ValueError(
            f"the prior is for an array of shape {shape}, and the data have {data.shape}; "
            "set data.shape"
        )
    m, expected = data.training_scenario.waveguide, receiver.waveguide
    if expected is None:
        receiver.waveguide = m
    elif m is None or not torch.allclose(m.to(expected), expected):
        if not data._waveguide_named:
            raise ValueError(
                "the prior was trained for another waveguide than these data's default; name its "
                "channels in data.channels, and the unit's m in data.waveguide"
            )
        if m is not None:
            receiver.load_state_dict(receiver.for_waveguide(m).state_dict())
