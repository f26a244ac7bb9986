"""Train `TrackingPrior`'s rule, or measure docs/results/tracking.md. Both need Sionna.

python experiments/tracking_study.py train --out dmatorch/receivers/priors/tracking.pt
python experiments/tracking_study.py measure
"""

import argparse
import math
import random
from typing import Any

import torch

import dmatorch
from dmatorch.analysis import run_link
from dmatorch.receivers.priors import TrackingPrior
from dmatorch.system.channels import ClusteredChannels, SionnaChannels

_TRAINING_SEED, _TEST_SEED = 1, 2


def urban_array(shape: tuple[int, int] = (8, 16), along: float = 0.25) -> dmatorch.DMA:
    m = dmatorch.waveguide_response(shape, pitch=0.0107 * along)
    return dmatorch.DMA(shape, spacing=(0.5, along), waveguide=m)


def states(dma: dmatorch.DMA, count: int, chosen: bool, generator: torch.Generator) -> Any:
    """The F of each frame. No gradient passes through the choice."""

    @torch.no_grad()
    def schedule(_: int, belief: Any) -> torch.Tensor:
        return dmatorch.choose_states(belief if chosen else None, dma, count, generator=generator)

    return schedule


def training_loss(prior: TrackingPrior, dice: random.Random, generator: torch.Generator) -> Any:
    """That of a few sequences on a random link."""
    shape, along = dice.choice([((8, 16), 0.25)] * 3 + [((4, 8), 0.5), ((1, 64), 0.5), ((8, 8), 0.25)])
    prior.dma = dma = urban_array(shape, along)
    speed = dice.choice([3, 3, 10, 30, 30, 120]) / 3.6 * dice.uniform(0.7, 1.3)
    options: dict[str, Any] = {"num_subcarriers": dice.choice([8, 16, 16]), "speed": speed}
    source: Any = SionnaChannels("umi", dma, **options)
    if dice.random() < 0.35:
        source = ClusteredChannels(dma, blockage_rate=dice.choice([2, 30]), **options)
    H = source.sample_sequences(3 if shape == (8, 16) else 4, 28, generator=generator)
    if dice.random() < 0.15:  # All paths change at once.
        H = torch.cat([H[:, :18], H.roll(1, 0)[:, 18:]], 1)
    P = dice.choice([2, 4, 4, 4, 8, 8, 8, 16])
    F = dma.elements.random((P, dma.num_elements), generator)
    values = run_link(
        dmatorch.DMAParafacReceiver(F, 1, prior=prior, constellation=dmatorch.QAM(64)),
        dmatorch.Scenario(channels=source).sequences_for(H, generator=generator),
        dice.choice([0, 10, 10, 10, 10, 25]),
        metrics=("nmse_db", "predicted_nmse_db"),
        training_matrix=states(dma, P, dice.random() < 0.7, generator),
        generator=generator,
    ).values
    error, predicted = values["nmse_db"], values["predicted_nmse_db"]
    # Hard users dominate a mean error, and easy ones count as much in a mean of logarithms.
    each_frame = error.mean(0).log() + error.log().mean(0)
    honesty = (error.detach() / predicted).clamp_max(30) + predicted.log()
    return (each_frame * torch.linspace(0.4, 1.6, 28)).mean() + 0.02 * honesty.mean()


def train(num_steps: int, out: str) -> None:
    prior = TrackingPrior(urban_array())
    with torch.no_grad():  # From a plain rule, whatever weights came with the package.
        step = [0.2, 0.1, 0.1, 0.2, 0.1, 0.3, 0, -3, -3, -3, -4, -4, -6, -6, -8, 0.5, -3]
        prior.rule.zero_()[:, 0] = torch.tensor([*step, *step, -8, -0.5])
        prior.rule[-2, 2] = 2
        prior.focus.copy_(torch.tensor([2, 0.3]))
    # A step's powers are far more sensitive than the logarithms beside them.
    rates = torch.tensor([*([0.15] * 6 + [1] * 9 + [0.3, 1]) * 2, 1, 0.3]).unsqueeze(1)
    rates = rates * torch.tensor([1, 0.7, 0.4, 0.5, 0.4, 0.4])
    optimiser = torch.optim.Adam(prior.parameters(), 0.1, betas=(0.85, 0.97))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, num_steps, 0.005)
    dice, generator = random.Random(_TRAINING_SEED), torch.Generator().manual_seed(_TRAINING_SEED)
    for index in range(num_steps):
        optimiser.zero_grad()
        (loss := training_loss(prior, dice, generator)).backward()
        size = torch.nn.utils.clip_grad_norm_(prior.parameters(), 1.0)
        before = prior.rule.detach().clone()
        if size.isfinite():
            optimiser.step()
        schedule.step()
        with torch.no_grad():
            prior.rule.copy_(before.lerp(prior.rule, rates))
        print(f"step {index}: {5 * loss.item() / math.log(10):.1f} dB, gradient {size:.2f}", flush=True)
        torch.save(dict(prior.state_dict()), out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=("train", "measure"))
    parser.add_argument("--steps", type=int, default=240)
    parser.add_argument("--out", default="tracking.pt")
    args = parser.parse_args()
    if args.job == "train":
        train(args.steps, args.out)


if __name__ == "__main__":
    main()
