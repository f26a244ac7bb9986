"""What is sent: waveguides, beamformers, constellations, channel sources and `transmit`."""

from dmatorch.system import channels, designs
from dmatorch.system._beamformers import (
    ArcBeamformer,
    DiscreteBeamformer,
    LorentzianBeamformer,
)
from dmatorch.system._code import LDPCCode
from dmatorch.system._constellation import PSK, QAM
from dmatorch.system._grid import ResourceGrid
from dmatorch.system._paths import Paths
from dmatorch.system._scenario import Scenario
from dmatorch.system._sensing import Sensing
from dmatorch.system._signal import (
    Frames,
    GridFrames,
    add_phase_errors,
    nominal_noise_variance,
    received_noise_variance,
    simulate,
    transmit,
)
from dmatorch.system._waveguide import random_waveguide, waveguide_response
from dmatorch.system.hardware import DMA

# isort: split
# For the other packages of dmatorch, and not promised to users.
from dmatorch.system._beamformers import FixedBeamformer as FixedBeamformer
from dmatorch.system._constellation import Constellation as Constellation
from dmatorch.system._elements import Arc as Arc
from dmatorch.system._elements import Elements as Elements
from dmatorch.system._elements import Table as Table
from dmatorch.system._elements import as_elements as as_elements
from dmatorch.system._grid import nearest_of as nearest_of
from dmatorch.system._grid import subcarriers_of as subcarriers_of
from dmatorch.system._paths import PathModel as PathModel
from dmatorch.system._sensing import Factorisation as Factorisation
from dmatorch.system._sensing import as_sensing as as_sensing
from dmatorch.system._sensing import commanded_weights as commanded_weights
from dmatorch.system._sensing import condition_number as condition_number
from dmatorch.system._sensing import factorise as factorise
from dmatorch.system._sensing import singular_values as singular_values
from dmatorch.system._waveguide import SPEED_OF_LIGHT as SPEED_OF_LIGHT
from dmatorch.system._waveguide import nominal_waveguide as nominal_waveguide
from dmatorch.system.hardware._dma import as_dma as as_dma

__all__ = [
    "DMA",
    "PSK",
    "QAM",
    "ArcBeamformer",
    "DiscreteBeamformer",
    "Frames",
    "GridFrames",
    "LDPCCode",
    "LorentzianBeamformer",
    "Paths",
    "ResourceGrid",
    "Scenario",
    "Sensing",
    "add_phase_errors",
    "channels",
    "designs",
    "nominal_noise_variance",
    "random_waveguide",
    "received_noise_variance",
    "simulate",
    "transmit",
    "waveguide_response",
]
