"""Checks of a receiver's input. What cannot raise an error is replaced and flagged instead.

Flags are None where every frame is known to be good.
"""

import math
import warnings
from typing import Literal

import torch

from dmatorch._core.checks import check_complex, surely_finite
from dmatorch._core.linalg import norm, scaled
from dmatorch.system import Sensing, condition_number, singular_values

# What a receiver inverts: FᴴF as the paper's ALS does, F itself, or with a prior neither.
Inverts = Literal["gram", "matrix"] | None
# Frames whose norm lies within this factor of F's need no rescaling, which saves a pass over y.
_SAFE_RATIO = 2.0**10
# The relative error, about eps · condition², above which normal equations need more digits.
_GRAM_ERROR = 3e-4


def check_shapes(
    y: torch.Tensor,
    sensing: Sensing,
    pilots: torch.Tensor | None,
    init: torch.Tensor | None,
    inverts: Inverts,
) -> None:
    """Refuse dtypes and shapes that do not fit together."""
    K, T, M = check_complex("y", y, "KTP").shape[-3:]
    P, N, C = sensing.num_states, sensing.num_elements, sensing.num_chains
    if M != P * C:
        wanted = "number of states P" if C == 1 else f"samples a symbol, P·C with C = {C} chains"
        raise ValueError(
            f"y (..., K, T, P) and the training matrix (..., P, N) must agree on the {wanted}, "
            f"got {tuple(y.shape)} and {tuple(sensing.weights.shape)}"
        )
    if sensing.num_subcarriers not in (None, K):
        raise ValueError(
            f"the weights are for K = {sensing.num_subcarriers} subcarriers, and y (..., K, T, P) "
            f"has shape {tuple(y.shape)}"
        )
    if inverts == "gram" and sensing.per_subcarrier:
        raise ValueError(
            "the paper's ALS needs one F for all subcarriers, and these weights differ by "
            "subcarrier; use closed_form, or the layer without rank_one=False"
        )
    if inverts is not None and M < N:
        raise ValueError(
            "without a prior the training matrix needs at least as many states as elements "
            f"{'(P ≥ N)' if C == 1 else 'on a chain (P ≥ N/C)'}, got P = {P} and N = {N}"
            + ("" if C == 1 else f" on C = {C} chains")
        )
    if pilots is not None and check_complex("pilots", pilots, "T").shape[-1] > T:
        raise ValueError(
            f"pilots must hold the first 1 to T = {T} symbols on its last axis, "
            f"got shape {tuple(pilots.shape)}"
        )
    if init is not None and check_complex("init", init, "TN").shape[-2:] != (T, N):
        raise ValueError(f"init must have shape (..., {T}, {N}), got {tuple(init.shape)}")


def screen_matrix(
    sensing: Sensing, y: torch.Tensor, inverts: Inverts, eager: bool
) -> tuple[Sensing, torch.Tensor, torch.Tensor, torch.Tensor | None]:
    """The whitened sensing and y in one working dtype, the weights' norm, and which were usable.

    Unusable weights are replaced. The dtype is y's, unless ALS needs more digits for them.
    """
    strict = eager and not sensing.batch_shape
    eps = torch.finfo(y.dtype).eps
    P, n = sensing.num_states, sensing.num_elements // sensing.num_chains
    rank_limit = 1 / (max(P, n) * max(torch.finfo(sensing.weights.dtype).eps, eps))
    limit = min(rank_limit, eps**-0.5) if inverts == "gram" else rank_limit
    sensing = sensing.with_weights(sensing.weights.to(y).resolve_conj())
    axes = 2 + sensing.per_subcarrier
    size = norm(sensing.weights.detach(), axes)
    if strict and not 0 < size.item() < math.inf:
        raise ValueError(f"the training matrix must be finite and not zero, got norm {size.item()}")
    good = None if strict else size.isfinite() & (size > 0)
    finite = _replaced(sensing, good)
    white, y = finite.whitened(), finite.whiten(y)
    if inverts is not None:
        condition = condition_number(white)
        if good is not None:
            white = _replaced(white, good := good & (condition < limit))
            condition = torch.where(good, condition, 1)
        elif not condition.item() < limit:
            raise ValueError(_deficiency(white, condition.item(), rank_limit, limit))
        if inverts == "gram" and eager and condition.numel():
            white, y = _precise_enough(white, y, condition.max().item())
    if white is not sensing:
        size = norm(white.weights.detach(), axes)
    return white, y, size, good


def screen_pilots(pilots: torch.Tensor, eager: bool) -> tuple[torch.Tensor, torch.Tensor | None]:
    """Pilots that are safe to divide by, and which frames had such."""
    if eager and surely_finite(pilots.detach().log()):
        return pilots, None
    usable = pilots.isfinite() & (pilots != 0)
    if eager and not usable.all():
        raise ValueError(
            f"pilots must be finite and not zero, got {pilots[~usable][0].item()} at index "
            f"{tuple((~usable).nonzero()[0].tolist())}"
        )
    return torch.where(usable, pilots, 1), usable.all(-1)


def screen_frames(
    y: torch.Tensor, size: torch.Tensor, eager: bool
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor | None, torch.Tensor | None]:
    """Safe frames, their norms, what each was divided by if anything, and which were usable.

    A bad frame is replaced here, before it meets a parameter: masking it from the loss later
    would still leave NaN in the shared gradients.
    """
    if eager and len(y):
        norms = norm(y, 3)
        least, most = (norms.detach() / size).aminmax()
        if least.item() > 1 / _SAFE_RATIO and most.item() < _SAFE_RATIO:
            return y, norms, None, None
    peak = torch.view_as_real(y.detach()).abs().amax((1, 2, 3, 4))
    unit = (peak / size).log2().round().exp2()  # A power of two changes no digit.
    good = unit.isfinite() & (unit >= torch.finfo(unit.dtype).tiny)
    unit = torch.where(good, unit, 1)
    y = scaled(torch.where(good[:, None, None, None], y, size.reshape(-1, 1, 1, 1)), 1 / unit)
    return y, norm(y, 3), unit, good


def _replaced(sensing: Sensing, good: torch.Tensor | None) -> Sensing:
    if good is None:
        return sensing
    F, C = sensing.weights, sensing.num_chains
    stand_in = torch.eye(F.shape[-2], F.shape[-1] // C, dtype=F.dtype, device=F.device).tile(C)
    keep = good.reshape(*good.shape, *[1] * (2 + sensing.per_subcarrier))
    return sensing.with_weights(torch.where(keep, F, stand_in))


def _precise_enough(
    sensing: Sensing, y: torch.Tensor, condition: float
) -> tuple[Sensing, torch.Tensor]:
    """FᴴF has the square of F's condition number, which would put a floor under the error."""
    if condition**2 * torch.finfo(y.dtype).eps < _GRAM_ERROR:
        return sensing, y
    if y.dtype == torch.complex64 and y.device.type != "mps":
        return sensing.to(torch.complex128), y.to(torch.complex128)
    warnings.warn(
        f"the training matrix has a condition number of {condition:.3g}, at which rounding limits "
        f"the accuracy of ALS in {y.dtype}; closed_form and rank_one=True do not square it",
        RuntimeWarning,
        stacklevel=5,
    )
    return sensing, y


def _deficiency(sensing: Sensing, condition: float, rank_limit: float, limit: float) -> str:
    if condition < rank_limit:
        return (
            f"the training matrix is too close to rank-deficient for ALS in {sensing.weights.dtype}"
            f": its condition number is {condition:.3g}, and the limit {limit:.3g}; "
            "use more states, complex128 or closed_form"
        )
    values = singular_values(sensing)
    ranks = (values * rank_limit > values[..., :1]).sum(-1)
    k, c = divmod(int(ranks.argmin()), sensing.num_chains)
    where = f" on subcarrier {k}" * sensing.per_subcarrier
    where += f" for chain {c}" * (sensing.num_chains > 1)
    return (
        f"the training matrix must have full column rank {values.shape[-1]}, "
        f"got rank {int(ranks.min())}{where}"
    )
