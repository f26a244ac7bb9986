"""Whether the symbols are the pilots and lie on the constellation, and what fits if they do not."""

import math
from collections.abc import Callable

import torch

from dmatorch._core.linalg import power
from dmatorch.receivers import OFDMReceiver
from dmatorch.system import PSK, QAM, Constellation, ResourceGrid, Sensing
from dmatorch.workflows._captures._noise import (
    Misfit,
    Noise,
    Sample,
    mean_power,
    of_frames,
    spread,
)

_TRIED_FRAMES, _TRIED_SYMBOLS, _TRIED_VALUES = 16, 32, 2**18
_WRONG_PILOTS = 0.02  # A share of their power that makes nonsense of G, which gets all of it.
_REACH = 0.12  # Of a turn a symbol. Quarter turns may as well be wrong pilots.


def check_symbols(
    x: torch.Tensor, pilots: torch.Tensor, constellation: Constellation | None, noise: Noise
) -> Misfit | None:
    """How `x (B, T)`, each frame's symbols times a gain plus `noise`, departs from the model."""
    count = pilots.shape[1]
    left = _distance(x[:, :count], pilots, None)
    if excess := left.excess_db(noise):
        seen = f"the first {count} symbols are {excess:.1f} dB further from the pilots"
        cause, limit = "check the pilots' count and values", _WRONG_PILOTS
    elif constellation and (
        excess := (left := _distance(x, pilots, constellation)).excess_db(noise)
    ):
        seen = f"the symbols are {excess:.1f} dB further from {name_of(constellation)}"
        cause = (
            "the data do not show why, but another constellation, pilots on another scale, phase "
            "noise or swapped axes would do this"
        )
        limit = constellation.spacing**2 / 24  # A quarter of what any symbols would leave.
        blur = float((noise.variance / mean_power(x)).median())
        if other := _other_order(
            constellation, blur, lambda qam: not _distance(x, pilots, qam).excess_db(noise)
        ):
            cause, limit = other, 0
    else:
        return None
    if turns := _turns_a_symbol(x, pilots, constellation, noise):
        cause = (
            f"they fit once their phase is turned back by {turns:.2g} of a turn a symbol, so the "
            "carrier has a frequency offset; remove it from Y, or add --frequency-offset and --qam"
        )
    fatal = ((left.variance - noise.variance) / mean_power(x)).median() > limit
    return Misfit(f"{seen} than noise would put them; {cause}", bool(fatal))


def check_grid_symbols(
    sample: Sample, grid: ResourceGrid, constellation: Constellation, noise: Noise
) -> Misfit | None:
    """The same on a grid, where the receiver judges it: a frame that does not fit is invalid."""
    most = min(_TRIED_FRAMES, _TRIED_VALUES // sample.frames[0].numel())
    frames = spread(len(sample.frames), most)
    y, sensing, noise = sample.frames[frames], of_frames(sample.sensing, frames), noise.of(frames)
    if sensing.num_samples < sensing.num_elements:  # The symbols do not depend on F.
        sensing = Sensing(torch.eye(sensing.num_samples, dtype=y.dtype, device="cpu"))

    def offsets(alphabet: Constellation, search: bool) -> torch.Tensor | None:
        """Those of the valid frames, if most frames are valid."""
        with torch.device("cpu"):
            layer = OFDMReceiver(y[0, 0], grid, constellation=alphabet, frequency_offset=search)
        found = layer(y, training_matrix=sensing, noise_variance=noise.variance)
        return found.frequency_offset[found.valid] if found.valid.double().mean() > 0.5 else None

    if offsets(constellation, False) is not None:
        return None
    seen = f"the symbols do not fit the pilots and {name_of(constellation)}"
    if (turns := offsets(constellation, True)) is not None:
        size = f"{turns.abs().median(0).values.max():.2g} of a turn a symbol"
        return Misfit(f"{seen}, but do with an offset of {size}; add --frequency-offset", True)
    blur = grid.num_users * float((noise.variance / mean_power(y)).median()) / y.shape[-1]
    if other := _other_order(constellation, blur, lambda qam: offsets(qam, False) is not None):
        return Misfit(f"{seen}; {other}", True)
    unknown = (
        "the data do not show why, but wrong pilots, pilots too far apart, another constellation, "
        "phase noise or an offset beyond the search would do this"
    )
    return Misfit(f"{seen}; {unknown}", True)


def name_of(constellation: Constellation) -> str:
    """Such as 16-QAM."""
    return f"{constellation.order}-{type(constellation).__name__}"


def _other_order(given: Constellation, blur: float, fits: Callable[[QAM], bool]) -> str | None:
    """Any symbols fit a constellation that the noise blurs, so only coarser ones are tried."""
    for other in map(QAM, (4, 16, 64, 256)):
        if other.order * blur < 0.5 and name_of(other) != name_of(given) and fits(other):
            return f"they fit {name_of(other)}, so check --qam"
    return None


def _distance(x: torch.Tensor, pilots: torch.Tensor, alphabet: Constellation | None) -> Noise:
    """What the best gain leaves of `x (..., T)` around the pilots and the nearest points."""
    count = pilots.shape[-1]
    known = pilots.expand(*x.shape[:-1], -1)
    gain = _gain(x[..., :count], known)
    if alphabet is not None:
        for _ in range(3):
            known = torch.cat([known[..., :count], alphabet.nearest(x[..., count:] / gain)], -1)
            gain = _gain(x, known)
    freedom = x.shape[-1] - 1
    return Noise(power(x - gain * known).sum(-1) / max(freedom, 1), freedom)


def _gain(x: torch.Tensor, known: torch.Tensor) -> torch.Tensor:
    return (x * known.conj()).sum(-1, keepdim=True) / power(known).sum(-1, keepdim=True)


def _turns_a_symbol(
    x: torch.Tensor, pilots: torch.Tensor, alphabet: Constellation | None, noise: Noise
) -> float | None:
    """The offset of all frames that leaves only noise, or a twentieth of the misfit."""
    frames = spread(len(x), _TRIED_FRAMES // 2)
    T = min(x.shape[1] if alphabet else pilots.shape[1], _TRIED_SYMBOLS)
    x, pilots, noise = x[frames, :T], pilots[frames, :T], noise.of(frames)
    if T < 3:
        return None
    reach = min(_REACH, 0.5 / alphabet.order) if isinstance(alphabet, PSK) else _REACH
    steps = math.ceil(32 * reach * T * math.sqrt(alphabet.order if alphabet else 4))
    turns = torch.linspace(-reach, reach, 2 * steps + 1, dtype=torch.float64, device="cpu")
    time = torch.arange(T, device="cpu")
    left = _distance(x * torch.exp(-1j * math.tau * turns[:, None, None] * time), pilots, alphabet)
    best = int(left.variance.sum(1).argmin())
    before, after = (Noise(left.variance[place], left.freedom) for place in (steps, best))
    fits = not after.excess_db(noise) or 20 * after.variance.sum() < before.variance.sum()
    return float(turns[best]) if fits and before.excess_db(after) else None
