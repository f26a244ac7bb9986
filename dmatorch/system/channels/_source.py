"""The interface of a channel source, and what the sources share."""

from typing import Protocol, runtime_checkable

import torch

from dmatorch._core.checks import check_positive
from dmatorch._core.limits import check_limit
from dmatorch.system.hardware._checks import Values, checked_frequencies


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


def subcarrier_offsets(
    count: int, spacing: float, carrier: float, frequencies: Values | None, *, beam_squint: bool
) -> torch.Tensor:
    """Each subcarrier's distance `(K,)` from the carrier in hertz, as float64 on the CPU."""
    if frequencies is not None:
        return checked_frequencies("frequencies", frequencies, carrier) - carrier
    K = check_limit("num_subcarriers", count, "subcarriers")
    steps = torch.arange(K, dtype=torch.float64, device="cpu") - (K - 1) / 2
    offsets = check_positive("subcarrier_spacing", spacing) * steps
    if beam_squint:
        checked_frequencies("the subcarriers", carrier + offsets, carrier)
    return offsets


def check_delay_spread(value: float) -> None:
    """Refuse a spread that can only be nanoseconds or microseconds given as seconds."""
    if value > 1e-3:
        raise ValueError(f"delay_spread must be in seconds and at most 1e-3, got {value!r}")
