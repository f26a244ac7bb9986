"""Priors for the near field and for wide bands: paths off the grid, and a polar grid's SOMP."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import power
from dmatorch.receivers.priors._array_prior import ArrayPrior
from dmatorch.receivers.priors._geometric import GeometricPrior
from dmatorch.receivers.priors._path_fit import PathFit, Samples
from dmatorch.receivers.priors._path_search import PolarGrid
from dmatorch.receivers.priors._prior import Posterior, PriorContext
from dmatorch.receivers.priors._view import View
from dmatorch.system import PathModel
from dmatorch.system.hardware import DMA

_MOST_PATHS = 64
_ROUNDING = 8  # The least noise that paths are fitted down to, in units of the dtype's precision.
_REST_STEPS, _EARLY_REST_STEPS = 6, 2  # Of the geometric prior, in the last iteration and before.
_MOST_RISK = 128  # Noise variances; even on a large array, a geometric estimate can be that good.
_APART = 0.25  # The squared correlation below which two paths' waves are not of one cluster.


class _Answer(NamedTuple):
    """What the paths say of each frame, with `max_paths` rows for them."""

    theta: torch.Tensor
    counts: torch.Tensor
    gains: torch.Tensor
    covariance: torch.Tensor
    located: torch.Tensor
    channel: torch.Tensor
    variance: torch.Tensor
    has_rest: torch.Tensor
    is_clear: torch.Tensor  # Whether a geometric estimate would add nothing.


class _State(NamedTuple):
    grid: PolarGrid
    theta: torch.Tensor
    counts: torch.Tensor


class PathPrior(ArrayPrior):
    """A channel as a few spherical waves, whose number, directions, distances and delays it finds.

    It searches a polar grid for the strongest wave that is left, refines all waves off the grid,
    and repeats until none stands out. They come back as `estimate.paths`. It needs no training.

    A `GeometricPrior` estimates any diffuse rest that the paths leave. Unless they are few, strong
    and apart, it also estimates the whole frame, and the two estimates are weighed by their errors.

    Gradients pass through the last steps of the refinement, and not through the search.

    Args:
        shape: a `DMA`, or a shape `(D, L)`. With the DMA's `frequencies`, waves squint and delays
            are in seconds. Without a waveguide, the paths are those of G itself.
        spacing: in wavelengths: one number, or (between waveguides, along a waveguide).
        waveguide: the array's m `(N,)`.
        max_paths: L, the most paths in a frame.
    """

    def __init__(
        self,
        shape: DMA | tuple[int, int],
        *,
        spacing: float | tuple[float, float] | None = None,
        waveguide: torch.Tensor | None = None,
        max_paths: int = 12,
    ) -> None:
        super().__init__(shape, spacing=spacing, waveguide=waveguide)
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
        samples, state = _samples(self.dma, view, context), context.state
        if state is None:
            state = _start(samples.detach(), self.max_paths)
        m = view.y.new_ones(1) if self.dma.waveguide is None else self.dma.waveguide.to(view.y)
        m = m.detach().abs()
        pieces = [_solve(some, state, context, m / m.max()) for some in samples.pieces()]
        answer = _Answer(*map(torch.cat, zip(*pieces, strict=True)))
        peak = view.factor.abs().amax((1, 2))  # G over H at the element with the largest |m|.
        G, variance = answer.channel * view.factor, answer.variance * peak.square()
        G, variance = self._with_diffuse(G, variance, answer, context)
        state = _State(state.grid, answer.theta.detach(), answer.counts)
        if not context.is_last:
            return Posterior(G, variance, state)
        paths = samples.model.describe(
            answer.theta, answer.gains, answer.covariance, answer.located
        )
        unit = (peak * context.scale / m.max()).unsqueeze(-1)
        assert paths.gain_error is not None
        paths = replace(paths, gain=paths.gain * unit, gain_error=paths.gain_error * unit.detach())
        return Posterior(G, variance, state, paths=paths)

    def _with_diffuse(
        self, G: torch.Tensor, variance: torch.Tensor, answer: _Answer, context: PriorContext
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The paths' G and variance, improved by the geometric prior where they are not clear."""
        # The symbols need only a G that explains the samples, and paths that leave no rest do.
        unclear = (~answer.is_clear & context.is_last).nonzero().flatten()
        with_rest = answer.has_rest.nonzero().flatten()
        if not len(frames := torch.cat([with_rest, unclear])):
            return G, variance
        left = (context.observation - context.sensing.apply(G))[with_rest]
        left = left if context.active is None else left * context.active.unsqueeze(-1)
        A = context.training_matrix
        part = PriorContext(
            observation=torch.cat([left, context.observation[unclear]]),
            training_matrix=A[frames] if context.sensing.batch_shape else A,
            noise_variance=context.noise_variance[frames],
            previous=None,
            iteration=0,
            per_subcarrier=context.per_subcarrier,
            active=context.active,
        )
        for done in range(1, 1 + (_REST_STEPS if context.is_last else _EARLY_REST_STEPS)):
            diffuse = self.rest(part)
            part = replace(part, previous=diffuse.mean, iteration=done, state=diffuse.state)
        sizes = [len(with_rest), len(unclear)]
        rest, whole = diffuse.mean.split(sizes)
        of_rest, of_whole = diffuse.variance.split(sizes)
        G, variance = G.index_add(0, with_rest, rest), variance.index_add(0, with_rest, of_rest)

        # Paths that were fitted to a diffuse channel claim a small error too, but right ones lie
        # no further from the geometric estimate than its own error. The odds are rounded from a
        # fit to sparse, clustered and mixed channels.
        of_paths, apart = variance[unclear], power(G[unclear] - whole).mean((1, 2))
        lost = ((answer.gains != 0) & ~answer.located).any(-1)[unclear]
        tiny = torch.finfo(apart.dtype).tiny ** 0.5
        logs = [(x + tiny).log() for x in (of_whole, apart, of_paths)]
        odds = 2 * logs[0] - logs[1] - logs[2] - math.log(4) * lost
        trust = odds.sigmoid() * (answer.counts[unclear] > 0)
        mean = whole + trust[:, None, None] * (G[unclear] - whole)
        error = of_whole.lerp(of_paths, trust) + trust * (1 - trust) * apart / 2
        return G.index_copy(0, unclear, mean), variance.index_copy(0, unclear, error)


def _samples(dma: DMA, view: View, context: PriorContext) -> Samples:
    (B, K, _), device, active = view.y.shape, view.y.device, context.active
    active = torch.ones(K, dtype=torch.bool, device=device) if active is None else active
    return Samples(
        PathModel(dma, K),
        view.matrices.reshape(-1, *view.matrices.shape[-3:]),
        view.y * active.unsqueeze(-1),
        view.noise.clamp_min(_ROUNDING * torch.finfo(view.noise.dtype).eps),
        active,
        torch.arange(B, device=device),
    )


def _start(samples: Samples, max_paths: int) -> _State:
    """The paths that show without the states' common beam, where a search is seldom misled."""
    calm, fits = samples.without_common_beam(), []
    grid = PolarGrid(calm.model, calm.matrices)
    for some in calm.pieces():
        none = some.noise.new_zeros(len(some.y), max_paths, 4), torch.zeros_like(some.frames)
        fits.append(some.find(*none, grid, thorough=False)[:2])
    theta, count = map(torch.cat, zip(*fits, strict=True))
    return _State(PolarGrid(samples.model, samples.matrices), theta, count)


def _solve(samples: Samples, start: _State, context: PriorContext, m: torch.Tensor) -> _Answer:
    """The paths of `samples`, from those at the `start`. The variance is that of H · m."""
    model, theta, count = samples.model, start.theta[samples.frames], start.counts[samples.frames]
    if context.iteration == 0 or context.is_last:
        fixed = samples.detach()
        found = fixed.find(theta, count, start.grid, thorough=context.is_last)
        theta, count, *_ = fixed.reconsider(found, start.grid) if context.is_last else found
    fit = samples.refine(theta, count, enough=0 if context.is_last else 4, most_steps=2)

    deviations = samples.clutter(fit).sqrt().repeat_interleave(2 + len(model.free), -1)
    covariance = model.inverse(fit.information, 1e-6) * samples.noise[:, None, None] / 2
    covariance = covariance * deviations.unsqueeze(-1) * deviations.unsqueeze(-2)
    if context.is_last:
        columns = model.columns(fit.theta, None, m * fit.there.unsqueeze(-1))
        columns = columns.flatten(1, 2).flatten(2)
        information = model.information(columns.conj() @ columns.mT, fit.gains)
        variance = (information * covariance).sum((1, 2)).to(m) / columns.shape[-1]
    else:  # The symbols need no more than a count of the unknowns.
        variance = samples.noise * model.path_size * count / samples.size * m.square().mean()

    located, has_rest = samples.located(fit, start.grid), samples.has_rest(fit)
    full = fit._replace(information=covariance.detach()).padded(theta.shape[1])
    return _Answer(
        full.theta,
        count,
        full.gains,
        full.information,
        torch.nn.functional.pad(located, (0, theta.shape[1] - located.shape[1])),
        model.channel(fit.theta, fit.gains),
        variance,
        has_rest,
        (count > 0) & ~has_rest & _stand_alone(samples, fit, located),
    )


def _stand_alone(samples: Samples, fit: PathFit, located: torch.Tensor) -> torch.Tensor:
    """Whether the paths `(B,)` risk less error than a geometric estimate would have anyway.

    In noise variances, a path that may lie elsewhere risks all its energy. One that is weak, or in
    another's beam, hints at a cluster of which about two thresholds are still hidden.
    """
    dma, hidden = samples.model.dma, 2 * samples.threshold
    waves = dma.steering(*fit.theta.detach()[..., :3].unbind(-1))
    waves = waves[:, :, waves.shape[2] // 2] * fit.there.unsqueeze(-1)
    in_beam = (power(waves @ waves.mH).triu(1) > _APART * dma.num_elements**2).any(-1)
    risks = (hidden * (in_beam | (fit.explained < hidden))).where(located, fit.explained)
    return (risks * fit.there).sum(-1) < min(dma.num_elements / 2, _MOST_RISK)


class PolarSOMPPrior(ArrayPrior):
    """Simultaneous orthogonal matching pursuit in the polar domain, after arXiv 2108.07581.

    It picks cells of `PathPrior`'s grid of directions and distances, which all subcarriers share,
    and fits a gain for each on each subcarrier. Unlike the paper's, its waves squint if the DMA
    has `frequencies`, and it stops once a pick explains no more than noise would. It is a
    baseline, and gives no variance. `shape`, `spacing` and `waveguide` are those of `PathPrior`.

    Args:
        num_iterations: the most picks.
        oversampling: directions in a beamwidth; the rings of distances grow with it.
    """

    def __init__(
        self,
        shape: DMA | tuple[int, int],
        *,
        spacing: float | tuple[float, float] | None = None,
        waveguide: torch.Tensor | None = None,
        num_iterations: int = 12,
        oversampling: int = 2,
    ) -> None:
        super().__init__(shape, spacing=spacing, waveguide=waveguide)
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
