"""The parts of benchmark.py that measure time and memory against size.

Each case runs in a process of its own, so that its peak memory is its own.
"""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

import dmatorch
from dmatorch import DMAParafacReceiver, LorentzianBeamformer, Scenario, simulate
from dmatorch.receivers.priors import GeometricPrior, SBLPrior
from dmatorch.system import designs
from dmatorch.system.channels import ClusteredChannels, IIDChannels

SNR_DB = 10.0
Job = Callable[[], object]


def elements(sizes: Sequence[int]) -> None:
    """A training step of each layer without a prior."""
    print("\nA training step: batch 32, P = 2N, 2 iterations")
    print(f"{'N':>6}{'paper layer, s':>16}{'MiB':>8}{'rank one, s':>16}{'MiB':>8}")
    for N in sizes:
        print(
            f"{N:6d}" + "".join(_columns(_isolated(_plain_step, N, held)) for held in (False, True))
        )


def geometric() -> None:
    """The geometric prior beside classical SBL at the depth that suits those frames best."""
    print("\nThe geometric prior at depth 4 and SBL at its best: 16 frames, P = 32, a random F")
    print(f"{'shape':>8}{'K':>6}{'':>10}{'steps':>7}{'NMSE, dB':>10}{'s':>16}{'MiB':>8}")
    for shape, K in (((4, 16), 16), ((8, 16), 16), ((8, 16), 256), ((16, 16), 16), ((16, 64), 64)):
        errors = {steps: float(_sparse(shape, K, steps)()) for steps in (4, 8, 16, 32)}
        best, seconds = min(errors, key=errors.__getitem__), []
        for name, steps in (("SBL", best), ("geometric", None)):
            seconds.append((cost := _isolated(_sparse, shape, K, steps))[0])
            label = f"{shape[0]:>3} x{shape[1]:>3}{K:6d}{name:>10}{steps or 4:7d}"
            ratio = "" if steps else f"{seconds[0] / seconds[1]:8.1f} times as fast"
            print(f"{label}{_sparse(shape, K, steps)():10.1f}{_columns(cost)}{ratio}")


def coupling() -> None:
    """A training step through resonant, coupled elements: the solves do not grow with the batch."""
    print("\nA training step with the geometric prior: 8 x 16 elements, K = 16, P = 16")
    names = ("ideal, s", "coupled, s", "wideband too, s")
    print(f"{'batch':>6}" + "".join(f"{name:>16}{'MiB':>8}" for name in names))
    for batch_size in (4, 16):
        costs = (_isolated(_coupled_step, batch_size, level) for level in range(3))
        print(f"{batch_size:6d}" + "".join(map(_columns, costs)))


def subcarriers(counts: Sequence[int] = (48, 204, 816, 3276)) -> None:
    """The OFDM receiver against K."""
    print("\nOFDMReceiver: 2 frames, 3 users, 4 chains, P = 8, comb pilots, offsets, 4 iterations")
    print(f"{'K':>6}{'s':>16}{'MiB':>8}{'µs a subcarrier':>18}")
    for K in counts:
        cost = _isolated(_uplink, K)
        print(f"{K:6d}{_columns(cost)}{1e6 * cost[0] / (2 * K):18.0f}")


def _training_step(layer: DMAParafacReceiver, scenario: Scenario, batch_size: int) -> Job:
    frames = scenario.draw(batch_size, generator=torch.Generator().manual_seed(0))

    def step() -> None:
        F = layer.training_matrix
        y, noise = simulate(frames, F, SNR_DB)
        estimate = layer(y, frames.symbols[:, :1], noise_variance=noise, training_matrix=F)
        dmatorch.nmse_db(estimate.effective_channel, frames.effective_channel).backward()

    return step


def _plain_step(N: int, rank_one: bool) -> Job:
    layer = DMAParafacReceiver(LorentzianBeamformer(2 * N, N), rank_one=rank_one)
    return _training_step(layer, Scenario(channels=IIDChannels(8, N)), 32)


def _coupled_step(batch_size: int, level: int) -> Job:
    shape, m = (8, 16), dmatorch.waveguide_response((8, 16), pitch=0.002675)
    options: dict[str, Any] = {"spacing": (0.5, 0.25), "waveguide": m}
    band: dict[str, Any] = {
        "frequencies": 28e9 * torch.linspace(0.99, 1.01, 16),
        "quality_factor": 50,
    }
    dma = dmatorch.DMA(shape, **options, coupling=(0.3, 0.5), **(band if level == 2 else {}))
    prior, beamformer = GeometricPrior(shape, **options), LorentzianBeamformer(16, 128)
    layer = DMAParafacReceiver(beamformer, 4, prior=prior, dma=dma if level else None)
    channels = ClusteredChannels(shape, num_subcarriers=16, spacing=options["spacing"])
    return _training_step(layer, Scenario(channels=channels, waveguide=m), batch_size)


def _sparse(shape: tuple[int, int], K: int, steps: int | None) -> Callable[[], torch.Tensor]:
    """The NMSE of classical SBL with this many steps, or else of the geometric prior."""
    generator, m = (
        torch.Generator().manual_seed(0),
        dmatorch.waveguide_response(shape, pitch=0.002675),
    )
    options: dict[str, Any] = {"spacing": (0.5, 0.25), "waveguide": m}
    channels = ClusteredChannels(
        shape, num_subcarriers=K, spacing=(0.5, 0.25), subcarrier_spacing=23e6 / K
    )
    frames = Scenario(channels=channels, waveguide=m).draw(16, generator=generator)
    F = designs.random_phases(32, len(m), generator=generator)
    y, noise = simulate(frames, F, SNR_DB, generator=generator)
    prior = (
        SBLPrior(shape, **options, num_iterations=steps)
        if steps
        else GeometricPrior(shape, **options)
    )
    layer = DMAParafacReceiver(F, 1 if steps else 4, prior=prior, constellation=dmatorch.QAM(64))

    @torch.no_grad()
    def error() -> torch.Tensor:
        G = layer(y, frames.symbols[:, :1], noise_variance=noise).effective_channel
        return dmatorch.nmse_db(G, frames.effective_channel)

    return error


def _uplink(K: int) -> Job:
    grid = dmatorch.ResourceGrid.comb(3, K)
    sensing = dmatorch.Sensing(designs.dft_phases(8, 4).tile(4), num_chains=4)
    scenario = Scenario(
        channels=ClusteredChannels((4, 4), num_subcarriers=K, subcarrier_spacing=30e3),
        constellation=dmatorch.QAM(16),
        grid=grid,
        max_frequency_offset=0.02,
    )
    y = simulate(scenario.draw(2), sensing, SNR_DB).y
    receiver = dmatorch.OFDMReceiver(sensing, grid, frequency_offset=True)
    return torch.no_grad()(lambda: receiver(y))


def _isolated(prepare: Callable[..., Job], *arguments: object) -> tuple[float, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(cost_of, (prepare, *arguments))


def cost_of(prepare: Callable[..., Job], *arguments: object) -> tuple[float, float]:
    """The median CPU seconds of `prepare`'s job, and the MiB that it adds at its peak."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    job, times = prepare(*arguments), list[float]()
    before = _peak_mebibytes()
    while len(times) < 5 and sum(times) < 3:
        began = time.process_time()
        job()
        times.append(time.process_time() - began)
    return statistics.median(times), _peak_mebibytes() - before


def _peak_mebibytes() -> float:
    """This process's peak resident memory. Linux's `ru_maxrss` would include the parent's."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _columns(cost: tuple[float, float]) -> str:
    return f"{cost[0]:16.3f}{cost[1]:8.0f}"
