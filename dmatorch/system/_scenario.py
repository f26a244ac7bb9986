"""Everything random in a frame but the noise."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch

from dmatorch._core.checks import check_complex, check_count, check_non_negative
from dmatorch._core.limits import check_limit, check_size
from dmatorch._core.random import device_of
from dmatorch.system._constellation import QAM, Constellation
from dmatorch.system._grid import ResourceGrid
from dmatorch.system._signal import Frames, GridFrames
from dmatorch.system._waveguide import random_waveguide
from dmatorch.system.channels import ChannelSource, IIDChannels
from dmatorch.system.hardware._dma import DMA, as_dma


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """A channel source, a waveguide and a frame format. The defaults are the paper's setting.

    `waveguide` is one m `(N,)` for all frames. By default it is that of the `DMA` which the source
    was given, or ones if that has none. Without a `DMA`, or with `random_waveguide`, each frame or
    sequence has the paper's random m. The first `num_pilots` of the `num_symbols` symbols are
    pilots equal to 1, and the rest are 64-QAM by default.

    With a `grid`, frames are `GridFrames` of its users, pilots and symbols. The users' powers fall
    evenly from 0 dB to −`power_spread_db`, and each has a frequency offset that is uniform within
    ±`max_frequency_offset` turns a symbol. The data are 16-QAM by default, as in `OFDMReceiver`.

    With `frame_phase`, each frame of a sequence turns each user's channel by a new random phase,
    as oscillators that run freely do.

    >>> H, m, s = Scenario().draw(5)
    >>> H.shape, m.shape, s.shape
    (torch.Size([5, 8, 16]), torch.Size([5, 16]), torch.Size([5, 10]))
    """

    channels: ChannelSource = field(default_factory=IIDChannels)
    waveguide: torch.Tensor | None = None
    num_symbols: int = 10
    num_pilots: int = 1
    constellation: Constellation = None  # type: ignore[assignment]  # Set in __post_init__.
    grid: ResourceGrid | None = None
    power_spread_db: float = 0.0
    max_frequency_offset: float = 0.0
    frame_phase: bool = False
    random_waveguide: bool = False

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
        self._check_size(frames=1)
        object.__setattr__(self, "waveguide", self._waveguide())
        if self.constellation is None:
            object.__setattr__(self, "constellation", QAM(64 if self.grid is None else 16))

    @property
    def num_users(self) -> int:
        """U: how many of the source's channels a frame takes."""
        return 1 if self.grid is None else self.grid.num_users

    def draw(self, num_frames: int, *, generator: torch.Generator | None = None) -> Any:
        """Draw `num_frames` independent frames: `Frames`, or with a grid `GridFrames`."""
        count = check_limit("num_frames", num_frames, "frames", minimum=0) * self.num_users
        self._check_size(frames=num_frames)
        channel = self.channels.sample(count, generator=generator)
        return self.frames_for(channel, generator=generator)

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

    def draw_sequences(
        self, num_sequences: int, num_frames: int, *, generator: torch.Generator | None = None
    ) -> list[Any]:
        """Draw users who move: for each of `num_frames` instants, a frame of every sequence."""
        sample = getattr(self.channels, "sample_sequences", None)
        if sample is None:
            raise TypeError(
                f"{type(self.channels).__name__} has no sample_sequences; ClusteredChannels and "
                "SionnaChannels draw sequences, and RecordedChannels takes yours"
            )
        count = check_limit("num_sequences", num_sequences, "frames") * self.num_users
        check_limit("num_frames", num_frames, "frames")
        self._check_size(sequences=num_sequences, frames=num_frames)
        channel = sample(count, num_frames, generator=generator)
        return self.sequences_for(channel, generator=generator)

    def sequences_for(
        self, channel: torch.Tensor, *, generator: torch.Generator | None = None
    ) -> list[Any]:
        """Draw the rest of the sequences for the given channels `(S·U, frames, K, N)`.

        A sequence keeps its waveguide and its frequency offsets.
        """
        if channel.ndim != 4:
            raise ValueError(
                f"channel must have shape (S·{self.num_users}, frames, K, N), "
                f"got {tuple(channel.shape)}"
            )
        if self.frame_phase:
            turns = torch.rand(channel.shape[:2], generator=generator, device=device_of(generator))
            channel = channel * torch.exp(2j * math.pi * turns).to(channel)[..., None, None]
        drawn = [self.frames_for(H, generator=generator) for H in channel.unbind(1)]
        return [drawn[0]._replace(channel=new.channel, symbols=new.symbols) for new in drawn]

    def _waveguide(self) -> torch.Tensor | None:
        dma, N = getattr(self.channels, "dma", None), self.channels.num_elements
        if self.random_waveguide:
            if self.waveguide is not None or getattr(dma, "waveguide", None) is not None:
                raise ValueError("a waveguide is given, which random_waveguide=True contradicts")
            return None
        if self.waveguide is None:
            return getattr(self.channels, "waveguide", None) if isinstance(dma, DMA) else None
        shape = tuple(check_complex("waveguide", self.waveguide, "N").shape)
        if shape != (N,):
            raise ValueError(f"waveguide must have shape ({N},) for these channels, got {shape}")
        if isinstance(dma, DMA) and dma.waveguide is not None:
            as_dma(dma, waveguide=self.waveguide)  # It refuses another m than the array's.
        return self.waveguide

    def _check_size(self, **counts: int) -> None:
        counts |= {"users": self.num_users, "subcarriers": self.channels.num_subcarriers}
        check_size("a draw of frames", **counts, elements=self.channels.num_elements)
        if self.grid is not None:
            check_size("a draw of frames", **counts, symbols=self.num_symbols)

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
