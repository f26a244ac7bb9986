"""The file that describes an array, with the measurements of its elements that it names."""

from dmatorch.files.hardware._description import read_dma, write_dma

# isort: split
# For the other packages of dmatorch, and not promised to users.
from dmatorch.files.hardware._description import read_description as read_description

__all__ = ["read_dma", "write_dma"]
