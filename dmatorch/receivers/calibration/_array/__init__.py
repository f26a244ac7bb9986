"""An array's elements, coupling and resonance, from frames of unknown channels and symbols.

With more states than elements, every frame lies in the span of the true weights' columns. The
model is moved until its columns hold the frames' signal, which takes only their covariance.
"""

from dmatorch.receivers.calibration._array._covariances import paired
from dmatorch.receivers.calibration._array._fit_dma import ArrayCalibration, fit_array, fit_dma
from dmatorch.receivers.calibration._array._unknowns import PARTS, check_learn, own_responses

__all__ = [
    "PARTS",
    "ArrayCalibration",
    "check_learn",
    "fit_array",
    "fit_dma",
    "own_responses",
    "paired",
]
