"""What training minimises and validation reports, over a range of SNRs."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from dmatorch._core.random import Stream, generator_for
from dmatorch.analysis import bit_information, nmse
from dmatorch.receivers import OFDMReceiver
from dmatorch.system import Frames, GridFrames, as_sensing, simulate
from dmatorch.training._batches import pilots_of

# Each loss, and the name of its metric.
LOSSES = {"nmse": "nmse_db", "bits": "cross_entropy"}
_SNR_GROUPS = 4


class _Errors(NamedTuple):
    """Of each frame `(B,)`, averaged over its users. The cross-entropy is in bits a symbol."""

    nmse: torch.Tensor
    cross_entropy: torch.Tensor
    valid: torch.Tensor


@dataclass(frozen=True)
class Objective:
    """A receiver's error on frames that are sent through its own weights."""

    receiver: Any
    snr_db: tuple[float, float]
    phase_error: float
    kind: str

    def __post_init__(self) -> None:
        if self.kind == "bits" and not self._gives_bits:
            raise ValueError("the loss 'bits' needs an OFDM receiver's soft bits; set data.grid")

    def loss(self, frames: Frames | GridFrames, generator: torch.Generator) -> torch.Tensor:
        """The cross-entropy, or the mean dB of four bands of SNR, or the lowest would rule."""
        (low, high), B = self.snr_db, len(frames.channel)
        spread = torch.arange(B, device="cpu") + torch.rand(B, generator=generator, device="cpu")
        errors, entropy, valid = self._errors(frames, low + (high - low) * (spread / B), generator)
        if self.kind == "bits":
            return torch.where(valid, entropy, 0).sum() / valid.sum().clamp_min(1)
        sums, counts = (
            torch.stack([band.sum() for band in values.tensor_split(_SNR_GROUPS)])
            for values in (torch.where(valid, errors, 0), valid)
        )
        levels = torch.where(sums > 0, sums / counts.clamp_min(1), 1).log10()
        return 10 * levels.sum() / (counts > 0).sum().clamp_min(1)

    def no_totals(self) -> torch.Tensor:
        """`totals` of no frames."""
        return torch.zeros(4, len(self._levels), dtype=torch.float64, device="cpu")

    def totals(
        self, frames: Frames | GridFrames, seed: int, stream: Stream, index: int
    ) -> torch.Tensor:
        """At each of a few SNRs: the summed NMSE and cross-entropy, invalid frames and all."""
        columns = []
        for level in self._levels:
            errors, entropy, valid = self._errors(frames, level, generator_for(seed, stream, index))
            rows = errors.nan_to_num(1.0), entropy, ~valid, torch.ones_like(valid)
            columns.append(torch.stack([row.cpu().double().sum() for row in rows]))
        return torch.stack(columns, 1)

    def scores(self, totals: torch.Tensor) -> dict[str, torch.Tensor]:
        """The metrics of summed `totals`."""
        errors, entropy, invalid, count = totals
        metrics = {"nmse_db": 10 * (errors / count).log10()}
        metrics |= {"cross_entropy": entropy / count} if self._gives_bits else {}
        scores = {"frames": count[0], "invalid": invalid.sum()}
        for name, values in metrics.items():
            scores[name] = values.mean()
            scores |= {f"{name}_at_{at:g}": v for at, v in zip(self._levels, values, strict=True)}
        return scores

    @property
    def _gives_bits(self) -> bool:
        return isinstance(self.receiver, OFDMReceiver)

    @property
    def _levels(self) -> list[float]:
        return torch.linspace(*self.snr_db, _SNR_GROUPS, device="cpu").unique().tolist()

    def _errors(
        self, frames: Frames | GridFrames, snr_db: float | torch.Tensor, generator: torch.Generator
    ) -> _Errors:
        receiver = self.receiver
        if isinstance(frames, GridFrames) != self._gives_bits:
            needed = "(H, m, s, ν) on its grid" if self._gives_bits else "(H, m, s)"
            raise ValueError(f"a {type(receiver).__name__} needs batches of {needed}")
        like = as_sensing(F := receiver.training_matrix).weights
        parts = [part.to(like if index < 3 else like.real) for index, part in enumerate(frames)]
        frames = type(frames)(*parts)
        y, variance = simulate(frames, F, snr_db, generator=generator, phase_error=self.phase_error)
        pilots = () if self._gives_bits else (pilots_of(frames.symbols),)
        estimate = receiver(y, *pilots, noise_variance=variance, training_matrix=F)
        errors = nmse(estimate.effective_channel, frames.effective_channel)
        entropy = torch.zeros_like(errors)
        if self._gives_bits:
            points = receiver.constellation
            found = bit_information(estimate.llrs, frames.symbols, points, receiver.grid)
            errors, entropy = errors.mean(1), points.bits_per_symbol - found.mean(1)
        return _Errors(errors, entropy, estimate.valid & errors.isfinite())
