"""Learn an array from its own captures."""

from dmatorch.workflows._calibration._array import calibrate_array
from dmatorch.workflows._calibration._files import calibrate_capture_files, calibrate_result_files
from dmatorch.workflows._calibration._waveguide import (
    KnownDirection,
    WaveguideReport,
    calibrate_estimates,
)

# The functions on files are the command's, and not promised to users.
__all__ = [
    "KnownDirection",
    "WaveguideReport",
    "calibrate_array",
    "calibrate_capture_files",
    "calibrate_estimates",
    "calibrate_result_files",
]
