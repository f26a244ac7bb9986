"""A receiver's training matrix as tables for an antenna's controller."""

import math
import warnings
from contextlib import ExitStack

import torch

from dmatorch._core.paths import StrPath, atomic_path, check_not_input, check_output_path
from dmatorch.files._receivers import load_receiver
from dmatorch.files._stored import SUFFIXES, write_stored
from dmatorch.files._writers import write_arrays
from dmatorch.system import ArcBeamformer, DiscreteBeamformer

_ON_CIRCLE = 1e-5
_MEANINGS = {
    "F": "complex weights, a row for each state and a column for each element",
    "phases": "radians, with F = (j + exp(j * phases)) / 2",
    "state_indices": "each weight's place in state_table, counted from 0",
    "state_table": "the weights that an element can take",
}


def export_receiver(source: StrPath, out: StrPath) -> str:
    """Write the tables of the receiver saved in `source`, and return a summary.

    A CSV file holds one matrix, so F goes to `out` and each other table to a file beside it.
    """
    target = check_output_path(out, (".csv", *SUFFIXES))
    check_not_input(out, [source])
    tables = _tables(load_receiver(source).beamformer)
    paths = dict.fromkeys(_MEANINGS, target)
    if target.suffix.lower() == ".csv":
        paths |= {name: target.with_stem(f"{target.stem}_{name}") for name in list(paths)[1:]}
        with ExitStack() as stack:  # The files replace earlier ones only if all were written.
            for name, table in tables.items():
                check_not_input(paths[name], [source])
                write_arrays(stack.enter_context(atomic_path(paths[name])), {name: table})
        for name, path in paths.items():
            if name not in tables and path.exists():
                warnings.warn(f"{path} is left from before, and is not for this F", stacklevel=2)
    else:
        write_stored(out, "export", tables)
    P, N = tables["F"].shape
    lines = [f"{source}: P = {P} states, N = {N} elements"]
    lines += [f"Wrote {name} to {paths[name]}: {_MEANINGS[name]}" for name in tables]
    if "phases" not in tables:
        lines.append("No phases: the weights do not lie on the Lorentzian circle")
    return "\n".join(lines)


@torch.no_grad()
def _tables(beamformer: torch.nn.Module) -> dict[str, torch.Tensor]:
    F = beamformer().to(torch.complex128)
    tables = {"F": F}
    turn = 2 * F - 1j
    if isinstance(beamformer, ArcBeamformer):  # Wrapping would take them off the arc.
        tables["phases"] = beamformer.phases.double().clamp(*beamformer.arc)
    elif ((turn.abs() - 1).abs() < _ON_CIRCLE).all():
        phases = turn.angle().remainder(math.tau)
        tables["phases"] = torch.where(phases > math.tau - 1e-6, 0, phases)
    if isinstance(beamformer, DiscreteBeamformer):
        tables["state_indices"] = beamformer.indices
        tables["state_table"] = beamformer.table.to(torch.complex128)
    return tables
