"""`dmatorch estimate`: from the files and flags of a request to `estimate_capture` and back."""

import warnings
from dataclasses import dataclass, replace

import torch

from dmatorch._core.paths import StrPath, check_not_input, check_output_path
from dmatorch.files import (
    SUFFIXES,
    Capture,
    MatrixFlags,
    check_variable_size,
    check_waveguide_file,
    load_receiver,
    open_capture,
    read_commanded,
    read_grid,
)
from dmatorch.files.hardware import read_description
from dmatorch.receivers import DMAParafacReceiver, OFDMReceiver, Receiver
from dmatorch.receivers.priors import GeometricPrior
from dmatorch.system import PSK, QAM, Constellation, ResourceGrid, Sensing, nominal_waveguide
from dmatorch.system.hardware import DMA
from dmatorch.workflows._captures._estimation import estimate_capture
from dmatorch.workflows._captures._model_check import Pilots

_DEPTH = 4  # Of the geometric prior and of the OFDM receiver.
_GEOMETRY = ("shape", "spacing", "pitch", "carrier_frequency")


@dataclass(frozen=True, kw_only=True)
class Request:
    """The flags of `dmatorch estimate`, by their names. None is not given."""

    capture: StrPath
    out: StrPath
    matrix: MatrixFlags
    axes: str | None
    y_variable: str | None
    pilots_variable: str | None
    pilot_symbols: str | None
    pilots_axes: str | None
    array: StrPath | None
    receiver: StrPath | None
    method: str | None
    prior: str | None
    shape: list[int] | None
    spacing: tuple[float, float] | None
    pitch: float | None
    carrier_frequency: float | None
    iterations: int | None
    qam: int | None
    psk: int | None
    labels: str | None
    ofdm: bool
    grid: StrPath | None
    frequency_offset: bool
    noise_variance: float | None
    waveguide: StrPath | None
    reference_row: StrPath | None
    reference_subcarrier: int | None
    device: str
    quiet: bool


def estimate_file(request: Request) -> str:
    """Write the result, warn of any misfit, and return a summary."""
    check_output_path(request.out, SUFFIXES)
    dma, described = read_description(request.array) if request.array else (None, [])
    inputs = [request.capture, request.matrix.training_matrix, request.pilot_symbols, request.grid]
    inputs += [request.receiver, request.waveguide, request.reference_row, *described]
    check_not_input(request.out, inputs)
    saved = load_receiver(request.receiver) if request.receiver else None
    if dma is None and saved is not None:
        dma = saved.dma
    _check_flags(request, dma)

    with (
        open_capture(request.capture, request.y_variable, request.axes) as capture,
        torch.no_grad(),
    ):
        own = None if saved is None else saved.beamformer()
        commanded, source = read_commanded(capture, request.matrix, receivers=own, dma=dma)
        N, m, row = commanded.num_elements, None, None
        if request.waveguide:
            has_prior = request.prior or (saved is not None and saved.prior is not None)
            check_waveguide_file(request.waveguide, for_prior=bool(has_prior))
            m = capture.per_element(request.waveguide, ("waveguide", "m"), N)
        if request.reference_row:
            row = capture.per_element(request.reference_row, ("reference_row",), N)
        sensing = commanded if dma is None else _applied(dma, commanded, capture)
        if sensing.element_noise and m is not None and m.ndim == 1:
            sensing = replace(sensing, waveguide=m)
        pilots, constellation = _pilots(request, capture, saved), _constellation(request, saved)
        _check_result_size(request.out, capture, sensing, pilots, constellation)
        if saved is None:
            layer = _new_layer(request, sensing, pilots, constellation, dma, m)
        else:
            layer = _adapted(request, saved, m, dma if request.array else None)
        result = estimate_capture(
            capture.frames,
            sensing,
            pilots,
            receiver=layer or request.method,
            constellation=constellation,
            noise_variance=request.noise_variance,
            waveguide=m,
            reference_row=row,
            reference_subcarrier=request.reference_subcarrier or 0,
            device=request.device,
            progress=not request.quiet,
        )
    if saved is None and isinstance(layer, DMAParafacReceiver):
        result = replace(result, _job=replace(result._job, method=request.method or "rank-one"))
    if dma is not None:
        source += f", through {request.array or 'the array that the receiver holds'}"
    result = replace(result, _source=source, _commanded=None if dma is None else commanded.weights)
    result.save(request.out)
    return f"{request.capture}: {result}\nWrote {request.out}"


def _check_flags(request: Request, dma: DMA | None) -> None:
    """A flag that would have no effect is refused."""
    geometry = [name for name in _GEOMETRY if getattr(request, name) is not None]
    flag = f"--{geometry[0].replace('_', '-')}" if geometry else ""
    refusals = {
        f"{flag} describes the array to --prior geometric": geometry and not request.prior,
        f"the array's description says it all, so leave out {flag}": geometry and dma,
        "--prior geometric needs --shape D L or --array FILE": request.prior
        and not (request.shape or dma),
        "--pitch is for the nominal waveguide, so it cannot go with --waveguide": request.pitch
        and request.waveguide,
        "--reference-subcarrier goes with --reference-row": not request.reference_row
        and request.reference_subcarrier is not None,
        "--labels goes with --qam or --psk": request.labels and not (request.qam or request.psk),
        "a saved receiver keeps its own --iterations": request.receiver
        and request.iterations is not None,
    }
    for refusal, applies in refusals.items():
        if applies:
            raise ValueError(refusal)


def _applied(dma: DMA, commanded: Sensing, capture: Capture) -> Sensing:
    if commanded.per_subcarrier:
        raise ValueError(
            "an array's description turns one F into one for each subcarrier; give that F"
        )
    K, F = capture.frames.shape[1], commanded.weights
    if dma.frequencies is not None and len(dma.frequencies) != K:
        raise ValueError(f"the array has {len(dma.frequencies)} subcarriers, but {capture.layout}")
    if not commanded.batch_shape:
        return dma(F)
    finite = F.isfinite().all((1, 2), keepdim=True)  # A bad F spoils only its own frame.
    parts = [dma(part) for part in F.where(finite, F[finite.flatten().byte().argmax()]).split(16)]
    weights = torch.cat([part.weights for part in parts])
    weights[~finite.flatten()] = torch.nan
    return parts[0].with_weights(weights)


def _pilots(request: Request, capture: Capture, saved: Receiver | None) -> Pilots:
    """A grid from a file; or else the first symbols, which `--ofdm` spreads over a grid."""
    listed = request.pilot_symbols or request.pilots_axes
    if request.grid and listed:
        raise ValueError("--grid holds the pilots, so leave out --pilot-symbols and --pilots-axes")
    if not listed and (grid := read_grid(capture, request.grid, request.pilots_variable)):
        return grid
    if isinstance(saved, OFDMReceiver) and not (listed or request.pilots_variable):
        if capture.file.find("pilots"):
            warnings.warn(
                "using the receiver's grid, as the capture's pilots have no mask", stacklevel=2
            )
        return saved.grid
    first = capture.pilots(request.pilot_symbols, request.pilots_variable, request.pilots_axes)
    if not (request.ofdm or request.frequency_offset or isinstance(saved, OFDMReceiver)):
        return first
    _, K, T, _ = capture.frames.shape
    if first.ndim > 1:
        raise ValueError("on a grid, all frames must have the same pilots")
    mask = (torch.arange(T, device="cpu") < len(first)).expand(K, T)
    return ResourceGrid(torch.cat([first, first.new_zeros(T - len(first))]).expand(1, K, T), mask)


def _constellation(request: Request, saved: Receiver | None) -> Constellation | None:
    if order := request.qam or request.psk:
        return (QAM if request.qam else PSK)(order, labels=request.labels or "gray")  # type: ignore[arg-type]
    return None if saved is None else saved.constellation  # type: ignore[return-value]


def _check_result_size(
    out: StrPath, capture: Capture, sensing: Sensing, pilots: Pilots, grid: Constellation | None
) -> None:
    (B, K, T, _), size = capture.frames.shape, capture.frames[:0].dtype.itemsize
    U, symbols = (pilots.num_users, K * T) if isinstance(pilots, ResourceGrid) else (1, T)
    check_variable_size(out, "effective_channel", B * U * K * sensing.num_elements * size)
    check_variable_size(out, "symbols", B * U * symbols * size)
    check_variable_size(out, "F", sensing.weights.nbytes)
    if isinstance(pilots, ResourceGrid) and grid is not None:
        check_variable_size(out, "llrs", B * U * symbols * grid.bits_per_symbol * size // 2)


def _new_layer(
    request: Request,
    sensing: Sensing,
    pilots: Pilots,
    constellation: Constellation | None,
    dma: DMA | None,
    m: torch.Tensor | None,
) -> Receiver | None:
    """The layer that the flags ask for, or None if the method's name says it all."""
    prior = _geometric(request, sensing.num_elements, dma, m) if request.prior else None
    depth = _DEPTH if request.iterations is None else request.iterations
    stand_in = sensing.weights.new_ones(1, sensing.num_elements)  # Each call brings its own F.
    if isinstance(pilots, ResourceGrid):
        if request.method or constellation is None:
            return None  # `estimate_capture` refuses both.
        offset = request.frequency_offset
        return OFDMReceiver(
            stand_in,
            pilots,
            depth,
            constellation=constellation,
            prior=prior,
            frequency_offset=offset,
        )
    if prior is None and request.iterations is None:
        return None
    if prior is None and request.method not in ("rank-one", "unrolled"):
        raise ValueError("--iterations is for --method rank-one or unrolled, a prior or a grid")
    return DMAParafacReceiver(stand_in, depth, rank_one=request.method != "unrolled", prior=prior)


def _geometric(request: Request, N: int, dma: DMA | None, m: torch.Tensor | None) -> GeometricPrior:
    if dma is not None:
        shape, spacing, nominal = dma.shape, dma.spacing, dma.waveguide
    else:
        assert request.shape is not None
        shape, spacing = (request.shape[0], request.shape[1]), request.spacing or (0.5, 0.5)
        if shape[0] * shape[1] != N:
            raise ValueError(f"F has N = {N} columns, which is not --shape {shape[0]} {shape[1]}")
        nominal = nominal_waveguide(
            shape, spacing[1], request.carrier_frequency or 28e9, request.pitch
        )
    if m is not None and m.ndim > 1:
        raise ValueError("a prior needs one --waveguide for all frames")
    return GeometricPrior(shape, spacing=spacing, waveguide=nominal if m is None else m)


def _adapted(
    request: Request, saved: Receiver, m: torch.Tensor | None, dma: DMA | None
) -> Receiver:
    """The saved receiver on this unit, whose m is that of `--waveguide` or `--array`."""
    if request.frequency_offset and isinstance(saved, OFDMReceiver):
        saved.frequency_offset = True
    flag = "--array" if m is None else "--waveguide"
    m = dma.waveguide if m is None and dma is not None else m
    if m is None or saved.prior is None:
        return saved
    if saved.waveguide is not None:
        return saved.for_waveguide(m)
    warnings.warn(
        f"{request.receiver} does not hold the waveguide that its prior was trained for, so the "
        f"prior was not moved to {flag}; G is right only if they agree",
        stacklevel=2,
    )
    return saved
