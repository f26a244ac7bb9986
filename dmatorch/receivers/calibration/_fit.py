"""The model m[d·L + l] = c · exp(−(α + jβ) · pitch · l), fitted to a calibration."""

import math
from dataclasses import dataclass

import torch

from dmatorch._core.checks import check_non_negative, check_positive
from dmatorch.receivers.calibration._frames import on_cpu
from dmatorch.receivers.calibration._ramps import ramp, ramp_basis, strongest_ramp
from dmatorch.receivers.calibration._result import Calibration, check_calibration

_SIGMAS = 4.0
# Outliers lie this many median residuals out. Fewer would trim honest scatter on small arrays
# and make the standard errors too small.
_OUTLIER = 10.0
_ROBUST_STEPS = 50


@dataclass(frozen=True, kw_only=True)
class WaveguideFit:
    """α and β with their standard errors, which cover the calibration and the elements' scatter.

    Attributes:
        attenuation: α in Np/m.
        attenuation_error: its standard error.
        wavenumber: β in rad/m. NaN unless frames from a known direction removed the ramp, since
            β is that ramp.
        wavenumber_error: its standard error, taking the direction as exact. NaN if there was
            only one frame from it.
        wavenumber_period: 2π / pitch. β plus any multiple of it fits as well.
        departing: the elements n that depart from the fitted model, the dead ones among them.
        note: in words, what is known of β.
    """

    attenuation: float
    attenuation_error: float
    wavenumber: float
    wavenumber_error: float
    wavenumber_period: float
    departing: tuple[int, ...]
    note: str


@on_cpu
def fit_waveguide(
    calibration: Calibration,
    *,
    pitch: float,
    nominal_wavenumber: float | None = None,
    tolerance: float = 0.1,
) -> WaveguideFit:
    """Fit one α and one β to all waveguides, unmoved by a few faulty elements.

    Args:
        calibration: from `align_to_direction` if β is wanted.
        pitch: the distance between elements along a waveguide, in metres.
        nominal_wavenumber: picks the alias of β nearest to it; by default β is in [0, 2π / pitch).
        tolerance: an element departs if its log-magnitude or its phase is further than this from
            the model (0.1 is 0.9 dB or 6°), and also further than four of its standard errors.
    """
    shape = check_calibration(calibration).shape
    period = 2 * math.pi / check_positive("pitch", pitch)
    tolerance = check_non_negative("tolerance", tolerance)
    centre = period / 2
    if nominal_wavenumber is not None:
        centre = check_positive("nominal_wavenumber", nominal_wavenumber)
    m = calibration.waveguide.to("cpu", torch.complex128)
    live = m != 0
    basis = ramp_basis(shape)[live]
    if len(basis[:, 2].unique()) < 2:
        raise ValueError(
            "α and β need live elements at two or more places along a waveguide, got shape "
            f"{shape} with dead elements {list(calibration.dead)}"
        )
    steps = strongest_ramp(m.sgn()[None], shape)
    flat = (m * ramp(-steps, shape))[live]
    covariance = calibration._covariance[:, live][:, :, live]
    decay, decay_variance, odd_gain = _regress(
        basis[:, ::2], flat.abs().log(), covariance[0], tolerance
    )
    turn, turn_variance, odd_phase = _regress(
        basis, (flat * flat.sgn().sum().conj()).angle(), covariance[1], tolerance
    )
    departing = ~live
    departing[live] = odd_gain | odd_phase
    wavenumber = error = math.nan
    note = (
        "β is unknown: it is the phase ramp along the waveguides, which was set by the "
        f"{calibration.ramp}; align_to_direction measures it"
    )
    if calibration.ramp == "direction":
        wavenumber = centre + math.remainder(-(float(steps[1]) + turn) / pitch - centre, period)
        error = math.sqrt(turn_variance + calibration._step_variance) / pitch
        note = f"β is known only up to aliasing: any multiple of {period:.1f} rad/m may be added"
    return WaveguideFit(
        attenuation=-decay / pitch,
        attenuation_error=math.sqrt(decay_variance) / pitch,
        wavenumber=wavenumber,
        wavenumber_error=error,
        wavenumber_period=period,
        departing=tuple(departing.nonzero().flatten().tolist()),
        note=note,
    )


def _regress(
    basis: torch.Tensor, values: torch.Tensor, covariance: torch.Tensor, tolerance: float
) -> tuple[float, float, torch.Tensor]:
    """The coefficient of the last column of `basis`, its variance, and the values that depart."""
    rank = int(torch.linalg.matrix_rank(basis))
    # Least absolute deviations finds the outliers; least squares then fits the rest.
    root = torch.ones_like(values)
    for _ in range(_ROBUST_STEPS):
        residual = values - basis @ (torch.linalg.pinv(basis * root[:, None]) @ (root * values))
        root = residual.abs().clamp_min(1e-6).rsqrt()
    limit = (_SIGMAS * covariance.diagonal().sqrt()).clamp_min(tolerance)
    # That fit passes through `rank` of the values, which say nothing of the scatter.
    free = residual.abs().sort().values[min(rank, len(values) - 1) :]
    kept = residual.abs() <= limit.clamp_min(_OUTLIER * float(free.median()))
    solver = torch.linalg.pinv(basis * kept[:, None])
    residual = values - basis @ (solver @ values)
    scatter = residual[kept].square().sum() / max(int(kept.sum()) - rank, 1)
    slope = solver[-1]
    variance = slope @ covariance @ slope + scatter * slope.square().sum()
    return float(slope @ values), max(float(variance), 0.0), residual.abs() > limit
