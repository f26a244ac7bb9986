"""The Cramér-Rao bound of a channel's paths: how well a training matrix can locate a user."""

import math
from dataclasses import dataclass

import torch

from dmatorch._core.checks import broadcast_batches, check_variance
from dmatorch._core.limits import check_size
from dmatorch.system import DMA, PathModel, Paths, Sensing

_LOADING = 1e-14  # Of the information's diagonal. It keeps paths that coincide finite, and huge.


@dataclass(frozen=True, kw_only=True, eq=False)
class PathBound:
    """Lower bounds on mean square errors, `(..., L)` for each path in its given order.

    A bound is infinite where the array cannot resolve the value at all, or the path's gain is 0.

    Attributes:
        azimuth: in rad².
        elevation: in rad².
        distance: in m².
        delay: in s².
        gain: on E|error|².
        position: in m², on the source's place; for a single line of elements, within a plane.
        effective_channel: `(...)`, on E‖Ĝ − G‖².
    """

    azimuth: torch.Tensor
    elevation: torch.Tensor
    distance: torch.Tensor
    delay: torch.Tensor
    gain: torch.Tensor
    position: torch.Tensor
    effective_channel: torch.Tensor


def path_bound(
    paths: Paths,
    dma: DMA,
    training_matrix: torch.Tensor | Sensing,
    *,
    noise_variance: float | torch.Tensor,
) -> PathBound:
    """The bound for unbiased estimates of all `paths` together, from one known unit symbol.

    For several known symbols s, divide `noise_variance` by ‖s‖². The `dma` applies a bare F as its
    hardware would, and a `Sensing` is taken as it is. A DMA without `frequencies` has one
    subcarrier. The bound is differentiable in F, so its logarithm is a loss for learning one.

    >>> from dmatorch.system import designs
    >>> dma, one = DMA((1, 128)), torch.ones(1)
    >>> user = Paths(azimuth=0 * one, elevation=0 * one, distance=5 * one, delay=0 * one,
    ...              gain=1j * one)
    >>> bound = path_bound(user, dma, designs.truncated_dft(128, 128), noise_variance=128)
    >>> round(bound.distance.sqrt().item(), 3)  # metres
    0.153
    """
    given = training_matrix if isinstance(training_matrix, Sensing) else dma(training_matrix)
    sensing, K, N = given.whitened(), len(dma.wavenumbers), dma.num_elements
    if sensing.num_elements != N or sensing.num_subcarriers not in (None, K):
        raise ValueError(
            f"the weights must be for the DMA's N = {N} elements and K = {K} subcarriers, got "
            f"shape {tuple(sensing.weights.shape)}"
        )
    model = PathModel(dma, K)
    theta, gains = model.parameters(paths)
    variance = check_variance(noise_variance, sensing.weights)
    batch = broadcast_batches(
        paths=gains.shape[:-1], training_matrix=sensing.batch_shape, noise_variance=variance.shape
    )
    L = gains.shape[-1]
    check_size("the bound", frames=batch.numel(), unknowns=6 * L, subcarriers=K, elements=N)
    A = sensing.matrix.to(torch.complex128)
    A = A if sensing.per_subcarrier else A.unsqueeze(-3)
    A = A.expand(*batch, -1, -1, -1).flatten(0, -4) if sensing.batch_shape else A.unsqueeze(0)
    m = A.new_ones(N) if dma.waveguide is None else dma.waveguide.to(A)
    theta = theta.to(A.real).expand(*batch, L, 4).reshape(-1, L, 4)
    gains = gains.to(A).expand(*batch, L).reshape(-1, L)
    there = gains != 0

    def information(matrices: torch.Tensor | None) -> torch.Tensor:
        columns = model.columns(theta, matrices, m * there.unsqueeze(-1)).flatten(1, 2).flatten(2)
        return model.information(columns.conj() @ columns.mT, gains)

    noise = variance.expand(batch).reshape(-1, 1, 1)
    covariance = model.inverse(information(A), _LOADING) * noise / 2
    bounds = model.variances(theta, covariance)
    angles = torch.zeros_like(bounds["gain"])
    if dma.shape[1] > 1:
        angles = angles + bounds["azimuth"] * (1 - theta[..., 1].square())
    if dma.shape[0] > 1:
        angles = angles + bounds["elevation"]
    bounds["position"] = bounds["distance"] + angles / theta[..., 2].clamp_min(1e-6).square()
    real = sensing.weights.real.dtype
    return PathBound(
        **{name: x.where(there, math.inf).view(*batch, L).to(real) for name, x in bounds.items()},
        effective_channel=(information(None) * covariance).sum((1, 2)).view(batch).to(real),
    )
