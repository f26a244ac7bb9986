"""The channels that a prior is fitted to, which may be estimates with errors of their own."""

from numbers import Real
from typing import NamedTuple

import torch

from dmatorch._core.checks import check_complex
from dmatorch._core.linalg import unit_power
from dmatorch.system import Sensing, as_sensing

# Examples whose NMSE is well below this count alike, and noisier ones for less.
_CLEAN_ENOUGH = 0.05
# What is left of a direction that the examples' errors hide, in standard errors of its power.
_LEAST_LEFT = 0.25


class Examples(NamedTuple):
    """`G (frames, K, N)`: channels of unit mean power, plus errors of power `nmse (frames,)`."""

    G: torch.Tensor
    nmse: torch.Tensor
    weights: torch.Tensor  # (frames,), with a mean of 1
    colour: torch.Tensor | None  # (K, N, N): the errors' covariance for an NMSE of 1


def checked_examples(
    effective_channels: torch.Tensor,
    nmse: float | torch.Tensor | None,
    sensing: torch.Tensor | Sensing | None,
) -> Examples:
    """From a prior's arguments `effective_channels`, `example_nmse` and `example_sensing`."""
    G = check_complex("effective_channels", effective_channels, "BKN").detach()
    if G.ndim != 3:
        raise ValueError(f"effective_channels must have shape (frames, K, N), got {tuple(G.shape)}")
    bad = ~(G.isfinite().all((1, 2)) & (G != 0).any((1, 2)))
    if bad.any():
        raise ValueError(
            f"{int(bad.sum())} of {len(G)} frames of effective_channels are zero or not finite, "
            f"the first at index {int(bad.nonzero()[0])}"
        )
    if nmse is None:
        if sensing is not None:
            raise ValueError("example_sensing colours the examples' errors; give example_nmse too")
        ones = G.real.new_ones(len(G))
        return Examples(unit_power(G), 0 * ones, ones, None)
    errors = _checked_nmse(nmse, G)
    weights = ((_CLEAN_ENOUGH + errors.min()) / (_CLEAN_ENOUGH + errors)).square()
    weights = weights / weights.mean()
    colour = _colour(sensing, G, weights * errors)
    return Examples(unit_power(G) * (1 + errors).sqrt()[:, None, None], errors, weights, colour)


def without_errors(
    covariance: torch.Tensor, colour: torch.Tensor, nmse: torch.Tensor, count: torch.Tensor | int
) -> torch.Tensor:
    """The likeliest covariance of channels, if `count` of them plus errors had this `covariance`.

    The errors' is `nmse` · `colour`. Where that is white, each eigenvalue loses `nmse`.
    """
    factor = torch.linalg.cholesky(colour)
    white = torch.linalg.solve_triangular(factor, covariance.to(factor), upper=False)
    values, V = torch.linalg.eigh(torch.linalg.solve_triangular(factor, white.mH, upper=False))
    V, values = factor @ V, torch.maximum(values - nmse, _LEAST_LEFT * nmse / count**0.5)
    return ((V * values.unsqueeze(-2)) @ V.mH).to(covariance)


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
    if (
        sensing.num_elements != N
        or sensing.num_subcarriers not in (None, K)
        or sensing.batch_shape not in ((), (B,))
    ):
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
    colours = colours / colours.diagonal(dim1=-2, dim2=-1).real.mean((1, 2))[:, None, None, None]
    if sensing.batch_shape and shares.any():
        colours = colours * (shares / shares.mean())[:, None, None, None]
    return colours.mean(0).expand(K, N, N)
