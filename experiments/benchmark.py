"""Time the receivers beside TensorLy, NumPy and torch.linalg.pinv, on one thread in complex64.

    python experiments/benchmark.py

Every contender turns the same frames into G and s. They take turns, and each time is the median
CPU time of its rounds. Trust the ratios more than the times, and run it on an idle machine.
"""

import argparse
import os
import runpy
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

if __name__ == "__main__":  # NumPy's BLAS reads these once, as it loads.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import numpy as np
import torch

import dmatorch
from dmatorch import DMAParafacReceiver
from dmatorch.analysis import all_pilots_error
from dmatorch.receivers import split_rank_one
from dmatorch.system import designs
from dmatorch.system.channels import IIDChannels

REFERENCE = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "reference.py"))
ITERATIONS, SNR_DB, MARGIN_DB = 5, 10.0, 0.05
SLOW_FRAMES = 128  # The slow contenders' time per frame does not depend on the batch.
STOCK, TUNED = "TensorLy, stock on PyTorch", "TensorLy, tuned on NumPy"
PAPER_LAYER, RANK_ONE = "unrolled layer", "layer, rank_one=True"
Contender = Callable[[torch.Tensor], torch.Tensor]


class Bench:
    """Frames of the paper's sizes under one random F, and each way to get G from them."""

    def __init__(self, batch_size: int, snr_db: float = SNR_DB) -> None:
        generator = torch.Generator().manual_seed(0)
        self.beamformer = dmatorch.LorentzianBeamformer(32, 16, generator=generator)
        self.F, self.pilot = self.beamformer().detach(), torch.ones(1, dtype=torch.complex64)
        self.start = torch.randn(10, 16, dtype=torch.complex64, generator=generator)
        frames = dmatorch.Scenario().draw(batch_size, generator=generator)
        self.y = dmatorch.simulate(frames, self.F, snr_db, generator=generator).y
        self.G = frames.effective_channel

    def contenders(self, iterations: int) -> dict[str, Contender]:
        """By name; the first four are slow."""
        layer, rank_one = (
            torch.no_grad()(DMAParafacReceiver(self.beamformer, iterations, rank_one=held).forward)
            for held in (False, True)
        )
        als = partial(dmatorch.als, init=self.start, max_iterations=iterations, tolerance=0)
        return {
            STOCK: partial(self._loop, partial(REFERENCE["tensorly_als"], stock=True), iterations),
            TUNED: partial(self._loop, REFERENCE["tensorly_als"], iterations),
            "NumPy pinv": partial(self._loop, REFERENCE["pinv_als"], iterations),
            "batched torch pinv": partial(self._torch_pinv, iterations),
            "als": lambda y: als(y, self.F, self.pilot).effective_channel,
            PAPER_LAYER: lambda y: layer(y, self.pilot).effective_channel,
            RANK_ONE: lambda y: rank_one(y, self.pilot).effective_channel,
            "closed form": lambda y: dmatorch.closed_form(y, self.F, self.pilot).effective_channel,
        }

    def forward_and_backward(self, y: torch.Tensor) -> torch.Tensor:
        """The gradient of the phases, and of y, through which `transmit` gets its own."""
        layer, y = DMAParafacReceiver(self.beamformer, ITERATIONS), y.detach()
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
            began = time.process_time()
            run(frames)
            times[name].append(1e6 * (time.process_time() - began) / len(frames))
    return {name: statistics.median(values) for name, values in times.items()}


def throughput(bench: Bench, rounds: int) -> None:
    """Time per frame in a batch and alone."""
    contenders = bench.contenders(ITERATIONS)
    contenders["layer, forward and backward"] = bench.forward_and_backward
    contenders["matched filter alone"] = lambda y: y @ bench.F.conj()
    batch = microseconds(contenders, bench.y, rounds)
    alone = microseconds(contenders, bench.y[:1], 5 * rounds)
    print(f"Batch {len(bench.y)}, {ITERATIONS} iterations, {SNR_DB:g} dB nominal SNR")
    print(
        f"{'':30}{'µs a frame':>12}{'x stock':>10}{'x tuned':>10}{'alone, µs':>12}{'x tuned':>10}"
    )
    for name, value in batch.items():
        ratios = f"{batch[STOCK] / value:10.1f}{batch[TUNED] / value:10.1f}"
        print(
            f"{name:30}{value:12.1f}{ratios}{alone[name]:12.0f}{alone[TUNED] / alone[name]:10.1f}"
        )
    ratio = batch["layer, forward and backward"] / batch[PAPER_LAYER]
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


def depth_and_accuracy(batch_size: int) -> None:
    """How far each layer's NMSE lies above the closed form's, at 0 dB."""
    bench, depths = Bench(batch_size, snr_db=0.0), (1, 2, 5, 20)
    best = dmatorch.nmse_db(bench.contenders(1)["closed form"](bench.y), bench.G)
    print(f"\nNMSE above the closed form's {best:.2f} dB at 0 dB nominal SNR, by depth")
    print(f"{'':30}" + "".join(f"{depth:10d}" for depth in depths))
    for name in (PAPER_LAYER, RANK_ONE):
        errors = (dmatorch.nmse_db(bench.contenders(n)[name](bench.y), bench.G) for n in depths)
        print(f"{name:30}" + "".join(f"{error - best:10.3f}" for error in errors))


def sensings(batch_size: int) -> None:
    """How far the closed form with decisions lies above the error with every symbol known."""
    generator = torch.Generator().manual_seed(0)
    frames = dmatorch.Scenario().draw(batch_size, generator=generator)
    print(f"\nClosed form with decisions above the all-pilots error at {SNR_DB:g} dB, 32 samples")
    for per_subcarrier, C in ((True, 1), (False, 4), (True, 4)):
        axes = (8,) if per_subcarrier else ()
        F = designs.random_phases(32 // C, 16, batch_shape=axes, generator=generator)
        sensing = dmatorch.Sensing(F, per_subcarrier=per_subcarrier, num_chains=C)
        y, noise = dmatorch.simulate(frames, sensing, SNR_DB, generator=generator)
        decided, known = (
            dmatorch.closed_form(y, sensing, pilots, constellation=dmatorch.QAM(64))
            for pilots in (frames.symbols[:, :1], frames.symbols)
        )
        errors = [(e.effective_channel - frames.effective_channel).norm() for e in (decided, known)]
        bound = all_pilots_error(sensing, frames.symbols, noise_variance=noise, num_subcarriers=8)
        print(
            f"per_subcarrier={per_subcarrier!s:5} num_chains={C}: "
            f"{20 * (errors[0] / errors[1]).log10():.3f} dB above the same frames as pilots, "
            f"{10 * (errors[0] ** 2 / bound.sum()).log10():.3f} dB above the formula"
        )


def large_array(rounds: int, N: int = 512) -> None:
    """The layer with a fixed F beside the one product that no receiver can avoid."""
    generator = torch.Generator().manual_seed(0)
    F = designs.random_phases(2 * N, N, generator=generator)
    frames = dmatorch.Scenario(channels=IIDChannels(8, N)).draw(32, generator=generator)
    y = dmatorch.simulate(frames, F, SNR_DB, generator=generator).y
    layer, matched = DMAParafacReceiver(F, ITERATIONS, rank_one=True), F.conj().clone()
    contenders: dict[str, Contender] = {
        "layer": lambda y: layer(y, frames.symbols[:, :1]).effective_channel,
        "filter": lambda y: y @ matched,
    }
    ours, floor = microseconds(contenders, y, rounds).values()
    print(f"\nN = {N}, P = {2 * N}, batch 32, fixed F, {RANK_ONE}: {ours:.0f} µs a frame")
    print(f"Over the matched filter alone: {ours / floor:.2f}")


def main() -> None:
    """Run the parts that were asked for."""
    import benchmark_scaling as scaling

    parts: dict[str, Callable[[], None]] = {
        "throughput": lambda: throughput(Bench(args.batch), args.rounds),
        "equal-accuracy": lambda: equal_accuracy(Bench(args.batch), args.rounds),
        "depth": lambda: depth_and_accuracy(args.batch),
        "sensing": lambda: sensings(args.batch),
        "large": lambda: large_array(args.rounds),
        "elements": lambda: scaling.elements(args.elements),
        "geometric": scaling.geometric,
        "coupling": scaling.coupling,
        "subcarriers": scaling.subcarriers,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--batch", type=int, default=1024)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--elements", nargs="*", type=int, default=[16, 64, 256, 1024], metavar="N")
    args = parser.parse_args()
    if min(args.batch, args.rounds, *args.elements) < 1:
        parser.error("--batch, --rounds and --elements must be at least 1")
    torch.set_num_threads(1)
    for part in args.parts:
        parts[part]()


if __name__ == "__main__":
    main()
