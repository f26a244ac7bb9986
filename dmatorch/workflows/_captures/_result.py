"""The estimate of a capture, in memory, in words and in a file."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from dmatorch._core.paths import StrPath, check_output_path
from dmatorch.files import SUFFIXES, write_stored
from dmatorch.receivers import Estimate, OFDMEstimate
from dmatorch.system import QAM, ResourceGrid
from dmatorch.workflows._captures._job import Job

POOR_NMSE_DB = -6.0


@dataclass(frozen=True, kw_only=True, eq=False)
class CaptureEstimate:
    """What `estimate_capture` returns. `print` shows a summary, and `save` writes a result file.

    Attributes:
        estimate: the receiver's `Estimate` of all B frames; on a grid, an `OFDMEstimate`.
        decisions: the points nearest to its symbols, with the pilots in place; None without a
            constellation.
        channel: H, shaped like G; None without a waveguide or a reference row.
        waveguide: m `(B, N)`; None likewise.
        received_snr_db: `(B,)`, signal over noise per sample; NaN for an invalid frame.
        noise_variance: `(B,)`, as measured in each frame; NaN likewise.
        misfits: how the frames contradict the model, as from `find_misfits`.
        doubts: other reasons not to rely on the result, such as a poor predicted error.
    """

    estimate: Estimate
    decisions: torch.Tensor | None
    channel: torch.Tensor | None
    waveguide: torch.Tensor | None
    received_snr_db: torch.Tensor
    noise_variance: torch.Tensor
    misfits: list[str]
    doubts: list[str]
    _job: Job = field(repr=False)
    _shape: tuple[int, ...] = field(repr=False)
    _checked: int = field(repr=False)
    # From the command: where F came from, and what it was before a described array acted on it.
    _source: str | None = field(default=None, repr=False)
    _commanded: torch.Tensor | None = field(default=None, repr=False)

    def save(self, path: StrPath) -> None:
        """Write the `.npz` or `.mat` file that `dmatorch estimate` writes."""
        check_output_path(path, SUFFIXES)
        estimate, job, sensing = self.estimate, self._job, self._job.sensing
        variables: dict[str, Any] = {
            "effective_channel": estimate.effective_channel,
            "symbols": estimate.symbols,
            "decisions": self.decisions,
            "residual": estimate.residual,
            "valid": estimate.valid,
            "predicted_nmse": self._predicted,
            "received_snr_db": self.received_snr_db,
            "noise_variance": self.noise_variance,
            "H": self.channel,
            "m": self.waveguide,
            "F": sensing.weights,
            "commanded_F": self._commanded,
            "per_subcarrier": int(sensing.per_subcarrier),
            "num_chains": sensing.num_chains,
            "chain_noise": sensing.chain_noise,
            "element_noise": sensing.element_noise,
            "element_noise_waveguide": sensing.waveguide,
            "receiver": job.method,
            "prior": job.prior,
            "constellation": "none" if job.constellation is None else repr(job.constellation),
            "qam_order": job.constellation.order if isinstance(job.constellation, QAM) else 0,
            "stated_noise_variance": job.noise_variance or math.nan,
            "warnings": "\n".join(self.misfits),
            "doubts": "\n".join(self.doubts),
        }
        if isinstance(job.pilots, ResourceGrid):
            assert isinstance(estimate, OFDMEstimate)
            variables |= {"llrs": estimate.llrs, "frequency_offset": estimate.frequency_offset}
            variables |= {"pilots": job.pilots.pilots, "mask": job.pilots.mask}
        else:
            variables["pilots"] = job.pilots.reshape(-1, job.pilots.shape[-1])
        # Version 2 added an axis of users to G, and one of subcarriers to F.
        version = 2 if "mask" in variables or sensing.per_subcarrier else 1
        present = {name: value for name, value in variables.items() if value is not None}
        write_stored(path, "result", present, version=version)

    def __str__(self) -> str:
        (B, K, T, _), sensing = self._shape, self._job.sensing
        head = f"B = {B:,}, K = {K}, T = {T}, P = {sensing.num_states}, N = {sensing.num_elements}"
        rows = self._setup() | self._findings()
        return "\n".join([head, *(f"  {name:<15} {text}" for name, text in rows.items() if text)])

    @property
    def _predicted(self) -> torch.Tensor:
        """`predicted_nmse`, NaN where there is none."""
        G, predicted = self.estimate.effective_channel, self.estimate.predicted_nmse
        if predicted is None:
            return G.real.new_full(G.shape[:-2], math.nan)
        return predicted.where(self.estimate.valid.reshape(-1, *[1] * (G.ndim - 3)), math.nan)

    def _setup(self) -> dict[str, str]:
        job, sensing, grid = self._job, self._job.sensing, self._job.constellation
        facts = {
            f"from {self._source}": self._source,
            "one for each frame": sensing.batch_shape,
            "one for each subcarrier": sensing.per_subcarrier,
            f"on {sensing.num_chains} chains": sensing.num_chains > 1,
            "with noise at the elements": sensing.element_noise,
        }
        if isinstance(job.pilots, ResourceGrid):
            U, data = job.pilots.num_users, job.pilots.num_data
            pilots = f"a grid of {U} user{'s' * (U > 1)}, with {data:,} data symbols each"
        else:
            pilots = f"the first {job.pilots.shape[-1]} of {self._shape[2]} symbols"
            pilots += ", given for each frame" * (job.pilots.ndim == 2)
        prior = "no prior" if job.prior == "none" else f"with a {job.prior}"
        return {
            "receiver": f"{job.method}, {prior}",
            "F": ", ".join(fact for fact, holds in facts.items() if holds),
            "pilots": pilots,
            "decisions": f"{grid.order}-{type(grid).__name__}" if grid else "none; give --qam",
        }

    def _findings(self) -> dict[str, str]:
        estimate, valid, B = self.estimate, self.estimate.valid, self._shape[0]
        invalid = (~valid).nonzero().flatten()
        rows = {
            "invalid frames": f"{len(invalid):,} of {B:,}"
            + (f"; the first is frame {invalid[0] + 1}, counting from 1" if len(invalid) else ""),
            "residual": f"{estimate.residual[valid].median():.3g} of a frame's norm (median)",
        }
        snr_db, predicted = self.received_snr_db[valid], self._predicted[valid]
        if snr_db.isnan().all():
            rows["received SNR"] = "unknown: frames this small cannot tell noise from signal"
        else:
            rows["received SNR"] = _spread(snr_db, " dB per sample")
            rows["noise variance"] = (
                f"{_quantile(self.noise_variance[valid]):.3g} per sample (median)"
            )
        if predicted.isnan().all():
            rows["predicted NMSE"] = "none from this receiver or frames this small"
        for user, each in enumerate(predicted.reshape(len(predicted), -1).mT):
            name = "predicted NMSE" if not user else " " * user
            whose = f"user {user}: " * (predicted[0].numel() > 1)
            rows.setdefault(name, whose + _spread(10 * each.clamp_min(1e-30).log10(), " dB"))
        if getattr(self._job.layer, "frequency_offset", False):
            assert isinstance(estimate, OFDMEstimate)
            offsets = (f"{_quantile(each):+.4f}" for each in estimate.frequency_offset[valid].mT)
            rows["offsets"] = f"{', '.join(offsets)} of a turn a symbol (median)"
        return rows | {"model": self._verdict(checkable=not snr_db.isnan().all())}

    def _verdict(self, *, checkable: bool) -> str:
        (B, _, T, M), N = self._shape, self._job.sensing.num_elements
        if self.misfits:
            return "DOES NOT FIT, so do not trust this result, its SNR or its predicted NMSE"
        grid = self._job.pilots if isinstance(self._job.pilots, ResourceGrid) else None
        if not checkable or (grid is not None and min(T, M) <= grid.num_users):
            return "not checked"
        if T == 1:
            return "hardly checked: with T = 1 a wrong F passes for noise"
        found = f"no misfit found ({self._checked:,} of {B:,} frames checked)"
        if M > N:
            return found
        return (
            "F cannot be checked: with no more samples than elements any F fits"
            f"{', and nearly any prior' * (M < N)}. Otherwise {found}"
        )


def _quantile(values: torch.Tensor, share: float = 0.5) -> float:
    known = values[~values.isnan()].cpu().numpy()
    return float(np.quantile(known, share)) if len(known) else math.nan


def _spread(values: torch.Tensor, unit: str) -> str:
    low, middle, high = (_quantile(values, share) for share in (0.1, 0.5, 0.9))
    rest = f" (median; 10% to 90% of frames: {low:.1f} to {high:.1f})" * (len(values) > 1)
    return f"{middle:.1f}{unit}{rest}"
