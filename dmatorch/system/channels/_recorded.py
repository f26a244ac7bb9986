"""A fixed set of measured, ray-traced or stored channels."""

import numpy as np
import torch

from dmatorch._core.checks import check_count
from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import unit_power
from dmatorch._core.random import device_of


class RecordedChannels:
    """Draws frames, with replacement, from a complex tensor or array `(frames, K, N)`.

    `channels` holds a complex64 copy of them, each frame scaled to unit mean power unless
    `normalize` is false. Any path loss that the input's dtype can hold is safe to normalise.

    >>> source = RecordedChannels(torch.full((10, 8, 16), 1e-20j))
    >>> training, test = source.split(2)
    >>> len(training), len(test), test.channels[0, 0, 0].item()
    (8, 2, 1j)
    """

    def __init__(self, channels: torch.Tensor | np.ndarray, *, normalize: bool = True) -> None:
        frames = _as_tensor(channels)
        if frames.ndim != 3 or frames.numel() == 0:
            raise ValueError(
                "channels must have shape (frames, subcarriers, elements) with no empty axis, "
                f"got {tuple(frames.shape)}"
            )
        check_limit("the channels' K", frames.shape[1], "subcarriers")
        check_limit("the channels' N", frames.shape[2], "elements")
        _check_frames(frames, not_finite="hold NaN or infinity", zero="are all zero")
        if normalize:
            self.channels = unit_power(frames).to(torch.complex64)
        else:
            self.channels = frames.to(torch.complex64, copy=True).resolve_conj()
            _check_frames(
                self.channels,
                not_finite="are too large for complex64 without normalize=True",
                zero="are too small for complex64 without normalize=True",
            )

    @property
    def num_subcarriers(self) -> int:
        """K."""
        return self.channels.shape[1]

    @property
    def num_elements(self) -> int:
        """N."""
        return self.channels.shape[2]

    def __len__(self) -> int:
        return len(self.channels)

    def sample(self, num_frames: int, *, generator: torch.Generator | None = None) -> torch.Tensor:
        """Draw complex64 channels `(num_frames, K, N)` on the device of `channels`."""
        size = (check_limit("num_frames", num_frames, "frames"),)
        device = device_of(generator) or self.channels.device
        index = torch.randint(len(self), size, generator=generator, device=device)
        return self.channels[index.to(self.channels.device)]

    def split(self, num_held_out: int) -> tuple["RecordedChannels", "RecordedChannels"]:
        """Return the first frames and the last `num_held_out`, in their order, as two sources."""
        if check_count("num_held_out", num_held_out) >= len(self):
            raise ValueError(
                f"cannot hold out {num_held_out} of {len(self)} frames: at least one must remain"
            )
        return (
            RecordedChannels(self.channels[:-num_held_out], normalize=False),
            RecordedChannels(self.channels[-num_held_out:], normalize=False),
        )


def _as_tensor(channels: torch.Tensor | np.ndarray) -> torch.Tensor:
    if isinstance(channels, torch.Tensor):
        if channels.is_complex():
            return channels.detach().to(torch.promote_types(channels.dtype, torch.complex64))
    elif not isinstance(channels, np.ndarray):
        raise TypeError(
            f"channels must be a tensor or a NumPy array, got {type(channels).__name__}; "
            "dmatorch.files.read_channels reads a file"
        )
    elif channels.dtype.kind == "c":
        # torch takes no foreign byte order, negative strides or read-only memory; a copy has none.
        dtype = np.complex64 if channels.itemsize == 8 else np.complex128
        return torch.from_numpy(np.array(channels, dtype=dtype, order="C"))
    raise ValueError(
        f"channels must be complex, got {channels.dtype}; "
        "join real and imaginary parts as real + 1j * imag"
    )


def _check_frames(frames: torch.Tensor, *, not_finite: str, zero: str) -> None:
    rows = frames.flatten(1)
    for problem, bad in ((not_finite, ~rows.isfinite().all(1)), (zero, (rows == 0).all(1))):
        if bad.any():
            raise ValueError(
                f"{int(bad.sum())} of {len(bad)} frames of channels {problem}, "
                f"the first at index {int(bad.nonzero()[0])}"
            )
