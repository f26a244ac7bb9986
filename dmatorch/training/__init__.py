"""Training with Lightning, and designs of F for errors that have a formula."""

from dmatorch.training._data import FrameDataModule
from dmatorch.training._design import design_beamformer
from dmatorch.training._module import ReceiverModule

# isort: split
# For the other packages of dmatorch, and not promised to users.
from dmatorch.training._augment import AugmentedChannels as AugmentedChannels
from dmatorch.training._callbacks import keep_earlier as keep_earlier
from dmatorch.training._fit import fit_from_arguments as fit_from_arguments
from dmatorch.training._fit import train as train
from dmatorch.training._history import knows_its_frames as knows_its_frames
from dmatorch.training._history import trained_shape as trained_shape
from dmatorch.training._history import unseen as unseen
from dmatorch.training._sources import default_shape as default_shape

__all__ = ["FrameDataModule", "ReceiverModule", "design_beamformer"]
