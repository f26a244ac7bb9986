"""What the commands do, as functions."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dmatorch.workflows._calibration import *  # noqa: F403
    from dmatorch.workflows._captures import *  # noqa: F403
    from dmatorch.workflows._comparisons import *  # noqa: F403

__all__ = [  # noqa: F405
    "CaptureEstimate",
    "Comparison",
    "KnownDirection",
    "WaveguideReport",
    "calibrate_array",
    "calibrate_estimates",
    "compare_receivers",
    "estimate_capture",
    "find_misfits",
]


def __getattr__(name: str) -> Any:
    """Names load on first use, so that work on captures does not wait for Lightning."""
    for home in () if name.startswith("_") else ("_captures", "_calibration", "_comparisons"):
        package = importlib.import_module(f"{__name__}.{home}")
        if name in package.__all__:
            return getattr(package, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
