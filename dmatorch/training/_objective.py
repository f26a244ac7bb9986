"""What training minimises and validation reports: metrics of the link, over a range of SNRs."""

import math
from typing import Any

import lightning
import torch

from dmatorch.analysis import METRICS, Metric, path_bound, run_link
from dmatorch.analysis.beamforming import rate_metrics
from dmatorch.receivers import OFDMReceiver
from dmatorch.system import LDPCCode, Paths, nominal_noise_variance
from dmatorch.training._batches import num_pilots_of
from dmatorch.training._data import FrameDataModule
from dmatorch.training._recipe import LOSSES, Recipe

_SNR_BANDS = 4
_SECTOR = math.radians(60), math.radians(15)  # Users to locate lie within ± these angles.


class Objective:
    """A receiver's metrics on frames that are sent through its own weights.

    A batch is a list of instants, of which the later half counts.

    Attributes:
        name: that of the metric which is the loss.
        sign: −1 if more of it is better, and otherwise 1.
        totals: at each SNR of the validation, its frames, the invalid ones, and each metric's sum.
    """

    def __init__(self, receiver: Any, recipe: Recipe, data: FrameDataModule | None) -> None:
        self.receiver, self.recipe, self.data = receiver, recipe, data
        self.name, self._words = LOSSES[recipe.loss]
        self.sign = -1 if recipe.loss == "rate" else 1
        self._code, self._metrics = None, {"nmse_db": METRICS["nmse_db"]}
        if isinstance(receiver, OFDMReceiver):
            self._metrics["cross_entropy"] = METRICS["lost_bits"]
        elif recipe.loss == "bits" or recipe.code_rate is not None:
            option = "the loss 'bits'" if recipe.loss == "bits" else "code_rate"
            raise ValueError(f"{option} needs an OFDM receiver's soft bits; set data.grid")
        if recipe.code_rate is not None:
            self._code = LDPCCode(receiver.grid, receiver.constellation, recipe.code_rate)
            self._metrics["bler"] = METRICS["bler"]
        if recipe.loss == "rate":
            self._metrics["net_rate"] = self._net_rate()
        if recipe.loss == "position" and (data is None or data.distance is None):
            raise ValueError("the loss 'position' needs the users' distances; set data.distance")
        if recipe.choose_states and (data is None or data.sequence_length is None):
            raise ValueError("states are chosen from frame to frame; set data.sequence_length")
        self._names = list(dict.fromkeys([*self._metrics, self.name]))
        self._levels = torch.linspace(*recipe.snr_db, _SNR_BANDS, device="cpu").unique().tolist()
        size = len(self._levels), 2 + len(self._names)
        self.totals = torch.zeros(size, dtype=torch.float64, device="cpu")

    def loss(self, batch: list[Any], generator: torch.Generator) -> torch.Tensor:
        """The metric's mean. That of a power is taken in dB over bands, or the lowest SNR rules."""
        (low, high), B = self.recipe.snr_db, len(batch[0].channel)
        spread = torch.arange(B, device="cpu") + torch.rand(B, generator=generator, device="cpu")
        found, valid = self._run(batch, low + (high - low) * (spread / B), generator, [self.name])
        values = torch.where(valid, found[self.name], 0)
        if not self.name.endswith("_db"):
            return values.sum() / valid.sum().clamp_min(1)
        sums, counts = (
            torch.stack([band.sum() for band in part.tensor_split(_SNR_BANDS)])
            for part in (values, valid)
        )
        levels = torch.where(sums > 0, sums / counts.clamp_min(1), 1).log10()
        return 10 * levels.sum() / (counts > 0).sum().clamp_min(1)

    @torch.no_grad()
    def validate(self, batch: list[Any], generator: torch.Generator) -> None:
        """Add to the `totals`, with the same noise at each SNR."""
        start = generator.get_state()
        for totals, level in zip(self.totals, self._levels, strict=True):
            values, valid = self._run(batch, level, generator.set_state(start), self._names)
            values["nmse_db"] = values["nmse_db"].nan_to_num(1.0)
            rows = torch.ones_like(valid), ~valid, *(values[name] for name in self._names)
            totals += torch.stack([row.cpu().double().sum() for row in rows])

    def scores(self, trainer: lightning.Trainer) -> dict[str, torch.Tensor]:
        """Each metric's mean at each SNR and over the SNRs, from the `totals` of all ranks."""
        own = self.totals.to(trainer.strategy.root_device, copy=True)
        count, invalid, *sums = trainer.strategy.reduce(own, reduce_op="sum").T
        scores = {"frames": count[0], "invalid": invalid.sum()}
        for name, total in zip(self._names, sums, strict=True):
            means = 10 * (total / count).log10() if name.endswith("_db") else total / count
            scores[name] = means.mean()
            scores |= {f"{name}_at_{at:g}": v for at, v in zip(self._levels, means, strict=True)}
        return scores

    def in_words(self, least: float) -> str:
        """The loss whose signed value is `least`."""
        return self._words.format(self.sign * least)

    def _run(
        self, batch: list[Any], snr_db: Any, generator: torch.Generator, names: list[str]
    ) -> tuple[dict[str, torch.Tensor], torch.Tensor]:
        """The named metrics and `valid`, each `(B, frames)`."""
        values, valid, later = {}, None, slice(len(batch) // 2, None)
        if metrics := {name: self._metrics[name] for name in names if name in self._metrics}:
            outcome = run_link(
                self.receiver,
                batch,
                snr_db,
                metrics=metrics,
                training_matrix="chosen" if self.recipe.choose_states else None,
                num_pilots=num_pilots_of(batch[0]),
                code=self._code,
                decoder=self._code,
                generator=generator,
                phase_error=self.recipe.phase_error,
            )
            values = {name: value[:, later] for name, value in outcome.values.items()}
            valid = outcome.valid[:, later]
        if "position_bound" in names:
            size = len(batch[0].channel), len(batch[later])
            values["position_bound"] = self._position_bound(size, snr_db, generator)
        finite = torch.stack([value.isfinite() for value in values.values()]).all(0)
        return values, finite if valid is None else valid & finite

    def _net_rate(self) -> Metric:
        if self.data is None:
            raise ValueError("the loss 'rate' needs the array of a FrameDataModule")
        coherence, frame = self.recipe.coherence, self.data.training_scenario.num_symbols
        if (training := frame * self.receiver.sensing.num_states) >= coherence:
            raise ValueError(
                f"a frame's {training} symbols leave no data in coherence = {coherence}"
            )
        dma = self.receiver.dma or self.data.dma
        for name in ("arc", "table"):  # The data pass through the same elements as the training.
            limit = getattr(self.receiver.beamformer, name, None)
            if limit is not None and getattr(dma, name) is None:
                dma = dma.replace(**{name: limit})
        return rate_metrics(dma, coherence)["net_rate"]

    def _position_bound(
        self, size: tuple[int, int], snr_db: Any, generator: torch.Generator
    ) -> torch.Tensor:
        """The Cramér-Rao bound in dB(m²) on the places of new users in line of sight."""
        data: Any = self.data
        sensing = self.receiver.sensing
        dma, scenario, (near, far) = data.dma, data.training_scenario, data.distance
        draws = torch.rand(3, *size, 1, generator=generator, device="cpu").to(sensing.weights.real)
        users = Paths(
            azimuth=_SECTOR[0] * (2 * draws[0] - 1),
            elevation=_SECTOR[1] * (2 * draws[1] - 1),
            distance=near + (far - near) * draws[2],
            delay=torch.zeros_like(draws[0]),
            gain=torch.ones_like(draws[0]) + 0j,
        )
        level = torch.as_tensor(snr_db).to(draws).reshape(-1, 1)
        # Without a band, the DMA's one subcarrier stands for all of them.
        repeats = scenario.num_symbols * scenario.channels.num_subcarriers / len(dma.wavenumbers)
        variance = nominal_noise_variance(level, dma.num_elements // dma.num_chains) / repeats
        bound = path_bound(users, dma, sensing, noise_variance=variance).position[..., 0]
        if not bound.isfinite().all():
            raise ValueError("this array is too small to tell a user's distance, whatever F is")
        return 10 * bound.log10().to(draws)
