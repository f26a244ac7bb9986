"""Estimate a whole capture, a chunk of frames at a time, and check that it fits the model."""

import copy
import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import nn
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from tqdm.auto import tqdm

from dmatorch._core.checks import check_complex, check_count, check_device
from dmatorch._core.linalg import energy
from dmatorch._core.repeats import even_sample
from dmatorch.files import Frames
from dmatorch.receivers import (
    DMAParafacReceiver,
    Estimate,
    OFDMEstimate,
    OFDMReceiver,
    Receiver,
    als,
    closed_form,
)
from dmatorch.system import DMA, Constellation, LDPCCode, ResourceGrid, Sensing, as_sensing
from dmatorch.workflows._captures._misfits import GROSS, check_link, diagnose, most_checked
from dmatorch.workflows._captures._noise import (
    Misfit,
    Noise,
    Pilots,
    Sample,
    mean_power,
    of_frames,
    pilots_of,
    usable_frames,
)
from dmatorch.workflows._captures._result import CaptureEstimate, Job

_METHODS = ("closed-form", "rank-one", "als", "unrolled")
_DEPTH = 4  # With a prior, and on a grid.
_CHUNK_VALUES, _NOISE_SUBCARRIERS = 2**21, 256
_BAR_DELAY = 1.0
_ROUNDING = 1e-14  # Of single-precision samples, in power.
_POOR_NMSE_DB, _POOR_SHARE = -6, 0.1
_FAINT_REFERENCE = 0.01  # Of a frame's mean power.


@torch.no_grad()
def estimate_capture(
    y: torch.Tensor | Frames,
    training_matrix: torch.Tensor | Sensing,
    pilots: Pilots,
    *,
    receiver: str | Receiver | None = None,
    prior: nn.Module | None = None,
    num_iterations: int | None = None,
    dma: DMA | None = None,
    constellation: Constellation | None = None,
    frequency_offset: bool = False,
    code_rate: float | None = None,
    noise_variance: float | None = None,
    waveguide: torch.Tensor | None = None,
    reference_row: torch.Tensor | None = None,
    reference_subcarrier: int = 0,
    device: str | torch.device | None = None,
    progress: bool = False,
) -> CaptureEstimate:
    """What `dmatorch estimate` does: estimate each frame, measure its SNR, and check the fit.

    A frame whose estimate leaves a tenth of its signal unexplained is invalid. If the whole
    capture contradicts the model, every frame is, and `misfits` says how. A smaller misfit leaves
    the frames valid, but without a predicted error. There is a warning for each misfit.

    Args:
        y: frames `(B, K, T, M)`, or those of `ArrayFile.frames`, which are read a chunk at a time.
        training_matrix: F `(P, N)` or `(B, P, N)`, or a `Sensing`.
        pilots: the first symbols `(count,)` or `(B, count)`, or an OFDM frame's `ResourceGrid`.
        receiver: "closed-form", "rank-one", "als" or "unrolled"; or a layer, for its prior and
            its settings. The default is the closed form, and on a grid an `OFDMReceiver`.
        prior: for a new layer. One with memory, such as `TrackingPrior`, takes the frames as
            consecutive ones of the same users.
        num_iterations: of a new layer; 4 with a prior or a grid, and otherwise 2.
        dma: the array that was set to F. For a bare F, the default is the layer's.
        constellation: decide the symbols on it. The default is the layer's, and a grid needs one.
        frequency_offset: on a grid, estimate each user's.
        code_rate: on a grid, that of the data's `LDPCCode`, whose decoder then joins the loop.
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
    like = check_complex("y", y[:0] if isinstance(y, Frames) else y, "KTM")[:0]
    like = like if device is None else like.to(check_device(device))
    if isinstance(receiver, Receiver):
        constellation = constellation or receiver.constellation  # type: ignore[assignment]
        if dma is None and isinstance(receiver.dma, DMA) and torch.is_tensor(training_matrix):
            dma = receiver.dma
    commanded = as_sensing(training_matrix)
    sensing = commanded if dma is None else _applied(dma, commanded)
    check_link(y.shape, sensing, pilots, constellation, noise_variance)
    if reference_row is not None and getattr(pilots, "num_users", 1) > 1:
        raise ValueError("a reference row is one user's channel; for several give --waveguide")
    if check_count("reference_subcarrier", reference_subcarrier, minimum=0) >= y.shape[1]:
        raise ValueError(f"the reference subcarrier must be from 0 to {y.shape[1] - 1}")
    with like.device:
        method, layer = _choose(receiver, prior, num_iterations, sensing, pilots, frequency_offset)
    if layer is not None:
        layer.constellation = constellation  # type: ignore[assignment]
        layer.eval().to(like.device, like.dtype.to_real())
    job = Job(
        shape=tuple(y.shape),
        sensing=sensing.with_weights(sensing.weights.detach().to(like.device)),
        commanded=None if dma is None else commanded.weights,
        pilots=pilots,
        method=method,
        layer=layer,
        constellation=constellation,
        code=None if code_rate is None else LDPCCode(pilots, constellation, code_rate),  # type: ignore[arg-type]
        noise_variance=noise_variance,
    )

    estimate, (snr_db, measured, contradicted), frames, index = _run(y, job, like.device, progress)
    sample = Sample.of(frames, of_frames(job.sensing, index), pilots_of(pilots, index))
    judged = estimate if job.prior != "none" or method == "ofdm" else None
    misfits = diagnose(sample, constellation, noise_variance, judged, index)
    bits, decoded = (None, None) if job.code is None else _decode(job.code, estimate)
    # If most estimates fail, or no block decodes, what is left is luck.
    if not any(misfit.fatal for misfit in misfits):
        if contradicted.sum() >= estimate.valid.sum():
            misfits.append(Misfit("F, the pilots or the prior does not suit most frames", True))
        elif decoded is not None and not decoded.any():
            misfits.append(Misfit("no block decodes; check --code-rate, or leave it out", True))
    if any(misfit.fatal for misfit in misfits):
        cleared = replace(estimate, belief=None, paths=None), bits, decoded
        estimate, bits, decoded = tree_map_only(torch.Tensor, torch.zeros_like, cleared)
    if misfits:
        estimate = replace(estimate, predicted_nmse=None)
    H = m = None
    if waveguide is not None or reference_row is not None:
        if reference_row is not None and estimate.valid.any():
            _check_reference(sample.frames, measured[index], reference_subcarrier)
        H, m = _separated(estimate, waveguide, reference_row, reference_subcarrier)
    result = CaptureEstimate(
        estimate=estimate,
        decisions=None if constellation is None else _decide(estimate, pilots, constellation),
        bits=bits,
        decoded=decoded,
        channel=H,
        waveguide=m,
        received_snr_db=snr_db.to(estimate.valid.device).where(estimate.valid, math.nan),
        noise_variance=measured.to(estimate.valid.device).where(estimate.valid, math.nan),
        misfits=[misfit.text for misfit in misfits],
        doubts=_doubts(estimate),
        _job=job,
        _checked=len(index),
    )
    for text in result.misfits:
        warnings.warn(f"the data do not fit the model: {text}", stacklevel=3)
    for text in result.doubts:
        warnings.warn(text, stacklevel=3)
    return result


def _applied(dma: DMA, commanded: Sensing) -> Sensing:
    """What the array makes of F. One frame's bad F spoils only that frame."""
    if not commanded.batch_shape:
        return dma(commanded)
    F = commanded.weights
    finite = F.isfinite().flatten(1).all(1)
    F = F.index_put((~finite,), F[finite.byte().argmax()])
    parts = [dma(commanded.with_weights(part)) for part in F.split(16)]
    weights = torch.cat([part.weights for part in parts])
    weights[~finite] = math.nan
    return parts[0].with_weights(weights)


def _choose(
    receiver: str | Receiver | None,
    prior: nn.Module | None,
    depth: int | None,
    sensing: Sensing,
    pilots: Pilots,
    offset: bool,
) -> tuple[str, Receiver | None]:
    """The method's name, and a layer of our own unless the method is a plain function."""
    on_grid = isinstance(pilots, ResourceGrid)
    layer: Receiver | None = None
    stand_in = sensing.weights.new_ones(1, sensing.num_elements)  # Each call brings its own F.
    if offset and not on_grid:
        raise ValueError("frequency offsets are estimated only for frames on a resource grid")
    if receiver is not None and prior is not None:
        raise ValueError("give a receiver or a prior, not both")
    if receiver is not None and on_grid != isinstance(receiver, OFDMReceiver):
        raise ValueError("only an OFDMReceiver takes frames on a resource grid, and no others")
    usual = _DEPTH if on_grid or prior is not None else 2
    options = {"num_iterations": usual if depth is None else depth, "prior": copy.deepcopy(prior)}
    if isinstance(pilots, ResourceGrid) and receiver is None:
        method, layer = "ofdm", OFDMReceiver(stand_in, pilots, **options)  # type: ignore[arg-type]
    elif prior is not None or receiver in ("rank-one", "unrolled"):
        method = str(receiver or "rank-one")
        layer = DMAParafacReceiver(stand_in, rank_one=method == "rank-one", **options)  # type: ignore[arg-type]
    elif depth is not None:
        raise ValueError("--iterations is for --method rank-one or unrolled, a prior or a grid")
    elif isinstance(receiver, Receiver):
        method, layer = "ofdm" if on_grid else "saved", copy.deepcopy(receiver)
    elif (method := receiver or "closed-form") not in _METHODS:
        raise ValueError(f"receiver must be a layer or one of {_METHODS}, got {receiver!r}")
    if isinstance(layer, OFDMReceiver):
        layer.frequency_offset |= offset
    elif method == "saved" and isinstance(layer, DMAParafacReceiver):
        layer.rank_one |= sensing.per_subcarrier
    if sensing.num_samples < sensing.num_elements and (layer is None or layer.prior is None):
        raise ValueError(
            f"{sensing.num_samples} samples a symbol for N = {sensing.num_elements} elements need "
            "a prior: give --prior geometric --shape D L, or a --receiver with a prior"
        )
    return method, layer


def _run(
    frames: torch.Tensor | Frames, job: Job, device: torch.device, progress: bool
) -> tuple[Estimate, torch.Tensor, torch.Tensor, torch.Tensor]:
    """All frames' estimate and `_measure`; an even sample of the usable ones, and its numbers."""
    (total, K, T, M), has_prior = job.shape, job.prior != "none"
    # A prior's work grows with the elements, however few the samples are.
    size = K * max(T * M, 16 * job.sensing.num_elements if has_prior else 0)
    measures = torch.full((3, total), math.nan, dtype=torch.float64, device="cpu")
    sample, numbers = frames[:0], torch.arange(0, device="cpu")
    whole = belief = None
    # The first frame goes alone, and shows whether the prior hands a belief on to the next.
    chunk = slice(0, 1 if has_prior else max(_CHUNK_VALUES // size, 1))
    with tqdm(total=total, unit="frame", disable=not progress, delay=_BAR_DELAY) as bar:
        while chunk.start < total:
            y, sensing = frames[chunk], of_frames(job.sensing, chunk)
            pilots = pilots_of(job.pilots, chunk)
            usable = usable_frames(y, sensing, pilots)
            found = _receive(job, y.to(device), sensing, pilots, usable, belief)
            if len(index := usable.nonzero().flatten()):
                part = Sample.of(y[index], of_frames(sensing, index), pilots_of(pilots, index))
                measures[:, chunk.start + index] = _measure(part, found.residual[index], job)
                numbers = torch.cat([numbers, chunk.start + index])
                kept = even_sample(numbers, most_checked(job.shape))
                sample, numbers = torch.cat([sample, y[index]])[kept], numbers[kept]
            measures[2, chunk] = (measures[2, chunk] == 1) & found.valid.cpu()
            if (wrong := measures[2, chunk].bool()).any():
                found = _receive(job, y.to(device), sensing, pilots, usable & ~wrong, belief)
            belief, found = found.belief, replace(found, belief=None)
            if whole is None:
                whole = tree_map(lambda v: y.new_empty((total, *v.shape[1:]), dtype=v.dtype), found)  # noqa: B023
            for target, values in zip(tree_leaves(whole), tree_leaves(found), strict=True):
                target[chunk] = values
            bar.update(len(y))
            step = max(_CHUNK_VALUES // size, 1) if belief is None else 1
            chunk = slice(chunk.stop, chunk.stop + step)
    if whole is None or not len(numbers):
        raise ValueError(f"none of the {total:,} frames is valid (finite and not all zero)")
    return replace(whole, belief=belief), measures, sample, numbers


def _receive(
    job: Job, y: torch.Tensor, sensing: Sensing, pilots: Pilots, usable: torch.Tensor, belief: Any
) -> Estimate:
    """The estimate of some frames. Those that are not `usable` become invalid."""
    usable = usable.to(y.device)
    y = y if usable.all() else y.where(usable[:, None, None, None], 0)
    known = {"training_matrix": sensing, "noise_variance": job.noise_variance, "belief": belief}
    if isinstance(pilots, ResourceGrid):
        assert job.layer is not None
        return job.layer(y, grid=pilots, decoder=job.code, **known)
    pilots = pilots.to(y) if pilots.ndim == 1 else pilots.to(y).where(usable[:, None], 1)
    if job.layer is not None:
        return job.layer(y, pilots, **known)
    if job.method == "als":
        return als(y, sensing, pilots)
    return closed_form(y, sensing, pilots, constellation=job.constellation)


def _measure(sample: Sample, residual: torch.Tensor, job: Job) -> torch.Tensor:
    """`(3, B)`: each frame's SNR in dB and noise variance, NaN if its size cannot tell, and 1 if
    its estimate leaves much more than that noise."""
    y, sensing = sample.in_use(_NOISE_SUBCARRIERS)
    noise, total = sample.noise(y, sensing, sample.fit(y).left, job.noise_variance), mean_power(y)
    variance = noise.variance.maximum(_ROUNDING * total)
    snr_db = 10 * (total / variance - 1).clamp_min(_ROUNDING).log10()
    # Whatever the empty subcarriers hold is in the residual too, and is no fault of the estimate.
    whole, used = energy(sample.frames, 3), energy(sample.frames[:, sample.band], 3)
    unexplained = residual.cpu().double().square() * whole - (whole - used)
    left = Noise(unexplained / len(sample.band) / y[0, 0].numel(), y[0].numel())
    wrong = (left.share(noise, y) > GROSS) & (
        left.variance > max(left.chance(noise), 2 * sample.slack) * variance
    )
    return torch.stack([snr_db, variance, wrong])


def _decode(code: LDPCCode, estimate: Estimate) -> tuple[torch.Tensor, torch.Tensor]:
    """The messages, and whether the decoder's soft bits agree with each one's code word."""
    assert isinstance(estimate, OFDMEstimate)
    data, bits, decoded = ~code.grid.mask, [], []
    for llrs in estimate.llrs.split(max(_CHUNK_VALUES // estimate.llrs[0].numel(), 1)):
        message = code.decode(llrs)
        word = code.constellation.bits(code.encode(message)[..., data]).flatten(-2)
        decoded.append(((code(llrs[..., data, :].flatten(-2)) > 0) == word).all(-1))
        bits.append(message.to(torch.uint8))
    valid = estimate.valid[:, None]
    return torch.cat(bits).where(valid[..., None], 0), torch.cat(decoded) & valid


def _decide(estimate: Estimate, pilots: Pilots, constellation: Constellation) -> torch.Tensor:
    """The nearest points, with the pilots in place; 0 in an invalid frame."""
    s = estimate.symbols
    if isinstance(pilots, ResourceGrid):
        is_pilot = pilots.mask.to(s.device)
    else:
        is_pilot = torch.arange(s.shape[-1], device=s.device) < pilots.shape[-1]
    valid = estimate.valid.reshape(-1, *[1] * (s.ndim - 1))
    return s.where(is_pilot, constellation.nearest(s)).where(valid, 0)


def _doubts(estimate: Estimate) -> list[str]:
    if estimate.predicted_nmse is None:
        return []
    poor = (estimate.predicted_nmse[estimate.valid] > 10 ** (_POOR_NMSE_DB / 10)).double().mean()
    if poor < _POOR_SHARE:
        return []
    return [f"the estimate is poor: {poor:.0%} of its predicted NMSEs are above {_POOR_NMSE_DB} dB"]


def _check_reference(y: torch.Tensor, noise: torch.Tensor, reference: int) -> None:
    """m is G on the reference subcarrier over the row, so it is no better than that G."""
    noise = noise.nan_to_num()
    least = torch.maximum(2 * noise / y.shape[2], _FAINT_REFERENCE * (mean_power(y) - noise))
    if (mean_power(y[:, reference]) - noise <= least).double().mean() > 0.5:
        raise ValueError(f"the reference subcarrier {reference} holds little or no signal")


def _separated(
    estimate: Estimate, waveguide: torch.Tensor | None, row: torch.Tensor | None, reference: int
) -> tuple[torch.Tensor, torch.Tensor]:
    G = estimate.effective_channel
    if G.ndim == 4 and row is not None and row.ndim == 2:
        row = row.unsqueeze(1)
    rolled = replace(estimate, effective_channel=G.roll(-reference, -2))
    H, m = rolled.separate(waveguide=waveguide, reference_row=row)
    return H.roll(reference, -2), m if G.ndim == 3 else m[:, 0]
