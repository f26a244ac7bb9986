"""Check the file that describes an array, and say what it holds.

For measured elements it prints each state's fitted resonance and Q. --plot draws that fit, in
which a wrong reference plane shows as a slope in the phase and a spiral in the complex plane.
"""

import argparse

EXAMPLES = """examples:
  dmatorch array array.yaml
  dmatorch array array.yaml --plot elements.png"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    parser.add_argument("array", metavar="FILE", help="the array's description, in YAML")
    parser.add_argument("--plot", metavar="FILE", help="a .png, .pdf or .svg file for the fit")


def run(args: argparse.Namespace) -> None:
    """Read the description, print its summary, and plot its elements."""
    from dmatorch._core.paths import atomic_path, check_output_path
    from dmatorch.files.hardware import read_dma
    from dmatorch.workflows.hardware import describe_array, plot_elements

    if args.plot is not None:
        check_output_path(args.plot, (".png", ".pdf", ".svg"))
    dma = read_dma(args.array, strict=False)
    print(describe_array(dma))
    if args.plot is not None:
        figure = plot_elements(dma)
        with atomic_path(args.plot) as temporary:
            figure.savefig(temporary, dpi=110)
        print(f"Wrote {args.plot}")
    read_dma(args.array)  # Having shown a poor fit, refuse it as every other command does.
