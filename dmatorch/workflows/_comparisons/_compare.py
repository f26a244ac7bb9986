"""`dmatorch compare`: learn or take a receiver, and sweep it beside the baselines."""

import copy
from collections.abc import Collection, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from dmatorch._core.checks import check_device
from dmatorch._core.limits import check_limit
from dmatorch._core.paths import StrPath
from dmatorch.evaluation import Setting
from dmatorch.files import load_receiver
from dmatorch.files.hardware import read_dma
from dmatorch.receivers import OFDMReceiver, Receiver
from dmatorch.system.channels import ChannelSource
from dmatorch.system.hardware import DMA
from dmatorch.workflows._comparisons._comparison import Comparison, check_destination
from dmatorch.workflows._comparisons._frames import frames_for
from dmatorch.workflows._comparisons._job import Job, sizes_of
from dmatorch.workflows._comparisons._lineups import BASELINES
from dmatorch.workflows._comparisons._tuning import Tuning
from dmatorch.workflows._comparisons._uplink import decodable

_PRIORS = tuple(name for name in BASELINES if name != "als")


def compare_receivers(
    channels: torch.Tensor | np.ndarray | ChannelSource | StrPath | None = None,
    *,
    receiver: torch.nn.Module | StrPath | None = None,
    dma: DMA | StrPath | None = None,
    num_states: int | None = None,
    num_iterations: int | None = None,
    rank_one: bool = False,
    prior: str | None = None,
    baselines: Collection[str] | None = None,
    code_rate: float | None = None,
    snr_db: Sequence[float] | None = None,
    phase_error: float = 0.0,
    num_runs: int = 2000,
    num_steps: int = 500,
    device: str | torch.device | None = None,
    progress: bool = False,
    folder: StrPath | None = None,
    **frame_options: Any,
) -> Comparison:
    """Learn F or take a receiver, and measure it beside tuned baselines, as `dmatorch compare`.

    Without a prior, every classical receiver is run with a random, a DFT-phase and the learned F.
    With one, other priors are tuned for the same channels first. With `dma`, the comparison is of
    four ways to treat that array: its physics ignored, known with a random F, known with an F
    learned for ideal elements, and with an F learned through it. An OFDM receiver, or a new one for
    an uplink, is set beside Sionna's pilot-based receiver, through the `dma` if there is one.

    Args:
        channels: H `(frames, K, N)`, a file of them, a `ChannelSource`, "iid" or "clustered". By
            default "clustered" with a prior or a grid, and otherwise "iid". Recorded frames are
            split as `FrameDataModule` splits them, and only the last part is tested on.
        receiver: a layer, or a saved one's file. It is not changed.
        dma: the array, or the file that describes it.
        num_states: P of a new receiver; by default twice the elements of one chain.
        num_iterations: a new receiver's depth; by default 2; 4 on a grid or with "geometric".
        rank_one: learn F through the layer with `rank_one=True`, not through the paper's.
        prior: for a new receiver: "gaussian", "mixture", "geometric", "sbl" or "somp". It is not
            trained; F is.
        baselines: beside a prior, run these however long they take: any of the names above, and
            "als". By default all that fit this machine's memory and half an hour of one core.
        code_rate: on a grid, that of the 5G LDPC code; by default 0.5.
        snr_db: the nominal SNRs; by default 0 to 30 dB, and on a grid −8 to 10 dB.
        phase_error: the standard deviation, in radians, of errors that no receiver knows of.
        num_runs: test frames at each SNR.
        num_steps: training steps for each F.
        device: where to train and test; by default where the receiver or the channels are.
        progress: show progress bars.
        folder: write the results there, as `Comparison.save` does. It is checked first.
        **frame_options: those of `FrameDataModule`, such as `shape`, `spacing`, `pitch`,
            `waveguide`, `num_chains` and `seed`; or `num_elements` in place of a shape. With
            `num_users` or `grid` the frames are an uplink's, by default of 14 symbols of 16-QAM.

    >>> H = torch.randn(200, 2, 4, dtype=torch.complex64)
    >>> comparison = compare_receivers(H, snr_db=[10], num_steps=5)
    >>> comparison.receiver.training_matrix.shape, comparison.results.methods[-1]
    (torch.Size([8, 4]), 'closed form, learned F')
    """
    new = _stated(num_states=num_states, num_iterations=num_iterations, prior=prior)
    given = _checked_receiver(receiver, new := new | ({"rank_one": True} if rank_one else {}))
    uplink = _is_uplink(given, frame_options)
    if code_rate is not None and not uplink:
        raise ValueError("code_rate is for an uplink: give its users, or an OFDM receiver")
    if snr_db is None:
        snr_db = range(-8, 11, 2) if uplink else range(0, 31, 5)
    levels = sorted({int(x) if float(x).is_integer() else float(x) for x in snr_db})
    for level in levels or [np.nan]:  # Refuse a bad value before the training, not after it.
        Setting(snr_db=level, phase_error=phase_error)
    work = {"runs": check_limit("num_runs", num_runs, "frames"), "points": len(levels)}
    work["steps"] = check_limit("num_steps", num_steps, "steps")
    with_prior = prior is not None or getattr(given, "prior", None) is not None
    of_array = dma is not None and not uplink
    _check_baselines(baselines, with_prior and not of_array and not uplink)
    if device is None:
        device = getattr(channels if given is None else given.sensing.weights, "device", "cpu")
    device = check_device(device)
    if folder is not None:
        check_destination(folder, None if of_array else given)

    # Frames are drawn on the CPU, so that a seed gives the same ones on every device.
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        dma = dma if dma is None or isinstance(dma, DMA) else read_dma(dma)
        own = None if given is None else copy.deepcopy(given).cpu().eval()
        if own is not None and dma is not None and not of_array:
            own.dma = dma
        data = frames_for(
            channels, own, dma, prior=with_prior, uplink=uplink, options=frame_options
        )
        sizes = sizes_of(data, own, new, **work)
        data.batch_size = sizes.frames_at_once(data.batch_size)
        tuning = Tuning(
            data=data,
            num_steps=num_steps,
            phase_error=phase_error,
            device=device,
            progress=progress,
            frames_at_once=sizes.frames_at_once(500),
        )
        comparison = Job(
            given=own,
            new=new,
            of_array=of_array,
            code_rate=decodable(code_rate) if uplink else None,
            baselines=baselines,
            levels=levels,
            tuning=tuning,
            sizes=sizes,
        ).run()
    if given is not None and not of_array:
        comparison = replace(comparison, receiver=given)
    if folder is not None:
        comparison.save(folder)
    return comparison


def _stated(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _is_uplink(receiver: Any, options: dict[str, Any]) -> bool:
    stated = _stated(**{name: options.get(name) for name in ("grid", "num_users", "grid_options")})
    if receiver is None:
        return bool(stated)
    if stated:
        raise ValueError(f"{next(iter(stated))} is fixed by the receiver; leave it out")
    return isinstance(receiver, OFDMReceiver)


def _checked_receiver(receiver: Any, new: dict[str, Any]) -> Any:
    if new.get("prior") not in (None, *_PRIORS):
        raise ValueError(
            f"prior must be one of {', '.join(_PRIORS)}, got {new['prior']!r}; train any other "
            "with `dmatorch fit`, and compare the receiver that it saves"
        )
    if receiver is None:
        return None
    if new:
        raise ValueError(f"{next(iter(new))} is fixed by the receiver; leave it out")
    if not isinstance(receiver, torch.nn.Module):
        return load_receiver(receiver)
    if not isinstance(receiver, Receiver):
        raise TypeError(f"receiver must be a layer of dmatorch, got {type(receiver).__name__}")
    return receiver


def _check_baselines(names: Collection[str] | None, used: bool) -> None:
    if names is None:
        return
    if isinstance(names, str) or not names or not set(names) <= set(BASELINES):
        raise ValueError(f"baselines must list some of {', '.join(BASELINES)}, got {names!r}")
    if not used:
        raise ValueError("baselines are for a receiver with a prior, without an array or a grid")
