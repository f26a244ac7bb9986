"""The way into and out of every receiver: batch axes, pieces, scale and invalid frames."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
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
    surely_finite,
    within,
)
from dmatorch._core.kept import Kept
from dmatorch._core.linalg import energy, scaled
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
_PIECE_SAMPLES = 256 * 8 * 10 * 32
_LEAST_PIECE = 256
# The fields of an estimate that scale with y, by their power of its scale.
_SCALED = {"effective_channel": 1, "noise_variance": 2}
# What an invalid frame has in place of 0.
_INVALID = {"residual": 1, "predicted_nmse": 1}

Result = TypeVar("Result", bound=Estimate)


@dataclass(kw_only=True)
class Problem:
    """B frames in white noise that are safe to compute on, at a scale that keeps G moderate."""

    y: torch.Tensor  # (B, K, T, M), finite and not zero
    sensing: Sensing  # one for all frames, or one each
    factors: Any  # its `Factorisation`, for a solver that inverts it
    pilots: Any  # (B, number of pilots), finite and not zero; None on a grid
    energy: torch.Tensor  # (B,), ‖y‖²
    noise_variance: torch.Tensor | None  # (B,)
    init: torch.Tensor | None  # (B, T, N)
    belief: Any  # with B first
    unit: torch.Tensor | None  # (B,), what the caller's y was divided by, if anything
    batch: torch.Size  # the caller's batch axes
    alone: bool  # one frame that no derivative passes through
    finite: bool = False  # set by a solver that has seen its G and s to be so

    def number(self, values: torch.Tensor) -> Any:
        """`values (B,)`; of a frame that is `alone`, as a float. A closed loop sends its frames
        one by one, and there each operation on a tensor costs more than its arithmetic."""
        return values.item() if self.alone else values

    def energy_of(self, values: torch.Tensor) -> Any:
        """The `number` Σ |values|² of each frame's `values (B, ...)`."""
        if not self.alone:
            return energy(values, values.ndim - 1)
        if values.numel() == 1:
            return abs(values.item()) ** 2
        flat = values.flatten()
        return torch.vdot(flat, flat).item().real

    def select(self, index: torch.Tensor) -> "Problem":
        """The frames at `index`, for their residual."""
        chosen: dict[str, Any] = {
            name: value[index] for name, value in vars(self).items() if torch.is_tensor(value)
        }
        if self.sensing.batch_shape:
            chosen["sensing"] = self.sensing.with_weights(self.sensing.weights[index])
        return replace(self, **chosen)

    def estimate(
        self,
        G: torch.Tensor,
        s: torch.Tensor,
        residual: Any,
        iterations: torch.Tensor | int,
        solved: torch.Tensor,
        predicted_nmse: Any = None,
        **carried: Any,
    ) -> Estimate:
        """A solver's result, in the problem's scale. Real values may be a `number`."""
        if isinstance(residual, float):
            residual = torch.full_like(self.energy, residual)
        if isinstance(predicted_nmse, float):
            predicted_nmse = torch.full_like(self.energy, min(predicted_nmse, 1e30))
        elif predicted_nmse is not None:
            predicted_nmse = predicted_nmse.detach().to(self.energy)
        if isinstance(iterations, int):
            iterations = torch.full_like(solved, iterations, dtype=torch.int64)
        return Estimate(
            effective_channel=G,
            symbols=s,
            residual=residual,
            iterations=iterations,
            valid=solved,
            predicted_nmse=predicted_nmse,
            **carried,
        )


def solve_frames(
    solver: Callable[[Problem], Result],
    y: torch.Tensor,
    training_matrix: torch.Tensor | Sensing,
    pilots: torch.Tensor | None,
    *,
    noise_variance: float | torch.Tensor | None = None,
    init: torch.Tensor | None = None,
    belief: Any = None,
    inverts: Inverts = "gram",
    kept: Kept | None = None,
    whole_batch: bool = False,
) -> Result:
    """Check the arguments, run `solver` on them, and give its result the caller's shape.

    What depends on the weights alone is `kept` for as long as they stay the same. A solver that
    needs the `whole_batch` at once gets no pieces of it.
    """
    dtype, device = check_complex("y", y, "KTP").dtype, y.device
    F = training_matrix.weights if isinstance(training_matrix, Sensing) else training_matrix
    variance = None if noise_variance is None else check_variance(noise_variance, y)
    check_complex("the training matrix", F, "PN")
    given = [value for value in (y, F, pilots, variance, init) if value is not None]
    eager = is_eager(*given)
    screen: Any = MatrixScreen(dtype, device, inverts, eager)

    with _no_autocast(device):
        if kept is not None and F is training_matrix and F.ndim == 2:
            weights: Screened = kept(screen, F)
        else:
            weights = screen(as_sensing(training_matrix, kept))
        sensing = weights.white
        check_shapes(y, sensing, pilots, init)
        shapes = {"y": y.shape[:-3], "training_matrix": sensing.batch_shape}
        for name, value, num_axes in (
            ("pilots", pilots, 1),
            ("noise_variance", variance, 0),
            ("init", init, 2),
        ):
            if value is not None and value.ndim > num_axes:
                shapes[name] = value.shape[: value.ndim - num_axes]
        batch = broadcast_batches(**shapes)
        flat = partial(_flat, batch)

        y = weights.given.whiten(y).resolve_conj()
        y = y if sensing.weights.dtype == dtype else y.to(sensing.weights.dtype)
        frames: dict[str, Any] = {"y": flat(y, 3)}
        good_pilots = None
        if pilots is not None:
            pilots, good_pilots = screen_pilots(pilots.to(y), eager)
            frames["pilots"] = flat(pilots, 1)
        if belief is not None:
            frames["belief"] = map_tensors(partial(_flat_belief, batch), belief)
        if flags := [flat(good, 0) for good in (weights.good, good_pilots) if good is not None]:
            frames["valid"] = flags[0] & flags[-1]
        if variance is not None:
            frames["variance"] = flat(variance.to(y.dtype.to_real()), 0)
        if init is not None:
            frames["init"] = flat(init.to(y), 2)
        if sensing.batch_shape:
            frames["own_weights"] = flat(sensing.weights, 2 + sensing.per_subcarrier)
            frames["own_size"] = flat(weights.size, 0)
        alone = eager and batch.numel() == 1 and not any(map(has_derivative, given))
        run = partial(_solve_screened, solver, weights, screen, batch, alone)
        result = _in_pieces(run, frames) if eager and not whole_batch else run(**frames)

    if y.dtype != dtype:
        result = _mapped(result, lambda _, value: _narrowed(value, dtype))
    if len(batch) != 1:
        result = _mapped(result, lambda _, value: value.reshape((*batch, *value.shape[1:])))
    return result


def _flat(batch: torch.Size, tensor: torch.Tensor, num_axes: int) -> torch.Tensor:
    """`tensor` with the `batch` as one axis before its last `num_axes`."""
    shape, first = tensor.shape, tensor.ndim - num_axes
    if shape[:first] != batch:
        tensor = tensor.expand((*batch, *shape[first:]))
    return tensor if len(batch) == 1 else tensor.reshape((math.prod(batch), *shape[first:]))


def _in_pieces(run: Callable[..., Result], frames: dict[str, Any]) -> Result:
    y = frames["y"]
    size = max(_PIECE_SAMPLES // math.prod(y.shape[1:]), _LEAST_PIECE)
    if y.shape[0] < 2 * size or not y.is_cpu:
        return run(**frames)
    pieces = (itemgetter(slice(start, start + size)) for start in range(0, len(y), size))
    results = [run(**map_tensors(piece, frames)) for piece in pieces]
    return type(results[0])(**map_tensors(lambda *parts: torch.cat(parts), *map(vars, results)))


def _solve_screened(
    solver: Callable[[Problem], Result],
    weights: Screened,
    screen: MatrixScreen,
    batch: torch.Size,
    alone: bool,
    *,
    y: torch.Tensor,
    pilots: torch.Tensor | None = None,
    belief: Any = None,
    valid: torch.Tensor | None = None,
    own_weights: torch.Tensor | None = None,
    own_size: torch.Tensor | None = None,
    variance: torch.Tensor | None = None,
    init: torch.Tensor | None = None,
) -> Result:
    """The solver's result in the frames' own scale, with invalid frames cleared."""
    sensing, factors, size, eager = weights.white, weights.factors, weights.size, screen.eager
    if own_weights is not None:
        sensing, size = sensing.with_weights(own_weights), own_size
        factors = None if screen.inverts is None else factorise(sensing)
    y, norms, unit, usable = screen_frames(y, size, eager)
    flags = [flag for flag in (valid, usable) if flag is not None]
    if pilots is not None and pilots.shape[1] > 1:
        flags.append(carry_pilots(y, pilots))
    if variance is not None and (flags or not (eager and within(variance, -1, math.inf))):
        flags.append(variance.isfinite() & (variance >= 0))
        variance = torch.where(torch.stack(flags).all(0), variance, 0)
        variance = variance if unit is None else variance / unit / unit
    problem = Problem(
        y=y,
        sensing=sensing,
        factors=factors,
        pilots=pilots,
        energy=norms * norms,
        noise_variance=variance,
        init=init,
        belief=belief,
        unit=unit,
        batch=batch,
        alone=alone,
    )
    result = solver(problem)
    if unit is not None:
        result = _mapped(result, lambda name, value: _rescaled(value, unit, _SCALED.get(name, 0)))
    outputs = (result.effective_channel, result.symbols)
    if not ((problem.finite and unit is None) or (eager and surely_finite(*outputs))):
        flags += [value.detach().flatten(1).sum(1).isfinite() for value in outputs]
    valid = torch.stack([result.valid, *flags]).all(0) if flags else result.valid
    if eager and is_eager(valid) and (valid.item() if alone else valid.all()):
        return result

    def where_valid(value: torch.Tensor, otherwise: torch.Tensor) -> torch.Tensor:
        return torch.where(valid.reshape(-1, *[1] * (value.ndim - 1)), value, otherwise)

    def cleared(name: str, value: torch.Tensor) -> torch.Tensor:
        blank = math.nan if name == "paths" and value.is_floating_point() else _INVALID.get(name, 0)
        return where_valid(value, value.new_full((), blank))

    if belief is None:
        return _mapped(result, cleared)
    after_loss = belief.skipped() if hasattr(belief, "skipped") else belief
    kept = map_tensors(where_valid, result.belief, after_loss)
    return replace(_mapped(result, cleared), belief=kept)


def map_tensors(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """`function` of each tensor in a pytree, and of those in its place in the `others`."""
    return pytree.tree_map(
        lambda leaf, *rest: function(leaf, *rest) if torch.is_tensor(leaf) else leaf, tree, *others
    )


def _flat_belief(batch: torch.Size, value: torch.Tensor) -> torch.Tensor:
    if value.shape[: len(batch)] != batch:
        raise ValueError(
            f"the belief is of another batch: the frames' batch axes are {tuple(batch)}, and it "
            f"holds a tensor of shape {tuple(value.shape)}"
        )
    return value.reshape(math.prod(batch), *value.shape[len(batch) :])


def _mapped(result: Result, change: Callable[[str, torch.Tensor], torch.Tensor]) -> Result:
    fields: dict[str, Any] = {
        name: change(name, x) if torch.is_tensor(x) else map_tensors(partial(change, name), x)
        for name, x in vars(result).items()
        if x is not None
    }
    return type(result)(**fields)


def _rescaled(value: torch.Tensor, unit: torch.Tensor, exponent: int) -> torch.Tensor:
    for _ in range(exponent):
        value = scaled(value, unit) if value.is_complex() else value * unit
    return value


def _narrowed(value: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    if value.is_floating_point():
        return value.to(dtype.to_real())
    return value.to(dtype) if value.is_complex() else value


def _no_autocast(device: torch.device) -> AbstractContextManager[object]:
    kind = device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()
