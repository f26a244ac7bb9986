"""Recorded channels: split, recognised again by their hashes, denoised, and augmented."""

import hashlib
import math

import torch
from tqdm.auto import tqdm

from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import phase_ramp, unit_power
from dmatorch._core.random import device_of
from dmatorch._core.repeats import repeat_groups
from dmatorch.files import Examples
from dmatorch.receivers import DMAParafacReceiver, Receiver
from dmatorch.receivers.priors import MixturePrior
from dmatorch.system.channels import ChannelSource, RecordedChannels

_HELD_OUT = 2000
_TILT = 0.05  # rad per element: about one degree at half-wavelength spacing.
_COMPONENTS, _FRAMES_PER_COMPONENT = 64, 32
_MOST_VALUES = 2**22  # In the denoising mixture, and in the frames of one call.
_NEGLIGIBLE_NMSE = 1e-4


def split(
    channels: torch.Tensor, num_validation: int | None, num_test: int | None
) -> tuple[tuple[torch.Tensor, ...], str]:
    """The indices of the training, validation and test `channels`, and the split in words.

    The parts follow in order. All snapshots of a channel go where its first one does, and the
    parts' sizes give way as far as that needs. Sequences stay whole, and are known by their start.
    """
    total, unit = len(channels), "frames"
    if channels.ndim == 4:
        channels, unit = channels[:, 0], "sequences"
    if num_test is None:
        num_test = min(max(total // 5, 1), _HELD_OUT)
    if num_validation is None:
        num_validation = min(max(total // 10, 1), _HELD_OUT // 2)
    if check_limit("num_test_frames", num_test, "frames", minimum=0) + num_validation >= total:
        raise ValueError(
            f"{total} {unit} leave none for training after {num_validation} for validation and "
            f"{num_test} for testing"
        )
    groups, order = repeat_groups(channels).sort(stable=True)
    ends = groups.unique_consecutive(return_counts=True)[1].cumsum(0)
    repeats = f"the {total} {unit} are repeated snapshots of {len(ends)} distinct channel(s)"
    if len(ends) < 2 + bool(num_test):
        raise ValueError(
            f"{repeats}, too few to validate and test on channels that training has not seen; "
            "record other positions too"
        )
    last = _nearest(ends[1:-1], total - num_test) if num_test else total
    first = _nearest(ends[ends < last], last - num_validation)
    words = f"{first} for training, {last - first} for validation, {total - last} for test"
    if len(ends) < total:
        words += f"; {repeats}, each of which stays in one part"
    return order.tensor_split([first, last]), f"{unit.capitalize()} in order: {words}"


def _nearest(ends: torch.Tensor, wanted: int) -> int:
    return int(ends[(ends - wanted).abs().argmin()])


def frame_hashes(channels: torch.Tensor) -> torch.Tensor:
    """A 64-bit hash of each frame. Saved receivers hold these, so the recipe never changes.

    It is taken of coarsely rounded values, and thus nearly always survives another scale or
    precision. It does not recognise another snapshot of the same channel.
    """
    hashes = []
    for part in channels.split(max(2**20 // math.prod(channels.shape[1:]), 1)):
        rounded = (256 * torch.view_as_real(unit_power(part))).round().numpy(force=True)
        digests = (hashlib.blake2b(row.tobytes(), digest_size=8) for row in rounded.astype("<i4"))
        hashes += [int.from_bytes(digest.digest(), "little", signed=True) for digest in digests]
    return torch.tensor(hashes, dtype=torch.int64, device="cpu")


def knows_its_frames(receiver: Receiver) -> bool:
    """Whether the record lists all that training used. Without a prior, nothing overfits."""
    record = receiver.trained_for
    return receiver.prior is None or (record.frames is not None and not record.unrecorded)


def unseen(receiver: Receiver, channels: torch.Tensor) -> torch.Tensor:
    """The frames or sequences of `channels` of which the receiver's record holds no hash."""
    if (seen := receiver.trained_for.frames) is None or not len(seen):
        return channels
    known = torch.isin(frame_hashes(channels.flatten(0, -3)), seen).reshape(len(channels), -1)
    return channels[~known.any(1).to(channels.device)]


def without_waveguide(G: torch.Tensor, m: torch.Tensor | None) -> RecordedChannels:
    """H, with 0 behind a dead element; G itself if m is not known."""
    if m is not None and m.shape != G.shape[-1:]:
        raise ValueError(f"waveguide must have shape ({G.shape[-1]},), got {tuple(m.shape)}")
    return RecordedChannels(G if m is None else torch.where(m != 0, G / m.to(G), 0))


@torch.no_grad()
def denoised(
    H: torch.Tensor, examples: Examples, training: torch.Tensor, wanted: torch.Tensor
) -> tuple[torch.Tensor, str]:
    """The estimated `examples`' H with posterior means for the `wanted` frames, and that in words.

    Whatever is trained on noisy channels learns the noise as part of them. A mixture of the
    `training` frames allows for each frame's predicted error. Nothing changes if that is unknown
    or negligible, or if the frames are too few or too large to tell it from the channel.
    """
    G, nmse, (_, K, N) = examples.channels, examples.nmse, examples.channels.shape
    words = "The channels are estimates"
    caveat = "errors are measured against them, not against the truth"
    if nmse is not None:
        words += f" with a predicted NMSE of {10 * math.log10(nmse.mean() + 1e-30):.1f} dB"
    count = min(_COMPONENTS, len(training) // _FRAMES_PER_COMPONENT, _MOST_VALUES // (K * N * N))
    possible = count > 0 and len(training) >= 2 * N and K * K <= _MOST_VALUES
    if nmse is None or nmse.mean() < _NEGLIGIBLE_NMSE or not possible:
        return H, f"{words}, used as they are; {caveat}"
    G = unit_power(G).to(torch.complex64)
    # An N × N matrix under which least squares errs as in the capture, on average over k.
    errors = torch.eye(N, dtype=torch.complex128)
    if examples.sensing is not None:
        errors = torch.linalg.inv(examples.sensing.to(errors).gram()).reshape(-1, N, N).mean(0)
    F = torch.linalg.inv(torch.linalg.cholesky(errors / errors.trace() * N)).to(G)
    prior = MixturePrior(
        G[training],
        num_components=count,
        generator=torch.Generator().manual_seed(0),
        example_nmse=nmse[training],
        example_sensing=F,
    )
    receiver, means = DMAParafacReceiver(F, 1, prior=prior), []
    chunks = wanted.split(max(_MOST_VALUES // (count * K * N), 1))
    for index in tqdm(chunks, "Denoising the estimates", delay=2, leave=False, disable=None):
        y, share = (G[index] @ F.mT).unsqueeze(-2), nmse[index] / (1 + nmse[index])
        estimate = receiver(y, F.new_ones(1), noise_variance=share)
        means.append(estimate.effective_channel.where(estimate.valid[:, None, None], G[index]))
    clean = without_waveguide(torch.cat(means), examples.waveguide).channels
    words += ", denoised for training and validation"
    return H.index_copy(0, wanted, clean), f"{words}; {caveat}"


class AugmentedChannels:
    """Frames of `source`, half of them mirrored and all slightly tilted.

    Reversing both axes of H and conjugating it keeps every path's direction, delay and power on
    a uniform array, and changes only the paths' phases. A small phase ramp along each array axis
    moves all directions together. With `blend`, half of the frames also get a second frame of
    that rms amplitude, for new combinations of paths. Channels that hold an unknown m must not
    be mirrored.
    """

    def __init__(
        self, source: ChannelSource, shape: tuple[int, int], *, blend: float, mirror: bool = True
    ) -> None:
        self.source, self.shape, self.blend, self.mirror = source, shape, blend, mirror
        self.num_subcarriers, self.num_elements = source.num_subcarriers, source.num_elements

    def sample(self, num_frames: int, *, generator: torch.Generator | None = None) -> torch.Tensor:
        """Draw channels `(num_frames, K, N)`."""
        H = self._turned(num_frames, generator)
        if not self.blend:
            return H
        size, device = (2, num_frames, 1, 1), device_of(generator)
        gain, coin = torch.randn(size, dtype=H.dtype, generator=generator, device=device).to(H)
        return unit_power(
            H + self.blend * gain * (coin.real > 0) * self._turned(num_frames, generator)
        )

    def _turned(self, num_frames: int, generator: torch.Generator | None) -> torch.Tensor:
        H = self.source.sample(num_frames, generator=generator)
        draws = torch.randn(3, num_frames, generator=generator, device=device_of(generator))
        coin, across, along = draws.to(H.device)
        if self.mirror:
            H = torch.where(coin[:, None, None] > 0, H.flip(1, 2).conj(), H)
        rows = phase_ramp(across * _TILT / math.tau, self.shape[0])
        columns = phase_ramp(along * _TILT / math.tau, self.shape[1])
        return H * (rows[:, :, None] * columns[:, None, :]).flatten(1).unsqueeze(1)
