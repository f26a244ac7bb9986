"""A built-in multipath model: clusters of plane waves around a user in a street-level sector."""

import math

import torch

from dmatorch._core.checks import check_non_negative, check_positive, check_spacing
from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import phase_ramp, unit_power
from dmatorch._core.random import device_of
from dmatorch.system._waveguide import check_array
from dmatorch.system.channels._geometry import steering_vector
from dmatorch.system.channels._source import check_delay_spread, subcarrier_offsets
from dmatorch.system.hardware._checks import Values

_CLUSTERS = 14
_RAYS = 4  # In each cluster.
_CHUNK = 2**21  # Ray responses held at once, which bounds the memory of a large draw.
_REFERENCE_CARRIER = 28e9
# The sector, in metres and radians. Heights are above the user's.
_NEAREST, _FARTHEST, _MAST, _DOWNTILT, _HALF_SECTOR = 10.0, 105.0, 8.5, 0.18, math.pi / 3


class ClusteredChannels:
    """Clustered multipath channels of unit mean power per frame, for any D × L array.

        H[k, n] = Σ_rays gain · exp(−2πj · k · subcarrier_spacing · delay) · steering_vector[n]

    Each frame is a new user in a 120° sector, with its own spreads, 14 clusters of 4 rays and
    perhaps a direct ray. The defaults resemble outdoor 3GPP UMi; they do not implement it.

    Args:
        shape: `(D, L)`, waveguides and elements on each.
        num_subcarriers: K.
        carrier_frequency: in hertz. The default spreads narrow as it rises.
        subcarrier_spacing: in hertz.
        spacing: in wavelengths: one number, or (between waveguides, along a waveguide).
        los_probability: the share of frames that have a direct ray.
        delay_spread: in seconds, the median over frames of the rms spread of the law that
            delays are drawn from; 0.6 of it beside a direct ray. By default 75 ns at 28 GHz.
        angular_spread: in radians, the median spread of the clusters' azimuths. By default
            0.35 at 28 GHz. The spreads in elevation and within a cluster are in proportion.
        frequencies: the subcarriers `(K,)` in hertz, such as a `DMA`'s, in place of
            `num_subcarriers` and `subcarrier_spacing`, which centre them on the carrier.
        beam_squint: steer each subcarrier at its own wavelength, and not at the carrier's.

    >>> H = ClusteredChannels((2, 8)).sample(5, generator=torch.Generator().manual_seed(0))
    >>> H.shape, round(H[0].abs().square().mean().item(), 4)
    (torch.Size([5, 8, 16]), 1.0)
    """

    def __init__(
        self,
        shape: tuple[int, int] = (4, 4),
        *,
        num_subcarriers: int = 8,
        carrier_frequency: float = 28e9,
        subcarrier_spacing: float = 1.44e6,
        spacing: float | tuple[float, float] = 0.5,
        los_probability: float = 0.4,
        delay_spread: float | None = None,
        angular_spread: float | None = None,
        frequencies: Values | None = None,
        beam_squint: bool = False,
    ) -> None:
        self.shape = check_array(shape)
        carrier = check_positive("carrier_frequency", carrier_frequency)
        self._offsets = subcarrier_offsets(
            num_subcarriers, subcarrier_spacing, carrier, frequencies, beam_squint=beam_squint
        )
        self.num_subcarriers, self.num_elements = len(self._offsets), math.prod(self.shape)
        self._subcarrier_spacing = float(subcarrier_spacing) if frequencies is None else None
        self._ratios = (1 + self._offsets / carrier).tolist() if beam_squint else None
        self._spacing = check_spacing(spacing)
        self._los_probability = check_non_negative("los_probability", los_probability)
        if self._los_probability > 1:
            raise ValueError(f"los_probability must be from 0 to 1, got {los_probability!r}")
        # TR 38.901's UMi spreads fall about as the fourth root of (1 GHz + carrier).
        widening = ((1e9 + _REFERENCE_CARRIER) / (1e9 + carrier)) ** 0.25
        self._delay_spread = check_non_negative(
            "delay_spread", 75e-9 * widening if delay_spread is None else delay_spread
        )
        self._angular_spread = check_non_negative(
            "angular_spread", 0.35 * widening if angular_spread is None else angular_spread
        )
        check_delay_spread(self._delay_spread)
        if self._angular_spread > math.pi:
            raise ValueError(
                f"angular_spread must be in radians and at most π, got {angular_spread!r}"
            )

    def sample(self, num_frames: int, *, generator: torch.Generator | None = None) -> torch.Tensor:
        """Draw complex64 channels `(num_frames, K, N)` on the generator's device."""
        count = check_limit("num_frames", num_frames, "frames")
        step = max(1, _CHUNK // (_CLUSTERS * _RAYS * (self.num_elements + self.num_subcarriers)))
        sizes = [min(step, count - start) for start in range(0, count, step)]
        return torch.cat([self._frames(_Draws(size, generator)) for size in sizes])

    def _frames(self, draw: "_Draws") -> torch.Tensor:
        """Tensors are `(frames, clusters, rays)`, with 1 where a value is shared."""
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

        def clusters(ratio: float) -> torch.Tensor:
            spacing = self._spacing[0] * ratio, self._spacing[1] * ratio
            response = steering_vector(self.shape, azimuth, elevation, spacing=spacing)
            return (gain.unsqueeze(-2) @ response).squeeze(-2)

        if self._subcarrier_spacing is None:
            tones = torch.exp(-2j * math.pi * delay * (self._offsets - self._offsets[0]).to(delay))
        else:
            tones = phase_ramp(-self._subcarrier_spacing * delay.squeeze(-1), self.num_subcarriers)
        if self._ratios is None:
            return unit_power(tones.mT @ clusters(1.0))
        rows = zip(tones.mT.split(1, dim=1), self._ratios, strict=True)
        return unit_power(torch.cat([tone @ clusters(ratio) for tone, ratio in rows], dim=1))


def _either(direct: torch.Tensor, with_ray: float, without: float) -> torch.Tensor:
    """One number for frames with a direct ray and one for the rest, whatever the default dtype."""
    return torch.where(direct, with_ray, without).float()


class _Draws:
    """Random float32 tensors `(frames, clusters, rays)` from one generator."""

    def __init__(self, num_frames: int, generator: torch.Generator | None) -> None:
        self.num_frames = num_frames
        self.generator = generator

    def uniform(self, clusters: int = 1, rays: int = 1) -> torch.Tensor:
        return self._empty(clusters, rays).uniform_(generator=self.generator)

    def normal(self, clusters: int = 1, rays: int = 1) -> torch.Tensor:
        return self._empty(clusters, rays).normal_(generator=self.generator)

    def log_normal(self, decades: float, clusters: int = 1) -> torch.Tensor:
        """Of median 1, with a standard deviation of `decades` in its base-10 logarithm."""
        return (decades * math.log(10) * self.normal(clusters)).exp()

    def _empty(self, clusters: int, rays: int) -> torch.Tensor:
        size = (self.num_frames, clusters, rays)
        return torch.empty(size, dtype=torch.float32, device=device_of(self.generator))
