"""An array's own properties from many of its frames, whose channels are unknown.

`fit_dma` finds what the elements really do for each F: their responses, coupling and resonance.
`WaveguideCalibrator` finds the waveguide response m from estimates of G = H diag(m).

Far-field paths give every pair of elements at one lag the same correlation, so whatever differs
between such pairs, frame after frame, is m. One complex scale and one phase ramp per array axis
stay unknown, since a ramp looks like a rotated array; `align_to_direction` and `align_to_model`
remove the ramps, and `fit_waveguide` then gives α and β.
"""

from dmatorch.receivers.calibration._array import ArrayCalibration, fit_dma
from dmatorch.receivers.calibration._ramps import (
    Calibration,
    WaveguideFit,
    align_to_direction,
    align_to_model,
    fit_waveguide,
    waveguide_nmse,
)
from dmatorch.receivers.calibration._waveguide import WaveguideCalibrator, calibrate_waveguide

# isort: split
# For the other packages of dmatorch, and not promised to users.
from dmatorch.receivers.calibration._array import fit_array as fit_array
from dmatorch.receivers.calibration._array_model import PARTS as PARTS
from dmatorch.receivers.calibration._array_model import check_learn as check_learn
from dmatorch.receivers.calibration._array_model import own_responses as own_responses
from dmatorch.receivers.calibration._ramps import check_calibration as check_calibration
from dmatorch.receivers.calibration._subspaces import paired as paired

__all__ = [
    "ArrayCalibration",
    "Calibration",
    "WaveguideCalibrator",
    "WaveguideFit",
    "align_to_direction",
    "align_to_model",
    "calibrate_waveguide",
    "fit_dma",
    "fit_waveguide",
    "waveguide_nmse",
]
