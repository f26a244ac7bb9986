"""Estimate a whole capture, a chunk of frames at a time, into a result file."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from dmatorch._core.paths import StrPath
from dmatorch.files import Capture, check_variable_size, write_stored
from dmatorch.receivers import DMAParafacReceiver, Estimate, als, closed_form
from dmatorch.system import QAM
from dmatorch.workflows._captures._model_check import find_misfits, measure_noise

_CHUNK_VALUES = 2**21
_CHECKED_VALUES, _CHECKED_FRAMES = 2**21, 500
_BAR_DELAY = 1.0


@dataclass(frozen=True, kw_only=True)
class Job:
    """All that an estimate takes besides the frames. Tensors are shared, or one a frame."""

    training_matrix: torch.Tensor
    matrix_source: str
    pilots: torch.Tensor
    method: str  # "closed-form", "als" or "unrolled"; not used with a saved receiver.
    saved: DMAParafacReceiver | None
    constellation: QAM | None
    noise_variance: float | None
    waveguide: torch.Tensor | None
    reference_row: torch.Tensor | None

    @property
    def prior(self) -> str:
        """The prior's class, or "none"."""
        prior = None if self.saved is None else self.saved.prior
        return "none" if prior is None else type(prior).__name__


def estimate_capture(capture: Capture, job: Job, out: StrPath, *, progress: bool) -> str:
    """Write the result to `out`, warn of any misfit, and return a summary."""
    B, K, T, P = capture.frames.shape
    N, dtype = job.training_matrix.shape[-1], capture.frames[:0].dtype
    if P < N and job.prior == "none":
        raise ValueError(
            f"F has P = {P} states for N = {N} elements; fewer states than elements need a "
            "--receiver with a prior"
        )
    check_variable_size(out, "effective_channel", B * K * N * dtype.itemsize)
    check_variable_size(out, "symbols", B * T * dtype.itemsize)
    check_variable_size(out, "F", job.training_matrix.nbytes)
    if job.saved is not None:
        job.saved.eval().to(dtype.to_real())
        job.saved.constellation = job.constellation

    arrays, sample, index = _run(capture, job, progress)
    F, pilots = _part(job.training_matrix, 2, index), _part(job.pilots, 1, index)
    residual = None if job.prior == "none" else arrays["residual"][index]
    misfits = find_misfits(sample, F, pilots, job.constellation, job.noise_variance, residual)
    record: dict[str, Any] = {
        "F": job.training_matrix,
        "pilots": job.pilots.reshape(-1, job.pilots.shape[-1]),
        "receiver": job.method if job.saved is None else "saved",
        "prior": job.prior,
        "qam_order": 0 if job.constellation is None else job.constellation.order,
        "stated_noise_variance": math.nan if job.noise_variance is None else job.noise_variance,
        "warnings": "\n".join(misfits),
    }
    write_stored(out, "result", arrays | record)
    for misfit in misfits:
        warnings.warn(f"the data do not fit the model: {misfit}", stacklevel=2)
    return _summary(capture, job, arrays, misfits, len(sample)) + f"\nWrote {out}"


@torch.no_grad()
def _run(
    capture: Capture, job: Job, progress: bool
) -> tuple[dict[str, torch.Tensor], torch.Tensor, torch.Tensor]:
    """The result's arrays, and an even sample of the valid frames with their numbers."""
    frames = capture.frames
    total, size = len(frames), math.prod(frames.shape[1:])
    step = max(_CHUNK_VALUES // size, 1)
    arrays: dict[str, torch.Tensor] = {}
    with tqdm(total=total, unit="frame", disable=not progress, delay=_BAR_DELAY) as bar:
        sample = _Sample(frames[:0], max(min(_CHECKED_FRAMES, _CHECKED_VALUES // size), 1))
        for start in range(0, total, step):
            chunk = slice(start, start + step)
            y = frames[chunk]
            found = _estimate_chunk(y, job, chunk)
            for name, value in found.items():
                if name not in arrays:
                    arrays[name] = value.new_empty((total, *value.shape[1:]))
                arrays[name][chunk] = value
            sample.add(y, start, found["valid"])
            bar.update(len(y))
    if not sample.numbers:
        raise ValueError(
            f"none of the {total:,} frames of {capture.path} is valid: each is all zero or not "
            "finite, or has no signal in its pilots, or an F of too low a rank"
        )
    return arrays, sample.frames[: len(sample.numbers)], torch.tensor(sample.numbers)


class _Sample:
    """At most `limit` valid frames, evenly spaced however many there turn out to be."""

    def __init__(self, like: torch.Tensor, limit: int) -> None:
        # One buffer, since small copies that outlive each chunk would fragment the heap.
        self.frames = like.new_empty((limit + 1, *like.shape[1:]))
        self.numbers: list[int] = []
        self._stride, self._seen = 1, 0

    def add(self, y: torch.Tensor, start: int, valid: torch.Tensor) -> None:
        for place in valid.nonzero().flatten().tolist():
            if self._seen % self._stride == 0:
                self.frames[len(self.numbers)] = y[place]
                self.numbers.append(start + place)
                if len(self.numbers) == len(self.frames):
                    self.numbers, self._stride = self.numbers[::2], 2 * self._stride
                    self.frames[: len(self.numbers)] = self.frames[::2].clone()
            self._seen += 1


def _estimate_chunk(y: torch.Tensor, job: Job, chunk: slice) -> dict[str, torch.Tensor]:
    F, pilots = _part(job.training_matrix, 2, chunk), _part(job.pilots, 1, chunk).to(y)
    if pilots.ndim == 2:  # One frame's bad pilot makes that frame invalid, and stops no other.
        usable = (pilots.isfinite() & (pilots != 0)).all(1)
        y, pilots = y.where(usable[:, None, None, None], 0), pilots.where(usable[:, None], 1)
    estimate = _receive(y, F, pilots, job)
    found = {"effective_channel": estimate.effective_channel, "symbols": estimate.symbols}
    if job.constellation is not None:
        decisions = job.constellation.nearest(estimate.symbols)
        decisions[:, : pilots.shape[-1]] = pilots
        found["decisions"] = decisions.where(estimate.valid[:, None], 0)
    found |= {"residual": estimate.residual, "valid": estimate.valid}
    valid = estimate.valid
    measured = measure_noise(y[valid], _part(F, 2, valid), job.noise_variance)
    for name, values in zip(("received_snr_db", "noise_variance"), measured, strict=True):
        found[name] = values.new_full((len(y),), math.nan).masked_scatter(valid, values)
    if job.waveguide is not None:
        found["H"], found["m"] = estimate.separate(waveguide=_part(job.waveguide, 1, chunk))
    elif job.reference_row is not None:
        found["H"], found["m"] = estimate.separate(reference_row=_part(job.reference_row, 1, chunk))
    return found


def _receive(y: torch.Tensor, F: torch.Tensor, pilots: torch.Tensor, job: Job) -> Estimate:
    if job.saved is not None:
        return job.saved(y, pilots, noise_variance=job.noise_variance, training_matrix=F)
    if job.method == "als":
        return als(y, F, pilots)
    if job.method == "unrolled":
        layer = DMAParafacReceiver(F if F.ndim == 2 else F[0], constellation=job.constellation)
        return layer(y, pilots, training_matrix=F)
    return closed_form(y, F, pilots, constellation=job.constellation)


def _part(value: torch.Tensor, shared_ndim: int, frames: slice | torch.Tensor) -> torch.Tensor:
    return value if value.ndim == shared_ndim else value[frames]


def _summary(
    capture: Capture, job: Job, arrays: dict[str, torch.Tensor], misfits: list[str], checked: int
) -> str:
    B, K, T, P = capture.frames.shape
    F, pilots, valid = job.training_matrix, job.pilots, arrays["valid"]
    N, invalid = F.shape[-1], (~valid).nonzero().flatten()
    receiver = job.method if job.saved is None else "saved"
    rows = {
        "receiver": receiver + (", no prior" if job.prior == "none" else f", with a {job.prior}"),
        "F": f"from {job.matrix_source}" + (", one for each frame" if F.ndim == 3 else ""),
        "pilots": f"the first {pilots.shape[-1]} of {T} symbols"
        + (", given for each frame" if pilots.ndim == 2 else ""),
        "decisions": f"{job.constellation.order}-QAM" if job.constellation else "none; give --qam",
        "invalid frames": f"{len(invalid):,} of {B:,}"
        + (f"; the first is frame {int(invalid[0]) + 1}, counting from 1" if len(invalid) else ""),
        "residual": f"{float(arrays['residual'][valid].median()):.3g} of a frame's norm (median)",
    }
    snr_db, variance = (arrays[name][valid] for name in ("received_snr_db", "noise_variance"))
    if snr_db.isnan().all():
        rows["received SNR"] = "unknown: frames this small cannot tell noise from signal"
        rows["model"] = "not checked"
    else:
        low, middle, high = np.quantile(snr_db.numpy(), [0.1, 0.5, 0.9])
        spread = f" (median; 10% to 90% of frames: {low:.1f} to {high:.1f})" if B > 1 else ""
        rows["received SNR"] = f"{middle:.1f} dB per sample{spread}"
        rows["noise variance"] = f"{np.median(variance.numpy()):.3g} per sample (median)"
        if misfits:
            rows["model"] = "DOES NOT FIT, so do not trust this result or its SNR; see the warning"
        elif T == 1:
            rows["model"] = "hardly checked: with T = 1 a wrong F passes for noise"
        else:
            rows["model"] = f"no misfit found ({checked:,} of {B:,} frames checked)"
            rows["model"] += ", but with P <= N any F fits" if P <= N else ""
            rows["model"] += ", and nearly any prior" if P < N else ""
    head = f"{capture.path}: B = {B:,}, K = {K}, T = {T}, P = {P}, N = {N}"
    return "\n".join([head, *(f"  {name:<15} {text}" for name, text in rows.items())])
