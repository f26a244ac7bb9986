"""What a frame determines, by the uniqueness conditions of PARAFAC and by F's rank."""

import itertools
import math
from dataclasses import dataclass

import torch

from dmatorch._core.checks import check_complex, check_count
from dmatorch.system import Sensing, designs, random_waveguide

# Past these sizes a quantity is reported as None: too many column subsets, or entries of U.
_MAX_SUBSETS = 50_000
_MAX_ENTRIES = 20_000_000


@dataclass(frozen=True, kw_only=True)
class IdentifiabilityReport:
    """The conditions for one set of factors. `print` it for a summary in words.

    Attributes:
        num_elements: N, the rank of the decomposition.
        training_rank: the rank of F.
        training_condition: its condition number; infinite without full column rank.
        kruskal_ranks: the k-ranks of H, X and F; None where there are too many subsets to test.
        kruskal: whether they sum to at least 2N + 2; None if that depends on an untested one.
        de_lathauwer: whether K(K−1)T(T−1)/4 ≥ N(N−1)/2. It assumes generic factors, and a
            rank-one X is not generic.
        jiang_sidiropoulos_rank: the rank of U, the matrix of products of H's and X's 2 × 2
            minors; None if U is too large to form. Uniqueness needs N(N−1)/2.
        identifiable: whether the known F and one pilot determine G and s without a prior.
        ambiguities: what stays unknown, in words.
    """

    num_elements: int
    training_rank: int
    training_condition: float
    kruskal_ranks: tuple[int | None, int | None, int | None]
    kruskal: bool | None
    de_lathauwer: bool
    jiang_sidiropoulos_rank: int | None
    identifiable: bool
    ambiguities: tuple[str, ...]

    def __str__(self) -> str:
        N = self.num_elements
        words = {True: "holds", False: "fails", None: "not tested"}
        ranks = " + ".join("?" if rank is None else str(rank) for rank in self.kruskal_ranks)
        rank = self.jiang_sidiropoulos_rank
        return "\n".join(
            [
                f"F: rank {self.training_rank} of {N}, condition {self.training_condition:.3g}",
                f"Kruskal: {words[self.kruskal]} (k-ranks {ranks}, needs {2 * N + 2})",
                f"De Lathauwer's size condition, for generic factors: {words[self.de_lathauwer]}",
                f"Jiang-Sidiropoulos: U has rank {'?' if rank is None else rank}, "
                f"needs {N * (N - 1) // 2}",
                f"G and s, given F and a pilot: {'unique' if self.identifiable else 'not unique'}",
                *(f"Unknown: {ambiguity}" for ambiguity in self.ambiguities),
            ]
        )


def identifiability(
    channel: torch.Tensor, mixed_symbols: torch.Tensor, training_matrix: torch.Tensor | Sensing
) -> IdentifiabilityReport:
    """Report on the factors H `(K, N)`, X `(T, N)` and F `(P, N)`. In the paper X = s mᵀ.

    Ranks use tolerances scaled by the factors, not by the matrix under test: for a rank-one X
    every entry of U is rounding error, which a relative tolerance would call full rank.
    """
    if isinstance(training_matrix, Sensing):
        if training_matrix.per_subcarrier:
            raise ValueError(
                "weights that differ by subcarrier make no PARAFAC model; G and s are unique "
                "where noise_gain is finite"
            )
        training_matrix = training_matrix.matrix
    named = {"channel": channel, "mixed_symbols": mixed_symbols, "training_matrix": training_matrix}
    for (name, factor), axes in zip(named.items(), ("KN", "TN", "PN"), strict=True):
        check_complex(name, factor, axes)
        if factor.ndim != 2 or factor.shape[1] != channel.shape[-1]:
            raise ValueError(
                f"{name} must be one matrix with N = {channel.shape[-1]} columns, "
                f"got shape {tuple(factor.shape)}"
            )
        if not factor.isfinite().all():
            raise ValueError(f"{name} must be finite")
    eps = max(torch.finfo(factor.dtype).eps for factor in named.values())
    H, X, F = (factor.detach().cpu().to(torch.complex128) for factor in named.values())
    (K, N), T = H.shape, len(X)
    values = torch.linalg.svdvals(F)
    rank = int((values > max(F.shape) * eps * values[0]).sum())
    H, X, F = (torch.nn.functional.normalize(factor, dim=0, eps=1e-300) for factor in (H, X, F))
    ranks = _kruskal_rank(H, eps), _kruskal_rank(X, eps), _kruskal_rank(F, eps)
    least = sum(1 if k is None else k for k in ranks)
    most = sum(min(A.shape) if k is None else k for k, A in zip(ranks, (H, X, F), strict=True))
    excited = bool((H.any(0) & X.any(0)).any())

    ambiguities = [
        "the scale of each column of H against m[n]; a known m, a known row of H or a "
        "calibration over many frames removes it",
        "one complex scale between G and s, until a pilot fixes it",
    ]
    if rank < N:
        ambiguities.append(
            f"{N - rank} of {N} dimensions of each row of G; only a prior fills them"
        )
    if not excited:
        ambiguities.append("s, because nothing is received")
    return IdentifiabilityReport(
        num_elements=N,
        training_rank=rank,
        training_condition=float(values[0] / values[-1]) if rank == N else math.inf,
        kruskal_ranks=ranks,
        kruskal=True if least >= 2 * N + 2 else False if most < 2 * N + 2 else None,
        de_lathauwer=K * (K - 1) * T * (T - 1) >= 2 * N * (N - 1),
        jiang_sidiropoulos_rank=_compound_rank(H, X, eps),
        identifiable=rank == N and excited,
        ambiguities=tuple(ambiguities),
    )


def identifiability_for_sizes(
    *,
    num_subcarriers: int = 8,
    num_symbols: int = 10,
    num_states: int = 32,
    num_elements: int = 16,
) -> IdentifiabilityReport:
    """`identifiability` for one seeded draw of the paper's model, which is the generic case.

    >>> report = identifiability_for_sizes()
    >>> report.jiang_sidiropoulos_rank, report.kruskal, report.identifiable
    (0, False, True)
    """
    generator, dtype = torch.Generator().manual_seed(0), torch.complex128
    F = designs.random_phases(num_states, num_elements, generator=generator, dtype=dtype)
    m = random_waveguide(num_elements, generator=generator, dtype=dtype)
    K, T = check_count("num_subcarriers", num_subcarriers), check_count("num_symbols", num_symbols)
    H = torch.randn(K, num_elements, generator=generator, dtype=dtype)
    return identifiability(H, torch.randn(T, 1, generator=generator, dtype=dtype) * m, F)


def _kruskal_rank(A: torch.Tensor, eps: float) -> int | None:
    """The largest k for which every k of the unit columns are independent."""
    N, tolerance = A.shape[1], 4 * max(A.shape) * eps
    if not A.any(0).all():
        return 0
    rank = int((torch.linalg.svdvals(A) > tolerance).sum())
    for k in range(rank, 1, -1):
        if math.comb(N, k) > _MAX_SUBSETS or math.comb(N, k) * k * len(A) > _MAX_ENTRIES:
            return None
        subsets = torch.tensor(list(itertools.combinations(range(N), k)))
        if (torch.linalg.svdvals(A.mT[subsets])[:, -1] > tolerance).all():
            return k
    return 1


def _compound_rank(H: torch.Tensor, X: torch.Tensor, eps: float) -> int | None:
    """The rank of U = C₂(H) ⋄ C₂(X), where C₂ holds all 2 × 2 minors, for unit columns."""
    num_pairs = math.comb(H.shape[1], 2)
    tolerance = 8 * eps * math.sqrt(num_pairs)
    # A factor of rank one has no minors, however large U would be.
    if any(min(A.shape) == 1 or torch.linalg.svdvals(A)[1] <= tolerance for A in (H, X)):
        return 0
    if math.comb(len(H), 2) * math.comb(len(X), 2) * num_pairs > _MAX_ENTRIES:
        return None
    U = (_minors(H).unsqueeze(1) * _minors(X)).flatten(0, 1)
    return int((torch.linalg.svdvals(U) > tolerance).sum())


def _minors(A: torch.Tensor) -> torch.Tensor:
    (i, j), (m, n) = (torch.triu_indices(size, size, offset=1) for size in A.shape)
    return A[i][:, m] * A[j][:, n] - A[i][:, n] * A[j][:, m]
