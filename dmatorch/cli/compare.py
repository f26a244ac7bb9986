"""Learn a training matrix through the unrolled receiver, and compare it with the classical ones.

Prints one table, and writes its plot nmse.png, the full tables summary.txt and results.csv, and
receiver.pt. A receiver with a prior is set beside other priors, which are tuned for the same
channels first. With --array it shows what that array's physics cost. An OFDM receiver, or a new
one for --users, is set beside Sionna's. A saved --receiver is tested on the link of its training,
unless flags say otherwise. A channel file's last fifth, at most 2,000 frames, is the test set.
"""

import argparse
import sys
from functools import partial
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
    add, flag = parser.add_argument, partial(_flag, parser)
    flag("--out", "folder", str, "DIR", "the folder to write to", required=True)
    add("--overwrite", action="store_true", help="replace the files that are there")
    add("--receiver", metavar="FILE", help="compare this saved receiver instead of learning one")
    flag("--array", "dma", str, "FILE", "show what this array's physics cost")
    add("--baselines", nargs="+", choices=_BASELINES, help="beside a prior, run just these")
    text = "nominal SNRs (default: 0 to 30 in steps of 5; for an uplink, -8 to 10)"
    flag("--snr", "snr_db", finite_float, "DB", text, nargs="+")
    text = "tests a point (default: 2000; less for slow questions)"
    flag("--runs", "num_runs", limited("frames"), "COUNT", text)
    flag("--steps", "num_steps", limited("steps"), "COUNT", "to train each F (default: 500)")
    text = "show the downlink's rate net of training, if the channel holds this long"
    flag("--coherence", "coherence", positive_float, "SYMBOLS", text)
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
    if args.prior is not None:
        sys.path.append(str(Path.cwd()))  # The user's prior may lie beside their data.

    from dmatorch.evaluation import join_ranks
    from dmatorch.workflows import compare_receivers

    comparison = compare_receivers(**options)
    plot = Path(args.folder, f"{next(iter(comparison.figures))}.png")
    if join_ranks()[0] == 0:
        print(comparison)
        print(f"\nThe plot is {plot}, with the full tables and receiver.pt beside it.")


def _flag(
    group: Any, name: str, keyword: str, kind: Any, unit: Any, text: str, **more: Any
) -> None:
    group.add_argument(name, dest=keyword, type=kind, metavar=unit, help=text, **more)


def _add_receiver(group: Any) -> None:
    flag = partial(_flag, group)
    text = "default: twice a chain's elements; less for paths, tracking and rates"
    flag("--states", "num_states", limited("states"), "P", text)
    text = "its depth (default: 2); several give the NMSE against depth"
    flag("--iterations", "num_iterations", limited("depth"), "COUNT", text, nargs="+")
    text = "learn F through our layer (the default), or through the paper's step"
    group.add_argument("--rank-one", action=argparse.BooleanOptionalAction, help=text)
    text = f"allows fewer states than elements: {', '.join(_BASELINES[:-1])}, or the import path "
    text += "of a class of your own, which a saved --receiver may need too"
    flag("--prior", "prior", str, "NAME", text)


def _add_frames(group: Any) -> None:
    flag, array = partial(_flag, group), group.add_mutually_exclusive_group()
    _flag(array, "--elements", "num_elements", limited("elements"), "N", "default: 16")
    text = "D waveguides of L elements (default: square, or one waveguide)"
    array.add_argument("--shape", **SHAPE, help=text)
    text = "one number, or between waveguides and along one, as 0.5,0.25 (default: 0.5)"
    flag("--spacing", "spacing", spacing, "WAVELENGTHS", text)
    flag("--pitch", "pitch", positive_float, "METRES", "default: from the spacing")
    flag("--carrier-frequency", "carrier_frequency", positive_float, "HZ", "default: 28e9")
    flag("--chains", "num_chains", limited("elements"), "C", "radio chains (default: 1)")
    flag("--subcarriers", "num_subcarriers", limited("subcarriers"), "K", "default: 8")
    flag("--symbols", "num_symbols", limited("symbols"), "T", "default: 10; uplink: 14")
    flag("--pilots", "num_pilots", limited("symbols"), "COUNT", "default: 1")
    flag("--qam", "qam_order", limited("states"), "ORDER", "default: 64; uplink: 16")
    text = "without --channels (default: clustered for a prior or an uplink, else iid)"
    group.add_argument("--model", choices=("iid", "clustered"), help=text)
    text = "clustered sources this many metres away; the default prior is then paths"
    flag("--distance", "distance", positive_float, ("NEAR", "FAR"), text, nargs=2)
    flag("--waveguide", "waveguide", str, "M", "random (the default for iid), nominal or a file")
    text = "the standard deviation of phase errors that no receiver knows of (default: 0)"
    flag("--phase-error", "phase_error", finite_float, "RAD", text)


def _add_motion(group: Any) -> None:
    flag = partial(_flag, group)
    flag("--speed-kmh", "speed_kmh", finite_float, "KM/H", "compare at each of these", nargs="+")
    text = "in a sequence (default: 32); give it to follow a file of sequences"
    flag("--frames", "sequence_length", limited("depth"), "COUNT", text)
    flag("--frame-interval", "frame_interval", positive_float, "SECONDS", "default: 0.25e-3")
    text = "an unknown phase in each frame"
    group.add_argument("--frame-phase", action="store_true", default=None, help=text)


def _add_uplink(group: Any) -> None:
    flag = partial(_flag, group)
    flag("--users", "num_users", limited("users"), "U", "default: 1")
    group.add_argument("--grid", choices=("block", "comb"), help="of the pilots (default: block)")
    text = "the symbols with pilots, from 0 (default: the first U; for a comb, 2 and 11)"
    flag("--pilot-symbols", "pilot_symbols", limited("symbols", minimum=0), "T", text, nargs="+")
    flag("--power-spread", "power_spread_db", finite_float, "DB", "the weakest user's loss")
    flag("--frequency-offset", "max_frequency_offset", finite_float, "TURNS", "the most a symbol")
    flag("--code-rate", "code_rate", positive_float, "RATE", "of the LDPC code (default: 0.5)")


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
