"""Moved."""

from dmatorch.receivers._batching import Problem as Problem
from dmatorch.receivers._batching import solve_frames as solve_frames
