"""`dmatorch calibrate`: files in, and a file, its plot and a summary out."""

import math
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from dmatorch._core.paths import StrPath, atomic_path, check_not_input, check_output_path
from dmatorch.evaluation import save_figure
from dmatorch.files import (
    SUFFIXES,
    ArrayFile,
    Frames,
    check_replaceable,
    open_capture,
    prior_free_channels,
    write_stored,
)
from dmatorch.files.hardware import read_description, write_dma
from dmatorch.receivers.calibration import paired
from dmatorch.system import as_dma
from dmatorch.workflows._calibration import _report
from dmatorch.workflows._calibration._calibrate import (
    KnownDirection,
    calibrate_estimates,
    calibrate_pieces,
)

_CHUNK_VALUES = 2**21


def calibrate_files(args: Namespace) -> str:
    """Write what the command with these flags learns, and its plot, and return a summary."""
    if len({Path(path).expanduser().resolve() for path in args.results}) < len(args.results):
        raise ValueError("a file is given twice, which would understate the error")
    inputs = [*args.results, *(args.known_direction or ())[:1]]
    with ExitStack() as stack:
        return (_from_captures if args.array else _from_results)(args, inputs, stack)


def _from_results(args: Namespace, inputs: list[str], stack: ExitStack) -> str:
    """m alone, from results of `dmatorch estimate`."""
    dma, first = as_dma(tuple(args.shape), spacing=args.spacing), Path(inputs[0])
    out = args.out or first.parent / f"{first.stem}_waveguide{first.suffix}"
    opened, methods, doubts = list[Frames](), list[str](), list[str]()
    for path in inputs:
        file = stack.enter_context(ArrayFile(path))
        frames, misfits = prior_free_channels(file, path)
        if (N := frames.shape[-1]) != dma.num_elements:
            raise ValueError(
                "{} has N = {} elements, not --shape {} {}".format(path, N, *dma.shape)
            )
        doubts += [f"the capture behind {path} did not fit the model: {why}" for why in misfits]
        opened.append(frames)
        methods.append(file.read_text("receiver"))
    plot, count = _plot_beside(out, SUFFIXES, inputs), len(args.results)
    report = calibrate_estimates(
        (frames[chunk] for frames in opened[:count] for chunk in _chunks(frames)),
        shape=dma.shape,
        pitch=args.pitch,
        nominal=args.nominal,
        known_direction=_known(args, opened[-1]),
        spacing=dma.spacing,
        from_als=bool({"als", "unrolled"} & set(methods[:count])),
    )
    report = replace(report, doubts=(*doubts, *report.doubts))
    variables: dict[str, Any] = {
        "waveguide": report.calibration.waveguide,
        "shape": dma.shape,
        "expected_nmse_db": 10 * math.log10(max(report.calibration.expected_nmse, 1e-30)),
        "ramp": report.calibration.ramp,
        "num_frames": report.calibration.num_frames,
        "warnings": "\n".join(report.doubts),
    }
    if report.fit is not None:
        names = ("attenuation", "attenuation_error", "wavenumber", "wavenumber_error")
        variables |= {name: getattr(report.fit, name) for name in names} | {"pitch": args.pitch}
    with atomic_path(plot) as picture:
        save_figure(_report.plot_waveguide(report), picture)
        write_stored(out, "calibration", variables)
    for doubt in report.doubts:
        warnings.warn(doubt, stacklevel=2)
    return f"{_report.waveguide_summary(report)}\nWrote waveguide to {out}, and its plot to {plot}"


def _from_captures(args: Namespace, inputs: list[str], stack: ExitStack) -> str:
    """The whole array's description, from captures."""
    nominal, described = read_description(args.array)
    if args.shape and tuple(args.shape) != nominal.shape:
        raise ValueError(f"--shape contradicts the array's description, which has {nominal.shape}")
    dma, array = as_dma(nominal, spacing=args.spacing), Path(args.array)
    out = args.out or array.with_name(f"{array.stem}_fitted.yaml")
    plot = _plot_beside(out, (".yaml", ".yml"), [*inputs, *described, args.training_matrix])
    captures = []
    for path in inputs:
        capture = stack.enter_context(open_capture(path, args))
        sensing, _ = capture.training_matrix(dma)
        if sensing.per_subcarrier:
            raise ValueError(f"{path} has an F for each subcarrier; give the F that was sent")
        captures.append((capture.frames, sensing.weights.to(args.device)))

    def pieces() -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        for frames, F in captures[: len(args.results)]:
            for chunk in _chunks(frames):
                yield from paired(frames[chunk].to(args.device), F if F.ndim == 2 else F[chunk])

    frames, F = captures[-1]
    F = F if F.ndim == 2 else F[next(_chunks(frames))]
    learn = args.learn and [part.replace("-", "_") for part in args.learn]
    found = calibrate_pieces(dma, pieces, learn, _known(args, frames), F, not args.quiet)
    with atomic_path(plot) as picture:
        save_figure(_report.plot_array(dma, found), picture)
        write_dma(found.dma, out)
    for doubt in found.doubts:
        warnings.warn(doubt, stacklevel=2)
    return f"{_report.array_summary(dma, found)}\nWrote the array to {out}, and its plot to {plot}"


def _plot_beside(out: StrPath, suffixes: Sequence[str], inputs: Sequence[Any]) -> Path:
    """The plot's path, if it and `out` can be written."""
    plot = check_output_path(out, suffixes).with_suffix(".png")
    check_not_input(out, inputs)
    check_replaceable(out, "calibration")
    return check_output_path(plot, (".png",))


def _chunks(frames: Frames) -> Iterator[slice]:
    step = max(_CHUNK_VALUES // math.prod(frames.shape[1:]), 1)
    return (slice(start, start + step) for start in range(0, max(len(frames), 1), step))


def _known(args: Namespace, frames: Frames) -> KnownDirection | None:
    if args.known_direction is None:
        return None
    angles = map(math.radians, args.known_direction[1:])
    return KnownDirection(frames[next(_chunks(frames))], *angles)
