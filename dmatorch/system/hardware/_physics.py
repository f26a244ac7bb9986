"""What real elements do: resonance across the band, and coupling between them."""

import math

import torch

from dmatorch._core.kept import Kept
from dmatorch._core.linalg import nonzero, power

_CHUNK = 2**20  # Matrix entries factorised at once.
_NULL = 1e-6  # Of the largest |m|; anything weaker is the rounding of a zero.


def resonant(f: torch.Tensor, ratios: torch.Tensor, quality_factor: torch.Tensor) -> torch.Tensor:
    """The weights at `ratios` = frequency / carrier of elements whose carrier weights are `f`."""
    # The two small differences are taken in the precision of `ratios`.
    r, detuning, excess = (x.to(f.real) for x in (1 / ratios, ratios - 1 / ratios, 1 / ratios - 1))
    return f / (r + f * (quality_factor.to(f.real) * detuning + 1j * excess))


def interpolated(values: torch.Tensor, known: torch.Tensor, wanted: torch.Tensor) -> torch.Tensor:
    """`values (n, S)` at rising frequencies `known`, on the cubic through the 4 nearest."""
    order = min(4, len(known))
    first = (torch.searchsorted(known, wanted) - 2).clamp(0, len(known) - order)
    nodes = first.unsqueeze(-1) + torch.arange(order, device=known.device)
    x, same = known[nodes], torch.eye(order, dtype=torch.bool, device=known.device)
    factors = (wanted[:, None, None] - x.unsqueeze(1)) / (x.unsqueeze(2) - x.unsqueeze(1))
    lagrange = factors.masked_fill(same, 1).prod(-1)
    return (lagrange.to(values).unsqueeze(-1) * values[nodes.to(values.device)]).sum(1)


def passive_coupling(
    shares: torch.Tensor, m: torch.Tensor, shape: tuple[int, int], spacing: tuple[float, float]
) -> torch.Tensor:
    """W = j·(κ·guided + η·radiated) with a zero diagonal, for `shares` = (κ, η)."""
    D, L = shape
    d, l = (torch.arange(count, device=m.device) for count in shape)
    # The guided wave's step from one element to the next: exp(−(α + jβ)·pitch) for a plain guide.
    guides = m.reshape(D, L) / m.abs().max()
    step = (guides[:, 1:] * guides[:, :-1].conj()).sum() / nonzero(power(guides[:, :-1]).sum())
    step = step / step.abs().clamp(min=1)
    guided = torch.cat([m.new_zeros(1), step.expand(L - 1).cumprod(0)]) * (d == 0).unsqueeze(-1)

    # Short magnetic dipoles along the horizontal waveguides, which are vertically polarised.
    across, along = spacing[0] * d.unsqueeze(-1).to(m.real), spacing[1] * l.to(m.real)
    apart = (distance := torch.hypot(across, along)) > 0
    distance = torch.where(apart, distance, 1)
    x, cos2 = 2 * math.pi * distance, (along / distance).square()
    field = (1 - cos2) / x + (3 * cos2 - 1) * (1j / x**2 + 1 / x**3)
    radiated = 1.5j * torch.exp(-1j * x) * field * apart

    kappa, eta = shares.to(m.real)
    by_offset = 1j * (kappa * guided + eta * radiated)
    rows, columns = d.repeat_interleave(L), l.repeat(D)
    return by_offset[(rows[:, None] - rows).abs(), (columns[:, None] - columns).abs()]


def coupled_weights(
    f: torch.Tensor, m: torch.Tensor, dispersion: torch.Tensor, W: torch.Tensor, kept: Kept
) -> torch.Tensor:
    """(I − diag(f)·W)⁻¹ (f ⊙ m ⊙ dispersion) / m for `f (..., K, P, N)` and `dispersion (K, 1, N)`.

    `W` is `(K or 1, N, N)`. An element at a null of m is fed by its neighbours alone, and its
    amplitude is divided by the largest |m| instead.
    """
    m = m / m.abs().max()
    states = f.movedim(-3, 0)
    parts = (states.flatten(1, -2), m * dispersion, W)
    # A batch of F is seldom seen twice.
    amplitudes = _amplitudes(*parts) if f.ndim > 3 else kept(_amplitudes, *parts)
    return amplitudes.reshape(states.shape).movedim(0, -3) / torch.where(m.abs() > _NULL, m, 1)


def _amplitudes(f: torch.Tensor, feed: torch.Tensor, W: torch.Tensor) -> torch.Tensor:
    """The x `(K, P, N)` with x = f ⊙ (feed + W·x), a few systems at a time."""
    K, P, N = f.shape
    states = max(1, _CHUNK // N**2)
    tones = max(1, states // max(1, P))
    bands = []
    for k in range(0, K, tones):
        band = slice(k, k + tones)
        coupling = W[band] if len(W) > 1 else W
        solved = [_solve(part, feed[band], coupling) for part in f[band].split(states, dim=1)]
        bands.append(torch.cat(solved, dim=1))
    return torch.cat(bands)


def _solve(f: torch.Tensor, feed: torch.Tensor, W: torch.Tensor) -> torch.Tensor:
    """Factorise without gradient, and differentiate steps of iterative refinement instead.

    Each step makes one more order of derivatives exact. Backpropagation then holds the factors
    alone, and never forms the gradient of an N × N matrix for each state.
    """
    system = -f.detach().unsqueeze(-1) * W.detach().unsqueeze(1)
    system.diagonal(dim1=-2, dim2=-1).add_(1)
    factors, pivots, _ = torch.linalg.lu_factor_ex(system)

    def inverse(vectors: torch.Tensor) -> torch.Tensor:
        return torch.linalg.lu_solve(factors, pivots, vectors.unsqueeze(-1)).squeeze(-1)

    x = inverse((f * feed).detach())
    for _ in range(2):
        x = x + inverse(f * (feed + x @ W.mT) - x)
    return x
