"""Estimate channels and symbols from a capture of your own.

The capture (.mat, .npz or .npy) holds the frames Y, the training matrix F (P x N) and the pilots,
which are each frame's known first symbols. Names match in any letter case. Prints the received SNR
and warns if the data do not fit the model. The result always has its frames on the first axis.
"""

import argparse
import warnings

from dmatorch.cli._arguments import positive_float, positive_int

EXAMPLES = """examples:
  dmatorch estimate capture.mat --out result.mat
  dmatorch estimate capture.mat --axes KTPB --qam 64 --waveguide m.mat --out result.mat
  dmatorch estimate y.npy --training-matrix f.csv --values degrees --pilot-symbols 1 --out r.npz
  dmatorch estimate capture.mat --receiver runs/p8/receiver.pt --out result.npz"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("capture", metavar="CAPTURE", help="the file of frames")
    add("--out", required=True, metavar="RESULT", help="a .npz or .mat file")
    add("--quiet", action="store_true", help="show no progress bar")

    add = parser.add_argument_group("the capture").add_argument
    add(
        "--axes",
        default="BKTP",
        help="Y's axis order: B frames, K subcarriers, T symbols, P states "
        "(default: BKTP; frames last: KTPB; a single frame: KTP)",
    )
    add("--y-variable", metavar="NAME", help="the variable or struct.field (default: Y)")
    add("--f-variable", metavar="NAME", help="in --training-matrix, or the capture (default: F)")
    add("--pilots-variable", metavar="NAME", help="default: pilots")
    add("--training-matrix", metavar="FILE", help="take F from this file")
    add(
        "--values",
        choices=("weights", "phases", "degrees"),
        help="what an F of real numbers holds; phases are in radians",
    )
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

    group = parser.add_argument_group("the receiver")
    add = group.add_mutually_exclusive_group().add_argument
    add("--receiver", metavar="FILE", help="a saved receiver, with its F and any prior")
    add("--method", choices=("closed-form", "als", "unrolled"), help="default: closed-form")
    add = group.add_argument
    add("--qam", type=positive_int, metavar="ORDER", help="decide the symbols on this grid")
    add(
        "--noise-variance",
        type=positive_float,
        metavar="VARIANCE",
        help="per sample of Y, for a prior and the check of the fit (default: estimated)",
    )

    group = parser.add_argument_group("to separate H from m, one of")
    add = group.add_mutually_exclusive_group().add_argument
    add("--waveguide", metavar="FILE", help="m, as `dmatorch calibrate` writes it")
    add("--reference-row", metavar="FILE", help="H on the first subcarrier")


def run(args: argparse.Namespace) -> None:
    """Estimate, and print the summary."""
    from dmatorch._core.paths import check_not_input, check_output_path
    from dmatorch.files import SUFFIXES, ArrayFile, Capture, check_waveguide_file, load_receiver
    from dmatorch.system import QAM
    from dmatorch.workflows import Job, estimate_capture

    check_output_path(args.out, SUFFIXES)
    inputs = (args.capture, args.training_matrix, args.pilot_symbols, args.receiver)
    check_not_input(args.out, [*inputs, args.waveguide, args.reference_row])
    saved = load_receiver(args.receiver) if args.receiver else None
    grid = None if saved is None else saved.constellation
    with ArrayFile(args.capture) as file:
        capture = Capture.locate(file, args.capture, args.y_variable, args.axes)
        F, source = capture.training_matrix(
            args.training_matrix,
            args.f_variable,
            args.values,
            None if saved is None else saved.training_matrix,
        )
        m = row = None
        if args.waveguide:
            has_prior = saved is not None and saved.prior is not None
            check_waveguide_file(args.waveguide, for_prior=has_prior)
            m = capture.per_element(args.waveguide, ("waveguide", "m"), F.shape[-1])
            if saved is not None and saved.waveguide is not None:
                saved = saved.for_waveguide(m)
            elif has_prior:
                warnings.warn(
                    f"{args.receiver} does not hold the waveguide that its prior was trained for, "
                    "so the prior was not moved to --waveguide; G is right only if they agree",
                    stacklevel=1,
                )
        if args.reference_row:
            row = capture.per_element(args.reference_row, ("reference_row",), F.shape[-1])
        job = Job(
            training_matrix=F,
            matrix_source=source,
            pilots=capture.pilots(args.pilot_symbols, args.pilots_variable, args.pilots_axes),
            method=args.method or "closed-form",
            saved=saved,
            constellation=QAM(args.qam) if args.qam else grid,
            noise_variance=args.noise_variance,
            waveguide=m,
            reference_row=row,
        )
        print(estimate_capture(capture, job, args.out, progress=not args.quiet))
