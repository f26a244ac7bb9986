"""Errors of an estimate against the truth."""

import math

import torch

from dmatorch._core.checks import check_complex, check_count
from dmatorch._core.linalg import power
from dmatorch.system import Constellation, ResourceGrid


def nmse(estimate: torch.Tensor, truth: torch.Tensor, *, num_axes: int = 2) -> torch.Tensor:
    """‖estimate − truth‖² / ‖truth‖² for each frame, with no alignment to the truth.

    A frame is the last `num_axes` axes: 2 for G or H, 1 for m. Average first and then take dB,
    as `nmse_db` does. An invalid frame's estimate is 0, so it counts as 1. A frame whose truth
    is zero or not finite gives NaN, and no gradient.

    >>> nmse(torch.full((3, 8, 16), 1.1 + 0j), torch.ones(3, 8, 16) + 0j)
    tensor([0.0100, 0.0100, 0.0100])
    """
    axes = tuple(range(-check_count("num_axes", num_axes), 0))
    _check_pair(estimate, truth, "KN"[-num_axes:])
    peak = truth.detach().abs().amax(axes, keepdim=True)
    usable = peak.isfinite() & (peak > 0)
    unit = torch.where(usable, peak, 1)
    truth = torch.where(usable, truth, 1) / unit
    error = torch.where(usable, estimate, 0) / unit - truth
    ratio = power(error).sum(axes) / power(truth).sum(axes)
    return torch.where(usable.squeeze(axes), ratio, torch.nan)


def nmse_db(estimate: torch.Tensor, truth: torch.Tensor, *, num_axes: int = 2) -> torch.Tensor:
    """`nmse`, averaged over all frames and then put in dB. It also serves as a loss."""
    return 10 * nmse(estimate, truth, num_axes=num_axes).mean().log10()


def ser(
    symbols: torch.Tensor,
    truth: torch.Tensor,
    constellation: Constellation,
    *,
    num_pilots: int = 1,
    grid: ResourceGrid | None = None,
) -> torch.Tensor:
    """Each frame's share `(...)` of data symbols that are decided wrongly.

    The pilots are left out, so a frame of pilots alone gives NaN. A symbol that is not finite or
    exactly 0, as in an invalid frame, is an error. For symbols `(..., U, K, T)`, give their `grid`
    in place of `num_pilots`; the result is then `(..., U)`.
    """
    _check_pair(symbols, truth, "T")
    if grid is not None:
        _check_on_grid(truth, grid)
        symbols, truth, num_pilots = symbols[..., ~grid.mask], truth[..., ~grid.mask], 0
    if check_count("num_pilots", num_pilots, minimum=0) > truth.shape[-1]:
        raise ValueError(f"num_pilots must be at most T = {truth.shape[-1]}, got {num_pilots}")
    symbols, truth = symbols[..., num_pilots:], truth[..., num_pilots:]
    wrong = constellation.demodulate(symbols) != constellation.demodulate(truth)
    return (wrong | (symbols == 0) | ~symbols.isfinite()).to(symbols.real.dtype).mean(-1)


def ber(
    llrs: torch.Tensor, truth: torch.Tensor, constellation: Constellation, grid: ResourceGrid
) -> torch.Tensor:
    """Each user's share `(..., U)` of data bits whose `llrs (..., U, K, T, bits)` are wrong.

    `truth` holds the symbols `(..., U, K, T)`. An LLR of 0, as in an invalid frame, is a guess and
    counts as half an error.
    """
    return ((1 - _agreement(llrs, truth, constellation, grid).sign()) / 2).mean((-2, -1))


def bit_information(
    llrs: torch.Tensor, truth: torch.Tensor, constellation: Constellation, grid: ResourceGrid
) -> torch.Tensor:
    """The bits a data symbol `(..., U)` that a decoder gets from `llrs`, taken as they are.

    It is the number of bits less their cross-entropy, so overconfidence costs, and its negative
    serves as a loss. The arguments are those of `ber`.
    """
    agreement = _agreement(llrs, truth, constellation, grid)
    return (1 + torch.nn.functional.logsigmoid(agreement) / math.log(2)).sum(-1).mean(-1)


def _agreement(
    llrs: torch.Tensor, truth: torch.Tensor, constellation: Constellation, grid: ResourceGrid
) -> torch.Tensor:
    """The data's LLRs `(..., U, data, bits)`, positive where they favour the true bit."""
    _check_on_grid(truth, grid)
    if llrs.shape != (shape := (*truth.shape, constellation.bits_per_symbol)):
        raise ValueError(f"llrs must have shape {shape} for this truth, got {tuple(llrs.shape)}")
    data = ~grid.mask
    return llrs[..., data, :] * (2 * constellation.bits(truth[..., data]) - 1)


def _check_on_grid(truth: torch.Tensor, grid: ResourceGrid) -> None:
    size = (grid.num_users, grid.num_subcarriers, grid.num_symbols)
    if check_complex("the truth", truth, "UKT").shape[-3:] != size:
        raise ValueError(f"the truth must end in the grid's {size}, got {tuple(truth.shape)}")


def _check_pair(estimate: torch.Tensor, truth: torch.Tensor, axes: str) -> None:
    check_complex("the estimate", estimate, axes)
    check_complex("the truth", truth, axes)
    sizes = zip(reversed(truth.shape), reversed(estimate.shape), strict=False)
    fits = all(a == b or (a == 1 and axis >= len(axes)) for axis, (a, b) in enumerate(sizes))
    if truth.ndim > estimate.ndim or not fits:
        raise ValueError(
            "the truth must have the estimate's shape, or batch axes that broadcast to it, got "
            f"{tuple(truth.shape)} and {tuple(estimate.shape)}"
        )
