"""How a fitted prior keeps its memory in bounds: limits, and work in pieces."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from torch.utils.checkpoint import checkpoint

from dmatorch._core.checks import is_eager

# In complex numbers: what a prior may hold, and what one linear system may.
MOST_STORED = 2**27
MOST_SOLVED = 2**26
PIECE = 2**21  # Numbers in the largest temporary of one piece of work.
_KEPT_PIECES = 8  # Beyond this many, the backward pass computes each piece again.

Result = TypeVar("Result", bound=tuple[torch.Tensor, ...])


def check_fits(what: str, size: int, limit: int, remedy: str) -> None:
    """Refuse `size` complex numbers, if they are more than `limit`."""
    if size > limit:
        raise ValueError(
            f"{what} is too large: it needs {size:,} complex numbers ({size / 2**27:,.1f} GiB), "
            f"and the limit is {limit:,}; {remedy}"
        )


def in_pieces(function: Callable[..., Result], size: int, *tensors: torch.Tensor) -> Result:
    """`function(*tensors)`, by pieces of their first axis; an index on it costs `size` numbers.

    The function returns a named tuple of tensors, which are joined along their first axes.
    """
    step = max(PIECE // size, 1)
    if not is_eager(*tensors) or len(tensors[0]) <= step:
        return function(*tensors)
    if torch.is_grad_enabled() and len(tensors[0]) * size > _KEPT_PIECES * PIECE:
        function = partial(checkpoint, function, use_reentrant=False, preserve_rng_state=False)
    pieces = zip(*(tensor.split(step) for tensor in tensors), strict=True)
    results: list[Any] = [function(*piece) for piece in pieces]
    return type(results[0])(*map(torch.cat, zip(*results, strict=True)))
