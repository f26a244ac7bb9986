"""Results that are kept while the tensors that they came from do not change."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

from dmatorch._core.checks import has_derivative, is_eager

Result = TypeVar("Result")


class Kept:
    """The last result of each function, with copies of its arguments, which share one device.

    Arguments are compared by value, so an optimiser's step or a loaded state is always noticed.
    Nothing is kept of a tensor that a derivative passes through, and copies start empty.
    """

    def __init__(self) -> None:
        self._results: dict[object, tuple[list[torch.Tensor], Any]] = {}

    def __call__(self, function: Callable[..., Result], *tensors: torch.Tensor) -> Result:
        if not is_eager(*tensors) or any(map(has_derivative, tensors)):
            return function(*tensors)
        key = (function, tensors[0].dtype, tensors[0].device, torch.is_inference_mode_enabled())
        kept = self._results.get(key)
        if kept is None or not all(map(torch.equal, kept[0], tensors)):
            copies = [tensor.detach().clone() for tensor in tensors]
            kept = self._results[key] = (copies, function(*copies))
        return kept[1]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Kept, ()
