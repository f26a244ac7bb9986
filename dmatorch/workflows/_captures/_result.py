"""The estimate of a capture: in memory, in words, in a file and on a map."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from dmatorch._core.paths import StrPath
from dmatorch.files import write_stored
from dmatorch.receivers import Estimate
from dmatorch.system import QAM, ResourceGrid
from dmatorch.workflows._captures._misfits import name_of
from dmatorch.workflows._captures._sample import Link, spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POOR_NMSE_DB, _POOR_SHARE = -6, 0.1
_MAPPED_FRAMES = 200


@dataclass(frozen=True, kw_only=True, eq=False)
class CaptureEstimate:
    """What `estimate_capture` returns. `print` shows a summary, and `save` writes a result file.

    Attributes:
        estimate: the receiver's `Estimate` of all B frames; on a grid, an `OFDMEstimate`. Its
            `belief`, if the prior has memory, is that after the last frame, with a batch of one.
        bits: each user's decoded message `(B, U, k)`; None without a code rate.
        decoded: `(B, U)`, whether the decoder reached a code word; None likewise.
        channel: H, shaped like G; None without a waveguide or a reference row.
        waveguide: m `(B, N)`; None likewise.
        received_snr_db: `(B,)`, signal over noise per sample; NaN for an invalid frame.
        noise_variance: `(B,)`, as measured in each frame; NaN likewise.
        misfits: how the frames contradict the model, as from `find_misfits`.
    """

    estimate: Estimate
    bits: torch.Tensor | None
    decoded: torch.Tensor | None
    channel: torch.Tensor | None
    waveguide: torch.Tensor | None
    received_snr_db: torch.Tensor
    noise_variance: torch.Tensor
    misfits: list[str]
    _link: Link = field(repr=False)
    _method: str = field(repr=False)
    _prior: str = field(repr=False)
    _checked: int = field(repr=False)

    @cached_property
    def decisions(self) -> torch.Tensor | None:
        """The points nearest to the symbols, with the pilots in place, if there are points."""
        s, pilots = self.estimate.symbols, self._link.pilots
        if self._link.constellation is None:
            return None
        points = self._link.constellation.nearest(s)
        known = pilots.mask if isinstance(pilots, ResourceGrid) else slice(pilots.shape[-1])
        points[..., known] = s[..., known]
        points[~self.estimate.valid] = 0
        return points

    @property
    def doubts(self) -> list[str]:
        """What else to know before relying on the result, such as a poor predicted error."""
        predicted = self._predicted[self.estimate.valid]
        share = (predicted > 10 ** (_POOR_NMSE_DB / 10)).double().mean()
        text = f"the estimate is poor: {share:.0%} of its predicted NMSEs exceed {_POOR_NMSE_DB} dB"
        return [text] if share >= _POOR_SHARE else []

    def save(self, path: StrPath) -> None:
        """Write the `.npz` or `.mat` file that `dmatorch estimate` writes."""
        estimate, link = self.estimate, self._link
        sensing, pilots, constellation = link.sensing, link.pilots, link.constellation
        variables: dict[str, Any] = {
            "effective_channel": estimate.effective_channel,
            "symbols": estimate.symbols,
            "decisions": self.decisions,
            "llrs": getattr(estimate, "llrs", None),
            "frequency_offset": getattr(estimate, "frequency_offset", None),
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
            "commanded_F": link.commanded,
            "per_subcarrier": int(sensing.per_subcarrier),
            "num_chains": sensing.num_chains,
            "chain_noise": sensing.chain_noise,
            "element_noise": sensing.element_noise,
            "element_noise_waveguide": sensing.waveguide,
            "receiver": self._method,
            "prior": self._prior,
            "constellation": "none" if constellation is None else repr(constellation),
            "qam_order": constellation.order if isinstance(constellation, QAM) else 0,
            "code_rate": None if link.code is None else link.code.rate,
            "stated_noise_variance": link.noise_variance or math.nan,
            "warnings": "\n".join(self.misfits),
            "doubts": "\n".join(self.doubts),
        }
        if isinstance(pilots, ResourceGrid):
            variables |= {"pilots": pilots.pilots, "mask": pilots.mask}
        else:
            variables["pilots"] = torch.atleast_2d(pilots)
        if estimate.paths is not None:
            variables |= {f"path_{name}": value for name, value in vars(estimate.paths).items()}
        write_stored(path, "result", variables)

    def plot_paths(self) -> "Figure":
        """The paths that a `PathPrior` found, from above. Bars are ±2 standard errors."""
        from matplotlib.figure import Figure  # It is slow to load.

        if (paths := self.estimate.paths) is None:
            raise ValueError("only a PathPrior finds paths; give it as prior=")
        figure, flat = Figure(layout="constrained"), paths.elevation.nan_to_num().cos()
        ax: Any = figure.add_subplot(polar=True, theta_offset=math.pi / 2, theta_direction=-1)
        values = torch.stack([paths.azimuth, paths.distance * flat, paths.distance_error * flat])
        shown = values[:, spread(len(flat), _MAPPED_FRAMES)].flatten(1, -2).cpu()
        for label, which, colour in (("other paths", slice(1, None), "C0"), ("strongest", 0, "C1")):
            azimuth, radius, error = shown[..., which].flatten(1)
            bars = 2 * error if radius.isfinite().any() else None  # Matplotlib warns of all NaN.
            ax.errorbar(azimuth, radius, bars, fmt=".", color=colour, label=label)
            for angle in azimuth[azimuth.isfinite() & radius.isnan()].tolist():
                ax.axvline(angle, color=colour, linestyle=":", alpha=0.5)
        ax.set(thetamin=-90, thetamax=90, rmin=0, title="azimuth, and distance in metres")
        if shown[1].isnan().all():
            ax.set_rticks([])
        ax.legend(title="a dotted ray has no known distance", loc="lower center", ncols=2)
        return figure

    def __str__(self) -> str:
        estimate, valid, link = self.estimate, self.estimate.valid, self._link
        (K, N), T = estimate.effective_channel.shape[-2:], estimate.symbols.shape[-1]
        prior = "no prior" if self._prior == "none" else f"with a {self._prior}"
        if estimate.belief is not None:
            prior += ", from frame to frame"
        rows = {"receiver": f"{self._method}, {prior}"}
        if isinstance(pilots := link.pilots, ResourceGrid):
            rows["pilots"] = f"a grid with U = {pilots.num_users}; {pilots.num_data:,} data each"
        else:
            rows["pilots"] = f"the first {pilots.shape[-1]} of {T} symbols"
        rows["decisions"] = (
            name_of(link.constellation) if link.constellation else "none; give --qam"
        )
        rows["invalid frames"] = f"{int((~valid).sum()):,} of {len(valid):,}"
        if not valid.all():
            first = valid.byte().argmin() + 1
            rows["invalid frames"] += f"; the first is frame {first}, counting from 1"
        if valid.any():
            rows["residual"] = f"{estimate.residual[valid].median():.3g} of a frame's norm (median)"
        rows["received SNR"] = _quantiles(self.received_snr_db, "dB per sample")
        if not self.noise_variance.isnan().all():
            rows["noise variance"] = f"{self.noise_variance.nanmedian():.3g} per sample (median)"
        users = 10 * self._predicted.reshape(len(valid), -1).mT.clamp_min(1e-30).log10()
        lines = [_quantiles(predicted, "dB") for predicted in users]
        if len(lines) > 1:
            lines = [f"user {user}: {line}" for user, line in enumerate(lines)]
        rows["predicted NMSE"] = f"\n{'':18}".join(lines)
        if (paths := estimate.paths) is not None:
            count, placed = (paths.gain[valid] != 0).sum(), paths.distance[valid].isfinite().sum()
            rows["paths"] = f"{int(count):,} in all, {int(placed):,} with a distance"
        if self.decoded is not None:
            blocks = self.decoded[valid]
            rows["decoded"] = f"{int(blocks.sum()):,} of {blocks.numel():,} messages"
        rows["model"] = self._verdict(T)
        head = f"B = {len(valid):,}, K = {K}, T = {T}, P = {link.sensing.num_states}, N = {N}"
        return "\n".join([head, *(f"  {name:<15} {text}" for name, text in rows.items())])

    @property
    def _predicted(self) -> torch.Tensor:
        """`predicted_nmse`, NaN where there is none."""
        G, predicted = self.estimate.effective_channel, self.estimate.predicted_nmse
        if predicted is None:
            return G.real.new_full(G.shape[:-2], math.nan)
        return predicted.where(self.estimate.valid.reshape(-1, *[1] * (G.ndim - 3)), math.nan)

    def _verdict(self, T: int) -> str:
        if self.misfits:
            return "DOES NOT FIT to within the noise, so no error is predicted; see the warning"
        if getattr(self._link.pilots, "num_users", 1) >= T or self.received_snr_db.isnan().all():
            return "not checked: frames this small cannot tell noise from signal"
        found = (
            f"no misfit found ({self._checked:,} of {len(self.estimate.valid):,} frames checked)"
        )
        if self._link.sensing.num_samples > self._link.sensing.num_elements:
            return found
        return f"{found}, but with no more samples than elements any F fits"


def _quantiles(values: torch.Tensor, unit: str) -> str:
    if not len(known := values[~values.isnan()].cpu().numpy()):
        return "unknown"
    low, middle, high = np.quantile(known, (0.1, 0.5, 0.9))
    return f"{middle:.1f} {unit} (median; 10% to 90% of frames: {low:.1f} to {high:.1f})"
