"""Make the weights that `GeometricPrior` comes with, from the built-in channel models alone."""

import math
from collections.abc import Iterator
from pathlib import Path

import torch
from tqdm.auto import tqdm

from dmatorch._core.checks import check_positive
from dmatorch._core.limits import check_limit
from dmatorch._core.paths import check_output_path
from dmatorch._core.random import Stream, generator_for
from dmatorch.analysis import nmse
from dmatorch.files import write_record
from dmatorch.receivers.priors import GeometricPrior, Posterior, PriorContext, ask
from dmatorch.system import simulate
from dmatorch.training._callbacks import keep_earlier
from dmatorch.training._pretraining_links import Link, draw_link

_DEPTHS = (3, 4, 4, 4, 4, 6)  # Taken in turn, so that a deeper layer still gains.
_SAVE_EVERY = 500


def pretrain(
    folder: Path,
    *,
    seed: int = 0,
    num_steps: int = 12_000,
    batch_size: int = 10,
    learning_rate: float = 0.0025,
) -> None:
    """Train from random weights on a new random link in each step, into `folder`/geometric.pt.

    Args:
        folder: where the weights go. They are also written now and then on the way.
        seed: fixes the start, the links and the noise.
        num_steps: how many links to train on.
        batch_size: the frames of a link with 128 elements.
        learning_rate: the peak rate.
    """
    check_limit("num_steps", num_steps, "steps")
    check_limit("batch_size", batch_size, "batch")
    check_positive("learning_rate", learning_rate)
    check_output_path(path := Path(folder, "geometric.pt"), (".pt",))
    prior = GeometricPrior((1, 1))
    networks, generator = prior.networks, generator_for(seed, Stream.SET_UP)
    for network in networks:
        network.initialise(generator)  # type: ignore[operator]
    hidden = [p for name, p in networks.named_parameters() if p.ndim == 2 and "output" not in name]
    others = [p for name, p in networks.named_parameters() if p.ndim == 1 or "output" in name]
    adam = torch.optim.AdamW(others, betas=(0.9, 0.98), weight_decay=0.0, fused=True)
    momenta = [torch.zeros_like(weight) for weight in hidden]
    average = 0.0
    keep_earlier(path)
    with tqdm(range(num_steps), desc="Training", unit="step", mininterval=1) as bar:
        for step in bar:
            generator = generator_for(seed, Stream.TRAINING_FRAMES, step)
            link = draw_link(batch_size, generator)
            prior._set_array(link.shape, link.spacing, link.waveguide)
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
            if (step + 1) % _SAVE_EVERY == 0 or step + 1 == num_steps:
                write_record(prior._weights_record(), path)
    print(f"Wrote {path}")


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
        yield (last := ask(prior, context))
