"""The LightningModule: train F, and a prior with it, through the simulator and the receiver."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import lightning
import torch
from lightning.pytorch.strategies import ParallelStrategy
from lightning.pytorch.utilities.types import OptimizerLRScheduler

from dmatorch._core.checks import check_count, check_non_negative
from dmatorch._core.limits import check_limit
from dmatorch._core.random import Stream, generator_for
from dmatorch.files import (
    CHECKPOINT_KEY,
    load_receiver,
    receiver_record,
    restore_receiver,
    stored_trained_for,
)
from dmatorch.receivers import DMAParafacReceiver, Estimate, OFDMReceiver, Receiver
from dmatorch.receivers.priors import TrainedFor
from dmatorch.training._batches import each_batch, running
from dmatorch.training._config import noting_keywords
from dmatorch.training._data import FrameDataModule
from dmatorch.training._history import adapt, remember, seal, warn_if_seen
from dmatorch.training._matching import check_step_size, match
from dmatorch.training._objective import LOSSES, Objective
from dmatorch.training._optimiser import clip, scheduled_optimiser
from dmatorch.training._recipe import Recipe
from dmatorch.training._resume import check_same_receiver, check_same_run

_PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")


class ReceiverModule(lightning.LightningModule):
    """Minimises the NMSE of G in dB, or the bits' cross-entropy, over a range of nominal SNRs.

    Give it a receiver, or describe a new one with `num_states` to `design`; that one is built
    for the `FrameDataModule` when fitting starts. Either way it is then `self.receiver`.

    Args:
        receiver: a receiver, or a saved one's file. If the data name another waveguide than its
            prior was trained for, it is moved there in place, as `for_waveguide` does. If they
            name an array, it is put behind that.
        num_states: P.
        num_iterations: the unrolled depth. On a grid, 0 estimates from the pilots alone.
        rank_one: without a prior, train through the rank-one layer, which is faster and more
            accurate than the paper's. By default, do so only behind an array.
        decisions: decide the symbols on the data's constellation. On a grid, soft decisions are
            always made.
        prior: "geometric", which starts from the shipped weights and suits any array;
            "gaussian", "mixture" or "learned", which are fitted to the training channels; or the
            classical "sbl" or "somp".
        prior_options: `num_components` of a mixture; `num_directions`, `num_delays` and `width`
            of a learned prior; `num_iterations` of "sbl" and "somp".
        arc: the lowest and highest phase that an element can take, in radians.
        bits: elements with 2^bits states.
        table: a file with the weights that an element can take.
        table_values: "weights", "phases" or "degrees", if that file holds real numbers.
        design: start F from `design_beamformer`, not at random. By default, do so with a fitted
            prior, and for limited elements without a prior.
        loss: "nmse", or on a grid "bits" for the soft bits' cross-entropy.
        snr_db: the lowest and highest nominal SNR.
        phase_error: the standard deviation, in radians, of phase errors that the receiver is not
            told of.
        learning_rate: the peak rate for F, and for an OFDM receiver's damping; 0 keeps them as they
            are.
        prior_learning_rate: the peak rate for the prior; 0 keeps it as it is.
        weight_decay: AdamW's, on the prior's layer weights.
        seed: fixes the start and the noise.
    """

    _stated: tuple[str, ...]

    @noting_keywords
    def __init__(
        self,
        receiver: str | os.PathLike | DMAParafacReceiver | OFDMReceiver | None = None,
        *,
        num_states: int = 32,
        num_iterations: int = 2,
        rank_one: bool | None = None,
        decisions: bool = False,
        prior: str | None = None,
        prior_options: dict[str, int] | None = None,
        arc: tuple[float, float] | None = None,
        bits: int | None = None,
        table: str | None = None,
        table_values: str | None = None,
        design: bool | None = None,
        loss: str = "nmse",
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
        if loss not in LOSSES:
            raise ValueError(f"loss must be 'nmse' or 'bits', got {loss!r}")
        # Plain values only: NumPy numbers and paths would save, and then not load.
        described: dict[str, Any] = {
            "num_states": check_limit("num_states", num_states, "states"),
            "num_iterations": check_limit("num_iterations", num_iterations, "depth", minimum=0),
            "rank_one": None if rank_one is None else bool(rank_one),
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
        settings = {
            "loss": str(loss),
            "snr_db": (float(snr_db[0]), float(snr_db[1])),
            "phase_error": check_non_negative("phase_error", phase_error),
            "learning_rate": check_non_negative("learning_rate", learning_rate),
            "prior_learning_rate": check_non_negative("prior_learning_rate", prior_learning_rate),
            "weight_decay": check_non_negative("weight_decay", weight_decay),
            "seed": check_count("seed", seed, minimum=0),
        }
        self.save_hyperparameters(settings if receiver is not None else described | settings)
        self._from_file = isinstance(receiver, str | os.PathLike)
        if isinstance(receiver, str | os.PathLike):
            receiver = load_receiver(receiver)
        if isinstance(receiver, Receiver):
            self._recipe.check_unused(receiver, self._stated)
            self.receiver: Any = receiver
        elif receiver is not None:
            kind = type(receiver).__name__
            raise TypeError(f"receiver must be a DMAParafacReceiver or OFDMReceiver, got {kind}")
        self._totals, self._process, self._hands_back = torch.zeros(0), os.getpid(), False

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
                remember(self.receiver, TrainedFor(unrecorded=True))
            return
        if hasattr(self, "receiver"):
            check_step_size(data, self.receiver.sensing.num_samples)
        else:
            check_step_size(data, self._recipe.num_states * getattr(data.dma, "num_chains", 1))
            shown = self.trainer.is_global_zero and self.trainer.progress_bar_callback is not None
            snr_db, seed = self.hparams["snr_db"], self.hparams["seed"]
            self.receiver = self._recipe.build(data, snr_db, seed, progress=shown)
        match(self.receiver, data, from_file=self._from_file)
        warn_if_seen(self.receiver, data.test_scenario)
        if stage == "fit":
            trainable = any(
                name.startswith("prior.") for name, _ in self.receiver.named_parameters()
            )
            learns = trainable and self.hparams["prior_learning_rate"] > 0
            adapt(self.receiver, data.trained_for, data.assumed, learns=learns)
            remember(self.receiver, data.trained_for)

    def forward(
        self, y: torch.Tensor, pilots: torch.Tensor | None = None, **options: Any
    ) -> Estimate:
        return self.receiver(y, *[] if pilots is None else [pilots], **options)

    def on_train_start(self) -> None:
        # A trainer keeps an earlier run's data module, and a subclass may have other loaders.
        data, loader = self.trainer.datamodule, self.trainer.train_dataloader  # type: ignore[attr-defined]
        if getattr(loader, "scenario", None) is not getattr(data, "training_scenario", False):
            remember(self.receiver, TrainedFor(unrecorded=True))

    def training_step(self, batch: Any, batch_index: int) -> torch.Tensor:
        position = self.global_step, batch_index % self.trainer.accumulate_grad_batches
        seed, batches = self.hparams["seed"], list(each_batch(batch))
        generator = generator_for(seed, Stream.TRAINING_NOISE, self.global_rank, *position)
        loss = torch.stack([self._objective.loss(frames, generator) for frames in batches]).mean()
        self.log(f"train_{self._metric}", loss, prog_bar=True, batch_size=len(batches[0].channel))
        if isinstance(self.trainer.strategy, ParallelStrategy):  # It waits for every gradient.
            loss = loss + 0 * sum(value.sum().real for value in self.parameters())
        if self.hparams["loss"] == "bits":
            return loss
        # Lightning's tuner needs a positive loss: this is the rms error, with the gradient in dB.
        return loss - loss.detach() + 10 ** (loss.detach() / 20)

    def on_train_end(self) -> None:
        seal(self.receiver)
        # A spawned process sends its state_dict home, and nothing else.
        self._hands_back = (
            self.trainer.strategy.launcher is not None and self._process != os.getpid()
        )

    def on_validation_epoch_start(self) -> None:
        self._seal()
        self._totals = self._objective.no_totals()

    def validation_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        index = batch_index * self.trainer.world_size + self.global_rank
        stream = Stream.TEST_NOISE if self.trainer.testing else Stream.VALIDATION_NOISE
        for frames in each_batch(batch):
            self._totals += self._objective.totals(frames, self.hparams["seed"], stream, index)

    def on_validation_epoch_end(self) -> None:
        part = "test" if self.trainer.testing else "val"
        for name, value in self._scores().items():
            self.log(f"{part}_{name}", value, prog_bar=name == self._metric, sync_dist=True)

    on_test_epoch_start = on_validation_epoch_start
    test_step = validation_step
    on_test_epoch_end = on_validation_epoch_end

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return scheduled_optimiser(self.receiver, self.hparams, self.trainer)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        clip(optimizer, self.trainer.gradient_clip_val, self.trainer.gradient_clip_algorithm)

    def configure_gradient_clipping(self, *_: Any, **__: Any) -> None:
        """Done above: Lightning's own refuses fused optimisers under mixed precision."""

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = self._record()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        record = checkpoint.get(CHECKPOINT_KEY)
        if not hasattr(self, "receiver"):
            self.receiver = restore_receiver(record, "the checkpoint")
        elif record is not None:
            known = self.receiver.trained_for
            if self._fitting:
                saved = {"loss": "nmse"} | checkpoint.get("hyper_parameters", {})
                check_same_run("model", saved, self.hparams)
                check_same_receiver(record, self.receiver, given="prior" not in self.hparams)
            stored = stored_trained_for(record)
            self.receiver.trained_for = stored.including(known) if self._fitting else stored

    def state_dict(self, *arguments: Any, **options: Any) -> Any:
        state = super().state_dict(*arguments, **options)
        if self._hands_back and running(self._trainer) is None:
            state[CHECKPOINT_KEY] = self._record()
        return state

    def load_state_dict(
        self, state_dict: Mapping[str, Any], *arguments: Any, **options: Any
    ) -> Any:
        if CHECKPOINT_KEY in state_dict:
            self.on_load_checkpoint(state_dict := dict(state_dict))
            del state_dict[CHECKPOINT_KEY]
            if isinstance(data := getattr(self._trainer, "datamodule", None), FrameDataModule):
                match(self.receiver, data, from_file=self._from_file)
        return super().load_state_dict(state_dict, *arguments, **options)

    @property
    def _objective(self) -> Objective:
        settings = (self.hparams[name] for name in ("snr_db", "phase_error", "loss"))
        return Objective(self.receiver, *settings)

    @property
    def _metric(self) -> str:
        return LOSSES[self.hparams["loss"]]

    @property
    def _fitting(self) -> bool:
        return running(self._trainer) is not None and self.trainer.state.fn == "fit"

    def _seal(self) -> None:
        if self._fitting:
            seal(self.receiver)

    def _record(self) -> dict[str, Any]:
        self._seal()
        return receiver_record(self.receiver)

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
