"""The weights with which to send data once G is estimated, and the rate that they achieve.

One weight vector f `(..., N)` serves all subcarriers, and subcarrier k receives Σ_n G[k,n] f[n],
with nothing conjugated. As under nominal SNR, the noise does not depend on f. To steer at a
direction, take G = `steering_vector(...) * m` with K = 1.
"""

import math
from typing import Protocol

import torch

from dmatorch._core.checks import broadcast_batches, check_complex, check_count, check_variance
from dmatorch.system import ArcBeamformer, DiscreteBeamformer, LorentzianBeamformer
from dmatorch.system.designs import lorentzian

__all__ = ["achievable_rate", "beamforming_gain", "data_weights"]

_Limits = (
    LorentzianBeamformer | ArcBeamformer | DiscreteBeamformer | tuple[float, float] | torch.Tensor
)
_MAX_STARTS = 8
_WORKSPACE = 2**21  # Complex numbers in the largest temporary.


def data_weights(
    effective_channel: torch.Tensor, *, limits: _Limits | None = None, num_iterations: int = 20
) -> torch.Tensor:
    """The weights f `(..., N)` that maximise `beamforming_gain` for G `(..., K, N)`.

    For K = 1 the maximum is exact. For more subcarriers it is a local one: the exact solutions
    for G's leading mode and for up to eight subcarriers are each refined by `num_iterations`
    steps that never lower the gain, and the best is kept. A frame that is all zero or not finite
    gets arbitrary weights within the limits. No gradient flows through the result.

    `limits` names the weights that an element can take: by default (j + exp(jφ)) / 2 for any φ;
    else those of a beamformer module, an arc (lowest φ, highest φ), or a complex table `(S,)`.

    >>> G = torch.tensor([[1, -1, 1j, -1j]])
    >>> round(beamforming_gain(G, data_weights(G)).item(), 4)
    4.0
    >>> round(beamforming_gain(G, data_weights(G, limits=torch.tensor([0, 1j]))).item(), 4)
    2.0
    """
    G = check_complex("effective_channel", effective_channel, "KN").detach()
    check_count("num_iterations", num_iterations, minimum=0)
    weights = _weight_set(limits, G)
    K, N = G.shape[-2:]
    frames = G.reshape(-1, K, N)
    if not len(frames):
        return G.new_zeros(*G.shape[:-2], N)
    peak = frames.abs().amax((1, 2), keepdim=True)
    pairs = torch.view_as_real(frames.resolve_conj()) / peak[..., None]
    frames = torch.where(peak.isfinite() & (peak > 0), torch.view_as_complex(pairs), 0)
    size = max(1, _WORKSPACE // ((_MAX_STARTS + 1) * N * max(K, weights.width(N))))
    pieces = [_maximise(piece, weights, num_iterations) for piece in frames.split(size)]
    return torch.cat(pieces).view(*G.shape[:-2], N)


def beamforming_gain(effective_channel: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    """|Σ_n G[k,n] f[n]|², averaged over subcarriers: `(...)` for G `(..., K, N)`, f `(..., N)`."""
    return _powers(effective_channel, weights).mean(-1)


def achievable_rate(
    effective_channel: torch.Tensor, weights: torch.Tensor, *, noise_variance: float | torch.Tensor
) -> torch.Tensor:
    """log2(1 + |Σ_n G[k,n] f[n]|² / noise_variance), averaged over subcarriers, in bit/s/Hz.

    Give the true G, and weights made from an estimate. The rate is Shannon's for Gaussian symbols
    of unit energy and a detector that knows each subcarrier's resulting scalar gain, so it counts
    the estimate's error in the weights only, and not the time spent on training.

    >>> ones = torch.ones(8, 2, dtype=torch.complex64)
    >>> round(achievable_rate(ones, ones[0], noise_variance=4 / 3).item(), 4)
    2.0
    """
    powers = _powers(effective_channel, weights)
    variance = check_variance(noise_variance, powers)
    broadcast_batches(frames=powers.shape[:-1], noise_variance=variance.shape)
    return (powers / variance.unsqueeze(-1)).log1p().mean(-1) / math.log(2)


def _powers(effective_channel: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    G = check_complex("effective_channel", effective_channel, "KN")
    f = check_complex("weights", weights, "N")
    if f.shape[-1] != G.shape[-1]:
        raise ValueError(f"weights must have shape (..., {G.shape[-1]}), got {tuple(f.shape)}")
    broadcast_batches(effective_channel=G.shape[:-2], weights=f.shape[:-1])
    received = (G * f.unsqueeze(-2)).sum(-1)
    return received.real.square() + received.imag.square()


class _WeightSet(Protocol):
    """|Σ g f| is the largest Re(exp(−jθ) Σ g f) over θ, and given θ the elements decouple."""

    def best(self, g: torch.Tensor) -> torch.Tensor:
        """The weights that maximise Re(g · f), entry by entry."""

    def best_angle(self, g: torch.Tensor) -> torch.Tensor:
        """The θ `(..., 1)` at the maximum of |Σ g f| for g `(..., N)`."""

    def width(self, N: int) -> int:
        """The numbers per element that `best_angle` holds at once."""


def _maximise(G: torch.Tensor, weights: _WeightSet, num_iterations: int) -> torch.Tensor:
    def exact(g: torch.Tensor) -> torch.Tensor:
        return weights.best(g * torch.exp(-1j * weights.best_angle(g)))

    def combined(f: torch.Tensor) -> torch.Tensor:
        # The gain is convex in f, so raising its tangent Re(combined · f) raises it too.
        return (f @ G.mT).conj() @ G

    K = G.shape[1]
    if K == 1:
        return exact(G[:, 0])
    leading = torch.linalg.svd(G, full_matrices=False).Vh[:, :1]
    f = exact(torch.cat([leading, G[:, :: math.ceil(K / _MAX_STARTS)]], 1))
    for step in range(1, num_iterations + 1):
        # The exact step costs more, but leaves points at which the plain one is stuck.
        f = exact(combined(f)) if step % 10 == 0 else weights.best(combined(f))
    winner = (f @ G.mT).abs().square().sum(-1).argmax(-1)
    return f[torch.arange(len(f), device=f.device), winner]


class _Circle:
    def best(self, g: torch.Tensor) -> torch.Tensor:
        return lorentzian(-g.angle())

    def best_angle(self, g: torch.Tensor) -> torch.Tensor:
        # Σ g f = (j Σ g + Σ g exp(jφ)) / 2: every free term lines up with the fixed one.
        return (1j * g.sum(-1, keepdim=True)).angle()

    def width(self, N: int) -> int:
        return 1


class _Arc:
    def __init__(self, low: float, high: float) -> None:
        self.middle, self.half = (low + high) / 2, (high - low) / 2

    def best(self, g: torch.Tensor) -> torch.Tensor:
        return lorentzian(self.middle + self._wanted(g.angle()).clamp(-self.half, self.half))

    def best_angle(self, g: torch.Tensor) -> torch.Tensor:
        # Between the angles at which an element meets or swaps ends of the arc, the free elements
        # add a constant, so the only candidate is the angle of the other terms' sum.
        g = g.unsqueeze(-2)
        angle = g.angle()
        edges = torch.cat(
            [angle.mT + self.middle + x for x in (-self.half, self.half, math.pi)], -2
        )
        edges = edges.remainder(2 * math.pi).sort(-2).values
        following = torch.cat([edges[..., 1:, :], edges[..., :1, :] + 2 * math.pi], -2)
        wanted = self._wanted(angle - (edges + following) / 2)
        fixed = 1j * g.sum(-1)
        for side in (-1, 1):
            end = self.middle + side * self.half
            at_end = (side * wanted > self.half).to(g.dtype)
            fixed = fixed + complex(math.cos(end), math.sin(end)) * (at_end @ g.mT).squeeze(-1)
        candidates = fixed.angle()
        turned = angle - candidates.unsqueeze(-1)
        shortfall = (self._wanted(turned).abs() - self.half).clamp_min(0)
        values = (g.abs() * (shortfall.cos() - turned.sin())).sum(-1)
        return candidates.gather(-1, values.argmax(-1, keepdim=True))

    def width(self, N: int) -> int:
        return 3 * N

    def _wanted(self, angle: torch.Tensor) -> torch.Tensor:
        """The φ that would cancel `angle`, counted from the arc's middle, in [−π, π)."""
        return (math.pi - angle - self.middle).remainder(2 * math.pi) - math.pi


class _Table:
    def __init__(self, table: torch.Tensor) -> None:
        # Only corners of the convex hull can be best. Corner i is, for the directions up to
        # normals[i], the outward normal of the edge that leaves it.
        corners = table.new_tensor(_convex_hull(table.tolist()))
        edges = corners.roll(-1) - corners
        self.normals, order = (-1j * edges).angle().remainder(2 * math.pi).sort()
        self.corners, self.edges = corners[order], edges[order]

    def best(self, g: torch.Tensor) -> torch.Tensor:
        direction = (-g.angle()).remainder(2 * math.pi).contiguous()
        return self.corners[torch.searchsorted(self.normals, direction) % len(self.corners)]

    def best_angle(self, g: torch.Tensor) -> torch.Tensor:
        # As θ goes round, one element at a time moves along one edge; the optimum is on the way.
        moments = g.angle().remainder(2 * math.pi).unsqueeze(-1) + self.normals
        moves = g.unsqueeze(-1) * self.edges
        start = self.corners[0] * g.sum(-1) - (moves * (moments >= 2 * math.pi)).sum((-2, -1))
        order = moments.remainder(2 * math.pi).flatten(-2).argsort(-1)
        sums = start.unsqueeze(-1) + moves.flatten(-2).gather(-1, order).cumsum(-1)
        return sums.gather(-1, sums.abs().argmax(-1, keepdim=True)).angle()

    def width(self, N: int) -> int:
        return len(self.corners)


def _convex_hull(points: list[complex]) -> list[complex]:
    """The corners, anticlockwise, by Andrew's monotone chain."""
    ordered = sorted(set(points), key=lambda point: (point.real, point.imag))
    hull: list[complex] = []
    for sweep in (ordered, ordered[::-1]):
        side: list[complex] = []
        for z in sweep:
            while len(side) > 1 and ((side[-1] - side[-2]).conjugate() * (z - side[-1])).imag <= 0:
                side.pop()
            side.append(z)
        hull += side[:-1]
    return hull


def _weight_set(limits: _Limits | None, G: torch.Tensor) -> _WeightSet:
    if limits is None or isinstance(limits, LorentzianBeamformer):
        return _Circle()
    if isinstance(limits, ArcBeamformer):
        return _Arc(*limits.arc)
    if isinstance(limits, DiscreteBeamformer | torch.Tensor):
        table = limits if isinstance(limits, torch.Tensor) else limits.table
        table = check_complex("a table given as limits", table, "S").detach().to(G)
        if table.ndim != 1 or not table.isfinite().all() or (table == table[0]).all():
            raise ValueError(
                "a table given as limits must be a vector of finite weights, at least two of them "
                f"different, got shape {tuple(table.shape)}"
            )
        return _Table(table)
    if not isinstance(limits, tuple | list):
        raise TypeError(
            "limits must be a Lorentzian, arc or discrete beamformer, an arc (lowest, highest) "
            f"or a table of weights, got {type(limits).__name__}"
        )
    if len(limits) != 2 or not 0 < limits[1] - limits[0] <= 2 * math.pi + 1e-6:
        raise ValueError(
            f"an arc must be (lowest, highest) in radians, at most 2π apart, got {limits!r}"
        )
    return _Arc(float(limits[0]), float(limits[1]))
