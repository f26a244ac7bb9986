"""Real metasurfaces: the weights that resonant, coupled or measured elements apply for an F."""

from dmatorch.system.hardware._dma import DMA
from dmatorch.system.hardware._resonances import Resonances, fit_resonances

# isort: split
# For the other packages of dmatorch, and not promised to users.
from dmatorch.system._beamformers import nearest_states as nearest_states
from dmatorch.system.hardware._elements import interpolated as interpolated
from dmatorch.system.hardware._elements import phases_on as phases_on
from dmatorch.system.hardware._resonances import diagnose as diagnose

__all__ = ["DMA", "Resonances", "fit_resonances"]
