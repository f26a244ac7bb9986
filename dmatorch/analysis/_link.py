"""Simulate, receive and score: the one path of training, tuning and Monte Carlo sweeps."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import nn

from dmatorch import receivers
from dmatorch.analysis._metrics import ber, bit_information, nmse, ser
from dmatorch.receivers import Estimate
from dmatorch.system import (
    Constellation,
    Frames,
    GridFrames,
    ResourceGrid,
    Sensing,
    as_sensing,
    simulate,
)

Weights = torch.Tensor | Sensing
# The F of a sequence's frame, from its index and the belief that the frame before it left.
Schedule = Callable[[int, Any], Weights]


@dataclass(frozen=True, kw_only=True, eq=False)
class Truth:
    """What a metric may know of a batch, and a receiver may not.

    Attributes:
        frames: what the scenario drew.
        training_matrix: the F or the `Sensing` that the receiver was told of.
        noise_variance: `(B,)`.
        num_pilots: how many of the first symbols were known, if there is no `grid`.
        grid: the frames' `ResourceGrid`, or None.
        constellation: that of the data.
        code: the `LDPCCode` of the data, or None.
        previous: in a sequence, the estimate of the frame before; None at first.
        setting: in a sweep, the point's `Setting`.
    """

    frames: Any
    training_matrix: Any
    noise_variance: torch.Tensor
    num_pilots: int
    grid: Any = None
    constellation: Any = None
    code: Any = None
    previous: Estimate | None = None
    setting: Any = None


# One value `(B,)` for each frame, or None if this estimate does not allow it.
Metric = Callable[[Estimate, Truth], torch.Tensor | None]


class Outcome(NamedTuple):
    """Each metric's `values`, and `valid`: `(B,)`, or `(B, frames)` for a sequence."""

    values: dict[str, torch.Tensor]
    valid: torch.Tensor
    seconds: float  # in the receiver and the choice of states
    sensing: Sensing  # what the receiver was told of in the last frame


def run_link(
    receiver: Any,
    frames: Frames | GridFrames | list[Any],
    snr_db: float | torch.Tensor,
    *,
    metrics: Sequence[str] | Mapping[str, Metric] = ("nmse_db",),
    training_matrix: Weights | Schedule | Literal["chosen"] | None = None,
    dma: Callable[[Any], Weights] | None = None,
    sent_through: Callable[[Any], Weights] | Weights | None = None,
    num_pilots: int = 1,
    grid: ResourceGrid | None = None,
    constellation: Constellation | None = None,
    code: Any = None,
    decoder: Any = None,
    setting: Any = None,
    oracle: bool = False,
    **noise: Any,
) -> Outcome:
    """Send `frames` at `snr_db`, receive them and score the estimate, differentiably.

    Args:
        receiver: a module that is called like the layers, or a function `(y, F, pilots or grid)`.
        frames: one batch, or a list of consecutive ones, through which the belief is handed on.
            They go to the weights' device and dtype.
        metrics: names in `METRICS`, or functions by name.
        training_matrix: F, by default the receiver's own; or a function of a frame's index and
            the last belief; or "chosen", for the receiver's F and then `choose_states`.
        dma: turns a bare F into the weights that the receiver is told of; by default its own.
        sent_through: what the frames go through instead: another DMA, or fixed weights.
        grid: by default the receiver's, as is `constellation`.
        code: an `LDPCCode`, whose code words then replace the data.
        decoder: for the loop of an `OFDMReceiver`.
        setting: for the metrics' `Truth`.
        oracle: give a function `truth=` too.
        noise: `simulate`'s options.
    """
    if not isinstance(metrics, Mapping):
        metrics = {name: METRICS[name] for name in metrics}
    grid = grid or getattr(receiver, "grid", None)
    constellation = constellation or getattr(receiver, "constellation", None)
    dma = dma or getattr(receiver, "dma", None)
    schedule = _schedule(receiver, training_matrix, callable(sent_through) or dma is not None)
    estimate, scores, flags, seconds = None, [], [], 0.0
    for index, batch in enumerate(frames if isinstance(frames, list) else [frames]):
        if isinstance(batch, GridFrames) != (grid is not None):
            needed = "(H, m, s)" if grid is None else "(H, m, s, ν) on its grid"
            raise ValueError(f"a {type(receiver).__name__} needs frames of {needed}")
        began = time.perf_counter()
        F = schedule(index, None if estimate is None else estimate.belief)
        seconds += time.perf_counter() - began
        told = F if dma is None or isinstance(F, Sensing) else dma(F)
        actual = sent_through(F) if callable(sent_through) else sent_through
        like = as_sensing(told).weights
        batch = _placed(batch, like)
        if code is not None:
            batch = batch._replace(symbols=code.fill(batch.symbols))
        weights = told if actual is None else actual.to(like.device)
        y, variance = simulate(batch, weights, snr_db, **noise)
        truth = Truth(
            frames=batch,
            training_matrix=told,
            noise_variance=variance,
            num_pilots=num_pilots,
            grid=grid,
            constellation=constellation,
            code=code,
            previous=estimate,
            setting=setting,
        )
        began = time.perf_counter()
        estimate = _receive(receiver, y, truth, decoder, oracle)
        flags.append(estimate.valid.cpu().to(like.device))  # It waits for the device.
        seconds += time.perf_counter() - began
        scores.append(_score(metrics, estimate, truth))
    if not isinstance(frames, list):
        return Outcome(scores[0], flags[0], seconds, as_sensing(told))
    values = {}
    for name, last in scores[-1].items():  # One that looks back has no value in the first frame.
        missing = torch.full_like(last, torch.nan, dtype=torch.float32)
        values[name] = torch.stack([score.get(name, missing) for score in scores], 1)
    return Outcome(values, torch.stack(flags, 1), seconds, as_sensing(told))


def _schedule(receiver: Any, F: Any, bare: bool) -> Schedule:
    if callable(F):
        return F
    if isinstance(F, Weights):
        return lambda *_: F
    own = receiver.beamformer() if bare else receiver.training_matrix
    if F is None:
        return lambda *_: own
    array = receiver.dma or getattr(receiver.prior, "dma", None)

    def chosen(index: int, belief: Any) -> Weights:
        if index == 0:
            return own
        if belief is None or array is None:
            raise ValueError("chosen states need a prior with memory, such as TrackingPrior")
        return receivers.choose_states(belief, array, as_sensing(own).num_states)

    return chosen


def _placed(frames: Any, like: torch.Tensor) -> Any:
    def placed(part: torch.Tensor) -> torch.Tensor:
        return part.to(like if part.is_complex() else like.real)

    return frames._make(map(placed, frames))


def _receive(receiver: Any, y: torch.Tensor, truth: Truth, decoder: Any, oracle: bool) -> Estimate:
    """The pilots are a copy, through which a receiver cannot reach the data."""
    known = truth.grid or truth.frames.symbols[:, : truth.num_pilots].clone()
    if isinstance(receiver, nn.Module):
        options = {"noise_variance": truth.noise_variance, "training_matrix": truth.training_matrix}
        if truth.previous is not None and truth.previous.belief is not None:
            options["belief"] = truth.previous.belief
        if decoder is not None:
            options["decoder"] = decoder
        if truth.grid is None:
            estimate = receiver(y, known, **options)
        else:
            estimate = receiver(y, grid=known, **options)
    elif oracle:
        estimate = receiver(y, truth.training_matrix, known, truth=truth)
    else:
        estimate = receiver(y, truth.training_matrix, known)
    if not isinstance(estimate, Estimate):
        raise TypeError(f"a receiver must return an Estimate, got {type(estimate).__name__}")
    return estimate


def _score(
    metrics: Mapping[str, Metric], estimate: Estimate, truth: Truth
) -> dict[str, torch.Tensor]:
    values, B = {}, len(truth.frames.channel)
    for name, metric in metrics.items():
        if (value := metric(estimate, truth)) is None:
            continue
        if value.shape != (B,):
            raise ValueError(
                f"metric {name!r} must give one value for each of {B} frames, "
                f"got shape {tuple(value.shape)}"
            )
        values[name] = value
    return values


def _over_users(values: torch.Tensor | None, truth: Truth) -> torch.Tensor | None:
    return values if values is None or truth.grid is None else values.mean(-1)


def _nmse(estimate: Estimate, truth: Truth) -> torch.Tensor | None:
    return _over_users(nmse(estimate.effective_channel, truth.frames.effective_channel), truth)


def _ser(estimate: Estimate, truth: Truth) -> torch.Tensor | None:
    if truth.grid is not None and not truth.grid.num_data:
        return None
    known = {"num_pilots": truth.num_pilots, "grid": truth.grid}
    errors = ser(estimate.symbols, truth.frames.symbols, truth.constellation, **known)
    return _over_users(errors, truth)


def _of_soft_bits(function: Callable[..., torch.Tensor | None]) -> Metric:
    """The metric of `function(llrs, truth)`, which gives a value for each user."""

    def metric(estimate: Estimate, truth: Truth) -> torch.Tensor | None:
        llrs = getattr(estimate, "llrs", None)
        if llrs is None or not truth.grid.num_data:
            return None
        return _over_users(function(llrs, truth), truth)

    return metric


def _ber(llrs: torch.Tensor, truth: Truth) -> torch.Tensor:
    return ber(llrs, truth.frames.symbols, truth.constellation, truth.grid)


def _lost_bits(llrs: torch.Tensor, truth: Truth) -> torch.Tensor:
    found = bit_information(llrs, truth.frames.symbols, truth.constellation, truth.grid)
    return (truth.constellation.bits_per_symbol - found).clamp_min(0)


def _block_errors(llrs: torch.Tensor, truth: Truth) -> torch.Tensor | None:
    return None if truth.code is None else truth.code.block_errors(llrs, truth.frames.symbols)


# Those that end in `_db` are power ratios, to be averaged and then put in dB. On a grid each is a
# mean over the users. `lost_bits` is the soft bits' cross-entropy, in bits a symbol.
METRICS: dict[str, Metric] = {
    "nmse_db": _nmse,
    "predicted_nmse_db": lambda estimate, truth: _over_users(estimate.predicted_nmse, truth),
    "ser": _ser,
    "ber": _of_soft_bits(_ber),
    "lost_bits": _of_soft_bits(_lost_bits),
    "bler": _of_soft_bits(_block_errors),
    "iterations": lambda estimate, _: estimate.iterations,
}
