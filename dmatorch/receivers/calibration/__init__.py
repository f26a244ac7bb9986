"""An array's own properties from many of its frames, whose channels are unknown.

`fit_dma` finds what the elements really do for each F: their responses, coupling and resonance.
The rest finds the waveguide response m from estimates of G = H diag(m).

Far-field paths give every pair of elements at one lag the same correlation, so whatever differs
between such pairs, frame after frame, is m. One complex scale and one phase ramp per array axis
stay unknown: a ramp looks like a rotated array.

- `calibrate_waveguide` returns m.
- `WaveguideCalibrator` takes frames in pieces and gives a `Calibration`: m with its diagnostics.
- `align_to_direction` and `align_to_model` remove the ramps.
- `fit_waveguide` gives α and β as a `WaveguideFit`, and the elements that depart from them.
- `waveguide_nmse` is the error against a known m, up to the scale and the ramps.
"""

from dmatorch.receivers.calibration._align import align_to_direction, align_to_model, waveguide_nmse
from dmatorch.receivers.calibration._array import ArrayCalibration, fit_dma
from dmatorch.receivers.calibration._calibrator import WaveguideCalibrator, calibrate_waveguide
from dmatorch.receivers.calibration._fit import WaveguideFit, fit_waveguide
from dmatorch.receivers.calibration._result import Calibration

# isort: split
# For the other packages of dmatorch, and not promised to users.
from dmatorch.receivers.calibration._array import PARTS as PARTS
from dmatorch.receivers.calibration._array import check_learn as check_learn
from dmatorch.receivers.calibration._array import fit_array as fit_array
from dmatorch.receivers.calibration._array import own_responses as own_responses
from dmatorch.receivers.calibration._array import paired as paired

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
