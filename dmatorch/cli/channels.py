"""Write channels from a model, or from another file, to a file.

The models are iid, clustered, and with dmatorch[sionna] umi, uma and cdl-a to cdl-e.
The file holds complex H[frame, k, n], where n = d*L + l is element l of waveguide d.
With --sequences it holds H[sequence, frame, k, n], the frames of users who move.
In .npz and .mat files the variable is called H.
"""

import argparse
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dmatorch.cli._arguments import (
    SHAPE,
    add_device,
    finite_float,
    limited,
    positive_float,
    seed,
    spacing,
)

if TYPE_CHECKING:
    import torch

EXAMPLES = """examples:
  dmatorch channels clustered --shape 2 8 --out clustered.npy
  dmatorch channels umi --frames 18000 --out umi_4x4.npy
  dmatorch channels clustered --array array.yaml --out wideband.npy
  dmatorch channels clustered --shape 1 256 --distance 5 30 --out near.npy
  dmatorch channels umi --sequences 64 --speed 8.3 --out moving.npz
  dmatorch channels cdl-c --delay-spread 300e-9 --out cdl.mat
  dmatorch channels traced.mat --variable Hf --axes KNB --out traced.npy"""

_DRAWING = ("frames", "seed", "shape", "subcarriers", "array")
_MOTION = ("speed", "frame_interval", "blockage_rate")
_GEOMETRY = ("carrier_frequency", "subcarrier_spacing", "spacing", "beam_squint")
_MULTIPATH = (*_DRAWING, *_GEOMETRY, "sequences", "speed", "frame_interval")
_READING = ("variable", "axes", "column_first", "bottom_up")
# The flags that each model takes; any other is refused, not ignored.
_FLAGS = {
    "iid": _DRAWING,
    "clustered": (*_MULTIPATH, "delay_spread", "distance", "blockage_rate"),
    **dict.fromkeys(("umi", "uma"), _MULTIPATH),
    **{f"cdl-{letter}": (*_MULTIPATH, "delay_spread") for letter in "abcde"},
}
_FRAMES_PER_STEP = 256
_MOST_BYTES = 16 * 2**30  # The largest array that is read from a file.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags. Each defaults to None, so that `run` knows which were given."""
    add = parser.add_argument
    add("source", metavar="SOURCE", help="a model, or a file of channels")
    add("--out", required=True, metavar="FILE", help="the .npy, .npz or .mat file to write")
    add("--quiet", action="store_true", help="show no progress bar and no summary")
    add_device(parser)

    add = parser.add_argument_group("for a model").add_argument
    add("--frames", type=limited("frames"), metavar="COUNT", help="default: 2000; 32 a sequence")
    add("--seed", type=seed, help="default: 0")
    add("--array", metavar="FILE", help="take shape, spacing, carrier and band from a description")
    add("--shape", **SHAPE, help="the array (default: 4 4)")
    add("--subcarriers", type=limited("subcarriers"), metavar="K", help="default: 8")
    add("--carrier-frequency", type=positive_float, metavar="HZ", help="default: 28e9")
    add("--subcarrier-spacing", type=positive_float, metavar="HZ", help="default: 1.44e6")
    add("--spacing", type=spacing, metavar="WAVELENGTHS", help="or BETWEEN,ALONG (default: 0.5)")
    add(
        "--beam-squint",
        action=argparse.BooleanOptionalAction,
        help="steer each subcarrier at its own frequency (default: only if --array has a band)",
    )
    add(
        "--delay-spread",
        type=positive_float,
        metavar="SECONDS",
        help="for clustered (default: 75e-9 at 28 GHz) and CDL (default: 100e-9)",
    )
    add(
        "--distance",
        type=positive_float,
        nargs=2,
        metavar=("NEAR", "FAR"),
        help="for clustered: spherical waves from this range, in metres (default: plane waves)",
    )

    add = parser.add_argument_group("for users who move").add_argument
    add("--sequences", type=limited("frames"), metavar="COUNT", help="each of --frames frames")
    add("--speed", type=finite_float, nargs="+", metavar="M/S", help="or a range (default: 0.83)")
    add("--frame-interval", type=positive_float, metavar="SECONDS", help="default: 0.25e-3")
    add("--blockage-rate", type=finite_float, metavar="HZ", help="of each cluster (default: 2)")

    add = parser.add_argument_group("for a file").add_argument
    add("--variable", metavar="NAME", help="the variable that holds H")
    add("--axes", help="the order of B frames, T time, K subcarriers, N elements (default: BKN)")
    add("--column-first", **SHAPE, help="it counts a D x L array column first, as Sionna does")
    add("--bottom-up", **SHAPE, help="it counts the rows from the bottom, as DeepMIMO does")


def run(args: argparse.Namespace) -> None:
    """Draw or read the channels, and write them."""
    from dmatorch._core.paths import check_output_path
    from dmatorch.files import check_replaceable, read_channels, write_channels

    model = args.source.lower() if args.source.lower() in _FLAGS else None
    if model is None and not (source := Path(args.source).expanduser()).exists():
        raise ValueError(f"{args.source} is neither a file nor a model ({', '.join(_FLAGS)})")
    others = {*_FLAGS["clustered"], *_READING} - set(_FLAGS[model] if model else _READING)
    _refuse(args, sorted(others), f"does not apply to {model or 'a file'}")
    if args.sequences is None:
        _refuse(args, _MOTION, "is for sequences; give --sequences too")
    if args.device != "cpu" and model not in ("iid", "clustered"):
        raise ValueError(f"--device does not apply to {model or 'a file'}, which uses the CPU")
    target, note = check_output_path(args.out, (".npy", ".npz", ".mat")), ""
    if model is None and target.exists() and target.samefile(source):
        raise ValueError(f"--out {args.out} would overwrite the source; give another name")
    check_replaceable(target, "channels")
    if model is not None:
        origin = _model(model, args)
        channels = _draw(origin, args)
    else:
        origin = read_channels(args.source, **_given(args, _READING))
        channels = origin.channels
        if (args.variable or "").casefold().endswith("effective_channel"):
            warnings.warn(
                f"{args.variable} holds the waveguide's response, and is written as H, to which "
                f"`fit` and `compare` would apply a second one; give them {args.source} itself",
                stacklevel=1,
            )
        note = f", leaving out {origin.skipped} all-zero frames" if origin.skipped else ""
    motion = _given(origin, ("speed", "frame_interval")) if channels.ndim == 4 else {}
    write_channels(target, channels, **motion)
    if not args.quiet:
        print(f"Wrote H of shape {tuple(channels.shape)} to {args.out}{note}")


def _model(model: str, args: argparse.Namespace) -> Any:
    from dmatorch._core.paths import check_not_input
    from dmatorch.files.hardware import read_description
    from dmatorch.system import DMA
    from dmatorch.system.channels import ClusteredChannels, IIDChannels, SionnaChannels

    dma = DMA(args.shape or (4, 4), **_given(args, ("spacing", "carrier_frequency")))
    if args.array is not None:
        dma, files = read_description(args.array)
        check_not_input(args.out, files)
        band = () if dma.frequencies is None else ("subcarriers", "subcarrier_spacing")
        stated = ("shape", "spacing", "carrier_frequency", *band)
        _refuse(args, stated, f"is set by {args.array}; leave it out")
    if model == "iid":
        return IIDChannels(args.subcarriers, dma=dma)
    options = _given(args, ("subcarrier_spacing", "beam_squint", "delay_spread", "distance"))
    options |= _given(args, _MOTION)
    if args.speed is not None and len(args.speed) == 1:
        options["speed"] = args.speed[0]
    if args.beam_squint is False:
        dma, options["frequencies"] = dma.ideal(), dma.frequencies
    if model == "clustered":
        return ClusteredChannels(dma, num_subcarriers=args.subcarriers, **options)
    return SionnaChannels(model, dma, num_subcarriers=args.subcarriers, **options)


def _draw(source: Any, args: argparse.Namespace) -> "torch.Tensor":
    import torch
    from tqdm import tqdm

    from dmatorch.files import check_variable_size

    count = args.sequences or args.frames or 2000
    length = [args.frames or 32] if args.sequences else []
    size = (count, *length, source.num_subcarriers, source.num_elements)
    if (num_bytes := 8 * math.prod(size)) > _MOST_BYTES:
        raise ValueError(f"H of shape {size} is too large: the limit is {_MOST_BYTES >> 30} GiB")
    check_variable_size(args.out, "H", num_bytes)
    channels = torch.empty(size, dtype=torch.complex64, device="cpu")
    generator = torch.Generator(args.device).manual_seed(args.seed or 0)
    sample, unit = (source.sample_sequences, "sequence") if length else (source.sample, "frame")
    with tqdm(total=count, unit=unit, disable=args.quiet, leave=False) as progress:
        for block in channels.split(math.ceil(_FRAMES_PER_STEP / math.prod(length))):
            block.copy_(sample(len(block), *length, generator=generator))
            progress.update(len(block))
    return channels


def _given(holder: object, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(holder, name)) is not None}


def _refuse(args: argparse.Namespace, names: Sequence[str], reason: str) -> None:
    for name in _given(args, names):
        raise ValueError(f"--{name.replace('_', '-')} {reason}")
