"""`dmatorch compare`: choose the line-up that answers the user's question, run it, and save it."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dmatorch._core.paths import StrPath
from dmatorch.evaluation import join_ranks
from dmatorch.system.channels import ChannelSource
from dmatorch.workflows._comparisons._array import compare_array
from dmatorch.workflows._comparisons._baselines import compare_priors
from dmatorch.workflows._comparisons._bench import Bench
from dmatorch.workflows._comparisons._comparison import Comparison, check_destination
from dmatorch.workflows._comparisons._options import Options
from dmatorch.workflows._comparisons._rates import compare_rates
from dmatorch.workflows._comparisons._tracking import compare_tracking
from dmatorch.workflows._comparisons._unrolling import compare_depths, compare_unrolled
from dmatorch.workflows._comparisons._uplink import compare_uplink


def compare_receivers(
    channels: torch.Tensor | np.ndarray | ChannelSource | StrPath | None = None,
    *,
    folder: StrPath | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Comparison:
    """Learn F or take a receiver, and measure it beside tuned baselines, as `dmatorch compare`.

    By default, classical ALS, the paper's step unrolled and our layer each run with a random, a
    DFT-phase and the learned F. A receiver with a prior meets other priors, tuned for the same
    channels. With `dma`, the comparison shows what that array's physics cost. An OFDM receiver,
    or a new one for an uplink, is set beside Sionna's. Under `torchrun` or `srun`, every process
    trains the same receivers, they share the test frames, and all return the same results.

    Args:
        channels: H `(frames, K, N)`, a file of them, a `ChannelSource`, "iid" or "clustered". By
            default those of the receiver's training; else "clustered" with a prior or a grid, and
            otherwise "iid". Recorded frames are split as `FrameDataModule` splits them, and only
            the last part is tested on.
        folder: write the results there, as `Comparison.save` does. It is checked first.
        overwrite: replace the files that are in the `folder`.
        **options: the keywords below, and those of `FrameDataModule`, such as `shape`, `spacing`,
            `waveguide`, `num_chains` and `seed`; or `num_elements` in place of a shape. With
            `num_users` or `grid` the frames are an uplink's, by default of 14 symbols of 16-QAM.

    Keyword Args:
        receiver: a layer, or a saved one's file. It is not changed. What you do not state of the
            link is as in its training.
        dma: the array, or the file that describes it.
        num_states: P of a new receiver; by default twice the elements of one chain, and with
            "paths", "tracking" or a `coherence` an eighth of them, at least 4.
        num_iterations: a new receiver's depth; by default 2, and 4 on a grid or with "geometric".
            Several depths give the NMSE against depth, by default at 10 dB.
        rank_one: False learns F through the paper's step, and keeps that layer.
        prior: for a new receiver, "gaussian", "mixture", "geometric", "sbl", "somp", "polarsomp"
            or "paths" (the default with a `distance`), with which only F is trained. Or a prior of
            your own, as a module or the import path of what builds it, which is trained with F.
            Beside a saved `receiver`, yours gets the stored weights.
        baselines: beside a prior, run just these: any of the names above, and "als". By default
            all but those that are slow at the array's size, and "paths" and "polarsomp" only with
            a `distance`. With `dma`, they replace the study of its physics.
        code_rate: on a grid, that of the 5G LDPC code; by default 0.5.
        snr_db: the nominal SNRs; by default 0 to 30 dB, and on a grid −8 to 10 dB.
        phase_error: the standard deviation, in radians, of errors that no receiver knows of.
        speed_kmh: follow moving users at each of these speeds, by default with "tracking" over a
            `sequence_length` of 32 frames. `speed`, in m/s, gives them one speed or a range.
        coherence: show the downlink's rate net of training, if the channel holds for this many
            symbols. The default prior is then "geometric".
        num_runs: test frames or sequences at each point; by default 2,000. With a `distance` or
            a `coherence` it is 200, and for moving users 32.
        num_steps: training steps for each F; by default 500, 50 and 100 likewise.
        device: where to train and test; by default where the receiver or the channels are.
        progress: show progress bars.

    >>> H = torch.randn(200, 2, 4, dtype=torch.complex64)
    >>> comparison = compare_receivers(H, snr_db=[10], num_steps=5)
    >>> comparison.receiver.training_matrix.shape, comparison.results.methods[-1]
    (torch.Size([8, 4]), 'closed form, learned F')
    """
    if join_ranks()[0] > 0:
        options["progress"] = False
    # Frames are drawn on the CPU, so that a seed gives the same ones on every device.
    with torch.device("cpu"):
        bench = Bench(Options.from_keywords(options | {"channels": channels}))
        line_up = _line_up(bench, options)
        given = None if line_up is compare_array else bench.options.receiver
        in_place = given is not None and _lies_in(options["receiver"], folder)
        if folder is not None:
            names = ["results.csv", "nmse.png", "summary.txt"]
            check_destination(folder, names if in_place else [*names, "receiver.pt"], overwrite)
        comparison = line_up(bench)
    comparison = replace(comparison, receiver=given or comparison.receiver)
    if folder is not None:
        comparison.save(folder, overwrite=overwrite, with_receiver=not in_place)
    return comparison


def _line_up(bench: Bench, stated: dict[str, Any]) -> Callable[[Bench], Comparison]:
    """The line-up for the options. A `stated` one that it would not use is refused."""
    options, grid = bench.options, bench.scenario.grid
    line_up: Callable[[Bench], Comparison] = compare_unrolled
    if options.coherence < torch.inf:
        line_up = compare_rates
    elif bench.data.sequence_length is not None:
        line_up = compare_tracking
    elif len(options.num_iterations) > 1:
        line_up = compare_depths
    elif grid is not None:
        line_up = compare_uplink
    elif options.dma is not None and options.baselines is None and bench.data.distance is None:
        line_up = compare_array
    elif options.prior is not None:
        line_up = compare_priors
    if len(options.num_iterations) > 1 and line_up is not compare_depths:
        raise ValueError("moving users and rates are compared at one depth; give one")
    if options.baselines is not None and line_up is not compare_priors:
        raise ValueError("baselines are for a receiver with a prior, on single frames of no grid")
    has_papers_step = line_up in (compare_unrolled, compare_depths) and options.prior is None
    if not options.rank_one and not (has_papers_step and grid is None):
        raise ValueError(
            "the paper's step (rank_one=False, --no-rank-one) has no part in a comparison of "
            "priors, arrays, uplinks, moving users or rates; leave it out"
        )
    if stated.get("code_rate") is not None and line_up is not compare_uplink:
        raise ValueError("code_rate is for an uplink: give its users, or an OFDM receiver")
    return line_up


def _lies_in(receiver: Any, folder: StrPath | None) -> bool:
    """Whether `receiver` is the file that the comparison would write it to."""
    if folder is None or not isinstance(receiver, str | os.PathLike):
        return False
    target = Path(folder, "receiver.pt").expanduser()
    return target.exists() and target.samefile(Path(receiver).expanduser())
