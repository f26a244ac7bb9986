"""How well `fit_dma` learns a faulty array from its own frames.

    python experiments/array_study.py --channels umi_4x4.npy --out array

A 4 x 4 array of 2-bit elements sends random states to users in many places. The score is the NMSE
of the response that a model predicts for 200 states that were never sent, from a fresh frame at
30 dB. Writes scores.csv. Every SNR is nominal.
"""

import argparse
import math
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

import dmatorch
from dmatorch._core.paths import check_output_path
from dmatorch.analysis import nmse
from dmatorch.cli._arguments import finite_float, limited, seed
from dmatorch.cli._channel_flags import add_channel_flags, read_channel_flags
from dmatorch.files import write_csv
from dmatorch.receivers.calibration import fit_dma
from dmatorch.system import Scenario, simulate
from dmatorch.system.channels import ClusteredChannels, RecordedChannels
from dmatorch.system.hardware import DMA

SHAPE, N = (4, 4), 16
NEW_STATES, FRESH_SNR_DB = 200, 30.0
FAULTS = {
    "tables": ["elements"],
    "coupled": ["coupling"],
    "irregular": ["coupling"],
    "both": ["elements", "coupling"],
    "kappa_eta": ["kappa_eta"],
    "resonance": ["quality_factor"],
    "none": ["elements", "coupling"],
}


def faulty(fault: str, K: int, generator: torch.Generator) -> tuple[DMA, DMA]:
    """The nominal and the true array."""
    nominal = DMA(SHAPE, waveguide=dmatorch.waveguide_response(SHAPE), bits=2)
    errors = torch.randn(4 + N, N, dtype=torch.complex128, generator=generator)
    assert nominal.table is not None
    tables: dict[str, Any] = {"responses": nominal.table[:, None] + 0.15 * errors[:4]}
    coupled, scatter = {"coupling": (0.25, 0.55)}, 0.02 * errors[4:].triu(1)
    if fault == "resonance":
        band = 28e9 * torch.linspace(0.99, 1.01, K, dtype=torch.float64)
        nominal = nominal.replace(frequencies=band, quality_factor=50)
    W = nominal.replace(**coupled).coupling_matrix
    assert W is not None
    changes: dict[str, dict[str, Any]] = {
        "tables": tables,
        "coupled": coupled,
        "irregular": {"coupling": W + scatter + scatter.T},
        "both": tables | coupled,
        "kappa_eta": coupled,
        "resonance": {"quality_factor": 80},
        "none": {},
    }
    return nominal, nominal.replace(**changes[fault])


@torch.no_grad()
def trial(
    fault: str, channels: torch.Tensor, args: argparse.Namespace, generator: torch.Generator
) -> list[float]:
    """The scores of the nominal, fitted and true models, and the fit's processor seconds."""
    nominal, true = faulty(fault, channels.shape[1], generator)
    F, new = (nominal.beamformer(P, generator=generator)() for P in (args.states, NEW_STATES))
    scenario = Scenario(channels=RecordedChannels(channels), waveguide=nominal.waveguide)
    order = torch.randperm(len(channels), generator=generator)
    seen, fresh = (
        scenario.frames_for(channels[part], generator=generator)
        for part in order.tensor_split([args.frames])
    )
    y = simulate(seen, true(F), args.snr, generator=generator).y
    start = time.process_time()
    try:
        fitted = fit_dma(nominal, y, F, learn=FAULTS[fault])
    except ValueError as error:
        warnings.warn(f"{fault}: scored as the nominal model, since {error}", stacklevel=1)
        fitted = nominal
    seconds = time.process_time() - start
    y = simulate(fresh, true(F), FRESH_SNR_DB, generator=generator).y
    truth, scores = true(new).apply(fresh.effective_channel), []
    for model in (nominal, fitted, true):
        G = dmatorch.closed_form(y, model(F), fresh.symbols).effective_channel
        scores.append(float(nmse(model(new).apply(G), truth).mean()))
    return [*scores, seconds]


def main(argv: Sequence[str] | None = None) -> None:
    """Print each fault's mean scores, and write every trial's."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_channel_flags(parser)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    add("--faults", nargs="+", choices=FAULTS, default=list(FAULTS))
    add("--units", type=limited("batch"), default=4, help="draws of the fault, F and the frames")
    add("--states", type=limited("states", minimum=N), default=48)
    add("--frames", type=limited("frames"), default=1000, help="to fit on; as many again test")
    add("--snr", type=finite_float, default=10.0, help="of the frames to fit on, in dB")
    add("--seed", type=seed, default=0)
    args = parser.parse_args(argv)
    try:
        check_output_path(args.out / "scores.csv")
        generator, found = torch.Generator().manual_seed(args.seed), read_channel_flags(args)
        if found is None:
            found = ClusteredChannels(SHAPE).sample(2 * args.frames, generator=generator)
        if len(found) < 2 * args.frames or found.shape[-1] != N:
            raise ValueError(f"the study needs {2 * args.frames} frames of N = {N} elements")
    except (ValueError, OSError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")
    channels, rows = RecordedChannels(found[-2 * args.frames :]).channels, []
    print("NMSE in dB   nominal  fitted    true  worst gap  seconds")
    for fault in args.faults:
        generator.manual_seed(args.seed)
        trials = torch.tensor([trial(fault, channels, args, generator) for _ in range(args.units)])
        scores, seconds = trials[:, :3], trials[:, 3]
        rows += [[fault, *row] for row in (10 * scores.log10()).tolist()]
        gap = 10 * math.log10((scores[:, 1] / scores[:, 2]).max())
        means = "".join(f"{score:8.1f}" for score in 10 * scores.mean(0).log10())
        print(f"{fault:12}{means}{gap:11.1f}{seconds.mean():9.1f}", flush=True)
    write_csv(args.out / "scores.csv", ["fault", "nominal_db", "fitted_db", "true_db"], rows)


if __name__ == "__main__":
    main()
