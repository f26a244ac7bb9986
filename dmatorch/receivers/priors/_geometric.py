"""Sparse Bayesian learning over directions, unrolled and trained once for every array."""

import math
from functools import partial
from importlib import resources
from typing import Any, NamedTuple

import torch
from torch import nn

from dmatorch._core.linalg import power
from dmatorch.receivers.priors._array_prior import ArrayPrior
from dmatorch.receivers.priors._directions import Dictionary, DirectionGrid
from dmatorch.receivers.priors._modes import ModeModel, ModeSolution
from dmatorch.receivers.priors._prior import Posterior, PriorContext
from dmatorch.receivers.priors._variance_network import LogVariances, VarianceNetwork
from dmatorch.receivers.priors._view import View
from dmatorch.system import Sensing
from dmatorch.system.hardware import DMA

_WEIGHTS_FORMAT = 1
_TRAINED_DEPTH = 6


class PlainEstimator:
    """The LMMSE estimate of independent elements of unit power, for at most N samples."""

    def __init__(self, sensing: Sensing) -> None:
        self._sensing = sensing
        # Without a gradient, which is not finite where singular values repeat.
        A = sensing.weights.detach()
        basis, values, _ = torch.linalg.svd(A, full_matrices=False)
        self._basis = Sensing(basis, per_subcarrier=sensing.per_subcarrier)
        self._energies = (
            values.square() if sensing.per_subcarrier else values.square()[..., None, :]
        )

    def error(self, noise: torch.Tensor) -> torch.Tensor:
        """The variance `(B,)` of its error under this `noise (B,)`."""
        M, N = self._sensing.weights.shape[-2:]
        return (N - M) / N + noise * self._inverse(noise).mean((1, 2)) * (M / N)

    def complete(
        self, H: torch.Tensor, y: torch.Tensor, noise: torch.Tensor, unfitted: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """H plus what it leaves of `y` beyond the noise, and the error variance that this adds.

        `unfitted (B,)` is the share of the noise that H left in the residual. The share of the
        residual that is added minimises Stein's estimate of the error, so a poor H costs nothing.
        """
        M, N = self._sensing.weights.shape[-2:]
        residual, inverse = y - self._sensing.apply(H), self._inverse(noise)
        left = noise * unfitted
        share = 1 - left / torch.maximum(power(residual).mean((1, 2)), left)
        solved = self._basis.apply(self._basis.adjoint(residual) * inverse)
        gain = (self._energies * inverse.square()).mean((1, 2)) * (M / N)
        return H + share[:, None, None] * self._sensing.adjoint(solved), share * left * gain

    def _inverse(self, noise: torch.Tensor) -> torch.Tensor:
        return 1 / (self._energies + noise[:, None, None] + 1e-6)


class Wideband:
    """Turns samples taken with `matrices (..., K, M, N)` into those of one `reference` matrix."""

    def __init__(self, grid: DirectionGrid, matrices: torch.Tensor) -> None:
        # A sample's phase is free, so each is first turned toward the middle subcarrier's.
        middle = matrices.select(-3, matrices.shape[-3] // 2).unsqueeze(-3)
        self._turns = (1j * (matrices.conj() * middle).sum(-1).detach().angle()).exp()
        aligned = matrices * self._turns.unsqueeze(-1)
        self.reference = aligned.mean(-3)
        self._difference = Sensing(aligned - self.reference.unsqueeze(-3), per_subcarrier=True)
        self._dictionary = Dictionary(grid, matrices, per_subcarrier=True)

    def common(self, y: torch.Tensor, noise: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        """`y (B, K, M)` less what the matrices' difference makes of each subcarrier's channel.

        That channel is the LMMSE estimate under the nodes' `weights (B, 1, Q)`, so the result
        improves as the directions are found.
        """
        H = self._dictionary.lmmse(weights, self._dictionary.invert(weights, noise), y)
        return y * self._turns - self._difference.apply(H)


class _Link(NamedTuple):
    """What depends on the weights alone."""

    dictionary: Dictionary
    plain: PlainEstimator
    wideband: Wideband | None


class _State(NamedTuple):
    context: PriorContext
    view: View
    link: _Link
    model: ModeModel
    maps: LogVariances
    fit: ModeSolution


class GeometricPrior(ArrayPrior):
    """A trained prior for any planar array, which needs no examples and no training.

    It sees a channel as plane waves, and finds their directions by sparse Bayesian learning, one
    step in each of the layer's iterations. A small network corrects each step. Its weights come
    with the package, fit any shape, K, P and `Sensing`, and can be trained further.

    Args:
        shape: `(D, L)`, waveguides and elements on each.
        spacing: in wavelengths: one number, or (between waveguides, along a waveguide).
        waveguide: the array's m `(N,)`, at any scale; ones by default.

    >>> from dmatorch import DMAParafacReceiver, LorentzianBeamformer, waveguide_response
    >>> prior = GeometricPrior((8, 16), waveguide=waveguide_response((8, 16)))
    >>> receiver = DMAParafacReceiver(LorentzianBeamformer(32, 128), 4, prior=prior)
    """

    def __init__(
        self,
        array: DMA | tuple[int, int],
        *,
        spacing: float | tuple[float, float] | None = None,
        waveguide: torch.Tensor | None = None,
    ) -> None:
        super().__init__(array, spacing=spacing, waveguide=waveguide)
        with resources.files(__package__).joinpath("geometric.pt").open("rb") as file:
            record = torch.load(file, map_location="cpu", weights_only=True)
        if record["format"] != _WEIGHTS_FORMAT:
            raise ValueError(
                f"geometric.pt has format {record['format']}, and this dmatorch reads "
                f"{_WEIGHTS_FORMAT}; install it again"
            )
        # A network for the first step, which starts from nothing, and one for all later ones.
        self.networks = nn.ModuleList([VarianceNetwork(), VarianceNetwork()])
        self.networks.load_state_dict(record["state"])

    def _weights_record(self) -> dict[str, Any]:
        """What the package's file of weights holds."""
        return {"format": _WEIGHTS_FORMAT, "state": dict(self.networks.state_dict())}

    def posterior(self, context: PriorContext) -> Posterior:
        last: _State | None = context.state
        if last is not None and _same_frames(context, last.context):
            _, view, link, model, maps, fit = last
        else:
            view = self._view(context)
            if last is not None and context.training_matrix is last.context.training_matrix:
                link = last.link
            else:
                link = self._link(view)
            y = view.y
            if link.wideband is not None:
                y = link.wideband.common(y, view.noise, _mean_weights(view, link, last))
            model = ModeModel(link.dictionary, y, view.noise)
            maps = model.start() if last is None else last.maps
            fit = model.fit(maps)

        plain_error = link.plain.error(view.noise)
        facts = model.facts(maps, plain_error, context.iteration)
        network = self.networks[last is not None]
        new = network(link.dictionary.grid, maps, *model.evidence(fit), model.counts, facts)
        if last is not None and (beyond := context.iteration + 1 - _TRAINED_DEPTH) > 0:
            # Full steps drift beyond the depth that they were trained for, and these converge.
            new = LogVariances(*map(partial(torch.lerp, weight=(1 + beyond) ** -2), maps, new))
        maps = new
        fit = model.fit(maps)
        H, added = link.plain.complete(model.channel(fit), view.y, view.noise, model.unfitted(fit))
        state = _State(context, view, link, model, maps, fit)
        return view.posterior(H, model.error(maps, plain_error) + added, state)

    def _link(self, view: View) -> _Link:
        matrix, wideband = view.sensing.weights, None
        grid = DirectionGrid(self.dma, matrix)
        if view.sensing.per_subcarrier:
            wideband = Wideband(grid, matrix)
            matrix = wideband.reference
        return _Link(Dictionary(grid, matrix), PlainEstimator(view.sensing), wideband)


def _same_frames(new: PriorContext, old: PriorContext) -> bool:
    """Whether the last iteration's fit still holds, as it does when all symbols are known."""
    names = ("observation", "training_matrix", "noise_variance")
    return all(getattr(new, n) is getattr(old, n) for n in names)


def _mean_weights(view: View, link: _Link, last: _State | None) -> torch.Tensor:
    """The nodes' weights `(B, 1, Q)` for one subcarrier, as far as they are known."""
    if last is None:
        size = link.dictionary.grid.size
        even = view.noise.new_full((len(view.y), 1, *size), 1 / math.prod(size))
        return link.dictionary.grid.to_nodes(even)
    return (last.model.counts @ last.fit.weights).unsqueeze(1) / view.y.shape[1]
