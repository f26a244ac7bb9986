"""Users' arrays in, results out. Nothing is unpickled, and every write is atomic."""

from dmatorch.files._array_file import ArrayFile, read_array
from dmatorch.files._channels import ChannelSet, read_channels
from dmatorch.files._receivers import load_receiver, save_receiver
from dmatorch.files._weights import read_weights
from dmatorch.files._writers import write_arrays

# isort: split
# For the other packages of dmatorch, and not promised to users.
from dmatorch.files._array_file import Frames as Frames
from dmatorch.files._capture import open_capture as open_capture
from dmatorch.files._channels import Examples as Examples
from dmatorch.files._channels import read_examples as read_examples
from dmatorch.files._channels import write_channels as write_channels
from dmatorch.files._export import export_file as export_file
from dmatorch.files._receivers import read_record as read_record
from dmatorch.files._receivers import receiver_record as receiver_record
from dmatorch.files._receivers import restore_receiver as restore_receiver
from dmatorch.files._receivers import write_record as write_record
from dmatorch.files._stored import SUFFIXES as SUFFIXES
from dmatorch.files._stored import check_replaceable as check_replaceable
from dmatorch.files._stored import check_waveguide_file as check_waveguide_file
from dmatorch.files._stored import prior_free_channels as prior_free_channels
from dmatorch.files._stored import write_stored as write_stored
from dmatorch.files._upgrades import CHECKPOINT_KEY as CHECKPOINT_KEY
from dmatorch.files._upgrades import upgrade_checkpoint as upgrade_checkpoint
from dmatorch.files._writers import check_variable_size as check_variable_size
from dmatorch.files._writers import write_csv as write_csv

__all__ = [
    "ArrayFile",
    "ChannelSet",
    "load_receiver",
    "read_array",
    "read_channels",
    "read_weights",
    "save_receiver",
    "write_arrays",
]
