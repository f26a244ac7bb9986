"""Learn a training matrix through the unrolled receiver, and compare it with the classical ones.

Prints tables of NMSE and SER against nominal SNR, and writes results.csv, nmse.png, ser.png and
receiver.pt. With --receiver nothing of it is trained; one with a prior is set beside LMMSE and a
Gaussian mixture, which are tuned for the same channels first. A channel file's last fifth, at most
2,000 frames, is the test set, as in `dmatorch fit`.
"""

import argparse

from dmatorch.cli._arguments import finite_float, positive_int, seed
from dmatorch.cli._channel_flags import add_channel_flags, read_channel_flags

EXAMPLES = """examples:
  dmatorch compare --out runs/demo
  dmatorch compare --states 16 --shape 2 4 --snr 0 10 20 --out runs/small
  dmatorch compare --channels umi_4x4.npy --out runs/umi
  dmatorch compare --receiver runs/p8/receiver.pt --channels umi_4x4.npy --out runs/p8/compare"""

_MODELS = ("iid", "clustered")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="the folder to write to")
    add("--receiver", metavar="FILE", help="compare this saved receiver instead of learning one")
    add(
        "--snr",
        nargs="+",
        type=finite_float,
        default=[0, 5, 10, 15, 20, 25, 30],
        metavar="DB",
        help="nominal SNRs (default: 0 to 30 in steps of 5)",
    )
    add("--runs", type=positive_int, default=2000, help="test frames a point (default: 2000)")
    add("--steps", type=positive_int, default=500, help="training steps for each F (default: 500)")
    add("--seed", type=seed, default=0, help="default: 0")
    add("--quiet", action="store_true", help="show no progress bars")

    add = parser.add_argument_group("sizes and model").add_argument
    add("--states", type=positive_int, metavar="P", help="default: twice the elements")
    add("--iterations", type=positive_int, metavar="COUNT", help="the layer's depth (default: 2)")
    array = parser.add_mutually_exclusive_group().add_argument
    array("--elements", type=positive_int, metavar="N", help="default: 16")
    array(
        "--shape",
        nargs=2,
        type=positive_int,
        metavar=("D", "L"),
        help="D waveguides of L elements (default: the receiver's; else square, or one waveguide)",
    )
    add("--subcarriers", type=positive_int, metavar="K", help="default: 8")
    add("--symbols", type=positive_int, default=10, metavar="T", help="default: 10")
    add("--pilots", type=positive_int, default=1, metavar="COUNT", help="default: 1")
    add("--qam", type=positive_int, metavar="ORDER", help="default: the receiver's, or 64")
    add(
        "--model",
        choices=_MODELS,
        help="the channels without --channels (default: clustered for a prior, else iid)",
    )
    add(
        "--waveguide",
        metavar="M",
        help="random, nominal or a file (default: the prior's own; random for iid; else nominal)",
    )
    add(
        "--phase-error",
        type=finite_float,
        default=0.0,
        metavar="RAD",
        help="the standard deviation of phase errors that no receiver knows of (default: 0)",
    )
    add_channel_flags(parser)


def run(args: argparse.Namespace) -> None:
    """Compare, and print the summary."""
    if args.receiver and (args.states or args.iterations):
        raise ValueError("--states and --iterations are fixed by --receiver; leave them out")
    if args.model and args.channels:
        raise ValueError("give --model or --channels, not both")
    recorded = read_channel_flags(args)

    from dmatorch.files import load_receiver
    from dmatorch.system.channels import RecordedChannels
    from dmatorch.training import FrameDataModule, default_shape, trained_shape
    from dmatorch.workflows import compare

    receiver = load_receiver(args.receiver) if args.receiver else None
    N, K, qam, m, model = args.elements, args.subcarriers, args.qam, args.waveguide, args.model
    shape = args.shape or args.channels_column_first
    if args.channels_column_first not in (None, shape):
        raise ValueError("--shape and --channels-column-first must name the same array")
    if receiver is not None:
        own = receiver.training_matrix.shape[-1]
        if recorded is not None and recorded.shape[-1] != own:
            raise ValueError(
                f"the receiver has N = {own} elements, and {args.channels} has {recorded.shape[-1]}"
            )
        shape = shape or (None if N else trained_shape(receiver))
        N = N or (receiver.training_matrix.shape[-1] if recorded is None else None)
        K = K or (getattr(receiver.prior, "num_subcarriers", None) if recorded is None else None)
        if (grid := receiver.constellation) is not None:
            if qam not in (None, grid.order):
                raise ValueError(f"the receiver decides on {grid.order}-QAM, but --qam is {qam}")
            qam = grid.order
        if receiver.prior is not None:
            m, model = m or receiver.waveguide, model or "clustered"
    data = FrameDataModule(
        (model or "iid") if recorded is None else RecordedChannels(recorded),
        shape=shape or (N and default_shape(N)),
        num_subcarriers=K,
        waveguide=m,
        num_symbols=args.symbols,
        num_pilots=args.pilots,
        qam_order=qam or 64,
        batch_size=64,
        seed=args.seed,
    )
    summary = compare(
        args.out,
        data,
        receiver,
        num_states=args.states or 2 * data.shape[0] * data.shape[1],
        num_iterations=args.iterations or 2,
        num_steps=args.steps,
        snr_db=sorted(set(args.snr)),
        phase_error=args.phase_error,
        num_runs=args.runs,
        progress=not args.quiet,
    )
    print(f"{summary}\n\nWrote results.csv, nmse.png, ser.png and receiver.pt to {args.out}")
