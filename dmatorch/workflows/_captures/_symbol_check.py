"""Whether the symbols are the pilots and lie on the grid, and whether they turn with time."""

import math
from typing import NamedTuple

import torch

from dmatorch.receivers import closed_form
from dmatorch.system import PSK, QAM, Constellation
from dmatorch.workflows._captures._noise import FALSE_ALARM, Noise, energy, spread

_TRIED_FRAMES, _TRIED_SYMBOLS = 16, 24
_GRIDS = tuple(map(QAM, (4, 16, 64, 256)))


def check_symbols(
    x: torch.Tensor, pilots: torch.Tensor, qam: Constellation | None, noise: Noise
) -> str | None:
    """How `x (B, T)`, each frame's symbols times a gain plus `noise`, departs from the model."""
    (B, T), count = x.shape, pilots.shape[-1]
    pilots = pilots.expand(B, -1)
    if offset := _check_offset(x, pilots, qam, noise):
        return offset
    if excess := _distance(x[:, :count], pilots).excess_db(noise):
        return (
            f"the first {count} symbols are {excess:.1f} dB further from the pilots than noise "
            "would put them; check the pilots' count and values"
        )
    if count == T:
        return None
    if B >= 10 and _next_is_steady(x / _gain(x[:, :count], pilots), count):
        return (
            f"symbol {count + 1} is the same in every frame, as a pilot would be, but is taken "
            "for data; check the pilots' count"
        )
    if qam is None or not (excess := _off_grid(x, pilots, qam).excess_db(noise)):
        return None
    blur = float((noise.variance / x.abs().square().mean(1)).median())
    fitting = (
        f"they fit {other.order}-QAM, so check --qam"
        for other in _GRIDS
        if other.order * blur < 0.5 and not _off_grid(x, pilots, other).excess_db(noise)
    )
    unknown = "another constellation, pilots on another scale or phase noise would do this"
    return (
        f"the symbols are {excess:.1f} dB further from {qam.order}-{type(qam).__name__} than "
        f"noise would put them; {next(fitting, unknown)}"
    )


def _next_is_steady(s: torch.Tensor, count: int) -> bool:
    """Whether the symbol after the pilots never changes, though not all frames are the same."""
    change = (s[1:] - s[:-1]).abs().square().mean(0)[count:]
    power = s.abs().square().mean(0)[count:]
    return bool(change[0] < 0.2 * power[0] and change.max() > power.mean())


def _gain(x: torch.Tensor, known: torch.Tensor) -> torch.Tensor:
    return (x * known.conj()).sum(-1, keepdim=True) / known.abs().square().sum(-1, keepdim=True)


def _distance(x: torch.Tensor, known: torch.Tensor) -> Noise:
    freedom = x.shape[1] - 1
    return Noise(energy(x - _gain(x, known) * known) / max(freedom, 1), freedom)


def _off_grid(x: torch.Tensor, pilots: torch.Tensor, qam: Constellation) -> Noise:
    estimate = closed_form(x[:, None, :, None], x.new_ones(1, 1), pilots, constellation=qam)
    return _distance(x, torch.cat([pilots, qam.nearest(estimate.symbols[:, pilots.shape[1] :])], 1))


class _Fit(NamedTuple):
    turns: torch.Tensor  # (B,), a symbol
    left: Noise
    cost: float  # The nats that it takes to describe the symbols this way, less a constant.


def _check_offset(
    x: torch.Tensor, pilots: torch.Tensor, qam: Constellation | None, noise: Noise
) -> str | None:
    """An offset is named if turning it back puts the symbols on a grid, and nothing else does."""
    frames = spread(len(x), _TRIED_FRAMES)
    x, pilots, noise = x[frames], pilots[frames], Noise(noise.variance[frames], noise.freedom)
    blur = float((noise.variance / x.abs().square().mean(1)).median())
    grids = dict.fromkeys((*_GRIDS, PSK(8)) if qam is None else (qam, *_GRIDS, PSK(8)))
    alphabets = [grid for grid in grids if grid.order * blur < 0.5]
    count, T = pilots.shape[1], x.shape[1]
    # A slow turn shows only across a long frame, and a fast one only between close symbols.
    windows = [(end, stride) for end in {T, count} for stride in {1, -(-end // _TRIED_SYMBOLS)}]
    for end, stride in sorted(windows, key=lambda window: (-window[0], window[1])):
        part, known = (value[:, :end:stride][:, :_TRIED_SYMBOLS] for value in (x, pilots))
        if part.shape[1] < 3 or not alphabets:
            continue
        tried = alphabets if end > count else alphabets[:1]
        still = min((_fit(part, known, a, noise, turning=False) for a in tried), key=_cost)
        if not still.left.excess_db(noise) and still.cost < math.log(0.5) * part[:, 1:].numel():
            continue
        best = min((_fit(part, known, a, noise, turning=True) for a in tried), key=_cost)
        turns = float(best.turns.abs().median())
        # Quarter turns map a grid onto itself, so they may as well be wrong pilots.
        by_quarters = turns > 0.2 and abs(4 * turns - round(4 * turns)) < 0.01
        certain = best.cost < still.cost + math.log(FALSE_ALARM)
        if certain and not by_quarters and not best.left.excess_db(noise, margin=3):
            return (
                f"the symbols' phase turns by {turns / stride:.2g} of a turn from one to the next"
                + " (up to the constellation's symmetry)" * (count == 1)
                + ", so the carrier has a frequency offset; remove it from Y, or estimate it on an "
                "OFDM grid by adding --frequency-offset and the data's --qam"
            )
    return None


def _cost(fit: _Fit) -> float:
    return fit.cost


def _fit(
    x: torch.Tensor, pilots: torch.Tensor, alphabet: Constellation, noise: Noise, *, turning: bool
) -> _Fit:
    """The best of each frame's decisions under a range of offsets, or under none."""
    (B, T), count = x.shape, pilots.shape[1]
    time = torch.arange(T, dtype=torch.float64, device=x.device)
    turns = time.new_zeros(1)
    if turning:
        symmetry = alphabet.order if isinstance(alphabet, PSK) else 4
        reach = 0.5 if count > 1 else 0.5 / symmetry
        steps = math.ceil(8 * reach * T * math.sqrt(alphabet.order))
        turns = torch.linspace(-reach, reach, 2 * steps + 1, dtype=time.dtype, device=x.device)
    turns, head = turns.expand(B, -1).unsqueeze(-1), pilots.unsqueeze(1).expand(-1, len(turns), -1)
    known = head
    for _ in range(4):
        turned = x.unsqueeze(1) * torch.exp(-1j * math.tau * turns * time)
        s = turned / _gain(turned[..., : known.shape[-1]], known)
        known = torch.cat([head, alphabet.nearest(s[..., count:])], -1)
        if turning:  # One step of least squares on the slope of the phase.
            weight = known.abs().square()
            lever = time - (weight * time).sum(-1, True) / weight.sum(-1, True)
            slope = ((s * known.conj()).imag * lever).sum(-1, True)
            turns = turns + slope / (weight * lever.square()).sum(-1, True) / math.tau
    left = _distance(turned.flatten(0, 1), known.flatten(0, 1)).variance.reshape(B, -1)
    left, best = left.nan_to_num(math.inf).min(1)
    error = left.maximum(noise.variance) / x.abs().square().mean(1)
    each = (T - 1) * error.log() + (T - count) * math.log(alphabet.order)
    cost = float(each.sum()) + B * math.log(turns.shape[1])
    return _Fit(turns[..., 0].gather(1, best[:, None])[:, 0], Noise(left, T - 1), cost)
