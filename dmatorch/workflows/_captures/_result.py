"""The estimate of a capture, in memory, in words and in a file."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from dmatorch._core.paths import StrPath, check_output_path
from dmatorch.files import SUFFIXES, write_stored
from dmatorch.receivers import Estimate, OFDMEstimate, Receiver
from dmatorch.system import QAM, Constellation, LDPCCode, ResourceGrid, Sensing
from dmatorch.workflows._captures._misfits import name_of
from dmatorch.workflows._captures._noise import Pilots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class Job:
    """How a capture of `shape` is estimated. `sensing` is what an array made of F `commanded`."""

    shape: tuple[int, ...]
    sensing: Sensing
    commanded: torch.Tensor | None
    pilots: Pilots
    method: str
    layer: Receiver | None
    constellation: Constellation | None
    code: LDPCCode | None
    noise_variance: float | None

    @property
    def prior(self) -> str:
        """The prior's class, or "none"."""
        prior = None if self.layer is None else self.layer.prior
        return "none" if prior is None else type(prior).__name__


@dataclass(frozen=True, kw_only=True, eq=False)
class CaptureEstimate:
    """What `estimate_capture` returns. `print` shows a summary, and `save` writes a result file.

    Attributes:
        estimate: the receiver's `Estimate` of all B frames; on a grid, an `OFDMEstimate`. Its
            `belief`, if the prior has memory, is that after the last frame, with a batch of one.
        decisions: the points nearest to its symbols, with the pilots in place; None without a
            constellation.
        bits: each user's decoded message `(B, U, k)`; None without a code rate.
        decoded: `(B, U)`, whether the decoder reached a code word; None likewise.
        channel: H, shaped like G; None without a waveguide or a reference row.
        waveguide: m `(B, N)`; None likewise.
        received_snr_db: `(B,)`, signal over noise per sample; NaN for an invalid frame.
        noise_variance: `(B,)`, as measured in each frame; NaN likewise.
        misfits: how the frames contradict the model, as from `find_misfits`.
        doubts: what else to know before relying on the result, such as a poor predicted error.
    """

    estimate: Estimate
    decisions: torch.Tensor | None
    bits: torch.Tensor | None
    decoded: torch.Tensor | None
    channel: torch.Tensor | None
    waveguide: torch.Tensor | None
    received_snr_db: torch.Tensor
    noise_variance: torch.Tensor
    misfits: list[str]
    doubts: list[str]
    _job: Job = field(repr=False)
    _checked: int = field(repr=False)

    def save(self, path: StrPath) -> None:
        """Write the `.npz` or `.mat` file that `dmatorch estimate` writes."""
        check_output_path(path, SUFFIXES)
        estimate, job, sensing = self.estimate, self._job, self._job.sensing
        variables: dict[str, Any] = {
            "effective_channel": estimate.effective_channel,
            "symbols": estimate.symbols,
            "decisions": self.decisions,
            "bits": self.bits,
            "decoded": self.decoded,
            "residual": estimate.residual,
            "valid": estimate.valid,
            "predicted_nmse": self._predicted,
            "received_snr_db": self.received_snr_db,
            "noise_variance": self.noise_variance,
            "H": self.channel,
            "m": self.waveguide,
            "F": sensing.weights,
            "commanded_F": job.commanded,
            "per_subcarrier": int(sensing.per_subcarrier),
            "num_chains": sensing.num_chains,
            "chain_noise": sensing.chain_noise,
            "element_noise": sensing.element_noise,
            "element_noise_waveguide": sensing.waveguide,
            "receiver": job.method,
            "prior": job.prior,
            "constellation": "none" if job.constellation is None else repr(job.constellation),
            "qam_order": job.constellation.order if isinstance(job.constellation, QAM) else 0,
            "code_rate": None if job.code is None else job.code.rate,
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
        if estimate.paths is not None:
            variables |= {f"path_{name}": value for name, value in vars(estimate.paths).items()}
        present = {name: value for name, value in variables.items() if value is not None}
        write_stored(path, "result", present)

    def plot_paths(self) -> "Figure":
        """A map of the paths that a `PathPrior` found."""
        from dmatorch.workflows._captures._map import plot_paths  # Matplotlib is slow to load.

        if self.estimate.paths is None:
            raise ValueError("only a PathPrior finds paths; give it as prior=")
        return plot_paths(self.estimate.paths)

    def __str__(self) -> str:
        (B, K, T, _), sensing = self._job.shape, self._job.sensing
        head = f"B = {B:,}, K = {K}, T = {T}, P = {sensing.num_states}, N = {sensing.num_elements}"
        rows = [*self._setup(), *self._findings(), ("model", self._verdict())]
        return "\n".join([head, *(f"  {name:<15} {text}" for name, text in rows)])

    @property
    def _predicted(self) -> torch.Tensor:
        """`predicted_nmse`, NaN where there is none."""
        G, predicted = self.estimate.effective_channel, self.estimate.predicted_nmse
        if predicted is None:
            return G.real.new_full(G.shape[:-2], math.nan)
        return predicted.where(self.estimate.valid.reshape(-1, *[1] * (G.ndim - 3)), math.nan)

    def _setup(self) -> list[tuple[str, str]]:
        job = self._job
        if isinstance(job.pilots, ResourceGrid):
            pilots = f"a grid with U = {job.pilots.num_users}; {job.pilots.num_data:,} data each"
        else:
            pilots = f"the first {job.pilots.shape[-1]} of {job.shape[2]} symbols"
        prior = "no prior" if job.prior == "none" else f"with a {job.prior}"
        if self.estimate.belief is not None:
            prior += ", from frame to frame"
        return [
            ("receiver", f"{job.method}, {prior}"),
            ("pilots", pilots),
            ("decisions", name_of(job.constellation) if job.constellation else "none; give --qam"),
        ]

    def _findings(self) -> list[tuple[str, str]]:
        estimate, valid = self.estimate, self.estimate.valid
        invalid = f"{int((~valid).sum()):,} of {len(valid):,}"
        if not valid.all():
            invalid += f"; the first is frame {valid.byte().argmin() + 1}, counting from 1"
        rows = [("invalid frames", invalid)]
        if not valid.any():
            return rows
        rows.append(
            ("residual", f"{estimate.residual[valid].median():.3g} of a frame's norm (median)")
        )
        rows.append(("received SNR", _spread(self.received_snr_db, "dB per sample")))
        if not self.noise_variance.isnan().all():
            rows.append(
                ("noise variance", f"{self.noise_variance.nanmedian():.3g} per sample (median)")
            )
        users = self._predicted.reshape(len(valid), -1).mT.clamp_min(1e-30)
        for user, predicted in enumerate(users):
            whose = f"user {user}: " if len(users) > 1 else ""
            rows.append(
                ("" if user else "predicted NMSE", whose + _spread(10 * predicted.log10(), "dB"))
            )
        if (paths := estimate.paths) is not None:
            count, placed = (paths.gain[valid] != 0).sum(-1), paths.distance[valid].isfinite().sum()
            rows.append(("paths", f"{int(count.sum()):,} in all, {int(placed):,} with a distance"))
        if self.decoded is not None:
            blocks = self.decoded[valid]
            rows.append(("decoded", f"{int(blocks.sum()):,} of {blocks.numel():,} messages"))
        return rows

    def _verdict(self) -> str:
        (B, _, T, M), N, grid = self._job.shape, self._job.sensing.num_elements, self._job.pilots
        if self.misfits:
            return "DOES NOT FIT to within the noise, so no error is predicted; see the warning"
        if getattr(grid, "num_users", 1) >= T or self.received_snr_db.isnan().all():
            return "not checked: frames this small cannot tell noise from signal"
        found = f"no misfit found ({self._checked:,} of {B:,} frames checked)"
        return found if M > N else f"{found}, but with no more samples than elements any F fits"


def _spread(values: torch.Tensor, unit: str) -> str:
    if not len(known := values[~values.isnan()].cpu().numpy()):
        return "unknown"
    low, middle, high = np.quantile(known, (0.1, 0.5, 0.9))
    return f"{middle:.1f} {unit} (median; 10% to 90% of frames: {low:.1f} to {high:.1f})"
