"""Independent random streams from one seed."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from enum import IntEnum

import numpy as np
import torch


class Stream(IntEnum):
    """What a stream is for. Test frames thus never repeat training frames of the same seed."""

    SET_UP = 0
    TRAINING_FRAMES = 1
    TRAINING_NOISE = 2
    VALIDATION_FRAMES = 3
    VALIDATION_NOISE = 4
    TEST_FRAMES = 5
    TEST_NOISE = 6
    TEST_MATRICES = 7
    TEST_PHASE_ERRORS = 8


def generator_for(seed: int, stream: Stream, *position: int) -> torch.Generator:
    """A CPU generator that depends on its arguments alone."""
    state = np.random.SeedSequence(seed, spawn_key=(stream, *position)).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))


def device_of(generator: torch.Generator | None) -> torch.device | None:
    """The device on which `generator` can draw."""
    return None if generator is None else generator.device


@contextmanager
def on_cpu() -> Iterator[None]:
    """Make new tensors on the CPU, so that a seed means the same under every default device."""
    # A device context doubles the time of small operations, so enter one only if it is needed.
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        yield
