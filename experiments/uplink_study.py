"""What data are worth as pilots, for several users and under frequency offsets.

    python experiments/uplink_study.py --channels umi_4x4.npy --narrow umi_120khz.npy

Each part runs if its channels are given, on the file's last frames, with 16-QAM, T = 14 and 10 dB
nominal SNR. "Everything known" is least squares with the true symbols and offsets, on the same
samples. Only the large array's F is trained, on the built-in model.
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace

import torch

import dmatorch
from dmatorch import QAM, OFDMReceiver, ResourceGrid, Scenario, Sensing, nmse_db, simulate
from dmatorch.analysis import bit_information
from dmatorch.cli._arguments import positive_int
from dmatorch.files import read_channels
from dmatorch.receivers.priors import GeometricPrior
from dmatorch.system import GridFrames, designs
from dmatorch.system.channels import ClusteredChannels, RecordedChannels

SNR_DB, CONSTELLATION = 10.0, QAM(16)


def last_frames(path: str, scenario: Scenario, count: int) -> GridFrames:
    """Frames from the file's last `count` channels."""
    H = RecordedChannels(read_channels(path).channels[-count:]).channels
    H = H[: len(H) - len(H) % scenario.num_users]
    return scenario.frames_for(H, generator=torch.Generator().manual_seed(0))


@torch.no_grad()
def report(title: str, frames: GridFrames, receivers: dict[str, OFDMReceiver]) -> None:
    """Print each receiver's errors; those with the same weights see the same samples."""
    print(f"\n{title}, {len(frames.channel)} frames")
    print(f"{'':34}{'NMSE, dB':>10}{'predicted':>11}{'bits of 4':>11}{'invalid':>9}")
    G = frames.effective_channel
    for name, receiver in receivers.items():
        sensing = receiver.sensing
        y, noise = simulate(frames, sensing, SNR_DB, generator=torch.Generator().manual_seed(1))
        parts = [
            receiver(*part[:1], noise_variance=part[1])
            for part in zip(y.split(25), noise.split(25), strict=True)
        ]
        estimated, llrs, predicted, valid = (
            torch.cat([getattr(part, field) for part in parts])
            for field in ("effective_channel", "llrs", "predicted_nmse", "valid")
        )
        bits = bit_information(llrs, frames.symbols, CONSTELLATION, receiver.grid).mean()
        errors = f"{nmse_db(estimated, G):10.2f}{10 * predicted.mean().log10():11.2f}"
        print(f"{name:34}{errors}{bits:11.3f}{int((~valid).sum()):9d}")
    if sensing.num_samples >= sensing.num_elements:
        turns = frames.frequency_offset[..., None, None] * torch.arange(y.shape[2])
        sent = (frames.symbols * torch.exp(2j * torch.pi * turns)).movedim(1, -1)
        known = torch.linalg.pinv(sent) @ y @ torch.linalg.pinv(sensing.matrix).mT
        print(f"{'everything known':34}{nmse_db(known.transpose(1, 2), G):10.2f}")


def urban(path: str, grid: ResourceGrid, count: int, offset: float = 0.0) -> GridFrames:
    """Frames of the 4 × 4 array."""
    scenario = Scenario(
        channels=ClusteredChannels((4, 4), num_subcarriers=grid.num_subcarriers),
        waveguide=dmatorch.waveguide_response((4, 4)),
        constellation=CONSTELLATION,
        grid=grid,
        max_frequency_offset=offset,
    )
    return last_frames(path, scenario, count)


def by_depth(
    sensing: Sensing, grid: ResourceGrid, offsets: bool = False
) -> dict[str, OFDMReceiver]:
    """Receivers without a prior."""
    names = {0: "pilots alone", 1: "one iteration", 4: "four iterations"}
    return {
        name: OFDMReceiver(sensing, grid, n, frequency_offset=offsets) for n, name in names.items()
    }


def large_array(path: str, count: int, num_steps: int) -> None:
    """8 users on 8 × 16 elements with 8 chains and 4 states, and the geometric prior."""
    shape, spacing, grid = (8, 16), (0.5, 0.25), ResourceGrid.block(8, 16)
    m, generator = (
        dmatorch.waveguide_response(shape, pitch=0.002675),
        torch.Generator().manual_seed(0),
    )
    channels = ClusteredChannels(shape, num_subcarriers=16, spacing=spacing)
    scenario = Scenario(channels=channels, waveguide=m, constellation=CONSTELLATION, grid=grid)
    prior = GeometricPrior(shape, spacing=spacing, waveguide=m).requires_grad_(False)
    beamformer = dmatorch.LorentzianBeamformer(4, 128, generator=generator)
    dma = dmatorch.DMA(shape, spacing=spacing, waveguide=m, num_chains=8)
    random = OFDMReceiver(Sensing(beamformer().detach(), num_chains=8), grid, prior=prior)
    # F serves every user alike, so it is trained on the far cheaper frames of one user.
    layer = dmatorch.DMAParafacReceiver(beamformer, 4, prior=prior, dma=dma)
    single, optimizer = replace(scenario, grid=None), torch.optim.Adam(beamformer.parameters())
    for step in range(num_steps):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / num_steps)
        frames = single.draw(16, generator=generator)
        y, noise = simulate(frames, layer.sensing, SNR_DB, generator=generator)
        estimate = layer(y, frames.symbols, noise_variance=noise)
        optimizer.zero_grad()
        nmse_db(estimate.effective_channel, frames.effective_channel).backward()
        optimizer.step()
    receivers = {
        "random F, four iterations": random,
        "learned F, pilots alone": OFDMReceiver(beamformer, grid, 0, prior=prior, dma=dma),
        "learned F, four iterations": OFDMReceiver(beamformer, grid, prior=prior, dma=dma),
    }
    report(
        "8 users, 8 x 16 elements, 8 chains, P = 4", last_frames(path, scenario, count), receivers
    )


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--channels", metavar="FILE", help="4 x 4 elements, 8 subcarriers")
    add("--narrow", metavar="FILE", help="4 x 4 elements, 24 subcarriers 120 kHz apart")
    add("--large", metavar="FILE", help="8 x 16 elements at spacing 0.5,0.25, 16 subcarriers")
    add("--count", type=positive_int, default=2000, help="channels to test on")
    add("--steps", type=positive_int, default=300, help="training steps for the large array's F")
    args = parser.parse_args(argv)
    if not (args.channels or args.narrow or args.large):
        parser.error("give --channels, --narrow or --large; `dmatorch channels umi` makes them")
    if args.channels:
        grid, sensing = (
            ResourceGrid.block(3, 8),
            Sensing(designs.dft_phases(8, 4).tile(4), num_chains=4),
        )
        frames = urban(args.channels, grid, args.count)
        report("3 users, 4 chains, P = 8, 3 pilot symbols", frames, by_depth(sensing, grid))
    if args.narrow:
        grid, sensing = ResourceGrid.comb(1, 24), Sensing(designs.dft_phases(32, 16))
        frames = urban(args.narrow, grid, args.count, offset=0.03)
        report(
            "1 user, P = 32, comb pilots, offsets", frames, by_depth(sensing, grid, offsets=True)
        )
    if args.large:
        large_array(args.large, args.count, args.steps)


if __name__ == "__main__":
    main()
