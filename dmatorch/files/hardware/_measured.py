"""Turn an element's measured response, over frequency and bias, into weights."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dmatorch._core.limits import check_limit
from dmatorch.files._columns import Table, as_states, kind, parse_number
from dmatorch.files._formats import read_table
from dmatorch.files._weights import check_element_scale
from dmatorch.files.hardware._section import Section
from dmatorch.files.hardware._touchstone import HERTZ, Sweep, read_touchstone
from dmatorch.system.hardware import diagnose, fit_near, interpolated

_SOURCES = ("touchstone",), ("file",), ("frequencies", "values")
_CORRECTIONS = ("gate", "empty", "reference", "delay", "background", "gain")
_KEYS = (*(key for keys in _SOURCES for key in keys), "parameter", *_CORRECTIONS)
_SHORT_NAMES = {"f": "frequency", "state": "setting", "code": "setting"}
_LONGEST_DELAY = 1e-5  # Seconds; more is nanoseconds or picoseconds given as seconds.
_SAME = 1e-9  # Frequencies that differ by this share are one.


def read_measured(elements: Section, band: torch.Tensor, *, strict: bool) -> dict[str, Any]:
    """The arguments of `DMA` for the block `measured`, which is to serve the frequencies `band`.

        S = gated(response − empty) / gated(reference − empty)
        weight = (S · exp(2πj · frequency · delay) − background) / gain

    Unless `strict`, a gain is taken even from a fit that does not describe the measurement.
    """
    block = elements.section("measured", _KEYS)
    biases, sweeps = _states(block)
    beside = {
        key: _tidy(read_touchstone(path := block.path(key, block[key]), block["parameter"]), path)
        for key in ("empty", "reference", "background")
        if key in block and (key != "background" or block.reference(key) is not None)
    }
    _check_ohms([*sweeps, *beside.values()])
    # All that were measured, at those of the first state's frequencies that each of them covers.
    every = [*sweeps, *beside.values()]
    low, high = max(x.hertz[0] for x in every), min(x.hertz[-1] for x in every)
    hertz = torch.from_numpy(sweeps[0].hertz)
    hertz = hertz[(hertz >= low * (1 - _SAME)) & (hertz <= high * (1 + _SAME))]
    if not len(hertz) or hertz[0] > band.min() * (1 + 1e-7) or hertz[-1] < band.max() * (1 - 1e-7):
        raise ValueError(
            f"what all measurements share, {low:.7g} to {high:.7g} Hz, does not cover the carrier "
            f"and subcarriers, {band.min():.7g} to {band.max():.7g} Hz"
        )
    values = torch.cat([_resampled(sweep, hertz) for sweep in sweeps], dim=1)
    hertz, values = _corrected(block, hertz, values, beside)

    # A null of the reference spoils only its own frequencies.
    finite = values.isfinite().all(1)
    if not finite[
        (hertz - band.mean()).abs() <= band.max() - band.min() + 0.01 * band.mean()
    ].all():
        raise ValueError(f"{block.name('reference')} is zero in or near the band")
    hertz, values = hertz[finite], values[finite]
    gain = _gain(block, hertz, values, band, strict)
    arguments = {"measured": values / gain, "measured_frequencies": hertz}
    return arguments if biases is None else arguments | {"biases": biases}


def _states(block: Section) -> tuple[list[float] | None, list[Sweep]]:
    """The states' biases, if the source names them, and their sweeps."""
    match block.choice(*_SOURCES):
        case "touchstone":
            if not isinstance(files := block["touchstone"], dict):
                raise ValueError(f"{block.name('touchstone')} must hold lines of 'bias: file'")
            check_limit("the number of Touchstone files", len(files), "states", minimum=2)
            sweeps = {}
            for key, name in files.items():
                if not isinstance(bias := parse_number(str(key)), float) or bias in sweeps:
                    raise ValueError(
                        f"each bias must be a new number with no unit, got {key!r:.40}"
                    )
                path = block.path("touchstone", name)
                sweeps[bias] = _tidy(read_touchstone(path, block["parameter"]), path)
        case "file":
            sweeps = _table_of_sweeps(block.path("file", block["file"]))
        case "frequencies":
            hertz, values = block.array("frequencies", ndim=1), block.array("values", ndim=2)
            if hertz.ndim != 1 or hertz.is_complex() or values.shape[:-1] != hertz.shape:
                raise ValueError(
                    f"{block.name('values')} must have a row for each of the {hertz.numel()} real "
                    f"frequencies and a column for each state, got shape {tuple(values.shape)}"
                )
            columns = (Sweep(hertz.double().numpy(), x.numpy()) for x in values.T)
            return None, [_tidy(sweep, block.name("values")) for sweep in columns]
        case _:
            raise ValueError("elements.measured needs touchstone, file, or frequencies and values")
    return list(sweeps), list(sweeps.values())


def _table_of_sweeps(path: Path) -> dict[float, Sweep]:
    """Each bias's sweep, from rows of a bias, a frequency and a response, in any order."""
    try:
        numbers, header = read_table(path)
        kinds = [_SHORT_NAMES.get(name.lower()) or kind(name) for name in header]
        rest = [i for i, found in enumerate(kinds) if found not in ("setting", "frequency")]
        found = as_states(Table(numbers[:, rest], [header[i] for i in rest]), None)
        one_each = kinds.count("setting") == kinds.count("frequency") == 1
        if not one_each or found is None or found[0].dtype.kind != "c":
            raise ValueError(
                "it needs one column each headed bias and frequency, and a complex response in one "
                f"column, or under re and im, or mag and deg; its headings are {header!s:.200}"
            )
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    at = kinds.index("frequency")
    unit = next((size for name, size in HERTZ.items() if name in header[at].lower()), 1.0)
    biases, hertz = numbers[:, [kinds.index("setting"), at]].real.T
    check_limit(f"the number of biases in {path}", len(set(biases)), "states", minimum=2)
    rows = {bias: biases == bias for bias in biases.tolist()}
    return {
        bias: _tidy(Sweep(unit * hertz[own], found[0][own]), f"{path}, bias {bias:g},")
        for bias, own in rows.items()
    }


def _tidy(sweep: Sweep, origin: object) -> Sweep:
    """The sweep at rising frequencies above 0, with the mean where segments overlap."""
    order = np.argsort(sweep.hertz)
    order = order[sweep.hertz[order] != 0]
    hertz, values = sweep.hertz[order], sweep.values[order].astype(complex)
    check_limit(f"the number of frequencies in {origin}", len(hertz), "subcarriers")
    if not (np.isfinite(hertz).all() and np.isfinite(values).all()) or hertz[0] < 0:
        raise ValueError(f"{origin} holds NaN, infinity or a negative frequency")
    starts = np.flatnonzero(np.diff(hertz, prepend=0) > _SAME * hertz)
    counts = np.diff(starts, append=len(hertz))
    means = np.add.reduceat(values, starts) / counts
    if (apart := abs(values - means.repeat(counts)) > 0.03 * abs(values).max()).any():
        raise ValueError(
            f"{origin} holds {hertz[apart][0]:g} Hz twice, with different values; keep one sweep"
        )
    return Sweep(hertz[starts], means, sweep.ohms)


def _check_ohms(sweeps: list[Sweep]) -> None:
    # Which of them is the line's own, and so gives the element's weight, no file says.
    found = {x.ohms if len(set(x.ohms)) > 1 else x.ohms[:1] for x in sweeps if x.ohms}
    if len(found) > 1:
        listed = " and ".join("/".join(f"{R:g}" for R in ohms) for ohms in sorted(found))
        raise ValueError(
            f"the Touchstone files have different reference resistances, {listed} ohms; save all "
            "of them at the same one"
        )


def _resampled(sweep: Sweep, hertz: torch.Tensor) -> torch.Tensor:
    values, known = torch.from_numpy(sweep.values), torch.from_numpy(sweep.hertz)
    same = torch.equal(known, hertz)
    return values.unsqueeze(-1) if same else interpolated(values.unsqueeze(-1), known, hertz)


def _corrected(
    block: Section, hertz: torch.Tensor, values: torch.Tensor, beside: dict[str, Sweep]
) -> tuple[torch.Tensor, torch.Tensor]:
    """The weights times their gain, and the frequencies that a gate leaves."""
    parts = {key: _resampled(sweep, hertz) for key, sweep in beside.items()} | {"states": values}
    empty = parts.pop("empty", 0)
    parts = {key: part - empty for key, part in parts.items()}
    if "gate" in block:
        parts = {key: _gated(block, hertz, part) for key, part in parts.items()}
        # The window is too weak near the sweep's ends to be divided out.
        inner = slice(len(hertz) // 10, len(hertz) - len(hertz) // 10)
        hertz, parts = hertz[inner], {key: part[inner] for key, part in parts.items()}
    if abs(delay := block.number("delay", 0.0)) > _LONGEST_DELAY:
        raise ValueError(f"{block.name('delay')} must be in seconds, got {delay:g}")
    values = parts["states"] - parts.get("background", 0)
    if "reference" in parts:
        values = values / parts["reference"]
    if delay:
        values = values * torch.exp(1j * math.tau * delay * hertz).unsqueeze(-1)
    if "background" in block and "background" not in parts:
        values = values - _complex(block, "background")
    return hertz, values


def _gated(block: Section, hertz: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    """What arrives between the gate's two times, as a network analyser's time gate gives it."""
    from scipy.signal import fftconvolve

    name, gate, n = block.name("gate"), block.array("gate"), len(hertz)
    if gate.shape != (2,) or gate.is_complex() or gate.abs().max() > _LONGEST_DELAY:
        raise ValueError(f"{name} must be [start, stop] in seconds, got {block['gate']!r:.40}")
    step = float(hertz[-1] - hertz[0]) / max(n - 1, 1)
    if n < 20 or (hertz.diff() - step).abs().max() > 0.01 * step:
        raise ValueError(f"{name} needs a sweep of at least 20 evenly spaced frequencies")
    width, centre = float(gate[1] - gate[0]), float(gate.mean())
    if not 4 / (n * step) <= width < 1 / step:
        raise ValueError(
            f"{name} is {width:.3g} s wide, and this sweep allows from {4 / (n * step):.3g} s, "
            f"which its span resolves, to {1 / step:.3g} s, after which its echoes repeat"
        )
    # A gate is a convolution over frequency. The window keeps strong echoes from leaking into it.
    lags, window = step * np.arange(1 - n, n)[:, None], np.kaiser(n, 6)[:, None]
    kernel, turn = np.sinc(lags * width), np.exp(1j * math.tau * centre * lags[n - 1 :])
    kept = fftconvolve(window * turn * values.numpy(), kernel, axes=0)[n - 1 : 2 * n - 1]
    return torch.from_numpy(kept / (fftconvolve(window, kernel, "same", axes=0) * turn))


def _gain(
    block: Section, hertz: torch.Tensor, values: torch.Tensor, band: torch.Tensor, strict: bool
) -> complex:
    if "gain" in block:
        if (gain := _complex(block, "gain")) == 0:
            raise ValueError(f"{block.name('gain')} must not be 0")
        check_element_scale(values / gain, block.files[0])
        return gain
    try:
        near, fit = fit_near(hertz, values, band)
        if strict and (doubt := diagnose(hertz[near], values[near], fit)):
            raise ValueError(f"{doubt}. See the fit with `dmatorch array` and --plot")
    except ValueError as error:
        raise ValueError(f"{error}; or state {block.name('gain')}") from error
    return fit.gain


def _complex(block: Section, key: str) -> complex:
    if block.reference(key) is not None or (value := block.array(key)).ndim:
        raise ValueError(f"{block.name(key)} must be one number, got {block[key]!r:.40}")
    return complex(value)
