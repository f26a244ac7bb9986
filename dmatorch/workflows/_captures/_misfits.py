"""Whether frames fit the model: each check sets some energy that should be noise against it.

A cause is named only if the frames fit once it is undone.
"""

import itertools
import math

import torch

from dmatorch._core.checks import check_complex, check_positive
from dmatorch._core.linalg import power
from dmatorch._core.repeats import even_sample
from dmatorch.receivers import Estimate
from dmatorch.system import Constellation, ResourceGrid, Sensing, as_sensing
from dmatorch.workflows._captures._noise import (
    LowRank,
    Misfit,
    Noise,
    Pilots,
    Sample,
    best_noise,
    energy,
    mean_power,
    of_frames,
    of_subcarriers,
    outside,
    pilots_of,
    spread,
    usable_frames,
)
from dmatorch.workflows._captures._symbol_misfits import check_grid_symbols, check_symbols

GROSS = 0.1  # A misfit of this share of the signal leaves no estimate worth having.
_FAINT = 0.25  # An SNR so low is also what swapped axes look like.
_PRIOR_FLOOR = 1e-4  # A prior always assumes a little noise, and leaves that much unexplained.
_CHECKED_VALUES, _CHECKED_FRAMES, _CHECKED_SUBCARRIERS = 2**21, 500, 256
_TRIED_VALUES, _TRIED_FRAMES = 2**20, 16
_NOT_RANK_ONE = "a frame is not one symbol sequence times one channel"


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
    noise = best_noise(y, sensing, fit.left, variance).floored(y)
    if not noise.freedom:
        return []
    band = _check_band(sample, noise) if isinstance(pilots, ResourceGrid) else None
    if band and band.fatal:
        return [band]
    if fit.left.freedom and (misfit := _check_rank(sample, y, sensing, fit, noise)):
        return [misfit]  # The other checks would rest on a wrong noise level.
    w = fit.vector.conj().unsqueeze(-2) @ y  # The strongest user's samples, without its symbols.
    # A signal near the noise has no singular vector of its own.
    found = [band, _check_matrix(w, sensing, noise) if fit.first.mean() > 1 else None]
    if isinstance(pilots, torch.Tensor):
        captured = energy(w)
        signal = (captured - w[0].numel() * noise.variance).maximum(1e-3 * captured)
        # An entry of the leading vector has the variance σ² · captured / signal².
        x = fit.vector[:, 0] * (signal / captured.sqrt()).unsqueeze(1)
        found.append(check_symbols(x, pilots, constellation, noise))
        if estimate is not None and not any(found):
            found.append(_check_residual(y, estimate.residual[index], estimate.valid[index], noise))
    elif not found[-1] and (estimate is None or estimate.valid[index].double().mean() <= 0.5):
        assert constellation is not None
        found.append(check_grid_symbols(sample, pilots, constellation, noise))
    if variance is not None:
        found.append(_check_stated(Noise(torch.full_like(noise.variance, variance)), noise, y))
    return [misfit for misfit in found if misfit]


def _check_band(sample: Sample, noise: Noise) -> Misfit | None:
    """Whether the signal is on the subcarriers that the grid uses."""
    y, (_, K, T, M) = sample.frames, sample.frames.shape
    used = torch.isin(torch.arange(K, device="cpu"), sample.band)

    def loud(frames: torch.Tensor) -> torch.Tensor:
        level = (power(frames).mean((2, 3)) / noise.variance[:, None]).median(0).values
        return ~used & (level > 2 + 8 / math.sqrt(T * M))

    if (zero := used & (y == 0).all((0, 2, 3))).any():
        return Misfit(f"subcarriers {_listed(zero)} are all zero, but the grid uses them", True)
    if (busy := loud(y - y.mean(2, keepdim=True))).any():
        text = (
            f"subcarriers {_listed(busy)} hold signal, but the grid leaves them empty; check that "
            "Y and the grid have their subcarriers in the same order"
        )
        return Misfit(text, True)
    if (steady := loud(y)).any():
        text = f"the empty subcarriers {_listed(steady)} hold a DC offset or another steady tone"
        return Misfit(text, False)
    return None


def _check_rank(
    sample: Sample, y: torch.Tensor, sensing: Sensing, fit: LowRank, noise: Noise
) -> Misfit | None:
    """Whether the `fit` leaves white noise, and what the frames are if it does not."""
    (B, _, T, M), grid = y.shape, sample.pilots
    others = [outside(y, sensing).floored(y)]  # Each is the noise too, if the model holds.
    coloured = not fit.white or _more_inside(noise, others[0], sensing)
    if isinstance(grid, ResourceGrid):
        seen = (
            f"a subcarrier holds more symbol sequences than the grid has users ({grid.num_users})"
        )
        others.append(LowRank.of(y, grid.num_users + 1).left.floored(y))
    else:
        each, seen = LowRank.of(y), f"{_NOT_RANK_ONE} plus white noise"
        apart = each.left.floored(y)
        # The fit of a small matrix takes much of its noise along.
        if noise.excess_db(apart, margin=1.5 if min(T, M) > 3 else 2.5):
            alike = power((each.vector[:, 1:] * each.vector[:, :-1].conj()).sum(-1)).median()
            if each.white and not _more_inside(apart, others[0], sensing) and alike < 0.8:
                return Misfit(_other_data(B), True)
            coloured = True
        # No other axis leaves less than the symbols' own, so these need no margin.
        turned = [LowRank.along(y, axis).left.floored(y) for axis in (1, 3)]
        coloured |= any(noise.excess_db(left, margin=1) for left in turned)
        others += [apart, *turned, LowRank.of(y.transpose(1, 2).flatten(2)[:, None], 2).left]
    faint = (mean_power(y) / noise.variance).median() < 1 + _FAINT
    if (coloured or faint) and isinstance(grid, torch.Tensor) and (order := _other_axes(y)):
        return Misfit(order, True)
    if not coloured:
        silent = faint and fit.first.max() <= 1
        return (
            Misfit("the frames hold no signal that stands above the noise", True)
            if silent
            else None
        )

    steady = y.mean(2, keepdim=True)
    varying = sample.fit(y - steady)
    rank = grid.num_users if isinstance(grid, ResourceGrid) else 1
    if rank + 1 < T:  # Taking the mean off takes one symbol's noise along.
        left = Noise(varying.left.variance * (T - rank) / (T - rank - 1), varying.left.freedom)
        if varying.white and noise.excess_db(left.floored(y), margin=1):
            text = "the frames fit only once a DC offset or another steady tone is taken off"
            return Misfit(text + _where_steady(steady, y, sample), _gross(noise, left, y))
    least = min([noise, *others], key=lambda one: one.variance.mean() if one.freedom else math.inf)
    text = (
        f"{seen}; the data do not show why, but another user, an interferer, drifting timing, a "
        "channel that moves within a frame or unequal noise would do this"
    )
    return Misfit(text, _gross(noise, least, y))


def _gross(left: Noise, noise: Noise, y: torch.Tensor) -> bool:
    return bool(left.share(noise, y).median() > GROSS)


def _more_inside(left: Noise, beside: Noise, sensing: Sensing) -> bool:
    """White noise is as strong `beside` F's columns as in what a fit has `left`."""
    spare = max(1 - sensing.num_elements / sensing.num_samples, 0)
    inside = (left.variance - spare * beside.variance) / (1 - spare)
    return bool(Noise(inside, left.freedom * (1 - spare)).excess_db(beside))


def _other_data(num_frames: int) -> str:
    swapped = "K counts frames: give --axes BTP" if num_frames == 1 else "B is K: check --axes"
    return (
        f"the data differ from subcarrier to subcarrier, as in OFDM; give the capture its resource "
        f"grid, or add --ofdm if its first symbols are pilots (unless {swapped})"
    )


def _where_steady(steady: torch.Tensor, y: torch.Tensor, sample: Sample) -> str:
    ratio = power(steady).mean((0, 2, 3)) / power(y - steady).mean((0, 2, 3))
    if not (spikes := ratio > 3 * ratio.median()).any():
        return "; remove it from Y"
    band = sample.band[spread(len(sample.band), _CHECKED_SUBCARRIERS)]
    which = torch.isin(torch.arange(sample.frames.shape[1], device="cpu"), band[spikes])
    return f"; it is on subcarriers {_listed(which)}, so set them to zero in Y, or empty on a grid"


def _other_axes(y: torch.Tensor) -> str | None:
    """The axes of frames and symbols under which the samples are rank one in white noise."""
    part = y[spread(len(y), 2 * _TRIED_FRAMES)]
    own, fits = LowRank.along(part).left.floored(part), []
    for frames, symbols in itertools.permutations(range(4), 2):
        if (frames, symbols) == (0, 2) or (len(y) == 1 and frames):
            continue
        turned = part.movedim((frames, symbols), (0, 1))
        fit = LowRank.along(turned, 1)
        left = fit.left.floored(turned)
        if fit.white and own.excess_db(left, margin=1):
            # A smaller matrix loses more of its noise to the fit, so the frames' axis gets a start.
            fits.append((float(left.variance.mean()) * (1.1 if frames else 1), frames, symbols))
    if not fits:
        return None
    _, frames, symbols = min(fits)
    where = f"the symbols on its {'BKTP'[symbols]} axis"
    if frames:
        where += f" and the frames on its {'BKTP'[frames]} axis"
    return f"{_NOT_RANK_ONE}, but would be with {where}; check --axes"


def _check_matrix(w: torch.Tensor, sensing: Sensing, noise: Noise) -> Misfit | None:
    """How `w (B, K, 1, M)`, which should be channels through F plus `noise`, departs from F."""
    beside = outside(w, sensing)
    if not (excess := beside.excess_db(noise)):
        return None
    share = float(beside.variance.sum() * beside.freedom / energy(w).sum())
    seen = (
        f"no channel explains {100 * share:.2g}% of the signal through this F, which is "
        f"{excess:.1f} dB more than noise would leave"
    )
    ratios = beside.variance / noise.variance
    worst = ratios.argsort(descending=True)[:_TRIED_FRAMES]
    if cause := _matrix_fault(w[worst], of_frames(sensing, worst), noise.of(worst)):
        return Misfit(f"{seen}; {cause}", bool(ratios.median() > ratios[worst].median() ** 0.5))
    advice = (
        "if F's values and the order of its rows are right, the array does not apply F as given: "
        "describe it with --array, and let `dmatorch calibrate` learn what it does apply"
    )
    # As much again lies inside F's columns, and least squares magnifies it in G.
    return Misfit(f"{seen}; {advice}", bool(beside.share(noise, w).median() > GROSS / 3))


def _matrix_fault(w: torch.Tensor, sensing: Sensing, noise: Noise) -> str | None:
    """The change that leaves only noise outside F's columns, or a twentieth of the misfit."""
    before, turns = outside(w, sensing), _turns_a_state(w, sensing)
    states = w.unflatten(-1, (sensing.num_states, sensing.num_chains))
    by_chain = w.unflatten(-1, (sensing.num_chains, -1)).mT
    offset = (
        f"F fits once the phase is turned back by {float(turns.abs().median()):.2g} of a turn a "
        "state, so the carrier has a frequency offset; remove that from Y sample by sample "
        "(--frequency-offset follows only the turn from symbol to symbol)"
    )
    changes = {
        "the conjugate of F fits, so conjugate F (or Y, if I and Q are mirrored)": states.conj(),
        "F fits with the order of its rows reversed": states.flip(-2),
        "F fits with the order of its rows moved up by one": states.roll(1, -2),
        "F fits with the order of its rows moved down by one": states.roll(-1, -2),
        "F fits if the samples run chain by chain; give Y the axes C and P": by_chain,
        offset: _turned_back(w, sensing, turns),
    }
    for cause, changed in changes.items():
        after = outside(changed.reshape(w.shape), sensing)
        if before.excess_db(after) and not after.excess_db(noise):
            return cause
        if 20 * after.variance.sum() < before.variance.sum():
            return cause
    return None


def _turns_a_state(w: torch.Tensor, sensing: Sensing) -> torch.Tensor:
    """The turns `(B,)` whose removal brings most of each frame into F's columns."""
    P, C, N = sensing.num_states, sensing.num_chains, sensing.num_elements
    band = spread(w.shape[1], _TRIED_VALUES // (P * C * N))
    basis = torch.linalg.qr(of_subcarriers(sensing, band).matrix).Q.conj()
    peaks = []
    for frame, rows in enumerate(w[:, band, 0]):
        products = rows.unsqueeze(-1) * (basis[frame] if sensing.batch_shape else basis)
        spectra = torch.fft.fft(products.unflatten(-2, (P, C)).sum(-2), 4 * P, dim=-2)
        peaks.append(power(spectra).sum((0, 2)).argmax())
    turns = torch.stack(peaks).double() / (4 * P)
    for step in (1 / (4 * P) / 4**level for level in range(4)):  # Parabolas through three points.
        low, middle, high = (
            outside(_turned_back(w, sensing, turns + shift), sensing).variance
            for shift in (-step, 0, step)
        )
        move = ((low - high) / (2 * (low + high - 2 * middle))).nan_to_num()
        turns = turns + step * move.clamp(-1, 1)
    return (turns + 0.5) % 1 - 0.5


def _turned_back(w: torch.Tensor, sensing: Sensing, turns: torch.Tensor) -> torch.Tensor:
    state = torch.arange(sensing.num_samples, device=w.device) // sensing.num_chains
    return w * torch.exp(-1j * math.tau * turns[:, None, None, None] * state)


def _check_stated(believed: Noise, noise: Noise, y: torch.Tensor) -> Misfit | None:
    believed = believed.floored(y)
    for side, excess in (
        ("above", noise.excess_db(believed)),
        ("below", believed.excess_db(noise)),
    ):
        if excess:
            return Misfit(
                f"what the model leaves is {excess:.1f} dB {side} --noise-variance", False
            )
    return None


def _check_residual(
    y: torch.Tensor, residual: torch.Tensor, valid: torch.Tensor, noise: Noise
) -> Misfit | None:
    share = (residual.cpu().double().square() - _PRIOR_FLOOR).clamp_min(0) * valid.cpu()
    left = Noise(share * mean_power(y), y[0].numel())
    if not (excess := left.excess_db(noise)):
        return None
    text = (
        f"the frames fit, but the estimate leaves {excess:.1f} dB more than the noise, so the "
        "prior does not suit these channels: check --waveguide and the elements' order"
    )
    return Misfit(text, _gross(left, noise, y))


def _listed(which: torch.Tensor) -> str:
    numbers = [str(number) for number in which.nonzero().flatten().tolist()]
    return f"{', '.join(numbers if len(numbers) <= 6 else [*numbers[:6], '...'])} (from 0)"
