"""How much of a frame a fit leaves unexplained."""

import torch

from dmatorch._core.checks import is_eager
from dmatorch._core.linalg import norm
from dmatorch.receivers._batching import Problem


def relative_residual(
    problem: Problem, H: torch.Tensor, X: torch.Tensor, explained: torch.Tensor | None = None
) -> torch.Tensor:
    """‖y − ŷ‖ / ‖y‖ for ŷ[k,t,p] = Σ_n H[k,n] X[t,n] F[p,n]; X may be one column s.

    A least-squares fit can pass `explained` = ‖ŷ‖² to save forming ŷ. The difference of energies
    loses its digits when it is small, so those frames are still computed directly.
    """
    if explained is None or not is_eager(explained):
        if X.shape[-1] == 1:
            model = problem.sensing.apply(H).unsqueeze(2) * X.unsqueeze(1)
        else:
            model = (H.unsqueeze(2) * X.unsqueeze(1)).flatten(1, 2) @ problem.sensing.matrix.mT
        error = problem.y - model.reshape(problem.y.shape)
        return norm(error, 3) / problem.energy.sqrt()
    limit = 10 * torch.finfo(H.dtype).eps ** 0.5
    share = (problem.energy - explained) / problem.energy
    if not share.numel() or share.min().item() >= limit:
        return share.sqrt()
    index = (share < limit).nonzero().squeeze(-1)
    residual = share.clamp_min(limit).sqrt()
    exact = relative_residual(problem.select(index), H[index], X[index])
    return residual.index_put((index,), exact)
