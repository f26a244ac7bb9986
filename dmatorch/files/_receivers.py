"""Receivers on disk: plain values and tensors, so that they load with `weights_only=True`.

A built-in part gives its options by `_arguments()`, and `_blank(**arguments)` builds one that
takes its state. `_upgrades.py` turns the files of earlier releases into today's.
"""

import copy
import math
import pickle
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from dmatorch import system
from dmatorch._core.limits import check_limit
from dmatorch._core.paths import StrPath, atomic_path
from dmatorch.files._upgrades import upgraded
from dmatorch.receivers import DMAParafacReceiver, OFDMReceiver, Receiver, priors
from dmatorch.system import PSK, QAM, FixedBeamformer, ResourceGrid
from dmatorch.system.hardware import DMA

CHECKPOINT_KEY = "dmatorch_receiver"
_FORMAT, _VERSION = "dmatorch.receiver", 3
_TRAINED_FOR = ("shape", "waveguide", "unit", "frames", "unrecorded", "setting", "link")
# Files hold these names, so a changed one needs an upgrade.
_KINDS: dict[str, Mapping[str, Any]] = {
    "beamformer": {
        "lorentzian": system.LorentzianBeamformer,
        "arc": system.ArcBeamformer,
        "discrete": system.DiscreteBeamformer,
        "fixed": FixedBeamformer,
    },
    "prior": priors.BUILT_IN,
    "dma": {"dma": DMA},
}


def save_receiver(receiver: Receiver, path: StrPath) -> None:
    """Write `receiver` atomically. Of a beamformer or prior of your own, the state is stored."""
    write_record(receiver_record(receiver), path)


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
    record = _current(record.get(CHECKPOINT_KEY, record), str(path))
    with _naming(str(path)):
        gone, state = ["prior.", "waveguide_pairs"], {}
        if (fixed := record.get("training_matrix")) is not None:
            record["beamformer"], state = fixed["description"], fixed["state"]
            gone.append("beamformer.")
        state |= {key: x for key, x in record["state"].items() if not key.startswith(tuple(gone))}
    return restore_receiver(record | {"prior": None, "state": state}, str(path))


def write_record(record: dict[str, Any], path: StrPath) -> None:
    """Write a `receiver_record`, unless training has broken it."""
    if broken := _not_finite(record["state"]):
        raise ValueError(f"{path} was not written: the receiver's {broken} is not finite")
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        torch.save(record, file)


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


def upgrade_checkpoint(checkpoint: dict[str, Any]) -> None:
    """Bring the receiver in an earlier release's checkpoint to today's form, in place."""
    old = checkpoint.get(CHECKPOINT_KEY)
    if old is None or old.get("version") == _VERSION:
        return
    record = checkpoint[CHECKPOINT_KEY] = _current(old, "the checkpoint")
    if (state := checkpoint.get("state_dict")) is not None:
        for key in old["state"]:
            state.pop(f"receiver.{key}", None)
        state.update({f"receiver.{key}": value for key, value in record["state"].items()})


def receiver_record(receiver: Any) -> dict[str, Any]:
    """All that defines `receiver`, as a snapshot of plain values and CPU tensors."""
    if isinstance(receiver, DMAParafacReceiver):
        layer: dict[str, Any] = {"kind": "parafac", "rank_one": receiver.rank_one}
    elif isinstance(receiver, OFDMReceiver):
        grid = {"pilots": receiver.grid.pilots, "mask": receiver.grid.mask}
        layer = {"kind": "ofdm", "grid": grid, "frequency_offset": receiver.frequency_offset}
    else:
        kind = type(receiver).__name__
        raise TypeError(f"expected a DMAParafacReceiver or an OFDMReceiver, got {kind}")
    constellation, trained_for = None, receiver.trained_for
    if (points := receiver.constellation) is not None:
        kind = "qam" if isinstance(points, QAM) else "psk"
        constellation = {"kind": kind, "order": points.order, "labels": points.labels}
    record = {
        "format": _FORMAT,
        "version": _VERSION,
        **layer,
        "num_iterations": receiver.num_iterations,
        "constellation": constellation,
        **{role: _describe(role, getattr(receiver, role)) for role in _KINDS},
        "trained_for": _snapshot({name: getattr(trained_for, name) for name in _TRAINED_FOR}),
        "state": _snapshot(receiver.state_dict()),
    }
    if record["beamformer"]["kind"] == "custom":  # So that F can be read without its class.
        F = receiver.beamformer()
        fixed = FixedBeamformer(
            F.detach() if torch.is_tensor(F) else F.with_weights(F.weights.detach())
        )
        state = _snapshot(fixed.state_dict(prefix="beamformer."))
        record["training_matrix"] = {"description": _describe("beamformer", fixed), "state": state}
    return record


def restore_receiver(record: object, origin: str, **own: nn.Module | None) -> Any:
    """The receiver of a `receiver_record`; `origin` names it in errors."""
    record = _current(record, origin)
    # New layers draw weights that the state replaces.
    with _naming(origin), torch.random.fork_rng(devices=[]), torch.device("cpu"):
        if broken := _not_finite(state := copy.deepcopy(record["state"])):
            raise RuntimeError(f"its {broken} is not finite")
        if record["beamformer"]["kind"] != "custom":
            _check_beamformer_size(record["beamformer"]["arguments"], state)
        beamformer, prior, dma = (_build(role, record[role], own.get(role)) for role in _KINDS)
        own_state = {key: x for key, x in state.items() if key.startswith("beamformer.")}
        nn.ModuleDict({"beamformer": beamformer}).load_state_dict(own_state, assign=True)
        # A layer joins its array with its prior's, but a stored ArrayPrior keeps the one it had.
        joined = None if isinstance(prior, priors.ArrayPrior) else dma
        receiver = _layer(record, beamformer, prior=prior, dma=joined)
        receiver.dma = dma
        receiver.trained_for = stored_trained_for(record)
        receiver.load_state_dict(state, assign=True)
    return receiver


def stored_trained_for(record: Mapping[str, Any]) -> priors.TrainedFor:
    """What the receiver of a `receiver_record` was trained for."""
    return priors.TrainedFor(**_current(record, "the checkpoint")["trained_for"])


def _layer(record: Mapping[str, Any], beamformer: nn.Module, **parts: Any) -> Receiver:
    depth = check_limit("num_iterations", record["num_iterations"], "depth", minimum=0)
    if points := record["constellation"]:
        points = {"qam": QAM, "psk": PSK}[points["kind"]](points["order"], labels=points["labels"])
    options = {"num_iterations": depth, "constellation": points, **parts}
    if record["kind"] == "parafac":
        return DMAParafacReceiver(beamformer, rank_one=record["rank_one"], **options)
    grid = ResourceGrid(**record["grid"])
    return OFDMReceiver(beamformer, grid, frequency_offset=record["frequency_offset"], **options)


def _describe(role: str, module: Any) -> dict[str, Any] | None:
    """Plain values from which `_build` makes a module that takes this one's state."""
    if module is None:
        return None
    kind = next((kind for kind, cls in _KINDS[role].items() if type(module) is cls), None)
    if kind is None:
        return {"kind": "custom", "class": type(module).__name__}
    description = {"kind": kind, "arguments": module._arguments()}
    if isinstance(module, priors.ArrayPrior):
        description["array"] = module.dma._arguments()
    return description


def _build(role: str, description: Mapping[str, Any] | None, own: nn.Module | None) -> Any:
    """The described module, or a copy of the user's `own` if dmatorch does not know its class."""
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
    arguments = dict(description["arguments"])
    if "array" in description:
        arguments["array"] = DMA._blank(**description["array"])
    return _KINDS[role][description["kind"]]._blank(**arguments)


def _check_beamformer_size(arguments: Mapping[str, Any], state: Mapping[str, Any]) -> None:
    """A damaged size must not take memory. Priors see to that themselves."""
    P = check_limit("num_states", arguments["num_states"], "states")
    N = check_limit("num_elements", arguments["num_elements"], "elements")
    needed = max(
        P * N * math.prod(arguments.get("leading_axes", ())), arguments.get("table_size", 0)
    )
    if needed > sum(x.numel() for key, x in state.items() if key.startswith("beamformer.")):
        raise RuntimeError(f"its beamformer has fewer weights than {arguments} need")


def _current(record: object, origin: str) -> dict[str, Any]:
    if not isinstance(record, dict) or record.get("format") != _FORMAT:
        raise ValueError(f"{origin} is not a saved receiver; save_receiver writes one")
    if record.get("version") not in range(1, _VERSION + 1):
        raise ValueError(
            f"{origin} has format version {record.get('version')}, and this release reads up to "
            f"{_VERSION}; upgrade dmatorch"
        )
    with _naming(origin):
        return upgraded(record)


@contextmanager
def _naming(origin: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        raise ValueError(f"{origin} does not hold the receiver it describes: {error}") from error
    except ValueError as error:
        raise ValueError(f"{origin}: {error}") from error


def _snapshot(state: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: value.to("cpu", copy=True) if torch.is_tensor(value) else copy.deepcopy(value)
        for name, value in state.items()
    }


def _not_finite(state: Mapping[str, Any]) -> str | None:
    tensors = ((name, value) for name, value in state.items() if torch.is_tensor(value))
    return next((name for name, value in tensors if not value.isfinite().all()), None)
