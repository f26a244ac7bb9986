"""The flags that name a file of channels, for every command that takes one."""

import argparse
from typing import TYPE_CHECKING

from dmatorch.cli._arguments import Shape, limited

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
    group.add_argument(
        "--channels-column-first",
        nargs=2,
        type=limited("elements"),
        action=Shape,
        metavar=("D", "L"),
        help="the file counts the elements of a D x L array column first, as Sionna does",
    )


def read_channel_flags(args: argparse.Namespace) -> "torch.Tensor | None":
    """The complex channels `(frames, K, N)` that the flags name, or None without `--channels`."""
    if args.channels is None:
        for flag in ("variable", "axes", "column-first"):
            if getattr(args, f"channels_{flag.replace('-', '_')}") is not None:
                raise ValueError(f"--channels-{flag} describes a file; give it with --channels")
        return None

    from dmatorch.files import read_channels

    found = read_channels(
        args.channels,
        args.channels_variable,
        axes="BKN" if args.channels_axes is None else args.channels_axes,
        column_first=args.channels_column_first,
    )
    frames, subcarriers, elements = found.channels.shape
    skipped = f"; all-zero users skipped: {found.skipped}" if found.skipped else ""
    print(f"{args.channels}: {frames} frames, K = {subcarriers}, N = {elements}{skipped}")
    return found.channels
