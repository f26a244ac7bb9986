"""Moved."""

from dmatorch.receivers._layer import Receiver as Receiver
