"""Fit paths to samples: add the strongest one that is left, refine them all, and drop the idle."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch.nn.functional import pad

from dmatorch._core.linalg import energy, power
from dmatorch.receivers.priors._path_search import PolarGrid
from dmatorch.receivers.priors._view import PIECE
from dmatorch.system import PathModel

_MARGIN = 8.0  # Noise variances that a path must explain beyond the best cell of noise alone.
_ON_GRID = 0.8  # The least share of a path's energy that its nearest cell is trusted to hold.
_RIVAL = 0.5  # A cell that explains this share of what the best does may hold the stronger path.
_MOST_STEPS = 10


class Found(NamedTuple):
    """Each frame's first `count (B,)` rows of `theta (B, L, 4)` are paths."""

    theta: torch.Tensor
    count: torch.Tensor

    @property
    def there(self) -> torch.Tensor:
        """Which rows `(B, L)` those are."""
        return torch.arange(self.theta.shape[1], device=self.count.device) < self.count[:, None]


class PathFit(NamedTuple):
    """The best `gains (B, L)` for `theta`, what they leave, and the Gauss-Newton equations."""

    theta: torch.Tensor
    gains: torch.Tensor
    residual: torch.Tensor  # (B, K, M)
    cost: torch.Tensor  # (B,), in noise variances
    explained: torch.Tensor  # (B, L): by how much the cost would rise without each path
    information: torch.Tensor  # (B, n, n), for the unknowns of `PathModel.coefficients`
    gradient: torch.Tensor  # (B, n)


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

    def detach(self) -> Self:
        """The same samples without gradient."""
        A, y, noise = self.matrices.detach(), self.y.detach(), self.noise.detach()
        return replace(self, matrices=A, y=y, noise=noise)

    @property
    def size(self) -> int:
        """The samples of a frame."""
        return int(self.active.sum()) * self.y.shape[-1]

    @property
    def path_size(self) -> float:
        """The complex unknowns of a path."""
        return 1 + len(self.model.free) / 2

    @property
    def threshold(self) -> float:
        """What a path must explain, in noise variances."""
        return math.log(self.model.dma.num_elements * len(self.active)) + 2 + _MARGIN

    def pieces(self) -> list[Self]:
        """The frames, in groups that are small enough to be fitted together."""
        step = max(1, PIECE // 16 // (len(self.active) * self.model.dma.num_elements))
        return [self[first : first + step] for first in range(0, len(self.y), step)]

    def matched(self, samples: torch.Tensor) -> torch.Tensor:
        """Aᴴ times `samples (B, K, M)`."""
        return torch.einsum("bkm,bkmn->bkn", samples.conj(), self.matrices).conj()

    def fit(self, found: Found, taper: torch.Tensor | None = None) -> PathFit:
        """The least-squares gains of these paths."""
        theta, (B, L, _) = found.theta, found.theta.shape
        there = found.there.unsqueeze(-1)
        columns = self.model.columns(
            theta, self.matrices, there if taper is None else there * taper
        )
        columns = (columns * self.active.unsqueeze(-1)).flatten(1, 2).flatten(2)
        own = slice(None, None, 1 + len(self.model.free))
        gram, waves, y = columns.conj() @ columns.mT, columns[:, own], self.y.flatten(1)
        # Gains of unit variance keep two close paths from cancelling each other at great strength.
        rounding = 8 * torch.finfo(y.dtype).eps * gram.diagonal(0, 1, 2)[:, own].real
        ridge = self.noise.unsqueeze(-1) + rounding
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
            gains,
            residual.view_as(self.y),
            energy(residual, 1) / self.noise + power(gains).sum(-1),
            power(gains) / inverse.diagonal(0, 1, 2).real / self.noise.unsqueeze(-1),
            self.model.information(gram, gains) + torch.diag_embed(stiffness),
            gradient - pull,
        )

    def refine(
        self,
        found: Found,
        *,
        enough: float,
        most_steps: int = _MOST_STEPS,
        taper: torch.Tensor | None = None,
    ) -> PathFit:
        """Levenberg-Marquardt steps, until a frame's next one promises less than `enough`.

        `enough` counts the mean power of what a sample has left, or its noise if that is more.
        """
        count, free = found.count, self.model.free
        fit = self.fit(Found(found.theta[:, : max(int(count.max()), 1)], count), taper)
        frames = torch.arange(len(count), device=count.device)
        damping = torch.full_like(fit.cost, 1e-5).detach()
        nearest = 1.8 / max(self.model.aperture, 1e-9)  # Sources stay outside the array.
        limits = fit.theta.new_tensor([1.25, 1.25, nearest, math.inf])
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
            theta = theta.index_add(2, count.new_tensor(free), step).clamp(-limits, limits)
            trial = self[frames].fit(Found(theta, count[frames]), taper)
            # A step that only rounding makes worse is taken, since it carries the gradient.
            better = trial.cost < (cost + 0.1 * level)[going]
            damping[frames] = torch.where(better, 0.1, 30) * damping[frames].clamp_min(1e-4)
            parts = zip(fit, trial, strict=True)
            fit = PathFit(*(old.index_copy(0, frames[better], new[better]) for old, new in parts))
        return fit

    def grow(self, found: Found, grid: PolarGrid, *, thorough: bool) -> Found:
        """Add paths for as long as each explains more than noise could.

        Unless `thorough`, a frame stops as soon as it has no more power left than its noise.
        """
        theta, count = (part.clone() for part in found)
        most = min(theta.shape[1], max(1, int(self.size / (2 * self.path_size))))
        frames = torch.arange(len(count), device=count.device)
        fit = self.refine(found, enough=2)
        theta[:, : fit.theta.shape[1]] = fit.theta
        going = count < most
        while going.any():
            frames, before = frames[going], fit.cost[going]
            new, going = replace(self[frames], y=fit.residual[going])._next_path(grid)
            if not going.any():
                break
            frames, before, samples = frames[going], before[going], self[frames[going]]
            theta[frames, count[frames]] = new[going]
            count[frames] += 1
            fit = samples.refine(Found(theta[frames], count[frames]), enough=8)
            theta[frames, : fit.theta.shape[1]] = fit.theta
            going = (count[frames] < most) & (before - fit.cost > self.threshold / 2)
            going &= thorough | samples.has_rest(fit, count[frames])
        return Found(theta, count)

    def prune(self, found: Found) -> Found:
        """Drop, one at a time, paths that do not stand out of the noise and the diffuse rest."""
        theta, count = (part.clone() for part in found)
        frames = count.nonzero().flatten()
        while len(frames):
            samples = self[frames]
            fit = samples.refine(Found(theta[frames], count[frames]), enough=1)
            theta[frames, : fit.theta.shape[1]] = fit.theta
            there = Found(fit.theta, count[frames]).there
            strength = fit.explained / samples.clutter(fit, count[frames])
            least, weakest = strength.where(there, math.inf).min(-1)
            frames, weakest = frames[least < self.threshold], weakest[least < self.threshold]
            count[frames] -= 1
            theta[frames, weakest] = theta[frames, count[frames]]
            frames = frames[count[frames] > 0]
        return Found(theta, count)

    def has_rest(self, fit: PathFit, count: torch.Tensor) -> torch.Tensor:
        """Whether the paths leave more than noise, by three standard deviations; `(B,)`."""
        freedom = (self.size - self.path_size * count).clamp_min(1)
        return fit.cost > freedom + 3.5 * freedom.sqrt()

    def clutter(self, fit: PathFit, count: torch.Tensor) -> torch.Tensor:
        """The power `(B, L)` of noise and diffuse rest at each path's delay, in noise variances."""
        there = Found(fit.theta, count).there
        tones = self.model.tones(fit.theta) * self.active.unsqueeze(-1) / self.active.sum().sqrt()
        # Each path at that delay has taken its share of the samples' freedom.
        taken = self.path_size * (power(tones.mH @ tones) * there.unsqueeze(1)).sum(-1)
        local = energy(tones.mH @ fit.residual, 1) / (self.y.shape[-1] - taken).clamp_min(0.5)
        overall = fit.cost / (self.size - self.path_size * count).clamp_min(1)
        level = torch.maximum(local / self.noise.unsqueeze(-1), overall.unsqueeze(-1))
        return level.clamp_min(1).where(self.has_rest(fit, count).unsqueeze(-1), 1)

    def _next_path(self, grid: PolarGrid) -> tuple[torch.Tensor, torch.Tensor]:
        """The one path `(B, 4)` that explains most of y, and whether it may be more than noise."""
        theta, explained = grid.strongest(self.matched(self.y), self.frames)
        worth = explained[:, 0] > _ON_GRID * self.threshold * self.noise
        extent = 2 * self.model.dma.positions.abs().amax(-1).to(theta)
        tried = worth.unsqueeze(-1) & (explained > _RIVAL * explained[:, :1])
        if grid.window > extent.max():
            tried &= tried[:, 1:2].clone()  # A path without a rival is refined with all others.
        if not tried.any():
            return theta[:, 0], worth
        samples, window = self[tried.nonzero()[:, 0]], grid.window
        found = Found(theta[tried].unsqueeze(1), tried[tried].long())
        while (
            True
        ):  # A path that was found on the grid's window is followed out to the whole array.
            fit = samples.refine(found, enough=1, most_steps=4, taper=extent < window)
            if window > extent.max():
                break
            found, window = Found(fit.theta, found.count), 1.6 * window
        theta[tried] = fit.theta.squeeze(1)
        best = torch.full_like(explained, math.inf).masked_scatter(tried, fit.cost).argmin(-1)
        return theta.take_along_dim(best[:, None, None], 1).squeeze(1), worth
