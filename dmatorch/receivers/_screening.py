"""Checks of a receiver's input. What cannot raise an error is replaced and flagged instead.

Flags are None where every frame is known to be good.
"""

import math
from typing import Any, Literal, NamedTuple

import torch

from dmatorch._core.checks import within
from dmatorch._core.linalg import energy, nonzero, norm, scaled
from dmatorch.system import Sensing, as_sensing, condition_number, factorise, singular_values

# What a receiver inverts: FᴴF as the paper's ALS does, F itself, or with a prior neither.
Inverts = Literal["gram", "matrix"] | None
# Frames whose norm lies within this factor of F's need no rescaling, which saves a pass over y.
_SAFE_RATIO = 2.0**10
# The relative error, about eps · condition², above which normal equations need more digits.
_GRAM_ERROR = 3e-4


def check_shapes(y: torch.Tensor, sensing: Sensing, pilots: torch.Tensor | None) -> None:
    """Refuse shapes that do not fit together."""
    (K, T, M), C = y.shape[-3:], sensing.num_chains
    if sensing.num_samples != M:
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
    if pilots is not None and pilots.shape[-1] > T:
        raise ValueError(
            f"pilots must hold the first 1 to T = {T} symbols on its last axis, "
            f"got shape {tuple(pilots.shape)}"
        )


class Screened(NamedTuple):
    """Weights that are safe to compute on, in the working dtype. Unusable ones are replaced."""

    noisy: Sensing  # whose `whiten` the frames need
    white: Sensing
    good: torch.Tensor | None  # which were usable
    # Of one good matrix for all frames: its norm, and its `Factorisation` if that is needed.
    size: float | None = None
    factors: Any = None


class MatrixScreen(NamedTuple):
    """Screens weights for frames of this `dtype`, which ALS may have to widen."""

    dtype: torch.dtype
    device: torch.device
    inverts: Inverts
    eager: bool

    def __call__(self, training_matrix: torch.Tensor | Sensing) -> Screened:
        sensing, eps = as_sensing(training_matrix), torch.finfo(self.dtype).eps
        _check_invertible(sensing, self.inverts)
        P, n = sensing.num_states, sensing.num_elements // sensing.num_chains
        rank_limit = limit = 1 / (max(P, n) * max(torch.finfo(sensing.weights.dtype).eps, eps))
        if self.inverts == "gram":  # FᴴF has the square of F's condition number.
            limit = min(limit, eps**-0.5, (_GRAM_ERROR / torch.finfo(torch.float64).eps) ** 0.5)
        sensing = sensing.with_weights(sensing.weights.to(self.device, self.dtype).resolve_conj())
        size, good = _norm(sensing), None
        if sensing.batch_shape or not self.eager:
            sensing = _replaced(sensing, good := size.isfinite() & (size > 0))
        elif not within(size, 0, math.inf):
            raise ValueError(f"the training matrix must be finite and not zero, got norm {size:g}")
        white = sensing.whitened()
        if self.inverts is not None:
            condition = condition_number(white)
            if good is not None:
                white = _replaced(white, good := good & (condition < limit))
                condition = torch.where(good, condition, 1)
            elif not within(condition, 0, limit):
                raise ValueError(_deficiency(white, condition.item(), rank_limit, limit))
            squares = self.inverts == "gram" and self.eager
            if squares and not within(condition, 0, (_GRAM_ERROR / eps) ** 0.5):
                white = white.to(torch.complex128)
        if good is not None:
            return Screened(sensing, white, good)
        factors = None if self.inverts is None else factorise(white)
        return Screened(sensing, white, None, _norm(white).item(), factors)


def screen_pilots(pilots: torch.Tensor, eager: bool) -> tuple[torch.Tensor, torch.Tensor | None]:
    """Pilots that are safe to divide by, and which frames had such."""
    least = torch.finfo(pilots.dtype).tiny ** 0.5
    if eager and within(pilots, least, 1 / least):
        return pilots, None
    usable = (pilots.abs() > least) & (pilots.abs() < 1 / least)
    if eager and not usable.all():
        raise ValueError(
            f"pilots must be finite and not zero, got {pilots[~usable][0].item()} at index "
            f"{tuple((~usable).nonzero()[0].tolist())}"
        )
    return torch.where(usable, pilots, 1), usable.all(-1)


def carry_pilots(y: torch.Tensor, pilots: torch.Tensor) -> torch.Tensor:
    """Which frames `(B,)` can have begun with these two or more `pilots (B, ·)`.

    What the pilots do not explain of their samples should be noise. Under other symbols it
    resembles the part that they do explain or, if that has cancelled, it is stronger.
    """
    rows = y.detach()[:, :, : pilots.shape[1]].transpose(1, 2).flatten(2)
    others, width = rows.shape[1] - 1, rows.shape[2]
    if width == 1:  # One sample a symbol cannot tell noise from signal.
        return torch.ones_like(pilots[:, 0], dtype=torch.bool)
    unit = scaled(pilots.detach(), 1 / norm(pilots.detach(), 1)).unsqueeze(2)
    explained = unit.mH @ rows
    stray = rows - unit * explained
    signal, left = energy(explained, 2), energy(stray, 2)
    alike = energy(stray @ scaled(explained, 1 / nonzero(signal.sqrt())).mH, 2)
    freedom = others * (width - 1)
    noise = (left - alike).clamp_min(0) / freedom
    # Real links are never exact, and this much moves G by about a hundredth of its power.
    harmless = min(0.01 * others, 0.1) * signal
    resembles = alike > harmless + beyond_chance(others, freedom) * noise
    return ~resembles & (left <= beyond_chance(others * width, width) * signal / width)


def beyond_chance(count: int, freedom: int) -> float:
    """The energy that `count` samples of noise pass about once in a million frames, in units of
    a variance that was measured on `freedom` others."""
    known = count + 5 * math.sqrt(count) + 9
    if freedom < 1:
        return 1e30
    return known * math.exp(min(5 / math.sqrt(freedom) + 9 / freedom, 30))


def screen_frames(
    y: torch.Tensor, sensing: Sensing, size: Any, eager: bool
) -> tuple[torch.Tensor, torch.Tensor, Any, Any]:
    """Safe frames, their norms, what each was divided by if anything, and which were usable.

    `size` is the weights' norm, if known. A bad frame is replaced here, before it meets a
    parameter: masking it from the loss later would still leave NaN in the shared gradients.
    """
    if eager:
        norms = norm(y, 3)
        ratios, level = (norms, size) if size else (norms / _norm(sensing), 1.0)
        if within(ratios, level / _SAFE_RATIO, level * _SAFE_RATIO):
            return y, norms, None, None
    size = _norm(sensing)
    peak = torch.view_as_real(y.detach()).abs().amax((1, 2, 3, 4))
    unit = (peak / size).log2().round().exp2()  # A power of two changes no digit.
    good = unit.isfinite() & (unit >= torch.finfo(unit.dtype).tiny)
    unit = torch.where(good, unit, 1)
    y = scaled(torch.where(good[:, None, None, None], y, size.reshape(-1, 1, 1, 1)), 1 / unit)
    return y, norm(y, 3), unit, good


def _norm(sensing: Sensing) -> torch.Tensor:
    return norm(sensing.weights.detach(), 2 + sensing.per_subcarrier)


def _check_invertible(sensing: Sensing, inverts: Inverts) -> None:
    P, N, C = sensing.num_states, sensing.num_elements, sensing.num_chains
    if inverts == "gram" and sensing.per_subcarrier:
        raise ValueError(
            "the paper's ALS needs one F for all subcarriers, and these weights differ by "
            "subcarrier; use closed_form, or the layer without rank_one=False"
        )
    if inverts is not None and P * C < N:
        raise ValueError(
            "without a prior the training matrix needs at least as many states as elements "
            f"{'(P ≥ N)' if C == 1 else 'on a chain (P ≥ N/C)'}, got P = {P} and N = {N}"
            + ("" if C == 1 else f" on C = {C} chains")
        )


def _replaced(sensing: Sensing, good: torch.Tensor) -> Sensing:
    F, C = sensing.weights, sensing.num_chains
    stand_in = torch.eye(F.shape[-2], F.shape[-1] // C, dtype=F.dtype, device=F.device).tile(C)
    keep = good.reshape(*good.shape, *[1] * (2 + sensing.per_subcarrier))
    return sensing.with_weights(torch.where(keep, F, stand_in))


def _deficiency(sensing: Sensing, condition: float, rank_limit: float, limit: float) -> str:
    if condition < rank_limit:
        return (
            f"the training matrix is too close to rank-deficient for ALS in {sensing.weights.dtype}"
            f": its condition number is {condition:.3g}, and the limit {limit:.3g}; "
            "use more states, complex128, closed_form or the default layer"
        )
    values = singular_values(sensing)
    ranks = (values * rank_limit > values[..., :1]).sum(-1)
    k, c = divmod(int(ranks.argmin()), sensing.num_chains)
    where = f" on subcarrier {k}" if sensing.per_subcarrier else ""
    if sensing.num_chains > 1:
        where += f" for chain {c}"
    return (
        f"the training matrix must have full column rank {values.shape[-1]}, "
        f"got rank {int(ranks.min())}{where}"
    )
