"""A capture's SNR, and whether it fits the model, from the frames alone.

A frame's T × KP unfolding is s wᵀ plus white noise, whatever F is. What its leading singular pair
leaves gives the noise. Every other check sets some energy that should be noise against it.
"""

import math
from typing import NamedTuple

import torch
from scipy.special import fdtri

from dmatorch.receivers import closed_form
from dmatorch.system import QAM

_FALSE_ALARM = 1e-6
_MARGIN = 1.5  # The least excess over the noise that is reported, however many frames show it.
_FLOOR = 1e-6  # A misfit this far below the signal is rounding, as in a table of few digits.
_PRIOR_FLOOR = 1e-4  # A prior always assumes a little noise, and leaves that much unexplained.
_ROUNDING = 1e-14  # Of single-precision samples, in power.
_LEAST_SNR_DB = -6.0
_AXES = "check --axes; a channel or a carrier phase that drifts within a frame does this too"


class _Noise(NamedTuple):
    """Each frame's mean energy `(B,)` in `freedom` complex dimensions that should hold noise."""

    variance: torch.Tensor
    freedom: float

    def excess_db(self, other: "_Noise", margin: float = _MARGIN) -> float:
        """How far this lies above `other` over all frames; 0 if chance or the margin allow it."""
        if min(self.freedom, other.freedom) <= 0:
            return 0.0
        ratio = float(self.variance.sum() / other.variance.sum())
        # Frames of unequal noise count as fewer.
        frames = float(other.variance.sum().square() / other.variance.square().sum())
        chance = fdtri(2 * frames * self.freedom, 2 * frames * other.freedom, 1 - _FALSE_ALARM)
        return 10 * math.log10(ratio) if ratio > max(margin, 1.1 * chance) else 0.0


def measure_noise(
    y: torch.Tensor, F: torch.Tensor, stated_variance: float | None
) -> tuple[torch.Tensor, torch.Tensor]:
    """Each valid frame's received SNR in dB and noise variance; NaN if its size cannot tell."""
    y = y.to(torch.complex128)
    noise = _noise(y, F.to(y), _rank_one(y, 2)[2], stated_variance)
    power = _energy(y) / math.prod(y.shape[1:])
    variance = noise.variance.maximum(_ROUNDING * power)
    return 10 * (power / variance - 1).clamp_min(_ROUNDING).log10(), variance


def find_misfits(
    y: torch.Tensor,
    F: torch.Tensor,
    pilots: torch.Tensor,
    constellation: QAM | None,
    stated_variance: float | None,
    prior_residual: torch.Tensor | None,
) -> list[str]:
    """How valid frames `(B, K, T, P)` contradict F and the pilots, each shared or one a frame.

    `prior_residual (B,)` is the `residual` of a receiver with a prior, which may not fit them.
    """
    y, F, pilots = (value.to(torch.complex128) for value in (y, F, pilots))
    values, u, left = _rank_one(y, 2)
    noise = _floored(_noise(y, F, left, stated_variance), y)
    if noise.freedom == 0:
        return []
    w = torch.einsum("bt,bktp->bkp", u.conj(), y)
    if misfit := _check_rank_one(y, F, values, u, w, noise) or _check_level(y, noise):
        return [misfit]  # The other checks would rest on a wrong noise level.
    found = [_check_matrix(w, F, noise), _check_symbols(y, u, w, pilots, constellation, noise)]
    if stated_variance:
        found.append(_check_stated(_floored(_stated(y, stated_variance), y), noise))
    if prior_residual is not None and not any(found):
        found.append(_check_prior(y, prior_residual, noise))
    return [misfit for misfit in found if misfit]


def _noise(y: torch.Tensor, F: torch.Tensor, left: _Noise, stated: float | None) -> _Noise:
    """The best measure of the noise: what rank one `left`, what F leaves, or the `stated` one."""
    if left.freedom:
        return left
    if F.shape[-2] > F.shape[-1]:
        return _outside(y, F, 1)
    return _Noise(left.variance * math.nan, 0) if stated is None else _stated(y, stated)


def _stated(y: torch.Tensor, variance: float) -> _Noise:
    return _Noise(y.real.new_full((len(y),), variance), freedom=1e9)


def _check_rank_one(
    y: torch.Tensor,
    F: torch.Tensor,
    values: torch.Tensor,
    u: torch.Tensor,
    w: torch.Tensor,
    noise: _Noise,
) -> str | None:
    _, K, T, P = y.shape
    if min(T, K * P) == 1:
        return None
    cause = "a frame is not one symbol sequence times one channel"
    for axis, name in ((1, "K"), (3, "P")):
        # No other axis leaves less than the symbols' own, so this needs no margin.
        if noise.excess_db(_floored(_rank_one(y, axis)[2], y), margin=1):
            return f"{cause}, but would be with the symbols on its {name} axis; check --axes"
    # White noise has no large singular value, and is as strong outside F's columns as within.
    edge = (math.sqrt(T - 1) + math.sqrt(K * P - 1) + 3) ** 2
    second = float((values[:, -2] / noise.variance).median()) > edge
    rest = y - u[:, None, :, None] * w[:, :, None, :]
    outside = _floored(_outside(rest, F, (T - 1) / T), y)
    spare = max(1 - F.shape[-1] / P, 0)
    inside = _Noise(
        (noise.variance - spare * outside.variance) / (1 - spare), noise.freedom * (1 - spare)
    )
    return f"{cause} plus white noise; {_AXES}" if second or inside.excess_db(outside) else None


def _check_level(y: torch.Tensor, noise: _Noise) -> str | None:
    snr = _energy(y) / y[0].numel() / noise.variance - 1
    if snr.median() >= 10 ** (_LEAST_SNR_DB / 10):
        return None
    return "the frames are mostly noise, or their axes are mixed up; check --axes"


def _check_matrix(w: torch.Tensor, F: torch.Tensor, noise: _Noise) -> str | None:
    outside = _outside(w, F, 1)
    if not (excess := outside.excess_db(noise)):
        return None
    share = float(outside.variance.sum() * outside.freedom / _energy(w).sum())
    advice = "check F, the order of its rows, --values and --axes"
    if not _outside(w, F.conj(), 1).excess_db(noise):
        advice = "the conjugate of F fits, so conjugate F (or Y, if I and Q are mirrored)"
    return (
        f"no channel explains {100 * share:.2g}% of the signal through this F, which is "
        f"{excess:.1f} dB more than noise would leave; {advice}"
    )


def _check_stated(stated: _Noise, noise: _Noise) -> str | None:
    for excess, side in ((noise.excess_db(stated), "above"), (stated.excess_db(noise), "below")):
        if excess:
            return f"what the model leaves is {excess:.1f} dB {side} --noise-variance"
    return None


def _check_prior(y: torch.Tensor, residual: torch.Tensor, noise: _Noise) -> str | None:
    size = y[0].numel()
    share = (residual.square() - _PRIOR_FLOOR).clamp_min(0)
    if not (excess := _Noise(share * _energy(y) / size, size).excess_db(noise)):
        return None
    return (
        f"the prior's estimate leaves {excess:.1f} dB more than the noise, so the prior does not "
        "suit these channels; check --waveguide and the elements' order"
    )


def _check_symbols(
    y: torch.Tensor,
    u: torch.Tensor,
    w: torch.Tensor,
    pilots: torch.Tensor,
    qam: QAM | None,
    noise: _Noise,
) -> str | None:
    B, K, T, P = y.shape
    count = pilots.shape[-1]
    captured = _energy(w)
    signal = (captured - K * P * noise.variance).clamp_min(0)

    def departs(known: torch.Tensor) -> float:
        part = u[:, : known.shape[-1]]
        fit = (part * known.conj()).sum(-1, keepdim=True) / known.abs().square().sum(-1, True)
        # An entry of u has the variance σ² · captured / signal².
        energy = _energy(part - fit * known) * signal.square() / captured
        return _Noise(energy / max(part.shape[1] - 1, 1), part.shape[1] - 1).excess_db(noise)

    if excess := departs(pilots):
        return (
            f"the first {count} symbols are {excess:.1f} dB further from the pilots than noise "
            "would put them; check the pilots' count and values"
        )
    if count == T:
        return None
    identity = torch.eye(P, dtype=y.dtype)
    s = closed_form(y, identity, pilots).symbols
    steady = s.mean(0).abs().square() > 0.9 * s.abs().square().mean(0)
    if B >= 10 and steady[count] and not steady[count:].all():
        return (
            f"symbol {count + 1} is the same in every frame, as a pilot would be, but is taken "
            "for data; check the pilots' count"
        )
    if qam is None:
        return None
    known = qam.nearest(closed_form(y, identity, pilots, constellation=qam).symbols)
    known[:, :count] = pilots
    if excess := departs(known):
        return (
            f"the symbols are {excess:.1f} dB further from {qam.order}-QAM than noise would put "
            "them; check --qam, and that the pilots are on the scale of unit-energy symbols"
        )
    return None


def _rank_one(y: torch.Tensor, axis: int) -> tuple[torch.Tensor, torch.Tensor, _Noise]:
    """One unfolding's rising squared singular values, its leading vector, and what that leaves."""
    rows = y.movedim(axis, 1).flatten(2)
    freedom = (rows.shape[1] - 1) * (rows.shape[2] - 1)
    if rows.shape[1] <= rows.shape[2]:
        values, vectors = torch.linalg.eigh(rows @ rows.mH)
    else:
        vectors, values, _ = torch.linalg.svd(rows, full_matrices=False)
        values, vectors = values.flip(-1).square(), vectors.flip(-1)
    rest = values[:, :-1].sum(1).clamp_min(0)
    return values, vectors[..., -1], _Noise(rest / max(freedom, 1), freedom)


def _outside(x: torch.Tensor, F: torch.Tensor, share: float) -> _Noise:
    """What F's columns leave of `x (B, ..., P)`, a `share` of whose rows are independent."""
    rows, (P, N) = x.flatten(1, -2), F.shape[-2:]
    Q = torch.linalg.qr(F).Q
    freedom = share * rows.shape[1] * max(P - N, 0)
    return _Noise(_energy(rows - rows @ Q.conj() @ Q.mT) / (freedom or math.inf), freedom)


def _floored(noise: _Noise, y: torch.Tensor) -> _Noise:
    return _Noise(noise.variance.maximum(_FLOOR * _energy(y) / y[0].numel()), noise.freedom)


def _energy(x: torch.Tensor) -> torch.Tensor:
    return torch.view_as_real(x.resolve_conj()).square().flatten(1).sum(1)
