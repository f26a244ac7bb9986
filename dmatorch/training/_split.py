"""Divide recorded channels so that no channel is on two sides, however often it was recorded."""

import warnings

import torch

from dmatorch._core.limits import check_limit
from dmatorch._core.repeats import repeat_groups

_HELD_OUT = 2000


def split(
    channels: torch.Tensor, num_validation: int | None, num_test: int | None
) -> tuple[tuple[torch.Tensor, ...], str]:
    """The indices of the training, validation and test frames, and the split in words.

    The parts follow in order. All snapshots of a channel go where its first one does, and the
    parts' sizes give way as far as that needs.
    """
    total = len(channels)
    if num_test is None:
        num_test = min(max(total // 5, 1), _HELD_OUT)
    if num_validation is None:
        num_validation = min(max(total // 10, 1), _HELD_OUT // 2)
    check_limit("num_validation_frames", num_validation, "frames")
    if check_limit("num_test_frames", num_test, "frames", minimum=0) + num_validation >= total:
        raise ValueError(
            f"{total} frames leave none for training after {num_validation} for validation and "
            f"{num_test} for testing"
        )
    groups, order = repeat_groups(channels).sort(stable=True)
    ends = groups.unique_consecutive(return_counts=True)[1].cumsum(0)
    repeats = f"the {total} frames are repeated snapshots of {len(ends)} distinct channel(s)"
    note = f"; {repeats}, each of which stays in one part" if len(ends) < total else ""
    if len(ends) < 2 + bool(num_test):
        warnings.warn(
            f"{repeats}, too few to keep apart: validation and test repeat the training channels, "
            "and their errors are too low",
            stacklevel=2,
        )
        order, note = order.sort().values, f"; {repeats}, which the parts share"
        ends = order + 1
    last = _nearest(ends[1:-1], total - num_test) if num_test else total
    first = _nearest(ends[ends < last], last - num_validation)
    words = f"{first} for training, {last - first} for validation, {total - last} for test"
    return order.tensor_split([first, last]), f"Frames in order: {words}{note}"


def _nearest(ends: torch.Tensor, wanted: int) -> int:
    return int(ends[(ends - wanted).abs().argmin()])
