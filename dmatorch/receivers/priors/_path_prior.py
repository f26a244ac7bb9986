"""Priors for the near field and for wide bands: paths off the grid, and a polar grid's SOMP."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from dmatorch._core.limits import check_limit
from dmatorch.receivers.priors._array_prior import ArrayPrior
from dmatorch.receivers.priors._geometric import GeometricPrior
from dmatorch.receivers.priors._path_fit import Found, Samples
from dmatorch.receivers.priors._path_search import PolarGrid
from dmatorch.receivers.priors._prior import Posterior, PriorContext
from dmatorch.receivers.priors._view import View
from dmatorch.system import PathModel
from dmatorch.system.hardware import DMA

_MOST_PATHS = 64
_ROUNDING = 8  # The least noise that paths are fitted down to, in units of the dtype's precision.
_REST_STEPS = 6


class _State(NamedTuple):
    grid: PolarGrid
    found: Found


class _Answer(NamedTuple):
    """What the paths say of each frame. Their axes are padded to `max_paths`."""

    theta: torch.Tensor
    count: torch.Tensor
    gains: torch.Tensor
    covariance: torch.Tensor
    channel: torch.Tensor
    variance: torch.Tensor
    has_rest: torch.Tensor


class PathPrior(ArrayPrior):
    """A channel as a few spherical waves, whose number, directions, distances and delays it finds.

    It searches a polar grid for the strongest wave that is left, refines all waves off the grid,
    and repeats until none stands out. They come back as `estimate.paths`. Where they do not
    explain a frame, a `GeometricPrior` estimates the diffuse rest. It needs no training.

    Gradients pass through the last steps of the refinement, and not through the search.

    Args:
        array: a `DMA`, or a shape `(D, L)`. With the DMA's `frequencies`, waves squint and delays
            are in seconds. Without a waveguide, the paths are those of G itself.
        spacing: in wavelengths: one number, or (between waveguides, along a waveguide).
        waveguide: the array's m `(N,)`.
        max_paths: L, the most paths in a frame.
    """

    def __init__(
        self,
        array: DMA | tuple[int, int],
        *,
        spacing: float | tuple[float, float] | None = None,
        waveguide: torch.Tensor | None = None,
        max_paths: int = 12,
    ) -> None:
        super().__init__(array, spacing=spacing, waveguide=waveguide)
        self.max_paths = check_limit("max_paths", max_paths, "depth")
        if self.max_paths > _MOST_PATHS:
            raise ValueError(f"max_paths is too large: the limit is {_MOST_PATHS}, got {max_paths}")
        self.rest = GeometricPrior(self.dma)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "dma" and "rest" in self._modules:
            self.rest.dma = value

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"max_paths": self.max_paths}

    def posterior(self, context: PriorContext) -> Posterior:
        view = self._view(context)
        samples, B = _samples(self.dma, view, context), len(view.y)
        model = samples.model
        if context.state is None:
            empty = Found(
                view.noise.new_zeros(B, self.max_paths, 4), view.noise.new_zeros(B).long()
            )
            grid, found = PolarGrid(model, samples.matrices.detach()), empty
        else:
            grid, found = context.state
        shape = view.factor[0, 0].abs() / view.factor[0, 0].abs().square().mean().sqrt()
        pieces = [_solve(some, grid, found, context, shape.detach()) for some in samples.pieces()]
        answer = _Answer(*map(torch.cat, zip(*pieces, strict=True)))
        state = _State(grid, Found(answer.theta.detach(), answer.count))
        posterior = self._with_rest(
            view.posterior(answer.channel, answer.variance, state), answer, context
        )
        if not context.is_last:
            return posterior
        m = view.y.new_ones(1) if self.dma.waveguide is None else self.dma.waveguide.to(view.y)
        unit = view.factor.abs().amax((1, 2)) / m.abs().max() * context.scale
        paths = model.describe(answer.theta, answer.gains, answer.covariance)
        assert paths.gain_error is not None
        gain, error = paths.gain * unit[:, None], paths.gain_error * unit[:, None].detach()
        return replace(posterior, paths=replace(paths, gain=gain, gain_error=error))

    def _with_rest(self, paths: Posterior, answer: _Answer, context: PriorContext) -> Posterior:
        """The `paths`' posterior, plus that of what they leave in the frames that have a rest."""
        frames = answer.has_rest.nonzero().flatten()
        if not len(frames):
            return paths
        A, left = context.training_matrix, context.observation - context.sensing.apply(paths.mean)
        part = PriorContext(
            observation=left[frames],
            training_matrix=A[frames] if context.sensing.batch_shape else A,
            noise_variance=context.noise_variance[frames],
            previous=None,
            iteration=0,
            per_subcarrier=context.per_subcarrier,
        )
        for iteration in range(1, _REST_STEPS + 1 if context.is_last else 3):
            rest = self.rest(part)
            part = replace(part, previous=rest.mean, iteration=iteration, state=rest.state)
        assert paths.variance is not None
        mean = paths.mean.index_add(0, frames, rest.mean)
        return replace(
            paths, mean=mean, variance=paths.variance.index_add(0, frames, rest.variance)
        )


def _samples(dma: DMA, view: View, context: PriorContext) -> Samples:
    K, matrices = view.y.shape[1], view.matrices
    active = getattr(context, "active", None)
    if active is None:
        active = torch.ones(K, dtype=torch.bool, device=view.y.device)
    noise = view.noise.clamp_min(_ROUNDING * torch.finfo(view.noise.dtype).eps)
    matrices = matrices.reshape(-1, *matrices.shape[-3:])
    y, frames = view.y * active.unsqueeze(-1), torch.arange(len(noise), device=noise.device)
    return Samples(PathModel(dma, K), matrices, y, noise, active, frames)


def _solve(
    samples: Samples, grid: PolarGrid, start: Found, context: PriorContext, shape: torch.Tensor
) -> _Answer:
    """The paths of `samples`, from those at the `start`. An element's error counts `shape`²."""
    found = Found(start.theta[samples.frames], start.count[samples.frames])
    model, L, fixed = samples.model, found.theta.shape[1], samples.detach()
    if context.iteration == 0 or context.is_last:
        found = fixed.prune(fixed.grow(found, grid, thorough=context.is_last))
    fit = samples.refine(found, enough=0 if context.is_last else 4, most_steps=2)

    width = 2 + len(model.free)
    clutter = samples.clutter(fit, found.count).repeat_interleave(width, -1).sqrt()
    covariance = model.inverse(fit.information, 1e-6) * samples.noise[:, None, None] / 2
    covariance = covariance * clutter.unsqueeze(-1) * clutter.unsqueeze(-2)
    # Before the last iteration, it is enough to count the unknowns.
    variance = samples.noise * samples.path_size * found.count / samples.size
    if context.is_last:
        taper = shape * Found(fit.theta, found.count).there.unsqueeze(-1)
        columns = model.columns(fit.theta, None, taper).flatten(1, 2).flatten(2)
        information = model.information(columns.conj() @ columns.mT, fit.gains)
        variance = (information * covariance).sum((1, 2)).to(variance) / columns.shape[-1]
    pad = L - fit.theta.shape[1]
    return _Answer(
        torch.nn.functional.pad(fit.theta, (0, 0, 0, pad)),
        found.count,
        torch.nn.functional.pad(fit.gains, (0, pad)),
        torch.nn.functional.pad(covariance.detach(), (0, pad * width, 0, pad * width)),
        model.channel(fit.theta, fit.gains),
        variance,
        samples.has_rest(fit, found.count) | (found.count == 0),
    )


class PolarSOMPPrior(ArrayPrior):
    """Simultaneous orthogonal matching pursuit in the polar domain, after arXiv 2108.07581.

    It picks cells of `PathPrior`'s grid of directions and distances, which all subcarriers share,
    and fits a gain for each on each subcarrier. Unlike the paper's, its waves squint if the DMA
    has `frequencies`, and it stops once a pick explains no more than noise would. It is a
    baseline, and gives no variance. `array`, `spacing` and `waveguide` are those of `PathPrior`.

    Args:
        num_iterations: the most picks.
        oversampling: directions in a beamwidth; the rings of distances grow with it.
    """

    def __init__(
        self,
        array: DMA | tuple[int, int],
        *,
        spacing: float | tuple[float, float] | None = None,
        waveguide: torch.Tensor | None = None,
        num_iterations: int = 12,
        oversampling: int = 2,
    ) -> None:
        super().__init__(array, spacing=spacing, waveguide=waveguide)
        self.num_iterations = check_limit("num_iterations", num_iterations, "depth")
        self.oversampling = check_limit("oversampling", oversampling, "width")

    def _arguments(self) -> dict[str, Any]:
        return {"num_iterations": self.num_iterations, "oversampling": self.oversampling}

    def posterior(self, context: PriorContext) -> Posterior:
        view = self._view(context)
        samples, grid = _samples(self.dma, view, context), context.state
        if grid is None:
            grid = PolarGrid(
                samples.model, samples.matrices.detach(), self.oversampling, whole=True
            )
        H = [self._pursue(some, grid) for some in samples.pieces()]
        return view.posterior(torch.cat(H), None, grid)

    def _pursue(self, samples: Samples, grid: PolarGrid) -> torch.Tensor:
        """H `(B, K, N)`. A frame that has stopped picks waves of zeros."""
        (B, K, M), residual, noise = samples.y.shape, samples.y, samples.noise
        # The best of all cells explains this much of noise alone.
        cells = math.log(len(grid.places))
        threshold = (K + math.sqrt(2 * K * cells) + cells) * noise
        going, waves, seen = torch.ones(B, dtype=torch.bool, device=noise.device), [], []
        for picks in range(1, min(self.num_iterations, M) + 1):
            explained, best = grid.explained(
                samples.matched(residual).detach(), samples.frames
            ).max(-1)
            if picks > 1 and not (going := going & (explained > threshold)).any():
                break
            waves.append(self.dma.steering(*grid.places[best].unbind(-1)) * going[:, None, None])
            seen.append(torch.einsum("bkn,bkmn->bkm", waves[-1], samples.matrices))
            atoms = torch.stack(seen, dim=-1)
            gram = atoms.mH @ atoms
            # A Gaussian gain for each pick keeps the fit of close neighbours from blowing up.
            count = (atoms != 0).any(2).sum(-1, keepdim=True).clamp_min(1)
            ridge = noise[:, None, None] * count + 1e-5 * gram.diagonal(0, -2, -1).real
            solved = torch.linalg.solve_ex(gram + torch.diag_embed(ridge), atoms.mH).result
            gains = solved @ samples.y.unsqueeze(-1)
            residual = samples.y - (atoms @ gains).squeeze(-1)
        return torch.einsum("bkl,bkln->bkn", gains.squeeze(-1), torch.stack(waves, dim=2))
