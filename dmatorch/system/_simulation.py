"""The one place where training, validation and Monte Carlo runs get their received frames."""

from typing import Literal, NamedTuple

import torch

from dmatorch.system._scenario import Frames, GridFrames
from dmatorch.system._sensing import Sensing, as_sensing
from dmatorch.system._signal import (
    add_noise,
    add_phase_errors,
    nominal_noise_variance,
    received_noise_variance,
    transmit,
)


class Received(NamedTuple):
    """Frames `y (B, K, T, M)`, and the `noise_variance (B,)` that a receiver may be told."""

    y: torch.Tensor
    noise_variance: torch.Tensor


def simulate(
    frames: Frames | GridFrames,
    training_matrix: torch.Tensor | Sensing,
    snr_db: float | torch.Tensor,
    *,
    generator: torch.Generator | None = None,
    snr_convention: Literal["nominal", "received"] = "nominal",
    phase_error: float = 0.0,
    error_generator: torch.Generator | None = None,
) -> Received:
    """Send a `Scenario`'s `frames` at `snr_db`, one value or one each, differentiably.

    Nominal SNR is that of a user at full power on one chain.
    The noise is drawn in complex64 from `generator`, so receivers of either precision see the
    same. Phase errors are new in each frame, and come from `error_generator` if there is one.
    """
    if snr_convention not in ("nominal", "received"):
        raise ValueError(f"snr_convention must be 'nominal' or 'received', got {snr_convention!r}")
    sensing = sent = as_sensing(training_matrix)
    B = len(frames.channel)
    if phase_error:
        frame_axes = sensing.weights.shape[len(sensing.batch_shape) :]
        each = sensing.with_weights(sensing.weights.expand(B, *frame_axes))
        sent = add_phase_errors(each, phase_error, generator=error_generator or generator)
    offset = frames.frequency_offset if isinstance(frames, GridFrames) else None
    clean = transmit(*frames[:3], sent, per_user=offset is not None, frequency_offset=offset)
    level = torch.as_tensor(snr_db, dtype=clean.real.dtype, device=clean.device)
    if snr_convention == "received":
        variance = received_noise_variance(level, clean)
    else:
        variance = nominal_noise_variance(level, sensing.num_elements // sensing.num_chains)
    variance = variance.expand(B)
    return Received(add_noise(clean, variance, sent, generator, torch.complex64), variance)
