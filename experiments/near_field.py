"""Measure `PathPrior` against its bound and tuned baselines: the figures of results/near-field.md.

python experiments/near_field.py accuracy|baselines|diffuse|locating|memory [--frames 128]
"""

import argparse
import math
import resource
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch

import dmatorch
from dmatorch.analysis import nmse_db, path_bound
from dmatorch.receivers.priors import GeometricPrior, PathPrior, PolarSOMPPrior, SBLPrior
from dmatorch.system import DMA, SPEED_OF_LIGHT, Paths, designs, nominal_noise_variance

QAM = dmatorch.QAM(64)
SNR_DB, SYMBOLS, TUNING_FRAMES = 10, 10, 3
STATES = (32, 8)
Layer = tuple[int, Callable[[DMA], torch.nn.Module]]  # A depth, and what makes the prior.


class Link(NamedTuple):
    dma: DMA
    F: torch.Tensor
    G: torch.Tensor
    symbols: torch.Tensor
    y: torch.Tensor


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def line(shape: tuple[int, int] = (1, 256), K: int = 32, Q: float | None = None) -> DMA:
    """Elements half a wavelength apart on waveguides of 0.6 Np/m, over 1.92 GHz at 28 GHz."""
    band = 28e9 + 1.92e9 / K * (torch.arange(K, dtype=torch.float64) - (K - 1) / 2)
    m = dmatorch.waveguide_response(shape, attenuation=0.6)
    return DMA(shape, waveguide=m, frequencies=band, quality_factor=Q)


def four_paths(frames: int, generator: torch.Generator) -> Paths:
    """Within ±60° and 5 to 30 m. The first has gain 1, and the others a deviation of 0.3."""
    angle, reach, lag = torch.rand(3, frames, 4, generator=generator)
    gain = 0.3 * torch.randn(frames, 4, generator=generator, dtype=torch.complex64)
    gain[:, 0] = 1
    distance = 5 + 25 * reach
    return Paths(
        azimuth=(2 * angle - 1) * math.pi / 3,
        elevation=torch.zeros_like(angle),
        distance=distance,
        delay=(distance + 5 * lag) / SPEED_OF_LIGHT,
        gain=gain,
    )


def send(dma: DMA, H: torch.Tensor, F: torch.Tensor, generator: torch.Generator) -> Link:
    """One pilot and nine 64-QAM symbols through each channel."""
    assert dma.waveguide is not None
    m, noise = dma.waveguide.to(H), nominal_noise_variance(SNR_DB, dma.num_elements)
    s = QAM.points[torch.randint(64, (len(H), SYMBOLS), generator=generator)].to(H)
    s[:, 0] = 1
    A = F if dma.quality_factor is None else dma(F)
    y = dmatorch.transmit(H, m, s, A, noise_variance=noise, generator=generator)
    return Link(dma, F, H * m, s, y)


@torch.no_grad()
def receive(link: Link, layer: Layer) -> tuple[dmatorch.Estimate, float, float]:
    """The estimate, its NMSE in dB, and the CPU's milliseconds a frame."""
    hardware = None if link.dma.quality_factor is None else link.dma
    receiver = dmatorch.DMAParafacReceiver(
        link.F, layer[0], prior=layer[1](link.dma), constellation=QAM, dma=hardware
    )
    start = time.process_time()
    estimate = receiver(link.y, link.symbols[:, :1])
    spent = 1e3 * (time.process_time() - start) / len(link.y)
    return estimate, nmse_db(estimate.effective_channel, link.G).item(), spent


def locate(link: Link, paths: Paths) -> str:
    """`PathPrior`'s errors beside their bounds."""
    estimate, error, spent = receive(link, (4, PathPrior))
    noise = nominal_noise_variance(SNR_DB, link.dma.num_elements)
    sent = link.symbols.abs().square().sum(-1)
    bound = path_bound(paths, link.dma, link.F, noise_variance=noise / sent)
    least = (bound.effective_channel / link.G.abs().square().sum((1, 2))).mean()
    off = (estimate.paths.distance[:, 0] - paths.distance[:, 0]).abs().nan_to_num(math.inf)
    within = (off < 2 * estimate.paths.distance_error[:, 0]).float().mean()
    # Half of a normal error's sizes are below 0.6745 deviations.
    medians = [
        (x / paths.distance[:, 0]).median() for x in (off, 0.6745 * bound.distance[:, 0] ** 0.5)
    ]
    counted = (estimate.paths.gain.count_nonzero(-1) == 4).float().mean()
    assert estimate.predicted_nmse is not None
    return (
        f"{error:.1f} dB (bound {10 * least.log10():.1f}, predicted "
        f"{10 * estimate.predicted_nmse.mean().log10():.1f}), {spent:.0f} ms; the first path's "
        f"distance to {medians[0]:.2%} (bound {medians[1]:.2%}), within two stated errors in "
        f"{within:.0%}; four paths in {counted:.0%}"
    )


def accuracy(frames: int) -> None:
    """Four paths on a line, against the bound."""
    dma, paths = line(), four_paths(frames, seeded(100))
    for P in STATES:
        F = designs.random_phases(P, dma.num_elements, generator=seeded(101))
        link = send(dma, paths.channel(dma), F, seeded(102))
        print(f"{P} states: {locate(link, paths)}", flush=True)


def baselines(frames: int) -> None:
    """The same line. SBL and SOMP take the best of their settings on other frames."""
    somp = [partial(PolarSOMPPrior, oversampling=factor) for factor in (2, 4)]
    methods: dict[str, list[Layer]] = {
        "PathPrior": [(4, PathPrior)],
        "GeometricPrior": [(6, GeometricPrior)],
        "SBL": [(1, partial(SBLPrior, num_iterations=n)) for n in (8, 16, 32)],
        "polar SOMP": [(1, partial(make, num_iterations=n)) for make in somp for n in (4, 8, 16)],
    }
    dma = line()
    for P in STATES:
        F = designs.random_phases(P, dma.num_elements, generator=seeded(101))
        link = send(dma, four_paths(frames, seeded(114)).channel(dma), F, seeded(115))
        tuning = send(dma, four_paths(TUNING_FRAMES, seeded(103)).channel(dma), F, seeded(104))
        for name, layers in methods.items():
            best = (
                layers[0] if len(layers) == 1 else min(layers, key=lambda x: receive(tuning, x)[1])
            )
            _, error, spent = receive(link, best)
            setting = getattr(best[1], "keywords", f"depth {best[0]}")
            print(f"{P} states, {name} {setting}: {error:.1f} dB, {spent:.0f} ms", flush=True)


def diffuse(frames: int) -> None:
    """3GPP UMi, which no few paths describe. It needs Sionna."""
    for shape, spacing, K, states in (((4, 4), 0.5, 8, (8, 32)), ((8, 16), 0.25, 16, (8, 32))):
        m = dmatorch.waveguide_response(shape, pitch=0.0107 * spacing)
        dma = DMA(shape, spacing=(0.5, spacing), waveguide=m)
        source = dmatorch.system.channels.SionnaChannels("umi", dma, num_subcarriers=K)
        H = source.sample(frames, generator=seeded(105))
        for P in states:
            F = designs.random_phases(P, dma.num_elements, generator=seeded(106))
            link = send(dma, H, F, seeded(107))
            for layer in ((4, PathPrior), (6, GeometricPrior)):
                _, error, spent = receive(link, layer)
                print(f"{shape}, {P} states, {layer[1].__name__}: {error:.1f} dB, {spent:.0f} ms")


def locating(frames: int) -> None:
    """Learn eight states that locate users in a sector, by descent on the bound."""

    def users(count: int, generator: torch.Generator) -> Paths:
        paths = four_paths(count, generator)
        paths.azimuth[:, 0] = math.radians(20) + paths.azimuth[:, 0] / 6
        return paths

    dma, generator = line(), seeded(108)
    beamformer = dma.beamformer(8, generator=generator)
    random, optimiser = beamformer().detach(), torch.optim.Adam(beamformer.parameters(), lr=0.2)
    for _ in range(60):
        optimiser.zero_grad()
        bound = path_bound(
            users(8, generator), dma, dmatorch.Sensing(beamformer()), noise_variance=1.0
        )
        bound.position[:, 0].log().mean().backward()
        optimiser.step()
    paths = users(frames, seeded(109))
    for name, F in (("random", random), ("learned", beamformer().detach())):
        print(f"{name} F: {locate(send(dma, paths.channel(dma), F, seeded(110)), paths)}")


def memory(frames: int) -> None:
    """1,024 resonant elements, 256 subcarriers and 32 states."""
    for shape in ((16, 64), (1, 1024)):
        dma = line(shape, 256, Q=20)
        F = designs.random_phases(32, dma.num_elements, generator=seeded(111))
        link = send(dma, four_paths(frames, seeded(112)).channel(dma), F, seeded(113))
        _, error, spent = receive(link, (4, PathPrior))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{shape}: {error:.1f} dB, {spent:.0f} ms, peak so far {peak:.1f} GiB", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (accuracy, baselines, diffuse, locating, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--frames", type=int, default=128)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    studies[arguments.study](arguments.frames)
