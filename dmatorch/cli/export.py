"""Write a saved receiver's training matrix for the antenna's controller.

Writes F (P states x N elements), its Lorentzian phases in radians and, for discrete elements,
state_indices, counted from 0, into state_table. With an array, the receiver's own or --array, it
also writes the biases, the applied_weights that the states produce, and their frequencies.
A .mat or .npz file holds them all. With f.csv, F goes there, and the others to f_phases.csv and
so on. `dmatorch estimate --training-matrix` reads F back, and the phases with --values phases.
"""

import argparse

from dmatorch.cli._arguments import add_device

EXAMPLES = """examples:
  dmatorch export runs/demo/receiver.pt --out f.csv
  dmatorch export runs/demo/receiver.pt --array array.yaml --out f.mat"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    parser.add_argument("receiver", metavar="RECEIVER", help="a saved receiver or a checkpoint")
    parser.add_argument("--out", required=True, metavar="FILE", help="a .csv, .mat or .npz file")
    parser.add_argument(
        "--array", metavar="FILE", help="an array's description (default: the receiver's own)"
    )
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="replace files of these names, and delete tables beside them that this F lacks",
    )
    add_device(parser)


def run(args: argparse.Namespace) -> None:
    """Export, and print what was written."""
    from dmatorch.files import export_receiver

    options = {name: getattr(args, name) for name in ("array", "overwrite", "device")}
    print(export_receiver(args.receiver, args.out, **options))
