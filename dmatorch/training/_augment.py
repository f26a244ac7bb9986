"""More training channels from a finite set, by changes that far-field physics allows."""

import math

import torch

from dmatorch._core.linalg import phase_ramp, unit_power
from dmatorch._core.random import device_of
from dmatorch.system.channels import ChannelSource

_TILT = 0.05  # rad per element: about one degree at half-wavelength spacing.


class AugmentedChannels:
    """Frames of `source`, half of them mirrored and all slightly tilted.

    Reversing both axes of H and conjugating it keeps every path's direction, delay and power on
    a uniform array, and changes only the paths' phases. A small phase ramp along each array axis
    moves all directions together. With `blend`, half of the frames also get a second frame of
    that rms amplitude, for new combinations of paths. Channels that hold an unknown m must not
    be mirrored.
    """

    def __init__(
        self, source: ChannelSource, shape: tuple[int, int], *, blend: float, mirror: bool = True
    ) -> None:
        self.source, self.shape, self.blend, self.mirror = source, shape, blend, mirror
        self.num_subcarriers, self.num_elements = source.num_subcarriers, source.num_elements

    def sample(self, num_frames: int, *, generator: torch.Generator | None = None) -> torch.Tensor:
        """Draw channels `(num_frames, K, N)`."""
        H = self._turned(num_frames, generator)
        if not self.blend:
            return H
        size, device = (2, num_frames, 1, 1), device_of(generator)
        gain, coin = torch.randn(size, dtype=H.dtype, generator=generator, device=device).to(H)
        return unit_power(
            H + self.blend * gain * (coin.real > 0) * self._turned(num_frames, generator)
        )

    def _turned(self, num_frames: int, generator: torch.Generator | None) -> torch.Tensor:
        H = self.source.sample(num_frames, generator=generator)
        draws = torch.randn(3, num_frames, generator=generator, device=device_of(generator))
        coin, across, along = draws.to(H.device)
        if self.mirror:
            H = torch.where(coin[:, None, None] > 0, H.flip(1, 2).conj(), H)
        rows = phase_ramp(across * _TILT / math.tau, self.shape[0])
        columns = phase_ramp(along * _TILT / math.tau, self.shape[1])
        return H * (rows[:, :, None] * columns[:, None, :]).flatten(1).unsqueeze(1)
