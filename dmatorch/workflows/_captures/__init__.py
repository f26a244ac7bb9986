"""From a testbed's captures: estimates, and checks that the model fits."""

from dmatorch.workflows._captures._estimation import estimate_capture
from dmatorch.workflows._captures._file import Request, estimate_file
from dmatorch.workflows._captures._model_check import find_misfits
from dmatorch.workflows._captures._result import CaptureEstimate

__all__ = ["CaptureEstimate", "Request", "estimate_capture", "estimate_file", "find_misfits"]
