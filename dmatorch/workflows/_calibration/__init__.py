"""Learn an array from its own captures."""

from dmatorch.workflows._calibration._waveguide import Direction, calibrate_results

__all__ = ["Direction", "calibrate_results"]
