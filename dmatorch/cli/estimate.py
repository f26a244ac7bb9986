"""Estimate channels and symbols from a capture of your own.

The capture (.mat, .npz or .npy) holds the frames Y, the training matrix F (P x N) and the pilots:
each frame's known first symbols, or with a mask those of an OFDM grid. Names match in any letter
case. Prints the received SNR and the predicted error, and refuses data that contradict the
model. The result always has its frames on the first axis.
"""

import argparse

from dmatorch.cli._arguments import (
    SHAPE,
    add_device,
    finite_float,
    limited,
    positive_float,
    positive_int,
    spacing,
)

EXAMPLES = """examples:
  dmatorch estimate capture.mat --out result.mat
  dmatorch estimate capture.mat --axes KTPB --qam 64 --waveguide m.mat --out result.mat
  dmatorch estimate y.npy --training-matrix f.csv --values degrees --pilot-symbols 1 --out r.npz
  dmatorch estimate capture.mat --receiver runs/p8/receiver.pt --out result.npz
  dmatorch estimate short.npz --prior geometric --shape 8 16 --spacing 0.5,0.25 --out result.npz
  dmatorch estimate walk.npz --array array.yaml --prior tracking --out result.npz
  dmatorch estimate near.npz --array array.yaml --prior paths --out result.npz
  dmatorch estimate uplink.npz --chains 4 --qam 16 --frequency-offset --code-rate 0.5 --out r.npz"""

FOR_Y = ("axes", "y_variable", "num_chains", "chain_noise", "element_noise")
FOR_F = ("f_variable", "training_matrix", "f_axes", "values")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("capture", metavar="CAPTURE", help="the file of frames")
    add("--out", required=True, metavar="RESULT", help="a .npz or .mat file")
    add("--quiet", action="store_true", help="show no progress bar")
    add_device(parser)
    add("--array", metavar="FILE", help="its description; F is then what the array was set to")
    add_capture_flags(parser)

    add = parser.add_argument_group("the pilots").add_argument
    add("--pilots-variable", metavar="NAME", help="default: pilots")
    add(
        "--pilot-symbols",
        metavar="LIST",
        help="the pilots, like 1 or 1,-1j, or a file of them; before a minus sign write "
        "--pilot-symbols=-1,1",
    )
    add(
        "--pilots-axes",
        type=str.upper,
        choices=("T", "B", "BT", "TB"),
        help="T: shared by all frames; B: one a frame (default: a vector is shared, and a "
        "matrix has its frames first if Y has)",
    )

    add = parser.add_argument_group("OFDM frames, with other data on each subcarrier").add_argument
    add("--grid", metavar="FILE", help="pilots (U x K x T) and mask (K x T), if not in the capture")
    add("--ofdm", action="store_true", help="no mask: the first symbols are pilots everywhere")
    add("--frequency-offset", action="store_true", help="estimate each user's; implies --ofdm")
    add("--code-rate", type=positive_float, metavar="RATE", help="decode the data's 5G LDPC code")
    add("--labels", choices=("gray", "38.211"), help="the soft bits' labels (default: gray)")

    group = parser.add_argument_group("the receiver")
    add = group.add_mutually_exclusive_group().add_argument
    add("--receiver", metavar="FILE", help="a saved receiver, with its F, array and any prior")
    add(
        "--method",
        choices=("closed-form", "rank-one", "als", "unrolled"),
        help="default: closed-form",
    )
    add(
        "--prior",
        choices=("geometric", "tracking", "paths"),
        help="each allows P < N and is ready to use; tracking takes the frames as consecutive "
        "ones, and paths also writes the paths and their map",
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--qam", type=positive_int, metavar="ORDER", help="decide the symbols on this grid")
    add("--psk", type=positive_int, metavar="ORDER", help="or on this circle")
    add = group.add_argument
    add(
        "--iterations",
        type=limited("depth", minimum=0),
        metavar="COUNT",
        help="default: 4 with a prior or a grid, and 2 for rank-one and unrolled",
    )
    add(
        "--noise-variance",
        type=positive_float,
        metavar="VARIANCE",
        help="per sample of Y, for a prior and the check of the fit (default: estimated)",
    )

    add = parser.add_argument_group("for --prior without --array").add_argument
    add("--shape", **SHAPE, help="waveguides, and elements on each")
    add(
        "--spacing",
        type=spacing,
        metavar="WAVELENGTHS",
        help="one number, or BETWEEN,ALONG the waveguides (default: 0.5)",
    )
    add(
        "--pitch",
        type=positive_float,
        metavar="METRES",
        help="assume the nominal waveguide, with this distance between its elements",
    )
    add("--carrier-frequency", type=positive_float, metavar="HZ", help="default: 28e9")

    group = parser.add_argument_group("to separate H from m")
    add = group.add_mutually_exclusive_group().add_argument
    add("--waveguide", metavar="FILE", help="m, as `dmatorch calibrate` writes it")
    add("--reference-row", metavar="FILE", help="or H on one subcarrier")
    group.add_argument(
        "--reference-subcarrier",
        type=limited("subcarriers", minimum=0),
        metavar="INDEX",
        help="that subcarrier, counted from 0 (default: 0)",
    )


def add_capture_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `open_capture` reads: those named in `FOR_Y` and `FOR_F`."""
    add = parser.add_argument_group("the frames Y and the training matrix F").add_argument
    add(
        "--axes",
        help="Y's axis order: B frames, K subcarriers, T symbols, P states, and C chains if they "
        "have an axis (default: BKTP, or KTP for three axes; frames last: KTPB)",
    )
    add("--y-variable", metavar="NAME", help="the variable or struct.field (default: Y)")
    add("--f-variable", metavar="NAME", help="in --training-matrix, or the capture (default: F)")
    add("--training-matrix", metavar="FILE", help="take F from this file")
    add(
        "--f-axes",
        type=str.upper,
        metavar="AXES",
        help="F's axis order: PN, KPN for one F a subcarrier, BPN for one a frame, or any other "
        "order of those letters (default: PN, and a third axis counts frames)",
    )
    add(
        "--values",
        choices=("weights", "phases", "degrees", "states"),
        help="what an F of real numbers holds; phases are in radians, and states are places in "
        "the elements' table, counted from 0",
    )
    add(
        "--chains",
        dest="num_chains",
        type=limited("elements"),
        metavar="C",
        help="radio chains, each on N/C elements (default: the variable num_chains, or 1)",
    )
    for place, default in (("chain", 1), ("element", 0)):
        add(
            f"--{place}-noise",
            type=finite_float,
            metavar="SHARE",
            help=f"the noise that enters at each {place}, in units of the noise variance "
            f"(default: the variable {place}_noise, or {default})",
        )


def run(args: argparse.Namespace) -> None:
    """Estimate, and print the summary."""
    from dmatorch.workflows import estimate_file

    geometry = args.shape or args.spacing or args.pitch or args.carrier_frequency
    if geometry and not args.prior:
        raise ValueError("--shape, --spacing, --pitch and --carrier-frequency are for --prior")
    if args.prior and not (args.shape or args.array):
        raise ValueError(f"--prior {args.prior} needs --shape D L or --array FILE")
    if args.pitch and args.waveguide:
        raise ValueError("--pitch is for the nominal waveguide, so it cannot go with --waveguide")
    if args.reference_subcarrier is not None and not args.reference_row:
        raise ValueError("--reference-subcarrier goes with --reference-row")
    if args.labels and not (args.qam or args.psk):
        raise ValueError("--labels goes with --qam or --psk")
    if args.grid and (args.pilot_symbols or args.pilots_axes):
        raise ValueError("--grid holds the pilots, so leave out --pilot-symbols and --pilots-axes")
    print(estimate_file(args))
