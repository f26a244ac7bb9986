"""A saved receiver's beamformer, prior and array: how each is described, checked and rebuilt."""

import copy
import math
from collections.abc import Mapping
from typing import Any

from dmatorch._core.limits import check_limit
from dmatorch.receivers import priors
from dmatorch.system import (
    ArcBeamformer,
    DiscreteBeamformer,
    FixedBeamformer,
    LorentzianBeamformer,
)
from dmatorch.system.hardware import DMA

# Files hold these names, so they never change.
_KINDS: dict[str, dict[str, Any]] = {
    "beamformer": {
        "lorentzian": LorentzianBeamformer,
        "arc": ArcBeamformer,
        "discrete": DiscreteBeamformer,
        "fixed": FixedBeamformer,
    },
    "prior": {
        "gaussian": priors.GaussianPrior,
        "mixture": priors.MixturePrior,
        "learned": priors.LearnedPrior,
        "geometric": priors.GeometricPrior,
        "sbl": priors.SBLPrior,
        "somp": priors.SOMPPrior,
    },
    "dma": {"dma": DMA},
}
_SIZES = {"num_states": "states", "num_elements": "elements", "table_size": "states"}


def describe(role: str, module: Any) -> dict[str, Any] | None:
    """Plain values from which `build` makes a module that takes this one's state."""
    if module is None:
        return None
    for kind, cls in _KINDS[role].items():
        if type(module) is cls:
            return {"kind": kind, "arguments": module._arguments()}
    return {"kind": "custom" if role != "dma" else "custom array", "class": type(module).__name__}


def in_version_1(description: Mapping[str, Any] | None) -> bool:
    """Whether a reader of format version 1 rebuilds this part as it is."""
    return description is None or (
        description["kind"] in (*_KINDS["beamformer"], "custom")
        and "sensing" not in description.get("arguments", {})
    )


def build(
    role: str, description: Mapping[str, Any] | None, own: Any, state: Mapping[str, Any]
) -> Any:
    """The module for `state`, or a copy of the user's `own` if dmatorch does not know its class."""
    if description is not None and "class" in description:
        if own is None:
            raise ValueError(
                f"its {role} is a {description['class']}, which dmatorch cannot build; in Python, "
                f"call load_receiver(path, {role}={description['class']}(...))"
            )
        return copy.deepcopy(own)
    if own is not None:
        raise ValueError(f"{role}= is for a {role} of your own class, and this file holds none")
    if description is None:
        return None
    cls, arguments = _KINDS[role][description["kind"]], description["arguments"]
    for name in arguments.keys() & _SIZES.keys():
        check_limit(name, arguments[name], _SIZES[name])
    if role == "beamformer":  # A damaged size must not take memory. Priors see to that themselves.
        sizes = (
            arguments["num_states"],
            arguments["num_elements"],
            *arguments.get("leading_axes", ()),
        )
        if math.prod(sizes) > sum(value.numel() for value in state.values()):
            raise RuntimeError(f"its beamformer has fewer weights than {arguments} need")
    return cls._blank(**arguments)
