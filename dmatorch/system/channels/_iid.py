"""The paper's channels: independent Rayleigh fading."""

import torch

from dmatorch._core.limits import check_limit
from dmatorch._core.random import device_of


class IIDChannels:
    """Channels whose entries are independent CN(0, 1). Frames are not normalised.

    >>> IIDChannels(8, 16).sample(5, generator=torch.Generator().manual_seed(0)).shape
    torch.Size([5, 8, 16])
    """

    def __init__(self, num_subcarriers: int = 8, num_elements: int = 16) -> None:
        self.num_subcarriers = check_limit("num_subcarriers", num_subcarriers, "subcarriers")
        self.num_elements = check_limit("num_elements", num_elements, "elements")

    def sample(self, num_frames: int, *, generator: torch.Generator | None = None) -> torch.Tensor:
        """Draw complex64 channels `(num_frames, K, N)` on the generator's device."""
        count = check_limit("num_frames", num_frames, "frames")
        size = (count, self.num_subcarriers, self.num_elements)
        return torch.randn(
            size, dtype=torch.complex64, generator=generator, device=device_of(generator)
        )
