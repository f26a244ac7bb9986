"""What a calibration returns."""

from dataclasses import dataclass, field
from typing import Literal

import torch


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
            count once, unless over 1,024 other channels lie between. Infinite if there is a
            `problem`.
        problem: why the frames do not determine m, or None if they do.
        ramp: what fixed the phase ramps: the `"convention"` of `calibrate_waveguide`, frames
            from a known `"direction"`, or the nominal `"model"`.
        shape: `(D, L)`.
        num_frames: the frames that m rests on; with a `problem`, all the valid ones.
        num_skipped: the other frames: those all zero or not finite, surplus repeats of a
            channel, and any block of frames that did not determine m while others did.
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
