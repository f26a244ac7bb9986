"""A fixed set of measured, ray-traced or stored channels."""

import numpy as np
import torch

from dmatorch._core.checks import check_count
from dmatorch._core.linalg import unit_power
from dmatorch._core.random import device_of
from dmatorch.system.channels._source import Source
from dmatorch.system.hardware import DMA


class RecordedChannels(Source):
    """Draws, with replacement, from complex frames `(frames, K, N)` or sequences `(S, T, K, N)`.

    `channels` holds a complex64 copy of them, each frame or each sequence scaled to unit mean
    power unless `normalize` is false. Any path loss that the input's dtype can hold is safe to
    normalise. Sequences are counted and split whole. `dma` is the array that they belong to.

    >>> source = RecordedChannels(torch.full((10, 8, 16), 1e-20j))
    >>> training, test = source.split(2)
    >>> len(training), len(test), test.channels[0, 0, 0].item()
    (8, 2, 1j)
    """

    def __init__(
        self, channels: torch.Tensor | np.ndarray, *, normalize: bool = True, dma: DMA | None = None
    ) -> None:
        H = _as_tensor(channels)
        if H.ndim not in (3, 4) or H.numel() == 0:
            raise ValueError(
                "channels must have shape (frames, subcarriers, elements) or (sequences, frames, "
                f"subcarriers, elements) with no empty axis, got {tuple(H.shape)}"
            )
        super().__init__(H.shape[-2], H.shape[-1], dma)
        _check_frames(H, not_finite="hold NaN or infinity", zero="are all zero")
        if normalize:
            self.channels = unit_power(H.flatten(1, -2)).reshape(H.shape).to(torch.complex64)
        else:
            self.channels = H.to(torch.complex64, copy=True).resolve_conj()
            _check_frames(
                self.channels,
                not_finite="are too large for complex64 without normalize=True",
                zero="are too small for complex64 without normalize=True",
            )

    @property
    def sequence_length(self) -> int | None:
        """The frames in each sequence; None if the frames are independent."""
        return self.channels.shape[1] if self.channels.ndim == 4 else None

    def __len__(self) -> int:
        return len(self.channels)

    def sample(self, num_frames: int, *, generator: torch.Generator | None = None) -> torch.Tensor:
        """Draw complex64 channels `(num_frames, K, N)` on the device of `channels`."""
        self._check_draw(frames=num_frames)
        frames = self.channels.flatten(0, -3)
        return frames[self._indices(len(frames), num_frames, generator)]

    def sample_sequences(
        self, num_sequences: int, num_frames: int, *, generator: torch.Generator | None = None
    ) -> torch.Tensor:
        """Draw `(num_sequences, num_frames, K, N)`: stretches of the recorded sequences."""
        self._check_draw(sequences=num_sequences, frames=num_frames)
        if self.sequence_length is None:
            raise ValueError(
                "these channels are independent frames; sequences have the shape (sequences, "
                "frames, subcarriers, elements), which read_channels gives for the axes BTKN"
            )
        if num_frames > self.sequence_length:
            raise ValueError(
                f"num_frames is {num_frames}, and the sequences have {self.sequence_length} frames"
            )
        which = self._indices(len(self), num_sequences, generator)
        starts = self._indices(self.sequence_length - num_frames + 1, num_sequences, generator)
        instants = starts[:, None] + torch.arange(num_frames, device=starts.device)
        return self.channels[which[:, None], instants]

    def split(self, num_held_out: int) -> tuple["RecordedChannels", "RecordedChannels"]:
        """Two sources: the first frames or sequences, and the last `num_held_out`, in order."""
        if check_count("num_held_out", num_held_out) >= len(self):
            unit = "frames" if self.sequence_length is None else "sequences"
            raise ValueError(
                f"cannot hold out {num_held_out} of {len(self)} {unit}: at least one must remain"
            )
        return (
            RecordedChannels(self.channels[:-num_held_out], normalize=False, dma=self.dma),
            RecordedChannels(self.channels[-num_held_out:], normalize=False, dma=self.dma),
        )

    def _indices(self, bound: int, count: int, generator: torch.Generator | None) -> torch.Tensor:
        device = device_of(generator) or self.channels.device
        indices = torch.randint(bound, (count,), generator=generator, device=device)
        return indices.to(self.channels.device)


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
    rows = frames.flatten(0, -3).flatten(1)
    for problem, bad in ((not_finite, ~rows.isfinite().all(1)), (zero, (rows == 0).all(1))):
        if bad.any():
            raise ValueError(
                f"{int(bad.sum())} of {len(bad)} frames of channels {problem}, "
                f"the first at index {int(bad.nonzero()[0])}"
            )
