"""The classical sparse estimators, on the directions that `GeometricPrior` uses."""

import math
from typing import Any

import torch

from dmatorch._core.checks import is_eager
from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import nonzero, norm, power
from dmatorch.receivers.priors._array_prior import ArrayPrior
from dmatorch.receivers.priors._directions import Dictionary, Inverse, dictionary_for
from dmatorch.receivers.priors._prior import Posterior, PriorContext
from dmatorch.receivers.priors._view import View
from dmatorch.system.hardware import DMA

# Nats a sample. On plane waves, rings gained up to 0.13; on curved ones, mostly over 0.3.
_CURVED_BY = 0.13
_MOST_STEPS = 32


class _SparsePrior(ArrayPrior):
    """An estimator that runs all its own iterations in each of the layer's.

    It predicts no error, since it cannot know what its few directions miss.
    """

    def __init__(
        self,
        shape: DMA | tuple[int, int],
        *,
        spacing: float | tuple[float, float] | None = None,
        waveguide: torch.Tensor | None = None,
        num_iterations: int = 24,
    ) -> None:
        super().__init__(shape, spacing=spacing, waveguide=waveguide)
        self.num_iterations = check_limit("num_iterations", num_iterations, "depth")

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"num_iterations": self.num_iterations}

    def posterior(self, context: PriorContext) -> Posterior:
        view = self._view(context)
        if self.dma.frequencies is not None:
            view = view.by_subcarrier()
        dictionary = dictionary_for(self.dma, view.sensing)
        return view.posterior(self._estimate(view, dictionary), None)

    def _estimate(self, view: View, dictionary: Dictionary) -> torch.Tensor:
        """H `(B, K, N)`."""
        raise NotImplementedError


class SBLPrior(_SparsePrior):
    """Sparse Bayesian learning, with one variance for each direction on all subcarriers.

    It takes `num_iterations` of MacKay's fixed-point update, and has nothing to train. `shape`,
    `spacing` and `waveguide` are those of `GeometricPrior`.
    """

    def _estimate(self, view: View, dictionary: Dictionary) -> torch.Tensor:
        variances = learned_variances(dictionary, view.y, view.noise, self.num_iterations)
        weights = dictionary.grid.to_nodes(variances)
        return dictionary.lmmse(weights, dictionary.invert(weights, view.noise), view.y)


class SOMPPrior(_SparsePrior):
    """Simultaneous orthogonal matching pursuit: all subcarriers share their directions.

    It picks at most `num_iterations` directions, each time the one that leaves the smallest
    residual, and stops once a pick explains no more than noise would. `shape`, `spacing` and
    `waveguide` are those of `GeometricPrior`.
    """

    def _estimate(self, view: View, dictionary: Dictionary) -> torch.Tensor:
        y, noise = _by_matrix(view), view.noise
        with torch.no_grad():
            waves = self._pick(view, dictionary)
        # A Gaussian gain for each pick keeps the fit of close neighbours from blowing up.
        count = power(waves[:, :1]).mean(-1).sum(-1).clamp_min(1)[..., None, None]
        seen = waves @ view.matrices.mT
        gram = seen @ seen.mH
        loading = 1e-5 * norm(seen, 2).square()[..., None, None]
        ridge = noise[:, None, None, None] * count + loading
        identity = torch.eye(gram.shape[-1], dtype=noise.dtype, device=noise.device)
        inverse = torch.linalg.inv_ex(gram + ridge * identity).inverse
        return (Inverse(inverse.mT, loading).apply(y @ seen.mH) @ waves).flatten(1, 2)

    def _pick(self, view: View, dictionary: Dictionary) -> torch.Tensor:
        """The waves `(B, K or 1, picks, N)` of each frame, with zeros after it has stopped."""
        grid, A, residual = dictionary.grid, view.matrices, _by_matrix(view)
        (B, K, M), N = view.y.shape, self.dma.num_elements
        outside = torch.eye(M, dtype=A.dtype, device=A.device).expand(B, A.shape[-3], M, M)
        least = 1e-4 * dictionary.by_direction(outside).mean((1, 2, 3)).unsqueeze(-1) + 1e-20
        # The best of about N directions explains this much of noise alone.
        threshold = (K + math.sqrt(2 * K * math.log(N)) + math.log(N)) * (view.noise + 1e-7)
        going, picks = torch.ones_like(threshold, dtype=torch.bool), list[torch.Tensor]()
        for _ in range(min(self.num_iterations, M)):
            q = dictionary.by_direction(residual.mT @ residual.conj()).flatten(1)
            s = dictionary.by_direction(outside).flatten(1) / A.shape[-3]
            gain, best = (q / (s + least)).max(-1)
            going = going & (gain > threshold) if picks else going
            picks.append(grid.waves(best).reshape(B, -1, 1, N) * going[:, None, None, None])
            new = picks[-1] @ A.mT @ outside.mT
            new = new / nonzero(norm(new, 2))[..., None, None]
            residual, outside = residual - residual @ new.mH @ new, outside - new.mT @ new.conj()
            if is_eager(going) and not going.any():
                break
        return torch.cat(picks, 2)


def steps_for(noise: torch.Tensor) -> torch.Tensor:
    """The steps `(B,)` that suit samples of unit power. More would fit their noise."""
    return (2 - 3 * noise.detach().log()).clamp(2, _MOST_STEPS)


def learned_variances(
    dictionary: Dictionary, y: torch.Tensor, noise: torch.Tensor, num_steps: int | torch.Tensor
) -> torch.Tensor:
    """The directions' variances `(B, 1, rows, columns)` by sparse Bayesian learning.

    Rings give it more ways to fit noise, so a frame keeps to plane waves unless curved ones make
    it much more likely.
    """
    curved = refined_variances(dictionary, y, noise, num_steps)
    if dictionary.plane is None:
        return curved
    plane = refined_variances(dictionary.plane, y, noise, num_steps)
    with torch.no_grad():
        gain = _log_likelihood(dictionary, curved, y, noise)
        gain = gain - _log_likelihood(dictionary.plane, plane, y, noise)
    plane = torch.nn.functional.pad(plane, (0, 0, 0, curved.shape[2] - plane.shape[2]))
    return torch.where((gain > _CURVED_BY * y.shape[2])[:, None, None, None], curved, plane)


def refined_variances(
    dictionary: Dictionary,
    y: torch.Tensor,
    noise: torch.Tensor,
    num_steps: int | torch.Tensor,
    start: torch.Tensor | None = None,
) -> torch.Tensor:
    """The variances after steps of MacKay's v ← v · q / s, from `start` or from all alike.

    With C the samples' covariance, a direction's atom a has q = |aᴴC⁻¹y|² and s = aᴴC⁻¹a. Each
    frame may have its own number of steps, whose fraction is a shorter last step.
    """
    grid, rows = dictionary.grid, y.unsqueeze(2 if dictionary.per_subcarrier else 1)
    even = noise.new_full((len(y), 1, *grid.size), 1 / math.prod(grid.size))
    variances = even if start is None else start
    most = num_steps
    if isinstance(most, torch.Tensor):
        most = math.ceil(most.max()) if is_eager(most) else _MOST_STEPS
    for step in range(most):
        inverse = dictionary.invert(grid.to_nodes(variances), noise)
        solved = inverse.apply(rows)
        if dictionary.per_subcarrier:
            q = dictionary.summed(power(dictionary.correlate(solved.squeeze(2))))
        else:
            q = dictionary.by_direction(solved.mT @ solved.conj() / y.shape[1])
        s = dictionary.by_direction(inverse.matrix)
        ratio = q / (s + 1e-6 * s.mean((2, 3), keepdim=True) + 1e-20)
        if isinstance(num_steps, torch.Tensor):
            ratio = ratio ** (num_steps - step).clamp(0, 1)[:, None, None, None]
        variances = (variances * ratio).clamp(1e-14, 1e6)
    return variances


def _log_likelihood(
    dictionary: Dictionary, variances: torch.Tensor, y: torch.Tensor, noise: torch.Tensor
) -> torch.Tensor:
    """That of one subcarrier `(B,)`, up to a constant."""
    inverse = dictionary.invert(dictionary.grid.to_nodes(variances), noise).matrix
    rows = y.unsqueeze(2 if dictionary.per_subcarrier else 1)
    distance = (rows.conj() * (rows @ inverse.mT)).real.sum(-1).mean((1, 2))
    return torch.linalg.slogdet(inverse).logabsdet.mean(1) - distance


def _by_matrix(view: View) -> torch.Tensor:
    """The samples, with the subcarriers of each of `_matrices` together, `(B, K or 1, ·, M)`."""
    return view.y.unsqueeze(2 if view.sensing.per_subcarrier else 1)
