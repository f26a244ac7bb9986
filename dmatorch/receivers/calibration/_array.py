"""Fit an array's model to its captures, and keep the fit only if other frames bear it out."""

import math
import warnings
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace

import torch

from dmatorch.receivers.calibration._array_model import (
    Model,
    check_learn,
    with_states,
)
from dmatorch.receivers.calibration._ramps import Calibration
from dmatorch.receivers.calibration._subspaces import (
    Covariances,
    Sequence,
    Tensors,
    distance,
    element_powers,
    find_subspaces,
    held_out_error,
    paired,
)
from dmatorch.system.hardware import DMA

_GAIN = 10 ** (-1 / 10)  # The least by which a fit must beat the nominal model.
_HOPELESS, _POOR, _ROUGH, _FINE = (10 ** (nmse_db / 10) for nmse_db in (-6, -25, -30, -40))
_MORE = "Record more random states and users in more places, at a higher SNR, or learn less."


@dataclass(frozen=True, kw_only=True, eq=False)
class ArrayCalibration:
    """A fitted array, and how far it can be trusted. The errors are ratios, not decibels.

    Attributes:
        dma: the array to use from now on.
        learned: the parts that were free to change.
        fitted: the arguments of `DMA` that did change, by name. Empty if the captures show no
            better model than the nominal one.
        nominal_nmse: the error with which the nominal model predicts some states from the others.
        fitted_nmse: the same for a fit that saw neither those states nor those frames.
        disagreement: the NMSE between fits to two halves of the frames, from different starts,
            for random states and channels from every direction.
        stuck: the elements n that do not follow their state: stuck, dead or very weak. None if
            the elements were not learned.
        num_frames: the frames that were used.
        num_skipped: the frames that are all zero or not finite.
        doubts: in words, any reasons not to trust the model.
        waveguide: the calibration of m, if one was asked for.
    """

    dma: DMA
    learned: tuple[str, ...]
    fitted: dict[str, torch.Tensor]
    nominal_nmse: float
    fitted_nmse: float
    disagreement: float
    stuck: tuple[int, ...] | None
    num_frames: int
    num_skipped: int
    doubts: tuple[str, ...]
    waveguide: Calibration | None = None


def fit_dma(
    dma: DMA, y: Tensors, training_matrix: Tensors, *, learn: str | Collection[str] = "elements"
) -> DMA:
    """A new `DMA` that is fitted to the array's own frames, with no pilots, channels or directions.

    The frames must have more states than a chain has elements, and come from several places.
    Random states do well: P = 2N for the elements, and 3N for a free coupling matrix. The fit is
    tested on frames and states that it did not see; unless it beats `dma` there, a copy of `dma`
    is returned. `dmatorch.workflows.calibrate_array` gives the test's figures, and finds m too.

    Args:
        dma: the nominal model. Without a table of states, F's different weights are its states.
        y: frames `(..., K, T, M)`, or a list or iterator of captures. Only sums are kept of them.
        training_matrix: the nominal F `(..., P, N)` that was sent, or one for each capture.
        learn: one or several of `"elements"`, each element's weight in each state, up to a factor
            that is part of m; `"coupling"`, a free W; `"kappa_eta"`, the built-in coupling; and
            `"quality_factor"`, one factor on the elements' Q.

    Raises:
        ValueError: if the captures do not determine the model. It says what to record instead.

    >>> generator = torch.Generator().manual_seed(0)
    >>> nominal = DMA((1, 4), waveguide=[1, 1j, -1, -1j], bits=2)
    >>> F = nominal.beamformer(16, generator=generator)().detach()
    >>> G = torch.randn(100, 4, 4, dtype=torch.complex64, generator=generator)
    >>> y = nominal.replace(coupling=(0.3, 0.5))(F).apply(G).unsqueeze(-2)
    >>> fit_dma(nominal, y, F, learn="kappa_eta").coupling.round(decimals=3).tolist()
    [0.3, 0.5]
    """
    calibration = fit_array(dma, paired(y, training_matrix), check_learn(dma, learn))
    for doubt in calibration.doubts:
        warnings.warn(doubt, stacklevel=2)
    return calibration.dma


@torch.inference_mode(False)
@torch.no_grad()
def fit_array(
    dma: DMA,
    pieces: Iterable[tuple[torch.Tensor, torch.Tensor]],
    parts: set[str],
    on_step: Callable[[], object] = lambda: None,
) -> ArrayCalibration:
    """`fit_dma` with its checks' figures, for pieces of frames with one F each."""
    covariances = Covariances(dma)
    for y, F in pieces:
        covariances.add(y, F)
    sequences, doubts = _usable(covariances)
    matrices = [sequence.training_matrix for sequence in sequences]
    whole = with_states(dma, matrices) if "elements" in parts else dma
    nominal = _on_subcarriers(whole, covariances.subcarriers)
    start = Model(nominal, set(), matrices[0].real.new_zeros(0), on_step).at_nominal(parts)

    seen = find_subspaces(nominal, sequences, [0], hold_out=True)
    first = start.fitted(seen).with_stuck_elements(seen)
    unseen, everything = (find_subspaces(first.dma, sequences, halves) for halves in ([1], [0, 1]))
    # Whatever the frames leave open stays as far from the first fit as the second one starts.
    generator = torch.Generator().manual_seed(0)
    moved = first.moved(generator)
    second, final = moved.fitted(unseen, centre=moved.vector), first.fitted(everything)

    before = held_out_error(nominal, unseen)[0]
    after, floor = held_out_error(first.dma, unseen)
    powers, probe = element_powers(final.dma, everything), _probe(nominal, generator, matrices[0])
    change = distance(final.dma, nominal, probe, powers)
    planted, disagreement = (distance(first.dma, one.dma, probe, powers) for one in (moved, second))
    if min(before, after) > max(_HOPELESS, 10 * floor):
        raise ValueError(
            f"the frames do not fit this array, which predicts unseen states to only {_db(after)}; "
            "check that F is the one that was sent, its order, and the frames' axes"
        )
    better = after < _GAIN * before and change > disagreement
    left = after if better else before
    differ = f"fits to two halves of the frames differ by {_db(disagreement)}."
    if not disagreement < max(_FINE, planted / 5):
        raise ValueError(f"the captures do not determine the array: {differ} {_MORE}")
    if left > max(_ROUGH, 10 * floor, disagreement):
        doubts.append(
            f"unseen states are predicted to only {_db(left)}, with noise of {_db(floor)}: "
            f"the array may differ from its model in more than the {' and '.join(sorted(parts))}"
        )
    elif disagreement > _POOR:
        doubts.append(f"the captures determine the array only roughly: {differ} {_MORE}")
    final = final.simplified(everything) if better else start.at_nominal(set())
    fitted = replace(final, nominal=whole).arguments(final.vector)
    return ArrayCalibration(
        dma=(whole if "responses" in fitted else dma).replace(**fitted),
        learned=tuple(sorted(parts)),
        fitted=fitted,
        nominal_nmse=before,
        fitted_nmse=after,
        disagreement=disagreement,
        stuck=tuple(final.stuck(everything)) if "elements" in parts else None,
        num_frames=covariances.num_frames,
        num_skipped=covariances.num_skipped,
        doubts=tuple(doubts),
    )


def _usable(covariances: Covariances) -> tuple[list[Sequence], list[str]]:
    """The sequences with states to spare, and a word on the others."""
    if not covariances.num_frames:
        raise ValueError(
            f"none of the {covariances.num_skipped:,} frames is valid (finite and not all zero)"
        )
    dma, sequences = covariances.dma, covariances.sequences
    width = dma.num_elements // dma.num_chains
    counts = [len(torch.view_as_real(s.training_matrix).unique(dim=0)) for s in sequences]
    usable = [s for s, count in zip(sequences, counts, strict=True) if count >= width + 2]
    if not usable:
        raise ValueError(
            f"the captures do not determine the array: with P = {max(counts)} different states for "
            f"{width} elements on a chain, any model explains them; record at least {width + 2} "
            f"random states, and better {3 * width}"
        )
    if unused := len(sequences) - len(usable):
        return usable, [f"{unused} F with under {width + 2} states could not be used"]
    return usable, []


def _on_subcarriers(dma: DMA, subcarriers: list[int] | None) -> DMA:
    if dma.frequencies is None:
        return dma
    W = dma.coupling
    W = W[subcarriers] if W is not None and W.ndim == 3 else W
    return dma.replace(frequencies=dma.frequencies[subcarriers], coupling=W)


def _probe(dma: DMA, generator: torch.Generator, like: torch.Tensor) -> torch.Tensor:
    """Random states, eight for each element on a chain."""
    with torch.device("cpu"):
        F = dma.beamformer(8 * dma.num_elements // dma.num_chains, generator=generator)()
    return F.to(like.device, torch.complex128)


def _db(ratio: float) -> str:
    return f"{10 * math.log10(max(ratio, 1e-30)):.0f} dB"
