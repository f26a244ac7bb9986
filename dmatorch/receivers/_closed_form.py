"""The maximum-likelihood receiver for a training matrix of full column rank."""

from functools import partial

import torch

from dmatorch.receivers._batching import solve_frames
from dmatorch.receivers._estimate import Estimate
from dmatorch.receivers._rank_one import solve_least_squares
from dmatorch.receivers._symbols import check_constellation
from dmatorch.system import Constellation, Sensing


def closed_form(
    y: torch.Tensor,
    training_matrix: torch.Tensor | Sensing,
    pilots: torch.Tensor,
    *,
    constellation: Constellation | None = None,
) -> Estimate:
    """The maximum-likelihood G and s for unconstrained symbols, with no alternation.

    Projected on an orthonormal basis of F's columns, the T × KN unfolding of a frame is rank one
    plus white noise; its leading pair gives s and G. With a `constellation`, the symbols are
    decided and G is fitted again to the decisions.

    Args:
        y: frames `(..., K, T, M)`.
        training_matrix: F `(P, N)` or `(..., P, N)`, of full column rank, or a `Sensing`. One
            `Sensing` that serves many calls is factorised only once.
        pilots: the known first symbols `(..., 1 to T)`.
    """
    check_constellation(constellation)
    solver = partial(solve_least_squares, depth=0, constellation=constellation)
    return solve_frames(solver, y, training_matrix, pilots, inverts="matrix")
