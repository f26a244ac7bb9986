"""Whether frames fit the model: each check sets some energy that should be noise against it.

A cause is named only if the frames fit once it is undone.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from dmatorch._core.checks import check_complex
from dmatorch._core.linalg import energy, phase_ramp, power
from dmatorch._core.repeats import even_sample
from dmatorch.receivers import Estimate, OFDMReceiver
from dmatorch.system import PSK, QAM, Constellation, ResourceGrid, Sensing, as_sensing
from dmatorch.workflows._captures._sample import (
    Link,
    LowRank,
    Noise,
    Sample,
    mean_power,
    of_frames,
    of_subcarriers,
    outside,
    spread,
    unfolded,
)

_GROSS = 0.1  # A misfit of this share of the signal leaves no estimate worth having.
_FAINT = 0.25  # Above this SNR, even a tiny frame holds a signal.
_PRIOR_FLOOR = 1e-4  # A prior always assumes a little noise, and leaves that much unexplained.
_CHECKED_VALUES, _CHECKED_FRAMES = 2**21, 500
_TRIED_VALUES, _TRIED_FRAMES, _TRIED_SYMBOLS = 2**20, 16, 32
_WRONG_PILOTS = 0.02  # A share of their power that makes nonsense of G, which gets all of it.
_REACH = 0.12  # Of a turn a symbol. Quarter turns may as well be wrong pilots.
_UNKNOWN = (
    "the data do not show why, but wrong or sparse pilots, another constellation, phase noise, a "
    "large offset or swapped axes would do this"
)


class Misfit(NamedTuple):
    """What was seen, and whether it makes nonsense of the estimates."""

    text: str
    fatal: bool = True


@torch.no_grad()
def find_misfits(
    y: torch.Tensor,
    training_matrix: torch.Tensor | Sensing,
    pilots: torch.Tensor | ResourceGrid,
    *,
    constellation: Constellation | None = None,
    noise_variance: float | None = None,
    estimate: Estimate | None = None,
) -> list[str]:
    """How frames contradict what is said of them, one sentence for each misfit.

    A sentence names a cause only if the data show it. Up to 500 evenly spread frames are checked;
    those that are all zero or not finite are passed over. The arguments are those of
    `estimate_capture`. `estimate`, what a receiver with a prior or an `OFDMReceiver` made of these
    frames, is checked too.

    >>> from dmatorch import LorentzianBeamformer, Scenario, transmit
    >>> F, (H, m, s) = LorentzianBeamformer(32, 16)().detach(), Scenario().draw(20)
    >>> y = transmit(H, m, s, F, noise_variance=0.1)
    >>> "the conjugate of F fits" in find_misfits(y, F.conj(), s[0, :1])[0]
    True
    """
    link = Link(as_sensing(training_matrix), pilots, constellation, noise_variance)
    link.check(check_complex("y", y, "KTM").shape)
    if not len(index := link.usable(y).nonzero().flatten()):
        raise ValueError(f"none of the {len(y):,} frames is valid, so there is nothing to check")
    index = index[to_check(index, y.shape)]
    return [misfit.text for misfit in diagnose(Sample(y[index], link, index), estimate)]


def to_check(numbers: torch.Tensor, shape: tuple[int, ...]) -> torch.Tensor:
    """Which of these frames of a capture of this shape are examined for a cause."""
    most = min(_CHECKED_FRAMES, _CHECKED_VALUES // math.prod(shape[1:]))
    return even_sample(numbers, max(most, 1))


def contradicted(sample: Sample, estimate: Estimate) -> torch.Tensor:
    """The places of the frames whose estimate misses a tenth of the signal, beyond their noise."""
    left, noise = sample.left_by(estimate), sample.noise
    clear = left.variance > max(left.chance(noise), 2 * sample.slack) * noise.variance
    return sample.index[clear & (left.share(noise, sample.y) > _GROSS)]


def diagnose(sample: Sample, estimate: Estimate | None) -> list[Misfit]:
    """The misfits of a `sample`, and of the `estimate` of its link's frames."""
    noise, grid = sample.noise, sample.link.grid
    if not noise.freedom:
        return []
    if misfit := _check_band(sample) or _check_rank(sample):
        return [misfit]  # The other checks would rest on a wrong noise level.
    found = []
    if sample.fit.strength.median() > 1:  # A signal near the noise has no vector of its own.
        w = sample.fit.vector.conj().unsqueeze(-2) @ sample.y  # The strongest user's samples.
        found = [_check_matrix(sample, w), _check_symbols(sample, w)]
    if not any(found) and grid is not None:
        found.append(_check_grid_symbols(sample, grid, estimate))
    elif not any(found) and estimate is not None:
        left = sample.left_by(estimate, _PRIOR_FLOOR)
        if excess := left.excess_db(noise):
            text = f"the prior does not suit: it leaves {excess:.1f} dB more than the noise"
            found.append(Misfit(text, _gross(left, noise, sample.y)))
    if (variance := sample.link.noise_variance) is not None:
        stated = Noise(torch.full_like(noise.variance, variance)).floored(sample.y)
        if excess := noise.excess_db(stated) - stated.excess_db(noise, 1.5 * sample.slack):
            found.append(Misfit(f"the noise is {excess:+.1f} dB from --noise-variance", False))
    return [misfit for misfit in found if misfit]


def _gross(left: Noise, noise: Noise, y: torch.Tensor, limit: float = _GROSS) -> bool:
    return bool(left.share(noise, y).median() > limit)


def _cured(before: Noise, after: Noise, noise: Noise) -> bool:
    """Whether a change leaves only `noise`, or a twentieth of what there was."""
    gone = not after.excess_db(noise) or 20 * after.variance.sum() < before.variance.sum()
    return bool(gone and before.excess_db(after))


def _check_band(sample: Sample) -> Misfit | None:
    """Whether the signal is on the subcarriers in use. A steady tone on an empty one may stay."""
    y = sample.frames
    level = power(y - y.mean(2, keepdim=True)).mean((2, 3)) / sample.noise.variance[:, None]
    busy = level.median(0).values > 2 + 8 / math.sqrt(y[0, 0].numel())
    wrong = torch.where(sample.used, (y == 0).all((0, 2, 3)), busy)
    if not wrong.any():
        return None
    first = wrong.byte().argmax()
    return Misfit(f"subcarrier {first} (from 0) is empty in only Y or the grid; check their order")


def _check_rank(sample: Sample) -> Misfit | None:
    """Whether the sample's fit leaves white noise, and what the frames are if it does not."""
    y, fit, noise = sample.y, sample.fit, sample.noise
    if not fit.left.freedom:
        return None
    (T, M), beside = y.shape[2:], outside(y, sample.sensing).floored(y)
    others = [noise, beside, sample.fitted(y, more=1).left]  # Each is noise, if the model holds.
    coloured = not fit.white or noise.excess_db(beside)
    if sample.link.grid is None:
        each = LowRank(y)
        others.append(apart := each.left.floored(y))
        # The fit of a small matrix takes much of its noise along.
        if noise.excess_db(apart, margin=1.5 if min(T, M) > 3 else 2.5):
            coloured, vector = True, each.vector
            drifting = power((vector[:, 1:] * vector[:, :-1].conj()).sum(-1)).median() > 0.8
            if each.white and not (drifting or apart.excess_db(beside)):
                return Misfit(
                    "the data differ from subcarrier to subcarrier: for OFDM, give the resource "
                    "grid or add --ofdm, and if K counts frames, check --axes"
                )
        for axis, name in ((0, "B"), (1, "K"), (3, "P")):
            other = LowRank(turned := unfolded(y.transpose(axis, 2)))
            # None leaves less than the symbols' own axis, so they need no margin.
            if other.white and noise.excess_db(other.left.floored(turned), margin=1):
                return Misfit(f"the frames fit with the symbols on Y's axis {name}; check --axes")
    if not coloured:
        if fit.strength.max() <= 1 and (mean_power(y) / noise.variance).median() < 1 + _FAINT:
            return Misfit("the frames hold no signal above the noise; check --axes")
        return None
    if (spare := T - sample.rank) > 1:  # Taking the mean off takes one symbol's noise along.
        varying = sample.fitted(y - y.mean(2, keepdim=True))
        left = Noise(varying.left.variance * spare / (spare - 1), varying.left.freedom).floored(y)
        if varying.white and noise.excess_db(left, margin=1):
            text = "the frames fit without a DC offset or tone; remove it, or zero its subcarrier"
            return Misfit(text, _gross(noise, left, y))
    least = min((one for one in others if one.freedom), key=lambda one: float(one.variance.mean()))
    text = (
        f"the frames are not {sample.rank} user(s) in white noise; the data do not show why, but "
        "an interferer, drifting timing, a moving channel, unequal noise or swapped axes would"
    )
    return Misfit(text, _gross(noise, least, y))


def _check_matrix(sample: Sample, w: torch.Tensor) -> Misfit | None:
    """How `w (B, K, 1, M)`, which should be channels through F plus noise, departs from F."""
    beside, noise = outside(w, sample.sensing), sample.noise
    if not (excess := beside.excess_db(noise, 1.5 * sample.slack)):
        return None
    seen = f"F leaves {excess:.1f} dB more of the signal than noise would"
    # As much again lies inside F's columns, and least squares magnifies it in G.
    fatal, ratios = _gross(beside, noise, w, _GROSS / 3), beside.variance / noise.variance
    worst = ratios.argsort(descending=True)[:_TRIED_FRAMES]
    worst = worst[ratios[worst].square() >= ratios.max()]  # The fault may be in few frames.
    w, sensing = w[worst], of_frames(sample.sensing, worst)
    states = w.unflatten(-1, (sensing.num_states, sensing.num_chains))
    changes = {
        "the conjugate of F fits, so conjugate F or Y": states.conj(),
        "it fits with the order of its rows reversed": states.flip(-2),
        "it fits with the order of its rows moved up by one": states.roll(1, -2),
        "it fits with the order of its rows moved down by one": states.roll(-1, -2),
        "it fits if the samples run chain by chain": w.unflatten(-1, (sensing.num_chains, -1)).mT,
        "it fits once a frequency offset from state to state is removed": _derotated(w, sensing),
    }
    for cause, changed in changes.items():
        if _cured(beside.of(worst), outside(changed.reshape(w.shape), sensing), noise.of(worst)):
            throughout = ratios.median().square() > ratios[worst].median()
            return Misfit(f"{seen}; {cause}", fatal or bool(throughout))
    advice = "if the array was set to F, describe it with --array and run dmatorch calibrate"
    return Misfit(f"{seen}; {advice}", fatal)


def _derotated(w: torch.Tensor, sensing: Sensing) -> torch.Tensor:
    """Each frame without the turn from state to state that keeps most of it out of F's columns."""
    P, C, N = sensing.num_states, sensing.num_chains, sensing.num_elements
    band, size, frames = spread(w.shape[1], _TRIED_VALUES // (P * C * N)), 1024 * P, []
    basis = torch.linalg.qr(of_subcarriers(sensing, band).matrix).Q.conj()
    for place, frame in enumerate(w):
        products = frame[band].mT * (basis[place] if sensing.batch_shape else basis)
        spectra = torch.fft.fft(products.unflatten(-2, (P, C)).sum(-2), 2 * P, dim=-2)
        lags = torch.fft.ifft(power(spectra).sum((0, 2)))[:P]
        turns = torch.fft.fft(lags, size).real.argmax().double() / size
        frames.append(frame * phase_ramp(-turns, P).repeat_interleave(C))
    return torch.stack(frames)


def _check_symbols(sample: Sample, w: torch.Tensor) -> Misfit | None:
    """How the symbols that go with `w` depart from the pilots or the constellation."""
    pilots, given, noise = sample.link.pilots, sample.link.constellation, sample.noise
    if isinstance(pilots, ResourceGrid):
        return None
    pilots, captured = pilots.to(w).expand(len(w), -1), energy(w, 3)
    signal = (captured - w[0].numel() * noise.variance).maximum(1e-3 * captured)
    # An entry of the leading vector has the variance σ² · captured / signal².
    x = sample.fit.vector[:, 0] * (signal / captured.sqrt()).unsqueeze(1)
    if excess := (left := _distance(x, pilots, None)).excess_db(noise):
        seen = f"the first {pilots.shape[1]} symbols are {excess:.1f} dB further from the pilots"
        cause, limit = "check the pilots' count and values", _WRONG_PILOTS
    elif given and (excess := (left := _distance(x, pilots, given)).excess_db(noise)):
        seen = f"the symbols are {excess:.1f} dB further from {name_of(given)}"
        blur = float((noise.variance / mean_power(x)).median())
        other = _other_order(
            given, blur, lambda qam: not _distance(x, pilots, qam).excess_db(noise)
        )
        # Any symbols would leave four times this limit.
        cause, limit = (other, 0) if other else (_UNKNOWN, given.spacing**2 / 24)
    else:
        return None
    if turns := _turns_a_symbol(x, pilots, given, noise):
        cause = f"they fit a frequency offset of {turns:.2g} turn a symbol; add --frequency-offset"
    fatal = ((left.variance - noise.variance) / mean_power(x)).median() > limit
    return Misfit(f"{seen} than noise would put them; {cause}", bool(fatal))


def _check_grid_symbols(
    sample: Sample, grid: ResourceGrid, estimate: Estimate | None
) -> Misfit | None:
    """The same on a grid, where the receiver judges it: a frame that does not fit is invalid."""
    if estimate is not None and estimate.valid[sample.index].double().mean() > 0.5:
        return None
    most = min(_TRIED_FRAMES, _TRIED_VALUES // 4 // sample.frames[0].numel())
    some, given = spread(len(sample.frames), most), sample.link.constellation
    y, sensing, noise = sample.frames[some], sample.link.of(some).sensing, sample.noise.of(some)
    if sensing.num_samples < sensing.num_elements:  # The symbols do not depend on F.
        sensing = Sensing(torch.eye(sensing.num_samples, dtype=y.dtype, device="cpu"))

    def offsets(alphabet: Constellation, search: bool = False) -> torch.Tensor | None:
        """Those of the valid frames, if most frames are valid."""
        with torch.device("cpu"):
            layer = OFDMReceiver(y[0, 0], grid, constellation=alphabet, frequency_offset=search)
        found = layer(y, training_matrix=sensing, noise_variance=noise.variance)
        return found.frequency_offset[found.valid] if found.valid.double().mean() > 0.5 else None

    assert given is not None
    if offsets(given) is not None:
        return None
    seen = f"the symbols do not fit the pilots and {name_of(given)}"
    if (turns := offsets(given, search=True)) is not None:
        size = f"{turns.abs().median(0).values.max():.2g} of a turn a symbol"
        return Misfit(f"{seen}, but do with an offset of {size}; add --frequency-offset")
    blur = grid.num_users * float((noise.variance / mean_power(y)).median()) / y.shape[-1]
    other = _other_order(given, blur, lambda qam: offsets(qam) is not None)
    return Misfit(f"{seen}; {other or _UNKNOWN}")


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
    """What the best gain leaves of `x (..., T)` around the pilots, and around the nearest points
    of an `alphabet`."""
    known = pilots = pilots.expand(*x.shape[:-1], -1)
    if alphabet is not None:
        for _ in range(3):
            data = alphabet.nearest(x[..., pilots.shape[-1] :] / _gain(x, known))
            known = torch.cat([pilots, data], -1)
    error, freedom = x[..., : known.shape[-1]] - _gain(x, known) * known, known.shape[-1] - 1
    return Noise(power(error).sum(-1) / max(freedom, 1), freedom)


def _gain(x: torch.Tensor, known: torch.Tensor) -> torch.Tensor:
    """The least-squares gain from the `known` symbols to the first of `x`."""
    return (torch.linalg.vecdot(known, x[..., : known.shape[-1]]) / energy(known, 1)).unsqueeze(-1)


def _turns_a_symbol(
    x: torch.Tensor, pilots: torch.Tensor, alphabet: Constellation | None, noise: Noise
) -> float | None:
    """The frequency offset of all frames, if there is one without which their symbols fit."""
    some = spread(len(x), _TRIED_FRAMES // 2)
    if (T := min(x.shape[1] if alphabet else pilots.shape[1], _TRIED_SYMBOLS)) < 3:
        return None
    reach = min(_REACH, 0.5 / alphabet.order) if isinstance(alphabet, PSK) else _REACH
    steps = math.ceil(32 * reach * T * math.sqrt(alphabet.order if alphabet else 4))
    turns = torch.linspace(-reach, reach, 2 * steps + 1, dtype=torch.float64, device="cpu")
    left = _distance(x[some, :T] * phase_ramp(-turns, T)[:, None], pilots[some, :T], alphabet)
    best = int(left.variance.sum(1).argmin())
    return float(turns[best]) if _cured(left.of(steps), left.of(best), noise.of(some)) else None
