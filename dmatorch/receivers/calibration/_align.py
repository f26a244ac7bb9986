"""The ways to fix the phase ramps that calibration leaves open."""

import math
from dataclasses import replace

import torch

from dmatorch._core.checks import check_complex, check_shape
from dmatorch.receivers.calibration._frames import on_cpu, valid_frames
from dmatorch.receivers.calibration._ramps import match, ramp, ramp_derivatives, strongest_ramp
from dmatorch.receivers.calibration._result import Calibration, check_calibration
from dmatorch.system.channels import steering_vector

_MIN_SHARE = 0.4


@on_cpu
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
    angles = torch.tensor([float(azimuth), float(elevation)], dtype=torch.float64)
    if not angles.isfinite().all():
        raise ValueError(f"azimuth and elevation must be finite, got {azimuth} and {elevation}")
    G, num_invalid = valid_frames(effective_channels, shape)
    if not len(G):
        raise ValueError(f"none of the {num_invalid} frames is valid (finite and not all zero)")
    expected = m * steering_vector(shape, angles[0], angles[1], spacing=spacing)
    rows = (G * expected.conj()).flatten(0, 1)
    turn = ramp(strongest_ramp(rows, shape), shape)
    rows = rows * turn.conj()
    received = G[..., m != 0].abs().square().sum()
    share = float(rows.sum(1).abs().square().sum() / (received * m.abs().square().sum()))
    if not share >= _MIN_SHARE:
        raise ValueError(
            f"the frames must come from one direction, but the strongest holds {share:.0%} of "
            f"their power and at least {_MIN_SHARE:.0%} is needed"
        )
    slopes, curvature = ramp_derivatives(rows, shape)
    influence = slopes.unflatten(0, G.shape[:2]).sum(1) @ torch.linalg.pinv(curvature, rtol=1e-10)
    variance = influence[:, 1].square().sum() * len(G) / (len(G) - 1) if len(G) > 1 else math.nan
    return replace(
        calibration,
        waveguide=(m * turn).to(calibration.waveguide),
        ramp="direction",
        _step_variance=float(variance),
    )


@on_cpu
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
    return replace(
        calibration, waveguide=m, magnitude=m.abs(), ramp="model", _step_variance=math.nan
    )


@on_cpu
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
    return (error.abs().square().sum() / target.abs().square().sum()).to(estimate.real)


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
