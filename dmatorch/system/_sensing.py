"""What an array's states do to the channel: the matrix A in y = s · G Aᵀ + noise."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple

import torch

from dmatorch._core.checks import check_complex, check_count, check_non_negative, is_eager
from dmatorch._core.kept import Kept, Result
from dmatorch._core.limits import check_size
from dmatorch._core.linalg import energy, nonzero, power


@dataclass(frozen=True, eq=False)
class Sensing:
    """The weights that an array applies, and how its samples are formed from them.

    It goes wherever a training matrix goes, and a bare F means `Sensing(F)`. A symbol gives
    M = P·C samples. Sample p·C + c is chain c in state p, the sum over that chain's N/C elements.
    Its noise has the variance

        noise_variance · (chain_noise + element_noise · Σ_n |F[p,n] m[n]|²)

    over the same elements. Receivers whiten by that themselves.

    Attributes:
        weights: F `(..., P, N)`, or `(..., K, P, N)` if `per_subcarrier`.
        per_subcarrier: whether axis −3 of `weights` counts subcarriers and is no batch axis.
        num_chains: C. Chain c sums elements c·N/C to (c + 1)·N/C − 1.
        chain_noise: the noise that enters at a chain, in units of `noise_variance`.
        element_noise: the noise that enters at each element, as on an uplink, in the same units.
        waveguide: the m `(N,)` that the elements' noise passes through; ones by default.

    >>> sensing = Sensing(torch.ones(8, 16, dtype=torch.complex64), num_chains=4)
    >>> sensing.apply(torch.ones(3, 16, dtype=torch.complex64)).shape
    torch.Size([3, 32])
    """

    weights: torch.Tensor
    _: KW_ONLY
    per_subcarrier: bool = False
    num_chains: int = 1
    chain_noise: float = 1.0
    element_noise: float = 0.0
    waveguide: torch.Tensor | None = None
    _kept: Kept = field(default_factory=Kept, repr=False)

    def __post_init__(self) -> None:
        axes = "KPN" if self.per_subcarrier else "PN"
        N = check_complex("the training matrix", self.weights, axes).shape[-1]
        if N % check_count("num_chains", self.num_chains):
            raise ValueError(f"num_chains must divide N = {N}, got {self.num_chains}")
        if (self.chain_noise, self.element_noise) != (1, 0):
            chain = check_non_negative("chain_noise", self.chain_noise)
            if chain + check_non_negative("element_noise", self.element_noise) == 0:
                raise ValueError("chain_noise or element_noise must be above 0")
        m = self.waveguide
        if m is not None and check_complex("waveguide", m, "N").shape != (N,):
            raise ValueError(f"waveguide must have shape ({N},), got {tuple(m.shape)}")

    @property
    def num_states(self) -> int:
        """P."""
        return self.weights.shape[-2]

    @property
    def num_elements(self) -> int:
        """N."""
        return self.weights.shape[-1]

    @property
    def num_samples(self) -> int:
        """M = P·C, the samples of one symbol on one subcarrier."""
        return self.num_states * self.num_chains

    @property
    def num_subcarriers(self) -> int | None:
        """K, or None if the weights serve any number of subcarriers."""
        return self.weights.shape[-3] if self.per_subcarrier else None

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes of `weights`."""
        return self.weights.shape[: -3 if self.per_subcarrier else -2]

    @property
    def matrix(self) -> torch.Tensor:
        """A `(..., M, N)` or `(..., K, M, N)`, with zeros where an element is on another chain."""
        if self.num_chains == 1:
            return self.weights
        if is_eager(self.weights):
            check_size("the matrix A", weights=self.weights.numel(), chains=self.num_chains)
        chain = torch.eye(self.num_chains, device=self.weights.device)
        on_chain = chain.repeat_interleave(self.num_elements // self.num_chains, dim=1)
        return (self.weights.unsqueeze(-2) * on_chain).flatten(-3, -2)

    @property
    def noise_profile(self) -> torch.Tensor | None:
        """Each sample's noise `(..., K or 1, M)` over `noise_variance`; None if that is all 1."""
        if self.element_noise == 0 and self.chain_noise == 1:
            return None
        m = 1 if self.waveguide is None else self.waveguide.to(self.weights)
        gathered = power(self._blocks(self.weights * m)).sum(-1).mT.flatten(-2)
        return self.chain_noise + self.element_noise * gathered

    def apply(self, effective_channel: torch.Tensor) -> torch.Tensor:
        """The noiseless samples `(..., K, M)` of a unit symbol through G `(..., K, N)`."""
        G = self._checked("effective_channel", effective_channel, "KN", self.num_elements)
        if self.num_chains == 1 and not self.per_subcarrier:
            return G @ self.weights.mT
        chains = G.unflatten(-1, (1, self.num_chains, -1))
        return _product(chains, self._blocks(self.weights).mT).mT.flatten(-3)

    def adjoint(self, samples: torch.Tensor) -> torch.Tensor:
        """The matched filter `(..., K, N)` of `samples (..., K, M)`: the adjoint of `apply`."""
        b = self._checked("samples", samples, "KM", self.num_samples)
        chains = b.unflatten(-1, (1, -1, self.num_chains)).mT
        return _product(chains, self._blocks(self.weights).conj()).flatten(-3)

    def gram(self) -> torch.Tensor:
        """AᴴA, `(..., N, N)` or `(..., K, N, N)`."""
        A = self.matrix
        return A.mH @ A

    def whitened(self) -> "Sensing":
        """The sensing of samples that `whiten` has scaled, whose noise is all `noise_variance`."""
        if (gains := self._whitening()) is None:
            return self
        gains = gains.unflatten(-1, (-1, self.num_chains))
        gains = gains.repeat_interleave(self.num_elements // self.num_chains, dim=-1)
        weights = self.weights * (gains if self.per_subcarrier else gains.squeeze(-3))
        return replace(self, weights=weights, chain_noise=1.0, element_noise=0.0, waveguide=None)

    def whiten(self, y: torch.Tensor) -> torch.Tensor:
        """Frames `y (..., K, T, M)` with each sample divided by its share of the noise."""
        gains = self._whitening()
        return y if gains is None else y * gains.unsqueeze(-2)

    def to(self, *args: Any, **options: Any) -> "Sensing":
        """With the weights on another device or in another complex dtype, as `Tensor.to`."""
        return self.with_weights(self.weights.to(*args, **options))

    def with_weights(self, weights: torch.Tensor) -> "Sensing":
        """The same chains and noise behind other `weights`."""
        return self if weights is self.weights else replace(self, weights=weights)

    def _blocks(self, weights: torch.Tensor) -> torch.Tensor:
        """Each subcarrier's and chain's own matrix, `(..., K or 1, C, P, N/C)`."""
        weights = weights if self.per_subcarrier else weights.unsqueeze(-3)
        return weights.unflatten(-1, (self.num_chains, -1)).transpose(-3, -2)

    def _whitening(self) -> torch.Tensor | None:
        # A sample without noise has no weights either, so any gain will do for it.
        profile = self.noise_profile
        return None if profile is None else nonzero(profile).rsqrt()

    def _checked(self, name: str, values: torch.Tensor, axes: str, width: int) -> torch.Tensor:
        K, found = check_complex(name, values, axes).shape[-2:]
        if found != width or self.num_subcarriers not in (None, K):
            raise ValueError(
                f"{name} must have shape (..., {self.num_subcarriers or 'K'}, {width}) for these "
                f"weights, got {tuple(values.shape)}"
            )
        return values


def as_sensing(training_matrix: torch.Tensor | Sensing, kept: Kept | None = None) -> Sensing:
    """`Sensing(F)` for a bare F. Its factorisation is then kept in `kept`, if that is given."""
    if not isinstance(training_matrix, Sensing):
        return Sensing(training_matrix, _kept=kept or Kept())
    return training_matrix if kept is None else replace(training_matrix, _kept=kept)


def commanded_weights(training_matrix: torch.Tensor | Sensing, num_chains: int) -> torch.Tensor:
    """The F `(..., P, N)` that an array with this many chains is asked for."""
    sensing = as_sensing(training_matrix)
    if (
        sensing.per_subcarrier
        or sensing.noise_profile is not None
        or sensing.num_chains not in (1, num_chains)
    ):
        raise ValueError(
            "a DMA makes the Sensing itself, from the F that it is asked for; give that F, and "
            "give the DMA the subcarriers, chains and noise"
        )
    return sensing.weights


class Factorisation(NamedTuple):
    """A = QR, as one plain matrix each or as blocks `(..., K or 1, C, ·, N/C)`."""

    conjugate_basis: torch.Tensor
    triangle: torch.Tensor
    inverse: torch.Tensor  # R⁻ᵀ
    noise_gain: torch.Tensor  # (...): tr((AᴴA)⁻¹), averaged over the subcarriers

    def project(self, y: torch.Tensor) -> torch.Tensor:
        """The part `(..., K, T, N)` of `y (..., K, T, M)` that a channel can cause, in Q."""
        if self.triangle.ndim == 2:
            return y @ self.conjugate_basis
        chains = y.unflatten(-1, (-1, self.triangle.shape[-3])).mT
        return _product(chains, self.conjugate_basis).flatten(-2)

    def matched_filter(self, projected: torch.Tensor) -> torch.Tensor:
        """y · conj(A) from `projected (..., K, T, N)`; K and T may swap if A has no K."""
        return self._times(projected, self.triangle.conj())

    def expand(self, G: torch.Tensor) -> torch.Tensor:
        """The projected samples `(..., K, N)` of G `(..., K, N)`: the inverse of `solve`."""
        return self._times(G.unsqueeze(-2), self.triangle.mT).squeeze(-2)

    def solve(self, projected: torch.Tensor) -> torch.Tensor:
        """The G `(..., K, N)` whose projected samples are `projected (..., K, N)`."""
        if self.triangle.ndim == 2:
            return projected @ self.inverse
        return self._times(projected.unsqueeze(-2), self.inverse).squeeze(-2)

    def _times(self, values: torch.Tensor, blocks: torch.Tensor) -> torch.Tensor:
        if blocks.ndim == 2:
            return values @ blocks
        return _product(values.unflatten(-1, (blocks.shape[-3], -1)), blocks).flatten(-2)


def factorise(sensing: Sensing) -> Factorisation:
    """The factors of weights with full column rank, computed once while they do not change."""
    return _derived(sensing, _factorise)


def singular_values(sensing: Sensing) -> torch.Tensor:
    """Those of each subcarrier's and chain's weights, `(..., K or 1, C, ·)`."""
    return torch.linalg.svdvals(sensing._blocks(sensing.weights))


def condition_number(sensing: Sensing) -> torch.Tensor:
    """The worst `(...)` over subcarriers and chains of finite weights; NaN if one is all zero."""
    if sensing.weights.requires_grad:
        sensing = sensing.with_weights(sensing.weights.detach())
    return _derived(sensing, _condition)


def _derived(sensing: Sensing, function: Callable[[torch.Tensor], Result]) -> Result:
    F = sensing.weights
    blocks = F if F.ndim == 2 and sensing.num_chains == 1 else sensing._blocks(F)
    return function(blocks) if sensing.batch_shape else sensing._kept(function, blocks)


def _condition(blocks: torch.Tensor) -> torch.Tensor:
    values = torch.linalg.svdvals(blocks)
    ratios = values[..., 0] / values[..., -1]
    return ratios if blocks.ndim == 2 else ratios.amax((-2, -1))


def _factorise(blocks: torch.Tensor) -> Factorisation:
    Q, R = torch.linalg.qr(blocks)
    identity = torch.eye(R.shape[-1], dtype=R.dtype, device=R.device)
    inverse = torch.linalg.solve_triangular(R, identity, upper=True)
    gain = energy(inverse, 2) if blocks.ndim == 2 else energy(inverse, 3).mean(-1)
    return Factorisation(Q.conj().resolve_conj(), R, inverse.mT, gain)


def _product(values: torch.Tensor, blocks: torch.Tensor) -> torch.Tensor:
    """`values (..., K, T, C, a)` times `blocks (..., K or 1, C, a, b)`."""
    return torch.einsum("...ktca,...kcab->...ktcb", values, blocks)
