"""Measure `dmatorch estimate`: its cost on a large file, and how often its checks are right.

python experiments/capture_study.py --frames 10000 --trials 20
"""

import argparse
import math
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import dmatorch
from dmatorch.system.channels import ClusteredChannels
from dmatorch.workflows import find_misfits

K, T, P, N = 8, 10, 32, 16
SCENARIO = dmatorch.Scenario(
    channels=ClusteredChannels((4, 4)),
    waveguide=dmatorch.waveguide_response((4, 4)),
    constellation=dmatorch.QAM(16),
)
Fault = Callable[[torch.Tensor, torch.Generator], torch.Tensor]


def offset(turns: float) -> Fault:
    """A carrier that gains `turns` over a frame, state after state."""
    time = torch.arange(T * P).reshape(T, P) / (T * P)
    return lambda y, _: y * torch.exp(1j * math.tau * turns * time)


def other_data(y: torch.Tensor, generator: torch.Generator) -> torch.Tensor:
    """Each subcarrier gets its own symbols."""
    return y[:, :, :1] * SCENARIO.constellation.sample((len(y), K, T, 1), generator=generator)


# What is done to the frames, and the words of the diagnosis that is right for it.
FAULTS: dict[str, tuple[Fault, str | None]] = {
    "none": (lambda y, _: y, None),
    "an offset of 0.1 turn a frame": (offset(0.1), "frequency offset"),
    "an offset of 0.8 turn a frame": (offset(0.8), "frequency offset"),
    "other data on each subcarrier": (other_data, "data differ"),
    "I and Q mirrored": (lambda y, _: y.conj(), "conjugate"),
    "K and T swapped": (lambda y, _: y.transpose(1, 2), "check --axes"),
    "a second user, 6 dB down": (lambda y, _: y + 0.5 * y.roll(1, 0), "do not show why"),
}


def diagnoses(trials: int, generator: torch.Generator) -> None:
    """For captures of 20 frames: how many get the right diagnosis, another one, or none."""
    levels = (0, 10, 30)
    print("| fault | " + " | ".join(f"{level} dB" for level in levels) + " |")
    for name, (fault, words) in FAULTS.items():
        cells = []
        for level in levels:
            counts = [0, 0, 0]
            for _ in range(trials):
                F = dmatorch.LorentzianBeamformer(P, N, generator=generator)().detach()
                H, m, s = SCENARIO.draw(20, generator=generator)
                y = fault(dmatorch.transmit(H, m, s, F), generator)
                noise = torch.randn(y.shape, dtype=y.dtype, generator=generator)
                y = y + noise * dmatorch.nominal_noise_variance(level, N) ** 0.5
                said = " ".join(find_misfits(y, F, y.new_ones(1)))
                counts[2 if not said else 0 if words and words in said else 1] += 1
            cells.append(" / ".join(map(str, counts)))
        print(f"| {name} | {' | '.join(cells)} |")


def cost(frames: int, generator: torch.Generator) -> None:
    """Processor time and peak memory of the whole command, start-up included."""
    F = dmatorch.LorentzianBeamformer(P, N, generator=generator)().detach()
    with tempfile.TemporaryDirectory() as folder:
        y, f, out = (str(Path(folder, name)) for name in ("y.npy", "f.npy", "r.npz"))
        np.save(f, F)
        with open(y, "wb") as file:
            header = {"descr": "<c8", "fortran_order": False, "shape": (frames, K, T, P)}
            np.lib.format.write_array_header_1_0(file, header)
            for start in range(0, frames, 500):
                H, m, s = SCENARIO.draw(min(500, frames - start), generator=generator)
                sent = dmatorch.transmit(H, m, s, F, noise_variance=0.1, generator=generator)
                sent.numpy().tofile(file)
        flags = ["--training-matrix", f, "--pilot-symbols", "1", "--qam", "16", "--quiet"]
        command = [sys.executable, "-m", "dmatorch", "estimate", y, *flags, "--out", out]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"{frames:,} frames: {used.ru_utime + used.ru_stime:.1f} s, {used.ru_maxrss >> 10} MiB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=10_000, help="in the timed file; 0 skips it")
    parser.add_argument("--trials", type=int, default=20, help="for each fault; 0 skips them")
    args = parser.parse_args()
    if args.frames:
        cost(args.frames, torch.Generator().manual_seed(0))
    if args.trials:
        diagnoses(args.trials, torch.Generator().manual_seed(0))
