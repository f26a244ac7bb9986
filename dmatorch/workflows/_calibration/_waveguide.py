"""The waveguide response from estimates of G, with its ramps, α and β, and any doubts."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch

from dmatorch.receivers.calibration import (
    Calibration,
    WaveguideCalibrator,
    WaveguideFit,
    align_to_direction,
    align_to_model,
    fit_waveguide,
)
from dmatorch.system import waveguide_response

_ROUGH = 0.01  # An error of 10%: 0.6 dB and 4° an element.
_CLEAN = 10.0  # Above this SNR at every element, ALS moved α by about 1% at most.


class KnownDirection(NamedTuple):
    """`frames` whose dominant path has these angles in radians, as in `steering_vector`."""

    frames: torch.Tensor
    azimuth: float
    elevation: float


@dataclass(frozen=True, eq=False)
class WaveguideReport:
    """The `calibration` that holds m, the `fit` of α and β if there is a pitch, and `doubts`."""

    calibration: Calibration
    fit: WaveguideFit | None
    doubts: tuple[str, ...]


def calibrate_estimates(
    effective_channels: torch.Tensor | Iterable[torch.Tensor],
    *,
    shape: tuple[int, int],
    pitch: float | None = None,
    nominal: Sequence[float] | None = None,
    known_direction: KnownDirection | None = None,
    spacing: float | tuple[float, float] = 0.5,
    from_als: bool = False,
) -> WaveguideReport:
    """What `dmatorch calibrate` does with results: find m, remove its ramps, fit α and β, check.

    Args:
        effective_channels: estimates `(frames, K, N)` made without a prior, whole or in pieces.
        shape: `(D, L)`.
        pitch: the distance between elements along a waveguide in metres, to fit α and β.
        nominal: the design's (α, β), whose scale and ramps m then takes. With a known direction
            it only picks the alias of β.
        known_direction: estimates from one direction, which measure the ramps.
        spacing: in wavelengths, for that direction.
        from_als: whether `als` made the estimates, which is a reason for doubt in noise.

    Raises:
        ValueError: if the frames do not determine m.
    """
    model = beta = None
    if nominal is not None:
        if pitch is None:
            raise ValueError("the nominal α and β are per metre, so they need a pitch (--pitch)")
        alpha, beta = nominal
        model = waveguide_response(shape, attenuation=alpha, wavenumber=beta, pitch=pitch)
    calibration = aligned_waveguide(effective_channels, shape, model, known_direction, spacing)
    doubts = waveguide_doubts(calibration)
    if from_als and (calibration.element_snr is None or calibration.element_snr.min() < _CLEAN):
        doubts.append(
            "the estimates come from ALS, which in noise shrinks the weak elements, so that α "
            "reads too high; estimate again with the closed form"
        )
    if pitch is None:
        return WaveguideReport(calibration, None, tuple(doubts))
    fit = fit_waveguide(calibration, pitch=pitch, nominal_wavenumber=beta)
    return WaveguideReport(calibration, fit, tuple(doubts))


def aligned_waveguide(
    pieces: torch.Tensor | Iterable[torch.Tensor],
    shape: tuple[int, int],
    model: torch.Tensor | None,
    direction: KnownDirection | None,
    spacing: float | tuple[float, float],
) -> Calibration:
    """m with the ramps of the `direction`, or else of the `model`, or else of the convention."""
    calibrator = WaveguideCalibrator(shape)
    for G in [pieces] if isinstance(pieces, torch.Tensor) else pieces:
        calibrator.update(G)
    calibration = calibrator.result()
    if calibration.problem is not None:
        raise ValueError(f"the frames do not determine the waveguide: {calibration.problem}")
    if direction is None:
        return calibration if model is None else align_to_model(calibration, model)
    G, azimuth, elevation = direction
    return align_to_direction(calibration, G, azimuth=azimuth, elevation=elevation, spacing=spacing)


def waveguide_doubts(calibration: Calibration) -> list[str]:
    """What the frames themselves show against m."""
    doubts, snr, weak = [], calibration.element_snr, []
    if snr is not None:
        # One that is dead among strong ones is no reason for doubt.
        faint = (snr < 1) & ((calibration.waveguide != 0) | (snr.median() < 10))
        weak = faint.nonzero().flatten().tolist()
    if weak:
        doubts.append(
            f"elements {', '.join(map(str, weak))} are weaker than their noise, so they may pass "
            "for dead and α reads too low; record at a higher SNR, or with more states or symbols"
        )
    if calibration.expected_nmse > _ROUGH:
        advice = "" if weak else "; add frames from other places, and check the shape and order"
        doubts.append(f"m is rough, with an expected NMSE of {in_db(calibration):.1f} dB{advice}")
    return doubts


def in_db(calibration: Calibration) -> float:
    """The expected NMSE in dB."""
    return 10 * math.log10(max(calibration.expected_nmse, 1e-30))
