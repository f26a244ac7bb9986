"""Sparse Bayesian learning over directions, unrolled and trained once for every array."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import nn

from dmatorch._core.linalg import nonzero, norm, power, scaled
from dmatorch.receivers.priors._array_prior import ArrayPrior
from dmatorch.receivers.priors._atoms import Dictionary, Grid
from dmatorch.receivers.priors._context import Posterior, PriorContext
from dmatorch.receivers.priors._mode_model import Fit, ModeModel
from dmatorch.receivers.priors._reduction import reduced
from dmatorch.receivers.priors._variance_network import Belief, VarianceNetwork

_WEIGHTS_FORMAT = 1


class _State(NamedTuple):
    context: PriorContext
    model: ModeModel
    belief: Belief
    fit: Fit
    channel: torch.Tensor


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

    # Covariances are loaded where they are inverted, so any noise above 0 will do.
    _least_noise = 1e-3

    def __init__(
        self,
        shape: tuple[int, int],
        *,
        spacing: float | tuple[float, float] = 0.5,
        waveguide: torch.Tensor | None = None,
    ) -> None:
        super().__init__(shape, spacing=spacing, waveguide=waveguide)
        self.networks = self._untrained(torch.Generator().manual_seed(0))

    @staticmethod
    def _untrained(generator: torch.Generator) -> nn.ModuleList:
        """A network for the first step, which starts from nothing, and one for all later ones."""
        networks = [VarianceNetwork(), VarianceNetwork()]
        for network in networks:
            network.initialise(generator)
        return nn.ModuleList(networks)

    def _weights_record(self) -> dict[str, Any]:
        """What the package's file of weights holds."""
        return {"format": _WEIGHTS_FORMAT, "state": dict(self.networks.state_dict())}

    def posterior(self, context: PriorContext) -> Posterior:
        matrix, factor = self._weights_on_waves(context)
        small = reduced(replace(context, training_matrix=matrix))
        matrix, y = small.training_matrix, small.observation
        level = nonzero(norm(y, 2)) / (y.shape[1] * y.shape[2]) ** 0.5
        y, noise = scaled(y, 1 / level), (context.noise_variance / level.square()).clamp(1e-12, 1e6)
        last: _State | None = context.state
        if context.per_subcarrier:
            weights, matrix = matrix, matrix.mean(-3)
            if last is not None:
                H = scaled(last.channel, 1 / level).unsqueeze(-1)
                y = y - ((weights - matrix.unsqueeze(-3)) @ H).squeeze(-1)

        same_matrix = last is not None and last.context.training_matrix is context.training_matrix
        if last is not None and same_matrix and last.context.observation is context.observation:
            model, belief, fit = last.model, last.belief, last.fit
        else:
            if last is not None and same_matrix:
                dictionary = last.model.dictionary
            else:
                dictionary = Dictionary(Grid(self.shape, self.spacing, matrix), matrix)
            model = ModeModel(dictionary, y, noise)
            belief = model.start() if last is None else last.belief
            fit = model.fit(belief)

        facts = model.facts(belief, context.iteration)
        network = self.networks[last is not None]
        belief = network(model.dictionary.grid, belief, *model.evidence(fit), model.counts, facts)
        fit = model.fit(belief)
        H, variance = model.estimate(fit, belief)
        H, variance = scaled(H, level), variance * level.square() * power(factor).mean((-2, -1))
        return Posterior(H * factor, variance, _State(context, model, belief, fit, H))
