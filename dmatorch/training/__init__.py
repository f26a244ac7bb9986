"""Training with Lightning, and designs of F for errors that have a formula."""

from dmatorch.training._data import FrameDataModule
from dmatorch.training._design import design_beamformer
from dmatorch.training._module import ReceiverModule
from dmatorch.training._recipe import Recipe

# isort: split
# For the other packages of dmatorch, and not promised to users.
from dmatorch.training._data import default_shape as default_shape
from dmatorch.training._fit import fit_from_arguments as fit_from_arguments
from dmatorch.training._fit import train as train
from dmatorch.training._recorded import AugmentedChannels as AugmentedChannels
from dmatorch.training._recorded import knows_its_frames as knows_its_frames
from dmatorch.training._recorded import unseen as unseen

__all__ = ["FrameDataModule", "ReceiverModule", "Recipe", "design_beamformer"]
