"""Learn an array from its own frames, with no known channels.

With --array, it reads captures that have more states than elements, fits the elements' responses,
their coupling, Q and the waveguide response m, and writes the fitted array's description, which
`fit`, `estimate` and `export` take. With --shape, it reads results of `dmatorch estimate`, made
without a prior, and writes m alone, which --waveguide reads. Either way the frames must come from
many places, and a plot is written beside the file. If they do not determine the array, nothing is
written, and the message says what to record instead.
"""

import argparse

from dmatorch.cli._arguments import (
    SHAPE,
    add_device,
    finite_float,
    positive_float,
    spacing,
)
from dmatorch.cli._capture_flags import add_capture_flags, matrix_flags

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
    add(
        "--shape",
        **SHAPE,
        help="D waveguides of L elements; element n is d * L + l",
    )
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
    from dmatorch.workflows import calibrate_capture_files, calibrate_result_files

    flags, direction = matrix_flags(args), _direction(args.known_direction)
    if args.array:
        for name in ("shape", "pitch", "spacing", "nominal"):
            if getattr(args, name):
                raise ValueError(f"--{name} is for results; with --array, the description says it")
        summary = calibrate_capture_files(
            args.results,
            args.out,
            array=args.array,
            learn=args.learn and [part.replace("-", "_") for part in args.learn],
            direction=direction,
            y_variable=args.y_variable,
            axes=args.axes,
            flags=flags,
            device=args.device,
            progress=not args.quiet,
        )
    elif not args.shape:
        raise ValueError("give --array FILE for captures, or --shape D L for results")
    elif args.learn or args.axes or args.y_variable or flags != type(flags)():
        raise ValueError("--learn and the flags for Y and F are for captures, which need --array")
    elif args.spacing and not direction:
        raise ValueError("--spacing is for --known-direction; give that too")
    else:
        summary = calibrate_result_files(
            args.results,
            args.out,
            shape=tuple(args.shape),
            pitch=args.pitch,
            nominal=args.nominal,
            direction=direction,
            spacing=args.spacing or (0.5, 0.5),
            progress=not args.quiet,
        )
    print(summary)


def _direction(words: list[str] | None) -> tuple[str, float, float] | None:
    try:
        return None if words is None else (words[0], finite_float(words[1]), finite_float(words[2]))
    except argparse.ArgumentTypeError as error:
        raise ValueError(f"--known-direction FILE AZIMUTH ELEVATION: {error}") from error
