"""What training minimises and validation reports: the error in dB over a range of SNRs."""

from dataclasses import dataclass
from typing import Any

import torch

from dmatorch._core.random import Stream, generator_for
from dmatorch.analysis import nmse
from dmatorch.system import Frames, as_sensing, simulate
from dmatorch.training._batches import pilots_of

_SNR_GROUPS = 4


@dataclass(frozen=True)
class Objective:
    """A receiver's error on frames that are sent through its own weights."""

    receiver: Any
    snr_db: tuple[float, float]
    phase_error: float

    def loss(self, frames: Frames, generator: torch.Generator) -> torch.Tensor:
        """The mean of the NMSE in dB in each band of SNR, or the lowest would drown the rest."""
        (low, high), B = self.snr_db, len(frames.channel)
        spread = torch.arange(B, device="cpu") + torch.rand(B, generator=generator, device="cpu")
        errors, valid = self._errors(frames, low + (high - low) * (spread / B), generator)
        sums, counts = (
            torch.stack([band.sum() for band in values.tensor_split(_SNR_GROUPS)])
            for values in (torch.where(valid, errors, 0), valid)
        )
        levels = torch.where(sums > 0, sums / counts.clamp_min(1), 1).log10()
        return 10 * levels.sum() / (counts > 0).sum().clamp_min(1)

    def no_totals(self) -> torch.Tensor:
        """`totals` of no frames."""
        return torch.zeros(len(self._levels) + 2, dtype=torch.float64, device="cpu")

    def totals(self, frames: Frames, seed: int, stream: Stream, index: int) -> torch.Tensor:
        """The summed NMSE at each of a few SNRs, then the counts of frames and invalid ones."""
        totals = self.no_totals()
        for i, level in enumerate(self._levels):
            errors, valid = self._errors(frames, level, generator_for(seed, stream, index))
            totals[i] = errors.nan_to_num(1.0).double().sum()
            totals[-1] += int((~valid).sum())
        totals[-2] = len(frames.channel)
        return totals

    def scores(self, totals: torch.Tensor) -> dict[str, torch.Tensor]:
        """The metrics of summed `totals`."""
        levels = 10 * (totals[:-2] / totals[-2]).log10()
        names = [*(f"nmse_db_at_{level:g}" for level in self._levels), "frames", "invalid"]
        return {"nmse_db": levels.mean(), **dict(zip(names, [*levels, *totals[-2:]], strict=True))}

    @property
    def _levels(self) -> list[float]:
        return torch.linspace(*self.snr_db, _SNR_GROUPS, device="cpu").unique().tolist()

    def _errors(
        self, frames: Frames, snr_db: float | torch.Tensor, generator: torch.Generator
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Each frame's NMSE, and whether the frame was valid."""
        F = self.receiver.training_matrix
        frames = Frames(*(tensor.to(as_sensing(F).weights) for tensor in frames))
        y, variance = simulate(frames, F, snr_db, generator=generator, phase_error=self.phase_error)
        pilots = pilots_of(frames.symbols)
        estimate = self.receiver(y, pilots, noise_variance=variance, training_matrix=F)
        errors = nmse(estimate.effective_channel, frames.effective_channel)
        return errors, estimate.valid & errors.isfinite()
