"""A receiver's training matrix as tables for an antenna's controller."""

import math
from contextlib import ExitStack, suppress
from pathlib import Path

import torch

from dmatorch._core.paths import StrPath, atomic_path, check_not_input, check_output_path
from dmatorch.files._array_file import ArrayFile
from dmatorch.files._receivers import load_without_prior
from dmatorch.files._stored import SUFFIXES, stored_kind, write_stored
from dmatorch.files._writers import write_arrays
from dmatorch.files.hardware import read_description
from dmatorch.system import Arc, ArcBeamformer, DiscreteBeamformer, Sensing, as_sensing
from dmatorch.system.hardware import DMA

_ON_CIRCLE = 1e-5
_MEANINGS = {
    "F": "complex weights, a row for each state and a column for each element",
    "phases": "radians, with F = (j + exp(j * phases)) / 2",
    "state_indices": "each weight's place in state_table, counted from 0",
    "state_table": "the weights that an element can take",
    "biases": "what to apply to each element in each state",
    "applied_weights": "the weights that these states produce on the array",
    "frequencies": "the subcarriers of applied_weights, in hertz",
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

    `array` names a description, which takes the place of the receiver's own array. A CSV file
    holds one matrix, so F goes to `out` and each other table to a file beside it. Nothing in
    those shows who wrote them, so they are replaced or deleted only with `overwrite`.
    """
    target = check_output_path(out, (".csv", *SUFFIXES))
    dma, inputs = (None, []) if array is None else read_description(array)
    is_csv = target.suffix.lower() == ".csv"
    paths = {
        name: target.with_stem(f"{target.stem}_{name}") if is_csv and name != "F" else target
        for name in _MEANINGS
    }
    for path in paths.values():
        check_not_input(path, [source, *inputs])
    taken = [path for path in dict.fromkeys(paths.values()) if path.exists()]
    if taken and not overwrite and not _is_export(target):
        raise FileExistsError(
            f"exporting would replace or delete {', '.join(map(str, taken))}; give another name, "
            "or --overwrite"
        )
    receiver = load_without_prior(source)
    try:
        tables = _tables(receiver.beamformer.to(device), dma or receiver.dma)
    except ValueError as error:
        raise ValueError(f"{source} does not suit {array or 'its own array'}: {error}") from error
    meanings = dict(_MEANINGS)
    P, N = next(iter(tables.values())).shape[-2:]
    if "applied_weights" in tables and (applied := tables["applied_weights"]).ndim == 3:
        layout = "row k * P + p is subcarrier k in state p" if is_csv else "K x P x N"
        meanings["applied_weights"] += f"; {layout}"
        tables["applied_weights"] = applied.flatten(0, 1) if is_csv else applied
    if is_csv:
        with ExitStack() as stack:  # The files replace earlier ones only if all were written.
            for name, table in tables.items():
                write_arrays(stack.enter_context(atomic_path(paths[name])), {name: table})
            for name in paths.keys() - tables.keys():  # Else it would pass for this F's.
                paths[name].unlink(missing_ok=True)
    else:
        write_stored(out, "export", tables)
    lines = [f"{source}: P = {P} states, N = {N} elements"]
    lines += [f"Wrote {name} to {paths[name]}: {meanings[name]}" for name in tables]
    if "F" not in tables:
        lines.append("No F: the receiver holds weights for each subcarrier, and not their states")
    elif "phases" not in tables:
        lines.append("No phases: the weights do not lie on the Lorentzian circle")
    return "\n".join(lines)


def _is_export(path: Path) -> bool:
    with suppress(ValueError, OSError), ArrayFile(path) as file:
        return stored_kind(file, path) == "export"
    return False


@torch.no_grad()
def _tables(beamformer: torch.nn.Module, dma: torch.nn.Module | None) -> dict[str, torch.Tensor]:
    sensing = as_sensing(beamformer()).to(torch.complex128)
    if sensing.per_subcarrier:
        if dma is not None:
            raise ValueError("it holds weights for each subcarrier, and no F to set an array to")
        return {"applied_weights": sensing.weights}
    F = sensing.weights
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
