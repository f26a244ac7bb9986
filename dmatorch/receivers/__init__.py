"""What is recovered: the classical, unrolled and closed-form receivers, priors, calibration."""

from dmatorch.receivers._als import als
from dmatorch.receivers._choose_states import choose_states
from dmatorch.receivers._estimate import Estimate
from dmatorch.receivers._layer import DMAParafacReceiver
from dmatorch.receivers._ofdm import OFDMEstimate, OFDMReceiver
from dmatorch.receivers._rank_one import closed_form
from dmatorch.receivers.calibration import calibrate_waveguide, fit_dma

# isort: split
# For the other packages of dmatorch, and not promised to users.
from dmatorch.receivers._als import SeparatedEstimate as SeparatedEstimate
from dmatorch.receivers._als import semi_unitary_als as semi_unitary_als
from dmatorch.receivers._als import semi_unitary_oracle as semi_unitary_oracle
from dmatorch.receivers._layer import Receiver as Receiver

__all__ = [
    "DMAParafacReceiver",
    "Estimate",
    "OFDMEstimate",
    "OFDMReceiver",
    "als",
    "calibrate_waveguide",
    "choose_states",
    "closed_form",
    "fit_dma",
]
