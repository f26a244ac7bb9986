"""Learn a training matrix through the unrolled receiver, and compare it with the classical ones.

Prints tables of NMSE and SER against nominal SNR, and writes results.csv, the figures, summary.txt
and receiver.pt. With --receiver nothing of it is trained; one with a prior is set beside other
priors, which are tuned for the same channels first. With --array it shows what that array's physics
cost. An OFDM receiver, or a new one for --users, is set beside Sionna's, with BER and coded BLER.
A channel file's last fifth, at most 2,000 frames, is the test set, as in `dmatorch fit`.
"""

import argparse
from pathlib import Path
from typing import Any

from dmatorch.cli._arguments import (
    SHAPE,
    add_device,
    finite_float,
    limited,
    positive_float,
    seed,
    spacing,
)
from dmatorch.cli._channel_flags import add_channel_flags, read_channel_flags

EXAMPLES = """examples:
  dmatorch compare --out runs/demo
  dmatorch compare --states 16 --shape 2 4 --snr 0 10 20 --out runs/small
  dmatorch compare --channels umi_4x4.npy --out runs/umi
  dmatorch compare --receiver runs/p8/receiver.pt --channels umi_4x4.npy --out runs/p8/compare
  dmatorch compare --array array.yaml --model clustered --out runs/array
  dmatorch compare --users 3 --chains 4 --channels umi_4x4.npy --out runs/uplink"""

_MODELS = ("iid", "clustered")
_PRIORS = ("gaussian", "mixture", "geometric", "sbl", "somp")
# The flags that have another name in `compare_receivers`, and those that have the same.
_RENAMED = {
    "array": "dma",
    "snr": "snr_db",
    "qam": "qam_order",
    "power_spread": "power_spread_db",
    "frequency_offset": "max_frequency_offset",
    "users": "num_users",
    "chains": "num_chains",
    "channels_variable": "variable",
    "channels_axes": "axes",
}
_COUNTS = ("runs", "steps", "states", "iterations", "elements", "subcarriers", "symbols", "pilots")
_SAME: tuple[str, ...] = (
    "receiver",
    "rank_one",
    "prior",
    "baselines",
    "seed",
    "device",
    "waveguide",
)
_SAME += ("spacing", "pitch", "carrier_frequency", "grid", "code_rate")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="the folder to write to")
    add("--receiver", metavar="FILE", help="compare this saved receiver instead of learning one")
    add("--array", metavar="FILE", help="show what the physics of this described array cost")
    add(
        "--baselines",
        nargs="+",
        choices=(*_PRIORS, "als"),
        help="beside a prior, run these however long they take (default: all that fit the machine)",
    )
    add(
        "--snr",
        nargs="+",
        type=finite_float,
        metavar="DB",
        help="nominal SNRs (default: 0 to 30 in steps of 5; for an uplink, -8 to 10)",
    )
    add("--runs", type=limited("frames"), default=2000, help="test frames a point (default: 2000)")
    add("--steps", type=limited("steps"), default=500, help="to train each F (default: 500)")
    add("--seed", type=seed, default=0, help="default: 0")
    add_device(parser)
    add("--quiet", action="store_true", help="show no progress bars")

    add = parser.add_argument_group("a new receiver").add_argument
    add("--states", type=limited("states"), metavar="P", help="default: twice a chain's elements")
    add("--iterations", type=limited("depth"), metavar="COUNT", help="its depth (default: 2)")
    add("--rank-one", action="store_true", help="learn F through the layer with rank_one=True")
    add("--prior", choices=_PRIORS, help="allows fewer states than elements; only F is trained")

    group = parser.add_argument_group("array and frames")
    add, array = group.add_argument, group.add_mutually_exclusive_group().add_argument
    array("--elements", type=limited("elements"), metavar="N", help="default: 16")
    array(
        "--shape",
        **SHAPE,
        help="D waveguides of L elements (default: the receiver's; else square, or one waveguide)",
    )
    add(
        "--spacing",
        type=spacing,
        metavar="WAVELENGTHS",
        help="one number, or between waveguides and along one, as 0.5,0.25 (default: 0.5)",
    )
    add("--pitch", type=positive_float, metavar="METRES", help="default: from the spacing")
    add("--carrier-frequency", type=positive_float, metavar="HZ", help="default: 28e9")
    add("--chains", type=limited("elements"), metavar="C", help="radio chains (default: 1)")
    add("--subcarriers", type=limited("subcarriers"), metavar="K", help="default: 8")
    add("--symbols", type=limited("symbols"), metavar="T", help="default: 10; uplink: 14")
    add("--pilots", type=limited("symbols"), metavar="COUNT", help="default: 1")
    add(
        "--qam",
        type=limited("states"),
        metavar="ORDER",
        help="default: the receiver's, or 64; uplink: 16",
    )
    add(
        "--model",
        choices=_MODELS,
        help="without --channels (default: clustered for a prior or an uplink, else iid)",
    )
    add(
        "--waveguide",
        metavar="M",
        help="random, nominal or a file (default: the prior's own; random for iid; else nominal)",
    )
    add(
        "--phase-error",
        type=finite_float,
        default=0.0,
        metavar="RAD",
        help="the standard deviation of phase errors that no receiver knows of (default: 0)",
    )

    add = parser.add_argument_group("an OFDM uplink, beside Sionna's receiver").add_argument
    add("--users", type=limited("users"), metavar="U", help="default: 1")
    add("--grid", choices=("block", "comb"), help="the pattern of the pilots (default: block)")
    add(
        "--pilot-symbols",
        nargs="+",
        type=limited("symbols", minimum=0),
        metavar="T",
        help="the symbols with pilots, from 0 (default: the first U; for a comb, 2 and 11)",
    )
    add("--power-spread", type=finite_float, metavar="DB", help="the weakest user's loss")
    add("--frequency-offset", type=finite_float, metavar="TURNS", help="the most a symbol")
    add("--code-rate", type=positive_float, metavar="RATE", help="of the LDPC code (default: 0.5)")
    add_channel_flags(parser)


def run(args: argparse.Namespace) -> None:
    """Compare, and print the summary."""
    if args.model and args.channels:
        raise ValueError("give --model or --channels, not both")
    if args.channels is None:
        read_channel_flags(args)  # It refuses the flags that describe a file.
    names = _RENAMED | {name: f"num_{name}" for name in _COUNTS} | {x: x for x in _SAME}
    options: dict[str, Any] = {new: getattr(args, old) for old, new in names.items()}
    if args.pilot_symbols is not None:
        options["grid_options"] = {"pilot_symbols": args.pilot_symbols}
    orders = {name: getattr(args, f"channels_{name}") for name in ("column_first", "bottom_up")}
    options |= {name: shape is not None for name, shape in orders.items()}
    shapes = {tuple(shape) for shape in (args.shape, *orders.values()) if shape is not None}
    if len(shapes) > 1:
        raise ValueError("--shape and the flags for the elements' order must name the same array")
    if shapes and args.elements == (shape := min(shapes))[0] * shape[1]:
        del options["num_elements"]

    from dmatorch.workflows import compare_receivers

    comparison = compare_receivers(
        args.model if args.channels is None else Path(args.channels),
        shape=min(shapes, default=None),
        phase_error=args.phase_error,
        progress=not args.quiet,
        folder=args.out,
        **options,
    )
    print(f"{comparison}\n\nThe results, the figures and receiver.pt are in {args.out}")
