"""A built-in multipath model: clusters of waves around a user in a street-level sector."""

import math
from typing import NamedTuple

import torch

from dmatorch._core.checks import check_non_negative
from dmatorch._core.linalg import unit_power
from dmatorch._core.random import device_of
from dmatorch.system.channels._source import (
    FRAME_INTERVAL,
    WALKING_SPEED,
    Frequencies,
    MultipathSource,
    Range,
    check_delay_spread,
    check_range,
    subcarrier_offsets,
)
from dmatorch.system.hardware._dma import DMA, as_dma

_CLUSTERS = 14
_RAYS = 4  # In each cluster.
_CHUNK = 2**21  # Ray responses held at once, which bounds the memory of a large draw.
_REFERENCE_CARRIER = 28e9
# The sector, in metres and radians. Heights are above the user's.
_NEAREST, _FARTHEST, _MAST, _DOWNTILT, _HALF_SECTOR = 10.0, 105.0, 8.5, 0.18, math.pi / 3
_BLOCKED_SHARE, _BLOCKED_GAIN = 0.2, 0.1  # Of the time, and of a blocked cluster's amplitude.


class _Rays(NamedTuple):
    """Tensors `(frames, clusters, rays)`, with 1 where a value is shared."""

    gain: torch.Tensor
    azimuth: torch.Tensor
    elevation: torch.Tensor
    delay: torch.Tensor
    distance: torch.Tensor


class ClusteredChannels(MultipathSource):
    """Clustered multipath channels of unit mean power, for any D × L array.

        H[k, n] = Σ_rays gain · exp(−2πj · k · subcarrier_spacing · delay) · steering[k, n]

    Each frame or sequence is a new user in a 120° sector, with its own spreads, 14 clusters of 4
    rays and perhaps a direct ray. The defaults resemble outdoor 3GPP UMi, and do not implement it.

    Args:
        shape: a `DMA`, or `(D, L)`: waveguides, and elements on each. A `DMA` supplies the
            spacing and the carrier. Its `frequencies` are the subcarriers, and waves then squint.
        num_subcarriers: K; 8 by default.
        carrier_frequency: in hertz; 28e9 by default. The default spreads narrow as it rises.
        subcarrier_spacing: in hertz; 1.44e6 by default.
        spacing: in wavelengths, 0.5 by default: one number, or (between, along) the waveguides.
        los_probability: the share of users that have a direct ray.
        delay_spread: in seconds, the median over users of the rms spread of the law that
            delays are drawn from; 0.6 of it beside a direct ray. By default 75 ns at 28 GHz.
        angular_spread: in radians, the median spread of the clusters' azimuths. By default
            0.35 at 28 GHz. The spreads in elevation and within a cluster are in proportion.
        frequencies: the subcarriers `(K,)` in hertz, in place of `num_subcarriers` and
            `subcarrier_spacing`, which centre them on the carrier.
        beam_squint: steer each subcarrier at its own wavelength, and not at the carrier's.
        distance: (nearest, farthest) in metres. Each cluster's waves are then spherical, and
            come from a distance in this range. Without it waves are plane.
        speed: of a sequence's user in metres a second, or a range to draw it from.
        frame_interval: the seconds from one frame of a sequence to the next.
        blockage_rate: how often a second each cluster of a sequence gets blocked, and loses 20 dB.
            It is blocked for a fifth of the time, so clusters also appear.

    >>> source = ClusteredChannels((2, 8), speed=8.0)
    >>> source.sample(5).shape, source.sample_sequences(5, 32).shape
    (torch.Size([5, 8, 16]), torch.Size([5, 32, 8, 16]))
    """

    def __init__(
        self,
        shape: tuple[int, int] | DMA = (4, 4),
        *,
        num_subcarriers: int | None = None,
        carrier_frequency: float | None = None,
        subcarrier_spacing: float | None = None,
        spacing: Range | None = None,
        los_probability: float = 0.4,
        delay_spread: float | None = None,
        angular_spread: float | None = None,
        frequencies: Frequencies | None = None,
        beam_squint: bool | None = None,
        distance: Range | None = None,
        speed: Range = WALKING_SPEED,
        frame_interval: float = FRAME_INTERVAL,
        blockage_rate: float = 2.0,
    ) -> None:
        dma = as_dma(shape, spacing=spacing, carrier_frequency=carrier_frequency)
        offsets = subcarrier_offsets(dma, num_subcarriers, subcarrier_spacing, frequencies)
        super().__init__(shape, dma, offsets, beam_squint, speed, frame_interval)
        self._los_probability = check_non_negative("los_probability", los_probability)
        if self._los_probability > 1:
            raise ValueError(f"los_probability must be from 0 to 1, got {los_probability!r}")
        # TR 38.901's UMi spreads fall about as the fourth root of (1 GHz + carrier).
        widening = ((1e9 + _REFERENCE_CARRIER) / (1e9 + self.dma.carrier_frequency)) ** 0.25
        self._delay_spread = check_delay_spread(
            75e-9 * widening if delay_spread is None else delay_spread
        )
        self._angular_spread = check_non_negative(
            "angular_spread", 0.35 * widening if angular_spread is None else angular_spread
        )
        if self._angular_spread > math.pi:
            raise ValueError(
                f"angular_spread must be in radians and at most π, got {angular_spread!r}"
            )
        self._blockage_rate = check_non_negative("blockage_rate", blockage_rate)
        self.distance = None if distance is None else check_range("distance", distance)
        if self.distance is not None:
            reach = float(self.dma.positions.norm(dim=-1).max()) + self.dma.wavelength
            if self.distance[0] < reach:
                raise ValueError(
                    f"distance must be in metres from the array's centre, and beyond its edge at "
                    f"{reach:.3g} m, got {distance!r}"
                )

    def sample(self, num_frames: int, *, generator: torch.Generator | None = None) -> torch.Tensor:
        """Draw complex64 channels `(num_frames, K, N)` on the generator's device."""
        self._check_draw(frames=num_frames)
        draws = (_Draws(size, generator) for size in self._chunks(num_frames, 1))
        return torch.cat([unit_power(self._channels(self._rays(draw))) for draw in draws])

    def sample_sequences(
        self, num_sequences: int, num_frames: int, *, generator: torch.Generator | None = None
    ) -> torch.Tensor:
        """Draw `(num_sequences, num_frames, K, N)`: consecutive frames of users who move.

        Each sequence has unit mean power, so its frames fade.
        """
        self._check_draw(sequences=num_sequences, frames=num_frames)
        sequences = []
        for size in self._chunks(num_sequences, num_frames):
            draw = _Draws(size, generator)
            H = self._channels(self._moving(self._rays(draw), draw, num_frames))
            sequences.append(unit_power(H.reshape(size, -1, self.num_elements)))
        return torch.cat(sequences).unflatten(1, (num_frames, -1))

    def _chunks(self, count: int, frames_each: int) -> list[int]:
        entries = frames_each * _CLUSTERS * _RAYS * (self.num_elements + self.num_subcarriers)
        step = max(1, _CHUNK // entries)
        return [min(step, count - start) for start in range(0, count, step)]

    def _rays(self, draw: "_Draws") -> _Rays:
        distance = (_NEAREST**2 + (_FARTHEST**2 - _NEAREST**2) * draw.uniform()).sqrt()
        bearing = _HALF_SECTOR * (2 * draw.uniform() - 1)
        direct = draw.uniform() < self._los_probability

        # Late clusters are weak: delays of mean 3 under this decay have an rms spread of 1.
        delay = -3 * (1 - draw.uniform(_CLUSTERS).sort(1).values).log()
        delay = delay - delay[:, :1]
        power = (-2 / 3 * delay).exp() * draw.log_normal(0.3, _CLUSTERS)
        power = power / power.sum(1, keepdim=True)
        delay = delay * self._delay_spread * draw.log_normal(0.45) * _either(direct, 0.6, 1.0)

        spread = self._angular_spread * draw.log_normal(0.4)
        within = _either(direct, 0.15, 0.55) * self._angular_spread
        azimuth = bearing + spread * draw.normal(_CLUSTERS) + within * draw.normal(_CLUSTERS, _RAYS)
        vertical = 0.055 * self._angular_spread * draw.log_normal(0.35)
        rise = vertical * (draw.normal(_CLUSTERS) + 0.4 * draw.normal(_CLUSTERS, _RAYS))
        gain = torch.complex(draw.normal(_CLUSTERS, _RAYS), draw.normal(_CLUSTERS, _RAYS))
        gain = gain * (power / (2 * _RAYS)).sqrt()

        # The direct ray takes the first ray's place; the Rician factor is 9 ± 5 dB.
        rician = 10**0.9 * draw.log_normal(0.5)
        first = torch.zeros(_CLUSTERS, _RAYS, dtype=torch.bool, device=direct.device)
        first[0, 0] = True
        is_direct = direct & first
        phase = 2 * math.pi * draw.uniform()
        gain = torch.where(is_direct, torch.polar(rician.sqrt(), phase), gain)
        azimuth = torch.where(is_direct, bearing, azimuth)
        rise = torch.where(is_direct, 0.0, rise)

        # Without a direct ray, paths leave higher, over the obstacles.
        dip = (_MAST / distance).atan() * _either(direct, 1.0, 0.5)
        elevation = _DOWNTILT * azimuth.cos() - dip + rise
        # An element's gain falls by 3 dB at 32.5° off broadside, and by 30 dB at most.
        gain = gain * 10 ** (-0.6 * (azimuth / math.radians(65)).square()).clamp(min=-1.5)
        if self.distance is not None:
            distance = draw.between(*self.distance, _CLUSTERS)
        return _Rays(gain, azimuth, elevation, delay, distance)

    def _moving(self, rays: _Rays, draw: "_Draws", num_frames: int) -> _Rays:
        """The rays of each user at each instant, with users and instants as one axis."""
        instants = torch.arange(num_frames, dtype=torch.float32, device=rays.gain.device)
        instants = instants[:, None, None, None]
        travelled = instants * self.frame_interval * draw.between(*self.speed)
        # The angle from the user's heading to a ray. A cluster's rays reach the user 20° apart.
        angle = 2 * math.pi * draw.uniform(_CLUSTERS) + 0.35 * draw.normal(_CLUSTERS, _RAYS)
        shortened = travelled * angle.cos()
        doppler = torch.exp(2j * math.pi * shortened / self.dma.wavelength)

        # Now and then it is drawn anew whether a cluster is blocked.
        renewals = self._blockage_rate / _BLOCKED_SHARE * self.frame_interval
        renewed = draw.uniform(_CLUSTERS, num_frames) < -math.expm1(-renewals)
        latest = (renewed * torch.arange(num_frames, device=renewed.device)).cummax(-1).values
        blocked = (draw.uniform(_CLUSTERS, num_frames) < _BLOCKED_SHARE).gather(-1, latest)
        loss = _either(blocked, _BLOCKED_GAIN, 1.0).movedim(-1, 0).unsqueeze(-1)

        moved = _Rays(
            rays.gain * doppler * loss,
            rays.azimuth + (travelled * angle.sin() / rays.distance).atan(),
            rays.elevation.unsqueeze(0),
            rays.delay - shortened / (self.dma.wavelength * self.dma.carrier_frequency),
            rays.distance.unsqueeze(0),
        )
        return _Rays(*(x.transpose(0, 1).flatten(0, 1) for x in torch.broadcast_tensors(*moved)))

    def _channels(self, rays: _Rays) -> torch.Tensor:
        gain, azimuth, elevation, delay, distance = (
            x.flatten(1) for x in torch.broadcast_tensors(*rays)
        )
        along, across = azimuth.sin() * elevation.cos(), elevation.sin()
        offsets = (self._offsets - self._offsets[0]).to(delay)
        rows = 1 if self.dma.frequencies is None else self.num_subcarriers
        step = max(1, _CHUNK // (gain.shape[1] * (rows * self.num_elements + len(offsets))))
        channels = []
        for start in range(0, len(gain), step):
            part = slice(start, start + step)
            curvature = None if self.distance is None else 1 / distance[part]
            waves = self.dma.steering(along[part], across[part], curvature)
            phases = -2 * math.pi * delay[part, :, None] * offsets
            # A ray's phase and delay are those at the first element.
            tones = torch.complex(phases.cos(), phases.sin()) * gain[part, :, None]
            channels.append(torch.einsum("brk,brkn->bkn", tones * waves[..., 0].conj(), waves))
        return torch.cat(channels)


def _either(condition: torch.Tensor, where_true: float, elsewhere: float) -> torch.Tensor:
    """One of two numbers as float32, whatever the default dtype."""
    return torch.where(condition, where_true, elsewhere).float()


class _Draws:
    """Random float32 tensors `(users, clusters, rays)` from one generator."""

    def __init__(self, num_users: int, generator: torch.Generator | None) -> None:
        self.num_users = num_users
        self.generator = generator

    def uniform(self, clusters: int = 1, rays: int = 1) -> torch.Tensor:
        return self._empty(clusters, rays).uniform_(generator=self.generator)

    def between(self, lowest: float, highest: float, clusters: int = 1) -> torch.Tensor:
        return lowest + (highest - lowest) * self.uniform(clusters)

    def normal(self, clusters: int = 1, rays: int = 1) -> torch.Tensor:
        return self._empty(clusters, rays).normal_(generator=self.generator)

    def log_normal(self, decades: float, clusters: int = 1) -> torch.Tensor:
        """Of median 1, with a standard deviation of `decades` in its base-10 logarithm."""
        return (decades * math.log(10) * self.normal(clusters)).exp()

    def _empty(self, clusters: int, rays: int) -> torch.Tensor:
        size = (self.num_users, clusters, rays)
        return torch.empty(size, dtype=torch.float32, device=device_of(self.generator))
