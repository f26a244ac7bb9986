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
    check_variance,
    has_derivative,
    is_eager,
    surely_finite,
)
from dmatorch._core.linalg import scaled
from dmatorch.receivers._estimate import Estimate
from dmatorch.receivers._screening import (
    Inverts,
    check_shapes,
    screen_frames,
    screen_matrix,
    screen_pilots,
)
from dmatorch.system import Sensing, as_sensing

# On a CPU a batch is solved in pieces of about this many samples, whose temporaries stay in cache.
_PIECE_SAMPLES = 256 * 8 * 10 * 32
_LEAST_PIECE = 256
# The fields of an estimate that scale with y, by their power of its scale.
_SCALED = {"effective_channel": 1, "noise_variance": 2}
# What an invalid frame has in place of 0.
_INVALID = {"residual": 1, "predicted_nmse": 1}

Result = TypeVar("Result", bound=Estimate)


@dataclass(frozen=True, kw_only=True)
class Problem:
    """B frames in white noise that are safe to compute on, at a scale that keeps G moderate."""

    y: torch.Tensor  # (B, K, T, M), finite and not zero
    sensing: Sensing  # one for all frames, or one each
    pilots: Any  # (B, number of pilots), finite and not zero; None on a grid
    energy: torch.Tensor  # (B,), ‖y‖²
    noise_variance: torch.Tensor | None  # (B,)
    init: torch.Tensor | None  # (B, T, N)
    belief: Any  # with B first
    unit: torch.Tensor | None  # (B,), what the caller's y was divided by, if anything
    batch: torch.Size  # the caller's batch axes

    def select(self, index: torch.Tensor) -> "Problem":
        """The frames at `index`."""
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
        residual: torch.Tensor,
        iterations: torch.Tensor | int,
        solved: torch.Tensor,
        predicted_nmse: torch.Tensor | None = None,
        **carried: Any,
    ) -> Estimate:
        """A solver's result, in the problem's scale."""
        return Estimate(
            effective_channel=G,
            symbols=s,
            residual=residual,
            iterations=solved * iterations,
            valid=solved,
            predicted_nmse=None if predicted_nmse is None else predicted_nmse.detach(),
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
    plain: bool = True,
    whole_batch: bool = False,
) -> Result:
    """Check the arguments, run `solver` on them, and give its result the caller's shape.

    A `plain` solver has no parameters and calls no code of the user's. One that needs the
    `whole_batch` at once gets no pieces of it.
    """
    sensing = as_sensing(training_matrix)
    check_shapes(y, sensing, pilots, init, inverts)
    variance = None if noise_variance is None else check_variance(noise_variance, y)
    batch = broadcast_batches(
        y=y.shape[:-3],
        training_matrix=sensing.batch_shape,
        **({} if pilots is None else {"pilots": pilots.shape[:-1]}),
        **({} if variance is None else {"noise_variance": variance.shape}),
        **({} if init is None else {"init": init.shape[:-2]}),
    )
    given = [value for value in (y, sensing.weights, pilots, variance, init) if value is not None]
    eager = is_eager(*given)
    # Autograd's bookkeeping is a fifth of a single frame's time, even where it records nothing.
    lean = plain and eager and not any(map(has_derivative, given))

    def flat(tensor: torch.Tensor, num_axes: int) -> torch.Tensor:
        frame = tensor.shape[tensor.ndim - num_axes :]
        if tensor.shape != (*batch, *frame):
            tensor = tensor.expand((*batch, *frame))
        return tensor if len(batch) == 1 else tensor.reshape((math.prod(batch), *frame))

    with _no_autocast(y.device), torch.inference_mode() if lean else nullcontext():
        dtype = y.dtype
        sensing, y, size, good_matrix = screen_matrix(sensing, y, inverts, eager)
        frames: dict[str, Any] = {"y": flat(y.resolve_conj(), 3)}
        good_pilots = None
        if pilots is not None:
            pilots, good_pilots = screen_pilots(pilots.to(y), eager)
            frames["pilots"] = flat(pilots, 1)
        if belief is not None:
            frames["belief"] = map_tensors(partial(_flat_belief, batch), belief)
        if flags := [flat(good, 0) for good in (good_matrix, good_pilots) if good is not None]:
            frames["valid"] = flags[0] & flags[-1]
        if variance is not None:
            frames["variance"] = flat(variance.to(y.real), 0)
        if init is not None:
            frames["init"] = flat(init.to(y), 2)
        run = partial(_solve_screened, solver, sensing, batch, eager)
        if sensing.batch_shape:
            frames["weights"] = flat(sensing.weights, 2 + sensing.per_subcarrier)
            frames["size"] = flat(size, 0)
        else:
            run = partial(run, size=size)
        result = _in_pieces(run, frames) if eager and not whole_batch else run(**frames)

    def finished(_: str, value: torch.Tensor) -> torch.Tensor:
        value = value if y.dtype == dtype else _narrowed(value, dtype)
        value = value if len(batch) == 1 else value.reshape((*batch, *value.shape[1:]))
        return value.clone() if lean else value  # An ordinary tensor again.

    return _mapped(result, finished)


def _in_pieces(run: Callable[..., Result], frames: dict[str, Any]) -> Result:
    y = frames["y"]
    size = max(_PIECE_SAMPLES // math.prod(y.shape[1:]), _LEAST_PIECE)
    if len(y) < 2 * size or y.device.type != "cpu":
        return run(**frames)
    pieces = (itemgetter(slice(start, start + size)) for start in range(0, len(y), size))
    results = [run(**map_tensors(piece, frames)) for piece in pieces]
    return type(results[0])(**map_tensors(lambda *parts: torch.cat(parts), *map(vars, results)))


def _solve_screened(
    solver: Callable[[Problem], Result],
    sensing: Sensing,
    batch: torch.Size,
    eager: bool,
    *,
    y: torch.Tensor,
    size: torch.Tensor,
    pilots: torch.Tensor | None = None,
    belief: Any = None,
    valid: torch.Tensor | None = None,
    weights: torch.Tensor | None = None,
    variance: torch.Tensor | None = None,
    init: torch.Tensor | None = None,
) -> Result:
    """The solver's result in the frames' own scale, with invalid frames cleared."""
    y, norms, unit, usable = screen_frames(y, size, eager)
    flags = [flag for flag in (valid, usable) if flag is not None]
    if variance is not None:
        flags.append(variance.isfinite() & (variance >= 0))
        variance = torch.where(torch.stack(flags).all(0), variance, 0)
        variance = variance if unit is None else variance / unit / unit
    result = solver(
        Problem(
            y=y,
            sensing=sensing if weights is None else sensing.with_weights(weights),
            pilots=pilots,
            energy=norms * norms,
            noise_variance=variance,
            init=init,
            belief=belief,
            unit=unit,
            batch=batch,
        )
    )
    if unit is not None:
        result = _mapped(result, lambda name, value: _rescaled(value, unit, _SCALED.get(name, 0)))
    outputs = (result.effective_channel, result.symbols)
    if not (eager and surely_finite(*outputs)):
        flags += [value.detach().flatten(1).sum(1).isfinite() for value in outputs]
    valid = torch.stack([result.valid, *flags]).all(0) if flags else result.valid
    if eager and is_eager(valid) and valid.all():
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
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()
