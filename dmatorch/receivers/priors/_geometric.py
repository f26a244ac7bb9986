"""Sparse Bayesian learning over directions, unrolled and trained once for every array."""

import math
from collections.abc import Callable
from functools import partial
from importlib import resources
from typing import NamedTuple

import torch
from torch import nn

from dmatorch._core.checks import is_eager
from dmatorch._core.linalg import nonzero, power
from dmatorch.receivers.priors._array_prior import ArrayPrior
from dmatorch.receivers.priors._directions import Dictionary, dictionary_for
from dmatorch.receivers.priors._modes import ModeModel, ModeSolution
from dmatorch.receivers.priors._prior import Posterior, PriorContext
from dmatorch.receivers.priors._second_opinion import (
    SparseEstimate,
    gate,
    gate_facts,
    is_worth_asking,
)
from dmatorch.receivers.priors._sparse import learned_variances, steps_for
from dmatorch.receivers.priors._variance_network import LogVariances, VarianceNetwork
from dmatorch.receivers.priors._view import View
from dmatorch.receivers.priors._wideband import Band, BandEstimate
from dmatorch.system import Sensing
from dmatorch.system.hardware import DMA

_TRAINED_DEPTH = 6
_RING_SEARCH_STEPS, _LEVEL_STEPS = 8, 8
# Of the samples' power: about the least noise that the network was trained on.
_LEAST_NOISE = 2e-6
# The network is not told whether F was designed for the channels. Where it was, the error is
# smaller than predicted, by about e to this power (fitted on six arrays of the built-in model).
_AIMED_GAIN = 1.2


class PlainEstimator:
    """The LMMSE estimate of independent elements of unit power, for at most N samples."""

    def __init__(self, sensing: Sensing) -> None:
        self._sensing = sensing
        # Without a gradient, which is not finite where singular values repeat.
        A = sensing.weights.detach()
        basis, values, _ = torch.linalg.svd(A, full_matrices=False)
        self._basis = Sensing(basis, per_subcarrier=sensing.per_subcarrier)
        values = values if sensing.per_subcarrier else values.unsqueeze(-2)
        self._energies = values.square() + 1e-6

    def error(self, noise: torch.Tensor) -> torch.Tensor:
        """The variance `(B,)` of its error under this `noise (B,)`."""
        M, N = self._sensing.weights.shape[-2:]
        admitted = noise * (self._energies + noise[:, None, None]).reciprocal().mean((1, 2))
        return (N - M + M * admitted) / N

    def complete(
        self, H: torch.Tensor, y: torch.Tensor, noise: torch.Tensor, unfitted: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """H plus what it leaves of `y` beyond the noise, and the error variance that this adds.

        `unfitted (B,)` is the share of the noise that H left in the residual. The rest is taken
        for independent elements of the likeliest power, so a poor H costs nothing.
        """
        (M, N), energies = self._sensing.weights.shape[-2:], self._energies
        residual = self._basis.adjoint(y - self._sensing.apply(H))
        seen, left = power(residual).detach(), (noise * unfitted).detach()[:, None, None]
        level = (seen / energies).mean((1, 2), keepdim=True)
        for _ in range(_LEVEL_STEPS):  # MacKay's update of one variance.
            kept = left / (level * energies + left)
            found = (energies * kept.square() * seen / left).mean((1, 2), keepdim=True)
            level = level * found / nonzero((energies * kept).mean((1, 2), keepdim=True))
        gains = level / (level * energies + left)
        added = (left * energies * gains.square()).mean((1, 2)) * (M / N)
        return H + self._sensing.adjoint(self._basis.apply(residual * gains)), added

    def alignment(self, H: torch.Tensor, error: torch.Tensor) -> torch.Tensor:
        """How far the weights are aimed at H: 0 if they see M / N of it, as random ones do, and 1
        if they see all."""
        M, N = self._sensing.weights.shape[-2:]
        seen = power(self._basis.adjoint(self._sensing.apply(H))) / self._energies
        share = seen.sum(-1).mean(1) / (N * nonzero(power(H).mean((1, 2)) + error))
        return ((N * share - M) / max(N - M, 1)).clamp(0, 1).detach() * (M < N)


class _Link(NamedTuple):
    """What depends on the weights alone. Across a band, the first two are of its reference."""

    dictionary: Dictionary
    plain: PlainEstimator
    band: Band | None
    exact: PlainEstimator | None  # Of the band's own weights, if they determine the channel.


class _Frames(NamedTuple):
    """What depends on the samples too, and not on the network."""

    view: View
    modes: ModeModel
    sparse: SparseEstimate | None  # If any frame is worth a second opinion.
    noise: torch.Tensor  # (B,): that of the modes' samples
    wide: BandEstimate | None


class _State(NamedTuple):
    training_matrix: torch.Tensor
    link: _Link
    frames: _Frames
    maps: LogVariances
    solution: ModeSolution


class GeometricPrior(ArrayPrior):
    """A trained prior for any planar array, which needs no examples and no training.

    It sees a channel as waves, and finds their directions by sparse Bayesian learning, one step in
    each of the layer's iterations. A small network corrects each step. Its weights come with the
    package, fit any shape, K, P and `Sensing`, and can be trained further. Where many plain steps
    do better, the estimate moves toward theirs. The waves squint if the DMA has `frequencies`, and
    may curve if its aperture is large.

    Args:
        shape: a `DMA`, or only its `(D, L)`: waveguides and elements on each.
        spacing: in wavelengths: one number, or (between waveguides, along a waveguide).
        waveguide: the array's m `(N,)`, at any scale. If neither this nor the DMA states it, m
            may have any phase slope along the waveguides.

    >>> from dmatorch import DMAParafacReceiver, LorentzianBeamformer, waveguide_response
    >>> prior = GeometricPrior((8, 16), waveguide=waveguide_response((8, 16)))
    >>> receiver = DMAParafacReceiver(LorentzianBeamformer(32, 128), 4, prior=prior)
    """

    def __init__(
        self,
        shape: DMA | tuple[int, int],
        *,
        spacing: float | tuple[float, float] | None = None,
        waveguide: torch.Tensor | None = None,
    ) -> None:
        super().__init__(shape, spacing=spacing, waveguide=waveguide)
        with resources.files(__package__).joinpath("geometric.pt").open("rb") as file:
            weights = torch.load(file, map_location="cpu", weights_only=True)
        # The gate is fixed, and no part of a stored receiver.
        self._gate: Callable[..., tuple[torch.Tensor, ...]] = partial(gate, weights["gate"])
        # A network for the first step, which starts from nothing, and one for all later ones.
        self.networks = nn.ModuleList([VarianceNetwork(), VarianceNetwork()])
        self.networks.load_state_dict(weights["state"])

    def posterior(self, context: PriorContext) -> Posterior:
        last: _State | None = context.state
        view = self._view(context)
        if last is not None and context.training_matrix is last.training_matrix:
            link = last.link
            view, changed = _since(last.frames.view, view)
        else:
            link, changed = self._link(view), torch.ones_like(view.noise, dtype=torch.bool)
        if last is not None and is_eager(changed) and not changed.any():
            frames, maps, solution = last.frames, last.maps, last.solution
        else:
            frames = _analysed(link, view, last and last.frames.wide, changed)
            maps = frames.modes.start() if last is None else last.maps
            solution = frames.modes.fit(maps)

        modes = frames.modes
        plain_error = link.plain.error(modes.noise)
        facts = modes.facts(maps, plain_error, context.iteration)
        network = self.networks[last is not None]
        new = network(link.dictionary.grid, maps, *modes.evidence(solution), modes.counts, facts)
        if last is not None and (beyond := context.iteration + 1 - _TRAINED_DEPTH) > 0:
            # Full steps drift beyond the depth that they were trained for, and these converge.
            new = LogVariances(*map(partial(torch.lerp, weight=(1 + beyond) ** -2), maps, new))
        solution = modes.fit(new)
        H, error = self._blended(link, frames, new, solution, plain_error, context.iteration)
        if link.band is not None and frames.wide is not None:
            H, error = link.band.blended(H, error, frames.wide)
        if link.exact is not None:
            H, added = link.exact.complete(H, view.y, view.noise, torch.ones_like(error))
            error = error + added
        state = _State(context.training_matrix, link, frames, new, solution)
        return view.posterior(H, error, state)

    def _blended(
        self,
        link: _Link,
        frames: _Frames,
        maps: LogVariances,
        solution: ModeSolution,
        plain_error: torch.Tensor,
        iteration: int,
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """H and its error variance: the network's, moved toward SBL's as far as the gate says."""
        modes, sparse, plain, noise = frames.modes, frames.sparse, link.plain, frames.noise
        y, unfitted = modes.observation, modes.unfitted(solution)
        H, added = plain.complete(modes.channel(solution), y, noise, unfitted)
        error = torch.minimum(modes.error(maps, plain_error) + added, 2 * plain.error(noise))
        aimed = plain.alignment(H, error)
        if sparse is not None:
            (_, K, M), N = y.shape, H.shape[2]
            with torch.no_grad():
                fit = error, unfitted, modes.left_out(solution), modes.log_volume(solution).exp()
                sizes = min(K, 128), min(M, 64), M / N, math.prod(link.dictionary.grid.size) / N
                setting = modes.noise, plain_error, aimed.exp(), *sizes, 1 + min(iteration, 5)
                share, factor = self._gate(gate_facts(sparse, H, *fit, *setting))
            asked = is_worth_asking(M, modes.noise)
            H = H + (asked * share)[:, None, None] * (sparse.H - H)
            error = error * factor ** (asked * (1 - aimed))  # The gate saw no designed F either.
        return H, error * (-_AIMED_GAIN * aimed).exp()

    def _link(self, view: View) -> _Link:
        band = Band(self.dma, view) if view.sensing.per_subcarrier else None
        sensing = view.sensing if band is None else Sensing(band.reference)
        M, N = sensing.weights.shape[-2:]
        exact = PlainEstimator(view.sensing) if band is not None and M == N else None
        return _Link(dictionary_for(self.dma, sensing), PlainEstimator(sensing), band, exact)

    def _view(self, context: PriorContext) -> View:
        view = super()._view(context)
        return view if self.dma.frequencies is None else view.by_subcarrier()


def _since(old: View, new: View) -> tuple[View, torch.Tensor]:
    """The view to go on with, and which frames have changed `(B,)`.

    New symbols mostly change the samples by a common factor. Such a frame keeps its old samples,
    and so all that was worked out from them, and the factor goes to the answer.
    """
    factor = (old.y.conj() * new.y).mean((1, 2), keepdim=True)
    moved = power(new.y - factor * old.y).mean((1, 2))
    rounding = (16 * torch.finfo(moved.dtype).eps) ** 2
    changed = (moved > 0.02 * new.noise + rounding) | ((new.noise / old.noise).log().abs() > 0.05)
    each = changed[:, None, None]
    view = new._replace(
        sensing=old.sensing,
        y=torch.where(each, new.y, old.y),
        noise=torch.where(changed, new.noise, old.noise),
        factor=torch.where(each, new.factor, new.factor * factor),
    )
    return view, changed


def _analysed(link: _Link, view: View, last: BandEstimate | None, changed: torch.Tensor) -> _Frames:
    """Frames that have not `changed` get what they had, whatever their batch mates do."""
    y, noise, wide, distances, sparse = view.y, view.noise, None, None, None
    if link.band is not None:
        y, noise, wide = link.band.common(view, last, changed)
    dictionary, floored = link.dictionary, noise.clamp_min(_LEAST_NOISE)
    asked = is_worth_asking(y.shape[2], floored)
    any_asked = not is_eager(asked) or asked.any()
    if any_asked or dictionary.plane is not None:
        steps = torch.where(asked, steps_for(floored), _RING_SEARCH_STEPS)
        with torch.no_grad():
            variances = learned_variances(dictionary, y, floored, steps)
    if dictionary.plane is not None:
        distances = _distances(variances.unflatten(2, (len(dictionary.grid.rings), -1)))
    if any_asked:
        sparse = SparseEstimate.of(dictionary, variances, y, floored)
        H, _ = link.plain.complete(sparse.H, y, noise, sparse.unfitted.clamp(1e-6, 1))
        sparse = sparse._replace(H=H)
    return _Frames(view, ModeModel(dictionary, y, floored, distances), sparse, noise, wide)


def _distances(variances: torch.Tensor) -> torch.Tensor:
    """Each direction's shares `(B, 1, rings, rows, columns)` of SBL's variances on all rings."""
    near = torch.stack([variances.roll(shift, -1) for shift in range(-2, 3)]).sum(0)
    odds = (near + 0.3 * near.mean((3, 4), keepdim=True)).square()
    return odds / nonzero(odds.sum(2, keepdim=True))
