"""Everything random in a frame but the noise."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch

from dmatorch._core.checks import check_complex, check_count, check_non_negative
from dmatorch._core.limits import check_limit
from dmatorch._core.random import device_of
from dmatorch.system._constellation import QAM, Constellation
from dmatorch.system._grid import ResourceGrid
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


class GridFrames(NamedTuple):
    """Frames on a grid: H `(B, U, K, N)`, m `(B, N)`, s `(B, U, K, T)` and ν `(B, U)`.

    H holds each user's power, and is 0 on subcarriers that carry nothing.
    """

    channel: torch.Tensor
    waveguide: torch.Tensor
    symbols: torch.Tensor
    frequency_offset: torch.Tensor

    @property
    def effective_channel(self) -> torch.Tensor:
        """G = H diag(m)."""
        return self.channel * self.waveguide[..., None, None, :]


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """A channel source, a waveguide and a frame format. The defaults are the paper's setting.

    `waveguide` is one m `(N,)` for all frames, or None for the paper's random m in each. The
    first `num_pilots` of the `num_symbols` symbols are pilots equal to 1.

    With a `grid`, frames are `GridFrames` of its users, pilots and symbols. The users' powers fall
    evenly from 0 dB to −`power_spread_db`, and each has a frequency offset that is uniform within
    ±`max_frequency_offset` turns a symbol.

    >>> H, m, s = Scenario().draw(5)
    >>> H.shape, m.shape, s.shape
    (torch.Size([5, 8, 16]), torch.Size([5, 16]), torch.Size([5, 10]))
    """

    channels: ChannelSource = field(default_factory=IIDChannels)
    waveguide: torch.Tensor | None = None
    num_symbols: int = 10
    num_pilots: int = 1
    constellation: Constellation = field(default_factory=QAM)
    grid: ResourceGrid | None = None
    power_spread_db: float = 0.0
    max_frequency_offset: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.channels, ChannelSource):
            raise TypeError(
                f"channels must be a ChannelSource, got {type(self.channels).__name__}; "
                "RecordedChannels makes one from an array"
            )
        self._check_grid()
        check_limit("num_symbols", self.num_symbols, "symbols")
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

    @property
    def num_users(self) -> int:
        """U: how many of the source's channels a frame takes."""
        return 1 if self.grid is None else self.grid.num_users

    def draw(self, num_frames: int, *, generator: torch.Generator | None = None) -> Any:
        """Draw `num_frames` independent frames: `Frames`, or with a grid `GridFrames`."""
        count = check_limit("num_frames", num_frames, "frames", minimum=0) * self.num_users
        return self.frames_for(
            self.channels.sample(count, generator=generator), generator=generator
        )

    def frames_for(self, channel: torch.Tensor, *, generator: torch.Generator | None = None) -> Any:
        """Draw the rest of the frames for the given channels `(B·U, K, N)`, U to a frame."""
        U, N = self.num_users, channel.shape[-1]
        if channel.ndim != 3 or len(channel) % U:
            raise ValueError(f"channel must have shape (B·{U}, K, N), got {tuple(channel.shape)}")
        B, m = len(channel) // U, self.waveguide
        if m is None:
            m = random_waveguide(N, batch_shape=(B,), generator=generator, dtype=channel.dtype)
        m = m.to(channel).expand(B, N).contiguous()
        size = (B, self.num_symbols) if self.grid is None else (B, U, self.grid.num_data)
        s = self.constellation.sample(size, generator=generator, dtype=channel.dtype).to(channel)
        if self.grid is None:
            s[:, : self.num_pilots] = 1
            return Frames(channel, m, s)
        real = channel.real
        gains = 10 ** torch.linspace(0, -self.power_spread_db / 20, U, device=real.device).to(real)
        H = channel.unflatten(0, (B, U)) * (gains[:, None] * self.grid.active.to(real))[..., None]
        draws = torch.rand(B, U, generator=generator, device=device_of(generator)).to(real)
        return GridFrames(H, m, self.grid.place(s), self.max_frequency_offset * (2 * draws - 1))

    def _check_grid(self) -> None:
        for name in ("power_spread_db", "max_frequency_offset"):
            if check_non_negative(name, getattr(self, name)) and self.grid is None:
                raise ValueError(f"{name} is for the users of a grid, and there is no grid=")
        if self.grid is None:
            return
        if not isinstance(self.grid, ResourceGrid):
            raise TypeError(f"grid must be a ResourceGrid, got {type(self.grid).__name__}")
        if self.grid.num_subcarriers != self.channels.num_subcarriers:
            raise ValueError(
                f"the grid has K = {self.grid.num_subcarriers} subcarriers, and the channels "
                f"{self.channels.num_subcarriers}"
            )
        if (
            self.num_symbols not in (Scenario.num_symbols, self.grid.num_symbols)
            or self.num_pilots != 1
        ):
            raise ValueError(
                "a grid sets the symbols and pilots; leave out num_symbols and num_pilots"
            )
        object.__setattr__(self, "num_symbols", self.grid.num_symbols)
