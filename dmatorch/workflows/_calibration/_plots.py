"""What a calibration found, beside what was expected."""

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dmatorch.evaluation import COLOURS, add_legend, curve_style, new_figure
from dmatorch.receivers.calibration import ArrayCalibration
from dmatorch.system.hardware import DMA
from dmatorch.workflows._calibration._summaries import nominal_and_fitted
from dmatorch.workflows._calibration._waveguide import WaveguideReport, in_db

_LEGEND_ENTRIES = 8


def plot_waveguide(report: WaveguideReport) -> Figure:
    """The gain and phase of m along each waveguide."""
    calibration = report.calibration
    figure, (gain, phase) = new_figure(1, 2)
    _draw_waveguides(gain, phase, calibration.waveguide.reshape(calibration.shape), "m")
    ramps = {"convention": "unknown", "model": "assumed", "direction": "measured"}[calibration.ramp]
    figure.suptitle(
        f"{'DOUBTFUL: ' if report.doubts else ''}{calibration.num_frames:,} frames, expected NMSE "
        f"{in_db(calibration):.1f} dB, phase ramps {ramps}, dead elements: {len(calibration.dead)}",
        fontsize=10,
    )
    return figure


def plot_array(nominal: DMA, found: ArrayCalibration) -> Figure:
    """The elements' weights, the coupling, and m over the nominal m."""
    dma = found.dma
    figure, (elements, coupling, gain, phase) = new_figure(2, 2)
    if dma.table is None:
        _say(elements, "continuous elements, taken as nominal")
    else:
        _draw_elements(elements, *nominal_and_fitted(nominal, found), list(found.stuck or ()))
    if (W := dma.coupling_matrix) is None:
        _say(coupling, "no coupling in the model")
    else:
        W = W.detach().cpu().reshape(-1, *W.shape[-2:])
        image = coupling.imshow(20 * W[len(W) // 2].abs().log10(), vmin=-50)
        figure.colorbar(image, ax=coupling, label="coupling |W| (dB)")
        coupling.set(xlabel="from element n", ylabel="to element n")
        coupling.grid(visible=False)
        for axis in (coupling.xaxis, coupling.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True))
    if found.waveguide is None:
        _say(gain, "m was not calibrated")
        _say(phase, "")
    else:
        m, name = found.waveguide.waveguide, "m"
        if nominal.waveguide is not None:
            m, name = m / nominal.waveguide.detach().to(m), "m / nominal m"
        _draw_waveguides(gain, phase, m.reshape(dma.shape), name)
    before, after = 10 * torch.tensor([found.nominal_nmse, found.fitted_nmse]).log10()
    figure.suptitle(
        f"{'DOUBTFUL: ' if found.doubts else ''}{found.num_frames:,} frames; NMSE on unseen frames "
        f"and states: nominal {before:.1f} dB, fitted {after:.1f} dB",
        fontsize=10,
    )
    return figure


def _draw_elements(ax: Axes, table: torch.Tensor, own: torch.Tensor, stuck: list[int]) -> None:
    working = [n for n in range(own.shape[1]) if n not in stuck]
    for state, weights in enumerate(own[:, working]):
        colour, label = COLOURS[state % len(COLOURS)], None if state else "each element, fitted"
        ax.plot(weights.real, weights.imag, ".", color=colour, label=label)
    ax.plot(*torch.view_as_real(table.flatten()).mT, "k+", markersize=12, label="nominal")
    listing = ", ".join(map(str, stuck[:12])) + (", ..." if len(stuck) > 12 else "")
    ax.set_title(f"stuck or dead, and not shown: n = {listing}" if stuck else "", fontsize=9)
    ax.set(xlabel="real part of the weight", ylabel="imaginary part")
    ax.set_aspect("equal", adjustable="datalim")
    add_legend(ax, ax)


def _draw_waveguides(gain: Axes, phase: Axes, m: torch.Tensor, name: str) -> None:
    for d, row in enumerate(torch.where(m == 0, torch.nan, m).cpu()):
        style = curve_style(d)
        gain.plot(20 * row.abs().log10(), label=f"waveguide {d}", **style)
        # Phases wrap, so a line between two of them would mislead.
        style["linestyle"] = "none"
        phase.plot(row.angle().rad2deg(), **style)
    gain.set_ylabel(f"|{name}| (dB)")
    phase.set_ylabel(f"phase of {name} (degrees)")
    for ax, least in ((gain, 1), (phase, 5)):  # So that noise does not look like a fault.
        ax.set_ylim(min(ax.get_ylim()[0], -least), max(ax.get_ylim()[1], least))
        ax.set_xlabel("element along the waveguide")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(m) <= _LEGEND_ENTRIES:
        add_legend(gain, gain)


def _say(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, ha="center", transform=ax.transAxes)
    ax.set_axis_off()
