"""Make the weights that `GeometricPrior` comes with, from the built-in channel models alone.

    python experiments/pretrain.py --out geometric.pt

Each step draws a new link: an array, its channels, its states and an SNR. The networks are trained
first, in about half an hour on one core, and then the gate between them and SBL, in 13 minutes.
To ship the result, copy it to dmatorch/receivers/priors/.
"""

import argparse
import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, TypeVar

import torch
from tqdm.auto import tqdm

from dmatorch import DMA, nmse
from dmatorch._core.linalg import phase_ramp, power, unit_power
from dmatorch._core.random import Stream, generator_for
from dmatorch.receivers.priors import GeometricPrior, Posterior, PriorContext
from dmatorch.receivers.priors._second_opinion import gate
from dmatorch.system import Frames, Sensing, random_waveguide, simulate
from dmatorch.system.channels import ClusteredChannels, IIDChannels, steering_vector
from dmatorch.system.designs import dft_phases, lorentzian

Option = TypeVar("Option")
Shape = tuple[int, int]
Spacing = tuple[float, float]

_MOST_SAMPLES = 64  # Beyond this, a step is slow and teaches nothing new.
_MOST_PATHS = 24
_DEPTHS = (3, 4, 4, 4, 4, 6)  # Taken in turn, so that a deeper layer still gains.
_GATE_WIDTH, _GATE_BATCH = 48, 600  # Neurons in a layer, and cases in a step.


class Link(NamedTuple):
    """One array with its states, and frames of one pilot at an SNR for each."""

    geometry: DMA
    sensing: Sensing
    frames: Frames
    snr_db: torch.Tensor


class _Dice:
    """Plain numbers and tensors from one generator."""

    def __init__(self, generator: torch.Generator) -> None:
        self.generator = generator

    def uniform(self, low: float, high: float, *size: int) -> torch.Tensor:
        return low + (high - low) * torch.rand(size, generator=self.generator)

    def normal(self, *size: int, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        return torch.randn(size, generator=self.generator, dtype=dtype)

    def scale(self, low: float, high: float) -> float:
        """Uniform in its logarithm."""
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def chance(self, probability: float) -> bool:
        return bool(self.uniform(0, 1) < probability)

    def choice(self, options: Sequence[Option]) -> Option:
        return options[int(torch.randint(len(options), (), generator=self.generator))]


def draw_link(batch_size: int, generator: torch.Generator, sharp: bool = False) -> Link:
    """A link with `batch_size` frames if it has 128 elements; smaller arrays get more.

    A `sharp` one has a few paths of like strength, at any SNR and often on a line.
    """
    dice = _Dice(generator)
    shape, spacing = _array(dice)
    if sharp and dice.chance(0.3):
        shape = 1, min(math.prod(shape), dice.choice([12, 24, 48, 96]))
    N = math.prod(shape)
    B = max(2, round(batch_size * min((128 / N) ** 0.6, 2)))
    K = dice.choice([1, 2, 4, 6, 8, 8, 8, 12, 16, 16, 16, 16, 24, 32, 32, 48, 64, 96])
    chains = dice.choice([C for C in (2, 4, 8, shape[0]) if shape[0] % C == 0])
    chains = chains if dice.chance(0.2) else 1
    full = N <= _MOST_SAMPLES and dice.chance(0.3 if N <= 32 else 0.1)
    M = N * dice.choice([1, 1, 2]) if full else dice.scale(max(N / 16, 3), max(N / 1.4, 4))
    if not full and (M > 40 or (N >= 96 and dice.chance(0.3))):
        M = dice.scale(14, 48 if dice.chance(0.8) else _MOST_SAMPLES)
    P = max(round(M / chains), 1)
    m = _waveguide(dice, shape)

    if sharp:
        H = _few_paths(dice, shape, spacing, K, B)
    elif dice.chance(0.35 if full else 0.01):
        H = IIDChannels(num_subcarriers=K, num_elements=N).sample(B, generator=generator)
    else:
        H = dice.choice([_street, _street, _street, _turned, _paths, _paths])(
            dice, shape, spacing, K, B
        )
        if dice.chance(0.1):  # No array is known exactly.
            H = H * (1 + dice.scale(0.01, 0.2) * dice.normal(B, 1, N, dtype=H.dtype))
    dma = DMA(shape, spacing=spacing, waveguide=m, num_chains=chains)
    if N <= 128 and dice.chance(0.15):
        dma = dma.replace(coupling=(dice.scale(0.05, 0.4), dice.scale(0.1, 0.6)))
    elif 1 < K <= 16 and N * M <= 4096 and dice.chance(0.12):
        band = 1 + dice.scale(0.003, 0.04) * torch.linspace(-1, 1, K, dtype=torch.float64)
        dma = dma.replace(frequencies=dma.carrier_frequency * band, quality_factor=50)
    F = _states(dice, shape, spacing, m, P)
    # Weights of constant modulus stand for phase shifters, which no metasurface model takes.
    sensing = Sensing(2**0.5 * (F - 0.5j), num_chains=chains) if dice.chance(0.08) else dma(F)
    # One pilot stands for a whole frame, whose ten symbols would gain 10 dB.
    snr_db = dice.uniform(5, 62) if dice.chance(0.6 if full else 0.15) else dice.uniform(6, 36)
    snr_db = dice.uniform(0, 80) if sharp else snr_db
    frames = Frames(H, m.expand(B, N), H.new_ones(B, 1))
    # These waves neither squint nor curve, and the network never sees that they could.
    geometry = DMA(shape, spacing=spacing, waveguide=m, carrier_frequency=1e12)
    return Link(geometry, sensing, frames, snr_db + dice.uniform(-2, 2, B))


def _array(dice: _Dice) -> tuple[Shape, Spacing]:
    D = dice.choice([1, 2, 3, 4, 4, 4, 6, 8, 8, 8, 8, 12, 16])
    L = dice.choice([1, 4, 4, 6, 8, 8, 12, 16, 16, 16, 16, 24, 32, 32, 64])
    if not 8 <= D * L <= (1024 if dice.chance(0.3) else 256):
        return _array(dice)
    between = 0.5 if dice.chance(0.75) else dice.scale(0.25, 1.0)
    return (D, L), (between, dice.choice([0.5, 0.5, 0.25, 0.25, dice.scale(0.15, 0.7)]))


def _waveguide(dice: _Dice, shape: Shape) -> torch.Tensor:
    """A guided wave or the paper's random phases, with some loss and perhaps dead elements."""
    D, L = shape
    m = phase_ramp(dice.uniform(0, 1), L).repeat(D)
    if dice.chance(0.2):
        m = random_waveguide(D * L, generator=dice.generator)
    m = m * (-dice.scale(0.05, 1.5) * torch.arange(L) / L).exp().repeat(D)
    if dice.chance(0.05):
        m[1:] *= dice.uniform(0, 1, D * L - 1) > 0.1
    return m


def _street(dice: _Dice, shape: Shape, spacing: Spacing, K: int, B: int) -> torch.Tensor:
    """The built-in model, at any bandwidth and with narrower or wider spreads."""
    model = ClusteredChannels(
        shape,
        num_subcarriers=K,
        subcarrier_spacing=1.44e6
        * (dice.scale(0.5, 2) if dice.chance(0.6) else dice.scale(0.02, 6)),
        spacing=spacing,
        los_probability=float(dice.uniform(0, 0.7)),
        angular_spread=dice.scale(0.25, 0.5) if dice.chance(0.6) else dice.scale(0.08, 1.2),
    )
    return model.sample(B, generator=dice.generator)


def _turned(dice: _Dice, shape: Shape, spacing: Spacing, K: int, B: int) -> torch.Tensor:
    """The same from another height, or on an array whose waveguides stand upright."""
    upright = dice.chance(0.3)
    if upright:
        shape, spacing = shape[::-1], spacing[::-1]
    H = _street(dice, shape, spacing, K, B).unflatten(-1, shape)
    H = H * phase_ramp(spacing[0] * dice.uniform(-0.5, 0.5, B, 1), shape[0]).unsqueeze(-1)
    return (H.mT if upright else H).flatten(-2)


def _paths(dice: _Dice, shape: Shape, spacing: Spacing, K: int, B: int) -> torch.Tensor:
    """From one to many specular paths, as in a room or a traced street; some come in pairs."""
    size = B, _MOST_PATHS
    spread = dice.scale(0.1, 1.2)
    azimuth = dice.uniform(-1.1, 1.1, B, 1) + spread * dice.normal(*size)
    elevation = dice.uniform(-0.6, 0.3, B, 1) + spread * dice.scale(0.05, 1) * dice.normal(*size)
    delay = -(1 - dice.uniform(0, 1, *size)).log().sort(descending=True).values
    if dice.chance(0.5):  # A path and its reflection in the ground.
        azimuth[:, 1::2] = azimuth[:, ::2]
        elevation[:, 1::2] = elevation[:, ::2] - dice.scale(0.02, 0.3)
        delay[:, 1::2] = delay[:, ::2] + 0.02
    rank = torch.arange(_MOST_PATHS)
    amplitude = (-dice.scale(0.03, 0.7) * rank + 0.5 * dice.normal(*size)).exp()
    amplitude = amplitude * (rank < dice.uniform(0, math.log(2 * _MOST_PATHS), B, 1).exp())
    gain = torch.polar(amplitude, dice.uniform(0, 2 * math.pi, *size))
    tones = phase_ramp(-dice.scale(0.003, 0.3) * delay, K) * gain.unsqueeze(-1)
    return unit_power(tones.mT @ steering_vector(shape, azimuth, elevation, spacing=spacing))


def _few_paths(dice: _Dice, shape: Shape, spacing: Spacing, K: int, B: int) -> torch.Tensor:
    size = B, round(dice.scale(0.8, 8))
    angles = dice.uniform(-1.2, 1.2, *size), dice.scale(0.05, 0.8) * dice.uniform(-1, 1, *size)
    gain = dice.normal(*size, 1, dtype=torch.complex64)
    tones = phase_ramp(-dice.scale(0.003, 0.5) * dice.uniform(0, 1, *size), K) * gain
    return unit_power(tones.mT @ steering_vector(shape, *angles, spacing=spacing))


def _states(dice: _Dice, shape: Shape, spacing: Spacing, m: torch.Tensor, P: int) -> torch.Tensor:
    """F `(P, N)`: random, of few bits, a DFT, or beams into the street as training finds them."""
    N = len(m)
    phases = dice.uniform(0, 2 * math.pi, P, N)
    kind = dice.choice(["random"] * 5 + ["beams"] * 3 + ["bits"])
    if P > N and dice.chance(0.4):
        return dft_phases(P, N)
    if kind == "bits":
        step = math.pi / dice.choice([1, 2])
        return lorentzian(math.pi / 2 + step * (phases / step).floor())
    if kind == "beams":
        G = _street(dice, shape, spacing, 1, 96).squeeze(1) * m
        _, strengths, beams = torch.linalg.svd(G, full_matrices=False)
        count = min(round(P * dice.scale(1, 2)), len(beams))
        mixing = torch.linalg.qr(dice.normal(max(P, count), count, dtype=G.dtype)).Q[:P]
        aims = mixing * strengths[:count] ** dice.uniform(0, 0.5) @ beams[:count].conj()
        phases = aims.angle() + dice.scale(0.05, 0.8) * dice.normal(P, N)
    return lorentzian(phases)


def train_networks(
    prior: GeometricPrior, seed: int, num_steps: int, batch_size: int, learning_rate: float
) -> None:
    """Train the prior's networks from random weights, without any second opinion."""
    prior._gate = _closed
    networks, generator = prior.networks, generator_for(seed, Stream.SET_UP)
    for network in networks:
        network.initialise(generator)  # type: ignore[operator]
    hidden = [p for name, p in networks.named_parameters() if p.ndim == 2 and "output" not in name]
    others = [p for name, p in networks.named_parameters() if p.ndim == 1 or "output" in name]
    adam = torch.optim.AdamW(others, betas=(0.9, 0.98), weight_decay=0.0, fused=True)
    momenta = [torch.zeros_like(weight) for weight in hidden]
    average = 0.0
    with tqdm(range(num_steps), desc="Training", unit="step", mininterval=1) as bar:
        for step in bar:
            generator = generator_for(seed, Stream.TRAINING_FRAMES, step)
            link = draw_link(batch_size, generator)
            loss, nmse_db = _loss(prior, link, _DEPTHS[step % len(_DEPTHS)], generator)
            networks.zero_grad()
            loss.backward()
            size = torch.nn.utils.clip_grad_norm_(networks.parameters(), 4.0)
            share = min((step + 1) / 60, 1 - step / num_steps)
            if size.isfinite():
                adam.param_groups[0]["lr"] = share * learning_rate
                adam.step()
                _muon_step(hidden, momenta, share * learning_rate)
                average += (nmse_db - average) / min(step + 1, 500)
            bar.set_postfix_str(f"NMSE {average:.2f} dB", refresh=False)


def _closed(facts: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    return facts.new_zeros(len(facts)), facts.new_ones(len(facts))


@torch.no_grad()
def _muon_step(weights: list[torch.nn.Parameter], momenta: list[torch.Tensor], rate: float) -> None:
    """Step along orthogonalised momenta. PyTorch's Muon does so in bfloat16, slowly on a CPU."""
    for weight, momentum in zip(weights, momenta, strict=True):
        assert weight.grad is not None
        update = weight.grad.lerp(momentum.lerp_(weight.grad, 0.05), 0.95)
        update = update / (update.norm() + 1e-12)
        for _ in range(5):
            gram = update @ update.mT
            update = 3.4445 * update + (2.0315 * gram @ gram - 4.775 * gram) @ update
        weight.mul_(1 - 0.02 * rate).sub_(update, alpha=0.2 * rate * max(weight.shape) ** 0.5)


def _loss(
    prior: GeometricPrior, link: Link, depth: int, generator: torch.Generator
) -> tuple[torch.Tensor, float]:
    """The NMSE in dB over the iterations, later ones counting more; and that of the last."""
    prior.dma = link.geometry
    G, total, weights = link.frames.effective_channel, torch.zeros(()), 0.0
    for iteration, posterior in enumerate(_posteriors(prior, link, depth, generator)):
        assert posterior.variance is not None
        errors = nmse(posterior.mean, G)
        # Easy frames count a little on their own, or the hard ones would drown them.
        level = 10 * errors.mean().log10()
        loss = 0.8 * level + 2 * errors.log10().mean()
        # Least where the predicted error is the expected one.
        ratio = (posterior.mean.detach() - G).abs().square().mean((1, 2)) / posterior.variance
        loss = loss + 0.3 * (ratio - ratio.log()).mean()
        weight = math.pow(2.0, min(iteration, 3))
        total, weights = total + weight * loss, weights + weight
    return total / weights, level.item()


def _posteriors(
    prior: GeometricPrior, link: Link, depth: int, generator: torch.Generator
) -> Iterator[Posterior]:
    """The prior's answer in each iteration, to frames that are a single pilot."""
    y, variance = simulate(link.frames, link.sensing, link.snr_db, generator=generator)
    observation, matrix, last = y.squeeze(-2), link.sensing.matrix, None
    for iteration in range(depth):
        context = PriorContext(
            observation=observation,
            training_matrix=matrix,
            noise_variance=variance,
            previous=None if last is None else last.mean,
            iteration=iteration,
            per_subcarrier=link.sensing.per_subcarrier,
            state=None if last is None else last.state,
        )
        yield (last := prior(context))


def train_gate(prior: GeometricPrior, seed: int, num_links: int) -> dict[str, torch.Tensor]:
    """The gate's weights for the prior's networks. Half of the links are `sharp`."""
    links = tqdm(range(num_links), desc="Gate", unit="link", mininterval=1)
    cases = [case for link in links for case in _gate_cases(prior, seed, link)]
    facts, errors = (torch.cat(parts) for parts in zip(*cases, strict=True))
    owners = torch.cat([torch.full((len(rows),), index) for index, (rows, _) in enumerate(cases)])
    centre, spread = facts.mean(0), facts.std(0) + 1e-6
    generator = generator_for(seed, Stream.SET_UP, 1)
    sizes = [facts.shape[1], _GATE_WIDTH, _GATE_WIDTH, 2]
    weights = {}
    for layer, (inputs, outputs) in zip(("first", "second", "last"), pairwise(sizes), strict=True):
        weight = torch.randn(outputs, inputs, generator=generator) / (3 * inputs) ** 0.5
        weights[f"{layer}.weight"] = weight.requires_grad_()
        weights[f"{layer}.bias"] = torch.zeros(outputs, requires_grad=True)

    def for_raw_facts() -> dict[str, torch.Tensor]:
        first = weights["first.weight"] / spread
        return weights | {
            "first.weight": first,
            "first.bias": weights["first.bias"] - first @ centre,
        }

    adam, num_steps = torch.optim.AdamW(weights.values(), weight_decay=0.1), num_links // 2
    schedule = torch.optim.lr_scheduler.OneCycleLR(adam, 0.01, total_steps=num_steps)
    for _ in range(num_steps):
        rows = torch.isin(owners, torch.randint(len(cases), (_GATE_BATCH,), generator=generator))
        adam.zero_grad()
        _gate_loss(*gate(for_raw_facts(), facts[rows]), errors[rows], owners[rows]).backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 1.0)
        adam.step()
        schedule.step()
    return {name: weight.detach() for name, weight in for_raw_facts().items()}


@torch.no_grad()
def _gate_cases(
    prior: GeometricPrior, seed: int, index: int
) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    """For each iteration on one link, the gate's facts and the errors `(B, 4)` of `_gate_loss`."""
    generator = generator_for(seed, Stream.TRAINING_FRAMES, index, 1)
    link, told = draw_link(4, generator, sharp=index % 2 == 0), list[torch.Tensor]()
    if link.sensing.per_subcarrier:  # There the gate's answer is blended once more.
        return

    def listen(facts: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        told.append(facts)
        return _closed(facts)

    prior.dma, prior._gate, G = link.geometry, listen, link.frames.effective_channel
    for posterior in _posteriors(prior, link, _DEPTHS[index // 2 % len(_DEPTHS)], generator):
        if told:
            frames = posterior.state.frames
            own, step = posterior.mean - G, frames.sparse.H * frames.view.factor - posterior.mean
            terms = power(own), 2 * (own.conj() * step).real, power(step)
            errors = [term.mean((1, 2)) for term in terms] + [posterior.variance]
            yield told.pop(), torch.stack(errors, 1) / power(G).mean((1, 2)).unsqueeze(1)


def _gate_loss(
    share: torch.Tensor, factor: torch.Tensor, errors: torch.Tensor, owners: torch.Tensor
) -> torch.Tensor:
    """`errors` has a frame's NMSE as a polynomial in SBL's `share`, and then its predicted one."""
    own, linear, square, predicted = errors.unbind(1)
    blended, sbl = ((own + x * linear + x * x * square).clamp_min(0) + 1e-7 for x in (share, 1))
    _, links, counts = owners.unique(return_inverse=True, return_counts=True)
    level, sbl_level = (
        (torch.zeros(len(counts)).index_add(0, links, x) / counts).log() for x in (blended, sbl)
    )
    ratio = blended.detach() / (factor * predicted + 1e-7)
    frames = 0.3 * blended.log() + 0.05 * (ratio - ratio.log())
    # To trail SBL on a link costs more than to lead it by as much pays.
    return (0.7 * level + (level - sbl_level).relu()).mean() + frames.mean()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="a new file for the weights")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=12_000, help="how many links to train on")
    parser.add_argument("--batch-size", type=int, default=10, help="frames of 128 elements")
    parser.add_argument("--learning-rate", type=float, default=0.0025, help="at its peak")
    parser.add_argument("--gate-links", type=int, default=12_000, help="how many to fit it on")
    parser.add_argument("--gate-only", action="store_true", help="keep the shipped networks")
    args, prior = parser.parse_args(arguments), GeometricPrior((1, 1))
    with args.out.open("xb") as file:
        if not args.gate_only:
            train_networks(prior, args.seed, args.steps, args.batch_size, args.learning_rate)
        weights = train_gate(prior, args.seed, args.gate_links)
        torch.save({"state": dict(prior.networks.state_dict()), "gate": weights}, file)


if __name__ == "__main__":
    main()
