"""What receivers and checkpoints remember of their training, and the checks that use it."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from dmatorch._core.linalg import unit_power
from dmatorch.receivers import Receiver


def fingerprints(channels: torch.Tensor) -> torch.Tensor:
    """A 64-bit hash of each frame. Saved receivers hold these, so the recipe never changes.

    It is taken of coarsely rounded values, and thus nearly always survives another scale or
    precision.
    """
    rounded = (256 * torch.view_as_real(unit_power(channels))).round().numpy(force=True)
    digests = (hashlib.blake2b(row.tobytes(), digest_size=8) for row in rounded.astype("<i4"))
    return torch.tensor([int.from_bytes(d.digest(), "little", signed=True) for d in digests])


def remember(receiver: Receiver, shape: tuple[int, int], seen: torch.Tensor) -> None:
    """Note the array's shape, and add the fingerprints `seen` to those of earlier training."""
    record = receiver.trained_for
    frames = seen if record.frames is None else torch.cat([record.frames, seen])
    receiver.trained_for = replace(record, shape=shape, frames=frames.unique())


def forget(receiver: Receiver) -> None:
    """Note that the receiver has seen frames of which there is no record."""
    receiver.trained_for = replace(receiver.trained_for, unrecorded=True)


def knows_its_frames(receiver: Receiver) -> bool:
    """Whether `unseen` can vouch for frames. Without a prior there is nothing to overfit."""
    record = receiver.trained_for
    return receiver.prior is None or (record.frames is not None and not record.unrecorded)


def trained_shape(receiver: Receiver) -> tuple[int, int] | None:
    """The array that the receiver was trained for, if that is known."""
    return receiver.trained_for.shape


def unseen(receiver: Receiver, channels: torch.Tensor) -> torch.Tensor:
    """The frames of `channels` that the receiver was neither trained nor validated on."""
    seen = receiver.trained_for.frames
    return channels if seen is None else channels[~torch.isin(fingerprints(channels), seen)]


def check_same_run(part: str, saved: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Refuse to resume under other settings: the optimiser and the best score would be stale."""
    for name in saved:
        if name in current and saved[name] != current[name]:
            raise ValueError(
                f"the checkpoint has {part}.{name} = {saved[name]}, and this run {current[name]}; "
                "resume with the config.yaml of that run, or start a new one from the checkpoint "
                "as model.receiver"
            )
