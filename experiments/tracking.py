"""Train `TrackingPrior`'s rule, or measure docs/results/tracking.md. All need Sionna.

python experiments/tracking.py train --out dmatorch/receivers/priors/tracking.pt
python experiments/tracking.py tracker
python experiments/tracking.py baselines
"""

import argparse
import math
import random
import time
from dataclasses import replace
from typing import Any

import torch
from torch import Generator

import dmatorch
from dmatorch import DMA, QAM, DMAParafacReceiver
from dmatorch.analysis import run_link
from dmatorch.evaluation import Method, Setting
from dmatorch.receivers.priors import GeometricPrior, TrackingPrior
from dmatorch.system.channels import ClusteredChannels, RecordedChannels, SionnaChannels
from dmatorch.workflows._comparisons._bench import Bench
from dmatorch.workflows._comparisons._options import Options
from dmatorch.workflows._comparisons._tracking import LineUp

_TRAINING_SEED, _TEST_SEED = 1, 2
_GRADIENT_FRAMES = 8


def urban_array(shape: tuple[int, int] = (8, 16), along: float = 0.25) -> DMA:
    m = dmatorch.waveguide_response(shape, pitch=0.0107 * along)
    return DMA(shape, spacing=(0.5, along), waveguide=m)


def training_sequence(dma: DMA, length: int, dice: random.Random, generator: Generator) -> Any:
    speed = dice.choice([3, 3, 3, 10, 30, 30, 120]) / 3.6 * dice.uniform(0.7, 1.3)
    source: Any = SionnaChannels("umi", dma, num_subcarriers=16, speed=speed)
    if dice.random() < 0.3:
        source = ClusteredChannels(dma, num_subcarriers=16, speed=speed, blockage_rate=15)
    H = source.sample_sequences(1, length, generator=generator)
    if dice.random() < 0.1:  # All paths change at once.
        H[:, -6:] = source.sample_sequences(1, 6, generator=generator)
    return H


def training_loss(prior: TrackingPrior, dice: random.Random, generator: Generator) -> Any:
    """That of three sequences with chosen states, and one with random or fixed ones."""
    arrays = [((8, 16), 0.25), ((8, 16), 0.25), ((4, 16), 0.25), ((4, 8), 0.5), ((1, 64), 0.5)]
    prior.dma = dma = urban_array(*dice.choice(arrays))
    start, P = dice.choice([0, 0, 6, 12, 16, 18]), dice.choice([2, 4, 4, 4, 4, 8, 8, 8, 8, 16])
    length = start + _GRADIENT_FRAMES
    H = torch.cat([training_sequence(dma, length, dice, generator) for _ in range(4)])
    own, is_fixed = dma.elements.random((4, P, dma.num_elements), generator), dice.random() < 0.3

    @torch.no_grad()
    def states(index: int, belief: Any) -> torch.Tensor:
        prior.requires_grad_(index >= start)
        if belief is None:
            return own
        first = own[:1] if is_fixed else dma.elements.random(own[:1].shape, generator)
        return torch.cat([first, dmatorch.choose_states(belief, dma, P)[1:]])

    values = run_link(
        DMAParafacReceiver(own[0], 1, prior=prior, constellation=QAM(64)),
        dmatorch.Scenario(channels=ClusteredChannels(dma)).sequences_for(H, generator=generator),
        torch.tensor(dice.choices([0.0, 10.0, 10.0, 10.0, 10.0, 25.0], k=4)),
        training_matrix=states,
        generator=generator,
    ).values
    return (values["nmse_db"][:, start:].log() * torch.linspace(0.3, 1.7, _GRADIENT_FRAMES)).mean()


def train(num_steps: int, out: str) -> None:
    prior = TrackingPrior(urban_array())
    with torch.no_grad():  # From a plain rule, whatever weights came with the package.
        step = [0.2, 0.1, 0.1, 0.2, 0.1, 0.3, 0, -3, -3, -3, -4, -4, -6, -6, -8, 0.5, -3]
        prior.rule.zero_()[:, 0] = torch.tensor([*step, *step, -8])
        prior.rule[-1, 2] = 2
        prior.focus.copy_(torch.tensor([2, 0.3]))
    # A step's powers are far more sensitive than the logarithms beside them.
    rates = torch.tensor([*([0.12] * 6 + [1] * 9 + [0.3, 1]) * 2, 1]).unsqueeze(1)
    rates = rates * torch.tensor([1, 0.7, 0.3, 0.5, 0.3, 0.3])
    optimiser = torch.optim.Adam(prior.parameters(), 0.2, betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, num_steps, 0.02)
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
        print(
            f"step {index}: {10 * loss.item() / math.log(10):.1f} dB, gradient {size:.2f}",
            flush=True,
        )
        torch.save(dict(prior.state_dict()), out)


def urban_bench(num_runs: int) -> Bench:
    source = SionnaChannels("umi", urban_array(), num_subcarriers=16)
    options = {"channels": source, "sequence_length": 32, "num_runs": num_runs, "num_steps": 40}
    return Bench(Options.from_keywords(options | {"seed": _TEST_SEED}))


def show(bench: Bench, title: str, methods: list[Method], setting: Setting, **axis: Any) -> None:
    began = time.process_time()
    results = bench.sweep(methods, setting=setting, batch_size=8, **(axis or {"values": [10]}))
    print(f"\n{title} ({time.process_time() - began:.1f} s of CPU)")
    print(results.table(), results.table("predicted_nmse_db"), sep="\n", flush=True)


def measure_baselines(bench: Bench) -> None:
    line_up = LineUp(bench)
    for speed, P in ((120, 8), (30, 8), (3, 4)):
        setting = bench.setting(speed, num_states=P)
        show(bench, f"{speed} km/h, {P} states", line_up.methods(setting)[2:], setting)


def measure_tracker(bench: Bench) -> None:
    """Five settings, then a start and a blockage, the time, and what is not known of a link."""
    dma, source = urban_array(), SionnaChannels("umi", urban_array(), num_subcarriers=16)

    def method(P: int, states: Any = "chosen", prior: Any = None, depth: int = 2) -> list[Method]:
        F = dma.beamformer(P, generator=Generator().manual_seed(_TEST_SEED))
        layer = DMAParafacReceiver(F, depth, prior=prior or TrackingPrior(dma), constellation=QAM())
        return [Method(f"{P} {states} states", layer, training_matrix=states, num_states=P)]

    for speed, P in ((3, 4), (120, 8)):
        show(bench, f"{speed} km/h", method(P) + method(P, "random"), bench.setting(speed))
    for speed, P in ((30, 8), (3, 2), (30, 4)):
        show(bench, f"{speed} km/h", method(P), bench.setting(speed))

    walking, generator = bench.setting(3), Generator().manual_seed(_TEST_SEED)
    H = source.sample_sequences(bench.options.num_runs, 32, generator=generator)
    blocked = RecordedChannels(torch.cat([H[:, :16], H.roll(1, 0)[:, 16:]], 1), normalize=False)
    setting = replace(walking, scenario=replace(walking.scenario, channels=blocked))
    frames = [1, 5, 9, 13, 16, 17, 21, 25, 29, 32]
    show(bench, "All paths change in frame 17", method(4), setting, over="frame", values=frames)
    show(bench, "3 km/h, no memory", method(32, "random", GeometricPrior(dma), 4), walking)
    told = TrackingPrior(dma, max_doppler=source.max_doppler)
    show(bench, "3 km/h, told the speed", method(4, prior=told), walking)
    free = replace(walking, scenario=replace(walking.scenario, frame_phase=True))
    show(bench, "3 km/h, an unknown phase in each frame", method(4), free)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=("train", "tracker", "baselines"))
    parser.add_argument("--steps", type=int, default=160)
    parser.add_argument("--runs", type=int, default=32)
    parser.add_argument("--out", default="tracking.pt")
    args = parser.parse_args()
    if args.job == "train":
        train(args.steps, args.out)
    elif args.job == "tracker":
        measure_tracker(urban_bench(args.runs))
    else:
        measure_baselines(urban_bench(args.runs))


if __name__ == "__main__":
    main()
