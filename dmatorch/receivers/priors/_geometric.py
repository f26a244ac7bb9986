"""Sparse Bayesian learning over directions, unrolled and trained once for every array."""

import math
from functools import partial
from importlib import resources
from typing import Any, NamedTuple

import torch
from torch import nn

from dmatorch.receivers.priors._array_prior import ArrayPrior, View
from dmatorch.receivers.priors._atoms import Dictionary, Grid
from dmatorch.receivers.priors._context import Posterior, PriorContext
from dmatorch.receivers.priors._mode_model import Fit, ModeModel
from dmatorch.receivers.priors._plain import PlainEstimator
from dmatorch.receivers.priors._variance_network import Belief, VarianceNetwork
from dmatorch.receivers.priors._wideband import Wideband

_WEIGHTS_FORMAT = 1
_TRAINED_DEPTH = 6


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
    belief: Belief
    fit: Fit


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
        shape: tuple[int, int],
        *,
        spacing: float | tuple[float, float] = 0.5,
        waveguide: torch.Tensor | None = None,
    ) -> None:
        super().__init__(shape, spacing=spacing, waveguide=waveguide)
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
        self.trained_for = self.trained_for.sealed(self.state_dict())

    def _weights_record(self) -> dict[str, Any]:
        """What the package's file of weights holds."""
        return {"format": _WEIGHTS_FORMAT, "state": dict(self.networks.state_dict())}

    def posterior(self, context: PriorContext) -> Posterior:
        last: _State | None = context.state
        if last is not None and _same_frames(context, last.context):
            _, view, link, model, belief, fit = last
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
            belief = model.start() if last is None else last.belief
            fit = model.fit(belief)

        plain_error = link.plain.error(view.noise)
        facts = model.facts(belief, plain_error, context.iteration)
        network = self.networks[last is not None]
        new = network(link.dictionary.grid, belief, *model.evidence(fit), model.counts, facts)
        if last is not None and (beyond := context.iteration + 1 - _TRAINED_DEPTH) > 0:
            # Full steps drift beyond the depth that they were trained for, and these converge.
            new = Belief(*map(partial(torch.lerp, weight=(1 + beyond) ** -2), belief, new))
        belief = new
        fit = model.fit(belief)
        H, added = link.plain.complete(model.channel(fit), view.y, view.noise, model.unfitted(fit))
        state = _State(context, view, link, model, belief, fit)
        return view.posterior(H, model.error(belief, plain_error) + added, state)

    def _link(self, view: View) -> _Link:
        matrix, wideband = view.sensing.weights, None
        grid = Grid(self.shape, self.spacing, matrix)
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
