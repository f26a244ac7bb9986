"""All that the receivers of earlier releases need: a step from each version to the next."""

import copy
import math
from typing import Any

import torch

from dmatorch._core.limits import check_limit
from dmatorch._core.module import from_pairs

Record = dict[str, Any]


def upgraded(record: Record) -> Record:
    """The record of the same receiver in the newest format. `record` stays as it is."""
    for version, step in enumerate((_to_version_2, _to_version_3), start=1):
        if record["version"] == version:
            record = step(copy.deepcopy(record)) | {"version": version + 1}
    return record


def _to_version_2(record: Record) -> Record:
    """Version 1 knew only the paper's step, Gray-labelled QAM and ideal elements."""
    return {"kind": "parafac", "rank_one": False, "constellation": None, "dma": None} | record


def _to_version_3(record: Record) -> Record:
    if order := record.pop("qam_order"):
        record["constellation"] = {"kind": "qam", "order": order, "labels": "gray"}
    history, state, prior = record.pop("history"), record["state"], record["prior"]
    trained_for = record["trained_for"] = {
        "shape": tuple(history["shape"]) if "shape" in history else None,
        "frames": history.get("seen"),
        "unrecorded": "unrecorded" in history,
        "setting": history.get("setting"),
    }
    if prior is None:
        return record

    # The m that the prior was trained for and the m in use; zeros stood for not known.
    trained, in_use = from_pairs(state.pop("waveguide_pairs"))
    if prior["kind"] in ("geometric", "sbl", "somp"):
        prior["array"] = _array(prior["arguments"], in_use, record["dma"])
        trained_for["waveguide"] = prior["array"]["waveguide"]
    elif trained.any():
        trained_for["waveguide"] = trained
        trained_for["unit"] = None if torch.equal(trained, in_use) else in_use

    # Priors without this buffer never fell back on least squares.
    if prior["kind"] in ("gaussian", "mixture", "learned") and not state.get("prior.falls_back"):
        prior["arguments"]["falls_back"] = False
    record["state"] = {key: x for key, x in state.items() if not key.endswith(".falls_back")}
    return record


def _array(arguments: Record, m: torch.Tensor, dma: Record | None) -> Record:
    """The `DMA` of a prior that knew a shape and a spacing, and took an unknown m for ones."""
    array = {name: tuple(arguments.pop(name)) for name in ("shape", "spacing")}
    N = check_limit("the array", math.prod(array["shape"]), "elements")
    found: Record = array | {"waveguide": m if m.any() else m.new_ones(N)}
    if dma is not None and dma["kind"] == "dma":
        found["carrier_frequency"] = dma["arguments"]["carrier_frequency"]
    return found
