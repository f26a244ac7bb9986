"""What the priors that start from example channels share."""

from typing import Any, ClassVar, Self

import torch

from dmatorch._core.checks import is_eager
from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import power
from dmatorch.receivers.priors._conditioning import Fit, Model, white_fit
from dmatorch.receivers.priors._context import Posterior, PriorContext
from dmatorch.receivers.priors._prior import Prior
from dmatorch.receivers.priors._sizes import MOST_SOLVED, MOST_STORED, check_fits

_QUANTITIES = {"num_subcarriers": "subcarriers", "num_elements": "elements", "depth": "depth"}
_SMALLER = "use fewer subcarriers at a time, or GeometricPrior"


class FittedPrior(Prior):
    """A prior that starts from example channels, and that `save_receiver` can store.

    Attributes:
        falls_back: a buffer, 1 or 0. If it is 1 and M ≥ N, a frame that contradicts the prior
            gets least squares. It is false in a state saved before it existed.
    """

    # The sizes that `_allocate` takes, and keeps as attributes.
    _SIZES: ClassVar[tuple[str, ...]] = ("num_subcarriers", "num_elements")
    _least_noise = 1e-5  # About 120 dB in complex64.
    num_subcarriers: int
    num_elements: int
    falls_back: torch.Tensor

    def posterior(self, context: PriorContext) -> Posterior:
        K, N = context.observation.shape[-2], context.training_matrix.shape[-1]
        if (self.num_subcarriers, self.num_elements) != (K, N):
            raise ValueError(
                f"this prior is for K = {self.num_subcarriers} subcarriers and "
                f"N = {self.num_elements} elements, got K = {K} and N = {N}"
            )
        model = Model.of(context)
        fit = self._fit(model, context)
        if model.b.shape[-1] == N:
            return _no_worse_than_none(fit, model, self.falls_back.to(model.noise))
        return Posterior(fit.mean, fit.variance.mean(1))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._arguments().items())

    def _fit(self, model: Model, context: PriorContext) -> Fit:
        """The prior's own posterior for `model`, which is `context` on at most N samples."""
        raise NotImplementedError

    def _num_stored(self) -> int:
        """About how many complex numbers `_allocate` creates."""
        raise NotImplementedError

    def _allocate(self, **sizes: int) -> None:
        """Check the sizes. Subclasses extend this, and create parameters and buffers to fill."""
        for name in self._SIZES:
            setattr(self, name, check_limit(name, sizes[name], _QUANTITIES.get(name, "width")))
        what = f"{type(self).__name__}({self.extra_repr()})"
        check_fits(what, self._num_stored(), MOST_STORED, _SMALLER)
        self.register_buffer("falls_back", torch.tensor(1.0))
        self.register_load_state_dict_pre_hook(_keep_older_estimates)

    def _check_system(self, size: int, model: Model) -> int:
        _, K, M = model.b.shape
        what = f"{type(self).__name__}'s system for K = {K} subcarriers of {M} samples"
        check_fits(what, size, MOST_SOLVED, _SMALLER)
        return size

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._SIZES}

    @classmethod
    def _blank(cls, **arguments: Any) -> Self:
        prior = cls.__new__(cls)
        Prior.__init__(prior)
        prior._allocate(**arguments)
        return prior


def _keep_older_estimates(_: FittedPrior, state: dict[str, Any], prefix: str, *__: Any) -> None:
    own = next((value for name, value in state.items() if name.startswith(prefix)), None)
    if torch.is_tensor(own):
        state.setdefault(prefix + "falls_back", own.new_zeros(()))


def _no_worse_than_none(fit: Fit, model: Model, enabled: torch.Tensor) -> Posterior:
    """`fit`, moved towards least squares in frames whose samples contradict it.

    What it leaves of the samples is the noise that it took out, `leftover` on average, plus the
    channel that it took out. It is behind least squares once the second is the larger.
    """
    left = power(model.b - model.apply(fit.mean)).sum((1, 2)) / model.noise
    # A leftover of a few samples scatters, so there the excess must be three standard deviations.
    allowed = fit.leftover + torch.maximum(fit.leftover, 3 * fit.leftover.clamp_min(1e-4).sqrt())
    doubt = enabled * (1 - (allowed / torch.maximum(left, allowed)).square())
    if is_eager(doubt) and not doubt.any():
        return Posterior(fit.mean, fit.variance.mean(1))
    plain = white_fit(model)
    variance = torch.where(doubt > 0, plain.variance.mean(1), fit.variance.mean(1))
    return Posterior(fit.mean + doubt[:, None, None] * (plain.mean - fit.mean), variance)
