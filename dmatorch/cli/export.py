"""Write training states, or states and a precoder for data, for the antenna's controller.

For a saved receiver it writes F (P states x N elements), its Lorentzian phases in radians and, for
discrete elements, state_indices, counted from 0, into state_table. With an array, the receiver's
own or --array, it also writes the biases, the applied_weights that the states produce, and their
frequencies. For a result of `dmatorch estimate`, F holds one state for each frame, with the
highest sum rate, and digital the precoder from the users to the chains.
A .mat or .npz file holds them all. With f.csv, F goes there, and the others to f_phases.csv and
so on. `dmatorch estimate --training-matrix` reads F back, and the phases with --values phases.
"""

import argparse

from dmatorch.cli._arguments import add_device, limited, positive_float

EXAMPLES = """examples:
  dmatorch export runs/demo/receiver.pt --out f.csv
  dmatorch export runs/demo/receiver.pt --array array.yaml --out f.mat
  dmatorch export result.npz --array array.yaml --users 4 --noise-variance 0.8 --out data.csv"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("source", metavar="FILE", help="a saved receiver or checkpoint, or a result")
    add("--out", required=True, metavar="FILE", help="a .csv, .mat or .npz file")
    add("--array", metavar="FILE", help="an array's description (default: the receiver's own)")
    add("--overwrite", action="store_true", help="replace files, and delete tables that F lacks")
    add_device(parser)
    add = parser.add_argument_group("for data, from a result").add_argument
    add(
        "--users",
        type=limited("users"),
        metavar="U",
        help="serve this many frames in a row at once (default: 1, or an OFDM result's users)",
    )
    add(
        "--noise-variance",
        type=positive_float,
        metavar="V",
        help="the users' noise power over the power sent (default: what the result measured)",
    )


def run(args: argparse.Namespace) -> None:
    """Export, and print what was written."""
    from dmatorch.files import export_file

    print(export_file(args))
