"""The SNR that a coded uplink needs for 10% of block errors, beside Sionna's receivers.

    python experiments/uplink.py umi_4x4.npy

Three users send 16-QAM, coded at rate 1/2, to a 4 × 4 array with four chains and eight states.
The file's last ninth holds the test channels, and the ninth before it those that tune Sionna's
receivers; the rest give the covariances. Every receiver sees the same frames, in whole dB steps
until two neighbouring SNRs lie on either side of 10%.
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch

import dmatorch
from dmatorch import QAM, OFDMReceiver, ResourceGrid, Scenario, Sensing, simulate
from dmatorch.files import read_channels
from dmatorch.receivers import OFDMEstimate
from dmatorch.receivers.priors import GaussianPrior
from dmatorch.system import GridFrames, LDPCCode, designs
from dmatorch.system.channels import RecordedChannels
from dmatorch.workflows._comparisons._sionna import PilotEstimator, tuned_receivers

GRID, CONSTELLATION, TARGET, BATCH = ResourceGrid.block(3, 8), QAM(16), 0.1, 100
SENSING = Sensing(designs.dft_phases(8, 4).tile(4), num_chains=4)
Receive = Callable[..., OFDMEstimate]


def seeded(seed: int) -> torch.Generator:
    """A generator of its own."""
    return torch.Generator().manual_seed(seed)


def link(H: torch.Tensor) -> Scenario:
    """The uplink on these channels."""
    m = dmatorch.waveguide_response((4, 4))
    return Scenario(
        channels=RecordedChannels(H), waveguide=m, constellation=CONSTELLATION, grid=GRID
    )


def coded_frames(H: torch.Tensor, code: LDPCCode, count: int) -> GridFrames:
    """Frames of code words. Channels are used again, with other users, once all have been used."""
    generator, needed = seeded(0), count * GRID.num_users
    passes = [torch.randperm(len(H), generator=generator) for _ in range(-(-needed // len(H)))]
    frames = link(H).frames_for(H[torch.cat(passes)[:needed]], generator=generator)
    return frames._replace(symbols=code.fill(frames.symbols))


def ours(G: torch.Tensor, code: LDPCCode) -> Iterator[tuple[str, Receive]]:
    """Our receiver as it comes, untrained."""
    build, prior = partial(OFDMReceiver, SENSING, GRID), GaussianPrior(G)
    yield "ours, no prior", build()
    yield "ours, LMMSE prior", build(prior=prior)
    yield "ours, LMMSE prior, with the decoder", partial(build(prior=prior), decoder=code)


def sionnas(
    G: torch.Tensor, validation: torch.Tensor, code: LDPCCode, count: int
) -> Iterator[tuple[str, Receive]]:
    """Sionna's receivers, tuned on `count` frames from −1 to 2 dB."""
    scenario, frames = link(validation), coded_frames(validation, code, count)
    estimator = PilotEstimator(scenario, SENSING, G[:, None].expand(-1, GRID.num_users, -1, -1))
    y, noise = simulate(frames, SENSING, torch.arange(count) % 4 - 1.0, generator=seeded(2))
    yield from tuned_receivers(scenario, estimator, code, y, noise, frames.symbols)


def measure(
    receive: Receive, frames: GridFrames, code: LDPCCode, snr_db: int
) -> tuple[torch.Tensor, float, float]:
    """Each frame's share of lost blocks, the NMSE in dB, and the CPU seconds for a frame."""
    y, noise = simulate(frames, SENSING, snr_db, generator=seeded(1))
    lost, errors, seconds = [], [], 0.0
    for part in torch.arange(len(y)).split(BATCH):
        sent, start = GridFrames(*(tensor[part] for tensor in frames)), time.process_time()
        estimate = receive(y[part], noise_variance=noise[part])
        seconds += time.process_time() - start
        lost.append(code.block_errors(estimate.llrs, sent.symbols).mean(1))
        errors.append(dmatorch.nmse(estimate.effective_channel, sent.effective_channel))
    return torch.cat(lost), float(10 * torch.cat(errors).mean().log10()), seconds / len(y)


def report(name: str, receive: Receive, frames: GridFrames, code: LDPCCode) -> None:
    """Print where the block errors cross the target, with a bootstrap's 95% interval."""
    few, level = GridFrames(*(tensor[:BATCH] for tensor in frames)), 0
    rate = float(measure(receive, few, code, level)[0].mean().clamp(0.01, 0.9))
    level = round(3 * float(torch.tensor(rate / TARGET).log()))  # A first guess.
    points = {level: measure(receive, frames, code, level)}
    step = 1 if points[level][0].mean() > TARGET else -1
    while (points[level][0].mean() > TARGET) == (step > 0):
        level += step
        if abs(level) > 20:
            raise SystemExit(f"{name} does not cross {TARGET:.0%} of block errors")
        points[level] = measure(receive, frames, code, level)
    low = min(level, level - step)
    (above, nmse_db, first), (below, _, second) = points[low], points[low + 1]
    draws = torch.randint(len(above), (1000, len(above)), generator=seeded(3))
    draws[0] = torch.arange(len(above))
    upper, lower = (lost[draws].mean(1).clamp_min(1e-6).log() for lost in (above, below))
    snr = low + (upper - torch.tensor(TARGET).log()) / (upper - lower).clamp_min(1e-6)
    snr = snr.clamp(-99, 99)  # Too few frames leave the slope, and so the interval, open.
    print(
        f"{name:48}{snr[0]:6.2f} dB ({snr.quantile(0.025):.2f} to {snr.quantile(0.975):.2f})"
        f"{500 * (first + second):7.1f} ms a frame, NMSE {nmse_db:.1f} dB at {low} dB",
        flush=True,
    )


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("channels", help="4 x 4 elements and 8 subcarriers")
    parser.add_argument("--frames", type=int, default=2000, help="test frames at each SNR")
    parser.add_argument("--only", choices=("ours", "sionna"), help="run half of the receivers")
    args = parser.parse_args(argv)
    H = RecordedChannels(read_channels(args.channels).channels).channels
    ninth, code = len(H) // 9, LDPCCode(GRID, CONSTELLATION)
    G = H[: -2 * ninth] * dmatorch.waveguide_response((4, 4))
    frames = coded_frames(H[-ninth:], code, args.frames)
    groups = {
        "ours": ours(G, code),
        "sionna": sionnas(G, H[-2 * ninth : -ninth], code, max(args.frames // 16, 4)),
    }
    for group in [args.only] if args.only else groups:
        for name, receive in groups[group]:
            report(name, receive, frames, code)


if __name__ == "__main__":
    main()
