"""The interface of a channel source, and what the sources share."""

from typing import Protocol, runtime_checkable

import torch


@runtime_checkable
class ChannelSource(Protocol):
    """Anything that draws channels for K subcarriers and N elements.

    Element n = d·L + l is element l of waveguide d. A class needs these three members, not this
    base class.
    """

    @property
    def num_subcarriers(self) -> int:
        """K."""

    @property
    def num_elements(self) -> int:
        """N."""

    def sample(self, num_frames: int, *, generator: torch.Generator | None = None) -> torch.Tensor:
        """Draw complex64 channels `(num_frames, K, N)`.

        Given a `generator`, the result depends on it alone and global random state is untouched.
        """


def check_delay_spread(value: float) -> None:
    """Refuse a spread that can only be nanoseconds or microseconds given as seconds."""
    if value > 1e-3:
        raise ValueError(f"delay_spread must be in seconds and at most 1e-3, got {value!r}")
