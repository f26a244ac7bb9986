"""Results that are kept while the tensor that they came from does not change."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

from dmatorch._core.checks import has_derivative, is_eager

Result = TypeVar("Result")


class Kept:
    """The last result of each function, with a copy of its argument.

    Arguments are compared by value, so an optimiser's step or a loaded state is always noticed.
    Nothing is kept of a tensor that a derivative passes through, and copies start empty.
    """

    def __init__(self) -> None:
        self._results: dict[object, tuple[torch.Tensor, Any]] = {}

    def __call__(self, function: Callable[[torch.Tensor], Result], tensor: torch.Tensor) -> Result:
        if not is_eager(tensor) or has_derivative(tensor):
            return function(tensor)
        key = (function, tensor.dtype, tensor.device, torch.is_inference_mode_enabled())
        kept = self._results.get(key)
        if kept is None or not torch.equal(kept[0], tensor):
            copy = tensor.detach().clone()
            kept = self._results[key] = (copy, function(copy))
        return kept[1]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Kept, ()
