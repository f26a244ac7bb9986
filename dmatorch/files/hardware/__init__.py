"""The file that describes an array, with the measurements of its elements that it names."""

from dmatorch.files.hardware._reader import read_dma
from dmatorch.files.hardware._writer import write_dma

# isort: split
# For the other packages of dmatorch, and not promised to users.
from dmatorch.files.hardware._reader import read_description as read_description

__all__ = ["read_dma", "write_dma"]
