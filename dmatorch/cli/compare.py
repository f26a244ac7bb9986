"""Learn a training matrix through the unrolled receiver, and compare it with the classical ones.

Prints one table, and writes its plot nmse.png, the full tables summary.txt and results.csv, and
receiver.pt. A receiver with a prior is set beside other priors, which are tuned for the same
channels first. With --array it shows what that array's physics cost. An OFDM receiver, or a new
one for --users, is set beside Sionna's. A saved --receiver is tested on the link of its training,
unless flags say otherwise. A channel file's last fifth, at most 2,000 frames, is the test set.
"""

import argparse
import sys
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

EXAMPLES = """examples:
  dmatorch compare --out runs/demo
  dmatorch compare --iterations 1 2 4 8 --out runs/depth
  dmatorch compare --channels umi_4x4.npy --out runs/umi
  dmatorch compare --prior my_priors.Ridge --states 8 --out runs/ridge
  dmatorch compare --receiver runs/p8/receiver.pt --out runs/p8/compare
  dmatorch compare --shape 1 64 --distance 1 5 --out runs/near
  dmatorch compare --speed-kmh 3 30 --out runs/moving
  dmatorch compare --coherence 1000 --users 2 --chains 4 --shape 4 8 --out runs/rate
  dmatorch compare --array array.yaml --model clustered --out runs/array
  dmatorch compare --users 3 --chains 4 --channels umi_4x4.npy --out runs/uplink"""

_BASELINES = ("gaussian", "mixture", "geometric", "sbl", "somp", "paths", "polarsomp", "als")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags. Each is stored under its keyword of `compare_receivers`."""
    add = parser.add_argument
    add("--out", dest="folder", required=True, metavar="DIR", help="the folder to write to")
    add("--overwrite", action="store_true", help="replace the files that are there")
    add("--receiver", metavar="FILE", help="compare this saved receiver instead of learning one")
    add("--array", dest="dma", metavar="FILE", help="show what this array's physics cost")
    add("--baselines", nargs="+", choices=_BASELINES, help="beside a prior, run just these")
    add(
        "--snr",
        dest="snr_db",
        nargs="+",
        type=finite_float,
        metavar="DB",
        help="nominal SNRs (default: 0 to 30 in steps of 5; for an uplink, -8 to 10)",
    )
    _count(
        parser, "runs", "frames", "COUNT", "tests a point (default: 2000; less for slow questions)"
    )
    _count(parser, "steps", "steps", "COUNT", "to train each F (default: 500)")
    text = "show the downlink's rate net of training, if the channel holds this long"
    add("--coherence", type=positive_float, metavar="SYMBOLS", help=text)
    add("--seed", type=seed, default=0, help="default: 0")
    add_device(parser)
    add("--quiet", dest="progress", action="store_false", help="show no progress bars")
    _add_receiver(parser.add_argument_group("a new receiver"))
    _add_frames(parser.add_argument_group("array and frames"))
    _add_uplink(parser.add_argument_group("an OFDM uplink, beside Sionna's receiver"))
    _add_motion(parser.add_argument_group("moving users"))
    _add_file(parser.add_argument_group("channel file"))


def run(args: argparse.Namespace) -> None:
    """Compare, and print the summary."""
    if args.model and args.channels:
        raise ValueError("give --model or --channels, not both")
    if args.channels is None and any(x for name, x in vars(args).items() if "channels_" in name):
        raise ValueError("a --channels-... flag describes a file; give it with --channels")
    options = {
        name.removeprefix("channels_"): value
        for name, value in vars(args).items()
        if value is not None and name not in ("command", "run", "model")
    }
    options["channels"] = args.model if args.channels is None else Path(args.channels)
    if "pilot_symbols" in options:
        options["grid_options"] = {"pilot_symbols": options.pop("pilot_symbols")}
    orders = options.keys() & {"column_first", "bottom_up"}
    shapes = {tuple(options[name]) for name in options.keys() & {"shape", *orders}}
    if len(shapes) > 1:
        raise ValueError("--shape and the flags for the elements' order must name the same array")
    for D, L in shapes:
        options |= {"shape": (D, L)} | dict.fromkeys(orders, True)
        if args.num_elements == D * L:
            del options["num_elements"]
    if args.speed is not None:
        if len(args.speed) > 2:
            raise ValueError("--speed takes one speed or a range in m/s; --speed-kmh sweeps it")
        options["speed"] = (args.speed[0], args.speed[-1])
    if args.prior is not None:
        sys.path.append(str(Path.cwd()))  # The user's prior may lie beside their data.

    from dmatorch.evaluation import join_ranks
    from dmatorch.workflows import compare_receivers

    comparison = compare_receivers(**options)
    plot = Path(args.folder, f"{next(iter(comparison.figures))}.png")
    if join_ranks()[0] == 0:
        print(
            f"{comparison}\n\nThe plot is {plot}, with the full tables and receiver.pt beside it."
        )


def _count(group: Any, name: str, quantity: str, metavar: str, text: str, **options: Any) -> None:
    kind = limited(quantity)
    group.add_argument(
        f"--{name}", dest=f"num_{name}", type=kind, metavar=metavar, help=text, **options
    )


def _add_receiver(group: Any) -> None:
    add = group.add_argument
    _count(
        group,
        "states",
        "states",
        "P",
        "default: twice a chain's elements; less for paths, tracking and rates",
    )
    text = "its depth (default: 2); several give the NMSE against depth"
    _count(group, "iterations", "depth", "COUNT", text, nargs="+")
    add(
        "--rank-one",
        action=argparse.BooleanOptionalAction,
        help="learn F through our layer (the default), or through the paper's step",
    )
    add(
        "--prior",
        metavar="NAME",
        help=f"allows fewer states than elements: {', '.join(_BASELINES[:-1])}, or the import path "
        "of a class of your own, which a saved --receiver may need too",
    )


def _add_frames(group: Any) -> None:
    add, array = group.add_argument, group.add_mutually_exclusive_group()
    _count(array, "elements", "elements", "N", "default: 16")
    array.add_argument(
        "--shape", **SHAPE, help="D waveguides of L elements (default: square, or one waveguide)"
    )
    add(
        "--spacing",
        type=spacing,
        metavar="WAVELENGTHS",
        help="one number, or between waveguides and along one, as 0.5,0.25 (default: 0.5)",
    )
    add("--pitch", type=positive_float, metavar="METRES", help="default: from the spacing")
    add("--carrier-frequency", type=positive_float, metavar="HZ", help="default: 28e9")
    _count(group, "chains", "elements", "C", "radio chains (default: 1)")
    _count(group, "subcarriers", "subcarriers", "K", "default: 8")
    _count(group, "symbols", "symbols", "T", "default: 10; uplink: 14")
    _count(group, "pilots", "symbols", "COUNT", "default: 1")
    add(
        "--qam",
        dest="qam_order",
        type=limited("states"),
        metavar="ORDER",
        help="default: 64; uplink: 16",
    )
    add(
        "--model",
        choices=("iid", "clustered"),
        help="without --channels (default: clustered for a prior or an uplink, else iid)",
    )
    add(
        "--distance",
        nargs=2,
        type=positive_float,
        metavar=("NEAR", "FAR"),
        help="clustered sources this many metres away; the default prior is then paths",
    )
    add("--waveguide", metavar="M", help="random (the default for iid), nominal or a file")
    add(
        "--phase-error",
        type=finite_float,
        metavar="RAD",
        help="the standard deviation of phase errors that no receiver knows of (default: 0)",
    )


def _add_motion(group: Any) -> None:
    add, speeds = group.add_argument, {"nargs": "+", "type": finite_float}
    add("--speed", **speeds, metavar="M/S", help="one speed, or the lowest and the highest")
    add("--speed-kmh", **speeds, metavar="KM/H", help="compare at each of these speeds")
    text = "in a sequence (default: 32); give it to follow a file of sequences"
    add("--frames", dest="sequence_length", type=limited("depth"), metavar="COUNT", help=text)
    add("--frame-interval", type=positive_float, metavar="SECONDS", help="default: 0.25e-3")
    add("--frame-phase", action="store_true", default=None, help="an unknown phase in each frame")


def _add_uplink(group: Any) -> None:
    add = group.add_argument
    _count(group, "users", "users", "U", "default: 1")
    add("--grid", choices=("block", "comb"), help="the pattern of the pilots (default: block)")
    add(
        "--pilot-symbols",
        nargs="+",
        type=limited("symbols", minimum=0),
        metavar="T",
        help="the symbols with pilots, from 0 (default: the first U; for a comb, 2 and 11)",
    )
    for flag, name, unit, text in (
        ("--power-spread", "power_spread_db", "DB", "the weakest user's loss"),
        ("--frequency-offset", "max_frequency_offset", "TURNS", "the most a symbol"),
    ):
        add(flag, dest=name, type=finite_float, metavar=unit, help=text)
    add("--code-rate", type=positive_float, metavar="RATE", help="of the LDPC code (default: 0.5)")


def _add_file(group: Any) -> None:
    add = group.add_argument
    add("--channels", metavar="FILE", help="channels H, as .npy, .npz or .mat")
    text = "the variable, or struct.field (default: H, channels, channel or the only array)"
    add("--channels-variable", metavar="NAME", help=text)
    add(
        "--channels-axes",
        metavar="AXES",
        help="the file's axis order: B frames (may repeat), K subcarriers, N elements "
        "(default: BKN; DeepMIMO: BBNK; Sionna: BBBBNBK downlink, BBNBBBK uplink)",
    )
    add("--channels-column-first", **SHAPE, help="the file counts column first, as Sionna does")
    add("--channels-bottom-up", **SHAPE, help="the file counts rows upwards, as DeepMIMO does")
