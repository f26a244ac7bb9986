"""What resonance and coupling cost, and what an F that is learned through them wins back.

    python experiments/hardware_study.py physics --channels umi_4x4.npy
    python experiments/hardware_study.py rate --channels umi_4x4.npy
    python experiments/hardware_study.py large --channels umi_8x16.npy

`physics` prints the NMSE at P = 32 for four arrays, and `rate` trains F for the achievable rate
and for the NMSE at P = 8; both test on the file's last frames and train on the others. `large`
trains 128 elements at P = 16 on the built-in channels. Each F is learned in a plain loop, and
every SNR is nominal.
"""

import argparse
import copy
from collections.abc import Callable, Sequence
from functools import partial

import torch

from dmatorch import DMA, QAM, DMAParafacReceiver, Estimate, Scenario, nmse_db, waveguide_response
from dmatorch.analysis.beamforming import achievable_rate, data_weights
from dmatorch.cli._arguments import positive_int
from dmatorch.evaluation import Method, Setting, Truth, aligned, sweep
from dmatorch.files import read_channels
from dmatorch.receivers.priors import GaussianPrior, GeometricPrior
from dmatorch.system import nominal_noise_variance, simulate
from dmatorch.system.channels import ChannelSource, ClusteredChannels, RecordedChannels

Loss = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]
CARRIER = 28e9
ARRAYS = {  # The band's half-width over the carrier, and whether the elements couple.
    "±1%": (0.01, False),
    "±2%": (0.02, False),
    "coupled": (0.0, True),
    "±1% and coupled": (0.01, True),
}


def array(
    shape: tuple[int, int], K: int, half_width: float, coupled: bool, along: float = 0.5
) -> DMA:
    """The urban array, with Q = 50, and κ = 0.3 and η = 0.5 if it is `coupled`."""
    band = CARRIER * (1 + half_width * torch.linspace(-1, 1, K, dtype=torch.float64))
    return DMA(
        shape,
        spacing=(0.5, along),
        waveguide=waveguide_response(shape, pitch=0.0107 * along),
        frequencies=band if half_width else None,
        quality_factor=50,
        coupling=(0.3, 0.5) if coupled else None,
    )


def learned(
    start: DMAParafacReceiver,
    dma: DMA,
    channels: ChannelSource,
    steps: int,
    *,
    snr_db: float = 10.0,
    loss: Loss = nmse_db,
    batch_size: int = 64,
) -> DMAParafacReceiver:
    """A copy of `start` whose F alone has been trained through `dma`."""
    receiver = copy.deepcopy(start)
    receiver.dma = dma
    scenario = Scenario(channels=channels, waveguide=dma.waveguide)
    generator = torch.Generator().manual_seed(1)
    optimizer = torch.optim.Adam(receiver.beamformer.parameters(), lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        frames, sensing = scenario.draw(batch_size, generator=generator), receiver.sensing
        y, noise = simulate(frames, sensing, snr_db, generator=generator)
        estimate = receiver(y, frames.symbols[:, :1], noise_variance=noise, training_matrix=sensing)
        optimizer.zero_grad()
        loss(estimate.effective_channel, frames.effective_channel).backward()
        optimizer.step()
        schedule.step()
    return receiver


def untrained(dma: DMA, P: int, prior: torch.nn.Module | None = None) -> DMAParafacReceiver:
    """The receiver from which every run starts."""
    beamformer = dma.beamformer(P, generator=torch.Generator().manual_seed(0))
    return DMAParafacReceiver(beamformer, rank_one=True, prior=prior, dma=dma)


def physics(channels: RecordedChannels, num_tested: int, steps: int, P: int) -> None:
    """Print the NMSE at 10 dB with one pilot: an array a row, and a way to treat it a column."""
    training, test = channels.split(num_tested)
    ideal = array((4, 4), test.num_subcarriers, 0.0, False)
    start = untrained(ideal, P)
    for_ideal = learned(start, ideal, training, steps)
    setting = Setting(scenario=Scenario(channels=test, waveguide=ideal.waveguide))
    rows, widest = [], 0.0
    for name, options in {"ideal": (0.0, False), **ARRAYS}.items():
        dma = array((4, 4), test.num_subcarriers, *options)
        through = learned(start, dma, training, steps)
        methods = [
            Method("physics ignored", start, training_matrix="random", sent_through=dma),
            Method("known, random F", start, training_matrix="random", dma=dma),
            Method("known, F learned for ideal elements", for_ideal, dma=dma),
            Method("F learned through it", through),
        ]
        found = sweep(methods, values=[10], setting=setting, num_runs=num_tested).rows
        widest = max(widest, *(row["nmse_db_high"] - row["nmse_db_low"] for row in found))
        power = through.sensing.weights.abs().square().mean()
        rows.append([name, *(f"{row['nmse_db']:.1f}" for row in found), f"{power:.2f}"])
    header = ["NMSE (dB)", *(method.name for method in methods), "its mean |weight|²"]
    print(*aligned([header, *rows]), f"Widest 95% interval: ±{widest / 2:.2f} dB", sep="\n")


def rate(channels: RecordedChannels, num_tested: int, steps: int, P: int) -> None:
    """Print the rate at 0 dB of data weights from P states, for an F trained for each loss."""
    training, test = channels.split(num_tested)
    dma = array((4, 4), test.num_subcarriers, *ARRAYS["±1% and coupled"])
    noise = nominal_noise_variance(0.0, dma.num_elements)
    assert dma.waveguide is not None
    start = untrained(dma, P, GaussianPrior(training.channels * dma.waveguide))

    def lost_rate(estimate: torch.Tensor, G: torch.Tensor) -> torch.Tensor:
        f = data_weights(estimate, dma=dma, num_iterations=5, differentiable=True)
        return -achievable_rate(G, f, noise_variance=noise, dma=dma).mean()

    def measured(estimate: Estimate, truth: Truth, *, known: bool, seen: DMA) -> torch.Tensor:
        G = truth.frames.effective_channel
        f = data_weights(G if known else estimate.effective_channel, dma=seen)
        return achievable_rate(G, f, noise_variance=noise, dma=dma)

    def method(name: str, receiver: DMAParafacReceiver, known: bool, seen: DMA) -> Method:
        return Method(name, receiver, metrics={"rate": partial(measured, known=known, seen=seen)})

    for_nmse = learned(start, dma, training, steps, snr_db=0.0)
    for_rate = learned(start, dma, training, steps, snr_db=0.0, loss=lost_rate)
    methods = [
        method("random F", start, False, dma),
        method("F trained for NMSE", for_nmse, False, dma),
        method("F trained for rate", for_rate, False, dma),
        method("the same, data weights for ideal elements", for_rate, False, dma.ideal()),
        method("data weights from the true G", for_rate, True, dma),
    ]
    setting = Setting(scenario=Scenario(channels=test, waveguide=dma.waveguide))
    rows = [
        [
            row["method"],
            f"{row['rate']:.3f} ± {(row['rate_high'] - row['rate_low']) / 2:.3f}",
            f"{row['nmse_db']:.2f}",
        ]
        for row in sweep(methods, values=[0], setting=setting, num_runs=num_tested).rows
    ]
    rows[-1][-1] = ""
    print(*aligned([["", "rate (bit/s/Hz)", "NMSE (dB)"], *rows]), sep="\n")


def large(test: RecordedChannels, num_tested: int, steps: int, P: int) -> None:
    """Print the NMSE at 10 dB of 8 × 16 elements, a quarter wavelength apart along a waveguide."""
    dma = array((8, 16), test.num_subcarriers, *ARRAYS["±1% and coupled"], along=0.25)
    training = ClusteredChannels(
        dma.shape, num_subcarriers=test.num_subcarriers, spacing=dma.spacing
    )
    prior = GeometricPrior(dma.shape, spacing=dma.spacing, waveguide=dma.waveguide)
    beamformer = dma.beamformer(P, generator=torch.Generator().manual_seed(0))
    start = DMAParafacReceiver(
        beamformer, 4, prior=prior.requires_grad_(False), constellation=QAM(64)
    )
    for_ideal, through = (
        learned(start, x, training, steps, batch_size=8) for x in (dma.ideal(), dma)
    )
    methods = [
        Method("ideal elements, F learned for them", for_ideal),
        Method("physics ignored, that F", for_ideal, sent_through=dma),
        Method("known, one random F", start, dma=dma),
        Method("known, F learned for ideal elements", for_ideal, dma=dma),
        Method("F learned through it", through),
    ]
    setting = Setting(scenario=Scenario(channels=test, waveguide=dma.waveguide))
    print(sweep(methods, values=[10], setting=setting, num_runs=num_tested, batch_size=50).table())
    for method, receiver in ((methods[0], for_ideal), (methods[-1], through)):
        print(f"{method.name}: mean |weight|² {receiver.sensing.weights.abs().square().mean():.2f}")


def main(argv: Sequence[str] | None = None) -> None:
    """Run one study."""
    studies = {"physics": (physics, 32), "rate": (rate, 8), "large": (large, 16)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("study", choices=studies)
    add("--channels", required=True, metavar="FILE", help="H (frames, K, N)")
    add("--states", type=positive_int, metavar="P", help="default: 32, 8 or 16, by study")
    add("--steps", type=positive_int, default=400, help="training steps for each F")
    add("--test-frames", type=positive_int, default=2000, metavar="COUNT")
    args = parser.parse_args(argv)
    source = RecordedChannels(read_channels(args.channels).channels)
    study, P = studies[args.study]
    study(source, args.test_frames, args.steps, args.states or P)


if __name__ == "__main__":
    main()
