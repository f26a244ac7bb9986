"""Find the waveguide response m from the results of `dmatorch estimate`.

Needs many frames of far-field channels from different places, estimated without a prior. They
leave one complex scale and a phase ramp along each array axis unknown; --known-direction or
--nominal removes the ramps. Writes m as the variable `waveguide`, which --waveguide reads, and a
plot beside it. If the frames do not determine m, nothing is written.
"""

import argparse
from pathlib import Path

from dmatorch.cli._arguments import finite_float, positive_float, positive_int

EXAMPLES = """examples:
  dmatorch calibrate result.mat --shape 4 4
  dmatorch calibrate monday.npz tuesday.npz --shape 4 4 --pitch 0.00535 --nominal 6 827 --out m.npz
  dmatorch calibrate result.mat --shape 4 4 --pitch 0.00535 --known-direction horn.mat 20 0"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("results", nargs="+", metavar="RESULT", help="results from one antenna")
    add(
        "--shape",
        required=True,
        nargs=2,
        type=positive_int,
        metavar=("D", "L"),
        help="D waveguides of L elements; element n is d * L + l",
    )
    add("--out", metavar="FILE", help=".npz or .mat (default: result_waveguide.mat for result.mat)")
    add(
        "--pitch",
        type=positive_float,
        metavar="METRES",
        help="the distance between elements along a waveguide, to fit alpha and beta",
    )
    add("--quiet", action="store_true", help="show no progress bar")

    add = parser.add_argument_group("removing the phase ramps").add_argument
    add(
        "--known-direction",
        nargs=3,
        metavar=("RESULT", "AZIMUTH", "ELEVATION"),
        help="a result for a source at these angles from broadside, in degrees; azimuth grows "
        "towards a waveguide's last element, and elevation towards the first waveguide",
    )
    add(
        "--spacing",
        type=_spacing,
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
    if args.nominal and args.pitch is None:
        raise ValueError("--nominal is per metre, so it needs --pitch")
    if args.spacing and not args.known_direction:
        raise ValueError("--spacing is for --known-direction; give that too")

    from dmatorch.workflows import Direction, calibrate_results

    direction = None
    if args.known_direction:
        path, *angles = args.known_direction
        try:
            azimuth, elevation = map(finite_float, angles)
        except argparse.ArgumentTypeError as error:
            raise ValueError(f"--known-direction RESULT AZIMUTH ELEVATION: {error}") from error
        direction = Direction(path, azimuth, elevation, args.spacing or (0.5, 0.5))
    first = Path(args.results[0])
    summary = calibrate_results(
        args.results,
        args.out or first.parent / f"{first.stem}_waveguide{first.suffix}",
        shape=tuple(args.shape),
        pitch=args.pitch,
        direction=direction,
        nominal=args.nominal,
        progress=not args.quiet,
    )
    print(summary)


def _spacing(text: str) -> tuple[float, float]:
    values = [positive_float(part) for part in text.split(",", 1)]
    return values[0], values[-1]
