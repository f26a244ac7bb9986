"""Calibrate the waveguides from result files, and report how far to trust the outcome."""

import math
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from tqdm.auto import tqdm

from dmatorch._core.paths import StrPath, atomic_path, check_not_input, check_output_path
from dmatorch.evaluation import add_legend, curve_style, new_figure, save_figure
from dmatorch.files import SUFFIXES, ArrayFile, Frames, prior_free_channels, write_stored
from dmatorch.receivers.calibration import (
    Calibration,
    WaveguideCalibrator,
    WaveguideFit,
    align_to_direction,
    align_to_model,
    fit_waveguide,
)
from dmatorch.system import waveguide_response

_CHUNK_FRAMES = 1024
_DIRECTION_FRAMES = 4096
_ROUGH_DB = -20.0  # An error of 10%: 0.6 dB and 4° an element.
_LEGEND_ENTRIES = 8
_RAMPS = {
    "convention": "unknown, and set to zero; --known-direction or --nominal removes them",
    "model": "assumed to be those of --nominal, not measured",
    "direction": "measured, taking the known direction as exact",
}


class Direction(NamedTuple):
    """A result for a source at known angles in degrees, and the spacing in wavelengths."""

    path: StrPath
    azimuth: float
    elevation: float
    spacing: tuple[float, float]


def calibrate_results(
    paths: Sequence[StrPath],
    out: StrPath,
    *,
    shape: tuple[int, int],
    pitch: float | None,
    direction: Direction | None,
    nominal: Sequence[float] | None,
    progress: bool,
) -> str:
    """Write m to `out` and its plot beside it, and return a summary. `nominal` is (α, β)."""
    if len({Path(path).expanduser().resolve() for path in paths}) < len(paths):
        raise ValueError("a result is given twice, which would understate the error")
    doubts: list[str] = []
    model = beta = None
    if nominal is not None and pitch is not None:
        alpha, beta = nominal
        model = waveguide_response(shape, attenuation=alpha, wavenumber=beta, pitch=pitch)
    with ExitStack() as stack:
        inputs = [*paths, direction.path] if direction else list(paths)
        opened = [_open(path, shape, stack, doubts) for path in inputs]
        plot = check_output_path(out, SUFFIXES).with_suffix(".png")
        check_not_input(out, inputs)
        check_output_path(plot, (".png",))
        calibration = _calibrate(opened[: len(paths)], shape, progress)
        if direction is not None:
            calibration = align_to_direction(
                calibration,
                opened[-1][:_DIRECTION_FRAMES],
                azimuth=math.radians(direction.azimuth),
                elevation=math.radians(direction.elevation),
                spacing=direction.spacing,
            )
        elif model is not None:
            calibration = align_to_model(calibration, model)

    error_db = 10 * math.log10(max(calibration.expected_nmse, 1e-30))
    if error_db > _ROUGH_DB:
        doubts.append(
            f"m is rough, with an expected NMSE of {error_db:.1f} dB; check --shape and the "
            "elements' order, or add frames from other places"
        )
    variables: dict[str, Any] = {
        "waveguide": calibration.waveguide,
        "shape": shape,
        "expected_nmse_db": error_db,
        "ramp": calibration.ramp,
        "num_frames": calibration.num_frames,
        "warnings": "\n".join(doubts),
    }
    rows = {
        "frames": f"{calibration.num_frames:,} used, {calibration.num_skipped:,} skipped",
        "expected NMSE": f"{error_db:.1f} dB, up to a complex scale and the phase ramps",
        "phase ramps": _RAMPS[calibration.ramp],
        "dead elements": _listing(calibration.dead),
    }
    if direction is not None:
        rows["phase ramps"] += " (spacing {:g} and {:g} wavelengths)".format(*direction.spacing)
    if pitch is None:
        rows["alpha, beta"] = "not fitted; give --pitch"
    else:
        fit = fit_waveguide(calibration, pitch=pitch, nominal_wavenumber=beta)
        names = ("attenuation", "attenuation_error", "wavenumber", "wavenumber_error")
        variables |= {name: getattr(fit, name) for name in names} | {"pitch": pitch}
        rows |= _fit_rows(fit)
    if doubts:
        rows["trust"] = "DOUBTFUL; see the warning"

    with atomic_path(out) as arrays, atomic_path(plot) as picture:
        write_stored(arrays, "calibration", variables)
        save_figure(_plot(calibration, error_db, doubtful=bool(doubts)), picture)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    lines = [f"  {name:<15} {text}" for name, text in rows.items()]
    head = f"D = {shape[0]} waveguides of L = {shape[1]} elements"
    return "\n".join([head, *lines, f"Wrote waveguide to {out}, and its plot to {plot}"])


def _open(path: StrPath, shape: tuple[int, int], stack: ExitStack, doubts: list[str]) -> Frames:
    frames, misfits = prior_free_channels(stack.enter_context(ArrayFile(path)), path)
    if frames.shape[-1] != math.prod(shape):
        raise ValueError(
            f"{path} has N = {frames.shape[-1]} elements, not --shape {shape[0]} x {shape[1]}"
        )
    doubts += [f"the capture behind {path} did not fit the model: {misfit}" for misfit in misfits]
    return frames


def _calibrate(results: Sequence[Frames], shape: tuple[int, int], progress: bool) -> Calibration:
    calibrator = WaveguideCalibrator(shape)
    with tqdm(total=sum(map(len, results)), unit="frame", disable=not progress, delay=1) as bar:
        for frames in results:
            for start in range(0, len(frames), _CHUNK_FRAMES):
                chunk = frames[start : start + _CHUNK_FRAMES]
                calibrator.update(chunk)
                bar.update(len(chunk))
        calibration = calibrator.result()
    if calibration.problem is not None:
        raise ValueError(f"the frames do not determine the waveguide: {calibration.problem}")
    return calibration


def _fit_rows(fit: WaveguideFit) -> dict[str, str]:
    beta = "unknown: it is the ramp along the waveguides, which only --known-direction measures"
    if not math.isnan(fit.wavenumber):
        beta = (
            f"{fit.wavenumber:.1f} rad/m, {_error(fit.wavenumber_error)}; any multiple of "
            f"{fit.wavenumber_period:.1f} may be added"
        )
    return {
        "alpha": f"{fit.attenuation:.2f} Np/m, {_error(fit.attenuation_error)}",
        "beta": beta,
        "off that model": _listing(fit.departing),
    }


def _error(value: float) -> str:
    return f"standard error {'unknown' if math.isnan(value) else format(value, '.2g')}"


def _listing(elements: Sequence[int]) -> str:
    return f"n = {', '.join(map(str, elements))}, counting from 0" if elements else "none"


def _plot(calibration: Calibration, error_db: float, *, doubtful: bool) -> Figure:
    m = calibration.waveguide.reshape(calibration.shape)
    m = torch.where(m == 0, torch.nan, m)
    figure, (gain, phase) = new_figure(1, 2)
    for d, row in enumerate(m):
        style = curve_style(d)
        gain.plot(20 * row.abs().log10(), label=f"waveguide {d}", **style)
        # Phases wrap, so a line between two of them would mislead.
        style["linestyle"] = "none"
        phase.plot(row.angle().rad2deg(), **style)
    gain.set_ylabel("|m| (dB)")
    phase.set_ylabel("phase of m (degrees)")
    for ax in (gain, phase):
        ax.set_xlabel("element along the waveguide")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(m) <= _LEGEND_ENTRIES:
        add_legend(gain, gain)
    ramps = {"convention": "unknown", "model": "assumed", "direction": "measured"}[calibration.ramp]
    figure.suptitle(
        f"{'DOUBTFUL: ' if doubtful else ''}{calibration.num_frames:,} frames, expected NMSE "
        f"{error_db:.1f} dB, phase ramps {ramps}, dead elements: {len(calibration.dead)}",
        fontsize=10,
    )
    return figure
