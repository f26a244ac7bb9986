"""Measure docs/results/priors.md. The part `states` needs Sionna.

python experiments/priors.py [--parts states predictions wide survey] [--frames 500]
"""

import argparse
import math
import random
from dataclasses import replace
from typing import Any

import torch

import dmatorch
from dmatorch import DMA, QAM, DMAParafacReceiver, Scenario
from dmatorch.evaluation import Method, Results, Setting, sweep
from dmatorch.receivers import priors
from dmatorch.system import SPEED_OF_LIGHT, Frames, Sensing, designs
from dmatorch.system.channels import ClusteredChannels, RecordedChannels, SionnaChannels
from dmatorch.training import design_beamformer

SBL_STEPS = (6, 8, 12, 16, 24, 32)


def method(name: str, F: Any, prior: Any, depth: int = 1) -> Method:
    return Method(name, DMAParafacReceiver(F, depth, prior=prior, constellation=QAM(64)))


def tuned(name: str, kind: type, dma: DMA, F: Any, setting: Setting, runs: int) -> Method:
    """The baseline with the number of iterations that is best on the frames of `setting`."""
    trials = [method(f"{name}, {n} iterations", F, kind(dma, num_iterations=n)) for n in SBL_STEPS]
    found = sweep(trials, values=[setting.snr_db], setting=setting, num_runs=runs, seed=1)
    return min(trials, key=lambda trial: found.column("nmse_db", trial.name)[0])


def show(results: Results) -> None:
    """For each method and SNR: the NMSE, its 95% interval, the predicted NMSE and the time."""
    for row in results.rows:
        mean, low, high = (row[f"nmse_db{end}"] for end in ("", "_low", "_high"))
        predicted = row.get("predicted_nmse_db", math.nan)
        print(
            f"{row['method']:<52}{row['snr_db']:3.0f} dB {mean:6.1f} ± {(high - low) / 2:.1f}, "
            f"predicted {predicted:5.1f}, {1e3 * row['seconds']:.1f} ms",
            flush=True,
        )


def learned_states(dma: DMA, source: ClusteredChannels, steps: int) -> torch.Tensor:
    """16 states, designed for LMMSE and then trained through the geometric prior."""
    scenario, beamformer = Scenario(channels=source), dma.beamformer(16)
    examples = scenario.draw(500).effective_channel
    design_beamformer(beamformer, effective_channels=examples, num_restarts=1)
    prior = priors.GeometricPrior(dma).requires_grad_(False)
    receiver = DMAParafacReceiver(beamformer, prior=prior, constellation=QAM(64))
    optimiser = torch.optim.Adam(beamformer.parameters(), 0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        frames = scenario.draw(16)
        y, noise = dmatorch.simulate(frames, receiver.training_matrix, 10)
        G = receiver(y, frames.symbols[:, :1], noise_variance=noise).effective_channel
        optimiser.zero_grad()
        dmatorch.nmse(G, frames.effective_channel).mean().log().backward()
        optimiser.step()
        schedule.step()
    return beamformer().detach()


def states(frames: int) -> None:
    """128 elements on UMi with 16, 32 and 256 states."""
    m = dmatorch.waveguide_response((8, 16), pitch=0.002675)
    dma = DMA((8, 16), spacing=(0.5, 0.25), waveguide=m)
    H = SionnaChannels("umi", dma, num_subcarriers=16).sample(frames + frames // 5)
    test, validation = (
        Setting(scenario=Scenario(channels=RecordedChannels(part, dma=dma)))
        for part in H.split(frames)
    )
    F, long = designs.random_phases(32, 128), designs.random_phases(256, 128)
    learned = learned_states(dma, ClusteredChannels(dma, num_subcarriers=16), frames // 2)
    geometric = priors.GeometricPrior(dma)
    for snr_db in (10, 30):
        tuning = replace(validation, snr_db=snr_db), frames // 5
        methods = [
            Method("the paper's ALS, 256 random", dmatorch.als, training_matrix=long),
            method("no prior, 256 of a DFT", designs.dft_phases(256, 128), None),
            tuned("SOMP, 32 random", priors.SOMPPrior, dma, F, *tuning),
            tuned("SBL, 32 random", priors.SBLPrior, dma, F, *tuning),
            method("geometric, 32 random, 2 iterations", F, geometric, 2),
            method("geometric, 32 random, 4 iterations", F, geometric, 4),
            tuned("SBL, 16 learned", priors.SBLPrior, dma, learned, *tuning),
            method("geometric, 16 learned, 4 iterations", learned, geometric, 4),
        ]
        show(sweep(methods, values=[snr_db], setting=test, num_runs=frames, batch_size=100))


def predictions(frames: int) -> None:
    """Predicted minus measured NMSE on 4 × 4 elements with 8 states, random or designed."""
    dma = DMA((4, 4), waveguide=dmatorch.waveguide_response((4, 4)))
    setting = Setting(scenario=Scenario(channels=ClusteredChannels(dma)))
    G, beamformer = setting.scenario.draw(8 * frames).effective_channel, dma.beamformer(8)
    matrices = {"random": beamformer().detach()}
    design_beamformer(beamformer, effective_channels=G, num_restarts=1)
    matrices["designed"] = beamformer().detach()
    for prior in (priors.GeometricPrior(dma), priors.GaussianPrior(G), priors.MixturePrior(G)):
        for name, F in matrices.items():
            one = method(f"{type(prior).__name__}, {name} F", F, prior, 4)
            found = sweep([one], values=[0, 10, 20, 30], setting=setting, num_runs=frames)
            gaps = found.column("predicted_nmse_db", one.name) - found.column("nmse_db", one.name)
            print(f"{one.name:<30}", *(f"{gap:+5.1f}" for gap in gaps), flush=True)


def clusters(dma: DMA, count: int) -> torch.Tensor:
    """Those of arXiv 2308.13381: three of ten rays each, 5 to 30 m away, at unit power."""

    def rays(low: float, high: float, deviation: float) -> torch.Tensor:
        offsets = torch.distributions.Laplace(0.0, deviation / 2**0.5).sample((count, 3, 10))
        centres = low + (high - low) * torch.rand(count, 3, 1, dtype=torch.float64)
        return (centres + offsets.clamp(-2 * deviation, 2 * deviation)).flatten(1)

    sines, metres = rays(0, math.tau, math.radians(4)).sin(), rays(5, 30, 1.0)
    assert dma.frequencies is not None
    tones = torch.exp(-1j * math.tau * metres[..., None] * dma.frequencies / SPEED_OF_LIGHT)
    gains = torch.randn(count, 30, 1, dtype=tones.dtype) * tones / 30**0.5
    return (gains.unsqueeze(-1) * dma.steering(sines, 0.0, 1 / metres)).sum(1)


def wide(frames: int) -> None:
    """Those clusters on 256 elements over a tenth of 100 GHz, with one pilot."""
    hertz = 100e9 + 10e9 / 32 * (torch.arange(32, dtype=torch.float64) - 15.5)
    m, count = torch.ones(256, dtype=torch.complex64), max(frames // 16, 2)
    dma = DMA((1, 256), carrier_frequency=100e9, frequencies=hertz, waveguide=m)
    channels = RecordedChannels(clusters(dma, count), normalize=False, dma=dma)
    setting = Setting(scenario=Scenario(channels=channels, num_symbols=1))
    F = (2 * torch.randint(2, (48, 256)) - 1) / 16 + 0j
    unaware = DMA((1, 256), carrier_frequency=100e9, waveguide=m)
    methods = [
        method("geometric, not told of the band", F, priors.GeometricPrior(unaware), 4),
        method("SBL, 8 iterations", F, priors.SBLPrior(dma, num_iterations=8)),
        method("geometric", F, priors.GeometricPrior(dma), 4),
    ]
    snr_db = 10 * math.log10(256 / 2 / 0.1)  # A noise variance of 0.1.
    show(sweep(methods, values=[snr_db], setting=setting, num_runs=count, batch_size=8))


def random_link(seed: int) -> tuple[DMA, Sensing, Frames, float]:
    """An array, perhaps with a band, random states, 16 frames of one pilot and a received SNR."""
    pick = random.Random(seed).choice
    D, L = pick([1, 1, 2, 3, 4, 8]), pick([8, 10, 16])
    shape, K = (D, L * pick([1, 2, 4]) if D == 1 else L), pick([1, 4, 8, 8, 16, 16, 32])
    spacing = pick([(0.5, 0.5), (0.5, 0.5), (0.5, 0.25), (0.5, 0.2), (0.7, 0.7)])
    m = dmatorch.waveguide_response(shape)
    dma, N = DMA(shape, spacing=spacing, waveguide=m), len(m)
    if K > 1 and (width := pick([0, 0, 0, 0, 0.003, 0.03, 0.1, 0.2])):
        hertz = 28e9 * (1 + width * torch.linspace(-0.5, 0.5, K, dtype=torch.float64))
        dma = dma.replace(frequencies=hertz, quality_factor=pick([None, 20, 50]))
    F = designs.random_phases(min(max(N // pick([8, 4, 4, 2, 2, 1]), 3), 64), N)
    if paths := pick([0, 0, 0, 1, 2, 3, 4, 6]):
        along, across, delay = torch.rand(3, 16, paths)
        tones = torch.exp(1j * math.tau * delay[..., None] * torch.arange(K) / pick([3, 8, 30]))
        gains = torch.randn(16, paths, 1, dtype=tones.dtype) * tones
        H = (gains.unsqueeze(-1) * dma.steering(2 * along - 1, 0.8 * across - 0.4)).sum(1).to(F)
    else:
        H = ClusteredChannels(dma, num_subcarriers=K).sample(16)
    frames = Frames(H, m.expand(16, N), H.new_ones(16, 1))
    return dma, dma(F), frames, pick([-5, 0, 10, 10, 20, 20, 30, 40, 60, 200])


@torch.no_grad()
def survey(frames: int) -> None:
    """How far the geometric prior is behind SBL, on as many random links as `--frames`."""
    rows, predictions = [], []
    for seed in range(frames):
        dma, sensing, truth, snr_db = random_link(seed)
        y, noise = dmatorch.simulate(truth, sensing, snr_db, snr_convention="received")
        trials = [(priors.SBLPrior(dma, num_iterations=n), 1) for n in (24, 6, 12, 48)]
        estimates = [
            DMAParafacReceiver(sensing, depth, prior=prior)(y, truth.symbols, noise_variance=noise)
            for prior, depth in [(priors.GeometricPrior(dma), 4), *trials]
        ]
        ours, *sbl = (
            float(dmatorch.nmse_db(one.effective_channel, truth.effective_channel))
            for one in estimates
        )
        rows.append([ours - sbl[0], ours - min(sbl)])
        if 0 <= snr_db <= 30:
            predictions.append(10 * math.log10(estimates[0].predicted_nmse.mean()) - ours)
    for name, gaps in zip(("its default", "its best"), torch.tensor(rows).T, strict=True):
        behind = ", ".join(f"{int((gaps > dB).sum())} by over {dB} dB" for dB in (0, 1, 3))
        print(f"SBL at {name}: mean {gaps.mean():+.1f}, worst {gaps.max():+.1f} dB; {behind}")
    gaps = torch.tensor(predictions)
    print(
        f"Predicted minus measured on {len(gaps)} links from 0 to 30 dB: {gaps.min():+.1f} to "
        f"{gaps.max():+.1f} dB; {int((gaps < -3).sum())} below -3, {int((gaps > 3).sum())} above 3"
    )


def main(arguments: list[str] | None = None) -> None:
    parts = {part.__name__: part for part in (states, predictions, wide, survey)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--frames", type=int, default=500)
    args = parser.parse_args(arguments)
    for name in args.parts:
        torch.manual_seed(0)
        print(parts[name].__doc__)
        parts[name](args.frames)


if __name__ == "__main__":
    main()
