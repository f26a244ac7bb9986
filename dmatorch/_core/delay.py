"""A frame's timing offset, which shows as a phase ramp over the subcarriers."""

import torch

from dmatorch._core.linalg import power


def neighbour_product(frames: torch.Tensor) -> torch.Tensor:
    """Σ next subcarrier · conj(this one), `(B,)`, for `frames (B, K, ·)`."""
    return (frames[:, 1:] * frames[:, :-1].conj()).sum((1, 2))


def delay_ramp(frames: torch.Tensor) -> torch.Tensor:
    """The phase ramp `(B, K, 1)` of each frame's mean delay, for frames of about unit power."""
    step = neighbour_product(frames)
    angle = torch.where(power(step) > 1e-12, step, 1).angle()
    phases = angle[:, None, None] * torch.arange(frames.shape[1], device=frames.device)[:, None]
    return torch.complex(phases.cos(), phases.sin())
