"""Everything random in a frame but the noise."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch

from dmatorch._core.checks import check_complex, check_count
from dmatorch.system._constellation import QAM
from dmatorch.system._waveguide import random_waveguide
from dmatorch.system.channels import ChannelSource, IIDChannels


class Frames(NamedTuple):
    """`transmit`'s first three arguments: H `(B, K, N)`, m `(B, N)` and s `(B, T)`."""

    channel: torch.Tensor
    waveguide: torch.Tensor
    symbols: torch.Tensor

    @property
    def effective_channel(self) -> torch.Tensor:
        """G = H diag(m)."""
        return self.channel * self.waveguide.unsqueeze(-2)


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """A channel source, a waveguide and a frame format. The defaults are the paper's setting.

    `waveguide` is one m `(N,)` for all frames, or None for the paper's random m in each. The
    first `num_pilots` of the `num_symbols` symbols are pilots equal to 1.

    >>> H, m, s = Scenario().draw(5)
    >>> H.shape, m.shape, s.shape
    (torch.Size([5, 8, 16]), torch.Size([5, 16]), torch.Size([5, 10]))
    """

    channels: ChannelSource = field(default_factory=IIDChannels)
    waveguide: torch.Tensor | None = None
    num_symbols: int = 10
    num_pilots: int = 1
    constellation: QAM = field(default_factory=QAM)

    def __post_init__(self) -> None:
        if not isinstance(self.channels, ChannelSource):
            raise TypeError(
                f"channels must be a ChannelSource, got {type(self.channels).__name__}; "
                "RecordedChannels makes one from an array"
            )
        check_count("num_symbols", self.num_symbols)
        if check_count("num_pilots", self.num_pilots) > self.num_symbols:
            raise ValueError(
                f"num_pilots must be at most num_symbols = {self.num_symbols}, "
                f"got {self.num_pilots}"
            )
        if self.waveguide is not None:
            shape = tuple(check_complex("waveguide", self.waveguide, "N").shape)
            if shape != (self.channels.num_elements,):
                raise ValueError(
                    f"waveguide must have shape ({self.channels.num_elements},) for these "
                    f"channels, got {shape}"
                )

    def draw(self, num_frames: int, *, generator: torch.Generator | None = None) -> Frames:
        """Draw `num_frames` independent frames."""
        channel = self.channels.sample(num_frames, generator=generator)
        return self.frames_for(channel, generator=generator)

    def frames_for(
        self, channel: torch.Tensor, *, generator: torch.Generator | None = None
    ) -> Frames:
        """Draw the rest of one frame for each of the given channels `(B, K, N)`."""
        B, _, N = channel.shape
        m = self.waveguide
        if m is None:
            m = random_waveguide(N, batch_shape=(B,), generator=generator, dtype=channel.dtype)
        size = (B, self.num_symbols)
        s = self.constellation.sample(size, generator=generator, dtype=channel.dtype)
        s[:, : self.num_pilots] = 1
        return Frames(channel, m.to(channel).expand(B, N).contiguous(), s.to(channel.device))
