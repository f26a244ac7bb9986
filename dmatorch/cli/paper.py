"""Reproduce the three figures of arXiv 2506.12639, with the bounds.

Writes nmse, ser and effort as .png, .pdf and .csv. As in the paper, the noise follows each frame's
received power, and F is drawn anew for each run.
"""

import argparse

from dmatorch.cli._arguments import add_device, finite_float, limited, positive_float, seed

EXAMPLES = """examples:
  dmatorch paper --out runs/paper
  dmatorch paper --runs 500 --snr 0 10 20 --out runs/quick"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="the folder to write to")
    add("--overwrite", action="store_true", help="replace the files that are there")
    text = "runs a point (default: 10000)"
    add("--runs", dest="num_runs", type=limited("frames"), default=10_000, help=text)
    text = "received SNRs (default: -10 to 30 in steps of 5)"
    add("--snr", nargs="+", type=finite_float, default=range(-10, 31, 5), metavar="DB", help=text)
    text = "ALS stops when the residual falls by less than this share (default: 1e-4)"
    add("--tolerance", type=positive_float, default=1e-4, help=text)
    add("--seed", type=seed, default=0, help="default: 0")
    add_device(parser)
    add("--quiet", dest="progress", action="store_false", help="show no progress bar")


def run(args: argparse.Namespace) -> None:
    """Run the study, and print the summary."""
    from dmatorch.workflows import reproduce_paper

    names = ("num_runs", "tolerance", "seed", "device", "progress", "overwrite")
    options = {name: getattr(args, name) for name in names}
    summary = reproduce_paper(args.out, values=sorted(set(args.snr)), **options)
    if summary is not None:
        print(f"{summary}\n\nWrote nmse, ser and effort as .png, .pdf and .csv to {args.out}")
