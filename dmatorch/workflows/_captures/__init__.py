"""From a testbed's captures: estimates, and checks that the model fits."""

from dmatorch.workflows._captures._command import estimate_file
from dmatorch.workflows._captures._estimation import estimate_capture
from dmatorch.workflows._captures._misfits import find_misfits
from dmatorch.workflows._captures._result import CaptureEstimate

__all__ = ["CaptureEstimate", "estimate_capture", "estimate_file", "find_misfits"]
