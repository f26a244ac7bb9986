"""Real metasurfaces: the weights that resonant, coupled or measured elements apply for an F."""

from dmatorch.system.hardware._dma import DMA

__all__ = ["DMA"]
