"""From a testbed's captures: estimates, and checks that the model fits."""

from dmatorch.workflows._captures._estimation import Job, estimate_capture

__all__ = ["Job", "estimate_capture"]
