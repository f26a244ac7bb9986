"""Time the receivers beside TensorLy, NumPy and torch.linalg.pinv, on one thread in complex64.

    python experiments/benchmark.py

Every contender turns the same frames into G and s. They take turns, and each time is the median
of its rounds. Trust the ratios more than the times, and run it on an idle machine.
"""

import argparse
import multiprocessing
import os
import resource
import runpy
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

if __name__ == "__main__":  # NumPy's BLAS reads these once, as it loads.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import numpy as np
import torch

import dmatorch
from dmatorch.receivers import split_rank_one
from dmatorch.system.channels import IIDChannels

REFERENCE = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "reference.py"))
ITERATIONS, SNR_DB, MARGIN_DB = 5, 10.0, 0.05
SLOW_FRAMES = 128  # The slow contenders' time per frame does not depend on the batch.
STOCK, TUNED = "TensorLy, stock on PyTorch", "TensorLy, tuned on NumPy"
Contender = Callable[[torch.Tensor], torch.Tensor]


class Bench:
    """Frames of the paper's sizes under one random F, and each way to get G from them."""

    def __init__(self, batch_size: int) -> None:
        generator = torch.Generator().manual_seed(0)
        self.beamformer = dmatorch.LorentzianBeamformer(32, 16, generator=generator)
        self.F, self.pilot = self.beamformer().detach(), torch.ones(1, dtype=torch.complex64)
        self.start = torch.randn(10, 16, dtype=torch.complex64, generator=generator)
        frames = dmatorch.Scenario().draw(batch_size, generator=generator)
        noise = dmatorch.nominal_noise_variance(SNR_DB, 16)
        self.y = dmatorch.transmit(*frames, self.F, noise_variance=noise, generator=generator)
        self.G = frames.effective_channel

    def contenders(self, iterations: int) -> dict[str, Contender]:
        """By name; the first four are slow."""
        layer = torch.no_grad()(dmatorch.DMAParafacReceiver(self.beamformer, iterations).forward)
        als = partial(dmatorch.als, init=self.start, max_iterations=iterations, tolerance=0)
        return {
            STOCK: partial(self._loop, partial(REFERENCE["tensorly_als"], stock=True), iterations),
            TUNED: partial(self._loop, REFERENCE["tensorly_als"], iterations),
            "NumPy pinv": partial(self._loop, REFERENCE["pinv_als"], iterations),
            "batched torch pinv": partial(self._torch_pinv, iterations),
            "als": lambda y: als(y, self.F, self.pilot).effective_channel,
            "unrolled layer": lambda y: layer(y, self.pilot).effective_channel,
            "closed form": lambda y: dmatorch.closed_form(y, self.F, self.pilot).effective_channel,
        }

    def forward_and_backward(self, y: torch.Tensor) -> torch.Tensor:
        """The gradient of the phases, and of y, through which `transmit` gets its own."""
        layer, y = dmatorch.DMAParafacReceiver(self.beamformer, ITERATIONS), y.detach()
        G = layer(y.requires_grad_(), self.pilot).effective_channel
        loss = dmatorch.nmse_db(G, self.G[: len(y)])
        return torch.autograd.grad(loss, [self.beamformer.phases, y])[0]

    def _loop(
        self, stage_one: Callable[..., Any], iterations: int, y: torch.Tensor
    ) -> torch.Tensor:
        F, X = self.F.numpy(), self.start.numpy()
        factors = (stage_one(frame, F, X, iterations) for frame in y.numpy())
        return torch.from_numpy(np.stack([REFERENCE["rank_one_stage"](*f, 1)[0] for f in factors]))

    def _torch_pinv(self, iterations: int, y: torch.Tensor) -> torch.Tensor:
        X = self.start.expand(len(y), -1, -1)
        for _ in range(iterations):
            H = y.flatten(2) @ torch.linalg.pinv((X.unsqueeze(2) * self.F).flatten(1, 2)).mT
            inverse = torch.linalg.pinv((H.unsqueeze(2) * self.F).flatten(1, 2))
            X = y.transpose(1, 2).flatten(2) @ inverse.mT
        return split_rank_one(H, X, self.pilot.expand(len(y), 1))[0]


def microseconds(
    contenders: dict[str, Contender], y: torch.Tensor, rounds: int
) -> dict[str, float]:
    """Each contender's median time per frame. A first call in each round warms its memory."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            slow = "pinv" in name or "TensorLy" in name
            frames = y[:SLOW_FRAMES] if slow else y
            run(frames[:2] if slow else frames)
            began = time.perf_counter()
            run(frames)
            times[name].append(1e6 * (time.perf_counter() - began) / len(frames))
    return {name: statistics.median(values) for name, values in times.items()}


def throughput(bench: Bench, rounds: int) -> None:
    """Time per frame in a batch and alone."""
    contenders = bench.contenders(ITERATIONS)
    contenders["layer, forward and backward"] = bench.forward_and_backward
    contenders["matched filter alone"] = lambda y: y @ bench.F.conj()
    batch, alone = (microseconds(contenders, y, rounds) for y in (bench.y, bench.y[:1]))
    print(f"Batch {len(bench.y)}, {ITERATIONS} iterations, {SNR_DB:g} dB nominal SNR")
    print(f"{'':30}{'µs a frame':>12}{'x stock':>10}{'x tuned':>10}{'one frame, µs':>15}")
    for name, value in batch.items():
        ratios = f"{batch[STOCK] / value:10.1f}{batch[TUNED] / value:10.1f}"
        print(f"{name:30}{value:12.1f}{ratios}{alone[name]:15.0f}")
    ratio = batch["layer, forward and backward"] / batch["unrolled layer"]
    print(f"Forward and backward over forward alone: {ratio:.2f}")


def equal_accuracy(bench: Bench, rounds: int) -> None:
    """The time that each needs to come within the margin of converged ALS."""
    y, G = bench.y[:SLOW_FRAMES], bench.G[:SLOW_FRAMES]
    target = dmatorch.nmse_db(dmatorch.als(y, bench.F, bench.pilot).effective_channel, G)
    found: dict[str, tuple[int, float, Contender]] = {}
    for iterations in range(1, 21):
        for name, run in bench.contenders(iterations).items():
            if name not in found and (error := dmatorch.nmse_db(run(y), G)) < target + MARGIN_DB:
                found[name] = (0 if name == "closed form" else iterations, float(error), run)
    times = microseconds({name: run for name, (*_, run) in found.items()}, bench.y, rounds)
    print(f"\nTo within {MARGIN_DB} dB of converged ALS ({target:.2f} dB on {len(y)} frames)")
    print(f"{'':30}{'iterations':>12}{'NMSE, dB':>12}{'µs a frame':>15}")
    for name in bench.contenders(1):
        count, nmse, _ = found.get(name, (20, float("nan"), None))
        print(f"{name:30}{count:12d}{nmse:12.2f}{times.get(name, float('nan')):15.1f}")


def peak_mebibytes() -> float:
    """This process's peak resident memory. Linux's `ru_maxrss` would include the parent's."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def training_step(N: int, batch_size: int = 32) -> tuple[float, float, float, float]:
    """Seconds of a forward pass and of a training step; MiB before them and at the peak."""
    torch.set_num_threads(1)
    generator = torch.Generator().manual_seed(0)
    layer = dmatorch.DMAParafacReceiver(
        dmatorch.LorentzianBeamformer(2 * N, N, generator=generator)
    )
    frames = dmatorch.Scenario(channels=IIDChannels(8, N)).draw(batch_size, generator=generator)
    noise, pilots = dmatorch.nominal_noise_variance(SNR_DB, N), frames.symbols[:, :1]
    before, forward, whole = peak_mebibytes(), [], []
    for _ in range(3 if N < 1024 else 1):
        began = time.perf_counter()
        y = dmatorch.transmit(*frames, layer.training_matrix, noise_variance=noise)
        sent = time.perf_counter()
        G = layer(y, pilots).effective_channel
        forward.append(time.perf_counter() - sent)
        dmatorch.nmse_db(G, frames.effective_channel).backward()
        whole.append(time.perf_counter() - began)
    return statistics.median(forward), statistics.median(whole), before, peak_mebibytes()


def scaling(sizes: Sequence[int]) -> None:
    """Each size runs in a process of its own, so that its peak memory is its own."""
    print("\nBatch 32, P = 2N, 2 iterations")
    print(
        f"{'N':>6}{'forward, s':>14}{'training step, s':>18}{'peak MiB':>10}{'of which start':>16}"
    )
    for N in sizes:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            forward, whole, before, peak = pool.apply(training_step, (N,))
        print(f"{N:6d}{forward:14.3f}{whole:18.3f}{peak:10.0f}{before:16.0f}")


def main() -> None:
    """Run the three parts."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--batch", type=int, default=1024)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--elements", nargs="*", type=int, default=[16, 64, 256, 1024], metavar="N")
    args = parser.parse_args()
    if min(args.batch, args.rounds, *args.elements) < 1:
        parser.error("--batch, --rounds and --elements must be at least 1")
    torch.set_num_threads(1)
    bench = Bench(args.batch)
    throughput(bench, args.rounds)
    equal_accuracy(bench, args.rounds)
    scaling(args.elements)


if __name__ == "__main__":
    main()
