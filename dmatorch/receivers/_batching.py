"""The way into and out of every receiver: batch axes, pieces, scale and invalid frames."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import torch
from torch.utils import _pytree as pytree

from dmatorch._core.checks import (
    broadcast_batches,
    check_complex,
    check_variance,
    has_derivative,
    is_eager,
    within,
)
from dmatorch._core.kept import Kept
from dmatorch._core.linalg import scaled
from dmatorch.receivers._estimate import Estimate
from dmatorch.receivers._screening import (
    Inverts,
    MatrixScreen,
    Screened,
    carry_pilots,
    check_shapes,
    screen_frames,
    screen_pilots,
)
from dmatorch.system import Sensing, as_sensing, factorise

# On a CPU a batch is solved in pieces of about this many samples, whose temporaries stay in cache.
_PIECE_SAMPLES, _LEAST_PIECE = 256 * 8 * 10 * 32, 256
# What an invalid frame has in place of 0.
_INVALID = {"residual": 1, "predicted_nmse": 1, "paths": math.nan}

Result = TypeVar("Result", bound=Estimate)


@dataclass(kw_only=True)
class Problem:
    """B frames in white noise. A solver gets them finite, not zero and at a moderate scale."""

    y: torch.Tensor  # (B, K, T, M)
    sensing: Sensing  # one for all frames, or one each
    factors: Any  # its `Factorisation`, for a solver that inverts it
    pilots: Any  # (B, number of pilots); None on a grid
    noise_variance: Any  # (B,), or None
    init: Any  # (B, T, N), the start of ALS
    belief: Any  # with B first
    batch: torch.Size  # the caller's batch axes
    alone: bool  # one frame that no derivative passes through
    energy: Any = None  # (B,), ‖y‖²
    unit: Any = None  # (B,), what the caller's y was divided by, if anything

    def select(self, index: torch.Tensor | slice) -> "Problem":
        """The frames at `index`."""
        names = ("y", "pilots", "noise_variance", "init", "belief", "energy", "unit")
        chosen = map_tensors(itemgetter(index), {name: getattr(self, name) for name in names})
        if self.sensing.batch_shape:
            chosen["sensing"] = self.sensing.with_weights(self.sensing.weights[index])
        return replace(self, **chosen)


def receive(
    solver: Callable[[Problem], Result],
    y: torch.Tensor,
    training_matrix: torch.Tensor | Sensing,
    pilots: torch.Tensor | None,
    inverts: Inverts,
    *,
    noise_variance: float | torch.Tensor | None = None,
    init: torch.Tensor | None = None,
    belief: Any = None,
    kept: Kept | None = None,
    whole_batch: bool = False,
) -> Result:
    """Check the arguments, run `solver` on them, and give its result the caller's shape.

    What depends on the weights alone is `kept` for as long as they stay the same. A solver that
    needs the `whole_batch` at once gets no pieces of it.
    """
    if belief is not None and inverts is not None:
        raise ValueError("belief= is for a prior with memory, and this receiver has no prior")
    dtype, device = check_complex("y", y, "KTP").dtype, y.device
    F = training_matrix.weights if isinstance(training_matrix, Sensing) else training_matrix
    check_complex("the training matrix", F, "PN")
    variance = None if noise_variance is None else check_variance(noise_variance, y)
    given = [value for value in (y, F, pilots, variance, init) if value is not None]
    eager = is_eager(*given)
    screen: Any = MatrixScreen(dtype, device, inverts, eager)

    autocast = not y.is_meta and torch.is_autocast_enabled(device.type)
    with torch.autocast(device.type, enabled=False) if autocast else nullcontext():
        if kept is not None and F is training_matrix and F.ndim == 2:
            weights: Screened = kept(screen, F)
        else:
            weights = screen(as_sensing(training_matrix, kept))
        noisy, sensing, good_weights, size, factors = weights
        check_shapes(y, sensing, pilots)
        own_weights = sensing.batch_shape
        batch = broadcast_batches(
            y=y.shape[:-3],
            training_matrix=own_weights,
            pilots=() if pilots is None else pilots.shape[:-1],
            noise_variance=() if variance is None else variance.shape,
            init=() if init is None else init.shape[:-2],
        )
        y = noisy.whiten(y).resolve_conj()
        y = y if sensing.weights.dtype == dtype else y.to(sensing.weights.dtype)
        good_pilots = good_variance = None
        if pilots is not None:
            pilots, good_pilots = screen_pilots(pilots.to(y), eager)
        if variance is not None and not (eager and within(variance, -1, math.inf)):
            good_variance = variance.isfinite() & (variance >= 0)
        for good in (good_weights, good_pilots, good_variance):
            if good is not None:  # A frame that cannot be used is emptied, and so is invalid.
                y = y.where(good[..., None, None, None], 0)
        if own_weights:
            axes = 2 + sensing.per_subcarrier
            sensing = sensing.with_weights(_flat(batch, sensing.weights, axes))
        problem = Problem(
            y=_flat(batch, y, 3),
            sensing=sensing,
            factors=factors,
            pilots=None if pilots is None else _flat(batch, pilots, 1),
            noise_variance=None if variance is None else _flat(batch, variance.to(y.real), 0),
            init=None if init is None else _flat(batch, init.to(y), 2),
            belief=None if belief is None else map_tensors(partial(_flat_belief, batch), belief),
            batch=batch,
            alone=eager and batch.numel() == 1 and not any(map(has_derivative, given)),
        )
        B, step = problem.y.shape[0], max(_PIECE_SAMPLES // math.prod(y.shape[-3:]), _LEAST_PIECE)
        if whole_batch or not eager or 2 * step > B or not y.is_cpu:
            result = _solve(solver, problem, screen, size)
        else:
            pieces = (problem.select(slice(start, start + step)) for start in range(0, B, step))
            results = [_solve(solver, piece, screen, size) for piece in pieces]
            joined = map_tensors(lambda *parts: torch.cat(parts), *map(vars, results))
            result = replace(results[0], **joined)

    if y.dtype != dtype:
        narrow = {torch.complex128: dtype, torch.float64: dtype.to_real()}
        result = _mapped(result, lambda _, value: value.to(narrow.get(value.dtype, value.dtype)))
    if len(batch) != 1:
        result = _mapped(result, lambda _, value: value.reshape((*batch, *value.shape[1:])))
    return result


def map_tensors(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """`function` of each tensor in a pytree, and of those in its place in the `others`."""
    return pytree.tree_map(
        lambda leaf, *rest: function(leaf, *rest) if torch.is_tensor(leaf) else leaf, tree, *others
    )


def where_frames(chosen: torch.Tensor, value: torch.Tensor, otherwise: Any) -> torch.Tensor:
    """`value (B, ...)` in the frames that are `chosen (B,)`."""
    return torch.where(chosen.reshape(-1, *[1] * (value.ndim - 1)), value, otherwise)


def _solve(
    solver: Callable[[Problem], Result], problem: Problem, screen: MatrixScreen, size: float | None
) -> Result:
    """The solver's result in the frames' own scale, with invalid frames cleared."""
    if problem.factors is None and screen.inverts is not None:
        problem.factors = factorise(problem.sensing)
    problem.y, norms, unit, usable = screen_frames(problem.y, problem.sensing, size, screen.eager)
    problem.energy, problem.unit = norms * norms, unit
    if unit is not None and problem.noise_variance is not None:
        problem.noise_variance = problem.noise_variance.where(usable, 0) / unit / unit
    result = solver(problem)
    valid = result.valid
    if problem.pilots is not None and problem.pilots.shape[1] > 1:
        valid = valid & carry_pilots(problem.y, problem.pilots)
    if unit is None:  # Whatever is not finite then shows in the residual.
        eager = problem.alone or is_eager(result.residual)
        finite = eager and within(result.residual, -1, math.inf)
        if finite and (valid.item() if problem.alone else valid.all()):
            return result
    else:
        valid, result = valid & usable, _mapped(result, partial(_rescaled, unit))
    for value in (result.effective_channel, result.symbols):
        valid = valid & value.detach().flatten(1).sum(1).isfinite()

    def cleared(name: str, value: torch.Tensor) -> torch.Tensor:
        blank = _INVALID.get(name, 0) if value.is_floating_point() else 0
        return where_frames(valid, value, value.new_full((), blank))

    if (belief := problem.belief) is None:
        return _mapped(result, cleared)
    after_loss = belief.skipped() if hasattr(belief, "skipped") else belief
    belief = map_tensors(partial(where_frames, valid), result.belief, after_loss)
    return replace(_mapped(result, cleared), belief=belief)


def _flat(batch: torch.Size, tensor: torch.Tensor, num_axes: int) -> torch.Tensor:
    """`tensor` with the `batch` as one axis before its last `num_axes`."""
    shape, first = tensor.shape, tensor.ndim - num_axes
    if shape[:first] != batch:
        tensor = tensor.expand((*batch, *shape[first:]))
    return tensor if len(batch) == 1 else tensor.reshape((math.prod(batch), *shape[first:]))


def _flat_belief(batch: torch.Size, value: torch.Tensor) -> torch.Tensor:
    if value.shape[: len(batch)] != batch:
        raise ValueError(
            f"the belief is of another batch: the frames' batch axes are {tuple(batch)}, and it "
            f"holds a tensor of shape {tuple(value.shape)}"
        )
    return _flat(batch, value, value.ndim - len(batch))


def _mapped(result: Result, change: Callable[[str, torch.Tensor], torch.Tensor]) -> Result:
    fields: dict[str, Any] = {
        name: change(name, x) if torch.is_tensor(x) else map_tensors(partial(change, name), x)
        for name, x in vars(result).items()
        if x is not None
    }
    return type(result)(**fields)


def _rescaled(unit: torch.Tensor, name: str, value: torch.Tensor) -> torch.Tensor:
    if name == "effective_channel":
        return scaled(value, unit)
    return value * unit * unit if name == "noise_variance" else value
