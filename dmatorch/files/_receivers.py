"""Receivers on disk: plain values and tensors, so that they load with `weights_only=True`.

A built-in part gives its options by `_arguments()`, and `_blank(**arguments)` builds one that
takes its state.
"""

import copy
import math
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils._pytree import tree_map_only

from dmatorch import system
from dmatorch._core.paths import StrPath, atomic_path
from dmatorch.files._upgrades import FORMAT, VERSION, Record, upgraded
from dmatorch.receivers import DMAParafacReceiver, OFDMReceiver, Receiver, priors
from dmatorch.system import DMA, PSK, QAM, FixedBeamformer, ResourceGrid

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
    return restore_receiver(read_record(path), path, beamformer=beamformer, prior=prior, dma=dma)


def load_without_prior(path: StrPath) -> Any:
    """Any saved receiver's F and array. A beamformer of the user's own class is a fixed F."""
    with upgraded(read_record(path), path) as record:
        gone, state = ["prior.", "waveguide_pairs"], {}
        if (fixed := record.get("training_matrix")) is not None:
            record["beamformer"], state = fixed["description"], fixed["state"]
            gone.append("beamformer.")
        state |= {key: x for key, x in record["state"].items() if not key.startswith(tuple(gone))}
    return restore_receiver(record | {"prior": None, "state": state}, path)


def write_record(record: Record, path: StrPath) -> None:
    """Write a `receiver_record`, unless training has broken it."""
    _check_finite(record["state"], f"{path} was not written: the receiver's")
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        torch.save(record, file)


def read_record(path: StrPath) -> Record:
    """The plain contents of a saved receiver or a checkpoint."""
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            if damaged := archive.testzip():
                raise ValueError(f"{path} is damaged: {damaged} fails its checksum")
        with torch.device("cpu"):
            record = torch.load(Path(path).expanduser(), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ValueError(f"{path} holds pickled objects; write it with save_receiver") from error
    except (zipfile.BadZipFile, RuntimeError, EOFError) as error:
        raise ValueError(f"{path} is not a saved receiver, or is cut short") from error
    return record if isinstance(record, dict) else {}


def receiver_record(receiver: Any) -> Record:
    """All that defines `receiver`, as a snapshot of plain values and CPU tensors."""
    record: Record = {"format": FORMAT, "version": VERSION, "constellation": None}
    if isinstance(receiver, DMAParafacReceiver):
        record |= {"kind": "parafac", "rank_one": receiver.rank_one}
    elif isinstance(receiver, OFDMReceiver):
        grid = {"pilots": receiver.grid.pilots, "mask": receiver.grid.mask}
        record |= {"kind": "ofdm", "grid": grid, "frequency_offset": receiver.frequency_offset}
    else:
        raise TypeError(f"expected a DMAParafacReceiver or an OFDMReceiver, got {type(receiver)}")
    if (points := receiver.constellation) is not None:
        kind = "qam" if isinstance(points, QAM) else "psk"
        record["constellation"] = {"kind": kind, "order": points.order, "labels": points.labels}
    record |= {role: _describe(role, getattr(receiver, role)) for role in _KINDS}
    record |= {"num_iterations": receiver.num_iterations, "trained_for": vars(receiver.trained_for)}
    record["state"] = dict(receiver.state_dict())
    if record["beamformer"]["kind"] == "custom":  # So that F can be read without its class.
        F = receiver.beamformer()
        F = F.detach() if torch.is_tensor(F) else F.with_weights(F.weights.detach())
        state = dict((fixed := FixedBeamformer(F)).state_dict(prefix="beamformer."))
        record["training_matrix"] = {"description": _describe("beamformer", fixed), "state": state}
    return tree_map_only(torch.Tensor, lambda x: x.detach().to("cpu", copy=True), record)


def restore_receiver(stored: object, origin: object, **own: nn.Module | None) -> Any:
    """The receiver of a `receiver_record`; `origin` names it in errors."""
    # New layers draw weights that the state replaces.
    with upgraded(stored, origin) as record, torch.random.fork_rng(devices=[]), torch.device("cpu"):
        _check_finite(state := copy.deepcopy(record["state"]), "its")
        weights = {key: x for key, x in state.items() if key.startswith("beamformer.")}
        if sizes := record["beamformer"].get("arguments"):  # A damaged one must not take memory.
            shape = sizes["num_states"], sizes["num_elements"], *sizes.get("leading_axes", ())
            if not 0 < math.prod(shape) <= sum(x.numel() for x in weights.values()):
                raise RuntimeError(f"its beamformer has fewer weights than {sizes} need")
        beamformer, prior, dma = (_build(role, record[role], own.get(role)) for role in _KINDS)
        nn.ModuleDict({"beamformer": beamformer}).load_state_dict(weights, assign=True)
        options = {"num_iterations": record["num_iterations"], "prior": prior}
        # A layer joins its array with its prior's, but a stored ArrayPrior keeps the one it had.
        options["dma"] = None if isinstance(prior, priors.ArrayPrior) else dma
        if points := record["constellation"]:
            kind = {"qam": QAM, "psk": PSK}[points["kind"]]
            options["constellation"] = kind(points["order"], labels=points["labels"])
        if record["kind"] == "parafac":
            layer: Receiver = DMAParafacReceiver(beamformer, rank_one=record["rank_one"], **options)
        else:
            grid, offset = ResourceGrid(**record["grid"]), record["frequency_offset"]
            layer = OFDMReceiver(beamformer, grid, frequency_offset=offset, **options)
        layer.dma = dma
        layer.trained_for = priors.TrainedFor(**record["trained_for"])
        layer.load_state_dict(state, assign=True)
    return layer


def _describe(role: str, module: Any) -> Record | None:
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


def _build(role: str, description: Record | None, own: nn.Module | None) -> Any:
    """The described module, or a copy of the user's `own` if dmatorch does not know its class."""
    if description is not None and description["kind"] == "custom":
        if own is None:
            name = description["class"]
            raise ValueError(
                f"its {role} is a {name}, which dmatorch cannot build; in Python, "
                f"call load_receiver(path, {role}={name}(...))"
                + (f", or give `compare` --prior your_module.{name}" if role == "prior" else "")
            )
        return copy.deepcopy(own)
    if own is not None:
        raise ValueError(f"{role}= is for a {role} of your own class, and this file holds none")
    if description is None:
        return None
    array = {"array": DMA._blank(**description["array"])} if "array" in description else {}
    return _KINDS[role][description["kind"]]._blank(**description["arguments"], **array)


def _check_finite(state: Record, whose: str) -> None:
    for name, value in state.items():
        if torch.is_tensor(value) and not value.isfinite().all():
            raise ValueError(f"{whose} {name} is not finite")
