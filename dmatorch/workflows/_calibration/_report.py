"""What a calibration found, in a few lines of text and in a plot."""

import math
from collections.abc import Sequence

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dmatorch._core.linalg import power
from dmatorch.evaluation import add_legend, curve_style, new_figure
from dmatorch.receivers.calibration import ArrayCalibration, WaveguideFit, own_responses
from dmatorch.system import DMA
from dmatorch.workflows._calibration._calibrate import WaveguideReport

_LEGEND_ENTRIES = 8
_RAMPS = {
    "convention": "unknown, and set to zero; --known-direction or --nominal removes them",
    "model": "assumed to be the nominal ones, not measured",
    "direction": "measured, taking the known direction and the spacing as exact",
}


def waveguide_summary(report: WaveguideReport) -> str:
    """The frames used, the error, the ramps, and α and β."""
    calibration = report.calibration
    rows = {
        "frames": f"{calibration.num_frames:,} used, {calibration.num_skipped:,} skipped",
        "expected NMSE": f"{_db(calibration.expected_nmse)}, up to a scale and the phase ramps",
        "phase ramps": _RAMPS[calibration.ramp],
        "dead elements": _listing(calibration.dead),
    }
    rows |= _fit_rows(report.fit) if report.fit else {"alpha, beta": "not fitted; give --pitch"}
    return _table(calibration.shape, rows, report.doubts)


def array_summary(nominal: DMA, found: ArrayCalibration) -> str:
    """What was changed, and what the checks showed."""
    fitted, rows = found.fitted, dict[str, str]()
    rows["frames"] = f"{found.num_frames:,} used, {found.num_skipped:,} skipped"
    rows["free to change"] = ", ".join(part.replace("_", "-") for part in found.learned)
    before, after = _db(found.nominal_nmse), _db(found.fitted_nmse)
    rows["test"] = f"NMSE on unseen frames and states: nominal {before}, fitted {after}"
    rows["two halves"] = f"their fits differ by {_db(found.disagreement)}"
    if "responses" in fitted:
        table, own = _nominal_and_fitted(nominal, found)
        rows["elements"] = f"{power(own - table).mean().sqrt():.3f} (rms) from the nominal table"
    if found.stuck is not None:
        rows["stuck or dead"] = _listing(found.stuck)
    if (W := fitted.get("coupling")) is not None and W.ndim == 1:
        rows["coupling"] = "kappa {:.3f}, eta {:.3f}".format(*W.tolist())
    elif W is not None:
        between = W.abs() * (1 - torch.eye(W.shape[-1], device=W.device))
        rows["coupling"] = f"a matrix, with up to {_db(float(between.max()) ** 2)} between two"
    if "quality_factor" in fitted:
        rows["Q"] = f"{fitted['quality_factor'].mean():.4g}"
    if (calibration := found.waveguide) is not None:
        verdict = "calibrated" if "waveguide" in fitted else "kept, as the frames agree with it"
        rows["m"] = f"{verdict}; expected NMSE {_db(calibration.expected_nmse)}"
        rows["phase ramps"] = _RAMPS[calibration.ramp]
    if not fitted:
        rows["result"] = "no model is better than the nominal one, which is kept"
    return _table(nominal.shape, rows, found.doubts)


def plot_waveguide(report: WaveguideReport) -> Figure:
    """The gain and phase of m along each waveguide."""
    figure, (gain, phase) = new_figure(1, 2)
    _draw_waveguides(gain, phase, report.calibration.waveguide.reshape(report.calibration.shape))
    return figure


def plot_array(nominal: DMA, found: ArrayCalibration) -> Figure:
    """The elements' weights, the coupling and m, as far as the fitted array has them."""
    dma = found.dma
    figure, (elements, coupling, gain, phase) = new_figure(2, 2)
    if dma.table is not None:
        table, own = _nominal_and_fitted(nominal, found)
        working = [n for n in range(dma.num_elements) if n not in (found.stuck or ())]
        elements.plot(*torch.view_as_real(own[:, working].mT).movedim(-1, 0), ".")
        elements.plot(*torch.view_as_real(table.flatten()).mT, "k+", markersize=12)
        elements.set(title="each working element; + is nominal", aspect="equal")
        elements.set(xlabel="real part of the weight", ylabel="imaginary part")
    if (W := dma.coupling_matrix) is not None:
        W = W.detach().cpu().reshape(-1, *W.shape[-2:])
        image = coupling.imshow(20 * W[len(W) // 2].abs().log10(), vmin=-50)
        figure.colorbar(image, ax=coupling, label="coupling |W| (dB)")
        coupling.set(xlabel="from element n", ylabel="to element n")
        coupling.grid(visible=False)
    if dma.waveguide is not None:
        _draw_waveguides(gain, phase, dma.waveguide.detach().reshape(dma.shape))
    for ax in (elements, coupling, gain, phase):
        ax.set_visible(ax.has_data())
    return figure


def _nominal_and_fitted(nominal: DMA, found: ArrayCalibration) -> tuple[torch.Tensor, torch.Tensor]:
    """Each element's weights `(S, N)` before and after the fit, on the CPU."""
    own = own_responses(found.dma).cpu()
    table = own_responses(found.dma.ideal() if nominal.table is None else nominal)
    return table.to(own), own


def _table(shape: tuple[int, int], rows: dict[str, str], doubts: Sequence[str]) -> str:
    rows = rows | {"trust": "DOUBTFUL; see the warning"} if doubts else rows
    head = f"D = {shape[0]} waveguides of L = {shape[1]} elements"
    return "\n".join([head, *(f"  {name:<15} {text}" for name, text in rows.items())])


def _fit_rows(fit: WaveguideFit) -> dict[str, str]:
    beta = "unknown: it is the ramp along the waveguides, which only --known-direction measures"
    if not math.isnan(fit.wavenumber):
        beta = (
            f"{fit.wavenumber:.1f} rad/m, standard error {fit.wavenumber_error:.2g}; any "
            f"multiple of {fit.wavenumber_period:.1f} may be added"
        )
    return {
        "alpha": f"{fit.attenuation:.2f} Np/m, standard error {fit.attenuation_error:.2g}",
        "beta": beta,
        "off that model": _listing(fit.departing),
    }


def _listing(elements: Sequence[int]) -> str:
    return f"n = {', '.join(map(str, elements))}, counting from 0" if elements else "none"


def _db(ratio: float) -> str:
    return f"{10 * math.log10(max(ratio, 1e-30)):.1f} dB"


def _draw_waveguides(gain: Axes, phase: Axes, m: torch.Tensor) -> None:
    for d, row in enumerate(torch.where(m == 0, torch.nan, m).cpu()):
        style = curve_style(d)
        gain.plot(20 * row.abs().log10(), label=f"waveguide {d}", **style)
        # Phases wrap, so a line between two of them would mislead.
        style["linestyle"] = "none"
        phase.plot(row.angle().rad2deg(), **style)
    gain.set_ylabel("|m| (dB)")
    phase.set_ylabel("phase of m (degrees)")
    for ax, least in ((gain, 1), (phase, 5)):  # So that noise does not look like a fault.
        ax.set_ylim(min(ax.get_ylim()[0], -least), max(ax.get_ylim()[1], least))
        ax.set_xlabel("element along the waveguide")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(m) <= _LEGEND_ENTRIES:
        add_legend(gain, gain)
