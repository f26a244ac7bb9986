"""A receiver's training matrix as tables for an antenna's controller."""

import math
import warnings
from contextlib import ExitStack

import torch

from dmatorch._core.paths import StrPath, atomic_path, check_not_input, check_output_path
from dmatorch.files._receivers import load_without_prior
from dmatorch.files._stored import SUFFIXES, write_stored
from dmatorch.files._writers import write_arrays
from dmatorch.files.hardware import read_description
from dmatorch.system import ArcBeamformer, DiscreteBeamformer, Sensing, as_sensing
from dmatorch.system.hardware import DMA, phases_on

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
    source: StrPath, out: StrPath, *, array: StrPath | None = None, device: str = "cpu"
) -> str:
    """Write the tables of the receiver saved in `source`, and return a summary.

    `array` names a description, which takes the place of the receiver's own array. A CSV file
    holds one matrix, so F goes to `out` and each other table to a file beside it.
    """
    target = check_output_path(out, (".csv", *SUFFIXES))
    dma, inputs = (None, []) if array is None else read_description(array)
    check_not_input(out, [source, *inputs])
    receiver = load_without_prior(source)
    try:
        tables = _tables(receiver.beamformer.to(device), dma or receiver.dma)
    except ValueError as error:
        raise ValueError(f"{source} does not suit {array or 'its own array'}: {error}") from error
    meanings, paths = dict(_MEANINGS), dict.fromkeys(_MEANINGS, target)
    P, N = next(iter(tables.values())).shape[-2:]
    is_csv = target.suffix.lower() == ".csv"
    if "applied_weights" in tables and (applied := tables["applied_weights"]).ndim == 3:
        layout = "row k * P + p is subcarrier k in state p" if is_csv else "K x P x N"
        meanings["applied_weights"] += f"; {layout}"
        tables["applied_weights"] = applied.flatten(0, 1) if is_csv else applied
    if is_csv:
        paths |= {name: target.with_stem(f"{target.stem}_{name}") for name in list(paths)[1:]}
        with ExitStack() as stack:  # The files replace earlier ones only if all were written.
            for name, table in tables.items():
                check_not_input(paths[name], [source, *inputs])
                write_arrays(stack.enter_context(atomic_path(paths[name])), {name: table})
        for name, path in paths.items():
            if name not in tables and path.exists():
                warnings.warn(f"{path} is left from before, and is not for this F", stacklevel=2)
    else:
        write_stored(out, "export", tables)
    lines = [f"{source}: P = {P} states, N = {N} elements"]
    lines += [f"Wrote {name} to {paths[name]}: {meanings[name]}" for name in tables]
    if "F" not in tables:
        lines.append("No F: the receiver holds weights for each subcarrier, and not their states")
    elif "phases" not in tables:
        lines.append("No phases: the weights do not lie on the Lorentzian circle")
    return "\n".join(lines)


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
        if dma.arc is not None:
            tables["phases"] = phases_on(F, dma.arc)
        if dma.table is not None:
            tables |= {"state_indices": dma.states(F), "state_table": dma.table.to(F)}
        if dma.biases is not None:
            tables["biases"] = dma.biases.to(F.device)[tables["state_indices"]]
    if applied is not None:
        tables["applied_weights"] = applied.weights
    if isinstance(dma, DMA) and dma.frequencies is not None:
        tables["frequencies"] = dma.frequencies
    return tables
