"""Turn an element's measured response, over frequency and bias, into weights."""

import math
from typing import Any

import numpy as np
import torch

from dmatorch._core.limits import check_limit
from dmatorch.files._array_file import reading
from dmatorch.files._columns import Table, as_states, kind, parse_number
from dmatorch.files._tables import read_table
from dmatorch.files._weights import check_element_scale
from dmatorch.files.hardware._section import Section
from dmatorch.files.hardware._touchstone import HERTZ, Sweep, read_touchstone
from dmatorch.system.hardware import diagnose, fit_near, interpolated

_SOURCES = ("touchstone", "file", "values")
_CORRECTIONS = ("gate", "empty", "reference", "delay", "background", "gain")
_SHORT_NAMES = {"f": "frequency", "state": "setting", "code": "setting"}
_LONGEST_DELAY = 1e-5  # Seconds; more is nanoseconds or picoseconds given as seconds.
_SAME = 1e-9  # Frequencies that differ by this share are one.


def read_measured(elements: Section, used: list[float], *, strict: bool) -> dict[str, Any]:
    """The arguments of `DMA` for the block `measured`, which is to serve the frequencies `used`.

        S = gated(response − empty) / gated(reference − empty)
        weight = (S · exp(2πj · frequency · delay) − background) / gain

    Unless `strict`, a gain is taken even from a fit that does not describe the measurement.
    """
    block = elements.section("measured", (*_SOURCES, "frequencies", "parameter", *_CORRECTIONS))
    biases, states = _states(block)
    if biases and "biases" in elements:
        raise ValueError("elements.measured names the biases; leave out elements.biases")
    beside = {
        key: _touchstone(block, block[key])
        for key in ("empty", "reference", "background")
        if key in block and (key != "background" or parse_number(str(block[key])) is None)
    }
    band = torch.tensor(used, dtype=torch.float64, device="cpu")
    hertz, values = _on_one_grid([*states, *beside.values()], band)
    parts = dict(zip(beside, values[:, len(states) :].split(1, dim=1), strict=False))
    hertz, values = _corrected(block, hertz, values[:, : len(states)], parts)

    finite = values.isfinite().all(1)  # A null of the reference spoils only its own frequencies.
    near = (hertz - band.mean()).abs() <= band.max() - band.min() + 0.01 * band.mean()
    if not finite[near].all():
        raise ValueError(f"{block.prefix}reference is zero in or near the band")
    hertz, values = hertz[finite], values[finite]
    gain = _gain(block, hertz, values, band, strict)
    return {"measured": values / gain, "measured_frequencies": hertz, "biases": biases}


def _states(block: Section) -> tuple[list[float] | None, list[Sweep]]:
    """The states' biases, if the source names them, and their sweeps."""
    block.choice("touchstone", "file", "frequencies")
    match block.choice(*_SOURCES):
        case "touchstone":
            files = block["touchstone"] if isinstance(block["touchstone"], dict) else {}
            biases = [x for x in map(parse_number, map(str, files)) if isinstance(x, float)]
            if not 2 <= len(set(biases)) == len(files):
                raise block.wrong("touchstone", "hold lines of 'bias: file', the bias with no unit")
            return biases, [_touchstone(block, name) for name in files.values()]
        case "file":
            with reading(path := block.path(block["file"])):
                return _table_of_sweeps(read_table(path))
        case "values":
            hertz, values = block.array("frequencies", ndim=1), block.array("values", ndim=2)
            if hertz.ndim != 1 or hertz.is_complex() or values.shape[:-1] != hertz.shape:
                raise block.wrong("values", f"have a row for each of {hertz.numel()} frequencies")
            return None, [_tidy(Sweep(hertz.double().numpy(), x.numpy())) for x in values.T]
    raise ValueError("elements.measured needs touchstone, file, or frequencies and values")


def _touchstone(block: Section, name: object) -> Sweep:
    sweep = read_touchstone(path := block.path(name), block["parameter"])
    with reading(path):
        return _tidy(sweep)


def _table_of_sweeps(table: Table) -> tuple[list[float], list[Sweep]]:
    """From rows of a bias, a frequency and a response, in any order."""
    numbers, header = table
    kinds = [_SHORT_NAMES.get(name.lower()) or kind(name) for name in header]
    rest = [i for i, found in enumerate(kinds) if found not in ("setting", "frequency")]
    found = as_states(Table(numbers[:, rest], [header[i] for i in rest]), None)
    one_each = kinds.count("setting") == kinds.count("frequency") == 1
    if not one_each or found is None or found[0].dtype.kind != "c":
        raise ValueError(
            "it needs one column each headed bias and frequency, and a complex response in one "
            f"column, or under re and im, or mag and deg; its headings are {header!s:.200}"
        )
    at = kinds.index("frequency")
    unit = next((size for name, size in HERTZ.items() if name in header[at].lower()), 1.0)
    column, hertz = numbers[:, [kinds.index("setting"), at]].real.T
    biases = list(dict.fromkeys(column.tolist()))
    check_limit("the number of biases", len(biases), "states", minimum=2)
    return biases, [_tidy(Sweep(unit * hertz[column == x], found[0][column == x])) for x in biases]


def _tidy(sweep: Sweep) -> Sweep:
    """The sweep at rising frequencies above 0, with the mean where segments overlap."""
    order = np.argsort(sweep.hertz)
    order = order[sweep.hertz[order] != 0]
    hertz, values = sweep.hertz[order], sweep.values[order].astype(complex)
    check_limit("the number of frequencies", len(hertz), "subcarriers")
    if not (np.isfinite(hertz).all() and np.isfinite(values).all()) or hertz[0] < 0:
        raise ValueError("a sweep holds NaN, infinity or a negative frequency")
    starts = np.flatnonzero(np.diff(hertz, prepend=0) > _SAME * hertz)
    counts = np.diff(starts, append=len(hertz))
    means = np.add.reduceat(values, starts) / counts
    if (apart := abs(values - means.repeat(counts)) > 0.03 * abs(values).max()).any():
        raise ValueError(f"a sweep holds {hertz[apart][0]:g} Hz twice, with different values")
    return Sweep(hertz[starts], means, sweep.ohms)


def _on_one_grid(sweeps: list[Sweep], band: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Those of the first sweep's frequencies that all cover, and a column for each sweep."""
    # Which resistance is the line's own, and so gives the element's weight, no file says.
    if len(ohms := {x.ohms if len(set(x.ohms)) > 1 else x.ohms[:1] for x in sweeps} - {()}) > 1:
        listed = " and ".join("/".join(f"{R:g}" for R in each) for each in sorted(ohms))
        raise ValueError(f"the files have different reference resistances, {listed} ohms; use one")
    low, high = max(x.hertz[0] for x in sweeps), min(x.hertz[-1] for x in sweeps)
    hertz = torch.from_numpy(sweeps[0].hertz)
    hertz = hertz[(hertz >= low * (1 - _SAME)) & (hertz <= high * (1 + _SAME))]
    if not len(hertz) or hertz[0] > band.min() * (1 + 1e-7) or hertz[-1] < band.max() * (1 - 1e-7):
        raise ValueError(
            f"what all measurements share, {low:.7g} to {high:.7g} Hz, does not cover the carrier "
            f"and subcarriers, {band.min():.7g} to {band.max():.7g} Hz"
        )
    columns = []
    for sweep in sweeps:
        known, values = torch.from_numpy(sweep.hertz), torch.from_numpy(sweep.values[:, None])
        columns.append(values if torch.equal(known, hertz) else interpolated(values, known, hertz))
    return hertz, torch.cat(columns, dim=1)


def _corrected(
    block: Section, hertz: torch.Tensor, values: torch.Tensor, beside: dict[str, torch.Tensor]
) -> tuple[torch.Tensor, torch.Tensor]:
    """The weights times their gain, and the frequencies that a gate leaves."""
    # A measured background holds what the empty room gives.
    values = values - beside.get("background", beside.get("empty", 0))
    if "reference" in beside:
        values = torch.cat([values, beside["reference"] - beside.get("empty", 0)], dim=1)
    if "gate" in block:
        hertz, values = _gated(block, hertz, values)
    if "reference" in beside:
        values = values[:, :-1] / values[:, -1:]
    if abs(delay := block.number("delay", 0.0)) > _LONGEST_DELAY:
        raise block.wrong("delay", "be in seconds")
    values = values * torch.exp(1j * math.tau * delay * hertz).unsqueeze(-1)
    if "background" in block and "background" not in beside:
        values = values - _complex(block, "background")
    return hertz, values


def _gated(
    block: Section, hertz: torch.Tensor, values: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """What arrives between the gate's two times, as a network analyser's time gate gives it."""
    from scipy.signal import fftconvolve

    gate, n = block.array("gate"), len(hertz)
    if gate.shape != (2,) or gate.is_complex() or gate.abs().max() > _LONGEST_DELAY:
        raise block.wrong("gate", "be [start, stop] in seconds")
    step = float(hertz[-1] - hertz[0]) / max(n - 1, 1)
    if n < 20 or (hertz.diff() - step).abs().max() > 0.01 * step:
        raise ValueError("a gate needs a sweep of at least 20 evenly spaced frequencies")
    width, centre = float(gate[1] - gate[0]), float(gate.mean())
    # The span resolves nothing shorter, and after the longest the echoes repeat.
    if not (least := 4 / (n * step)) <= width < 1 / step:
        raise block.wrong("gate", f"last {least:.3g} to {1 / step:.3g} s, as this sweep allows")
    # A gate is a convolution over frequency. The window keeps strong echoes from leaking into it.
    lags, window = step * np.arange(1 - n, n)[:, None], np.kaiser(n, 6)[:, None]
    kernel, turn = np.sinc(lags * width), np.exp(1j * math.tau * centre * lags[n - 1 :])
    kept = fftconvolve(window * turn * values.numpy(), kernel, axes=0)[n - 1 : 2 * n - 1]
    kept /= fftconvolve(window, kernel, "same", axes=0) * turn
    inner = slice(n // 10, n - n // 10)  # Near the ends, the window is too weak to be divided out.
    return hertz[inner], torch.from_numpy(kept[inner])


def _gain(
    block: Section, hertz: torch.Tensor, values: torch.Tensor, band: torch.Tensor, strict: bool
) -> complex:
    if "gain" in block:
        if (gain := _complex(block, "gain")) == 0:
            raise block.wrong("gain", "not be 0")
        check_element_scale(values / gain, block.files[0])
        return gain
    try:
        near, fit = fit_near(hertz, values, band)
        if strict and (doubt := diagnose(hertz[near], values[near], fit)):
            raise ValueError(f"{doubt}. See the fit with `dmatorch array` and --plot")
    except ValueError as error:
        raise ValueError(f"{error}; or state {block.prefix}gain") from error
    return fit.gain


def _complex(block: Section, key: str) -> complex:
    if (value := parse_number(str(block[key]))) is None or not math.isfinite(abs(value)):
        raise block.wrong(key, "be one finite number")
    return complex(value)
