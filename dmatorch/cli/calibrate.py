"""Learn an array from its own frames, with no known channels.

With --array, it reads captures that have more states than elements, fits the elements' responses,
their coupling, Q and the waveguide response m, and writes the fitted array's description, which
`fit`, `estimate` and `export` take. With --shape, it reads results of `dmatorch estimate`, made
without a prior, and writes m alone, which --waveguide reads. Either way the frames must come from
many places, and a plot is written beside the file. If they do not determine the array, nothing is
written, and the message says what to record instead.
"""

import argparse

from dmatorch.cli._arguments import SHAPE, add_device, finite_float, positive_float, spacing
from dmatorch.cli.estimate import FOR_F, FOR_Y, add_capture_flags

EXAMPLES = """examples:
  dmatorch calibrate capture.mat --array nominal.yaml --out fitted.yaml
  dmatorch calibrate monday.npz tuesday.npz --array nominal.yaml --learn elements waveguide
  dmatorch calibrate result.mat --shape 4 4 --pitch 0.00535 --nominal 6 827 --out m.npz
  dmatorch calibrate result.mat --shape 4 4 --pitch 0.00535 --known-direction horn.mat 20 0"""

_PARTS = ("elements", "coupling", "kappa-eta", "quality-factor", "waveguide")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("results", nargs="+", metavar="FILE", help="captures, or results, from one antenna")
    add(
        "--out",
        metavar="FILE",
        help="with --array a .yaml file (default: nominal_fitted.yaml for nominal.yaml); with "
        "--shape a .npz or .mat file (default: result_waveguide.mat for result.mat)",
    )
    add(
        "--known-direction",
        nargs=3,
        metavar=("FILE", "AZIMUTH", "ELEVATION"),
        help="one more file, for a source at these angles from broadside, in degrees, which "
        "measures the phase ramps of m; azimuth grows towards a waveguide's last element, and "
        "elevation towards the first waveguide",
    )
    add("--quiet", action="store_true", help="show no progress bar")
    add_device(parser)

    add = parser.add_argument_group("the whole array, from captures").add_argument
    add("--array", metavar="FILE", help="the nominal array's description")
    add(
        "--learn",
        nargs="+",
        type=lambda part: part.replace("_", "-"),
        choices=_PARTS,
        metavar="PART",
        help=f"any of {', '.join(_PARTS)}; coupling is a free matrix, and kappa-eta the built-in "
        "model (default: all that the description and the number of states allow)",
    )
    add_capture_flags(parser)

    add = parser.add_argument_group("the waveguide alone, from results").add_argument
    add("--shape", **SHAPE, help="D waveguides of L elements; element n is d * L + l")
    add(
        "--pitch",
        type=positive_float,
        metavar="METRES",
        help="the distance between elements along a waveguide, to fit alpha and beta",
    )
    add(
        "--spacing",
        type=spacing,
        metavar="WAVELENGTHS",
        help="for --known-direction: one number, or BETWEEN,ALONG the waveguides (default: 0.5)",
    )
    add(
        "--nominal",
        nargs=2,
        type=finite_float,
        metavar=("ALPHA", "BETA"),
        help="take the ramps and scale of this design, in Np/m and rad/m; with "
        "--known-direction it only picks the alias of beta",
    )


def run(args: argparse.Namespace) -> None:
    """Calibrate, and print the summary."""
    from dmatorch.workflows import calibrate_files

    if args.array:
        if args.pitch or args.nominal:
            raise ValueError("--pitch and --nominal are for results; the description gives m")
    elif not args.shape:
        raise ValueError("give --array FILE for captures, or --shape D L for results")
    elif any(getattr(args, name) is not None for name in ("learn", *FOR_Y, *FOR_F)):
        raise ValueError("--learn and the flags for Y and F are for captures, which need --array")
    elif args.spacing and not args.known_direction:
        raise ValueError("--spacing is for --known-direction; give that too")
    if args.known_direction:
        try:
            args.known_direction[1:] = map(finite_float, args.known_direction[1:])
        except argparse.ArgumentTypeError as error:
            raise ValueError(f"--known-direction FILE AZIMUTH ELEVATION: {error}") from error
    print(calibrate_files(args))
