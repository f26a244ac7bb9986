"""Fit paths to samples: add the strongest one that is left, refine them all, and drop the idle."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch.nn.functional import pad

from dmatorch._core.linalg import energy, nonzero, power
from dmatorch.receivers.priors._path_search import PolarGrid
from dmatorch.receivers.priors._view import PIECE
from dmatorch.system import PathModel

_MARGIN = 11.0  # Noise variances that a path must explain, beyond log(K·N).
_ON_GRID = 0.8  # The share of that which its cell must explain for a path to be tried.
_RIVAL = 0.5  # A cell that explains this share of what the best does may hold the stronger path.


class PathFit(NamedTuple):
    """Each frame's first `counts (B,)` rows of `theta (B, L, 4)`, with the gains that fit best."""

    theta: torch.Tensor
    counts: torch.Tensor
    gains: torch.Tensor  # (B, L), 0 beyond the count
    residual: torch.Tensor  # (B, K, M)
    cost: torch.Tensor  # (B,), in noise variances
    explained: torch.Tensor  # (B, L): by how much the cost would rise without each path
    focus: torch.Tensor  # (B, L): the share of its energy at its own delay; squint spreads it
    information: torch.Tensor  # (B, n, n), for the unknowns of `PathModel.coefficients`
    gradient: torch.Tensor  # (B, n)

    @property
    def there(self) -> torch.Tensor:
        """Which rows `(B, L)` are paths."""
        return _first(self.counts, self.theta.shape[1])

    def padded(self, length: int) -> "PathFit":
        """With empty rows up to L = `length`."""
        more = length - self.theta.shape[1]
        unknowns = more * self.gradient.shape[1] // self.theta.shape[1]
        return self._replace(
            theta=pad(self.theta, (0, 0, 0, more)),
            gains=pad(self.gains, (0, more)),
            explained=pad(self.explained, (0, more)),
            focus=pad(self.focus, (0, more), value=1),
            information=pad(self.information, (0, unknowns, 0, unknowns)),
            gradient=pad(self.gradient, (0, unknowns)),
        )

    def updated(self, frames: torch.Tensor, new: "PathFit") -> "PathFit":
        """With the `new` fits in the places `frames`."""
        pairs = zip(self, new.padded(self.theta.shape[1]), strict=True)
        return PathFit(*(old.index_copy(0, frames, part) for old, part in pairs))

    def of(self, frames: torch.Tensor) -> "PathFit":
        """The fits of these `frames`."""
        return PathFit(*(part[frames] for part in self))


@dataclass(frozen=True, eq=False)
class Samples:
    """`y (B, K, M)` = H Aᵀ + white noise, on the `active (K,)` subcarriers, and else 0."""

    model: PathModel
    matrices: torch.Tensor  # (B or 1, K or 1, M, N)
    y: torch.Tensor
    noise: torch.Tensor  # (B,)
    active: torch.Tensor
    frames: torch.Tensor  # (B,): each one's place in the whole batch

    def __getitem__(self, frames: torch.Tensor | slice) -> Self:
        own = {name: getattr(self, name)[frames] for name in ("y", "noise", "frames")}
        matrices = self.matrices if len(self.matrices) == 1 else self.matrices[frames]
        return replace(self, matrices=matrices, **own)

    @property
    def size(self) -> int:
        """The samples of a frame."""
        return int(self.active.sum()) * self.y.shape[-1]

    @property
    def threshold(self) -> float:
        """What a path must explain, in noise variances, for noise to pass only rarely."""
        return math.log(self.model.dma.num_elements * len(self.active)) + _MARGIN

    def detach(self) -> Self:
        """The same samples without gradient."""
        A, y, noise = self.matrices.detach(), self.y.detach(), self.noise.detach()
        return replace(self, matrices=A, y=y, noise=noise)

    def pieces(self) -> list[Self]:
        """The frames, in groups that are small enough to be fitted together."""
        step = max(1, PIECE // 16 // (len(self.active) * self.model.dma.num_elements))
        return [self[first : first + step] for first in range(0, len(self.y), step)]

    def matched(self, samples: torch.Tensor) -> torch.Tensor:
        """Aᴴ times `samples (B, K, M)`."""
        return torch.einsum("bkm,bkmn->bkn", samples.conj(), self.matrices).conj()

    def find(
        self, theta: torch.Tensor, count: torch.Tensor, grid: PolarGrid, thorough: bool
    ) -> PathFit:
        """The paths in y, starting from these.

        Unless `thorough`, a frame stops as soon as it has no more power left than its noise.
        """
        fit = self.refine(theta, count, enough=2).padded(theta.shape[1])
        return self._prune(self._grow(fit, grid, thorough))

    def reconsider(self, fit: PathFit, grid: PolarGrid) -> PathFit:
        """Search afresh where paths crowd one delay, as they do when they patch a wrong pick."""
        crowded = 3 * self._taken(fit) > max(self.y.shape[-1], 3.3 * self.model.path_size)
        if not len(frames := (crowded & fit.there).any(-1).nonzero().flatten()):
            return fit
        old = fit.of(frames)
        new = self[frames].find(old.theta, torch.zeros_like(old.counts), grid, thorough=True)
        better = new.cost - old.cost < self.threshold * (old.counts - new.counts)
        return fit.updated(frames[better], new.of(better))

    def without_common_beam(self) -> Self:
        """The samples, less their part in which the weights are far stronger than in the others.

        Half of every Lorentzian weight is the same, so all states share one strong beam. A wave
        that touches it swamps the samples with one number, which any nearby cell explains.
        """
        A = self.matrices
        values, vectors = torch.linalg.eigh((A @ A.mH).mean(1, keepdim=True))
        kept = vectors.mH * (values <= 3 * values.median(-1, keepdim=True).values).unsqueeze(-1)
        return replace(self, matrices=kept @ A, y=self.y @ kept.squeeze(1).mT)

    def refine(
        self,
        theta: torch.Tensor,
        count: torch.Tensor,
        *,
        enough: float,
        most_steps: int = 10,
        taper: torch.Tensor | float = 1.0,
    ) -> PathFit:
        """Levenberg-Marquardt steps, until a frame's next one promises less than `enough`.

        `enough` counts the mean power of what a sample has left, or its noise if that is more.
        """
        fit = self._fit(theta[:, : max(int(count.max()), 1)], count, taper)
        frames, free = (
            torch.arange(len(count), device=count.device),
            count.new_tensor(self.model.free),
        )
        damping = torch.full_like(fit.cost, 1e-6).detach()
        nearest = 1.8 / max(self.model.aperture, 1e-9)  # Sources stay outside the array.
        limits = theta.new_tensor([1.25, 1.25, nearest, math.inf])
        for _ in range(most_steps):
            inverse = self.model.inverse(fit.information[frames], damping[frames, None, None])
            gradient, cost = fit.gradient[frames], fit.cost[frames]
            step = (inverse @ gradient.double().unsqueeze(-1)).squeeze(-1).to(gradient)
            level = (cost / self.size).clamp_min(1)
            going = (step * gradient).sum(-1) / self.noise[frames] >= enough * level
            if not going.any():
                break
            frames, theta = frames[going], fit.theta[frames[going]]
            step = step[going].unflatten(1, (theta.shape[1], -1))[..., 2:]
            theta = theta.index_add(2, free, step).clamp(-limits, limits)
            trial = self[frames]._fit(theta, count[frames], taper)
            # A step that only rounding makes worse is taken, since it carries the gradient.
            better = trial.cost < (cost + 0.1 * level)[going]
            damping[frames] = torch.where(better, 0.1, 30) * damping[frames].clamp_min(1e-5)
            fit = fit.updated(frames[better], trial.of(better))
        return fit

    def has_rest(self, fit: PathFit) -> torch.Tensor:
        """Whether the paths leave more than noise, by 3.5 standard deviations; `(B,)`."""
        freedom = self._freedom(fit)
        return fit.cost > freedom + 3.5 * freedom.sqrt()

    def clutter(self, fit: PathFit) -> torch.Tensor:
        """The power `(B, L)` of noise and diffuse rest at each path's delay, in noise variances."""
        left = energy(self._tones(fit.theta).mH @ fit.residual, 1) / self.noise.unsqueeze(-1)
        freedom = self.y.shape[-1] - self._taken(fit)
        level = torch.maximum(
            left / freedom.clamp_min(0.5), (fit.cost / self._freedom(fit))[:, None]
        )
        return level.clamp_min(1).where(self.has_rest(fit).unsqueeze(-1), 1)

    def located(self, fit: PathFit, grid: PolarGrid) -> torch.Tensor:
        """Whether no wrong cell is likely to fit each path's samples as well; `(B, L)`.

        A random wave leaves at most the share x of n samples with the chance x^n. A path has only
        the M samples at its own delay, or more if it squints. It shares them with its neighbours,
        each of which could have been any cell too.
        """
        taken = self._taken(fit)
        n = (self.y.shape[-1] / fit.focus - taken).clamp_min(0.1)
        surprise = n * (fit.explained / (n * self.clutter(fit))).log1p()
        return surprise > math.log(len(grid.places)) * taken / self.model.path_size + 3

    def _fit(
        self, theta: torch.Tensor, count: torch.Tensor, taper: torch.Tensor | float
    ) -> PathFit:
        """The least-squares gains of these paths, and the Gauss-Newton equations."""
        (B, L, _), own = theta.shape, slice(None, None, 1 + len(self.model.free))
        columns = self.model.columns(theta, self.matrices, _first(count, L).unsqueeze(-1) * taper)
        columns = columns * self.active.unsqueeze(-1)
        at_delay = energy(self._tones(theta).mH.unsqueeze(2) @ columns[:, :, 0], 2)
        columns = columns.flatten(1, 2).flatten(2)
        gram, waves, y = columns.conj() @ columns.mT, columns[:, own], self.y.flatten(1)
        energies = gram.diagonal(0, 1, 2)[:, own].real
        # Gains of unit variance keep two close paths from cancelling each other at great strength.
        ridge = self.noise.unsqueeze(-1) + 8 * torch.finfo(y.dtype).eps * energies
        inverse = torch.linalg.inv_ex(gram[:, own, own] + torch.diag_embed(ridge)).inverse
        gains = (inverse @ (waves @ y.conj().unsqueeze(-1)).conj()).squeeze(-1)
        residual = y - (gains.unsqueeze(1) @ waves).squeeze(1)

        places, numbers = self.model.coefficients(gains)
        gradient = (numbers * (columns @ residual.conj().unsqueeze(-1))[:, places, 0]).real
        others = (0, len(self.model.free))
        pull = pad(torch.view_as_real(ridge * gains), others).flatten(1)
        stiffness = pad(ridge.unsqueeze(-1).expand(B, L, 2), others).flatten(1)
        return PathFit(
            theta,
            count,
            gains,
            residual.view_as(self.y),
            energy(residual, 1) / self.noise + power(gains).sum(-1),
            power(gains) / inverse.diagonal(0, 1, 2).real / self.noise.unsqueeze(-1),
            nonzero(at_delay) / nonzero(energies),
            self.model.information(gram, gains) + torch.diag_embed(stiffness),
            gradient - pull,
        )

    def _grow(self, fit: PathFit, grid: PolarGrid, thorough: bool) -> PathFit:
        """Add paths for as long as each explains more than noise could."""
        most = min(fit.theta.shape[1], max(1, int(self.size / (2 * self.model.path_size))))
        frames = ((fit.counts < most) & (self.has_rest(fit) | thorough)).nonzero().flatten()
        while len(frames):
            path, worth = replace(self[frames], y=fit.residual[frames])._next_path(grid)
            if not len(frames := frames[worth]):
                break
            samples, theta, count = self[frames], fit.theta[frames], fit.counts[frames]
            theta[torch.arange(len(frames), device=frames.device), count] = path[worth]
            new = samples.refine(theta, count + 1, enough=8)
            going = (new.counts < most) & (fit.cost[frames] - new.cost > self.threshold / 2)
            fit = fit.updated(frames, new)
            frames = frames[going & (samples.has_rest(new) | thorough)]
        return fit

    def _next_path(self, grid: PolarGrid) -> tuple[torch.Tensor, torch.Tensor]:
        """The one path `(B, 4)` that explains most of y, and whether it may be more than noise."""
        theta, explained = grid.strongest(self.matched(self.y), self.frames)
        worth = explained[:, 0] > _ON_GRID * self.threshold * self.noise
        tried = worth.unsqueeze(-1) & (explained > _RIVAL * explained[:, :1])
        if len(grid.windows) == 1:  # Then a path without a rival can be refined with the others.
            tried = tried & tried[:, 1:2]
        if not tried.any():
            return theta[:, 0], worth
        samples, one = self[tried.nonzero()[:, 0]], tried[tried].long()
        for window in grid.windows:  # Follow each wave out to the whole array.
            fit = samples.refine(theta[tried][:, None], one, enough=1, most_steps=4, taper=window)
            theta[tried] = fit.theta.squeeze(1)
        best = torch.full_like(explained, math.inf).masked_scatter(tried, fit.cost).argmin(-1)
        return theta.take_along_dim(best[:, None, None], 1).squeeze(1), worth

    def _prune(self, fit: PathFit) -> PathFit:
        """Drop, one at a time, paths that do not stand out of the noise and the diffuse rest."""
        while True:
            least, weakest = (fit.explained / self.clutter(fit)).where(fit.there, math.inf).min(-1)
            if not len(frames := (least < self.threshold).nonzero().flatten()):
                return fit
            theta, count = fit.theta.clone(), fit.counts[frames] - 1
            theta[frames, weakest[frames]] = theta[frames, count]
            fit = fit.updated(frames, self[frames].refine(theta[frames], count, enough=1))

    def _freedom(self, fit: PathFit) -> torch.Tensor:
        """The samples `(B,)` that the paths' unknowns leave to noise."""
        return (self.size - self.model.path_size * fit.counts.to(self.noise)).clamp_min(1)

    def _tones(self, theta: torch.Tensor) -> torch.Tensor:
        """Each path's delay as a unit vector over the active subcarriers, `(B, K, L)`."""
        return self.model.tones(theta) * self.active.unsqueeze(-1) / math.sqrt(self.active.sum())

    def _taken(self, fit: PathFit) -> torch.Tensor:
        """The unknowns `(B, L)` of all paths at each path's delay, its own included."""
        tones = self._tones(fit.theta)
        return self.model.path_size * (power(tones.mH @ tones) * fit.there.unsqueeze(1)).sum(-1)


def _first(count: torch.Tensor, length: int) -> torch.Tensor:
    return torch.arange(length, device=count.device) < count.unsqueeze(-1)
