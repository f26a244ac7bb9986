"""What `TrackingPrior` hands from frame to frame, and the Gaussian process that it describes.

H is a sum of plane waves that turn at their Doppler frequencies, with independent gains whose
variances are the *spectrum*. All work on samples is done on the nodes of the directions' grid.

Subcarriers that share their weights and their waves form a *band*. There is one band, or K.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch.utils import _pytree as pytree

from dmatorch._core.limits import check_size
from dmatorch._core.linalg import power
from dmatorch.receivers.priors._directions import BandGrid, DirectionGrid
from dmatorch.system import DMA

_DOPPLER_BINS = 25
_DOPPLER_KNEE = 0.028  # In turns a frame. Bins are even below it, and widen in proportion above.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Belief:
    """What a `TrackingPrior` expects of the next frame. Hand it on as `belief=`.

    Its size is the same in every frame. It is a pytree whose tensors begin with the frames' batch
    axes, and then the users' on a grid. Use `mean`, `covariance`, `skipped` and `detach`; the
    attributes may change between versions.
    """

    dma: DMA
    per_user: bool
    guard: tuple[int, int] = (0, 0)  # a grid's empty subcarriers below and above those held here
    # The window: the last W samples of H / level, oldest first, scaled to noise of variance 1.
    rows: torch.Tensor  # (bands, W, N); 0 where there is no sample
    samples: torch.Tensor  # (bands, K / bands, W)
    ages: torch.Tensor  # (W,), in frames
    changes: torch.Tensor  # (W,): sudden changes since then keep exp(−changes) of a correlation
    level: torch.Tensor
    count: torch.Tensor  # the frames seen, modulo 1,024
    noise: torch.Tensor  # the last frame's variance over level², in the caller's samples
    phase: torch.Tensor  # the phasor that was taken from the last frame
    phase_step: torch.Tensor  # its usual step, as a mean of unit phasors
    # What was learned.
    spectrum: torch.Tensor  # (V, rows, columns)
    diffuse: torch.Tensor  # the share of the power that is independent from element to element
    maturity: torch.Tensor  # from 0, at a start or after a surprise, towards 1
    # The posterior, with Σ the window's covariance in a frequency mode of power p.
    nodes: torch.Tensor  # (bands or 1, V, Q): the spectrum behind it
    solved: torch.Tensor  # (bands, K / bands, W): p·Σ⁻¹·samples
    explained: torch.Tensor  # (bands, W, W): the mean of p²·Σ⁻¹ over the subcarriers
    power: torch.Tensor  # (bands,): the mean of p

    @classmethod
    def empty(cls, dma: DMA, y: torch.Tensor, bands: int, size: int, per_user: bool) -> Self:
        """All zeros, with a window of `size` samples, for frames like `y (B, K, M)`."""
        (B, K, _), grid, real = y.shape, _grid(dma, y), y.real.new_zeros
        waves = max(grid.num_nodes, size)
        check_size("the belief", frames=B, subcarriers=bands, samples=size, waves=waves)
        zeros: dict[str, Any] = {name: real(B, size) for name in ("ages", "changes")}
        zeros |= {name: real(B) for name in ("level", "count", "diffuse", "maturity", "noise")}
        zeros |= {name: y.new_zeros(B, bands, K // bands, size) for name in ("samples", "solved")}
        zeros |= {name: y.new_zeros(B) for name in ("phase", "phase_step")}
        return cls(
            dma=dma,
            per_user=per_user,
            rows=y.new_zeros(B, bands, size, dma.num_elements),
            spectrum=real(B, _DOPPLER_BINS, *grid.size),
            nodes=real(B, len(dma.wavenumbers), _DOPPLER_BINS, grid.num_nodes),
            explained=y.new_zeros(B, bands, size, size),
            power=real(B, bands),
            **zeros,
        )

    def __repr__(self) -> str:
        return f"Belief(shape={self.dma.shape}, batch={tuple(self.level.shape)})"

    @property
    def mean(self) -> torch.Tensor:
        """The next frame's expected G `(..., K, N)`; 0 on the empty edges of a grid.

        If each frame has a phase of its own, so has this: only its direction can be known.
        """
        G = self.relative_mean * (self.level * self.skipped().phase)[..., None, None]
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
        step = torch.where(self.phase_step == 0, 1, self.phase_step).sgn()
        return replace(self, ages=self.ages + 1, phase=self.phase * step)

    def detach(self) -> Self:
        """The same values without their gradients' history, which grows with every frame."""
        return pytree.tree_map(torch.Tensor.detach, self)

    def check_array(self, dma: DMA) -> None:
        """Refuse a DMA that contradicts this belief's."""
        try:
            dma.joined(self.dma)
        except ValueError as error:
            reason = str(error).removesuffix("; state it only once")
            raise ValueError(f"the belief is of another array: {reason}") from error

    def check(self, dma: DMA, y: torch.Tensor, bands: int, per_user: bool) -> None:
        """Refuse to be the belief before frames `y (B, K, M)` of another kind."""
        self.check_array(dma)
        for name in ("waveguide", "frequencies"):
            if (getattr(self.dma, name) is None) != (getattr(dma, name) is None):
                raise ValueError(f"the belief is of another array: only one states its {name}")
        if self.per_user != per_user:
            raise ValueError("the belief is of another link: only one has a grid of users")
        if self.level.shape != y.shape[:1]:
            raise ValueError(
                f"the belief is of another batch: it has {self.level.ndim - 1} more batch axes"
            )
        if (K := math.prod(self.samples.shape[1:3])) != y.shape[1]:
            raise ValueError(f"the belief is of {K} subcarriers, and the frames have {y.shape[1]}")
        if self.samples.shape[1] != bands:
            raise ValueError("the belief is of another link: only one has weights per subcarrier")
        if (size := self.ages.shape[1]) < (M := y.shape[2]):
            raise ValueError(
                f"the belief's window holds {size} samples, and this frame alone has {M}; give "
                f"TrackingPrior a window= of at least {M}"
            )

    @property
    def relative_mean(self) -> torch.Tensor:
        """G / level at age 0, in the window's phase."""
        return (self.solved @ self._cross).flatten(-3, -2)

    @property
    def mean_error(self) -> torch.Tensor:
        """The expected |e|² `(..., bands)` of an element, where e is `relative_mean`'s error."""
        prior = self.nodes.sum((-2, -1)) * self.power * power(self._waveguide).mean()
        known = (self._cross.conj() * (self.explained.mT @ self._cross)).real.sum(-2).mean(-1)
        return (prior - known).abs() + torch.finfo(known.dtype).eps * prior

    def error_along(self, rows: torch.Tensor) -> torch.Tensor:
        """E[e · conj(row · e)] `(..., bands, M, N)` for each of `rows`."""
        rows, weights = rows.to(self.rows), self.nodes.sum(-2) * self.power.unsqueeze(-1)
        prior = self._covariance_with(rows * self._waveguide, weights.unsqueeze(-2))
        return prior - (rows @ self._cross.mT).conj() @ self.explained.mT @ self._cross

    @cached_property
    def grid(self) -> DirectionGrid:
        return _grid(self.dma, self.rows)

    @cached_property
    def _cross(self) -> torch.Tensor:
        """The covariance `(..., bands, W, N)` of G / level with each sample, for p = 1."""
        turns = correlations(self.ages) * (-self.changes).exp().unsqueeze(-1)
        return self._covariance_with(self.rows, mixed(turns.unsqueeze(-3), self.nodes))

    def _covariance_with(self, rows: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        """That of G / level with what `rows` receive of H, under these `weights` on the nodes."""
        return self.grid.superpose(self.grid.at_nodes(rows).conj() * weights) * self._waveguide

    @property
    def _waveguide(self) -> torch.Tensor:
        m = self.dma.waveguide
        return self.rows.new_ones(1) if m is None else (m / m.abs().max()).detach().to(self.rows)


def doppler_bins(like: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Their centres and widths `(V,)` in turns a frame."""
    steps = torch.linspace(-1, 1, _DOPPLER_BINS + 1, dtype=like.dtype, device=like.device)
    edges = _DOPPLER_KNEE * (steps * math.asinh(0.5 / _DOPPLER_KNEE)).sinh()
    return (edges[1:] + edges[:-1]) / 2, edges.diff()


def correlations(lags: torch.Tensor) -> torch.Tensor:
    """Each Doppler bin's correlation `(..., V)` over `lags (...)` frames."""
    centres, widths = doppler_bins(lags := lags.unsqueeze(-1))
    phases, size = math.tau * centres * lags, (widths * lags).sinc()
    return torch.complex(size * phases.cos(), size * phases.sin())


def mixed(values: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    """The product of a complex matrix and a real one."""
    return torch.complex(values.real @ weights, values.imag @ weights)


def _grid(dma: DMA, like: torch.Tensor) -> DirectionGrid:
    return (DirectionGrid if dma.frequencies is None else BandGrid)(dma, like)


_FIXED = ("dma", "per_user", "guard")
_TENSORS = tuple(field.name for field in fields(Belief) if field.name not in _FIXED)
pytree.register_pytree_node(
    Belief,
    lambda belief: (
        [getattr(belief, name) for name in _TENSORS],
        tuple(getattr(belief, name) for name in _FIXED),
    ),
    lambda tensors, fixed: Belief(**dict(zip(_FIXED + _TENSORS, (*fixed, *tensors), strict=True))),
)
