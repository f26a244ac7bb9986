"""A saved layer, and its beamformer, prior and array: how each is described and rebuilt."""

import copy
import math
from collections.abc import Mapping
from typing import Any

from dmatorch._core.limits import check_limit
from dmatorch.receivers import DMAParafacReceiver, OFDMReceiver, Receiver, priors
from dmatorch.system import (
    PSK,
    QAM,
    ArcBeamformer,
    DiscreteBeamformer,
    FixedBeamformer,
    LorentzianBeamformer,
    ResourceGrid,
)
from dmatorch.system.hardware import DMA

PARTS = ("beamformer", "prior", "dma")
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


def describe_layer(receiver: object) -> dict[str, Any]:
    """The arguments of `receiver` but for its parts."""
    if not isinstance(receiver, DMAParafacReceiver | OFDMReceiver):
        kind = type(receiver).__name__
        raise TypeError(f"expected a DMAParafacReceiver or an OFDMReceiver, got {kind}")
    found: dict[str, Any] = {"num_iterations": receiver.num_iterations}
    found |= {"qam_order": None, "constellation": None}
    if (points := receiver.constellation) is not None:
        if isinstance(points, QAM) and points.labels == "gray":
            found["qam_order"] = points.order
        else:
            kind = "qam" if isinstance(points, QAM) else "psk"
            found["constellation"] = {"kind": kind, "order": points.order, "labels": points.labels}
    if isinstance(receiver, DMAParafacReceiver):
        return found | {"kind": "parafac", "rank_one": receiver.rank_one}
    grid = {"pilots": receiver.grid.pilots, "mask": receiver.grid.mask}
    return found | {"kind": "ofdm", "grid": grid, "frequency_offset": receiver.frequency_offset}


def build_layer(record: Mapping[str, Any], parts: Mapping[str, Any]) -> Receiver:
    """The receiver that `describe_layer` described, around its `parts`."""
    depth = check_limit("num_iterations", record["num_iterations"], "depth", minimum=0)
    points = record["qam_order"] and QAM(record["qam_order"])
    if other := record.get("constellation"):
        points = {"qam": QAM, "psk": PSK}[other["kind"]](other["order"], labels=other["labels"])
    options = {"num_iterations": depth, "constellation": points, **parts}
    if record.get("kind", "parafac") == "parafac":
        return DMAParafacReceiver(rank_one=record.get("rank_one", False), **options)
    grid = ResourceGrid(**record["grid"])
    return OFDMReceiver(grid=grid, frequency_offset=record["frequency_offset"], **options)


def describe(role: str, module: Any) -> dict[str, Any] | None:
    """Plain values from which `build` makes a module that takes this one's state."""
    if module is None:
        return None
    for kind, cls in _KINDS[role].items():
        if type(module) is cls:
            return {"kind": kind, "arguments": module._arguments()}
    return {"kind": "custom", "class": type(module).__name__}


def in_version_1(record: Mapping[str, Any]) -> bool:
    """Whether a reader of format version 1 rebuilds this receiver as it is."""
    return (
        record["kind"] == "parafac"
        and not (record["rank_one"] or record["constellation"] or record["dma"])
        and "sensing" not in record["beamformer"].get("arguments", {})
        and (record["prior"] is None or record["prior"]["kind"] == "custom")
    )


def build(
    role: str, description: Mapping[str, Any] | None, own: Any, state: Mapping[str, Any]
) -> Any:
    """The module for `state`, or a copy of the user's `own` if dmatorch does not know its class."""
    if description is not None and description["kind"] == "custom":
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
