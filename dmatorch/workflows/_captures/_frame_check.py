"""Whether a frame is one symbol sequence times one channel, and if not, what it is instead."""

import itertools

import torch

from dmatorch.system import Sensing
from dmatorch.workflows._captures._noise import Noise, RankOne, energy, outside, spread

_LEAST_SNR_DB = -6.0
_FAINT = f", so their SNR seems to be under {_LEAST_SNR_DB:g} dB"
_TRIED_FRAMES = 32
_NOT_RANK_ONE = "a frame is not one symbol sequence times one channel"
OFDM_ADVICE = "give the capture its resource grid, or add --ofdm if its first symbols are pilots"


def check_frames(y: torch.Tensor, sensing: Sensing, fit: RankOne, noise: Noise) -> str | None:
    """How the frames `y (B, K, T, M)` depart from their rank-one `fit` in white `noise`."""
    B, K, T, M = y.shape
    snr = float((energy(y) / y[0].numel() / noise.variance - 1).median())
    faint = snr < 10 ** (_LEAST_SNR_DB / 10)
    if min(T, K * M) == 1:
        return f"the frames hold hardly more than noise through this F{_FAINT}" * faint or None
    each = RankOne.of(y.flatten(0, 1), 1)
    apart = Noise(each.left.variance.reshape(B, K).mean(1), K * each.left.freedom).floored(y)
    # The fit of a small matrix takes much of its noise along.
    gain = noise.excess_db(apart, margin=1.5 if min(T, M) > 3 else 2.5)
    if gain and each.white and not _beyond_noise(y, sensing, apart):
        return _by_subcarrier(y, each, apart)
    # No other axis leaves less than the symbols' own, so these need no margin.
    other_axis = any(noise.excess_db(RankOne.of(y, a).left.floored(y), margin=1) for a in (1, 3))
    coloured = gain or other_axis or not fit.white or _beyond_noise(y, sensing, noise)
    if not (coloured or faint):
        return None
    if order := _other_axes(y):
        return order
    if not coloured:
        return f"one symbol sequence explains hardly more of a frame than of noise{_FAINT}"
    share = float((fit.left.variance * fit.left.freedom / energy(y)).median())
    return (
        f"{_NOT_RANK_ONE} plus white noise: {100 * share:.2g}% of its energy is left, and that is "
        "not white; the data do not show why, but a second user, an interferer, a DC offset, a "
        "channel that moves within a frame or unequal noise would do this"
    )


def _beyond_noise(y: torch.Tensor, sensing: Sensing, left: Noise) -> bool:
    """White noise is as strong outside F's columns as in what a fit has `left`."""
    beside = outside(y, sensing).floored(y)
    spare = max(1 - sensing.num_elements / sensing.num_samples, 0)
    inside = (left.variance - spare * beside.variance) / (1 - spare)
    return bool(Noise(inside, left.freedom * (1 - spare)).excess_db(beside))


def _by_subcarrier(y: torch.Tensor, each: RankOne, noise: Noise) -> str:
    """Each subcarrier alone is rank one."""
    u = each.vector.unflatten(0, y.shape[:2])
    alike = (u[:, 1:] * u[:, :-1].conj()).sum(-1).abs().square().median()
    if alike > 0.8 and y.shape[2] > 3:
        return (
            "the symbols' gains change slowly from subcarrier to subcarrier within a frame, as "
            "they do when the timing drifts or the channel moves; use shorter frames"
        )
    seen = "the data differ from subcarrier to subcarrier, as in OFDM"
    if len(y) == 1:
        return f"{seen}; {OFDM_ADVICE} (if K really counts frames, give --axes BTP)"
    across = RankOne.of(y.transpose(0, 1)).left
    if not across.excess_db(noise):
        return (
            f"{seen}, but are the same in every frame; if they were sent so, {OFDM_ADVICE}; if "
            "not, B and K are swapped, so check --axes"
        )
    return f"{seen}; {OFDM_ADVICE}"


def _other_axes(y: torch.Tensor) -> str | None:
    """The axes of frames and symbols under which the samples are rank one in white noise."""
    part = y[spread(len(y), _TRIED_FRAMES)]
    own, fits = RankOne.of(part).left.floored(part), []
    for frames, symbols in itertools.permutations(range(4), 2):
        if (frames, symbols) == (0, 2) or (len(y) == 1 and frames):
            continue
        turned = part.movedim((frames, symbols), (0, 1))
        fit = RankOne.of(turned, 1)
        left = fit.left.floored(turned)
        if fit.white and own.excess_db(left, margin=1):
            fits.append((float(left.variance.mean()), frames, symbols))
    if not fits:
        return None
    # A smaller matrix loses more of its noise to the fit, so the frames' own axis gets a start.
    _, frames, symbols = min(fits, key=lambda fit: fit[0] * (1.1 if fit[1] else 1))
    return (
        f"{_NOT_RANK_ONE}, but would be with the symbols on its {'BKTP'[symbols]} axis"
        + f" and the frames on its {'BKTP'[frames]} axis" * bool(frames)
        + "; check --axes"
    )
