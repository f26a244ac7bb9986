"""CPU time and extra peak memory of the fitted priors and of `design_beamformer`, on Linux."""

import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

import dmatorch
from dmatorch.receivers.priors import GaussianPrior, LearnedPrior, MixturePrior
from dmatorch.system import designs
from dmatorch.system.channels import ClusteredChannels
from dmatorch.training import design_beamformer


def measure(name: str, job: Callable[[], Any]) -> None:
    def peak() -> int:
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) // 1024

    Path("/proc/self/clear_refs").write_text("5")  # The peak starts again from the present.
    before, start = peak(), time.process_time()
    job()
    print(f"| {name} | {time.process_time() - start:.1f} | {peak() - before} |", flush=True)


def channels(shape: tuple[int, int], K: int, count: int) -> torch.Tensor:
    return ClusteredChannels(shape, num_subcarriers=K).sample(count)


@torch.no_grad()
def estimate(prior: torch.nn.Module, G: torch.Tensor, P: int) -> None:
    """One iteration, with a random F for each frame."""
    N, s = G.shape[-1], G.new_ones(2)
    F = torch.stack([designs.random_phases(P, N) for _ in G])
    y = dmatorch.transmit(G, G.new_ones(N), s, F, noise_variance=0.1)
    dmatorch.DMAParafacReceiver(F[0], 1, prior=prior)(y, s, training_matrix=F)


def main() -> None:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    print("| job | seconds | MiB |")
    G = channels((8, 16), 16, 1000)
    design = partial(design_beamformer, effective_channels=G)
    measure(
        "design, N = 128, K = 16, P = 16", lambda: design(dmatorch.LorentzianBeamformer(16, 128))
    )
    G = channels((10, 16), 8, 1000)
    measure("fit 8 components, N = 160, K = 8", partial(MixturePrior, G, num_components=8))
    G = channels((4, 4), 80, 1000)
    for kind, count in ((GaussianPrior, 16), (MixturePrior, 16), (LearnedPrior, 256)):
        prior = kind(G[:200]) if kind is MixturePrior else kind(G)
        name = f"{kind.__name__}, N = 16, K = 80, P = 8, {count} frames with an F each"
        measure(name, partial(estimate, prior, G[:count], 8))


if __name__ == "__main__":
    main()
