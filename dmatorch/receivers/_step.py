"""The two stages of the paper's Algorithm 1: one ALS iteration, and the rank-one split of X.

The model is y[k,t,p] = Σ_n H[k,n] X[t,n] F[p,n] with X = s mᵀ. After one matched filter, each
update is an N × N system, and no Khatri-Rao product is formed.
"""

from typing import NamedTuple

import torch

from dmatorch._core.linalg import nonzero, power, solve_hermitian
from dmatorch.receivers._symbols import fit_symbols, remove_symbols


class Filtered(NamedTuple):
    """`Z (B, T, K, N)` = y · conj(F), and `gram` = FᴴF, `(N, N)` or `(B, N, N)`."""

    Z: torch.Tensor
    gram: torch.Tensor


class Factors(NamedTuple):
    """`H (B, K, N)`, `X (B, T, N)`, and the right-hand side `correlation` of X's last update."""

    H: torch.Tensor
    X: torch.Tensor
    correlation: torch.Tensor

    @property
    def explained(self) -> torch.Tensor:
        """The energy `(B,)` of the modelled frame."""
        return (self.X.conj() * self.correlation).real.sum((1, 2))


def correlate(Z: torch.Tensor, factor: torch.Tensor, axis: int) -> torch.Tensor:
    """Σ Z · conj(`factor`) over `axis` 1 or 2 of `Z (B, T, K, N)`, element by element."""
    return (Z * factor.contiguous().conj().resolve_conj().unsqueeze(3 - axis)).sum(axis)


def als_step(filtered: Filtered, X: torch.Tensor) -> Factors:
    """Fit H to X, then X to that H. An X of one column stands for N equal ones."""
    H, _ = _update(filtered, X, axis=1)
    return Factors(H, *_update(filtered, H, axis=2))


def split_rank_one(
    H: torch.Tensor, X: torch.Tensor, pilots: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """G, s and which frames gave them, from X ≈ s mᵀ.

    H's columns go to unit norm first, so the result does not depend on how the start happened
    to share each column's scale between H and X.
    """
    energy = power(H).sum(1, keepdim=True)
    s, found = fit_symbols(X * nonzero(energy).sqrt() * (energy > 0), pilots)
    return H * remove_symbols(X, s).unsqueeze(1), s, found


def _update(
    filtered: Filtered, other: torch.Tensor, axis: int
) -> tuple[torch.Tensor, torch.Tensor]:
    """One factor's least-squares value given the `other`, whose rows run along `axis` of Z."""
    Z, gram = filtered
    correlation = correlate(Z, other, axis)
    if other.shape[-1] == 1:  # Then all frames share one matrix, up to scale.
        energy = other.mH @ other
        return correlation @ torch.linalg.inv_ex(gram).inverse.mT / energy, correlation
    return solve_hermitian((other.mH @ other) * gram, correlation), correlation
