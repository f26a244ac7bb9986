"""Estimated channels as examples: without the waveguide in them, and with less of their noise."""

import math
import warnings

import torch
from tqdm.auto import tqdm

from dmatorch._core.linalg import unit_power
from dmatorch.files import Examples
from dmatorch.receivers import DMAParafacReceiver
from dmatorch.receivers.priors import MixturePrior

_COMPONENTS, _FRAMES_PER_COMPONENT = 64, 32
_MOST_VALUES = 2**22  # In the mixture, and in the frames of one call.
_NEGLIGIBLE = 1e-4


def without_waveguide(G: torch.Tensor, m: torch.Tensor | None) -> torch.Tensor:
    """H at unit power, with 0 behind a dead element; G itself if m is not known."""
    if m is not None and m.shape != G.shape[-1:]:
        raise ValueError(f"waveguide must have shape ({G.shape[-1]},), got {tuple(m.shape)}")
    return unit_power(G if m is None else torch.where(m != 0, G / m.to(G), 0)).to(torch.complex64)


@torch.no_grad()
def denoised(
    examples: Examples, training: torch.Tensor, wanted: torch.Tensor
) -> torch.Tensor | None:
    """The posterior means of the `wanted` frames, under a mixture of the `training` frames.

    Whatever is trained on noisy channels learns the noise as part of them. The mixture allows
    for each frame's predicted error. None if that is unknown or negligible, or cannot be removed.
    """
    G, nmse, (_, K, N) = examples.channels, examples.nmse, examples.channels.shape
    if nmse is None or nmse.mean() < _NEGLIGIBLE:
        return None
    count = min(_COMPONENTS, len(training) // _FRAMES_PER_COMPONENT, _MOST_VALUES // (K * N * N))
    if count == 0 or len(training) < 2 * N or K * K > _MOST_VALUES:
        warnings.warn(
            f"{len(training)} estimates of {K} x {N} channels are too few or too large to tell "
            "their noise from the channel, so it stays in",
            stacklevel=2,
        )
        return None
    G = unit_power(G).to(torch.complex64)
    # An N × N matrix under which least squares errs as in the capture, on average over k.
    errors = torch.eye(N, dtype=torch.complex128)
    if examples.sensing is not None:
        errors = torch.linalg.inv(examples.sensing.to(errors).gram()).reshape(-1, N, N).mean(0)
    F = torch.linalg.inv(torch.linalg.cholesky(errors / errors.trace() * N)).to(G)
    prior = MixturePrior(
        G[training],
        num_components=count,
        generator=torch.Generator().manual_seed(0),
        example_nmse=nmse[training],
        example_sensing=F,
    )
    receiver, means = DMAParafacReceiver(F, 1, prior=prior), []
    chunks = wanted.split(max(_MOST_VALUES // (count * K * N), 1))
    for index in tqdm(chunks, "Denoising the estimates", delay=2, leave=False, disable=None):
        y, share = (G[index] @ F.mT).unsqueeze(-2), nmse[index] / (1 + nmse[index])
        estimate = receiver(y, F.new_ones(1), noise_variance=share)
        means.append(estimate.effective_channel.where(estimate.valid[:, None, None], G[index]))
    return torch.cat(means)


def describe_noise(examples: Examples, *, removed: bool) -> str:
    """What the noise of estimated channels means for the errors that training reports."""
    text = "The channels are estimates"
    if examples.nmse is not None:
        text += f" with a predicted NMSE of {10 * math.log10(examples.nmse.mean() + 1e-30):.1f} dB"
    if removed:
        text += ", denoised for training and validation"
    return f"{text}; errors are measured against them, not against the truth"
