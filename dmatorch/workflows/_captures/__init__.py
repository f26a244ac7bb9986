"""From a testbed's captures: estimates, misfit checks and calibration."""

from dmatorch.workflows._captures._calibration import Direction, calibrate_results
from dmatorch.workflows._captures._estimation import Job, estimate_capture

__all__ = ["Direction", "Job", "calibrate_results", "estimate_capture"]
