"""The two calibrations with all their steps: of m alone, and of an array's weights and then m."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from tqdm.auto import tqdm

from dmatorch._core.linalg import power
from dmatorch.receivers import closed_form
from dmatorch.receivers.calibration import (
    PARTS,
    ArrayCalibration,
    Calibration,
    WaveguideCalibrator,
    WaveguideFit,
    align_to_direction,
    align_to_model,
    check_calibration,
    check_learn,
    fit_array,
    fit_waveguide,
    paired,
)
from dmatorch.system import DMA, waveguide_response

Pieces = Callable[[], Iterable[tuple[torch.Tensor, torch.Tensor]]]

_ROUGH = 0.01  # An error of 10%: 0.6 dB and 4° an element.
# ALS's bias in m is about 0.003 / SNR² at the weakest element; this keeps it within the error.
_ALS_BIAS = 0.005
_MOST_FREELY_COUPLED = 64  # By default; more elements take long.
_SIGNIFICANT = 4.0  # Times its own expected error, by which m must differ from the nominal one.
_SILENT = 0.01


class KnownDirection(NamedTuple):
    """`frames` whose dominant path has these angles in radians, as in `steering_vector`."""

    frames: torch.Tensor
    azimuth: float
    elevation: float


@dataclass(frozen=True, eq=False)
class WaveguideReport:
    """The `calibration` that holds m, the `fit` of α and β if there is a pitch, and `doubts`."""

    calibration: Calibration
    fit: WaveguideFit | None
    doubts: tuple[str, ...]


def calibrate_estimates(
    effective_channels: torch.Tensor | Iterable[torch.Tensor],
    *,
    shape: tuple[int, int],
    pitch: float | None = None,
    nominal: Sequence[float] | None = None,
    known_direction: KnownDirection | None = None,
    spacing: float | tuple[float, float] = 0.5,
    from_als: bool = False,
) -> WaveguideReport:
    """What `dmatorch calibrate` does with results: find m, remove its ramps, fit α and β, check.

    Args:
        effective_channels: estimates `(frames, K, N)` made without a prior, whole or in pieces.
        shape: `(D, L)`.
        pitch: the distance between elements along a waveguide in metres, to fit α and β.
        nominal: the design's (α, β), whose scale and ramps m then takes. With a known direction
            it only picks the alias of β.
        known_direction: estimates from one direction, which measure the ramps.
        spacing: in wavelengths, for that direction.
        from_als: whether the paper's step made the estimates. It shrinks weak elements in noise,
            so they are then refused unless that bias is within the expected error.

    Raises:
        ValueError: if the frames do not determine m.
    """
    model = beta = None
    if nominal is not None:
        if pitch is None:
            raise ValueError("the nominal α and β are per metre, so they need a pitch (--pitch)")
        alpha, beta = nominal
        model = waveguide_response(shape, attenuation=alpha, wavenumber=beta, pitch=pitch)
    calibration = _aligned(effective_channels, shape, model, known_direction, spacing)
    snr, live = calibration.element_snr, calibration.waveguide != 0
    if from_als and (snr is None or snr[live].min() ** 2 * calibration.expected_nmse < _ALS_BIAS):
        raise ValueError(
            "the estimates come from ALS or its unrolled step, which in noise shrinks the weak "
            "elements, so that m and α would be wrong; estimate again with the closed form"
        )
    fit = (
        None if pitch is None else fit_waveguide(calibration, pitch=pitch, nominal_wavenumber=beta)
    )
    return WaveguideReport(calibration, fit, tuple(_doubts(calibration)))


def calibrate_array(
    dma: DMA,
    y: torch.Tensor | Sequence[torch.Tensor],
    training_matrix: torch.Tensor | Sequence[torch.Tensor],
    *,
    learn: str | Collection[str] | None = None,
    known_direction: KnownDirection | None = None,
    progress: bool = False,
) -> ArrayCalibration:
    """What `dmatorch calibrate --array` does: `fit_dma` with the figures of its checks, and then m.

    Args:
        dma: the nominal model.
        y: frames `(..., K, T, M)`, or a list of captures.
        training_matrix: the nominal F that was sent, or one for each capture.
        learn: as for `fit_dma`, and also `"waveguide"`. By default, all that `dma` has of
            elements with states, Q and m, and the coupling: as a free matrix if there are 3 states
            for each element on a chain and at most 64 elements, and otherwise as `"kappa_eta"`.
        known_direction: frames y from one direction, sent with the first capture's F. They measure
            the phase ramps of m, which are otherwise taken from the nominal m.
        progress: whether to count the fit's steps on standard error.

    Raises:
        ValueError: as `fit_dma` does. If only m is left undetermined, `doubts` says so.
    """
    if not isinstance(dma, DMA):
        raise TypeError(f"dma must be the nominal DMA, got {type(dma).__name__}")
    if isinstance(y, Iterator) or isinstance(training_matrix, Iterator):
        raise TypeError("the captures are read twice, so they must be lists and not iterators")
    return calibrate_pieces(
        dma, lambda: paired(y, training_matrix), learn, known_direction, None, progress
    )


def calibrate_pieces(
    dma: DMA,
    pieces: Pieces,
    learn: str | Collection[str] | None,
    direction: KnownDirection | None,
    direction_matrix: torch.Tensor | None,
    progress: bool,
) -> ArrayCalibration:
    """`calibrate_array` for frames that `pieces` yields anew at each call, each with its one F."""
    has_ramps = dma.waveguide is not None or direction is not None
    learn = _default_parts(dma, pieces, has_ramps) if learn is None else learn
    parts = check_learn(dma, learn, (*PARTS, "waveguide"))
    if "waveguide" in parts and not has_ramps:
        raise ValueError(
            "frames leave the phase ramps of m open, so learning the waveguide needs a nominal one "
            "in the array's description, or frames from a known direction"
        )
    if "waveguide" not in parts and direction is not None:
        raise ValueError("a known direction serves only the waveguide, which is not being learned")
    with tqdm(unit=" steps", disable=not progress, delay=2, mininterval=1, leave=False) as bar:
        found = fit_array(dma, pieces(), parts, bar.update)
    if "waveguide" not in parts:
        return found
    try:
        return _with_waveguide(found, pieces, direction, direction_matrix)
    except ValueError as error:
        if parts == {"waveguide"}:
            raise
        return replace(found, doubts=(*found.doubts, f"m was not calibrated, since {error}"))


def _aligned(
    pieces: torch.Tensor | Iterable[torch.Tensor],
    shape: tuple[int, int],
    model: torch.Tensor | None,
    direction: KnownDirection | None,
    spacing: float | tuple[float, float],
) -> Calibration:
    """m with the ramps of the `direction`, or else of the `model`, or else of the convention."""
    calibrator = WaveguideCalibrator(shape)
    for G in [pieces] if isinstance(pieces, torch.Tensor) else pieces:
        calibrator.update(G)
    calibration = check_calibration(calibrator.result())
    if direction is None:
        return calibration if model is None else align_to_model(calibration, model)
    G, azimuth, elevation = direction
    return align_to_direction(calibration, G, azimuth=azimuth, elevation=elevation, spacing=spacing)


def _doubts(calibration: Calibration) -> list[str]:
    """Where m is only rough."""
    doubts, snr = [], calibration.element_snr
    if snr is not None:
        # One that is dead among strong ones is no reason for doubt.
        faint = (snr < 1) & ((calibration.waveguide != 0) | (snr.median() < 10))
        if weak := ", ".join(map(str, faint.nonzero().flatten().tolist())):
            doubts.append(
                f"elements {weak} are weaker than their noise, so their m is rough or 0; record "
                "at a higher SNR, or with more states or symbols"
            )
    if calibration.expected_nmse > _ROUGH:
        error = 10 * math.log10(calibration.expected_nmse)
        doubts.append(f"m is rough, with an expected NMSE of {error:.1f} dB; add frames")
    return doubts


def _default_parts(dma: DMA, pieces: Pieces, has_ramps: bool) -> list[str]:
    enough, states = 3 * dma.num_elements // dma.num_chains, set[tuple[complex, ...]]()
    for _, F in pieces():
        states.update(map(tuple, F.tolist()))
        if len(states) >= enough:
            break
    few = dma.num_elements <= _MOST_FREELY_COUPLED
    # The built-in model would replace a given matrix, and needs m.
    built_in = dma.waveguide is not None and (dma.coupling is None or dma.coupling.ndim == 1)
    free = few and len(states) >= enough
    band = dma.frequencies is not None and bool((dma.frequencies != dma.carrier_frequency).any())
    wanted = {
        "elements": dma.table is not None,
        "coupling": free,
        "kappa_eta": built_in and not free,
        "quality_factor": band and dma.quality_factor is not None,
        "waveguide": has_ramps,
    }
    return [part for part, possible in wanted.items() if possible] or ["coupling"]


@torch.no_grad()
def _with_waveguide(
    found: ArrayCalibration,
    pieces: Pieces,
    direction: KnownDirection | None,
    direction_matrix: torch.Tensor | None,
) -> ArrayCalibration:
    dma, stuck = found.dma, list(found.stuck or ())
    N, powers = dma.num_elements, list[torch.Tensor]()

    def estimate(y: torch.Tensor, F: torch.Tensor) -> torch.Tensor:
        # Any pilot will do, since a frame's scale does not matter.
        y = y.to(torch.complex128)
        G = closed_form(y, dma(F.to(y)), y.new_ones(1)).effective_channel.cpu()
        shares = (power(G) / power(G).sum((-2, -1), keepdim=True)).nan_to_num()
        powers[:] = [sum(powers, shares.reshape(-1, N).sum(0))]
        G[..., stuck] = 0  # One of them holds all that does not switch, which is not its channel.
        return G

    if direction is not None:
        F = next(iter(pieces()))[1] if direction_matrix is None else direction_matrix
        direction = direction._replace(frames=estimate(direction.frames, F))
    estimates = (estimate(y, F) for y, F in pieces() if len(F) * dma.num_chains >= N)
    calibration = _aligned(estimates, dma.shape, dma.waveguide, direction, dma.spacing)
    found = replace(found, waveguide=calibration, doubts=(*found.doubts, *_doubts(calibration)))

    m = calibration.waveguide
    known = torch.ones_like(m) if dma.waveguide is None else dma.waveguide.to(m)
    live = m != 0
    turn = torch.vdot(m, known).angle()
    m = m * torch.polar(known[live].norm() / m.norm(), turn)
    change = power(m - known)[live].sum() / power(m).sum()
    m = m.where(live & (change > _SIGNIFICANT * calibration.expected_nmse), known)
    if (W := dma.coupling_matrix) is None:
        m = m.where(live | (powers[0] > _SILENT * powers[0].median()), 0)
    else:
        m = m.where(known != 0, 0)
    if m.equal(known):
        return found
    changes = {"waveguide": m if dma.waveguide is None else m.to(dma.waveguide.device)}
    if W is not None:  # The weights depend on diag(m)⁻¹·W·diag(m), and must stay as fitted.
        ratio = (m / known).where(known != 0, 1).to(W.device)
        changes["coupling"] = ratio[:, None] * W / ratio
    return replace(found, dma=dma.replace(**changes), fitted=found.fitted | {"waveguide": m})
