"""The priors that are fitted to examples: their base, one Gaussian, and a mixture of Gaussians."""

from typing import Any, ClassVar, Self

import torch

from dmatorch._core.checks import is_eager
from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import power
from dmatorch._core.module import as_pairs, from_pairs
from dmatorch.receivers.priors._conditioning import Conditioned, Model, check_fits, mixture_fit
from dmatorch.receivers.priors._examples import Examples, expectation_maximisation, without_errors
from dmatorch.receivers.priors._prior import Posterior, Prior, PriorContext
from dmatorch.receivers.priors._view import View
from dmatorch.system import Sensing

_QUANTITIES = {"num_subcarriers": "subcarriers", "num_elements": "elements", "depth": "depth"}
_MOST_STORED = 2**27  # Complex numbers in a prior.


class FittedPrior(Prior):
    """A prior that starts from example channels, and that `save_receiver` can store.

    With M ≥ N, a frame that contradicts the prior gets least squares. `falls_back` is false only
    in priors that were stored before they did so, whose estimates thus stay as they were.
    """

    _SIZES: ClassVar[tuple[str, ...]] = ("num_subcarriers", "num_elements")
    _least_noise = 1e-5  # About 120 dB in complex64.
    num_subcarriers: int
    num_elements: int
    falls_back = True

    def posterior(self, context: PriorContext) -> Posterior:
        (_, K, M), N = context.observation.shape, context.training_matrix.shape[-1]
        if (self.num_subcarriers, self.num_elements) != (K, N):
            raise ValueError(
                f"this prior is for K = {self.num_subcarriers} subcarriers and "
                f"N = {self.num_elements} elements, got K = {K} and N = {N}"
            )
        view = View.of(context)
        observed = power(context.observation).mean((1, 2)) / view.level.square()
        energy = K * M * torch.maximum(observed - view.noise, 0.05 * observed)
        model = Model(view.y, view.noise, energy, view.matrices)
        fit = self._fit(model, view, context)
        if M >= N and self.falls_back:
            fit = _no_worse_than_none(fit, model)
        return view.posterior(fit.mean, fit.variance.mean(1))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._arguments().items())

    def _fit(self, model: Model, view: View, context: PriorContext) -> Conditioned:
        """The prior's own posterior for `model`, which is in the units of `view`."""
        raise NotImplementedError

    def _allocate(self, **sizes: int) -> None:
        """Keep the sizes. Subclasses extend this, and create parameters and buffers to fill."""
        for name in self._SIZES:
            setattr(self, name, check_limit(name, sizes[name], _QUANTITIES.get(name, "width")))

    def _check_stored(self, count: int) -> None:
        check_fits(f"{type(self).__name__}({self.extra_repr()})", count, _MOST_STORED)

    def _arguments(self) -> dict[str, Any]:
        sizes = {name: getattr(self, name) for name in self._SIZES}
        return sizes if self.falls_back else sizes | {"falls_back": False}

    @classmethod
    def _blank(cls, falls_back: bool = True, **sizes: int) -> Self:
        prior = cls.__new__(cls)
        Prior.__init__(prior)
        prior._allocate(**sizes)
        prior.falls_back = falls_back
        return prior


def _no_worse_than_none(fit: Conditioned, model: Model) -> Conditioned:
    """`fit`, moved towards least squares where the samples contradict it.

    What it leaves of the samples is the noise that it took out, `leftover` on average, plus the
    channel that it took out. It is behind least squares once the second is the larger.
    """
    left = power(model.b - model.apply(fit.mean)).sum((1, 2)) / model.noise
    # A leftover of a few samples scatters, so there the excess must be three standard deviations.
    allowed = fit.leftover + torch.maximum(fit.leftover, 3 * fit.leftover.clamp_min(1e-4).sqrt())
    doubt = 1 - (allowed / torch.maximum(left, allowed)).square()
    if is_eager(doubt) and not doubt.any():
        return fit
    _, K, N = fit.mean.shape
    white = as_pairs(model.b.new_ones(N).diag_embed()).expand(1, K, N, N, 2)
    plain = mixture_fit(model, white, left.new_zeros(1))  # Least squares, with a slight ridge.
    return fit._replace(
        mean=fit.mean + doubt[:, None, None] * (plain.mean - fit.mean),
        variance=torch.where(doubt.unsqueeze(-1) > 0, plain.variance, fit.variance),
    )


class GaussianPrior(FittedPrior):
    """LMMSE with the full KN × KN sample covariance of `effective_channels (frames, K, N)`.

    The mean is taken as zero, since a channel's common phase is arbitrary, and each frame's path
    loss is estimated from its own power.

    Args:
        effective_channels: examples of G = H diag(m), at any scale.
        example_nmse: if the examples are least-squares estimates, their `predicted_nmse`: a
            ratio, one for all or `(frames,)`. The prior then allows for their errors.
        example_sensing: the F or `Sensing` that they were captured with, which colours the errors.
    """

    covariance_pairs: torch.Tensor

    def __init__(
        self,
        effective_channels: torch.Tensor,
        *,
        example_nmse: float | torch.Tensor | None = None,
        example_sensing: torch.Tensor | Sensing | None = None,
    ) -> None:
        super().__init__()
        G, nmse, weights, colour = Examples.of(effective_channels, example_nmse, example_sensing)
        self._allocate(num_subcarriers=G.shape[1], num_elements=G.shape[2])
        vectors = G.flatten(1)
        covariance = (vectors.mT * (weights / len(G))) @ vectors.conj()
        if level := (weights * nmse).mean():
            covariance = without_errors(covariance, torch.block_diag(*colour), level, len(G))
        # With few examples the sample covariance would rule out directions that it never saw.
        covariance.diagonal().add_(1 / len(G))
        self.covariance_pairs = as_pairs((covariance + covariance.mH) / 2)

    def _allocate(self, **sizes: int) -> None:
        super()._allocate(**sizes)
        size = self.num_subcarriers * self.num_elements
        self._check_stored(size**2)
        self.register_buffer("covariance_pairs", torch.empty(size, size, 2))

    def _fit(self, model: Model, view: View, context: PriorContext) -> Conditioned:
        return mixture_fit(model, self.covariance_pairs[None, None], model.noise.new_zeros(1))


class MixturePrior(FittedPrior):
    """A zero-mean Gaussian mixture, fitted by EM to `effective_channels (frames, K, N)`.

    The subcarriers are first decorrelated in the examples' own eigenbasis. Each component then
    has one N × N covariance for each of those K modes, which needs far fewer examples than a full
    KN × KN covariance does. Each frame's path loss is estimated from its own power. Weights that
    differ by subcarrier tie the modes together, so each component then solves one system of all
    K · min(M, N) samples. `example_nmse` and `example_sensing` are as for `GaussianPrior`.
    """

    _SIZES = ("num_subcarriers", "num_elements", "num_components")
    num_components: int
    basis_pairs: torch.Tensor
    covariance_pairs: torch.Tensor
    log_weights: torch.Tensor

    def __init__(
        self,
        effective_channels: torch.Tensor,
        *,
        num_components: int = 64,
        generator: torch.Generator | None = None,
        example_nmse: float | torch.Tensor | None = None,
        example_sensing: torch.Tensor | Sensing | None = None,
    ) -> None:
        super().__init__()
        examples = Examples.of(effective_channels, example_nmse, example_sensing)
        B, K, N = examples.G.shape
        self._allocate(num_subcarriers=K, num_elements=N, num_components=num_components)
        if num_components > B:
            raise ValueError(f"{num_components} components need as many frames, got {B}")
        self._learn(examples, generator)

    def _learn(self, examples: Examples, generator: torch.Generator | None) -> None:
        G, _, weights, colour = examples
        across = torch.einsum("bkn,bjn->kj", weights[:, None, None] * G, G.conj())
        basis = torch.linalg.eigh(across).eigenvectors.flip(-1)
        colour = torch.einsum("kj,knm->jnm", power(basis).to(colour), colour)
        modes = examples._replace(G=basis.mH @ G, colour=colour)
        shares, covariances = expectation_maximisation(modes, self.num_components, generator)
        self.basis_pairs, self.covariance_pairs = as_pairs(basis), as_pairs(covariances)
        self.log_weights = shares.log()

    def _allocate(self, **sizes: int) -> None:
        super()._allocate(**sizes)
        C, K, N = self.num_components, self.num_subcarriers, self.num_elements
        self._check_stored(K * (K + C * N * N))
        self.register_buffer("basis_pairs", torch.empty(K, K, 2))
        self.register_buffer("covariance_pairs", torch.empty(C, K, N, N, 2))
        self.register_buffer("log_weights", torch.empty(C))

    def _fit(self, model: Model, view: View, context: PriorContext) -> Conditioned:
        """Its variance is that of each mode, not of each subcarrier."""
        basis, pairs = from_pairs(self.basis_pairs).to(model.b), self.covariance_pairs
        if model.A.shape[-3] == 1:  # Then each mode has samples of its own.
            fit = mixture_fit(model._replace(b=basis.mH @ model.b), pairs, self.log_weights)
        else:
            fit = mixture_fit(model, pairs, self.log_weights, basis)
        return fit._replace(mean=basis @ fit.mean)
