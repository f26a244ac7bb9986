"""Receivers on disk: plain values and tensors, so that they load with `weights_only=True`."""

import copy
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import nn

from dmatorch._core.paths import StrPath, atomic_path
from dmatorch.receivers import DMAParafacReceiver
from dmatorch.receivers.priors import GaussianPrior, LearnedPrior, MixturePrior, TrainedFor
from dmatorch.system import (
    QAM,
    ArcBeamformer,
    DiscreteBeamformer,
    FixedBeamformer,
    LorentzianBeamformer,
)

CHECKPOINT_KEY = "dmatorch_receiver"
_FORMAT, _VERSION = "dmatorch.receiver", 1
# Files hold these names, so they never change.
_KINDS: dict[str, dict[str, Any]] = {
    "beamformer": {
        "lorentzian": LorentzianBeamformer,
        "arc": ArcBeamformer,
        "discrete": DiscreteBeamformer,
        "fixed": FixedBeamformer,
    },
    "prior": {"gaussian": GaussianPrior, "mixture": MixturePrior, "learned": LearnedPrior},
}


def save_receiver(receiver: DMAParafacReceiver, path: StrPath) -> None:
    """Write `receiver` atomically. Of a beamformer or prior of your own, the state is stored."""
    write_record(receiver_record(receiver), path)


def write_record(record: dict[str, Any], path: StrPath) -> None:
    """Write a `receiver_record`, unless training has broken it."""
    broken = [name for name, value in record["state"].items() if not value.isfinite().all()]
    if broken:
        raise ValueError(f"{path} was not written: the receiver's {broken[0]} is not finite")
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        torch.save(record, file)


def load_receiver(
    path: StrPath, *, beamformer: nn.Module | None = None, prior: nn.Module | None = None
) -> DMAParafacReceiver:
    """Read a saved receiver, or the one in a training checkpoint, on the CPU in its saved dtype.

    No code in the file is run. So if the receiver had a beamformer or prior of your own class,
    pass a new instance of it, and a copy of that gets the stored state.
    """
    record = read_record(path)
    record = record.get(CHECKPOINT_KEY, record)
    return restore_receiver(record, str(path), beamformer=beamformer, prior=prior)


def read_record(path: StrPath) -> dict[str, Any]:
    """The plain contents of a saved receiver or a checkpoint."""
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            if damaged := archive.testzip():
                raise ValueError(f"{path} is damaged: {damaged} fails its checksum")
        record = torch.load(Path(path).expanduser(), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"{path} holds pickled objects, which are never loaded; write it with save_receiver"
        ) from error
    except (zipfile.BadZipFile, RuntimeError, EOFError) as error:
        raise ValueError(f"{path} is not a saved receiver, or is cut short") from error
    return record if isinstance(record, dict) else {}


def receiver_record(receiver: DMAParafacReceiver) -> dict[str, Any]:
    """All that defines `receiver`, as a snapshot of plain values and CPU tensors."""
    if not isinstance(receiver, DMAParafacReceiver):
        raise TypeError(f"expected a DMAParafacReceiver, got {type(receiver).__name__}")
    state = receiver.state_dict()
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "num_iterations": receiver.num_iterations,
        "rank_one": receiver.rank_one,
        "qam_order": receiver.constellation and receiver.constellation.order,
        "beamformer": _describe("beamformer", receiver.beamformer),
        "prior": None if receiver.prior is None else _describe("prior", receiver.prior),
        "history": _history(receiver.trained_for),
        "state": {name: value.to("cpu", copy=True) for name, value in state.items()},
    }


def restore_receiver(
    record: object,
    origin: str,
    *,
    beamformer: nn.Module | None = None,
    prior: nn.Module | None = None,
) -> DMAParafacReceiver:
    """The receiver of a `receiver_record`; `origin` names it in errors."""
    if not isinstance(record, dict) or record.get("format") != _FORMAT:
        raise ValueError(f"{origin} is not a saved receiver; save_receiver writes one")
    if record.get("version") != _VERSION:
        raise ValueError(
            f"{origin} has format version {record.get('version')}, and this release reads up to "
            f"{_VERSION}; upgrade dmatorch"
        )
    try:
        with torch.random.fork_rng(devices=[]):  # New layers draw weights that the state replaces.
            receiver = DMAParafacReceiver(
                _build("beamformer", record["beamformer"], beamformer, origin),
                record["num_iterations"],
                rank_one=record.get("rank_one", False),
                constellation=record["qam_order"] and QAM(record["qam_order"]),
                prior=_build("prior", record["prior"], prior, origin),
            )
        history = record["history"]
        receiver.trained_for = TrainedFor(
            shape=tuple(history["shape"]) if "shape" in history else None,
            frames=history.get("seen"),
            unrecorded="unrecorded" in history,
        )
        receiver.load_state_dict(copy.deepcopy(record["state"]), assign=True)
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"{origin} does not hold the receiver it describes: {error}") from error
    return receiver


def _history(record: TrainedFor) -> dict[str, Any]:
    """The record without its waveguides, which are in the state."""
    shape, unrecorded = record.shape and list(record.shape), record.unrecorded or None
    history = {"shape": shape, "seen": record.frames, "unrecorded": unrecorded}
    return {name: value for name, value in history.items() if value is not None}


def _describe(role: str, module: Any) -> dict[str, Any]:
    for kind, cls in _KINDS[role].items():
        if type(module) is cls:
            return {"kind": kind, "arguments": module._arguments()}
    return {"kind": "custom", "class": type(module).__name__}


def _build(role: str, description: dict[str, Any] | None, own: Any, origin: str) -> Any:
    if description is not None and description["kind"] == "custom":
        if own is None:
            raise ValueError(
                f"the {role} in {origin} is a {description['class']}, which dmatorch cannot "
                f"build; in Python, call load_receiver(path, {role}={description['class']}(...))"
            )
        return copy.deepcopy(own)
    if own is not None:
        raise ValueError(f"{role}= is for a {role} of your own class, and {origin} holds none")
    return description and _KINDS[role][description["kind"]]._blank(**description["arguments"])
