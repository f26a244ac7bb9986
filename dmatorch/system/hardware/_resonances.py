"""Fit one resonance to each state of a measured element."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from dmatorch.system.hardware._checks import Values, checked

_MOST_VALUES = 2**21
_FEWEST_FREQUENCIES = 5
_GOOD_DB = -20.0  # A misfit below this is as good as measurements are,
_POOR_DB = -15.0  # and one above this leaves the gain unknown.
_MARGINS = (0.1, 0.05, 0.025)  # Around a band, as shares of its centre.
_EXPLAINS_DB = 6.0  # What a delay must take off the misfit to be named as its cause.


@dataclass(frozen=True, kw_only=True, eq=False)
class Resonances:
    """One resonance for each of S states. At the frequency f, state s responds with

        gain · f · narrowest / (f² − resonances[s]² − j · f · linewidths[s])

    where `narrowest` is the least linewidth of a state that resonates within the sweep. So
    `responses / gain` are weights, and that state's run along the Lorentzian circle.

    Attributes:
        resonances: `(S,)`, in hertz.
        linewidths: `(S,)`, the full widths at half power, in hertz.
        within_sweep: `(S,)`, which states resonate among the frequencies. Of the others, only
            a flank was seen, which says little of their linewidth.
        gain: the complex factor between a weight and a response.
        fitted: `(n, S)`, the model's responses at the measured frequencies.
        misfit_db: the power of what the model leaves, over that of the responses.
    """

    resonances: torch.Tensor
    linewidths: torch.Tensor
    within_sweep: torch.Tensor
    gain: complex
    fitted: torch.Tensor
    misfit_db: float

    @property
    def quality_factors(self) -> torch.Tensor:
        """Each state's Q `(S,)`: its resonance over its linewidth."""
        return self.resonances / self.linewidths


def fit_resonances(frequencies: Values, responses: Values) -> Resonances:
    """Fit `responses (n, S)` at rising `frequencies (n,)` in hertz, by least squares.

    >>> f = torch.linspace(27e9, 29e9, 21, dtype=torch.float64)[:, None]
    >>> fit = fit_resonances(f[:, 0], f / (f**2 - 28e9**2 - 1j * f * 0.56e9))
    >>> round(fit.quality_factors.item(), 3)
    50.0
    """
    return _fit(*_sweep(frequencies, responses), free_delay=False)[0]


def fit_near(
    frequencies: torch.Tensor, responses: torch.Tensor, band: torch.Tensor
) -> tuple[torch.Tensor, Resonances]:
    """Which `frequencies` lie near `band`, and the fit to those alone.

    Further away, a real element has other modes and its measurement has nulls. The margin is the
    widest of a few within which one resonance describes each state.
    """
    distance = torch.maximum(band.min() - frequencies, frequencies - band.max()) / band.mean()
    least = distance.sort().values[: 2 * _FEWEST_FREQUENCIES][-1].item()
    fits = []
    for margin in _MARGINS:
        near = distance <= max(margin, least)
        fits.append((near, fit := fit_resonances(frequencies[near], responses[near])))
        if fit.misfit_db < _GOOD_DB or _delay(frequencies[near], responses[near], fit):
            return fits[-1]
    return min(fits, key=lambda pair: pair[1].misfit_db)


def diagnose(frequencies: Values, responses: Values, fit: Resonances) -> str | None:
    """What to tell the owner of a measurement that `fit` describes poorly."""
    seen = f"one resonance for each state leaves a misfit of {fit.misfit_db:.1f} dB"
    if delay := _delay(frequencies, responses, fit):
        return f"{seen}, as the reference plane is off: add {delay:.4g} s to the stated delay"
    return f"{seen}, which no delay explains" if fit.misfit_db > _POOR_DB else None


def _delay(frequencies: Values, responses: Values, fit: Resonances) -> float | None:
    """The delay that accounts for the misfit, if one does."""
    if fit.misfit_db < _GOOD_DB:
        return None
    moved, delay = _fit(*_sweep(frequencies, responses), free_delay=True)
    return delay if moved.misfit_db < min(fit.misfit_db - _EXPLAINS_DB, _POOR_DB) else None


def _sweep(frequencies: Values, responses: Values) -> tuple[np.ndarray, np.ndarray]:
    hertz = checked("frequencies", frequencies, ("n",), real=True).double().numpy(force=True)
    values = (
        checked("responses", responses, (len(hertz), "S")).to(torch.complex128).numpy(force=True)
    )
    if len(hertz) < _FEWEST_FREQUENCIES or hertz[0] <= 0 or (np.diff(hertz) <= 0).any():
        raise ValueError(
            f"a resonance is fitted to at least {_FEWEST_FREQUENCIES} rising frequencies above 0, "
            f"got {len(hertz)} from {hertz[0]:g} to {hertz[-1]:g}"
        )
    if values.size > _MOST_VALUES:
        raise ValueError(f"responses is too large: the limit is {_MOST_VALUES:,} values")
    if not values.any():
        raise ValueError("responses must not be all zero")
    return hertz, values


def _fit(hertz: np.ndarray, values: np.ndarray, *, free_delay: bool) -> tuple[Resonances, float]:
    from scipy import sparse
    from scipy.optimize import least_squares

    # In these units the sweep is 1 wide, and the largest response is 1.
    span, peak, S = hertz[-1] - hertz[0], np.abs(values).max(), values.shape[1]
    f, y = hertz[:, None] / span, values / peak
    offsets = f - f.mean()

    def model(x: np.ndarray) -> np.ndarray:
        strength = complex(*x[:2]) * np.exp(-1j * free_delay * x[2] * offsets)
        centres, widths = x[3 : 3 + S] + f.mean(), np.exp(x[3 + S :].clip(-20, 20))
        return strength * f / (f**2 - centres**2 - 1j * f * widths)

    # Start from the magnitudes, which no delay changes: each peak, and the strongest one's width.
    power = np.abs(y) ** 2
    above_half = power[:, power.max(0).argmax()] > 0.5
    width = np.gradient(f[:, 0])[above_half].sum()
    x = np.concatenate([[1, 0, 0], offsets[power.argmax(0), 0], np.full(S, math.log(width))])
    products = (y * model(x).conj()).sum(1)
    if free_delay:
        slopes = math.pi * np.linspace(-1, 1, 2049) * min(len(f) - 1, 256)
        x[2] = max(slopes, key=lambda slope: abs(products @ np.exp(1j * slope * offsets[:, 0])))
    strength = np.vdot(start := model(x), y) / np.vdot(start, start)
    x[:2] = strength.real, strength.imag

    own = sparse.kron(np.ones((len(f), 1)), sparse.kron(sparse.eye(S), np.ones((2, 1))))
    x = least_squares(
        lambda x: np.ascontiguousarray(model(x) - y).view(float).ravel(),
        x,
        jac_sparsity=sparse.hstack([np.ones((2 * y.size, 3)), own, own]),
        max_nfev=60,
    ).x

    centres, widths = np.abs(x[3 : 3 + S] + f.mean()), np.exp(x[3 + S :].clip(-20, 20))
    within = (centres >= f[0]) & (centres <= f[-1])
    narrowest = widths[within].min() if within.any() else widths[power.max(0).argmax()]
    misfit = np.mean(np.abs(model(x) - y) ** 2) / power.mean()
    return Resonances(
        resonances=torch.from_numpy(centres * span),
        linewidths=torch.from_numpy(widths * span),
        within_sweep=torch.from_numpy(within),
        gain=complex(peak * complex(*x[:2]) / narrowest),
        fitted=torch.from_numpy(peak * model(x)),
        misfit_db=10 * math.log10(max(misfit, 1e-30)),
    ), float(x[2] / (math.tau * span))
