"""The waveguide response m from estimates of G, and the tests that make a calibration refuse."""

import math
from typing import NamedTuple, Self

import torch

from dmatorch._core.checks import check_shape
from dmatorch._core.linalg import power
from dmatorch._core.random import on_cpu
from dmatorch._core.repeats import even_sample, repeat_groups
from dmatorch.receivers.calibration._far_field import (
    Lag,
    Moments,
    element_weights,
    fit_magnitudes,
    fit_phases,
    join_phases,
    measure_frames,
    measure_lags,
)
from dmatorch.receivers.calibration._ramps import (
    Calibration,
    apply_convention,
    check_calibration,
    check_frames,
    match,
    ramp_basis,
    valid_frames,
)

_MAX_ELEMENTS = 4096
_MIN_FRAMES, _MIN_CHANNELS = 30, 10
_MOST_FRAMES, _MOST_VALUES = 8192, 2**22  # Held at once; never under an eighth of those frames.
_SIGNIFICANT = 15.0  # Frames · |coherence|² is about 1 between independent elements.
# Coloured noise alone gives a small coherence, which enough frames would make significant.
_MIN_COHERENCE = 0.3
_WEAK = 1.0
_MAX_NMSE = 10 ** (-15 / 10)
_MAX_EXCESS = 30.0  # Halves that differ this many times more than they expect saw two waveguides.
# A wrong shape lost 7 dB or more to the right one in trials, and never led it by 3 dB.
_CLEARLY_BETTER = 4.0
_SHAPE_FRAMES = 256
_ROUNDING = 1e-8


def calibrate_waveguide(
    effective_channels: torch.Tensor, *, shape: tuple[int, int]
) -> torch.Tensor:
    """The waveguide response m `(N,)` from estimates `(frames, K, N)` of G = H diag(m).

    Nothing is known of H but that its paths are far-field and change from frame to frame. The
    estimates must be made without a prior, which would only give back the m it was trained on,
    and in noise by `closed_form`: `als` shrinks the weak elements.
    Frames may differ in power at will; those that are all zero or not finite are skipped.

    A complex scale and a phase ramp along each axis of `shape` = (D, L) stay unknown. By
    convention, the products m[next] · conj(m[n]) of neighbours have a real, positive sum along
    each axis, the first live element is real and positive, and the live elements' mean power is
    1. Dead elements are 0. The result has the input's dtype and device, and no gradient.

    Raises ValueError where the frames do not determine m. `WaveguideCalibrator` gives the
    expected error too, and the result from which the ramps can be removed.

    >>> from dmatorch.system import channels, random_waveguide
    >>> from dmatorch.receivers.calibration import waveguide_nmse
    >>> generator = torch.Generator().manual_seed(0)
    >>> H = channels.ClusteredChannels((4, 4)).sample(300, generator=generator)
    >>> m = random_waveguide(16, generator=generator)
    >>> bool(waveguide_nmse(calibrate_waveguide(H * m, shape=(4, 4)), m, shape=(4, 4)) < 1e-3)
    True
    """
    calibration = WaveguideCalibrator(shape).update(effective_channels).result()
    return check_calibration(calibration).waveguide


class WaveguideCalibrator:
    """`calibrate_waveguide` for frames that come in pieces, with diagnostics.

    Of a long recording it keeps an even sample: 8,192 frames of a small array, and down to 1,024
    of a large one. How the frames are cut into pieces does not change the result.

    >>> H = torch.randn(200, 8, 16, dtype=torch.complex64, generator=torch.Generator())
    >>> calibration = WaveguideCalibrator((4, 4)).update(H[:50]).update(H[50:]).result()
    >>> calibration.problem[:47]
    '200 frames show no correlation between elements'
    """

    @on_cpu()
    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = check_shape(shape)
        if (N := math.prod(self._shape)) > _MAX_ELEMENTS:
            raise ValueError(f"shape is too large: the limit is {_MAX_ELEMENTS:,} elements")
        self._like = torch.empty(0, 0, dtype=torch.complex64)
        self._frames, self._numbers = torch.empty(0, 1, N), torch.arange(0)
        self._num_given = 0

    @on_cpu()
    def update(self, effective_channels: torch.Tensor) -> Self:
        """Take more estimates `(..., K, N)`; every leading axis counts frames."""
        G = check_frames(effective_channels, self._shape)
        if len(self._frames) and G.shape[1] != self._like.shape[1]:
            raise ValueError(f"the earlier frames have K = {self._like.shape[1]} subcarriers")
        self._like = G.new_empty(0, G.shape[1]).detach()
        most = min(max(_MOST_VALUES // G.shape[1:].numel(), _MOST_FRAMES // 8), _MOST_FRAMES)
        for piece in G.split(most):
            frames, valid = valid_frames(piece)
            numbers = torch.cat([self._numbers, self._num_given + valid.nonzero().flatten()])
            if len(self._frames):
                frames = torch.cat([self._frames, frames])
            kept = even_sample(numbers, most)
            self._frames, self._numbers = frames[kept], numbers[kept]
            self._num_given += len(piece)
        return self

    @on_cpu()
    def result(self) -> Calibration:
        """The calibration from all frames so far. More may follow."""
        G, shape = _without_long_stays(self._frames), self._shape
        found = _solve(G, shape)
        problem: str | None
        if len(G):  # Each of these faults can fail the later tests too, under a wrong cause.
            problem = _check_other_shapes(G, shape) or _check_halves(G, shape) or found.problem
        else:
            problem = f"none of the {self._num_given} frames is valid (finite and not all zero)"
        m, dead = found.waveguide, found.waveguide == 0
        if problem is None:
            m = apply_convention(m, shape)
        else:
            m, G = m / power(m[~dead]).mean().sqrt(), self._frames
        covariance = found.covariance + torch.diag(~dead * found.misfit / 2)
        if found.snr is None and shape[1] > 1:  # Noise that stays in flattens |m| along a guide.
            along = ramp_basis(shape)[:, 2] - (shape[1] - 1) / 2
            covariance[0] += found.misfit * along.outer(along) / along.square().mean()
        return Calibration(
            waveguide=(m * math.nan if problem else m).to(self._like),
            magnitude=m.to(self._like).abs(),
            dead=tuple(dead.nonzero().flatten().tolist()),
            expected_nmse=math.inf if problem else found.expected_nmse,
            problem=problem,
            element_snr=None if found.snr is None else found.snr.to(self._like.real),
            ramp="convention",
            shape=shape,
            num_frames=len(G),
            num_skipped=self._num_given - len(G),
            _covariance=covariance,
        )


class _Solution(NamedTuple):
    """m `(N,)`, 0 where dead, and the covariances `(2, N, N)` of log |m| and of its phases.

    `misfit` is the NMSE allowed for errors that more frames would not average out. With a
    `problem`, only |m| means anything. `snr (N,)` is None if the noise could not be measured.
    """

    waveguide: torch.Tensor
    covariance: torch.Tensor
    misfit: float
    problem: str | None
    snr: torch.Tensor | None = None

    @property
    def expected_nmse(self) -> float:
        if self.problem is not None:
            return math.inf
        powers, variances = power(self.waveguide), self.covariance.diagonal(dim1=1, dim2=2).sum(0)
        return float(variances @ powers / powers.sum()) + self.misfit


def _without_long_stays(G: torch.Tensor) -> torch.Tensor:
    """The frames without those by which a long stay outweighs other places, if enough remain."""
    if len(G) <= _MIN_FRAMES:
        return G
    groups = repeat_groups(G)
    ordered, order = groups.sort(stable=True)
    turn = (torch.arange(len(G)) - torch.searchsorted(ordered, ordered))[order.argsort()] + 1
    kept = turn <= 1.5 * groups.unique(return_counts=True)[1].median()
    return G[kept] if kept.sum() >= _MIN_FRAMES else G


def _check_halves(G: torch.Tensor, shape: tuple[int, int]) -> str | None:
    """The robust fit would follow one of two waveguides, and count the other's frames as used."""
    early, late = (_solve(half, shape) for half in G.tensor_split(2))
    if early.problem or late.problem:
        return None
    shared = (early.waveguide != 0) & (late.waveguide != 0)
    target = early.waveguide * shared
    apart = power(match(late.waveguide * shared, target, shape) - target).sum()
    allowed = _MAX_EXCESS * (early.expected_nmse + late.expected_nmse + _ROUNDING)
    if apart <= allowed * power(target).sum():
        return None
    return (
        "earlier and later frames disagree, as if the waveguide had changed or the shape were wrong"
    )


def _check_other_shapes(G: torch.Tensor, shape: tuple[int, int]) -> str | None:
    """Some wrong shapes fit well enough to pass, with ramps that are not the array's."""
    N, G = G.shape[-1], G[:: math.ceil(len(G) / _SHAPE_FRAMES)]
    others = [(D, N // D) for D in range(2, N) if N % D == 0 and shape[0] != D]
    if not others or not _ROUNDING < (own := _solve(G, shape).expected_nmse) < math.inf:
        return None
    error, best = min((_solve(G, other).expected_nmse, other) for other in others)
    if _CLEARLY_BETTER * error > own:
        return None
    return f"the frames fit an array of {best} far better: is the shape {shape}, with n = d·L + l?"


def _solve(G: torch.Tensor, shape: tuple[int, int]) -> _Solution:
    """Calibrate on frames `(F, K, N)` of unit power."""
    F, K, N = G.shape
    covariance = torch.zeros(2, N, N, dtype=torch.float64)
    problem: str | None
    if F < _MIN_FRAMES:
        problem = f"{F} valid frames are too few; {_MIN_FRAMES} are the least, and hundreds do well"
        return _Solution(G.abs().square().mean((0, 1)).sqrt() + 0j, covariance, 0.0, problem)
    moments, groups = measure_frames(G)
    live, lags, problem = _survey(moments, shape)
    distinct = float(torch.special.entr(groups.bincount() / F).sum().exp())
    # Frames of very few entries resemble each other by chance.
    if distinct < min(_MIN_CHANNELS, K * (int(live.sum()) - 1) / 4 + 1) and live.sum() > 1:
        problem = (
            f"the {F} frames repeat about {distinct:.0f} different channels, which cannot be told "
            "from the waveguide; they must come from many places"
        )
    weights, m = G.real.new_zeros(N), G.new_zeros(N)
    weights[live] = element_weights(moments.signal[live], moments.noise[live])
    magnitude, spread, misfit = fit_magnitudes(
        moments.powers()[:, live], moments.signal[live], weights[live], groups
    )
    m[live] = magnitude + 0j
    if moments.num_quiet:  # An element taken for dead may only be too weak to tell.
        lost = (moments.signal - moments.noise / math.sqrt(F * moments.num_quiet))[~live]
        misfit += float(lost.clamp_min(0).sum() / moments.signal[live].sum())
    covariance[0][live[:, None] & live] = spread.flatten()
    snr = moments.signal.clamp_min(0) / moments.noise if moments.num_quiet else None
    if problem is None and lags:
        phases = fit_phases(lags, m * join_phases(lags, N), weights, groups)
        m, covariance[1] = m * phases.phasors, phases.covariance
        # What bends the products for good (coupling, near fields, noise left in) bends m as well.
        misfit += phases.misfit
        strays = phases.strays
        if snr is not None:  # What is left of a faint element's noise makes its pairs stray too.
            clear = snr > min(10 * _WEAK, float(snr.quantile(0.75)) / 4)
            strays = [pair for pair in strays if clear[list(pair)].all()]
        if strays:
            problem = (
                f"elements {strays[0]} do not correlate like other pairs as far apart: is the "
                f"shape {shape}, with n = d·L + l? Coupling, a wrong F and near users do this too"
            )
        elif phases.rank < _num_phases(live, shape):
            problem = (
                "parts of the array are not tied to each other: dead elements cut it, or the "
                "channels show no correlation along one axis"
            )
    solution = _Solution(m, covariance, misfit, problem, snr)
    error = solution.expected_nmse
    if problem is None and not error <= _MAX_NMSE:
        problem = (
            f"the expected NMSE is {10 * math.log10(error):.0f} dB: the frames are too few or too "
            "noisy, or do not fit far-field paths on an array of this shape"
        )
    return solution._replace(problem=problem)


def _num_phases(live: torch.Tensor, shape: tuple[int, int]) -> int:
    """How many phases are not mere constant and ramps."""
    return int(live.sum()) - int(torch.linalg.matrix_rank(ramp_basis(shape)[live]))


def _survey(moments: Moments, shape: tuple[int, int]) -> tuple[torch.Tensor, list[Lag], str | None]:
    """The live elements, the lags that tie them together, and any reason to give up."""
    F, power = len(moments.modes), moments.signal
    faint = power < 0.1 * power.quantile(0.75, interpolation="higher")
    doubt = 5 * moments.noise / math.sqrt(F * max(moments.num_quiet, 1))
    live = (power > 1e-10 * power.max()) & ~(faint & (power < doubt))
    if _num_phases(live, shape) == 0:
        return live, [], None
    chance = math.sqrt(_SIGNIFICANT / F)
    lags = _coherent_lags(moments, shape, live, chance)
    if not lags:
        problem = (
            f"{F} frames show no correlation between elements that varies from frame to frame: "
            "the channels are i.i.d. or all alike, or the frames are too few or too noisy"
        )
        return live, [], problem
    tie = torch.zeros_like(power)
    for lag in lags:
        for ends in (lag.first, lag.second):
            tie.scatter_reduce_(0, ends, lag.coherence.abs(), "amax")
    # Where the noise could not be measured, a dead element shows as one that follows no other.
    loose = live & (tie > 0) & (tie < max(chance, 0.15 * float(tie.max())))
    dead = loose & (faint | (tie + chance / 2 < 0.6 * tie.max()))
    if dead.any():
        live = live & ~dead
        lags = _coherent_lags(moments, shape, live, chance)
    if (loose & live).any() or (not lags and _num_phases(live, shape)):
        elements = loose.nonzero().flatten().tolist()
        return live, [], f"{F} frames are too few to tie elements {elements} to the others"
    return live, lags, None


def _coherent_lags(
    moments: Moments, shape: tuple[int, int], live: torch.Tensor, chance: float
) -> list[Lag]:
    threshold = max(chance, _MIN_COHERENCE)
    lags = measure_lags(moments, shape, live)
    return [
        lag
        for lag in lags
        if lag.coherence.abs().quantile(0.75) > threshold and lag.turning.median() > 0.8 * chance
    ]
