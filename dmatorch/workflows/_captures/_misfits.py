"""Whether frames fit the model: each check sets some energy that should be noise against it.

A cause is named only if the frames fit once it is undone.
"""

import math
from collections.abc import Callable

import torch

from dmatorch._core.checks import check_complex, check_positive
from dmatorch._core.linalg import energy, power
from dmatorch._core.repeats import even_sample
from dmatorch.receivers import Estimate, OFDMReceiver
from dmatorch.system import PSK, QAM, Constellation, ResourceGrid, Sensing, as_sensing
from dmatorch.workflows._captures._noise import (
    LowRank,
    Misfit,
    Noise,
    Pilots,
    Sample,
    mean_power,
    of_frames,
    of_subcarriers,
    outside,
    pilots_of,
    spread,
    unfolded,
    usable_frames,
)

GROSS = 0.1  # A misfit of this share of the signal leaves no estimate worth having.
_FAINT = 0.25  # Above this SNR, even a tiny frame holds a signal.
_PRIOR_FLOOR = 1e-4  # A prior always assumes a little noise, and leaves that much unexplained.
_CHECKED_VALUES, _CHECKED_FRAMES, _CHECKED_SUBCARRIERS = 2**21, 500, 256
_TRIED_VALUES, _TRIED_FRAMES, _TRIED_SYMBOLS = 2**20, 16, 32
_WRONG_PILOTS = 0.02  # A share of their power that makes nonsense of G, which gets all of it.
_REACH = 0.12  # Of a turn a symbol. Quarter turns may as well be wrong pilots.
_UNKNOWN = (
    "the data do not show why, but wrong or sparse pilots, another constellation, phase noise, a "
    "large offset or swapped axes would do this"
)
_OTHER_DATA = (
    "the data differ from subcarrier to subcarrier: for OFDM, give the resource grid or add "
    "--ofdm, and if K counts frames, check --axes"
)
_STEADY_TONE = (
    "the frames fit once a DC offset or another steady tone is removed; take it out of Y, or set "
    "its subcarrier to zero"
)
_NOT_WHITE = (
    "the frames are not {} user(s) in white noise; the data do not show why, but an interferer, "
    "drifting timing, a moving channel, unequal noise or swapped axes would do this"
)


@torch.no_grad()
def find_misfits(
    y: torch.Tensor,
    training_matrix: torch.Tensor | Sensing,
    pilots: Pilots,
    *,
    constellation: Constellation | None = None,
    noise_variance: float | None = None,
    estimate: Estimate | None = None,
) -> list[str]:
    """How frames contradict what is said of them, one sentence for each misfit.

    A sentence names a cause only if the data show it. Up to 500 evenly spread frames are checked;
    those that are all zero or not finite are passed over.

    Args:
        y: frames `(B, K, T, M)`.
        training_matrix: F `(P, N)` or `(B, P, N)`, or a `Sensing`.
        pilots: the first symbols `(count,)` or `(B, count)`, or an OFDM frame's `ResourceGrid`.
        constellation: that of the data. A grid needs one.
        noise_variance: what the noise is believed to be.
        estimate: what a receiver with a prior, or an `OFDMReceiver`, made of these frames. It is
            then checked too.

    >>> from dmatorch import LorentzianBeamformer, Scenario, transmit
    >>> F, (H, m, s) = LorentzianBeamformer(32, 16)().detach(), Scenario().draw(20)
    >>> y = transmit(H, m, s, F, noise_variance=0.1)
    >>> find_misfits(y, F, s[0, :1])
    []
    >>> "the conjugate of F fits" in find_misfits(y, F.conj(), s[0, :1])[0]
    True
    """
    sensing = as_sensing(training_matrix)
    check_link(check_complex("y", y, "KTM").shape, sensing, pilots, constellation, noise_variance)
    index = usable_frames(y, sensing, pilots).nonzero().flatten()
    if not len(index):
        raise ValueError(f"none of the {len(y):,} frames is valid, so there is nothing to check")
    index = index[even_sample(index, most_checked(y.shape))]
    sample = Sample.of(y[index], of_frames(sensing, index), pilots_of(pilots, index))
    return [text for text, _ in diagnose(sample, constellation, noise_variance, estimate, index)]


def check_link(
    shape: tuple[int, ...],
    sensing: Sensing,
    pilots: Pilots,
    constellation: Constellation | None,
    noise_variance: float | None,
) -> None:
    """Refuse a description that is not for frames of this shape."""
    if len(shape) != 4 or not shape[0]:
        raise ValueError(f"y must hold frames (B, K, T, M), got shape {tuple(shape)}")
    B, K, T, M = shape
    agrees = sensing.num_samples == M and sensing.num_subcarriers in (None, K)
    if not agrees or sensing.batch_shape not in ((), (B,)):
        raise ValueError(
            f"the training matrix, of shape {tuple(sensing.weights.shape)} on {sensing.num_chains} "
            f"chains, is not for y (B, K, T, M) = {tuple(shape)}; declare an axis of subcarriers, "
            "and chains, with a Sensing"
        )
    if noise_variance is not None:
        check_positive("noise_variance", noise_variance)
    if isinstance(pilots, ResourceGrid):
        if pilots.mask.shape != (K, T):
            raise ValueError(f"the grid has (K, T) = {tuple(pilots.mask.shape)}, and y has {K, T}")
        if constellation is None:
            raise ValueError("frames on a grid need the constellation of their data, as by --qam")
    elif check_complex("pilots", pilots, "T").shape[:-1] not in ((), (B,)) or pilots.shape[-1] > T:
        raise ValueError(
            f"pilots must be the first 1 to T = {T} symbols, of all frames or of each of the {B}, "
            f"got shape {tuple(pilots.shape)}"
        )


def most_checked(shape: tuple[int, ...]) -> int:
    """How many frames of a capture of this shape are checked at most."""
    return max(min(_CHECKED_FRAMES, _CHECKED_VALUES // math.prod(shape[1:])), 1)


def diagnose(
    sample: Sample,
    constellation: Constellation | None,
    variance: float | None,
    estimate: Estimate | None,
    index: torch.Tensor,
) -> list[Misfit]:
    """The misfits of a `sample`, whose frames are those at `index` in the `estimate`."""
    y, sensing = sample.in_use(_CHECKED_SUBCARRIERS)
    fit, pilots = sample.fit(y), sample.pilots
    noise = sample.noise(y, sensing, fit.left, variance).floored(y)
    if not noise.freedom:
        return []
    if isinstance(pilots, ResourceGrid) and (misfit := _check_band(sample, pilots, noise)):
        return [misfit]
    if fit.left.freedom and (misfit := _check_rank(sample, y, sensing, fit, noise)):
        return [misfit]  # The other checks would rest on a wrong noise level.
    w = fit.vector.conj().unsqueeze(-2) @ y  # The strongest user's samples, without its symbols.
    strong = fit.first.median() > 1  # A signal near the noise has no singular vector of its own.
    found = [_check_matrix(w, sensing, noise, sample.slack) if strong else None]
    if isinstance(pilots, torch.Tensor):
        captured = energy(w, 3)
        signal = (captured - w[0].numel() * noise.variance).maximum(1e-3 * captured)
        # An entry of the leading vector has the variance σ² · captured / signal².
        x = fit.vector[:, 0] * (signal / captured.sqrt()).unsqueeze(1)
        found.append(_check_symbols(x, pilots, constellation, noise) if strong else None)
        if estimate is not None and not any(found):
            share = (estimate.residual.square() - _PRIOR_FLOOR).clamp_min(0) * estimate.valid
            left = Noise(share[index].cpu() * mean_power(y), y[0].numel())
            if excess := left.excess_db(noise):
                text = f"the prior does not suit: it leaves {excess:.1f} dB more than the noise"
                found.append(Misfit(text, _gross(left, noise, y)))
    elif not found[-1] and (estimate is None or estimate.valid[index].double().mean() <= 0.5):
        assert constellation is not None
        found.append(_check_grid_symbols(sample, pilots, constellation, noise))
    if variance is not None:
        stated = Noise(torch.full_like(noise.variance, variance)).floored(y)
        if excess := noise.excess_db(stated) - stated.excess_db(noise, 1.5 * sample.slack):
            found.append(Misfit(f"the noise is {excess:+.1f} dB from --noise-variance", False))
    return [misfit for misfit in found if misfit]


def _check_band(sample: Sample, grid: ResourceGrid, noise: Noise) -> Misfit | None:
    """Whether the signal is on the grid's subcarriers. A steady tone on an empty one may stay."""
    y = sample.frames
    level = power(y - y.mean(2, keepdim=True)).mean((2, 3)) / noise.variance[:, None]
    busy = level.median(0).values > 2 + 8 / math.sqrt(y[0, 0].numel())
    wrong = torch.where(grid.active, (y == 0).all((0, 2, 3)), busy).nonzero().flatten()
    if not len(wrong):
        return None
    text = (
        f"subcarrier {wrong[0]} (from 0) is empty in only one of Y and the grid; check their order"
    )
    return Misfit(text, True)


def _check_rank(
    sample: Sample, y: torch.Tensor, sensing: Sensing, fit: LowRank, noise: Noise
) -> Misfit | None:
    """Whether the `fit` leaves white noise, and what the frames are if it does not."""
    (_, _, T, M), beside = y.shape, outside(y, sensing).floored(y)
    others = [noise, beside, sample.fit(y, more=1).left]  # Each is the noise, if the model holds.
    coloured = not fit.white or noise.excess_db(beside)
    if isinstance(sample.pilots, torch.Tensor):
        each = LowRank.of(y)
        others.append(apart := each.left.floored(y))
        # The fit of a small matrix takes much of its noise along.
        if noise.excess_db(apart, margin=1.5 if min(T, M) > 3 else 2.5):
            coloured, vector = True, each.vector
            drifting = power((vector[:, 1:] * vector[:, :-1].conj()).sum(-1)).median() > 0.8
            if each.white and not (drifting or apart.excess_db(beside)):
                return Misfit(_OTHER_DATA, True)
        for axis in (0, 1, 3):  # None leaves less than the symbols' own, so they need no margin.
            other = LowRank.of(turned := unfolded(y.transpose(axis, 2)))
            if other.white and noise.excess_db(other.left.floored(turned), margin=1):
                text = f"the frames fit with the symbols on Y's axis {'BKTP'[axis]}; check --axes"
                return Misfit(text, True)
    if not coloured:
        if fit.first.max() <= 1 and (mean_power(y) / noise.variance).median() < 1 + _FAINT:
            return Misfit("the frames hold no signal above the noise; check --axes", True)
        return None
    if (spare := T - sample.rank) > 1:  # Taking the mean off takes one symbol's noise along.
        varying = sample.fit(y - y.mean(2, keepdim=True))
        left = Noise(varying.left.variance * spare / (spare - 1), varying.left.freedom).floored(y)
        if varying.white and noise.excess_db(left, margin=1):
            return Misfit(_STEADY_TONE, _gross(noise, left, y))
    least = min(others, key=lambda one: one.variance.mean() if one.freedom else math.inf)
    return Misfit(_NOT_WHITE.format(sample.rank), _gross(noise, least, y))


def _gross(left: Noise, noise: Noise, y: torch.Tensor, limit: float = GROSS) -> bool:
    return bool(left.share(noise, y).median() > limit)


def _check_matrix(w: torch.Tensor, sensing: Sensing, noise: Noise, slack: float) -> Misfit | None:
    """How `w (B, K, 1, M)`, which should be channels through F plus `noise`, departs from F."""
    beside = outside(w, sensing)
    if not (excess := beside.excess_db(noise, 1.5 * slack)):
        return None
    seen = f"F leaves {excess:.1f} dB more of the signal than noise would"
    # As much again lies inside F's columns, and least squares magnifies it in G.
    fatal, ratios = _gross(beside, noise, w, GROSS / 3), beside.variance / noise.variance
    worst = ratios.argsort(descending=True)[:_TRIED_FRAMES]
    worst = worst[ratios[worst].square() >= ratios.max()]  # The fault may be in few frames.
    w, sensing = w[worst], of_frames(sensing, worst)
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
        if beside.of(worst).cured_by(outside(changed.reshape(w.shape), sensing), noise.of(worst)):
            throughout = ratios.median().square() > ratios[worst].median()
            return Misfit(f"{seen}; {cause}", fatal or bool(throughout))
    advice = (
        "if F is what the array was set to, describe it with --array and run dmatorch calibrate"
    )
    return Misfit(f"{seen}; {advice}", fatal)


def _derotated(w: torch.Tensor, sensing: Sensing) -> torch.Tensor:
    """Each frame without the turn from state to state that keeps most of it out of F's columns."""
    P, C, N = sensing.num_states, sensing.num_chains, sensing.num_elements
    band, size = spread(w.shape[1], _TRIED_VALUES // (P * C * N)), 1024 * P
    basis = torch.linalg.qr(of_subcarriers(sensing, band).matrix).Q.conj()
    state, frames = torch.arange(P * C, device="cpu") // C, []
    for place, frame in enumerate(w):
        products = frame[band].mT * (basis[place] if sensing.batch_shape else basis)
        spectra = torch.fft.fft(products.unflatten(-2, (P, C)).sum(-2), 2 * P, dim=-2)
        lags = torch.fft.ifft(power(spectra).sum((0, 2)))[:P]
        turns = torch.fft.fft(lags, size).real.argmax() / size
        frames.append(frame * torch.exp(-1j * math.tau * turns * state))
    return torch.stack(frames)


def _check_symbols(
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
        cause = _UNKNOWN
        limit = constellation.spacing**2 / 24  # A quarter of what any symbols would leave.
        blur = float((noise.variance / mean_power(x)).median())
        if other := _other_order(
            constellation, blur, lambda qam: not _distance(x, pilots, qam).excess_db(noise)
        ):
            cause, limit = other, 0
    else:
        return None
    if turns := _turns_a_symbol(x, pilots, constellation, noise):
        cause = f"they fit a frequency offset of {turns:.2g} turn a symbol; add --frequency-offset"
    fatal = ((left.variance - noise.variance) / mean_power(x)).median() > limit
    return Misfit(f"{seen} than noise would put them; {cause}", bool(fatal))


def _check_grid_symbols(
    sample: Sample, grid: ResourceGrid, constellation: Constellation, noise: Noise
) -> Misfit | None:
    """The same on a grid, where the receiver judges it: a frame that does not fit is invalid."""
    most = min(_TRIED_FRAMES, _TRIED_VALUES // 4 // sample.frames[0].numel())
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
    return Misfit(f"{seen}; {_UNKNOWN}", True)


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
    return float(turns[best]) if before.cured_by(after, noise) else None
