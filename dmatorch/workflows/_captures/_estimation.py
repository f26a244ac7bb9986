"""Estimate a whole capture, a chunk of frames at a time, and check that it fits the model."""

import math
import warnings
from dataclasses import fields, replace

import torch
from tqdm.auto import tqdm

from dmatorch._core.checks import check_complex, check_count, check_device, check_positive
from dmatorch.files import Frames
from dmatorch.receivers import Estimate, Receiver
from dmatorch.system import Constellation, ResourceGrid, Sensing, as_sensing
from dmatorch.workflows._captures._job import Job, make_job
from dmatorch.workflows._captures._model_check import (
    Pilots,
    check_sizes,
    find_misfits,
    most_checked,
    of_estimate,
)
from dmatorch.workflows._captures._result import POOR_NMSE_DB, CaptureEstimate

_CHUNK_VALUES = 2**21
_BAR_DELAY = 1.0
_POOR_SHARE = 0.1
_FAINT_REFERENCE = 0.01  # Of the other subcarriers' mean power.


@torch.no_grad()
def estimate_capture(
    y: torch.Tensor | Frames,
    training_matrix: torch.Tensor | Sensing,
    pilots: Pilots,
    *,
    receiver: str | Receiver | None = None,
    constellation: Constellation | None = None,
    noise_variance: float | None = None,
    waveguide: torch.Tensor | None = None,
    reference_row: torch.Tensor | None = None,
    reference_subcarrier: int = 0,
    device: str | torch.device | None = None,
    progress: bool = False,
) -> CaptureEstimate:
    """What `dmatorch estimate` does: estimate each frame, measure its SNR, and check the fit.

    It warns of each misfit and doubt, and keeps them in the result.

    Args:
        y: frames `(B, K, T, M)`, or those of `ArrayFile.frames`, which are read a chunk at a time.
        training_matrix: F `(P, N)` or `(B, P, N)`, or a `Sensing`, such as `dma(F)`.
        pilots: the first symbols `(count,)` or `(B, count)`, or an OFDM frame's `ResourceGrid`.
        receiver: "closed-form", "rank-one", "als" or "unrolled"; or a layer, for its prior and
            its settings. The default is the closed form, and on a grid an `OFDMReceiver`.
        constellation: decide the symbols on it. The default is the layer's, and a grid needs one.
        noise_variance: per sample. It is estimated if it is not given, and checked if it is.
        waveguide: m `(N,)` or `(B, N)`, to separate H from G. It does not move a layer's prior;
            `for_waveguide` does.
        reference_row: H `(N,)` or `(B, N)` on `reference_subcarrier`, in place of `waveguide`.
        device: where to compute. The result is on y's device in any case.
        progress: show a progress bar after the first second.

    >>> from dmatorch import LorentzianBeamformer, Scenario, transmit
    >>> F, (H, m, s) = LorentzianBeamformer(32, 16)().detach(), Scenario().draw(20)
    >>> result = estimate_capture(transmit(H, m, s, F, noise_variance=0.1), F, s[0, :1])
    >>> result.estimate.effective_channel.shape, result.misfits
    (torch.Size([20, 8, 16]), [])
    """
    sensing, like = as_sensing(training_matrix), y[:0] if isinstance(y, Frames) else y
    check_complex("y", like, "KTM")
    check_sizes(tuple(y.shape), sensing, pilots)
    variance = None if noise_variance is None else check_positive("noise_variance", noise_variance)
    reference = check_count("reference_subcarrier", reference_subcarrier, minimum=0)
    _check_separation(tuple(y.shape), sensing, pilots, waveguide, reference_row, reference)
    like = like[:0] if device is None else like[:0].to(check_device(device))
    with like.device:
        job = make_job(like, sensing, pilots, receiver, constellation, variance)

    estimate, snr_db, measured, sample, index = _run(y, job, like.device, progress)
    checked, judged = job.of_frames(index), job.prior != "none" or isinstance(pilots, ResourceGrid)
    misfits = find_misfits(
        sample,
        checked.sensing,
        checked.pilots,
        constellation=job.constellation,
        noise_variance=variance,
        estimate=of_estimate(estimate, index) if judged else None,
    )
    H, m, doubts = None, None, [_doubt_accuracy(estimate)]
    if waveguide is not None or reference_row is not None:
        H, m = _separated(estimate, waveguide, reference_row, reference)
    if reference_row is not None:
        doubts.append(
            _doubt_reference(
                checked.sensing.whiten(sample.to(like.device)), measured[index], reference
            )
        )
    result = CaptureEstimate(
        estimate=estimate,
        decisions=None if job.constellation is None else job.decide(estimate),
        channel=H,
        waveguide=m,
        received_snr_db=snr_db,
        noise_variance=measured,
        misfits=misfits,
        doubts=[doubt for doubt in doubts if doubt],
        _job=job,
        _shape=tuple(y.shape),
        _checked=len(index),
    )
    for text in (*(f"the data do not fit the model: {text}" for text in misfits), *result.doubts):
        warnings.warn(text, stacklevel=3)
    return result


def _run(
    frames: torch.Tensor | Frames, job: Job, device: torch.device, progress: bool
) -> tuple[Estimate, torch.Tensor, torch.Tensor, torch.Tensor, torch.Tensor]:
    """The estimate, SNR and noise of all frames; an even sample of valid ones, and its numbers."""
    (total, K, T, M), like = frames.shape, frames[:0]
    # A prior's work grows with the elements, however few the samples are.
    size = K * max(T * M, 16 * job.sensing.num_elements * (job.prior != "none"))
    step, sample = max(_CHUNK_VALUES // size, 1), _Sample(like, most_checked(frames.shape))
    arrays: dict[str, torch.Tensor] = {}
    noise = torch.full((2, total), math.nan, dtype=torch.float64, device="cpu")
    with tqdm(total=total, unit="frame", disable=not progress, delay=_BAR_DELAY) as bar:
        for start in range(0, total, step):
            chunk = slice(start, start + step)
            y, part = frames[chunk], job.of_frames(chunk)
            found = part.receive(y.to(device))
            for field in fields(found):
                if (value := getattr(found, field.name)) is not None:
                    if field.name not in arrays:
                        arrays[field.name] = like.new_empty(
                            (total, *value.shape[1:]), dtype=value.dtype
                        )
                    arrays[field.name][chunk] = value
            if len(valid := found.valid.nonzero().flatten().cpu()):
                noise[:, start + valid] = torch.stack(part.of_frames(valid).measure_noise(y[valid]))
                sample.add(y, start, valid.tolist())
            bar.update(len(y))
    if not sample.numbers:
        raise ValueError(
            f"none of the {total:,} frames is valid: each is all zero or not finite, or has no "
            "signal in its pilots, or an F of too low a rank"
            + ", or its pilots are too far apart"
            * isinstance(job.pilots, ResourceGrid)
        )
    snr_db, variance = noise.to(like.device)
    index = torch.tensor(sample.numbers, device="cpu")
    return replace(found, **arrays), snr_db, variance, sample.frames[: len(index)], index


class _Sample:
    """At most `limit` valid frames, evenly spaced however many there turn out to be."""

    def __init__(self, like: torch.Tensor, limit: int) -> None:
        # One buffer, since small copies that outlive each chunk would fragment the heap.
        self.frames = like.new_empty((limit + 1, *like.shape[1:]))
        self.numbers: list[int] = []
        self._stride, self._seen = 1, 0

    def add(self, y: torch.Tensor, start: int, valid: list[int]) -> None:
        for place in valid:
            if self._seen % self._stride == 0:
                self.frames[len(self.numbers)] = y[place]
                self.numbers.append(start + place)
                if len(self.numbers) == len(self.frames):
                    self.numbers, self._stride = self.numbers[::2], 2 * self._stride
                    self.frames[: len(self.numbers)] = self.frames[::2].clone()
            self._seen += 1


def _check_separation(
    shape: tuple[int, ...],
    sensing: Sensing,
    pilots: Pilots,
    waveguide: torch.Tensor | None,
    row: torch.Tensor | None,
    reference: int,
) -> None:
    B, K, N = *shape[:2], sensing.num_elements
    for name, value in (("waveguide", waveguide), ("reference_row", row)):
        if value is not None and check_complex(name, value, "N").shape not in ((N,), (B, N)):
            raise ValueError(f"{name} must have shape ({N},) or {B, N}, got {tuple(value.shape)}")
    if waveguide is not None and row is not None:
        raise ValueError("give waveguide or reference_row, not both")
    if reference >= K:
        raise ValueError(f"the reference subcarrier must be from 0 to {K - 1}, got {reference}")
    if row is not None and isinstance(pilots, ResourceGrid):
        if pilots.num_users > 1:
            raise ValueError("a reference row is one user's channel; for several give --waveguide")
        if not pilots.active[reference]:
            raise ValueError(
                f"the grid leaves the reference subcarrier {reference} empty; name the one that "
                "the row is for with --reference-subcarrier"
            )


def _separated(
    estimate: Estimate, waveguide: torch.Tensor | None, row: torch.Tensor | None, reference: int
) -> tuple[torch.Tensor, torch.Tensor]:
    G, name = estimate.effective_channel, "waveguide" if row is None else "reference_row"
    given = waveguide if row is None else row
    assert given is not None
    if G.ndim == 4 and row is not None and row.ndim == 2:
        given = given.unsqueeze(1)
    if reference:
        estimate = replace(estimate, effective_channel=G.roll(-reference, -2))
    H, m = estimate.separate(**{name: given})
    return H.roll(reference, -2) if reference else H, m if G.ndim == 3 else m[:, 0]


def _doubt_accuracy(estimate: Estimate) -> str | None:
    if estimate.predicted_nmse is None:
        return None
    predicted = estimate.predicted_nmse[estimate.valid]
    poor = (predicted > 10 ** (POOR_NMSE_DB / 10)).reshape(len(predicted), -1).any(1)
    if poor.double().mean() < _POOR_SHARE:
        return None
    return (
        f"the estimate is poor: in {int(poor.sum()):,} of {len(poor):,} valid frames its predicted "
        f"NMSE is above {POOR_NMSE_DB:g} dB; more states, symbols or SNR, or a designed F, lower it"
    )


def _doubt_reference(y: torch.Tensor, noise: torch.Tensor, reference: int) -> str | None:
    """m is G on the reference subcarrier over the row, so it is no better than that G."""
    power, T = y.abs().square().mean((2, 3)).double().cpu(), y.shape[2]
    signal = power - noise.cpu().nan_to_num()[:, None]
    others = (signal.sum(1) - signal[:, reference]) / max(signal.shape[1] - 1, 1)
    least = torch.maximum(2 * noise.cpu().nan_to_num() / T, _FAINT_REFERENCE * others)
    if not (faint := int((signal[:, reference] <= least).sum())):
        return None
    return (
        f"the reference subcarrier {reference} holds little or no signal in {faint:,} of "
        f"{len(y):,} frames checked, so H and m are mostly noise there, though G is not; give the "
        "row of a subcarrier that is in use, and name it with --reference-subcarrier"
    )
