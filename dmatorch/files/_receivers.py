"""Receivers on disk: plain values and tensors, so that they load with `weights_only=True`.

A file has the lowest format version that describes it, so that older releases open what they can.
"""

import copy
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from dmatorch._core.module import from_pairs
from dmatorch._core.paths import StrPath, atomic_path
from dmatorch.files._parts import PARTS, build, build_layer, describe, describe_layer, in_version_1
from dmatorch.receivers import Receiver
from dmatorch.receivers.priors import TrainedFor
from dmatorch.system import FixedBeamformer

CHECKPOINT_KEY = "dmatorch_receiver"
_FORMAT, _VERSION = "dmatorch.receiver", 2


def save_receiver(receiver: Receiver, path: StrPath) -> None:
    """Write `receiver` atomically. Of a beamformer or prior of your own, the state is stored."""
    write_record(receiver_record(receiver), path)


def write_record(record: dict[str, Any], path: StrPath) -> None:
    """Write a `receiver_record`, unless training has broken it."""
    if broken := _not_finite(record["state"]):
        raise ValueError(f"{path} was not written: the receiver's {broken} is not finite")
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        torch.save(record, file)


def load_receiver(
    path: StrPath,
    *,
    beamformer: nn.Module | None = None,
    prior: nn.Module | None = None,
    dma: nn.Module | None = None,
) -> Any:
    """Read a saved receiver, or the one in a training checkpoint, on the CPU in its saved dtype.

    No code in the file is run. So if the receiver had a beamformer, prior or `dma` of your own
    class, pass a new instance of it, and a copy of that gets the stored state.
    """
    record = read_record(path)
    record = record.get(CHECKPOINT_KEY, record)
    return restore_receiver(record, str(path), beamformer=beamformer, prior=prior, dma=dma)


def load_without_prior(path: StrPath) -> Any:
    """Any saved receiver's F and array. A beamformer of the user's own class is a fixed F."""
    record = read_record(path)
    record = _checked(record.get(CHECKPOINT_KEY, record), str(path))
    try:
        fixed = record.get("training_matrix")
        gone = ("prior.", "waveguide_pairs", *["beamformer."] * (fixed is not None))
        state = {key: value for key, value in record["state"].items() if not key.startswith(gone)}
        record = record | {"prior": None, "state": state}
        if fixed is not None:
            record["beamformer"], record["state"] = fixed["description"], state | fixed["state"]
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} does not hold the receiver it describes: {error}") from error
    return restore_receiver(record, str(path))


def read_record(path: StrPath) -> dict[str, Any]:
    """The plain contents of a saved receiver or a checkpoint."""
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            if damaged := archive.testzip():
                raise ValueError(f"{path} is damaged: {damaged} fails its checksum")
        with torch.device("cpu"):
            record = torch.load(Path(path).expanduser(), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"{path} holds pickled objects, which are never loaded; write it with save_receiver"
        ) from error
    except (zipfile.BadZipFile, RuntimeError, EOFError) as error:
        raise ValueError(f"{path} is not a saved receiver, or is cut short") from error
    return record if isinstance(record, dict) else {}


def receiver_record(receiver: Any) -> dict[str, Any]:
    """All that defines `receiver`, as a snapshot of plain values and CPU tensors."""
    record = {
        "format": _FORMAT,
        **describe_layer(receiver),
        **{role: describe(role, getattr(receiver, role)) for role in PARTS},
        "history": _history(receiver),
        "state": _snapshot(receiver.state_dict()),
    }
    if record["beamformer"]["kind"] == "custom":
        with torch.no_grad():
            fixed = FixedBeamformer(_detached(receiver.beamformer()))
        state = _snapshot(fixed.state_dict(prefix="beamformer."))
        record["training_matrix"] = {"description": describe("beamformer", fixed), "state": state}
    return record | {"version": 1 if in_version_1(record) else _VERSION}


def restore_receiver(record: object, origin: str, **own: nn.Module | None) -> Any:
    """The receiver of a `receiver_record`; `origin` names it in errors."""
    record = _checked(record, origin)
    try:
        if broken := _not_finite(state := copy.deepcopy(record["state"])):
            raise RuntimeError(f"its {broken} is not finite")
        # New layers draw weights that the state replaces.
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            parts = {
                role: build(role, record.get(role), own.get(role), _within(role, state))
                for role in PARTS
            }
            if parts["beamformer"] is not None:  # So that the array finds weights that it can take.
                parts["beamformer"].load_state_dict(_within("beamformer", state), assign=True)
            receiver = build_layer(record, parts)
            receiver.trained_for = stored_trained_for(record)
            receiver.load_state_dict(state, assign=True)
        if receiver.prior is not None:  # Loading completes the state of an older release.
            receiver.trained_for = receiver.trained_for.sealed(receiver.prior.state_dict())
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        raise ValueError(f"{origin} does not hold the receiver it describes: {error}") from error
    except ValueError as error:
        raise ValueError(f"{origin}: {error}") from error
    return receiver


def stored_trained_for(record: Mapping[str, Any]) -> TrainedFor:
    """What the receiver of a `receiver_record` was trained for."""
    history, state = record["history"], record["state"]
    m = from_pairs(state["waveguide_pairs"]) if "waveguide_pairs" in state else torch.zeros(2)
    return TrainedFor(
        shape=tuple(history["shape"]) if "shape" in history else None,
        waveguide=m[0] if m[0].any() else None,
        unit=None if torch.equal(*m) else m[1],
        frames=history.get("seen"),
        sketches=history.get("sketches"),
        unrecorded="unrecorded" in history,
        setting=history.get("setting"),
    ).sealed(_within("prior", state))


def _history(receiver: Receiver) -> dict[str, Any]:
    """The record without its waveguides, which are in the state."""
    record, prior = receiver.trained_for, receiver.prior
    stale = prior is not None and record.frames is not None and not record.vouches_for(prior)
    history = {
        "shape": record.shape and list(record.shape),
        "seen": record.frames,
        "sketches": record.sketches,
        "setting": record.setting,
        "unrecorded": record.unrecorded or stale or None,
    }
    return {name: value for name, value in history.items() if value is not None}


def _checked(record: object, origin: str) -> dict[str, Any]:
    if not isinstance(record, dict) or record.get("format") != _FORMAT:
        raise ValueError(f"{origin} is not a saved receiver; save_receiver writes one")
    if record.get("version") not in range(1, _VERSION + 1):
        raise ValueError(
            f"{origin} has format version {record.get('version')}, and this release reads up to "
            f"{_VERSION}; upgrade dmatorch"
        )
    return record


def _snapshot(state: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: value.to("cpu", copy=True) if torch.is_tensor(value) else copy.deepcopy(value)
        for name, value in state.items()
    }


def _within(role: str, state: Mapping[str, Any]) -> dict[str, Any]:
    prefix = f"{role}."
    return {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}


def _not_finite(state: Mapping[str, Any]) -> str | None:
    tensors = ((name, value) for name, value in state.items() if torch.is_tensor(value))
    return next((name for name, value in tensors if not value.isfinite().all()), None)


def _detached(F: Any) -> Any:
    return F.detach() if torch.is_tensor(F) else F.with_weights(F.weights.detach())
