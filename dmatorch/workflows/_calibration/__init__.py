"""Learn an array from its own captures."""

from dmatorch.workflows._calibration._calibrate import (
    KnownDirection,
    WaveguideReport,
    calibrate_array,
    calibrate_estimates,
)
from dmatorch.workflows._calibration._command import calibrate_files

__all__ = [
    "KnownDirection",
    "WaveguideReport",
    "calibrate_array",
    "calibrate_estimates",
    "calibrate_files",
]
