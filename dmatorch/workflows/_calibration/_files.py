"""The two uses of `dmatorch calibrate`: files in, and a file, its plot and a summary out."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from tqdm.auto import tqdm

from dmatorch._core.paths import StrPath, atomic_path, check_not_input, check_output_path
from dmatorch.evaluation import save_figure
from dmatorch.files import (
    SUFFIXES,
    ArrayFile,
    Frames,
    MatrixFlags,
    open_capture,
    prior_free_channels,
    read_commanded,
    stored_kind,
    write_stored,
)
from dmatorch.files.hardware import read_description, write_dma
from dmatorch.receivers.calibration import paired
from dmatorch.workflows._calibration._array import calibrate_pieces
from dmatorch.workflows._calibration._plots import plot_array, plot_waveguide
from dmatorch.workflows._calibration._summaries import array_summary, waveguide_summary
from dmatorch.workflows._calibration._waveguide import KnownDirection, calibrate_estimates, in_db

Direction = tuple[StrPath, float, float]  # A file, and its source's angles in degrees.

_CHUNK_VALUES = 2**21


def calibrate_result_files(
    paths: Sequence[StrPath],
    out: StrPath | None,
    *,
    shape: tuple[int, int],
    pitch: float | None,
    nominal: Sequence[float] | None,
    direction: Direction | None,
    spacing: tuple[float, float],
    progress: bool,
) -> str:
    """Write m and its plot from results of `dmatorch estimate`, and return a summary."""
    first, inputs = Path(paths[0]), [*paths, *(direction or ())[:1]]
    out = out or first.parent / f"{first.stem}_waveguide{first.suffix}"
    with ExitStack() as stack:
        opened, doubts, from_als = list[Frames](), list[str](), False
        for path in inputs:
            file = stack.enter_context(ArrayFile(path))
            if stored_kind(file, path) is None and file.find("Y") is not None:
                raise ValueError(
                    f"{path} is a capture, not a result of `dmatorch estimate`; estimate it first, "
                    "or give --array FILE to calibrate from captures"
                )
            frames, misfits = prior_free_channels(file, path)
            if frames.shape[-1] != math.prod(shape):
                N, (D, L) = frames.shape[-1], shape
                raise ValueError(f"{path} has N = {N} elements, not --shape {D} x {L}")
            doubts += [f"the capture behind {path} did not fit the model: {why}" for why in misfits]
            from_als |= len(opened) < len(paths) and file.read_text("receiver") == "als"
            opened.append(frames)
        plot = _check_paths(paths, inputs, out, SUFFIXES)
        results = opened[: len(paths)]
        total = sum(map(len, results))
        bar = stack.enter_context(tqdm(total=total, unit="frame", disable=not progress, delay=1))

        def pieces() -> Iterator[torch.Tensor]:
            for frames in results:
                for chunk in _chunks(frames):
                    yield (G := frames[chunk])
                    bar.update(len(G))

        report = calibrate_estimates(
            pieces(),
            shape=shape,
            pitch=pitch,
            nominal=nominal,
            known_direction=_known(direction, opened[-1]),
            spacing=spacing,
            from_als=from_als,
        )
    report = replace(report, doubts=(*doubts, *report.doubts))
    variables: dict[str, Any] = {
        "waveguide": report.calibration.waveguide,
        "shape": shape,
        "expected_nmse_db": in_db(report.calibration),
        "ramp": report.calibration.ramp,
        "num_frames": report.calibration.num_frames,
        "warnings": "\n".join(report.doubts),
    }
    if report.fit is not None:
        names = ("attenuation", "attenuation_error", "wavenumber", "wavenumber_error")
        variables |= {name: getattr(report.fit, name) for name in names} | {"pitch": pitch}
    with atomic_path(out) as arrays, atomic_path(plot) as picture:
        write_stored(arrays, "calibration", variables)
        save_figure(plot_waveguide(report), picture)
    for doubt in report.doubts:
        warnings.warn(doubt, stacklevel=2)
    summary = waveguide_summary(report, spacing)
    return f"{summary}\nWrote waveguide to {out}, and its plot to {plot}"


def calibrate_capture_files(
    paths: Sequence[StrPath],
    out: StrPath | None,
    *,
    array: StrPath,
    learn: Sequence[str] | None,
    direction: Direction | None,
    y_variable: str | None,
    axes: str | None,
    flags: MatrixFlags,
    device: str,
    progress: bool,
) -> str:
    """Write the fitted array's description and its plot from captures, and return a summary."""
    dma, described = read_description(array)
    inputs = [*paths, *(direction or ())[:1]]
    out = out or Path(array).with_name(f"{Path(array).stem}_fitted.yaml")
    plot = _check_paths(paths, [*inputs, *described, flags.training_matrix], out, (".yaml", ".yml"))
    with ExitStack() as stack:
        captures = []
        for path in inputs:
            with ArrayFile(path) as file:
                if stored_kind(file, path) == "result":
                    raise ValueError(
                        f"{path} is a result; with --array, give the capture behind it"
                    )
            capture = stack.enter_context(open_capture(path, y_variable, axes))
            sensing = read_commanded(capture, flags, dma=dma).sensing
            if sensing.per_subcarrier:
                raise ValueError(f"{path} has an F for each subcarrier; give the F that was sent")
            captures.append((capture.frames, sensing.weights.to(device)))

        def pieces() -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
            for frames, F in captures[: len(paths)]:
                for chunk in _chunks(frames):
                    yield from paired(frames[chunk].to(device), F if F.ndim == 2 else F[chunk])

        frames, F = captures[-1]
        F = F if F.ndim == 2 else F[next(_chunks(frames))]
        found = calibrate_pieces(dma, pieces, learn, _known(direction, frames), F, progress)
    with atomic_path(plot) as picture:
        save_figure(plot_array(dma, found), picture)
        write_dma(found.dma, out)
    for doubt in found.doubts:
        warnings.warn(doubt, stacklevel=2)
    return f"{array_summary(dma, found)}\nWrote the array to {out}, and its plot to {plot}"


def _check_paths(
    paths: Sequence[StrPath], inputs: Sequence[Any], out: StrPath, suffixes: Sequence[str]
) -> Path:
    """The plot's path, if it and `out` can be written."""
    if len({Path(path).expanduser().resolve() for path in paths}) < len(paths):
        raise ValueError("a file is given twice, which would understate the error")
    plot = check_output_path(out, suffixes).with_suffix(".png")
    check_not_input(out, inputs)
    return check_output_path(plot, (".png",))


def _chunks(frames: Frames) -> Iterator[slice]:
    step = max(_CHUNK_VALUES // math.prod(frames.shape[1:]), 1)
    return (slice(start, start + step) for start in range(0, max(len(frames), 1), step))


def _known(direction: Direction | None, frames: Frames) -> KnownDirection | None:
    if direction is None:
        return None
    return KnownDirection(frames[next(_chunks(frames))], *map(math.radians, direction[1:]))
