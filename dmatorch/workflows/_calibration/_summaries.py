"""A calibration in a few lines of text."""

import math
from collections.abc import Sequence

import torch

from dmatorch._core.linalg import power
from dmatorch.receivers.calibration import ArrayCalibration, WaveguideFit, own_responses
from dmatorch.system.hardware import DMA
from dmatorch.workflows._calibration._waveguide import WaveguideReport, in_db

_RAMPS = {
    "convention": "unknown, and set to zero; --known-direction or --nominal removes them",
    "model": "assumed to be the nominal ones, not measured",
    "direction": "measured, taking the known direction as exact",
}


def waveguide_summary(report: WaveguideReport, spacing: tuple[float, float]) -> str:
    """The frames used, the error, the ramps, and α and β."""
    calibration = report.calibration
    rows = {
        "frames": f"{calibration.num_frames:,} used, {calibration.num_skipped:,} skipped",
        "expected NMSE": f"{in_db(calibration):.1f} dB, up to a complex scale and the phase ramps",
        "phase ramps": _RAMPS[calibration.ramp],
        "dead elements": _listing(calibration.dead),
    }
    if calibration.ramp == "direction":
        rows["phase ramps"] += " (spacing {:g} and {:g} wavelengths)".format(*spacing)
    rows |= _fit_rows(report.fit) if report.fit else {"alpha, beta": "not fitted; give --pitch"}
    return _table(calibration.shape, rows, report.doubts)


def array_summary(nominal: DMA, found: ArrayCalibration) -> str:
    """What was changed, and what the checks showed."""
    fitted, rows = found.fitted, dict[str, str]()
    rows["frames"] = f"{found.num_frames:,} used, {found.num_skipped:,} skipped"
    rows["free to change"] = ", ".join(part.replace("_", "-") for part in found.learned)
    rows["test"] = (
        f"NMSE on unseen frames and states: nominal {_db(found.nominal_nmse)}, "
        f"fitted {_db(found.fitted_nmse)}"
    )
    rows["two halves"] = f"their fits differ by {_db(found.disagreement)}"
    if "responses" in fitted:
        table, own = nominal_and_fitted(nominal, found)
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
        rows["m"] = f"{verdict}; expected NMSE {in_db(calibration):.1f} dB"
        rows["phase ramps"] = _RAMPS[calibration.ramp]
    if not fitted:
        rows["result"] = "no model is better than the nominal one, which is kept"
    return _table(nominal.shape, rows, found.doubts)


def nominal_and_fitted(nominal: DMA, found: ArrayCalibration) -> tuple[torch.Tensor, torch.Tensor]:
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


def _db(ratio: float) -> str:
    return f"{10 * math.log10(max(ratio, 1e-30)):.1f} dB"
