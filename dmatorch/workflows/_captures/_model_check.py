"""Whether frames fit the model: each check sets some energy that should be noise against it."""

import math
from dataclasses import replace

import torch

from dmatorch._core.checks import check_complex, check_positive
from dmatorch.receivers import Estimate
from dmatorch.system import Constellation, ResourceGrid, Sensing, as_sensing
from dmatorch.workflows._captures._frame_check import check_frames
from dmatorch.workflows._captures._grid_check import check_grid_frames
from dmatorch.workflows._captures._matrix_check import check_matrix
from dmatorch.workflows._captures._noise import (
    Noise,
    RankOne,
    best_noise,
    energy,
    of_frames,
    of_subcarriers,
    spread,
    stated,
    whitened,
)
from dmatorch.workflows._captures._symbol_check import check_symbols

_CHECKED_VALUES, _CHECKED_FRAMES, _CHECKED_SUBCARRIERS = 2**21, 500, 256
_PRIOR_FLOOR = 1e-4  # A prior always assumes a little noise, and leaves that much unexplained.

Pilots = torch.Tensor | ResourceGrid


@torch.no_grad()
def find_misfits(
    y: torch.Tensor,
    training_matrix: torch.Tensor | Sensing,
    pilots: Pilots,
    *,
    constellation: Constellation | None = None,
    noise_variance: float | None = None,
    estimate: Estimate | None = None,
) -> list[str]:
    """How frames contradict what is said of them, one sentence for each misfit.

    A sentence names a cause only if the data show it. Up to 500 evenly
    spaced frames are checked; those that are all zero or not finite are passed over.

    Args:
        y: frames `(B, K, T, M)`.
        training_matrix: F `(P, N)` or `(B, P, N)`, or a `Sensing`.
        pilots: the first symbols `(count,)` or `(B, count)`, or an OFDM frame's `ResourceGrid`.
        constellation: that of the data. A grid needs one.
        noise_variance: what the noise is believed to be.
        estimate: what a receiver with a prior, or an `OFDMReceiver`, made of these frames. It is
            then checked too.

    >>> from dmatorch import LorentzianBeamformer, Scenario, transmit
    >>> F, (H, m, s) = LorentzianBeamformer(32, 16)().detach(), Scenario().draw(20)
    >>> y = transmit(H, m, s, F, noise_variance=0.1)
    >>> find_misfits(y, F, s[0, :1])
    []
    >>> "the conjugate of F fits" in find_misfits(y, F.conj(), s[0, :1])[0]
    True
    """
    sensing = as_sensing(training_matrix)
    check_sizes(check_complex("y", y, "KTM").shape, sensing, pilots)
    if noise_variance is not None:
        check_positive("noise_variance", noise_variance)
    usable = (y.isfinite().all((1, 2, 3)) & (y != 0).any((1, 2, 3))).cpu()
    usable &= sensing.weights.isfinite().flatten(len(sensing.batch_shape)).all(-1).cpu()
    if isinstance(pilots, torch.Tensor):
        pilots = pilots.to("cpu", torch.complex128).expand(len(y), -1)
        usable &= (pilots.isfinite() & (pilots != 0)).all(1)
    if estimate is not None:
        usable &= estimate.valid.cpu()
    if not usable.any():
        raise ValueError(f"none of the {len(y):,} frames is valid, so there is nothing to check")
    index = usable.nonzero().flatten()
    index = index[spread(len(index), most_checked(y.shape))]
    y, sensing, live = whitened(y[index], of_frames(sensing, index))
    if estimate is not None:
        estimate = of_estimate(estimate, index)

    if isinstance(pilots, ResourceGrid):
        if constellation is None:
            raise ValueError("frames on a grid need the constellation of their data")
        found, noise = check_grid_frames(y, live, sensing, pilots, constellation, estimate)
    else:
        band = spread(y.shape[1], _CHECKED_SUBCARRIERS)
        y, sensing = y[:, band], of_subcarriers(sensing, band)
        found, noise = _check_paper_frames(y, sensing, pilots[index], constellation, noise_variance)
    if noise is not None and noise_variance is not None:
        found.append(_check_stated(stated(y, noise_variance).floored(y), noise))
    if noise is not None and estimate is not None and not any(found):
        found.append(_check_residual(y, estimate.residual.double(), noise))
    return [misfit for misfit in found if misfit]


def most_checked(shape: tuple[int, ...]) -> int:
    """How many frames of a capture of this shape are checked at most."""
    return max(min(_CHECKED_FRAMES, _CHECKED_VALUES // math.prod(shape[1:])), 1)


def of_estimate(estimate: Estimate, frames: torch.Tensor) -> Estimate:
    """The estimate of some frames, on the CPU."""
    parts = {name: value for name, value in vars(estimate).items() if value is not None}
    return replace(estimate, **{name: value[frames].cpu() for name, value in parts.items()})


def check_sizes(shape: tuple[int, ...], sensing: Sensing, pilots: Pilots) -> None:
    """Refuse weights and pilots that are not for frames of this shape."""
    if len(shape) != 4 or not shape[0]:
        raise ValueError(f"y must hold frames (B, K, T, M), got shape {tuple(shape)}")
    B, K, T, M = shape
    agrees = sensing.num_samples == M and sensing.num_subcarriers in (None, K)
    if not agrees or sensing.batch_shape not in ((), (B,)):
        raise ValueError(
            f"the training matrix, of shape {tuple(sensing.weights.shape)} on {sensing.num_chains} "
            f"chains, is not for y (B, K, T, M) = {tuple(shape)}; declare an axis of subcarriers, "
            "and chains, with a Sensing"
        )
    if isinstance(pilots, ResourceGrid):
        if pilots.mask.shape != (K, T):
            raise ValueError(f"the grid has (K, T) = {tuple(pilots.mask.shape)}, and y has {K, T}")
    elif check_complex("pilots", pilots, "T").shape[:-1] not in ((), (B,)) or pilots.shape[-1] > T:
        raise ValueError(
            f"pilots must be the first 1 to T = {T} symbols, of all frames or of each of the {B}, "
            f"got shape {tuple(pilots.shape)}"
        )


def _check_paper_frames(
    y: torch.Tensor,
    sensing: Sensing,
    pilots: torch.Tensor,
    constellation: Constellation | None,
    variance: float | None,
) -> tuple[list[str | None], Noise | None]:
    """The misfits, and the noise unless it is in doubt."""
    fit = RankOne.of(y)
    noise = best_noise(y, sensing, fit.left, variance).floored(y)
    if noise.freedom == 0:
        return [], None
    if misfit := check_frames(y, sensing, fit, noise):
        return [misfit], None  # The other checks would rest on a wrong noise level.
    w = torch.einsum("bt,bktp->bkp", fit.vector.conj(), y).unsqueeze(2)
    captured = energy(w)
    signal = (captured - w[0].numel() * noise.variance).maximum(1e-3 * captured)
    # An entry of the leading vector has the variance σ² · captured / signal².
    x = fit.vector * (signal / captured.sqrt()).unsqueeze(1)
    return [check_matrix(w, sensing, noise), check_symbols(x, pilots, constellation, noise)], noise


def _check_stated(believed: Noise, noise: Noise) -> str | None:
    sides = {"above": noise.excess_db(believed), "below": believed.excess_db(noise)}
    for side, excess in sides.items():
        if excess:
            return f"what the model leaves is {excess:.1f} dB {side} --noise-variance"
    return None


def _check_residual(y: torch.Tensor, residual: torch.Tensor, noise: Noise) -> str | None:
    size = y[0].numel()
    share = (residual.square() - _PRIOR_FLOOR).clamp_min(0)
    if not (excess := Noise(share * energy(y) / size, size).excess_db(noise)):
        return None
    return (
        f"the frames fit, but the estimate leaves {excess:.1f} dB more than the noise; if there "
        "is one, the prior does not suit these channels: check --waveguide and the elements' order"
    )
