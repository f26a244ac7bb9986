"""A channel as a few paths: what describes them, their waves, and what samples can tell of them."""

import math
from dataclasses import dataclass

import torch

from dmatorch._core.checks import broadcast_batches, check_complex
from dmatorch._core.linalg import nonzero
from dmatorch.system.hardware import DMA

_FLAT = 5.0  # Wavelengths. No wave from twice that distance is noticeably curved on such an array.
_WIDEST_ERROR = 0.3  # Radians; an angle that is known worse than this is unknown.
_CURVED = 4.0  # Standard errors by which 1 / distance must differ from a plane wave's 0.


@dataclass(frozen=True, kw_only=True, eq=False)
class Paths:
    """Propagation paths, `(..., L)` each. With f̄ the mean of the DMA's frequencies f,

        H[k, n] = Σ_paths gain · exp(−2πj · (f[k] − f̄) · delay) · dma.steering(path)[k, n]

    In `estimate.paths` the strongest comes first, and a path that is not there has gain 0. What
    the array cannot resolve is NaN, and so is its error.

    Attributes:
        azimuth: in radians from broadside, towards the last element of a waveguide. A single
            waveguide gives the angle of the cone about itself: the azimuth at elevation 0.
        elevation: in radians, upwards. A single waveguide does not resolve it.
        distance: in metres from the array's centre to the source or the last scatterer. It is
            resolved only if the wave is measurably curved. Give `math.inf` for a plane wave.
        delay: in seconds, up to a multiple of 1 / the subcarrier spacing. It is resolved only if
            the DMA has `frequencies`.
        gain: complex.
        azimuth_error: the standard error of an estimated `azimuth`.
        elevation_error: that of `elevation`.
        distance_error: that of `distance`.
        delay_error: that of `delay`.
        gain_error: the root mean square of |error| in `gain`.

    >>> one = torch.ones(1)
    >>> path = Paths(azimuth=0.3 * one, elevation=0 * one, distance=5 * one, delay=0 * one,
    ...              gain=1j * one)
    >>> path.channel(DMA((1, 64), frequencies=[27.9e9, 28.1e9])).shape
    torch.Size([2, 64])
    """

    azimuth: torch.Tensor
    elevation: torch.Tensor
    distance: torch.Tensor
    delay: torch.Tensor
    gain: torch.Tensor
    azimuth_error: torch.Tensor | None = None
    elevation_error: torch.Tensor | None = None
    distance_error: torch.Tensor | None = None
    delay_error: torch.Tensor | None = None
    gain_error: torch.Tensor | None = None

    @property
    def direction(self) -> torch.Tensor:
        """The azimuth and the elevation, `(..., L, 2)`."""
        return torch.stack(torch.broadcast_tensors(self.azimuth, self.elevation), dim=-1)

    def channel(self, dma: DMA) -> torch.Tensor:
        """H `(..., K or 1, N)`. An unknown angle or delay counts as 0, and a distance as far."""
        model = PathModel(dma, len(dma.wavenumbers))
        return model.channel(*model.parameters(self))


torch.export.register_dataclass(Paths, serialized_type_name="dmatorch.Paths")


class PathModel:
    """The waves of paths on one array and K subcarriers, and their derivatives.

    A path's parameters θ `(..., 4)` are the `along`, `across` and `inverse_distance` of
    `DMA.steering`, and the delay in turns from one subcarrier to the next. Subcarriers count as
    evenly spaced if the DMA has no frequencies.

    Attributes:
        steps: `(K,)`, each subcarrier's distance from the band's centre, in subcarrier spacings.
        step: that spacing in hertz, or NaN if it is not known.
        free: the places in θ on which the waves depend. The others stay 0.
        path_size: a path's unknowns, counted as complex numbers.
    """

    def __init__(self, dma: DMA, num_subcarriers: int) -> None:
        self.dma, self.step = dma, math.nan
        hertz = dma.frequencies
        if hertz is None:
            hertz = torch.arange(num_subcarriers, dtype=torch.float64, device="cpu")
        gaps = hertz.unique().diff()
        step = gaps.median().item() if len(gaps) else math.inf
        self.steps = (hertz - hertz.mean()) / step
        if dma.frequencies is not None and len(gaps):
            self.step = step
        self.aperture = 2 * dma.positions.norm(dim=-1).max().item()
        curved = self.aperture > _FLAT * dma.wavelength
        depends = (dma.shape[1] > 1, dma.shape[0] > 1, curved, len(gaps) > 0)
        self.free = [place for place in range(4) if depends[place]]
        self.path_size = 1 + len(self.free) / 2

    def parameters(self, paths: Paths) -> tuple[torch.Tensor, torch.Tensor]:
        """θ `(..., L, 4)` and the gains `(..., L)` of `paths`."""
        gains = check_complex("the paths' gain", paths.gain, "L")
        names = ("azimuth", "elevation", "distance", "delay")
        given = {name: torch.as_tensor(getattr(paths, name)).to(gains.real) for name in names}
        size = broadcast_batches(gain=gains.shape, **{name: x.shape for name, x in given.items()})
        azimuth, elevation, distance, delay = (x.expand(size) for x in given.values())
        if (distance <= 0).any():
            raise ValueError("a path's distance must be above 0; math.inf gives a plane wave")
        azimuth, elevation, delay = (x.nan_to_num(0) for x in (azimuth, elevation, delay))
        curvature = distance.nan_to_num(math.inf, math.inf).reciprocal()
        turns = delay * (0 if math.isnan(self.step) else self.step)
        theta = (azimuth.sin() * elevation.cos(), elevation.sin(), curvature, turns)
        return torch.stack(theta, dim=-1), gains.expand(size)

    def tones(self, theta: torch.Tensor) -> torch.Tensor:
        """What the delays of `theta (..., L, 4)` do to each subcarrier, `(..., K, L)`."""
        phases = -math.tau * self.steps.to(theta).unsqueeze(-1) * theta[..., None, :, 3]
        return torch.complex(phases.cos(), phases.sin())

    def channel(self, theta: torch.Tensor, gains: torch.Tensor) -> torch.Tensor:
        """H `(..., K, N)`."""
        waves = self.dma.steering(*theta[..., :3].unbind(-1))
        return torch.einsum("...kl,...lkn->...kn", self.tones(theta) * gains.unsqueeze(-2), waves)

    def columns(
        self, theta: torch.Tensor, matrices: torch.Tensor | None, taper: torch.Tensor
    ) -> torch.Tensor:
        """Each path's samples at gain 1, and their derivatives: `(B, L, 1 + free, K, M)`.

        `theta` is `(B, L, 4)` and `matrices` is `(B or 1, K or 1, M, N)`, or None for the channel
        itself. `taper (B, L, N or 1)` multiplies the waves.
        """
        place = theta[..., :3].split(1, dim=-1)
        leads, (x, y) = self.dma._leads(*place), self.dma.positions.to(theta).unbind(-1)
        # The source's distance from each element, over that from the centre.
        ratio = (1 - place[2] * leads).clamp_min(1e-3)
        slopes = (x / ratio, y / ratio, (leads.square() - x.square() - y.square()) / (2 * ratio))
        spatial = [slopes[index] for index in self.free if index < 3]
        factors = torch.stack([torch.ones_like(leads), *spatial], dim=2) * taper.unsqueeze(2)
        waves = self.dma._waves(leads)
        rows = factors.to(waves.dtype).unsqueeze(3) * waves.unsqueeze(2)
        if matrices is not None:
            rows = torch.einsum("blrkn,bkmn->blrkm", rows, matrices)
        rates = [torch.ones_like(self.steps), *(1j * self.dma.wavenumbers for _ in spatial)]
        if 3 in self.free:
            rows = torch.cat([rows, rows[:, :, :1]], dim=2)
            rates.append(-1j * math.tau * self.steps)
        by_subcarrier = torch.stack(torch.broadcast_tensors(*rates)).to(rows)
        return rows * (by_subcarrier * self.tones(theta).mT.unsqueeze(2)).unsqueeze(-1)

    def coefficients(self, gains: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The samples' derivative in each real unknown is one of `columns` times a number.

        Returns those columns' places `(n,)` and the numbers `(B, n)`. Each path's unknowns are its
        gain's real and imaginary parts, and its free parameters.
        """
        width = 1 + len(self.free)
        places = torch.arange(gains.shape[1] * width, device=gains.device).view(-1, width)
        one = torch.ones_like(gains)
        numbers = torch.stack([one, 1j * one, *(gains for _ in self.free)], dim=-1)
        return torch.cat([places[:, :1], places], dim=1).flatten(), numbers.flatten(1)

    def information(self, gram: torch.Tensor, gains: torch.Tensor) -> torch.Tensor:
        """JᵀJ `(B, n, n)` for the real Jacobian J, from the `gram` matrix of `columns`."""
        places, numbers = self.coefficients(gains)
        return (numbers.conj().unsqueeze(-1) * gram[:, places][..., places] * numbers[:, None]).real

    def variances(self, theta: torch.Tensor, covariance: torch.Tensor) -> dict[str, torch.Tensor]:
        """Those of the values in `Paths`, from the `covariance` of the real unknowns.

        They are infinite for a value on which the waves do not depend.
        """
        L, width = theta.shape[1], 2 + len(self.free)
        own = covariance.unflatten(1, (L, width)).unflatten(3, (L, width)).diagonal(0, 1, 3)
        own = own.movedim(-1, 1).to(theta)
        of = {place: own[..., 2 + i, 2 + i] for i, place in enumerate(self.free)}
        along, across, curvature, _ = theta.unbind(-1)
        flat = (1 - across.square()).clamp_min(1e-12)
        ahead = (flat - along.square()).clamp_min(1e-12)
        found = {"gain": own[..., 0, 0] + own[..., 1, 1]}
        if 0 in of:
            found["azimuth"] = of[0] / ahead
        if 0 in of and 1 in of:
            lean = along * across / flat
            found["azimuth"] = (of[0] + 2 * lean * own[..., 2, 3] + lean.square() * of[1]) / ahead
        if 1 in of:
            found["elevation"] = of[1] / flat
        if 2 in of:
            curved = curvature > 1e-6
            found["distance"] = (of[2] / curvature.where(curved, 1) ** 4).where(curved, math.inf)
        if 3 in of and not math.isnan(self.step):
            found["delay"] = of[3] / self.step**2
        unknown = torch.full_like(along, math.inf)
        return dict.fromkeys(("azimuth", "elevation", "distance", "delay"), unknown) | found

    def describe(
        self,
        theta: torch.Tensor,
        gains: torch.Tensor,
        covariance: torch.Tensor,
        located: torch.Tensor,
    ) -> Paths:
        """Estimated paths with their errors, strongest first, and NaN for what is not resolved.

        A path that is not `located` could as well come from quite another place.
        """
        variances = self.variances(theta.detach(), covariance.detach())
        errors = {name: variance.sqrt() for name, variance in variances.items()}
        along, across, curvature, turns = theta.unbind(-1)
        edge = 1 - torch.finfo(theta.dtype).eps
        elevation = across.clamp(-edge, edge).asin()
        distance = curvature.clamp_min(1e-6).reciprocal()
        single = located & ~self._has_alias(along, across)
        values = {
            "azimuth": (along / elevation.cos()).clamp(-edge, edge).asin(),
            "elevation": elevation,
            "distance": distance,
            "delay": turns / (1 if math.isnan(self.step) else self.step),
        }
        resolved = {
            "azimuth": single & (errors["azimuth"] < _WIDEST_ERROR),
            "elevation": single & (errors["elevation"] < _WIDEST_ERROR),
            "distance": single & (_CURVED * errors["distance"] < distance),
            "delay": errors["delay"].isfinite(),
        }
        there = gains != 0
        fields = {"gain": gains, "gain_error": errors["gain"].where(there, math.nan)}
        for name, value in values.items():
            fields[name] = value.where(there & resolved[name], math.nan)
            fields[f"{name}_error"] = errors[name].where(there & resolved[name], math.nan)
        order = gains.detach().abs().argsort(dim=-1, descending=True, stable=True)
        return Paths(**{name: value.gather(-1, order) for name, value in fields.items()})

    def _has_alias(self, along: torch.Tensor, across: torch.Tensor) -> torch.Tensor:
        """Whether a grating lobe lets a wave from another direction look the same."""
        between, pitch = self.dma.spacing
        aliased = torch.zeros_like(along, dtype=torch.bool)
        if self.dma.shape[1] > 1:
            aliased |= (along.abs() - 1 / pitch).square() + across.square() < 1
        if self.dma.shape[0] > 1:
            aliased |= (across.abs() - 1 / between).square() + along.square() < 1
        return aliased

    @staticmethod
    def inverse(information: torch.Tensor, loading: torch.Tensor | float) -> torch.Tensor:
        """That of `information (B, n, n)` in float64, with a share `loading` more diagonal."""
        size = nonzero(information.diagonal(0, -2, -1).double()).rsqrt()
        sizes = size.unsqueeze(-1) * size.unsqueeze(-2)
        identity = torch.eye(size.shape[-1], dtype=size.dtype, device=size.device)
        return torch.linalg.inv_ex(information * sizes + loading * identity).inverse * sizes
