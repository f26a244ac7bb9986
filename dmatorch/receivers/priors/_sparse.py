"""The classical sparse estimators, on the directions that `GeometricPrior` uses."""

import math
from typing import Any

import torch

from dmatorch._core.checks import is_eager
from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import nonzero, norm, power
from dmatorch.receivers.priors._array_prior import ArrayPrior
from dmatorch.receivers.priors._directions import Dictionary, DirectionGrid, Inverse
from dmatorch.receivers.priors._prior import Posterior, PriorContext
from dmatorch.receivers.priors._view import View
from dmatorch.system.hardware import DMA


class _SparsePrior(ArrayPrior):
    """An estimator that runs all its own iterations in each of the layer's."""

    def __init__(
        self,
        array: DMA | tuple[int, int],
        *,
        spacing: float | tuple[float, float] | None = None,
        waveguide: torch.Tensor | None = None,
        num_iterations: int = 24,
    ) -> None:
        super().__init__(array, spacing=spacing, waveguide=waveguide)
        self.num_iterations = check_limit("num_iterations", num_iterations, "depth")

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"num_iterations": self.num_iterations}

    def posterior(self, context: PriorContext) -> Posterior:
        view = self._view(context)
        grid = DirectionGrid(self.dma, view.y)
        dictionary = Dictionary(grid, view.sensing.weights, context.per_subcarrier)
        return view.posterior(*self._estimate(view, dictionary))

    def _estimate(self, view: View, dictionary: Dictionary) -> tuple[torch.Tensor, torch.Tensor]:
        """H, and the variance of its error."""
        raise NotImplementedError


class SBLPrior(_SparsePrior):
    """Sparse Bayesian learning, with one variance for each direction on all subcarriers.

    It takes `num_iterations` of MacKay's fixed-point update, and has nothing to train. `array`,
    `spacing` and `waveguide` are those of `GeometricPrior`.
    """

    def _estimate(self, view: View, dictionary: Dictionary) -> tuple[torch.Tensor, torch.Tensor]:
        grid, y = dictionary.grid, _by_matrix(view)
        variances = view.noise.new_full((len(y), 1, *grid.size), 1 / math.prod(grid.size))
        for _ in range(self.num_iterations):
            inverse = dictionary.invert(grid.to_nodes(variances), view.noise)
            solved = inverse.apply(y)
            q = _by_direction(dictionary, solved.mT @ solved.conj() / y.shape[2])
            s = _by_direction(dictionary, inverse.matrix)
            ratio = q / (s + 1e-6 * s.mean((2, 3), keepdim=True) + 1e-20)
            variances = (variances * ratio).clamp(1e-14, 1e6)
        weights = grid.to_nodes(variances)
        inverse = dictionary.invert(weights, view.noise)
        # With R the covariance of H, the error's is R − R Aᴴ C⁻¹ A R.
        spread = grid.superpose(weights.unsqueeze(2) * grid.at_nodes(_matrices(view)).conj())
        explained = (spread.conj() * (inverse.matrix.mT @ spread)).real.sum(2).mean((1, 2))
        total = variances.sum((1, 2, 3))
        error = torch.maximum(total - explained, 1e-6 * total)
        return dictionary.lmmse(weights, inverse, view.y), error


class SOMPPrior(_SparsePrior):
    """Simultaneous orthogonal matching pursuit: all subcarriers share their directions.

    It picks at most `num_iterations` directions, each time the one that leaves the smallest
    residual, and stops once a pick explains no more than noise would. `array`, `spacing` and
    `waveguide` are those of `GeometricPrior`.
    """

    def _estimate(self, view: View, dictionary: Dictionary) -> tuple[torch.Tensor, torch.Tensor]:
        y, noise = _by_matrix(view), view.noise
        with torch.no_grad():
            waves = self._pick(view, dictionary).unsqueeze(1)
        # A Gaussian gain for each pick keeps the fit of close neighbours from blowing up.
        count = power(waves).mean(-1).sum(-1).clamp_min(1)[..., None, None]
        seen = waves @ _matrices(view).mT
        gram = seen @ seen.mH
        loading = 1e-5 * norm(seen, 2).square()[..., None, None]
        ridge = noise[:, None, None, None] * count + loading
        identity = torch.eye(gram.shape[-1], dtype=noise.dtype, device=noise.device)
        inverse = torch.linalg.inv_ex(gram + ridge * identity).inverse
        H = (Inverse(inverse.mT, loading).apply(y @ seen.mH) @ waves).flatten(1, 2)
        let_in = noise * (waves.conj() * (inverse @ waves)).real.sum(2).mean((1, 2)).abs()
        left = power(view.y - view.sensing.apply(H)).mean((1, 2))
        unused = (1 - count.flatten() / y.shape[-1]).clamp_min(1 / y.shape[-1])
        return H, let_in + (left / unused - noise).clamp_min(1e-3 * noise)

    def _pick(self, view: View, dictionary: Dictionary) -> torch.Tensor:
        """The waves `(B, picks, N)` of each frame, with zeros after it has stopped."""
        grid, A, residual = dictionary.grid, _matrices(view), _by_matrix(view)
        (B, K, M), N = view.y.shape, self.dma.num_elements
        outside = torch.eye(M, dtype=A.dtype, device=A.device).expand(B, A.shape[-3], M, M)
        least = 1e-4 * _by_direction(dictionary, outside).mean((1, 2, 3)).unsqueeze(-1) + 1e-20
        # The best of about N directions explains this much of noise alone.
        threshold = (K + math.sqrt(2 * K * math.log(N)) + math.log(N)) * (view.noise + 1e-7)
        going, picks = torch.ones_like(threshold, dtype=torch.bool), list[torch.Tensor]()
        for _ in range(min(self.num_iterations, M)):
            q = _by_direction(dictionary, residual.mT @ residual.conj()).flatten(1)
            s = _by_direction(dictionary, outside).flatten(1) / A.shape[-3]
            gain, best = (q / (s + least)).max(-1)
            going = going & (gain > threshold) if picks else going
            picks.append(grid.waves(best) * going.unsqueeze(-1))
            new = picks[-1][:, None, None] @ A.mT @ outside.mT
            new = new / nonzero(norm(new, 2))[..., None, None]
            residual, outside = residual - residual @ new.mH @ new, outside - new.mT @ new.conj()
            if is_eager(going) and not going.any():
                break
        return torch.stack(picks, 1)


def _matrices(view: View) -> torch.Tensor:
    """The weights `(..., K or 1, M, N)`."""
    sensing = view.sensing
    return sensing.weights if sensing.per_subcarrier else sensing.weights.unsqueeze(-3)


def _by_matrix(view: View) -> torch.Tensor:
    """The samples, with the subcarriers of each of `_matrices` together, `(B, K or 1, ·, M)`."""
    return view.y.unsqueeze(2 if view.sensing.per_subcarrier else 1)


def _by_direction(dictionary: Dictionary, matrices: torch.Tensor) -> torch.Tensor:
    return dictionary.grid.from_nodes(dictionary.quadratic_forms(matrices)).abs()
