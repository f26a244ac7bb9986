"""Tables for an antenna's controller: a receiver's training states, or states for data."""

import math
import warnings
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

import torch

from dmatorch._core.paths import atomic_path, check_not_input, check_output_path
from dmatorch.analysis.beamforming import precode
from dmatorch.files._array_file import ArrayFile
from dmatorch.files._receivers import load_without_prior
from dmatorch.files._stored import SUFFIXES, kind_at, stored_kind, write_stored
from dmatorch.files._writers import write_arrays
from dmatorch.files.hardware import read_description
from dmatorch.system import DMA, Arc, ArcBeamformer, DiscreteBeamformer, as_sensing

_ON_CIRCLE = 1e-5
_LEAST_AMPLITUDE = 1e-2  # Of the digital precoder, for a user to count as served.
_MEANINGS = {
    "F": "complex weights, a row for each state and a column for each element",
    "phases": "radians, with F = (j + exp(j * phases)) / 2",
    "state_indices": "each weight's place in state_table, counted from 0",
    "state_table": "the weights that an element can take",
    "biases": "what to apply to each element in each state",
    "applied_weights": "what the states produce, like F or subcarriers x states x elements",
    "frequencies": "the subcarriers of applied_weights, in hertz",
    "digital": "the precoder, of unit power a subcarrier; states x subcarriers x chains x users",
    "radiated_power": "of each state, over that of one element of weight 1 at the feed",
}
Tables = dict[str, torch.Tensor]


@torch.no_grad()
def export_file(args: Namespace) -> str:
    """Write the tables of `dmatorch export` with these flags, and return a summary."""
    dma, described = read_description(args.array) if args.array else (None, [])
    target = check_output_path(args.out, (".csv", *SUFFIXES))
    paths, is_csv = dict.fromkeys(_MEANINGS, target), target.suffix.lower() == ".csv"
    if is_csv:  # A CSV file holds one table, so all but F go to files beside it.
        paths |= {x: target.with_stem(f"{target.stem}_{x}") for x in _MEANINGS if x != "F"}
    for path in paths.values():
        check_not_input(path, [args.source, *described])
    taken = ", ".join(sorted({str(path) for path in paths.values() if path.exists()}))
    if taken and not args.overwrite and kind_at(target) != "export":
        raise FileExistsError(f"this would replace or delete {taken}; rename, or give --overwrite")

    is_result = Path(args.source).suffix.lower() in (".npy", *SUFFIXES)
    head, tables = _for_data(args, dma) if is_result else _for_training(args, dma)
    if is_csv:
        with ExitStack() as stack:  # All the tables are written, or none.
            for name, table in tables.items():
                rows = table.flatten(0, -2) if table.ndim > 2 else table
                write_arrays(stack.enter_context(atomic_path(paths[name])), {name: rows})
            for name in paths.keys() - tables.keys():  # Else it would pass for this F's.
                paths[name].unlink(missing_ok=True)
    else:
        write_stored(target, "export", tables)
    lines = [f"Wrote {name} to {paths[name]}: {_MEANINGS[name]}" for name in tables]
    if is_csv and any(table.ndim > 2 for table in tables.values()):
        lines.append("All axes but the last run down a table's rows, the first changing slowest")
    if "F" not in tables:
        lines.append("No F: the receiver holds weights for each subcarrier, and not their states")
    elif "phases" not in tables:
        lines.append("No phases: the weights do not lie on the Lorentzian circle")
    return "\n".join([f"{args.source}: {head}", *lines])


def _for_training(args: Namespace, dma: DMA | None) -> tuple[str, Tables]:
    """A saved receiver's states. A described array takes the place of its own."""
    if args.users or args.noise_variance:
        raise ValueError("--users and --noise-variance need a result, as .npz or .mat")
    receiver = load_without_prior(args.source)
    beamformer, dma = receiver.beamformer.to(args.device), dma or receiver.dma
    sensing = as_sensing(beamformer()).to(torch.complex128)
    head = f"P = {sensing.num_states} states, N = {sensing.num_elements} elements"
    if sensing.per_subcarrier:
        if dma is not None:
            raise ValueError(f"{args.source} has weights by subcarrier, and no F for an array")
        return head, {"applied_weights": sensing.weights}
    return head, _tables(sensing.weights, dma, beamformer)


def _for_data(args: Namespace, dma: DMA | None) -> tuple[str, Tables]:
    """A state and a digital precoder for the users of each frame, or of some frames in a row."""
    source = args.source
    if dma is None:
        raise ValueError("states for data depend on the array; describe it in --array FILE")
    with ArrayFile(source) as file:
        if stored_kind(file, source) != "result":
            raise ValueError(f"{source} is neither a saved receiver nor a result of estimate")
        for misfit in file.read_text("warnings").splitlines():
            warnings.warn(f"{source}: {misfit}", stacklevel=3)
        axes = "BUKN" if file.read_text("receiver") == "ofdm" else "BKN"
        G = file.frames("effective_channel", axes=axes, order="BUKN")[:]
        measured = file.read("noise_variance").nanmedian() if file.find("noise_variance") else 0
    (B, each, K, N), U = G.shape, args.users or G.shape[1]
    if each not in (1, U) or B * each % U:
        raise ValueError(f"{source} has {B} frames of {each} user(s), not groups of {U}")
    if not (noise := args.noise_variance or float(measured)) > 0:
        raise ValueError(f"{source} does not tell the users' noise; give --noise-variance")
    G = G.reshape(-1, U, K, N).to(args.device, torch.complex128)
    if dma.num_elements != N or len(dma.wavenumbers) not in (1, K):
        raise ValueError(f"{source} does not suit {args.array}: it has K = {K} and N = {N}")
    precoder = precode(G, dma, noise_variance=noise)
    head = f"{len(G)} state(s) for {U} user(s) each, at a noise variance of {noise:.3g}"
    if idle := int((precoder.digital.norm(dim=(1, 2)) < _LEAST_AMPLITUDE).sum()):
        head += f"\n{idle} of {len(G) * U} users get no power: their channels are too weak or 0"
    of_data = {"digital": precoder.digital, "radiated_power": precoder.radiated_power}
    return head, _tables(precoder.weights, dma) | of_data


def _tables(F: torch.Tensor, dma: DMA | None, beamformer: object = None) -> Tables:
    tables, turn = {"F": F}, 2 * F - 1j
    if ((turn.abs() - 1).abs() < _ON_CIRCLE).all():
        phases = turn.angle().remainder(math.tau)
        tables["phases"] = torch.where(phases > math.tau - 1e-6, 0, phases)
    if isinstance(beamformer, ArcBeamformer):  # Wrapping would take them off the arc.
        tables["phases"] = beamformer.phases.double().clamp(*beamformer.arc)
    if isinstance(beamformer, DiscreteBeamformer):
        tables |= {"state_indices": beamformer.indices, "state_table": beamformer.table.to(F)}
    if dma is None:
        return tables
    # The array's limits, and its numbers for the states, are the controller's.
    applied = {"applied_weights": dma(F).weights}
    if isinstance(dma.elements, Arc):
        tables["phases"] = dma.elements.phases(F)
    if dma.table is not None:
        tables |= {"state_indices": dma.states(F), "state_table": dma.table.to(F)}
    if dma.biases is not None:
        tables["biases"] = dma.biases.to(F.device)[tables["state_indices"]]
    if dma.frequencies is not None:
        applied["frequencies"] = dma.frequencies
    return tables | applied
