"""The flags that say where a capture's Y and F are, for every command that reads captures."""

import argparse

from dmatorch.cli._arguments import finite_float, limited

FOR_Y = ("axes", "y_variable", "num_chains", "chain_noise", "element_noise")
FOR_F = ("f_variable", "training_matrix", "f_axes", "values")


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
