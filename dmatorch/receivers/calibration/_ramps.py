"""A calibration of m, and the phase ramps that far-field frames leave open in it.

A known direction or the nominal model fixes them. The ramp along the waveguides is β, of the model
m[d·L + l] = c · exp(−(α + jβ) · pitch · l).
"""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import torch

from dmatorch._core.checks import check_complex, check_non_negative, check_positive, check_shape
from dmatorch._core.linalg import nonzero, power, unit_power
from dmatorch._core.random import on_cpu
from dmatorch.system.channels import steering_vector

_MAX_SUBCARRIERS = 256  # More add little but memory, so only every so many are used.
_MIN_SHARE = 0.4  # Of the power, in a known direction.
_OVERSAMPLING, _NEWTON_STEPS, _ROBUST_STEPS = 8, 8, 50
_SIGMAS = 4.0
# Outliers lie this many median residuals out. Fewer would trim honest scatter on small arrays
# and make the standard errors too small.
_OUTLIER = 10.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """A waveguide response, and how far it can be trusted.

    Attributes:
        waveguide: m `(N,)`, 0 at dead elements. All NaN if there is a `problem`.
        magnitude: |m| `(N,)`. It needs no correlation between elements, so it survives a problem
            with the phases, though `expected_nmse` then does not vouch for it.
        dead: the elements n whose signal cannot be told from noise: dead, or only too weak.
        element_snr: each element's power in the estimates over that of their noise, `(N,)`, or
            None if the subcarriers do not show the noise.
        expected_nmse: the NMSE of m, up to the scale and the ramps, predicted from the frames
            alone: their scatter, plus their misfit to the far-field model. Repeats of a channel
            count once. Infinite if there is a `problem`.
        problem: why the frames do not determine m, or None if they do.
        ramp: what fixed the phase ramps: the `"convention"` of `calibrate_waveguide`, frames
            from a known `"direction"`, or the nominal `"model"`.
        shape: `(D, L)`.
        num_frames: the frames that m rests on; with a `problem`, all the valid ones.
        num_skipped: the other frames: those all zero or not finite, surplus repeats of a
            channel, and those that a very long recording's sample left out.
    """

    waveguide: torch.Tensor
    magnitude: torch.Tensor
    dead: tuple[int, ...]
    expected_nmse: float
    problem: str | None
    ramp: Literal["convention", "direction", "model"]
    shape: tuple[int, int]
    num_frames: int
    num_skipped: int
    element_snr: torch.Tensor | None = field(default=None, repr=False)
    # Of log |m| and of the phases, (2, N, N), and of the phase step along a waveguide.
    _covariance: torch.Tensor = field(repr=False)
    _step_variance: float = field(default=float("nan"), repr=False)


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


def check_calibration(calibration: object) -> Calibration:
    """A `Calibration` that holds an m."""
    if not isinstance(calibration, Calibration):
        raise TypeError(
            f"calibration must be a Calibration, got {type(calibration).__name__}; "
            "WaveguideCalibrator(shape).update(effective_channels).result() gives one"
        )
    if calibration.problem is not None:
        raise ValueError(f"the frames do not determine the waveguide: {calibration.problem}")
    return calibration


def check_frames(effective_channels: object, shape: tuple[int, int]) -> torch.Tensor:
    """Estimates `(..., K, N)` for an array of this shape, as `(F, K, N)`."""
    G = check_complex("effective_channels", effective_channels, "KN")
    if G.shape[-1] != math.prod(shape):
        raise ValueError(
            f"effective_channels must have shape (frames, K, {math.prod(shape)}) for an array of "
            f"shape {shape}, got {tuple(G.shape)}"
        )
    return G.reshape(-1, *G.shape[-2:])


def valid_frames(G: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The usable ones of `G (F, K, N)` at unit power, in complex128 on the CPU, and their mask."""
    G = _double(G[:, :: math.ceil(G.shape[1] / _MAX_SUBCARRIERS)])
    valid = G.isfinite().all((1, 2)) & (G != 0).any((1, 2))
    return unit_power(G[valid]), valid


@on_cpu()
def align_to_direction(
    calibration: Calibration,
    effective_channels: torch.Tensor,
    *,
    azimuth: float,
    elevation: float,
    spacing: float | tuple[float, float] = 0.5,
) -> Calibration:
    """Remove the ramps with estimates `(..., K, N)` whose dominant path has a known direction.

    The angles, in radians, and `spacing`, in wavelengths, are those of `steering_vector`. Nothing
    can check them: an error in the direction turns every later beam by as much. Frames in which
    no one plane wave dominates are refused. Only the complex scale then stays unknown.
    """
    shape, m = check_calibration(calibration).shape, _double(calibration.waveguide)
    angles = torch.tensor([azimuth, elevation], dtype=torch.float64)
    G, _ = valid_frames(check_frames(effective_channels, shape))
    if not (len(G) and angles.isfinite().all()):
        raise ValueError("a known direction needs finite angles, and a frame that is valid")
    rows = (G * (m * steering_vector(shape, *angles, spacing=spacing)).conj()).flatten(0, 1)
    steps, influence = _strongest_ramp(rows, shape)
    received = power(G[..., m != 0]).sum() * power(m).sum()
    share = float(power(rows @ _ramp(-steps, shape)).sum() / received)
    if not share >= _MIN_SHARE:
        raise ValueError(
            f"the frames must come from one direction, but the strongest holds {share:.0%} of "
            f"their power and at least {_MIN_SHARE:.0%} is needed"
        )
    # The variance of a sum over the frames; NaN for one frame.
    variance = (
        influence[:, 1].view(len(G), -1).sum(1).square().sum() * len(G) / (len(G) - 1 or math.nan)
    )
    m = (m * _ramp(steps, shape)).to(calibration.waveguide)
    return replace(calibration, waveguide=m, ramp="direction", _step_variance=float(variance))


@on_cpu()
def align_to_model(calibration: Calibration, nominal: torch.Tensor) -> Calibration:
    """Take the scale and the ramps that bring m nearest to the `nominal` response `(N,)`.

    This needs no more frames, but assumes that the unit's departures from the model hold no ramp
    of their own. Any that they do hold, such as an error in β, stays and turns the beams.
    """
    shape = check_calibration(calibration).shape
    target = _response("nominal", nominal, shape)
    if not (target.isfinite().all() and target.any()):
        raise ValueError("nominal must be finite and not all zero")
    m = match(_double(calibration.waveguide), target, shape).to(calibration.waveguide)
    return replace(calibration, waveguide=m, magnitude=m.abs(), ramp="model")


@on_cpu()
def waveguide_nmse(
    estimate: torch.Tensor, truth: torch.Tensor, *, shape: tuple[int, int]
) -> torch.Tensor:
    """The least ‖c · ramp · estimate − truth‖² / ‖truth‖² over complex c and both phase ramps.

    Both are `(N,)`. Unlike `nmse` it aligns to the truth, so it is at most 1, and it says nothing
    of where a beam will point. It is NaN if either is not finite or the truth is zero.

    >>> from dmatorch.system import waveguide_response
    >>> m, turned = (waveguide_response((2, 4), wavenumber=beta) for beta in (827.0, 500.0))
    >>> bool(waveguide_nmse(3j * turned, m, shape=(2, 4)) < 1e-12)
    True
    """
    shape = check_shape(shape)
    m, target = _response("estimate", estimate, shape), _response("truth", truth, shape)
    error = (match(m, target, shape) - target) if (m + target).isfinite().all() else m * math.nan
    return (power(error).sum() / power(target).sum()).to(estimate.real)


@on_cpu()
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
    m = _double(calibration.waveguide)
    live = m != 0
    if calibration.element_snr is not None:
        # Where noise drowns a guide's end, only its luckiest elements live, and α would read low.
        typical = calibration.element_snr.cpu().view(shape).double().quantile(0.5, dim=0)
        live &= (typical > 1).repeat(shape[0])
    basis = ramp_basis(shape)[live]
    if len(basis[:, 2].unique()) < 2:
        raise ValueError(
            "α and β need live elements above the noise at two or more places along a waveguide, "
            f"got shape {shape} with dead elements {list(calibration.dead)}"
        )
    steps, _ = _strongest_ramp((m.sgn() * live)[None], shape)
    flat = (m * _ramp(-steps, shape))[live]
    covariance = calibration._covariance[:, live][:, :, live]
    decay, decay_variance, odd_gain = _regress(
        basis[:, ::2], flat.abs().log(), covariance[0], tolerance
    )
    turn, turn_variance, odd_phase = _regress(
        basis, (flat * flat.sgn().sum().conj()).angle(), covariance[1], tolerance
    )
    departing = m == 0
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
    # Two degrees of freedom fewer, since the variance of Student's t is ν / (ν − 2).
    scatter = residual[kept].square().sum() / max(int(kept.sum()) - rank - 2, 1)
    slope = solver[-1]
    variance = slope @ covariance @ slope + scatter * slope.square().sum()
    return float(slope @ values), max(float(variance), 0.0), residual.abs() > limit


def ramp_basis(shape: tuple[int, int]) -> torch.Tensor:
    """(1, d, l) for each element, `(N, 3)`: the phases that stay unknown."""
    return torch.cartesian_prod(torch.ones(1).long(), *map(torch.arange, shape)).double()


def match(m: torch.Tensor, target: torch.Tensor, shape: tuple[int, int]) -> torch.Tensor:
    """m with the complex scale and the ramps that bring it nearest to `target`."""
    turned = m * _ramp(_strongest_ramp((target * m.conj())[None], shape)[0], shape)
    return turned * torch.vdot(turned, target) / nonzero(power(turned).sum())


def apply_convention(m: torch.Tensor, shape: tuple[int, int]) -> torch.Tensor:
    """m with no mean phase step along either axis, its first live element real, and unit rms."""
    grid, live = m.view(shape), m != 0
    sums = (grid[1:] * grid[:-1].conj()).sum(), (grid[:, 1:] * grid[:, :-1].conj()).sum()
    m = m * _ramp(-torch.stack(sums).angle(), shape)
    return m * m[live][0].sgn().conj() / power(m[live]).mean().sqrt()


def _ramp(steps: torch.Tensor, shape: tuple[int, int]) -> torch.Tensor:
    """exp(j · (steps[0] · d + steps[1] · l)), `(N,)`."""
    return torch.exp(1j * (ramp_basis(shape)[:, 1:] @ steps))


def _strongest_ramp(
    rows: torch.Tensor, shape: tuple[int, int]
) -> tuple[torch.Tensor, torch.Tensor]:
    """The `steps (2,)` that maximise Σ |row · conj(ramp)|², and each row's influence `(R, 2)`."""
    size = [1 if length == 1 else _OVERSAMPLING * length for length in shape]
    spectrum = torch.zeros(size, dtype=torch.float64)
    for piece in rows.split(64):
        spectrum += power(torch.fft.fft2(piece.unflatten(1, shape), s=size)).sum(0)
    cell = math.tau / spectrum.new_tensor(size)
    steps = cell * cell.new_tensor(divmod(int(spectrum.argmax()), size[1]))
    x = ramp_basis(shape)[:, 1:].to(rows)
    for _ in range(_NEWTON_STEPS):
        flat = rows * _ramp(-steps, shape)
        total, moment = flat.sum(1, keepdim=True).conj(), flat @ x
        curvature = (x.mT * (total * flat).sum(0)) @ x - moment.mH @ moment
        influence = (total * moment).imag @ torch.linalg.pinv(curvature.real, rtol=1e-10)
        steps = steps + influence.sum(0).clamp(-cell, cell)
    return steps, influence


def _response(name: str, value: object, shape: tuple[int, int]) -> torch.Tensor:
    m = check_complex(name, value, "N")
    if m.shape != (math.prod(shape),):
        raise ValueError(
            f"{name} must have shape ({math.prod(shape)},) for an array of shape {shape}, "
            f"got {tuple(m.shape)}"
        )
    return _double(m)


def _double(m: torch.Tensor) -> torch.Tensor:
    return m.detach().to("cpu", torch.complex128)
