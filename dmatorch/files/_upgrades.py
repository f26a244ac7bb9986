"""The versions of a receiver's record, and all that those of earlier releases need."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from dmatorch._core.limits import check_limit
from dmatorch._core.module import from_pairs

CHECKPOINT_KEY = "dmatorch_receiver"
FORMAT, VERSION = "dmatorch.receiver", 3
# Version 1 knew only the paper's step, Gray-labelled QAM and ideal elements.
_UNSAID = {"kind": "parafac", "rank_one": False, "constellation": None, "dma": None}

Record = dict[str, Any]


@contextmanager
def upgraded(record: Any, origin: object) -> Iterator[Record]:
    """The receiver in a record or a checkpoint, in today's form. Errors name its `origin`."""
    record = record.get(CHECKPOINT_KEY, record) if isinstance(record, dict) else {}
    try:
        if record.get("format") != FORMAT:
            raise ValueError("it is not a saved receiver; save_receiver writes one")
        if (version := record.get("version")) not in range(1, VERSION + 1):
            raise ValueError(f"its format version {version} is above {VERSION}; upgrade dmatorch")
        yield record if version == VERSION else _to_version_3(_UNSAID | copy.deepcopy(record))
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        raise ValueError(f"{origin} does not hold the receiver it describes: {error}") from error
    except ValueError as error:
        raise ValueError(f"{origin}: {error}") from error


def upgrade_checkpoint(checkpoint: Record) -> None:
    """Bring the receiver in an earlier release's checkpoint to today's form, in place."""
    old, state = checkpoint.get(CHECKPOINT_KEY), checkpoint.get("state_dict", {})
    if old is not None and old.get("version") != VERSION:
        with upgraded(old, "the checkpoint") as record:
            checkpoint[CHECKPOINT_KEY] = record
            for key in old["state"].keys() - record["state"].keys():
                state.pop(f"receiver.{key}", None)


def _to_version_3(record: Record) -> Record:
    record["version"] = 3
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
        # These knew a shape and a spacing, and took an unknown m for ones.
        array: Record = {key: tuple(prior["arguments"].pop(key)) for key in ("shape", "spacing")}
        N = check_limit("the array", math.prod(array["shape"]), "elements")
        array["waveguide"] = in_use if in_use.any() else in_use.new_ones(N)
        prior["array"], trained_for["waveguide"] = array, array["waveguide"]
        if record["dma"] is not None and record["dma"]["kind"] == "dma":
            array["carrier_frequency"] = record["dma"]["arguments"]["carrier_frequency"]
    elif trained.any():
        trained_for["waveguide"] = trained
        trained_for["unit"] = None if torch.equal(trained, in_use) else in_use

    # Priors without this buffer never fell back on least squares.
    if prior["kind"] in ("gaussian", "mixture", "learned") and not state.get("prior.falls_back"):
        prior["arguments"]["falls_back"] = False
    record["state"] = {key: x for key, x in state.items() if not key.endswith(".falls_back")}
    return record
