"""Look at an array before using it: a summary, and a plot of its measured elements."""

import math

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure

from dmatorch.system.hardware import DMA, Resonances, diagnose, fit_near

__all__ = ["describe_array", "plot_elements"]

_MOST_SHOWN = 12  # States in the plot.
_MOST_DOTS = 80  # For each of them.


@torch.no_grad()
def describe_array(dma: DMA) -> str:
    """What `dma` holds, in a few lines, with the resonance and Q of each measured state."""
    (D, L), (between, along), band = dma.shape, dma.spacing, dma.frequencies
    guide = "not given"
    if (m := dma.waveguide) is not None:
        guide = f"|m| from {m.abs().min():.3g} to {m.abs().max():.3g}"
    rows = {
        "array": f"{D} waveguides of {L} elements, {between:g} wavelengths apart and {along:g} "
        f"along them, at {dma.carrier_frequency / 1e9:g} GHz",
        "band": "not given, so every subcarrier has the carrier's weights"
        if band is None
        else f"{len(band)} subcarriers from {band.min() / 1e9:g} to {band.max() / 1e9:g} GHz",
        "waveguide": guide + (f", group index {dma.group_index:g}" if dma.group_index else ""),
        "elements": _elements(dma),
        "coupling": _coupling(dma),
        "chains": f"{dma.num_chains}, with noise of {dma.chain_noise:g} at each chain and "
        f"{dma.element_noise:g} at each element",
    }
    lines = [f"{name:<10} {text}" for name, text in rows.items()]
    return "\n".join(lines + _fitted_states(dma))


def plot_elements(dma: DMA) -> Figure:
    """The measured weights of `dma` near its band as dots, and their fitted resonances as lines.

    With the reference plane right, the dots lie on the lines, and on circles through 0. A delay
    that is left in them tilts the phase, and winds the circles into spirals.
    """
    hertz, weights, fit = _fit(dma)
    ghz, measured = hertz.numpy() / 1e9, weights.numpy(force=True)
    labels, S = _labels(dma), measured.shape[1]
    shown = np.unique(np.linspace(0, S - 1, _MOST_SHOWN).round().astype(int))
    dots = slice(None, None, math.ceil(len(ghz) / _MOST_DOTS))

    figure = Figure(figsize=(12, 4.4), layout="constrained")
    magnitude, phase, plane = figure.subplots(1, 3)
    for s, colour in zip(shown, colormaps["viridis"](np.linspace(0, 0.9, len(shown))), strict=True):
        for at, w, style in (
            (ghz[dots], measured[dots, s], {"marker": ".", "markersize": 4, "linestyle": ""}),
            (ghz, fit.fitted[:, s].numpy(), {"linewidth": 0.9}),
        ):
            (line,) = magnitude.plot(at, np.abs(w), color=colour, **style)
            phase.plot(at, np.angle(w * -1j, deg=True) + 90, color=colour, **style)
            plane.plot(w.real, w.imag, color=colour, **style)
        line.set_label(labels[s])
    circle = (1j + np.exp(1j * np.linspace(0, math.tau, 100))) / 2
    plane.plot(circle.real, circle.imag, "k--", linewidth=0.7)
    plane.set(xlabel="real part", ylabel="imaginary part", title="Dashed: the Lorentzian circle")
    plane.set_aspect("equal", "datalim")
    for ax, name in ((magnitude, "magnitude of the weight"), (phase, "phase (degrees)")):
        ax.set(xlabel="frequency (GHz)", ylabel=name)
        ax.axvline(dma.carrier_frequency / 1e9, color="black", linewidth=0.7)
        if (band := dma.frequencies) is not None:
            ax.axvspan(band.min().item() / 1e9, band.max().item() / 1e9, color="0.92", zorder=0)
    magnitude.set_title("Dots: measured. Lines: fitted")
    phase.set_title("Black: the carrier" if band is None else "Black: the carrier. Grey: the band")
    figure.legend(loc="outside right center", title="state" if dma.biases is None else "bias")
    doubt = diagnose(hertz, weights, fit)
    title = doubt or f"one resonance for each state leaves a misfit of {fit.misfit_db:.1f} dB"
    figure.suptitle(title[0].upper() + title[1:], fontsize=10, color="firebrick" if doubt else "k")
    return figure


def _fit(dma: DMA) -> tuple[torch.Tensor, torch.Tensor, Resonances]:
    """The frequencies near the band, the weights measured there, and their fit."""
    if dma.measured is None or (hertz := dma.measured_frequencies) is None:
        raise ValueError("this array has no measured elements to plot")
    band = hertz.new_tensor([dma.carrier_frequency])
    band = band if dma.frequencies is None else torch.cat([band, dma.frequencies])
    near, fit = fit_near(hertz, dma.measured, band)
    return hertz[near], dma.measured[near], fit


def _elements(dma: DMA) -> str:
    parts = ["any weight on the Lorentzian circle"]
    if dma.arc is not None:
        parts = ["Lorentzian phases from {:g} to {:g} degrees".format(*map(math.degrees, dma.arc))]
    elif dma.table is not None:
        parts = [f"{len(dma.table)} states"]
    if (hertz := dma.measured_frequencies) is not None:
        parts += [f"measured from {hertz[0] / 1e9:g} to {hertz[-1] / 1e9:g} GHz"]
    elif dma.quality_factor is None:
        parts += ["no resonance"]
    else:
        low, high = torch.as_tensor(dma.quality_factor, device="cpu").aminmax()
        parts += [f"Q = {low:g}" if low == high else f"Q from {low:g} to {high:g}"]
    if dma.responses is not None:
        parts += ["each with its own response"]
    return ", ".join(parts)


def _coupling(dma: DMA) -> str:
    if dma.coupling is None:
        return "none"
    if dma.coupling.ndim == 1:
        return "the passive model, with kappa = {:g} and eta = {:g}".format(*dma.coupling.tolist())
    return f"a matrix whose largest entry has magnitude {dma.coupling.abs().max():.3g}"


def _labels(dma: DMA) -> list[str]:
    assert dma.table is not None
    return [f"{x:g}" for x in (range(len(dma.table)) if dma.biases is None else dma.biases)]


def _fitted_states(dma: DMA) -> list[str]:
    if dma.measured is None or dma.table is None:
        return []
    try:
        fit = _fit(dma)[2]
    except ValueError as error:
        return [f"\nNo fit: {error}"]
    name = "state" if dma.biases is None else "bias"
    lines = ["", f"{name:>8}  weight at the carrier  resonance (GHz)        Q"]
    for s, label in enumerate(_labels(dma)):
        fitted = f"{fit.resonances[s] / 1e9:15.3f} {fit.quality_factors[s]:8.1f}"
        seen = fitted if fit.within_sweep[s] else "outside the fitted range"
        lines.append(f"{label:>8}  {dma.table[s].item():21.3f}  {seen}")
    return [*lines, f"One resonance for each state leaves a misfit of {fit.misfit_db:.1f} dB"]
