"""Example channels, which may be estimates with errors of their own, and what is fitted to them."""

from numbers import Real
from typing import NamedTuple

import torch

from dmatorch._core.checks import check_complex
from dmatorch._core.linalg import nonzero, power, unit_power
from dmatorch._core.module import as_pairs
from dmatorch.receivers.priors._view import PIECE
from dmatorch.system import Sensing, as_sensing

_CLEAN_ENOUGH = 0.05  # Examples whose NMSE is well below this count alike, and others for less.
# What is left of a direction that the examples' errors hide, in standard errors of its power.
_LEAST_LEFT = 0.25
_CLUSTER_ROUNDS, _EM_ROUNDS = 8, 10
# EM sees the examples as if under this much noise, so that it clusters by what can be observed.
_EM_NOISE = 0.01
_SHRINKAGE = 0.1  # Each component starts with this many frames' worth of the overall covariance.


class Examples(NamedTuple):
    """`G (frames, K, N)`: channels of unit mean power, plus errors of power `nmse (frames,)`."""

    G: torch.Tensor
    nmse: torch.Tensor
    weights: torch.Tensor  # (frames,), with a mean of 1
    colour: torch.Tensor  # (K, N, N): the errors' covariance for an NMSE of 1

    @classmethod
    def of(
        cls,
        G: torch.Tensor,
        nmse: float | torch.Tensor | None,
        sensing: torch.Tensor | Sensing | None,
    ) -> "Examples":
        """From a prior's arguments `effective_channels`, `example_nmse` and `example_sensing`."""
        G = check_complex("effective_channels", G, "BKN").detach()
        if G.ndim != 3:
            raise ValueError(
                f"effective_channels must have shape (frames, K, N), got {tuple(G.shape)}"
            )
        if (bad := ~(G.isfinite().all((1, 2)) & (G != 0).any((1, 2)))).any():
            raise ValueError(
                f"{int(bad.sum())} of {len(G)} frames of effective_channels are zero or not "
                f"finite, the first at index {int(bad.nonzero()[0])}"
            )
        if nmse is None and sensing is not None:
            raise ValueError("example_sensing colours the examples' errors; give example_nmse too")
        errors = _checked_nmse(0 if nmse is None else nmse, G)
        weights = ((_CLEAN_ENOUGH + errors.min()) / (_CLEAN_ENOUGH + errors)).square()
        weights = weights / weights.mean()
        colour = _colour(sensing, G, weights * errors)
        return cls(unit_power(G) * (1 + errors).sqrt()[:, None, None], errors, weights, colour)


def without_errors(
    covariance: torch.Tensor, colour: torch.Tensor, nmse: torch.Tensor, count: torch.Tensor | int
) -> torch.Tensor:
    """The likeliest covariance of channels, if `count` of them plus errors had this `covariance`.

    The errors' is `nmse` · `colour`. Where that is white, each eigenvalue loses `nmse`.
    """
    if nmse == 0:
        return covariance
    factor = torch.linalg.cholesky(colour)
    white = torch.linalg.solve_triangular(factor, covariance.to(factor), upper=False)
    values, V = torch.linalg.eigh(torch.linalg.solve_triangular(factor, white.mH, upper=False))
    V, values = factor @ V, torch.maximum(values - nmse, _LEAST_LEFT * nmse / count**0.5)
    return ((V * values.unsqueeze(-2)) @ V.mH).to(covariance)


def cluster_directions(
    G: torch.Tensor, per_frame: int, count: int, generator: torch.Generator | None
) -> tuple[torch.Tensor, torch.Tensor]:
    """k-means on the strongest `per_frame` unit vectors in each frame's rows, whatever their phase.

    Returns the `count` centres, and each vector's label.
    """
    if G.shape[1] > G.shape[2]:  # Whichever Gram matrix is the smaller.
        vectors = torch.linalg.eigh(G.mH @ G).eigenvectors[..., -per_frame:].mH.flatten(0, 1)
    else:
        strongest = torch.linalg.eigh(G @ G.mH).eigenvectors[..., -per_frame:]
        vectors = _unit((strongest.mH @ G).flatten(0, 1))
    generator = generator or torch.Generator().manual_seed(0)
    order = torch.randperm(len(vectors), generator=generator, device=generator.device)
    centres = vectors[order.repeat(-(-count // len(order)))[:count].to(G.device)]
    for _ in range(_CLUSTER_ROUNDS):
        overlap = vectors @ centres.mH
        labels = power(overlap).argmax(-1)
        # One power iteration on each cluster's covariance; an empty cluster keeps its centre.
        aligned = vectors * overlap.gather(1, labels[:, None]).conj()
        centres = _unit((1e-3 * centres).index_add(0, labels, aligned))
    return centres, labels


def expectation_maximisation(
    examples: Examples, num_components: int, generator: torch.Generator | None
) -> tuple[torch.Tensor, torch.Tensor]:
    """The weights `(C,)` and covariances `(C, K, N, N)`, for examples that are split into modes.

    It fits the examples as they are, and takes their errors out of each component at the end.
    """
    modes, nmse, weights, colour = examples
    B, K, N = modes.shape
    identity = torch.eye(N, device=modes.device)
    overall = torch.einsum("bkn,bkm->knm", weights[:, None, None] * modes, modes.conj()) / B
    overall = without_errors(overall, colour, (weights * nmse).mean(), B) + identity / B
    if num_components == 1:
        return weights.new_ones(1), overall.unsqueeze(0)
    labels = cluster_directions(modes, 1, num_components, generator)[1]
    shares = weights.new_zeros(B, num_components).scatter_(1, labels[:, None], weights[:, None])
    step = max(PIECE // (K * N * N), num_components)
    pieces = list(zip(modes.split(step), shares.split(step), weights.split(step), strict=True))
    precision, offset = None, shares.new_zeros(())
    for _ in range(_EM_ROUNDS):
        scatter = shares.new_zeros(num_components, K * N * N * 2)
        for piece, share, weight in pieces:
            outer = torch.view_as_real(piece.unsqueeze(-1) * piece.conj().unsqueeze(-2)).flatten(1)
            if precision is not None:
                share[:] = (offset - outer @ precision.mT).softmax(-1) * weight[:, None]
                share[share < 1e-6] = 0  # Denormal numbers would slow the product below.
            scatter.addmm_(share.mT, outer)
        counts = shares.sum(0) + _SHRINKAGE
        covariances = torch.view_as_complex(scatter.reshape(-1, K, N, N, 2))
        covariances.add_(overall, alpha=_SHRINKAGE).div_(counts[:, None, None, None])
        factor = torch.linalg.cholesky(covariances + _EM_NOISE * identity)
        offset = counts.log() - power(factor.diagonal(0, -2, -1)).log().sum((1, 2))
        precision = as_pairs(torch.cholesky_inverse(factor)).flatten(1)
    for covariance, level, count in zip(covariances, nmse @ shares / counts, counts, strict=True):
        covariance[:] = without_errors(covariance, colour, level, count)
    return counts / counts.sum(), covariances


def _checked_nmse(nmse: object, G: torch.Tensor) -> torch.Tensor:
    if not isinstance(nmse, Real | torch.Tensor) or (torch.is_tensor(nmse) and nmse.is_complex()):
        kind = nmse.dtype if torch.is_tensor(nmse) else type(nmse).__name__
        raise TypeError(f"example_nmse must be a real number or a real tensor, got {kind}")
    errors = torch.as_tensor(nmse, dtype=G.real.dtype, device=G.device).detach()
    if errors.shape not in ((), (len(G),)):
        raise ValueError(
            f"example_nmse must be one number or one for each of the {len(G)} frames, got shape "
            f"{tuple(errors.shape)}"
        )
    if len(wrong := errors[~(errors.isfinite() & (errors >= 0))]):
        raise ValueError(
            f"example_nmse must be a finite ratio of at least 0, not in dB, got {wrong[0]:g}"
        )
    return errors.expand(len(G))


def _colour(
    matrix: torch.Tensor | Sensing | None, G: torch.Tensor, shares: torch.Tensor
) -> torch.Tensor:
    """(AᴴA)⁻¹ with a mean diagonal of 1. If each frame has its own, their mean by `shares`."""
    B, K, N = G.shape
    if matrix is None:
        return torch.eye(N, dtype=torch.complex128, device=G.device).expand(K, N, N)
    sensing = as_sensing(matrix)
    suits = sensing.num_subcarriers in (None, K) and sensing.batch_shape in ((), (B,))
    if sensing.num_elements != N or not suits:
        raise ValueError(
            f"example_sensing must suit {B} frames of K = {K} and N = {N}, got weights of shape "
            f"{tuple(sensing.weights.shape)}"
        )
    A = sensing.to(G.device, torch.complex128).whitened().matrix.detach()
    A = A.reshape(-1, sensing.num_subcarriers or 1, *A.shape[-2:])
    if not A.isfinite().all() or (torch.linalg.matrix_rank(A, rtol=1e-7) < N).any():
        raise ValueError(
            f"example_sensing must be finite and of rank N = {N}: the examples must be "
            "least-squares estimates, made without a prior"
        )
    colours = torch.linalg.inv(A.mH @ A)
    colours = colours / colours.diagonal(0, -2, -1).real.mean((1, 2))[:, None, None, None]
    if sensing.batch_shape and shares.any():
        colours = colours * (shares / shares.mean())[:, None, None, None]
    return colours.mean(0).expand(K, N, N)


def _unit(vectors: torch.Tensor) -> torch.Tensor:
    return vectors / nonzero(power(vectors).sum(-1, keepdim=True)).sqrt()
