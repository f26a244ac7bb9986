"""Time the receivers beside their yardsticks, on one thread in complex64.

    python experiments/benchmark.py

Contenders take turns, and each time is the median CPU time of its rounds. Trust the ratios more
than the times, and run it on an idle machine.
"""

import argparse
import multiprocessing
import os
import resource
import runpy
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

if __name__ == "__main__":  # NumPy's BLAS reads these once, as it loads.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import numpy as np
import torch

import dmatorch
from dmatorch import DMA, QAM, DMAParafacReceiver, OFDMReceiver, ResourceGrid, Scenario, simulate
from dmatorch.receivers.priors import GeometricPrior, SBLPrior
from dmatorch.system import designs
from dmatorch.system.channels import ClusteredChannels

REFERENCE = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "reference.py"))
ITERATIONS, SNR_DB = 5, 10.0
SLOW_FRAMES = 64  # TensorLy's time per frame does not depend on the batch.
TENSORLY, BARE = "TensorLy, tuned", "bare torch"
Job = Callable[[], object]


def seeded() -> torch.Generator:
    """The same draws in every run."""
    return torch.Generator().manual_seed(0)


def seconds(jobs: Mapping[str, Job], rounds: int, repeats: int = 1) -> dict[str, float]:
    """Each job's median time. A first call in each round warms its memory."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            job()
            began = time.process_time()
            for _ in range(repeats):
                job()
            times[name].append((time.process_time() - began) / repeats)
    return {name: statistics.median(values) for name, values in times.items()}


def contenders(F: torch.Tensor) -> dict[str, Callable[[torch.Tensor], torch.Tensor]]:
    """Each way from frames of the paper's sizes to G."""
    pilot = torch.ones(1, dtype=torch.complex64)
    start = torch.randn(10, 16, dtype=torch.complex64, generator=seeded())
    Q, R = torch.linalg.qr(F)
    basis, inverse = Q.conj().resolve_conj(), torch.linalg.inv(R).mT

    def bare(y: torch.Tensor) -> torch.Tensor:
        """The default layer's answer, with no checks, residual or predicted error."""
        rows = (y @ basis).transpose(1, 2).flatten(2)
        gram = rows @ rows.mH
        gram = gram / gram.diagonal(0, 1, 2).sum(1)[:, None, None]
        s = torch.linalg.matrix_power(gram, 16)[:, :, :1]
        s = s * (pilot / s[:, :1])
        return (s.mH @ rows / (s.mH @ s)).view(len(y), y.shape[1], -1) @ inverse

    def tensorly(y: torch.Tensor) -> torch.Tensor:
        stage_one = REFERENCE["tensorly_als"]
        factors = (stage_one(frame, F.numpy(), start.numpy(), ITERATIONS) for frame in y.numpy())
        return torch.from_numpy(np.stack([REFERENCE["rank_one_stage"](*f, 1)[0] for f in factors]))

    als = partial(dmatorch.als, init=start, max_iterations=ITERATIONS, tolerance=0)
    layer, unrolled = (DMAParafacReceiver(F, ITERATIONS, rank_one=held) for held in (True, False))
    trainable = DMAParafacReceiver(dmatorch.LorentzianBeamformer(32, 16, generator=seeded()))
    return {
        TENSORLY: tensorly,
        BARE: bare,
        "the default layer": lambda y: layer(y, pilot).effective_channel,
        "the same, with trainable F": lambda y: trainable(y, pilot).effective_channel,
        "the paper's step, unrolled": lambda y: unrolled(y, pilot).effective_channel,
        "als": lambda y: als(y, F, pilot).effective_channel,
    }


def layers(batch_size: int, rounds: int) -> None:
    """Time per frame at the paper's sizes, in a batch and alone."""
    F = designs.random_phases(32, 16, generator=seeded())
    y = simulate(Scenario().draw(batch_size, generator=seeded()), F, SNR_DB, generator=seeded()).y
    ways = contenders(F)
    frames = {name: y[:SLOW_FRAMES] if name == TENSORLY else y for name in ways}
    batch = seconds({name: partial(run, frames[name]) for name, run in ways.items()}, rounds)
    batch = {name: value / len(frames[name]) for name, value in batch.items()}
    alone = seconds({name: partial(run, y[:1]) for name, run in ways.items()}, rounds, repeats=30)
    print(f"\nThe paper's sizes, {ITERATIONS} iterations: a batch of {len(y)}, and one frame")
    print(f"{'':28}" + 2 * f"{'us a frame':>12}{'TensorLy over it':>18}{'over bare':>11}")
    for name in ways:
        cells = (
            f"{1e6 * t[name]:12.1f}{t[TENSORLY] / t[name]:18.1f}{t[name] / t[BARE]:11.2f}"
            for t in (batch, alone)
        )
        print(f"{name:28}" + "".join(cells))


def sparse_job(
    shape: tuple[int, int], num_states: int, steps: int | None, depth: int = 4, num_frames: int = 64
) -> Callable[[], float]:
    """The NMSE of SBL with this many steps, or else of the geometric prior."""
    m = dmatorch.waveguide_response(shape, pitch=0.002675)
    dma, generator = DMA(shape, spacing=(0.5, 0.25), waveguide=m), seeded()
    scenario = Scenario(channels=ClusteredChannels(dma, num_subcarriers=16))
    frames = scenario.draw(num_frames, generator=generator)
    F = designs.random_phases(num_states, len(m), generator=generator)
    y, noise = simulate(frames, F, SNR_DB, generator=generator)
    prior = SBLPrior(dma, num_iterations=steps) if steps else GeometricPrior(dma)
    layer = DMAParafacReceiver(F, 1 if steps else depth, prior=prior, constellation=QAM(64))

    def error() -> float:
        G = layer(y, frames.symbols[:, :1], noise_variance=noise).effective_channel
        return float(dmatorch.nmse_db(G, frames.effective_channel))

    return error


def geometric(rounds: int) -> None:
    """The geometric prior beside SBL at the depth that suits these frames best, and its growth."""
    depths = {steps: sparse_job((8, 16), 32, steps) for steps in (4, 8, 16, 32)}
    best = min(depths, key=lambda steps: depths[steps]())
    jobs = {f"SBL, {best} steps": depths[best]}
    jobs |= {f"geometric, depth {n}": sparse_job((8, 16), 32, None, depth=n) for n in (2, 4)}
    times = seconds(jobs, min(rounds, 3))
    print("\n128 elements, 32 random states, 16 subcarriers, 64 frames")
    for name, job in jobs.items():
        ratio = times[name] / next(iter(times.values()))
        print(f"{name:20}{1e3 * times[name] / 64:7.1f} ms a frame{ratio:6.1f}{job():8.1f} dB")
    large = seconds({"large": sparse_job((20, 64), 320, None, num_frames=2)}, 1)["large"] / 2
    print(f"Ten times the elements and states: {large * 64 / times['geometric, depth 4']:.0f}")


def uplink_job(K: int, T: int = 14, *, offsets: bool = True) -> Job:
    """Two frames of three users with comb pilots, on four chains of eight states."""
    grid = ResourceGrid.comb(3, K, num_symbols=T)
    sensing = dmatorch.Sensing(designs.dft_phases(8, 4).tile(4), num_chains=4)
    channels = ClusteredChannels((4, 4), num_subcarriers=K, subcarrier_spacing=30e3)
    scenario = Scenario(channels=channels, grid=grid, max_frequency_offset=0.02 * offsets)
    y = simulate(scenario.draw(2, generator=seeded()), sensing, SNR_DB, generator=seeded()).y
    return partial(OFDMReceiver(sensing, grid, frequency_offset=offsets), y)


def uplink(rounds: int) -> None:
    """The OFDM receiver with its search for frequency offsets, against T and K."""
    short, long = seconds({str(T): uplink_job(48, T) for T in (14, 140)}, min(rounds, 3)).values()
    print(f"\nOFDM with frequency offsets, ten times the symbols: {long / short:.1f}")
    for K in (48, 3276):
        with multiprocessing.get_context("spawn").Pool(1) as pool:  # So that its peak is its own.
            taken, mebibytes = pool.apply(cost_of, (uplink_job, K))
        print(f"{K:5d} subcarriers:{1e6 * taken / (2 * K):7.0f} us each,{mebibytes:6.0f} MiB")


@torch.no_grad()
def cost_of(prepare: Callable[..., Job], *arguments: object) -> tuple[float, float]:
    """The CPU seconds of `prepare`'s job, and the MiB that it adds at its peak."""
    torch.set_num_threads(1)
    job, before = prepare(*arguments), _peak_mebibytes()
    return seconds({"job": job}, 1)["job"], _peak_mebibytes() - before


def _peak_mebibytes() -> float:
    """This process's peak resident memory. Linux's `ru_maxrss` would include the parent's."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


@torch.no_grad()
def main() -> None:
    """Run the parts that were asked for."""
    parts: dict[str, Callable[[], None]] = {
        "layers": lambda: layers(args.batch, args.rounds),
        "geometric": lambda: geometric(args.rounds),
        "uplink": lambda: uplink(args.rounds),
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--batch", type=int, default=1024)
    parser.add_argument("--rounds", type=int, default=9)
    args = parser.parse_args()
    if min(args.batch, args.rounds) < 1:
        parser.error("--batch and --rounds must be at least 1")
    torch.set_num_threads(1)
    for part in args.parts:
        parts[part]()


if __name__ == "__main__":
    main()
