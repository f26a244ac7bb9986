"""What `TrackingPrior` hands from frame to frame, and the Gaussian process that it describes.

H is a sum of plane waves that turn at their Doppler frequencies, with independent gains whose
variances are the *spectrum*. Its covariance is Toeplitz along both axes of the array, so it is
also a sum, with real weights, over only (2D − 1)(2L − 1) *nodes*: the waves of a DFT grid. All
work on samples is done on the nodes.

Subcarriers that share their weights and their waves form a *band*. There is one band, or K.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch.utils import _pytree as pytree

from dmatorch._core.limits import check_size
from dmatorch._core.linalg import phase_ramp, power
from dmatorch.system import DMA

_OVERSAMPLING = 4  # Directions in a beamwidth, along each axis.
_DOPPLER_BINS = 25
_DOPPLER_KNEE = 0.028  # In turns a frame. Bins are even below it, and widen in proportion above.


class Array(NamedTuple):
    """What a belief must remember of its `DMA`, as plain values that can be compared."""

    shape: tuple[int, int]
    spacing: tuple[float, float]
    carrier_frequency: float
    frequencies: tuple[float, ...] | None
    waveguide: tuple[complex, ...] | None

    @classmethod
    def of(cls, dma: DMA) -> Self:
        band, m = (x if x is None else tuple(x.tolist()) for x in (dma.frequencies, dma.waveguide))
        return cls(dma.shape, dma.spacing, dma.carrier_frequency, band, m)

    def check(self, dma: DMA) -> None:
        """Refuse a DMA that contradicts this array."""
        if self == Array.of(dma):
            return
        try:
            dma.joined(DMA(**self._asdict()))
        except ValueError as error:
            reason = str(error).removesuffix("; state it only once")
            raise ValueError(f"the belief is of another array: {reason}") from error


class _Axis:
    """One axis of an array: its directions, their `weights` on the nodes, and the nodes' waves."""

    def __init__(
        self, count: int, spacing: float, ratios: torch.Tensor, like: torch.Tensor
    ) -> None:
        # Waves that differ by a whole turn from element to element are one, unless they squint.
        span = min(2 * spacing, 1.0) if len(ratios) == 1 else 2 * spacing
        points = _OVERSAMPLING * math.ceil(count * span - 1e-9) if count > 1 else 1
        nodes = 2 * count - 1
        steps = torch.arange(max(points, nodes), dtype=torch.float64, device="cpu")
        turns, at_nodes = span * ((steps[:points] + 0.5) / points - 0.5), steps[:nodes] / nodes
        offsets = (torch.outer(ratios, turns).unsqueeze(-1) - at_nodes + 0.5) % 1 - 0.5
        self.weights = ((nodes * offsets).sinc() / offsets.sinc()).to(like.real)  # Dirichlet's
        self.nodes = phase_ramp(at_nodes, count).to(like)
        self.cosines = (turns / spacing).to(like.real)


class Waves:
    """An array's directions and nodes, and the Doppler bins, in the dtype of `like`."""

    def __init__(self, array: Array, like: torch.Tensor) -> None:
        self.shape = array.shape
        band = array.frequencies or (array.carrier_frequency,)
        ratios = torch.tensor(band, dtype=torch.float64, device="cpu") / array.carrier_frequency
        # An unknown waveguide may add any phase slope along itself.
        spacing = array.spacing[0], 0.5 if array.waveguide is None else array.spacing[1]
        self.rows, self.columns = (
            _Axis(*axis, ratios, like) for axis in zip(array.shape, spacing, strict=True)
        )
        self.size = _DOPPLER_BINS, len(self.rows.cosines), len(self.columns.cosines)
        m = like.new_tensor(array.waveguide or (1,))
        self.waveguide = m / m.abs().max()
        steps = torch.linspace(-1, 1, _DOPPLER_BINS + 1, dtype=like.real.dtype, device=like.device)
        edges = _DOPPLER_KNEE * (steps * math.asinh(0.5 / _DOPPLER_KNEE)).sinh()
        self.dopplers, self.widths = (edges[1:] + edges[:-1]) / 2, edges.diff()

    def to_nodes(self, spectrum: torch.Tensor) -> torch.Tensor:
        """Weights `(B, bands or 1, V, Q)` for a `spectrum (B, V, rows, columns)`."""
        along = torch.einsum("bvrc,kcl->bkvrl", spectrum, self.columns.weights)
        return torch.einsum("bkvrl,krd->bkvdl", along, self.rows.weights).flatten(-2)

    def from_nodes(self, forms: torch.Tensor) -> torch.Tensor:
        """The adjoint of `to_nodes`: quadratic forms at the nodes, as those at the directions."""
        if len(self.rows.weights) == 1:
            forms = forms.sum(1, keepdim=True)
        forms = forms.unflatten(-1, (len(self.rows.nodes), -1))
        down = torch.einsum("bkvdl,krd->bkvrl", forms, self.rows.weights)
        return torch.einsum("bkvrl,kcl->bvrc", down, self.columns.weights)

    def at_nodes(self, rows: torch.Tensor) -> torch.Tensor:
        """What `rows (..., N)` receive of each node's wave, `(..., Q)`."""
        along = rows.unflatten(-1, self.shape) @ self.columns.nodes.mT
        return (along.mT @ self.rows.nodes.mT).mT.flatten(-2)

    def superpose(self, gains: torch.Tensor) -> torch.Tensor:
        """The channel `(..., N)` of the nodes' waves with these `gains (..., Q)`."""
        along = gains.unflatten(-1, (len(self.rows.nodes), -1)) @ self.columns.nodes
        return (along.mT @ self.rows.nodes).mT.flatten(-2)

    def correlations(self, lags: torch.Tensor) -> torch.Tensor:
        """Each Doppler bin's correlation `(..., V)` over `lags (...)` frames."""
        lags = lags.unsqueeze(-1)
        phases, size = math.tau * self.dopplers * lags, (self.widths * lags).sinc()
        return torch.complex(size * phases.cos(), size * phases.sin())


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Belief:
    """What a `TrackingPrior` expects of the next frame. Hand it on as `belief=`.

    Its size is the same in every frame. It is a pytree whose tensors begin with the frames' batch
    axes, and then the users' on a grid. Use `mean`, `covariance`, `skipped` and `detach`; the
    attributes may change between versions.
    """

    array: Array
    per_user: bool
    guard: tuple[int, int]  # a grid's empty subcarriers below and above those held here
    # The window: the last W samples, oldest first, of H / level.
    rows: torch.Tensor  # (bands, W, N)
    samples: torch.Tensor  # (bands, K / bands, W)
    weights: torch.Tensor  # (W,): one over the noise's deviation, and 0 where there is none
    ages: torch.Tensor  # (W,), in frames before the next one
    changes: torch.Tensor  # (W,): sudden changes since then keep exp(−changes) of a correlation
    level: torch.Tensor
    count: torch.Tensor  # the frames seen, modulo 1,024
    # What was learned.
    spectrum: torch.Tensor  # (V, rows, columns)
    diffuse: torch.Tensor  # the share of the power that is independent from element to element
    maturity: torch.Tensor  # from 0, at a start or after a surprise, towards 1
    # The posterior, with C the window's covariance and p a frequency mode's power.
    nodes: torch.Tensor  # (bands or 1, V, Q)
    solved: torch.Tensor  # (bands, K / bands, W): p·C⁻¹·samples
    explained: torch.Tensor  # (bands, W, W): the mean of p²·C⁻¹ over the subcarriers
    power: torch.Tensor  # (bands,): the mean of p
    noise: torch.Tensor  # the last frame's variance over level², in the caller's samples
    # The phase that was taken from the last frame, and its usual step as a mean of unit phasors.
    phase: torch.Tensor
    phase_step: torch.Tensor

    @classmethod
    def empty(cls, array: Array, y: torch.Tensor, bands: int, size: int, per_user: bool) -> Self:
        """All zeros, with a window of `size` samples, for frames like `y (B, K, M)`."""
        (B, K, _), (D, L), directions = y.shape, array.shape, Waves(array, y).size
        real, nodes = y.real.new_zeros, (2 * D - 1) * (2 * L - 1)
        check_size("the belief", frames=B, subcarriers=bands, samples=size, waves=max(nodes, size))
        return cls(
            array=array,
            per_user=per_user,
            guard=(0, 0),
            rows=y.new_zeros(B, bands, size, D * L),
            spectrum=real(B, *directions),
            nodes=real(B, len(array.frequencies or [0]), _DOPPLER_BINS, nodes),
            explained=y.new_zeros(B, bands, size, size),
            power=real(B, bands),
            **{name: y.new_zeros(B, bands, K // bands, size) for name in ("samples", "solved")},
            **{name: real(B, size) for name in ("weights", "ages", "changes")},
            **{name: real(B) for name in ("level", "count", "diffuse", "maturity", "noise")},
            **{name: y.new_zeros(B) for name in ("phase", "phase_step")},
        )

    def __repr__(self) -> str:
        return f"Belief(shape={self.array.shape}, batch={tuple(self.level.shape)})"

    @property
    def mean(self) -> torch.Tensor:
        """The next frame's expected G `(..., K, N)`; 0 on the empty edges of a grid.

        If each frame has a phase of its own, so has this: only its direction can be known.
        """
        turn = self.level * self.phase * _unit(self.phase_step)
        G = self.relative_mean * turn[..., None, None]
        return torch.nn.functional.pad(G, (0, 0, *self.guard))

    def covariance(self, rows: torch.Tensor) -> torch.Tensor:
        """That `(..., bands, M, M)` of the error in `mean @ rows.mT`, for `rows (..., M, N)`.

        There is one band, the mean over the subcarriers, or K if weights or waves differ by
        subcarrier. The rows may then be `(..., K, M, N)`, with all of the belief's leading axes.
        """
        if rows.ndim < self.rows.ndim:
            rows = rows.unsqueeze(-3)
        level = self.level[..., None, None, None]
        return (level * rows) @ (level * self.error_along(rows)).mT

    def skipped(self) -> Self:
        """The belief about the frame after the next, if the next one is lost or not sent."""
        return replace(self, ages=self.ages + 1, phase=self.phase * _unit(self.phase_step))

    def detach(self) -> Self:
        """The same values without their gradients' history, which grows with every frame."""
        return pytree.tree_map(torch.Tensor.detach, self)

    def check(self, dma: DMA, y: torch.Tensor, bands: int, per_user: bool) -> None:
        """Refuse to be the belief before frames `y (B, K, M)` of another kind."""
        self.array.check(dma)
        own, other = self.array, Array.of(dma)
        for name in ("waveguide", "frequencies"):
            if (getattr(own, name) is None) != (getattr(other, name) is None):
                raise ValueError(f"the belief is of another array: only one states its {name}")
        if self.per_user != per_user:
            raise ValueError("the belief is of another link: only one has a grid of users")
        if self.level.shape != y.shape[:1]:
            raise ValueError(
                f"the belief is of another batch: it has {self.level.ndim - 1} more batch axes"
            )
        own_bands, each = self.samples.shape[1:3]
        if own_bands * each != y.shape[1]:
            raise ValueError(
                f"the belief is of {own_bands * each} subcarriers, and the frames have {y.shape[1]}"
            )
        if own_bands != bands:
            raise ValueError("the belief is of another link: only one has weights per subcarrier")

    @property
    def relative_mean(self) -> torch.Tensor:
        """`mean` / level, in the window's phase."""
        return (self.solved @ self.cross).flatten(-3, -2) * self.waves.waveguide

    @property
    def mean_error(self) -> torch.Tensor:
        """The expected |e|² `(..., bands)` of an element, where e is `mean`'s error / level."""
        prior = self.nodes.sum((-2, -1)) * self.power
        return left_unexplained(prior, self.cross, self.explained, self.waves.waveguide)

    def error_along(self, rows: torch.Tensor) -> torch.Tensor:
        """E[e · conj(row · e)] `(..., bands, M, N)` for each row; e is `mean`'s error / level."""
        waves = self.waves
        rows = rows.to(self.rows) * waves.waveguide
        weights = self.nodes.sum(-2, keepdim=True) * self.power[..., None, None]
        prior = waves.superpose(waves.at_nodes(rows).conj() * weights)
        known = (rows @ self.cross.mT).conj() @ self.explained.mT @ self.cross
        return (prior - known) * waves.waveguide

    @cached_property
    def waves(self) -> Waves:
        return Waves(self.array, self.rows)

    @cached_property
    def cross(self) -> torch.Tensor:
        """The covariance `(..., bands, W, N)` of the next frame's H with each sample, for p = 1."""
        turns = self.waves.correlations(self.ages) * (-self.changes).exp().unsqueeze(-1)
        weights = mixed(turns.unsqueeze(-3), self.nodes)
        return self.waves.superpose(self.waves.at_nodes(self.rows).conj() * weights)


def mixed(values: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    """The product of a complex matrix and a real one."""
    return torch.complex(values.real @ weights, values.imag @ weights)


def left_unexplained(
    prior: torch.Tensor, cross: torch.Tensor, explained: torch.Tensor, waveguide: torch.Tensor
) -> torch.Tensor:
    """The mean variance `(..., bands)` of G's error, for the `prior` variance of H."""
    cross, prior = cross * waveguide, prior * power(waveguide).mean()
    known = (cross.conj() * (explained.mT @ cross)).real.sum(-2).mean(-1)
    return (prior - known).abs() + torch.finfo(known.dtype).eps * prior


def _unit(phasor: torch.Tensor) -> torch.Tensor:
    return torch.where(phasor == 0, 1, phasor).sgn()


_FIXED = ("array", "per_user", "guard")
_TENSORS = tuple(field.name for field in fields(Belief) if field.name not in _FIXED)
pytree.register_pytree_node(
    Belief,
    lambda belief: (
        [getattr(belief, name) for name in _TENSORS],
        tuple(getattr(belief, name) for name in _FIXED),
    ),
    lambda tensors, fixed: Belief(**dict(zip(_FIXED + _TENSORS, (*fixed, *tensors), strict=True))),
)
