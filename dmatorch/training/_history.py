"""What a receiver remembers of its training, and what follows from that."""

import hashlib
import math
import warnings
from collections.abc import Collection
from dataclasses import replace

import torch

from dmatorch._core.linalg import unit_power
from dmatorch._core.repeats import repeat_groups
from dmatorch.receivers import Receiver
from dmatorch.receivers.priors import TrainedFor
from dmatorch.system import Scenario
from dmatorch.system.channels import RecordedChannels

_SKETCH = 32
_CHUNK = 2**20


def fingerprints(channels: torch.Tensor) -> torch.Tensor:
    """A 64-bit hash of each frame. Saved receivers hold these, so the recipe never changes.

    It is taken of coarsely rounded values, and thus nearly always survives another scale or
    precision.
    """
    hashes = []
    for part in _chunks(channels):
        rounded = (256 * torch.view_as_real(unit_power(part))).round().numpy(force=True)
        digests = (hashlib.blake2b(row.tobytes(), digest_size=8) for row in rounded.astype("<i4"))
        hashes += [int.from_bytes(digest.digest(), "little", signed=True) for digest in digests]
    return torch.tensor(hashes, dtype=torch.int64, device="cpu")


def sketches(channels: torch.Tensor) -> torch.Tensor:
    """Each frame folded into 32 complex numbers, as half-precision pairs `(frames, 32, 2)`.

    That keeps the angles between frames. Saved receivers hold these, so the recipe never changes.
    """
    size = math.prod(channels.shape[1:])
    turns = torch.tensor(list(hashlib.shake_128(b"dmatorch").digest(size)), device="cpu") / 256
    phases, folded = torch.exp(1j * math.tau * turns), []
    for part in _chunks(channels):
        rows = unit_power(part).to("cpu", torch.complex64).flatten(1) * phases / size**0.5
        rows = torch.nn.functional.pad(rows, (0, -size % _SKETCH))
        folded.append(rows.unflatten(1, (-1, _SKETCH)).sum(1))
    return torch.view_as_real(torch.cat(folded)).half()


def knows_its_frames(receiver: Receiver) -> bool:
    """Whether `unseen` can vouch for frames. Without a prior there is nothing to overfit."""
    return receiver.prior is None or receiver.trained_for.vouches_for(receiver.prior)


def trained_shape(receiver: Receiver) -> tuple[int, int] | None:
    """The array that the receiver was trained for, if that is known."""
    return receiver.trained_for.shape


def unseen(receiver: Receiver, channels: torch.Tensor) -> torch.Tensor:
    """The frames of `channels` of which the receiver saw no snapshot in training or validation."""
    record = receiver.trained_for
    if record.frames is None or not len(record.frames):
        return channels
    fresh = ~torch.isin(fingerprints(channels), record.frames)
    if record.sketches is not None:
        both = torch.view_as_complex(torch.cat([record.sketches, sketches(channels)]).float())
        fresh &= repeat_groups(both.unsqueeze(1))[-len(channels) :] >= len(record.sketches)
    return channels[fresh.to(channels.device)]


def warn_if_seen(receiver: Receiver, test: Scenario | None) -> None:
    """The same channels in another file or order fall on other sides of the split."""
    source = None if test is None or receiver.prior is None else test.channels
    if isinstance(source, RecordedChannels) and (
        count := len(source) - len(unseen(receiver, source.channels))
    ):
        warnings.warn(
            f"the receiver's earlier training saw {count} of these {len(source)} test frames, so "
            "validation and test errors on these data may be too low",
            stacklevel=2,
        )


def remember(receiver: Receiver, seen: TrainedFor) -> None:
    """Add the frames of `seen` to the record, before the receiver is trained on them."""
    if receiver.prior is None:
        seen = replace(seen, sketches=None)
    elif not knows_its_frames(receiver):
        seen = replace(seen, unrecorded=True)
    receiver.trained_for = receiver.trained_for.including(seen)


def seal(receiver: Receiver) -> None:
    """Declare that whatever has changed the prior since `remember` is in its record."""
    if receiver.prior is not None:
        receiver.trained_for = receiver.trained_for.sealed(receiver.prior.state_dict())


def adapt(receiver: Receiver, data: TrainedFor, assumed: Collection[str], *, learns: bool) -> None:
    """Move the prior to the data's waveguide, but record or change nothing for a default.

    `assumed` names the fields of `data` that nobody stated, and `learns` tells whether the prior
    is about to be trained.
    """
    record = receiver.trained_for
    if receiver.prior is not None and record.shape not in (None, data.shape):
        raise ValueError(
            f"the prior is for an array of shape {record.shape}, and the data have {data.shape}; "
            "set data.shape"
        )
    if receiver.prior is None or "shape" not in assumed:
        receiver.trained_for = replace(record, shape=data.shape)
    if receiver.prior is None:
        return
    m, expected = data.waveguide, receiver.waveguide
    if expected is None:
        if learns and "waveguide" not in assumed:
            receiver.waveguide = m
        elif m is not None:
            warnings.warn(
                "the prior does not know which waveguide it was fitted to, so it is not moved to "
                "that of these data; if they differ, set receiver.waveguide and data.waveguide",
                stacklevel=2,
            )
    elif m is None or not torch.allclose(m.to(expected), expected):
        if "waveguide" in assumed:
            raise ValueError(
                "the prior was trained for another waveguide than these data's default; name its "
                "channels in data.channels, and the unit's m in data.waveguide"
            )
        if m is not None:
            receiver.trained_for = receiver.trained_for.moved_to(m)


def _chunks(channels: torch.Tensor) -> tuple[torch.Tensor, ...]:
    return channels.split(max(_CHUNK // math.prod(channels.shape[1:]), 1))
