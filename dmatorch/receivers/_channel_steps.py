"""Moved."""

from dmatorch.receivers._loop import least_squares as least_squares
