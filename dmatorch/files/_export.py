"""Tables for an antenna's controller: a receiver's training states, or states for data."""

import math
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import torch

from dmatorch._core.paths import StrPath, atomic_path, check_not_input, check_output_path
from dmatorch.analysis.beamforming import precode
from dmatorch.files._array_file import ArrayFile
from dmatorch.files._channels import read_channels
from dmatorch.files._receivers import load_without_prior
from dmatorch.files._stored import SUFFIXES, stored_kind, write_stored
from dmatorch.files._writers import write_arrays
from dmatorch.files.hardware import read_description
from dmatorch.system import Arc, ArcBeamformer, DiscreteBeamformer, Sensing, as_sensing
from dmatorch.system.hardware import DMA

_ON_CIRCLE = 1e-5
_LEAST_AMPLITUDE = 1e-2  # Of the digital precoder, for a user to count as served.
_G = "effective_channel"
_MEANINGS = {
    "F": "complex weights, a row for each state and a column for each element",
    "phases": "radians, with F = (j + exp(j * phases)) / 2",
    "state_indices": "each weight's place in state_table, counted from 0",
    "state_table": "the weights that an element can take",
    "biases": "what to apply to each element in each state",
    "applied_weights": "the weights that these states produce on the array",
    "frequencies": "the subcarriers of applied_weights, in hertz",
    "digital": "the precoder from the users' symbols to the chains, of unit power on a subcarrier",
    "radiated_power": "of each state, over that of one element of weight 1 at the feed",
}
# The axes of the tables that have more than two. A CSV file joins all but the last.
_AXES = {
    "applied_weights": "subcarriers x states x elements",
    "digital": "states x subcarriers x chains x users",
}


def export_receiver(
    source: StrPath,
    out: StrPath,
    *,
    array: StrPath | None = None,
    overwrite: bool = False,
    device: str = "cpu",
) -> str:
    """Write the tables of the receiver saved in `source`, and return a summary.

    `array` names a description, which takes the place of the receiver's own array.
    """
    dma, inputs = (None, []) if array is None else read_description(array)
    paths = _paths(out, [source, *inputs], overwrite)
    receiver = load_without_prior(source)
    try:
        tables = _training_tables(receiver.beamformer.to(device), dma or receiver.dma)
    except ValueError as error:
        raise ValueError(f"{source} does not suit {array or 'its own array'}: {error}") from error
    P, N = next(iter(tables.values())).shape[-2:]
    return "\n".join([f"{source}: P = {P} states, N = {N} elements", *_write(paths, tables)])


def export_precoder(
    source: StrPath,
    out: StrPath,
    *,
    array: StrPath,
    num_users: int | None = None,
    noise_variance: float | None = None,
    overwrite: bool = False,
    device: str = "cpu",
    **layout: Any,
) -> str:
    """Write a state and a digital precoder for each frame of a result or a channel file.

    An OFDM result's users are served together. Otherwise `num_users` frames in a row are, and
    share one state. `noise_variance` is the users', by default that which a result measured.
    `layout` is for `read_channels`.
    """
    dma, inputs = read_description(array)
    paths = _paths(out, [source, *inputs], overwrite)
    G, measured = _downlink_channels(source, dma, layout)
    U = num_users or G.shape[1]
    if G.shape[1] not in (1, U) or len(G) * G.shape[1] % U:
        raise ValueError(f"{source} has {len(G)} frames of {G.shape[1]} user(s), not groups of {U}")
    if not (noise := noise_variance or measured) > 0:
        raise ValueError(f"{source} does not tell the users' noise; give --noise-variance")
    G = G.reshape(-1, U, *G.shape[2:]).to(device, torch.complex128)
    try:
        precoder = precode(G, dma, noise_variance=noise)
    except ValueError as error:
        raise ValueError(f"{source} does not suit {array}: {error}") from error
    tables = _tables(precoder.weights, dma)
    tables |= {"digital": precoder.digital, "radiated_power": precoder.radiated_power}
    lines = [
        f"{source}: {len(G)} state(s) for {U} user(s) each, at a noise variance of {noise:.3g}"
    ]
    if idle := int((precoder.digital.norm(dim=(1, 2)) < _LEAST_AMPLITUDE).sum()):
        lines.append(f"{idle} of {len(G) * U} users get no power: their channels are too weak or 0")
    return "\n".join([*lines, *_write(paths, tables)])


def _downlink_channels(
    source: StrPath, dma: DMA, layout: dict[str, Any]
) -> tuple[torch.Tensor, float]:
    """G `(frames, U, K, N)`, and the noise variance that a result measured, or NaN."""
    with ArrayFile(source) as file:
        if stored_kind(file, source) == "result":
            if layout:
                raise ValueError(f"{source} is a result, whose layout is known; leave that out")
            for misfit in file.read_text("warnings").splitlines():
                warnings.warn(f"{source}: {misfit}", stacklevel=3)
            axes = "BUKN" if file.read_text("receiver") == "ofdm" else "BKN"
            G = file.frames(_G, axes=axes, order="BUKN")[:]
            noise = file.read("noise_variance") if file.find("noise_variance") else torch.zeros(1)
            return G, float(noise.nanmedian())
        names = [layout["variable"].rpartition(".")[2]] if "variable" in layout else [*file.shapes]
    found = read_channels(source, **layout)
    H = found.channels.unsqueeze(1)
    if H.ndim > 4 or found.skipped:
        raise ValueError(f"{source} must hold one channel a user: no sequences, and none all zero")
    if names == [_G] or dma.waveguide is None or H.shape[-1] != dma.num_elements:
        return H, math.nan
    return H * dma.waveguide, math.nan


def _paths(out: StrPath, inputs: list[StrPath], overwrite: bool) -> dict[str, Path]:
    """Where each table goes. A CSV file holds one, so all but F go to files beside it.

    Nothing in those shows who wrote them, so they are replaced or deleted only with `overwrite`.
    """
    target = check_output_path(out, (".csv", *SUFFIXES))
    paths = dict.fromkeys(_MEANINGS, target)
    if target.suffix.lower() == ".csv":
        paths |= {x: target.with_stem(f"{target.stem}_{x}") for x in _MEANINGS if x != "F"}
    for path in paths.values():
        check_not_input(path, inputs)
    taken = [path for path in dict.fromkeys(paths.values()) if path.exists()]
    if taken and not overwrite and not _is_export(target):
        raise FileExistsError(
            f"exporting would replace or delete {', '.join(map(str, taken))}; give another name, "
            "or --overwrite"
        )
    return paths


def _write(paths: dict[str, Path], tables: dict[str, torch.Tensor]) -> list[str]:
    """Write all the tables or none, and say what each holds."""
    is_csv, lines = paths["F"].suffix.lower() == ".csv", []
    if is_csv:
        with ExitStack() as stack:
            for name, table in tables.items():
                rows = table.flatten(0, -2) if table.ndim > 2 else table
                write_arrays(stack.enter_context(atomic_path(paths[name])), {name: rows})
            for name in paths.keys() - tables.keys():  # Else it would pass for this F's.
                paths[name].unlink(missing_ok=True)
    else:
        write_stored(paths["F"], "export", tables)
    for name, table in tables.items():
        lines.append(f"Wrote {name} to {paths[name]}: {_MEANINGS[name]}")
        if table.ndim > 2:
            lines[-1] += f"; {_AXES[name]}"
        if table.ndim > 2 and is_csv:
            lines[-1] += ", with all but the last along the rows, the first changing slowest"
    if "F" not in tables:
        lines.append("No F: the receiver holds weights for each subcarrier, and not their states")
    elif "phases" not in tables:
        lines.append("No phases: the weights do not lie on the Lorentzian circle")
    return lines


def _is_export(path: Path) -> bool:
    with suppress(ValueError, OSError), ArrayFile(path) as file:
        return stored_kind(file, path) == "export"
    return False


@torch.no_grad()
def _training_tables(beamformer: torch.nn.Module, dma: Any) -> dict[str, torch.Tensor]:
    sensing = as_sensing(beamformer()).to(torch.complex128)
    if sensing.per_subcarrier:
        if dma is not None:
            raise ValueError("it holds weights for each subcarrier, and no F to set an array to")
        return {"applied_weights": sensing.weights}
    return _tables(sensing.weights, dma, beamformer)


def _tables(F: torch.Tensor, dma: Any, beamformer: Any = None) -> dict[str, torch.Tensor]:
    applied: Sensing | None = None if dma is None else as_sensing(dma(F))
    tables = {"F": F}
    turn = 2 * F - 1j
    if ((turn.abs() - 1).abs() < _ON_CIRCLE).all():
        phases = turn.angle().remainder(math.tau)
        tables["phases"] = torch.where(phases > math.tau - 1e-6, 0, phases)
    if isinstance(beamformer, ArcBeamformer):  # Wrapping would take them off the arc.
        tables["phases"] = beamformer.phases.double().clamp(*beamformer.arc)
    if isinstance(beamformer, DiscreteBeamformer):
        tables["state_indices"] = beamformer.indices
        tables["state_table"] = beamformer.table.to(torch.complex128)
    if isinstance(dma, DMA):  # Its limits, and its numbers for the states, are the controller's.
        if isinstance(dma.elements, Arc):
            tables["phases"] = dma.elements.phases(F)
        if dma.table is not None:
            tables |= {"state_indices": dma.states(F), "state_table": dma.table.to(F)}
        if dma.biases is not None:
            tables["biases"] = dma.biases.to(F.device)[tables["state_indices"]]
    if applied is not None:
        tables["applied_weights"] = applied.weights
    if isinstance(dma, DMA) and dma.frequencies is not None:
        tables["frequencies"] = dma.frequencies
    return tables
