"""Moved to `_prior`."""

from dmatorch.receivers.priors._prior import Posterior as Posterior
from dmatorch.receivers.priors._prior import PriorContext as PriorContext
