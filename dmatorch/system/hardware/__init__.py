"""Real metasurfaces: the weights that resonant, coupled or measured elements apply for an F."""

from dmatorch.system.hardware._dma import DMA
from dmatorch.system.hardware._resonances import Resonances, fit_resonances

# isort: split
# For the other packages of dmatorch, and not promised to users.
from dmatorch.system.hardware._physics import interpolated as interpolated
from dmatorch.system.hardware._resonances import diagnose as diagnose
from dmatorch.system.hardware._resonances import fit_near as fit_near

__all__ = ["DMA", "Resonances", "fit_resonances"]
