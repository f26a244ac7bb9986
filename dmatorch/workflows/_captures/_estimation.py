"""Estimate a whole capture, a chunk of frames at a time, and check that it fits the model."""

import copy
import math
import warnings
from dataclasses import replace
from operator import methodcaller
from typing import Any

import torch
from torch import nn
from torch.utils._pytree import tree_map, tree_map_only
from tqdm.auto import tqdm

from dmatorch._core.checks import check_complex, check_count, check_device
from dmatorch.files import Frames
from dmatorch.receivers import (
    DMAParafacReceiver,
    Estimate,
    OFDMReceiver,
    Receiver,
    als,
    closed_form,
)
from dmatorch.system import DMA, Constellation, LDPCCode, ResourceGrid, Sensing, as_sensing
from dmatorch.workflows._captures._misfits import Misfit, contradicted, diagnose, to_check
from dmatorch.workflows._captures._result import CaptureEstimate
from dmatorch.workflows._captures._sample import Link, Sample, mean_power

_METHODS = ("closed-form", "rank-one", "als", "unrolled")
_CHUNK_VALUES = 2**21
_BAR_DELAY = 1.0
_FAINT_REFERENCE = 0.01  # Of a frame's mean power.


@torch.no_grad()
def estimate_capture(
    y: torch.Tensor | Frames,
    training_matrix: torch.Tensor | Sensing,
    pilots: torch.Tensor | ResourceGrid,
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
    like = check_complex("y", y[:0] if isinstance(y, Frames) else y, "KTM")
    device = like.device if device is None else check_device(device)
    if isinstance(receiver, Receiver):
        constellation = constellation or receiver.constellation  # type: ignore[assignment]
        if dma is None and isinstance(receiver.dma, DMA) and torch.is_tensor(training_matrix):
            dma = receiver.dma
    link = Link(as_sensing(training_matrix), pilots, constellation, noise_variance)
    if dma is not None:
        link = link._replace(sensing=_applied(dma, link.sensing), commanded=link.sensing.weights)
    link.check(y.shape)
    link = link._replace(
        sensing=link.sensing.with_weights(link.sensing.weights.detach().to(device)),
        code=None if code_rate is None else LDPCCode(pilots, constellation, code_rate),  # type: ignore[arg-type]
    )
    if reference_row is not None and getattr(pilots, "num_users", 1) > 1:
        raise ValueError("a reference row is one user's channel; for several give --waveguide")
    if check_count("reference_subcarrier", reference_subcarrier, minimum=0) >= y.shape[1]:
        raise ValueError(f"the reference subcarrier must be from 0 to {y.shape[1] - 1}")
    with device:
        method, receiver = _choose(receiver, link, prior, num_iterations, frequency_offset)
    if isinstance(receiver, Receiver):
        prior = receiver.eval().to(device, like.dtype.to_real()).prior
    if link.sensing.num_samples < link.sensing.num_elements and prior is None:
        raise ValueError(
            "fewer samples a symbol than elements need a prior: give --prior geometric "
            "--shape D L, or a --receiver with a prior"
        )

    estimate, levels, num_wrong, sample = _run(y, link, receiver, device, progress)
    misfits = diagnose(sample, None if prior is None and link.grid is None else estimate)
    bits, decoded = (None, None) if link.code is None else _decode(link.code, estimate)
    # If most estimates fail, or no block decodes, what is left is luck.
    if not any(misfit.fatal for misfit in misfits):
        if num_wrong >= estimate.valid.sum():
            misfits.append(Misfit("F, the pilots or the prior does not suit most frames"))
        elif decoded is not None and not decoded.any():
            misfits.append(Misfit("no block decodes; check --code-rate, or leave it out"))
    if any(misfit.fatal for misfit in misfits):
        cleared = replace(estimate, belief=None, paths=None), bits, decoded
        estimate, bits, decoded = tree_map_only(torch.Tensor, torch.zeros_like, cleared)
    elif reference_row is not None:
        _check_reference(sample, reference_subcarrier)
    H, m = _separated(estimate, waveguide, reference_row, reference_subcarrier)
    snr_db, variance = levels.to(like.device).where(estimate.valid, math.nan)
    result = CaptureEstimate(
        estimate=replace(estimate, predicted_nmse=None) if misfits else estimate,
        bits=bits,
        decoded=decoded,
        channel=H,
        waveguide=m,
        received_snr_db=snr_db,
        noise_variance=variance,
        misfits=[misfit.text for misfit in misfits],
        _link=link,
        _method=method,
        _prior="none" if prior is None else type(prior).__name__,
        _checked=len(sample.index),
    )
    for text in [f"the data do not fit the model: {why}" for why in result.misfits] + result.doubts:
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
    receiver: Any, link: Link, prior: nn.Module | None, depth: int | None, offset: bool
) -> tuple[str, str | Receiver]:
    """The method's name; and a layer of our own, or that name if the method is a function."""
    grid, prior = link.grid, copy.deepcopy(prior)
    if not isinstance(receiver, Receiver | None) and receiver not in _METHODS:
        raise ValueError(f"receiver must be a layer or one of {_METHODS}, got {receiver!r}")
    if offset and grid is None:
        raise ValueError("frequency offsets are estimated only for frames on a resource grid")
    if receiver is not None and prior is not None:
        raise ValueError("give a receiver or a prior, not both")
    if receiver is not None and isinstance(receiver, OFDMReceiver) == (grid is None):
        raise ValueError("only an OFDMReceiver takes frames on a resource grid, and no others")
    F = link.sensing.weights.new_ones(1, link.sensing.num_elements)  # Each call brings its own.
    usual = 2 if grid is None and prior is None else 4
    options: dict[str, Any] = {"num_iterations": usual if depth is None else depth, "prior": prior}
    layer: Any
    if grid is not None and receiver is None:
        method, layer = "ofdm", OFDMReceiver(F, grid, **options)
    elif prior is not None or receiver in ("rank-one", "unrolled"):
        method = receiver or "rank-one"
        layer = DMAParafacReceiver(F, rank_one=method == "rank-one", **options)
    elif depth is not None:
        raise ValueError("--iterations is for --method rank-one or unrolled, a prior or a grid")
    elif isinstance(receiver, Receiver):
        method, layer = "saved" if grid is None else "ofdm", copy.deepcopy(receiver)
    else:
        return receiver or "closed-form", receiver or "closed-form"
    layer.constellation = link.constellation
    if method == "ofdm":
        layer.frequency_offset |= offset
    elif method == "saved":
        layer.rank_one |= link.sensing.per_subcarrier
    return method, layer


def _run(
    frames: torch.Tensor | Frames,
    link: Link,
    receiver: str | Receiver,
    device: torch.device,
    progress: bool,
) -> tuple[Estimate, torch.Tensor, int, Sample]:
    """All frames' estimate, their SNR and noise variance `(2, B)`, the number that contradicted
    their estimate, and an even sample of the usable ones."""
    (total, K, T, M), N = frames.shape, link.sensing.num_elements
    # A prior's work grows with the elements, however few the samples are.
    size = K * T * M if getattr(receiver, "prior", None) is None else K * max(T * M, 16 * N)
    levels = torch.full((2, total), math.nan, dtype=torch.float64, device="cpu")
    kept, numbers = frames[:0], torch.arange(0, device="cpu")
    parts, belief, num_wrong = [], None, 0
    chunk = slice(0, 1)  # The first frame shows whether a prior hands a belief on to the next.
    with tqdm(total=total, unit="frame", disable=not progress, delay=_BAR_DELAY) as bar:
        while chunk.start < total:
            y, part = frames[chunk], link.of(chunk)
            usable = part.usable(y)
            found = _receive(receiver, y.to(device), part, usable, belief)
            if len(index := usable.nonzero().flatten()):
                sample = Sample(y[index], part, index)
                levels[:, chunk.start + index] = torch.stack([sample.snr_db, sample.variance])
                if len(wrong := contradicted(sample, found)):
                    usable[wrong] = False
                    num_wrong += len(wrong)
                    found = _receive(receiver, y.to(device), part, usable, belief)
                numbers = torch.cat([numbers, chunk.start + index])
                places = to_check(numbers, frames.shape)
                kept, numbers = torch.cat([kept, y[index]])[places], numbers[places]
            belief, found = found.belief, replace(found, belief=None)
            parts.append(tree_map(methodcaller("to", y.device), found))
            bar.update(len(y))
            step = max(_CHUNK_VALUES // size, 1) if belief is None else 1
            chunk = slice(chunk.stop, chunk.stop + step)
    if not len(numbers):
        raise ValueError(f"none of the {total:,} frames is valid (finite and not all zero)")
    estimate = tree_map(lambda *values: torch.cat(values), *parts)
    return replace(estimate, belief=belief), levels, num_wrong, Sample(kept, link, numbers)


def _receive(
    receiver: str | Receiver, y: torch.Tensor, link: Link, usable: torch.Tensor, belief: Any
) -> Estimate:
    """The estimate of some frames. Those that are not `usable` become invalid."""
    usable, F, pilots = usable.to(y.device), link.sensing, link.pilots
    y = y if usable.all() else y.where(usable[:, None, None, None], 0)
    known = {"training_matrix": F, "noise_variance": link.noise_variance, "belief": belief}
    if isinstance(pilots, ResourceGrid):
        assert isinstance(receiver, OFDMReceiver)
        return receiver(y, grid=pilots, decoder=link.code, **known)
    pilots = pilots.to(y) if pilots.ndim == 1 else pilots.to(y).where(usable[:, None], 1)
    if isinstance(receiver, Receiver):
        return receiver(y, pilots, **known)
    if receiver == "als":
        return als(y, F, pilots)
    return closed_form(y, F, pilots, constellation=link.constellation)


def _decode(code: LDPCCode, estimate: Any) -> tuple[torch.Tensor, torch.Tensor]:
    """The messages, and whether the decoder's soft bits agree with each one's code word."""
    data, valid, bits, decoded = ~code.grid.mask, estimate.valid[:, None], [], []
    for llrs in estimate.llrs.split(max(_CHUNK_VALUES // estimate.llrs[0].numel(), 1)):
        message = code.decode(llrs)
        word = code.constellation.bits(code.encode(message)[..., data]).flatten(-2)
        decoded.append(((code(llrs[..., data, :].flatten(-2)) > 0) == word).all(-1))
        bits.append(message.to(torch.uint8))
    return torch.cat(bits).where(valid[..., None], 0), torch.cat(decoded) & valid


def _check_reference(sample: Sample, reference: int) -> None:
    """m is G on the reference subcarrier over the row, so it is no better than that G."""
    y, noise = sample.frames, sample.variance.nan_to_num()
    least = torch.maximum(2 * noise / y.shape[2], _FAINT_REFERENCE * (mean_power(y) - noise))
    if (mean_power(y[:, reference]) - noise <= least).double().mean() > 0.5:
        raise ValueError(f"the reference subcarrier {reference} holds little or no signal")


def _separated(
    estimate: Estimate, waveguide: torch.Tensor | None, row: torch.Tensor | None, reference: int
) -> tuple[torch.Tensor | None, torch.Tensor | None]:
    """H and m, if one of the two is given."""
    if waveguide is None and row is None:
        return None, None
    G = estimate.effective_channel
    if G.ndim == 4 and row is not None and row.ndim == 2:
        row = row.unsqueeze(1)
    rolled = replace(estimate, effective_channel=G.roll(-reference, -2))
    H, m = rolled.separate(waveguide=waveguide, reference_row=row)
    return H.roll(reference, -2), m if G.ndim == 3 else m[:, 0]
