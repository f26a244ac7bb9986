"""Turn an element's measured response, over frequency and bias, into weights."""

import math
import warnings
from typing import Any

import torch

from dmatorch._core.limits import check_limit
from dmatorch.files._cells import parse_number
from dmatorch.files._weights import check_element_scale
from dmatorch.files.hardware._section import Section
from dmatorch.files.hardware._sweeps import Sweep, read_sweep_table, read_touchstone
from dmatorch.system.hardware import diagnose, fit_resonances, interpolated

_SOURCES = ("touchstone", "parameter", "reference"), ("file",), ("frequencies", "values")
_KEYS = (*(key for keys in _SOURCES for key in keys), "delay", "background", "gain")
_LONGEST_DELAY = 1e-5  # Seconds; more is nanoseconds or picoseconds given as seconds.


def read_measured(elements: Section) -> dict[str, Any]:
    """The arguments of `DMA` for the block `measured`, by

    weight = (response / reference · exp(2πj · frequency · delay) − background) / gain
    """
    block = elements.section("measured", _KEYS)
    source = block.choice(*_SOURCES)
    if source is None:
        raise ValueError("elements.measured needs touchstone, file, or frequencies and values")
    arguments: dict[str, Any] = {}
    if source == "frequencies":
        hertz, values = block.array("frequencies", ndim=1), block.array("values", ndim=2)
        if hertz.ndim != 1 or values.ndim != 2 or len(values) != len(hertz):
            raise ValueError(
                f"{block.name('values')} must have a row for each of the {hertz.numel()} "
                f"frequencies and a column for each state, got shape {tuple(values.shape)}"
            )
    else:
        sweeps = _touchstones(block) if source == "touchstone" else _table(block)
        arguments["biases"] = list(sweeps)
        hertz, values = _on_one_grid(list(sweeps.values()))

    if abs(delay := block.number("delay", 0.0)) > _LONGEST_DELAY:
        raise ValueError(f"{block.name('delay')} must be in seconds, got {delay:g}")
    plane = torch.exp(1j * math.tau * delay * hertz.double()).unsqueeze(-1)
    if "reference" in block:
        plane = plane / _beside(block, "reference", hertz)
    values = values * plane
    if "background" in block:
        is_file = source == "touchstone" and block.reference("background") is not None
        background = _beside(block, "background", hertz) * plane if is_file else None
        values = values - (_complex(block, "background") if background is None else background)
    if not values.isfinite().all():
        raise ValueError("elements.measured holds NaN or infinity, or its reference holds a zero")

    if "gain" in block:
        if (gain := _complex(block, "gain")) == 0:
            raise ValueError(f"{block.name('gain')} must not be 0")
        check_element_scale(values / gain, block.files[0])
    else:
        try:
            fit = fit_resonances(hertz, values)
        except ValueError as error:
            raise ValueError(f"{error}; or state {block.name('gain')}") from error
        gain = fit.gain
        if doubt := diagnose(hertz, values, fit):
            warnings.warn(
                f"{block.files[0]}: {doubt}. `dmatorch array` with --plot shows the fit",
                stacklevel=2,
            )
    return arguments | {"measured": values / gain, "measured_frequencies": hertz}


def _touchstones(block: Section) -> dict[float, Sweep]:
    files = block["touchstone"]
    if not isinstance(files, dict):
        raise ValueError(f"{block.name('touchstone')} must hold lines of 'bias: file'")
    check_limit("the number of Touchstone files", len(files), "states", minimum=2)
    sweeps = {}
    for key, name in files.items():
        if not isinstance(bias := parse_number(str(key)), float):
            raise ValueError(f"a bias must be a number with no unit, got {key!r:.40}")
        sweeps[bias] = read_touchstone(block.path("touchstone", name), block["parameter"])
    return sweeps


def _table(block: Section) -> dict[float, Sweep]:
    return read_sweep_table(block.path("file", block["file"]))


def _on_one_grid(sweeps: list[Sweep]) -> tuple[torch.Tensor, torch.Tensor]:
    """Responses `(n, S)` at those of the first sweep's frequencies that all sweeps cover."""
    low, high = max(sweep.hertz[0] for sweep in sweeps), min(sweep.hertz[-1] for sweep in sweeps)
    hertz = sweeps[0].hertz
    if not len(hertz := hertz[(hertz >= low * (1 - 1e-9)) & (hertz <= high * (1 + 1e-9))]):
        raise ValueError("the states were measured in bands that do not overlap")
    return hertz, torch.cat([_resampled(sweep, hertz) for sweep in sweeps], dim=1)


def _beside(block: Section, key: str, hertz: torch.Tensor) -> torch.Tensor:
    """The Touchstone file under `key`, as `(n, 1)` at the states' frequencies."""
    sweep = read_touchstone(block.path(key, block[key]), block["parameter"])
    if sweep.hertz[0] > hertz[0] * (1 + 1e-9) or sweep.hertz[-1] < hertz[-1] * (1 - 1e-9):
        raise ValueError(
            f"{block.name(key)} runs from {sweep.hertz[0]:g} to {sweep.hertz[-1]:g} Hz, and the "
            f"states from {hertz[0]:g} to {hertz[-1]:g} Hz"
        )
    return _resampled(sweep, hertz)


def _resampled(sweep: Sweep, hertz: torch.Tensor) -> torch.Tensor:
    return interpolated(sweep.values.unsqueeze(-1), sweep.hertz, hertz)


def _complex(block: Section, key: str) -> complex:
    if block.reference(key) is not None or (value := block.array(key)).ndim:
        raise ValueError(f"{block.name(key)} must be one number, got {block[key]!r:.40}")
    return complex(value)
