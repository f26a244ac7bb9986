"""What a prior loses when its examples are least-squares estimates, not true channels.

Usage: python experiments/priors_from_captures.py umi_4x4.npy

The file holds channels of a 4 × 4 array; its last 2,000 frames are the test. The others are
captured once through 32 random states, and estimated without a prior. Each prior is then fitted
to the true channels, to the estimates as they are, and to the estimates with their errors
declared. All are tested on the same frames, with 8 states that were designed from the estimates.
"""

import sys
from typing import Any

import numpy as np
import torch

import dmatorch
from dmatorch.receivers.priors import GaussianPrior, MixturePrior
from dmatorch.system import Frames, designs, simulate
from dmatorch.system.channels import IIDChannels
from dmatorch.training import design_beamformer

TEST_FRAMES = 2000
TEST_SNRS = (10.0, 20.0)
QAM = dmatorch.QAM(64)


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def receive(
    receiver: dmatorch.DMAParafacReceiver, frames: Frames, snr_db: float | torch.Tensor, seed: int
) -> dmatorch.Estimate:
    y, noise = simulate(frames, receiver.training_matrix, snr_db, generator=seeded(seed))
    return receiver(y, frames.symbols[:, :1], noise_variance=noise)


@torch.no_grad()
def main(path: str) -> None:
    H = torch.from_numpy(np.load(path))
    scenario = dmatorch.Scenario(
        channels=IIDChannels(*H.shape[1:]), waveguide=dmatorch.waveguide_response((4, 4))
    )
    seen = scenario.frames_for(H[:-TEST_FRAMES], generator=seeded(0))
    test = scenario.frames_for(H[-TEST_FRAMES:], generator=seeded(1))
    F = designs.random_phases(32, 16, generator=seeded(2))
    plain = dmatorch.DMAParafacReceiver(F, rank_one=True, constellation=QAM)
    snrs: dict[str, float | torch.Tensor] = {
        "10": 10.0,
        "0 to 20": 20 * torch.rand(len(seen.channel), generator=seeded(3)),
    }
    captures = {name: receive(plain, seen, snr_db, 4) for name, snr_db in snrs.items()}
    short = dmatorch.LorentzianBeamformer(8, 16, generator=seeded(5))
    design_beamformer(short, effective_channels=captures["10"].effective_channel, num_restarts=2)

    examples: dict[str, tuple[torch.Tensor, dict[str, Any]]] = {
        "true channels": (seen.effective_channel, {})
    }
    for name, capture in captures.items():
        G = capture.effective_channel
        error = dmatorch.nmse_db(G, seen.effective_channel)
        print(f"captures at {name} dB have an NMSE of {error:.1f} dB")
        declared = {"example_nmse": capture.predicted_nmse, "example_sensing": F}
        examples[f"captures at {name} dB, as they are"] = (G, {})
        examples[f"captures at {name} dB, errors declared"] = (G, declared)

    print(f"NMSE in dB of GaussianPrior, then MixturePrior, at {TEST_SNRS} dB")
    for name, (G, options) in examples.items():
        errors = []
        for kind in (GaussianPrior, MixturePrior):
            prior = kind(G, **options)
            receiver = dmatorch.DMAParafacReceiver(short, 1, prior=prior, constellation=QAM)
            for snr_db in TEST_SNRS:
                estimate = receive(receiver, test, snr_db, 6).effective_channel
                errors.append(f"{dmatorch.nmse_db(estimate, test.effective_channel):.2f}")
        print(f"| {name} | {' | '.join(errors)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
