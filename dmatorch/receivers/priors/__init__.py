"""Channel priors for `DMAParafacReceiver(prior=...)`.

Any `nn.Module` that takes a `PriorContext` and returns G, or a `Posterior`, is a prior.
"""

from dmatorch.receivers.priors._fitted import FittedPrior, GaussianPrior, MixturePrior
from dmatorch.receivers.priors._geometric import GeometricPrior
from dmatorch.receivers.priors._learned import LearnedPrior
from dmatorch.receivers.priors._path_prior import PathPrior, PolarSOMPPrior
from dmatorch.receivers.priors._prior import Posterior, PriorContext
from dmatorch.receivers.priors._sparse import SBLPrior, SOMPPrior
from dmatorch.receivers.priors._tracking import TrackingPrior
from dmatorch.receivers.priors._tracking_belief import Belief

# isort: split
# For the rest of dmatorch, and not promised to users.
from dmatorch.receivers.priors._array_prior import ArrayPrior as ArrayPrior
from dmatorch.receivers.priors._prior import Prior as Prior
from dmatorch.receivers.priors._prior import ask as ask
from dmatorch.receivers.priors._trained_for import TrainedFor as TrainedFor
from dmatorch.receivers.priors._trained_for import checked_waveguide as checked_waveguide

__all__ = [
    "Belief",
    "GaussianPrior",
    "GeometricPrior",
    "LearnedPrior",
    "MixturePrior",
    "PathPrior",
    "PolarSOMPPrior",
    "Posterior",
    "PriorContext",
    "SBLPrior",
    "SOMPPrior",
    "TrackingPrior",
]

# The built-in priors by the names that files, configurations and flags use. An `ArrayPrior` is
# built from a DMA, and a `FittedPrior` from example channels.
BUILT_IN: dict[str, type[ArrayPrior] | type[FittedPrior]] = {
    "gaussian": GaussianPrior,
    "mixture": MixturePrior,
    "learned": LearnedPrior,
    "geometric": GeometricPrior,
    "sbl": SBLPrior,
    "somp": SOMPPrior,
    "paths": PathPrior,
    "polarsomp": PolarSOMPPrior,
    "tracking": TrackingPrior,
}
