"""The calibration of one block of frames, and the tests that make it refuse."""

import math
from typing import NamedTuple

import torch

from dmatorch.receivers.calibration._frames import Moments, measure_frames
from dmatorch.receivers.calibration._lags import Lag, join_phases, measure_lags
from dmatorch.receivers.calibration._ramps import ramp_basis
from dmatorch.receivers.calibration._refine import element_weights, fit_magnitudes, fit_phases

MIN_FRAMES = 30
_MIN_CHANNELS = 10
# Frames · |coherence|² is about 1 between independent elements.
_SIGNIFICANT = 15.0
# Coloured noise alone gives a small coherence, which enough frames would make significant.
_MIN_COHERENCE = 0.3
_WEAK = 1.0
_MAX_NMSE = 10 ** (-15 / 10)


class Block(NamedTuple):
    """m `(N,)`, 0 where dead, and the covariances `(2, N, N)` of log |m| and of its phases.

    `misfit` is the NMSE allowed for errors that more frames would not average out. With a
    `problem`, only |m| means anything. `snr (N,)` is None if the noise could not be measured.
    """

    waveguide: torch.Tensor
    covariance: torch.Tensor
    misfit: float
    problem: str | None
    snr: torch.Tensor | None = None


def expected_nmse(m: torch.Tensor, covariance: torch.Tensor, misfit: float) -> float:
    """The NMSE that errors of this covariance in log m amount to, with the misfit."""
    power = m.abs().square()
    return float(covariance.diagonal(dim1=1, dim2=2).sum(0) @ power / power.sum()) + misfit


def calibrate_block(G: torch.Tensor, shape: tuple[int, int]) -> Block:
    """Calibrate on frames `(F, K, N)` of unit power, at least one."""
    F, K, N = G.shape
    covariance = torch.zeros(2, N, N, dtype=torch.float64)
    problem: str | None
    if F < MIN_FRAMES:
        problem = f"{F} valid frames are too few; {MIN_FRAMES} are the least, and hundreds do well"
        return Block(G.abs().square().mean((0, 1)).sqrt() + 0j, covariance, 0.0, problem)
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
    error = expected_nmse(m, covariance, misfit)
    if problem is None and not error <= _MAX_NMSE:
        problem = (
            f"the expected NMSE is {10 * math.log10(error):.0f} dB: the frames are too few or too "
            "noisy, or do not fit far-field paths on an array of this shape"
        )
    if problem is not None and snr is not None and (weak := int((snr < _WEAK).sum())):
        problem += f" (the noise is stronger than the signal at {weak} of {N} elements)"
    return Block(m, covariance, misfit, problem, snr)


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
