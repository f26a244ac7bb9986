"""Sources of channels `H (frames, K, N)` and of sequences, behind the `ChannelSource` interface."""

from dmatorch.system.channels._clustered import ClusteredChannels
from dmatorch.system.channels._recorded import RecordedChannels
from dmatorch.system.channels._sionna import SionnaChannels
from dmatorch.system.channels._source import ChannelSource, IIDChannels, steering_vector

# isort: split
# For the other packages of dmatorch, and not promised to users.
from dmatorch.system.channels._sionna import import_sionna as import_sionna

__all__ = [
    "ChannelSource",
    "ClusteredChannels",
    "IIDChannels",
    "RecordedChannels",
    "SionnaChannels",
    "steering_vector",
]
