"""The flags that name a file of channels, for every command that takes one."""

import argparse
from typing import TYPE_CHECKING

from dmatorch.cli._arguments import SHAPE

if TYPE_CHECKING:
    import torch


def add_channel_flags(parser: argparse.ArgumentParser) -> None:
    """Add `--channels` and the flags that describe its layout."""
    group = parser.add_argument_group("channel file")
    group.add_argument("--channels", metavar="FILE", help="channels H, as .npy, .npz or .mat")
    group.add_argument(
        "--channels-variable",
        metavar="NAME",
        help="the variable, or struct.field (default: H, channels, channel or the only array)",
    )
    group.add_argument(
        "--channels-axes",
        metavar="AXES",
        help="the file's axis order: B frames (may repeat), K subcarriers, N elements "
        "(default: BKN; DeepMIMO: BBNK; Sionna: BBBBNBK downlink, BBNBBBK uplink)",
    )
    for flag, order in (
        ("column-first", "the elements of a D x L array column first, as Sionna does"),
        ("bottom-up", "the rows of a D x L array from the bottom, as DeepMIMO does"),
    ):
        group.add_argument(
            f"--channels-{flag}",
            **SHAPE,
            help=f"the file counts {order}",
        )


def read_channel_flags(args: argparse.Namespace) -> "torch.Tensor | None":
    """The complex channels `(frames, K, N)` that the flags name, or None without `--channels`."""
    names = ("variable", "axes", "column_first", "bottom_up")
    layout = {name: getattr(args, f"channels_{name}") for name in names}
    layout = {name: value for name, value in layout.items() if value is not None}
    if args.channels is None:
        for name in layout:
            flag = f"--channels-{name.replace('_', '-')}"
            raise ValueError(f"{flag} describes a file; give it with --channels")
        return None

    from dmatorch.files import read_channels

    found = read_channels(args.channels, **layout)
    frames, subcarriers, elements = found.channels.shape
    skipped = f"; all-zero users skipped: {found.skipped}" if found.skipped else ""
    print(f"{args.channels}: {frames} frames, K = {subcarriers}, N = {elements}{skipped}")
    return found.channels
