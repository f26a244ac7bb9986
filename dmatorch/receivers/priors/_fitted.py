"""What the priors that are fitted to example channels share.

The examples may be estimates, with errors of their own.
"""

from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import torch

from dmatorch._core.checks import check_complex, is_eager
from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import nonzero, power, unit_power
from dmatorch.receivers.priors._conditioning import Conditioned, Model, white_fit
from dmatorch.receivers.priors._prior import Posterior, Prior, PriorContext
from dmatorch.receivers.priors._view import View
from dmatorch.system import Sensing, as_sensing

_QUANTITIES = {"num_subcarriers": "subcarriers", "num_elements": "elements", "depth": "depth"}
# In complex numbers: what a prior may hold, and what one linear system may.
_MOST_STORED, _MOST_SOLVED = 2**27, 2**26
# Examples whose NMSE is well below this count alike, and noisier ones for less.
_CLEAN_ENOUGH = 0.05
# What is left of a direction that the examples' errors hide, in standard errors of its power.
_LEAST_LEFT = 0.25
_ROUNDS = 8


class FittedPrior(Prior):
    """A prior that starts from example channels, and that `save_receiver` can store.

    With M ≥ N, a frame that contradicts the prior gets least squares. `falls_back` is false only
    in priors that were stored before they did so, whose estimates thus stay as they were.
    """

    # The sizes that `_allocate` takes, and keeps as attributes.
    _SIZES: ClassVar[tuple[str, ...]] = ("num_subcarriers", "num_elements")
    _least_noise = 1e-5  # About 120 dB in complex64.
    num_subcarriers: int
    num_elements: int
    falls_back = True

    def posterior(self, context: PriorContext) -> Posterior:
        K, N = context.observation.shape[-2], context.training_matrix.shape[-1]
        if (self.num_subcarriers, self.num_elements) != (K, N):
            raise ValueError(
                f"this prior is for K = {self.num_subcarriers} subcarriers and "
                f"N = {self.num_elements} elements, got K = {K} and N = {N}"
            )
        view = View.of(context)
        model = Model.of(view, context)
        fit = self._fit(model, view, context)
        if model.b.shape[-1] == N and self.falls_back:
            return view.posterior(*_no_worse_than_none(fit, model))
        return view.posterior(fit.mean, fit.variance.mean(1))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._arguments().items())

    def _fit(self, model: Model, view: View, context: PriorContext) -> Conditioned:
        """The prior's own posterior for `model`, which is in the units of `view`."""
        raise NotImplementedError

    def _num_stored(self) -> int:
        """About how many complex numbers `_allocate` creates."""
        raise NotImplementedError

    def _allocate(self, **sizes: int) -> None:
        """Check the sizes. Subclasses extend this, and create parameters and buffers to fill."""
        for name in self._SIZES:
            setattr(self, name, check_limit(name, sizes[name], _QUANTITIES.get(name, "width")))
        what = f"{type(self).__name__}({self.extra_repr()})"
        _check_fits(what, self._num_stored(), _MOST_STORED)

    def _check_system(self, size: int, model: Model) -> int:
        _, K, M = model.b.shape
        what = f"{type(self).__name__}'s system for K = {K} subcarriers of {M} samples"
        _check_fits(what, size, _MOST_SOLVED)
        return size

    def _arguments(self) -> dict[str, Any]:
        sizes = {name: getattr(self, name) for name in self._SIZES}
        return sizes if self.falls_back else sizes | {"falls_back": False}

    @classmethod
    def _blank(cls, falls_back: bool = True, **arguments: Any) -> Self:
        prior = cls.__new__(cls)
        Prior.__init__(prior)
        prior._allocate(**arguments)
        prior.falls_back = falls_back
        return prior


def _check_fits(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"{what} is too large: it needs {size:,} complex numbers ({size / 2**27:,.1f} GiB), "
            f"and the limit is {limit:,}; use fewer subcarriers at a time, or GeometricPrior"
        )


def _no_worse_than_none(fit: Conditioned, model: Model) -> tuple[torch.Tensor, torch.Tensor]:
    """The mean and variance of `fit`, moved towards least squares where the samples contradict it.

    What it leaves of the samples is the noise that it took out, `leftover` on average, plus the
    channel that it took out. It is behind least squares once the second is the larger.
    """
    left = power(model.b - model.apply(fit.mean)).sum((1, 2)) / model.noise
    # A leftover of a few samples scatters, so there the excess must be three standard deviations.
    allowed = fit.leftover + torch.maximum(fit.leftover, 3 * fit.leftover.clamp_min(1e-4).sqrt())
    doubt = 1 - (allowed / torch.maximum(left, allowed)).square()
    if is_eager(doubt) and not doubt.any():
        return fit.mean, fit.variance.mean(1)
    plain = white_fit(model)
    variance = torch.where(doubt > 0, plain.variance.mean(1), fit.variance.mean(1))
    return fit.mean + doubt[:, None, None] * (plain.mean - fit.mean), variance


class Examples(NamedTuple):
    """`G (frames, K, N)`: channels of unit mean power, plus errors of power `nmse (frames,)`."""

    G: torch.Tensor
    nmse: torch.Tensor
    weights: torch.Tensor  # (frames,), with a mean of 1
    colour: torch.Tensor | None  # (K, N, N): the errors' covariance for an NMSE of 1


def checked_examples(
    effective_channels: torch.Tensor,
    nmse: float | torch.Tensor | None,
    sensing: torch.Tensor | Sensing | None,
) -> Examples:
    """From a prior's arguments `effective_channels`, `example_nmse` and `example_sensing`."""
    G = check_complex("effective_channels", effective_channels, "BKN").detach()
    if G.ndim != 3:
        raise ValueError(f"effective_channels must have shape (frames, K, N), got {tuple(G.shape)}")
    bad = ~(G.isfinite().all((1, 2)) & (G != 0).any((1, 2)))
    if bad.any():
        raise ValueError(
            f"{int(bad.sum())} of {len(G)} frames of effective_channels are zero or not finite, "
            f"the first at index {int(bad.nonzero()[0])}"
        )
    if nmse is None:
        if sensing is not None:
            raise ValueError("example_sensing colours the examples' errors; give example_nmse too")
        ones = G.real.new_ones(len(G))
        return Examples(unit_power(G), 0 * ones, ones, None)
    errors = _checked_nmse(nmse, G)
    weights = ((_CLEAN_ENOUGH + errors.min()) / (_CLEAN_ENOUGH + errors)).square()
    weights = weights / weights.mean()
    colour = _colour(sensing, G, weights * errors)
    return Examples(unit_power(G) * (1 + errors).sqrt()[:, None, None], errors, weights, colour)


def without_errors(
    covariance: torch.Tensor, colour: torch.Tensor, nmse: torch.Tensor, count: torch.Tensor | int
) -> torch.Tensor:
    """The likeliest covariance of channels, if `count` of them plus errors had this `covariance`.

    The errors' is `nmse` · `colour`. Where that is white, each eigenvalue loses `nmse`.
    """
    factor = torch.linalg.cholesky(colour)
    white = torch.linalg.solve_triangular(factor, covariance.to(factor), upper=False)
    values, V = torch.linalg.eigh(torch.linalg.solve_triangular(factor, white.mH, upper=False))
    V, values = factor @ V, torch.maximum(values - nmse, _LEAST_LEFT * nmse / count**0.5)
    return ((V * values.unsqueeze(-2)) @ V.mH).to(covariance)


def _checked_nmse(nmse: object, G: torch.Tensor) -> torch.Tensor:
    if not isinstance(nmse, Real | torch.Tensor) or (torch.is_tensor(nmse) and nmse.is_complex()):
        kind = nmse.dtype if torch.is_tensor(nmse) else type(nmse).__name__
        raise TypeError(f"example_nmse must be a real number or a real tensor, got {kind}")
    errors = torch.as_tensor(nmse, dtype=G.real.dtype, device=G.device).detach()
    if errors.shape not in ((), (len(G),)):
        raise ValueError(
            f"example_nmse must be one number or one for each of the {len(G)} frames, got shape "
            f"{tuple(errors.shape)}"
        )
    if len(wrong := errors[~(errors.isfinite() & (errors >= 0))]):
        raise ValueError(
            f"example_nmse must be a finite ratio of at least 0, not in dB, got {wrong[0]:g}"
        )
    return errors.expand(len(G))


def _colour(
    matrix: torch.Tensor | Sensing | None, G: torch.Tensor, shares: torch.Tensor
) -> torch.Tensor:
    """(AᴴA)⁻¹ with a mean diagonal of 1. If each frame has its own, their mean by `shares`."""
    B, K, N = G.shape
    if matrix is None:
        return torch.eye(N, dtype=torch.complex128, device=G.device).expand(K, N, N)
    sensing = as_sensing(matrix)
    if (
        sensing.num_elements != N
        or sensing.num_subcarriers not in (None, K)
        or sensing.batch_shape not in ((), (B,))
    ):
        raise ValueError(
            f"example_sensing must suit {B} frames of K = {K} and N = {N}, got weights of shape "
            f"{tuple(sensing.weights.shape)}"
        )
    A = sensing.to(G.device, torch.complex128).whitened().matrix.detach()
    A = A.reshape(-1, sensing.num_subcarriers or 1, *A.shape[-2:])
    if not A.isfinite().all() or (torch.linalg.matrix_rank(A, rtol=1e-7) < N).any():
        raise ValueError(
            f"example_sensing must be finite and of rank N = {N}: the examples must be "
            "least-squares estimates, made without a prior"
        )
    colours = torch.linalg.inv(A.mH @ A)
    colours = colours / colours.diagonal(dim1=-2, dim2=-1).real.mean((1, 2))[:, None, None, None]
    if sensing.batch_shape and shares.any():
        colours = colours * (shares / shares.mean())[:, None, None, None]
    return colours.mean(0).expand(K, N, N)


def strongest_directions(G: torch.Tensor, per_frame: int) -> torch.Tensor:
    """The strongest `per_frame` unit vectors `(frames · per_frame, N)` in each frame's rows."""
    if G.shape[1] > G.shape[2]:  # Whichever Gram matrix is the smaller.
        return torch.linalg.eigh(G.mH @ G).eigenvectors[..., -per_frame:].mH.flatten(0, 1)
    strongest = torch.linalg.eigh(G @ G.mH).eigenvectors[..., -per_frame:]
    return _unit((strongest.mH @ G).flatten(0, 1))


def cluster_directions(
    directions: torch.Tensor, count: int, generator: torch.Generator | None
) -> tuple[torch.Tensor, torch.Tensor]:
    """k-means for unit vectors whose phase means nothing: the centres, and each vector's label."""
    generator = generator or torch.Generator().manual_seed(0)
    order = torch.randperm(len(directions), generator=generator, device=generator.device)
    centres = directions[order.repeat(-(-count // len(order)))[:count].to(directions.device)]
    for _ in range(_ROUNDS):
        overlap = directions @ centres.mH
        labels = power(overlap).argmax(-1)
        # One power iteration on each cluster's covariance; an empty cluster keeps its centre.
        aligned = directions * overlap.gather(1, labels[:, None]).conj()
        centres = _unit((1e-3 * centres).index_add(0, labels, aligned))
    return centres, labels


def _unit(vectors: torch.Tensor) -> torch.Tensor:
    return vectors / nonzero(power(vectors).sum(-1, keepdim=True)).sqrt()
