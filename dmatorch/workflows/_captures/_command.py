"""`dmatorch estimate`: from files and flags to `estimate_capture`, and back."""

import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import torch

from dmatorch._core.paths import atomic_path, check_not_input, check_output_path
from dmatorch.files import (
    SUFFIXES,
    Capture,
    check_variable_size,
    check_waveguide_file,
    load_receiver,
    open_capture,
)
from dmatorch.files.hardware import read_description
from dmatorch.receivers import OFDMReceiver, Receiver
from dmatorch.receivers.priors import BUILT_IN, ArrayPrior
from dmatorch.system import DMA, PSK, QAM, ResourceGrid, as_dma, nominal_waveguide
from dmatorch.workflows._captures._estimation import estimate_capture
from dmatorch.workflows._captures._noise import Pilots


@torch.no_grad()
def estimate_file(args: Namespace) -> str:
    """Write the result of the command with these flags, and return its summary."""
    check_output_path(args.out, SUFFIXES)
    dma, described = read_description(args.array) if args.array else (None, [])
    inputs = [args.capture, args.training_matrix, args.pilot_symbols, args.grid, args.receiver]
    check_not_input(args.out, [*inputs, args.waveguide, args.reference_row, *described])
    saved = load_receiver(args.receiver) if args.receiver else None
    with open_capture(args.capture, args) as capture:
        own = None if saved is None else saved.beamformer()
        F, source = capture.training_matrix(dma or getattr(saved, "dma", None), own)
        N, m, row = F.num_elements, None, None
        if args.waveguide:
            check_waveguide_file(args.waveguide)
            m = capture.per_element(args.waveguide, ("waveguide", "m"), N)
        if args.reference_row:
            row = capture.per_element(args.reference_row, ("reference_row",), N)
        if dma is not None and m is not None and m.ndim == 1:
            dma = as_dma(dma, waveguide=m)
        if saved is not None:
            saved = _on_this_unit(saved, dma, m)
            dma = dma or getattr(saved, "dma", None)
        if dma is not None:
            F = replace(F, chain_noise=1.0, element_noise=0.0)  # The array adds its own noise.
        elif F.element_noise and m is not None and m.ndim == 1:
            F = replace(F, waveguide=m)
        pilots, constellation = _pilots(args, capture, saved), getattr(saved, "constellation", None)
        if order := args.qam or args.psk:
            constellation = (QAM if args.qam else PSK)(order, labels=args.labels or "gray")
        (B, K, T, _), size = capture.frames.shape, capture.frames[:0].dtype.itemsize
        # The largest variable is G, or on a grid the soft bits.
        bits = (
            constellation.bits_per_symbol
            if constellation and isinstance(pilots, ResourceGrid)
            else 0
        )
        entries = B * getattr(pilots, "num_users", 1) * K * max(N, T * bits // 2)
        check_variable_size(args.out, "effective_channel or llrs", entries * size)
        with warnings.catch_warnings(record=True) as caught:
            result = estimate_capture(
                capture.frames,
                F,
                pilots,
                receiver=saved or args.method,
                prior=_prior(args, N, dma, m) if args.prior else None,
                num_iterations=args.iterations,
                dma=dma,
                constellation=constellation,
                frequency_offset=args.frequency_offset,
                code_rate=args.code_rate,
                noise_variance=args.noise_variance,
                waveguide=m,
                reference_row=row,
                reference_subcarrier=args.reference_subcarrier or 0,
                device=args.device,
                progress=not args.quiet,
            )
    if not result.estimate.valid.any():
        raise ValueError(f"the data do not fit the model: {'; also, '.join(result.misfits)}")
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    summary = f"{args.capture}, with F from {source}: {result}\nWrote {args.out}"
    if result.estimate.paths is None:
        result.save(args.out)
        return summary
    plot = Path(args.out).with_suffix(".png")
    with atomic_path(plot) as picture:
        result.plot_paths().savefig(picture, dpi=150)
        result.save(args.out)
    return f"{summary}, and a map of the paths to {plot}"


def _pilots(args: Namespace, capture: Capture, saved: Receiver | None) -> Pilots:
    """A grid from a file; or else the first symbols, which `--ofdm` spreads over a grid."""
    listed = args.pilot_symbols or args.pilots_axes
    if not listed and (grid := capture.grid(args.grid, args.pilots_variable)):
        return grid
    on_grid = args.ofdm or args.frequency_offset or args.code_rate
    stated = listed or args.pilots_variable or capture.file.find("pilots")
    if isinstance(saved, OFDMReceiver) and not stated:
        return saved.grid
    first = capture.pilots(args.pilot_symbols, args.pilots_variable, args.pilots_axes)
    if not (on_grid or isinstance(saved, OFDMReceiver)):
        return first
    _, K, T, _ = capture.frames.shape
    if first.ndim > 1:
        raise ValueError("on a grid, all frames must have the same pilots")
    mask = (torch.arange(T, device="cpu") < len(first)).expand(K, T)
    return ResourceGrid(torch.cat([first, first.new_zeros(T - len(first))]).expand(1, K, T), mask)


def _prior(args: Namespace, N: int, dma: DMA | None, m: torch.Tensor | None) -> torch.nn.Module:
    """The named prior, for the one array that the description and the flags agree on."""
    if dma is not None and args.shape and tuple(args.shape) != dma.shape:
        raise ValueError(f"--shape contradicts the array's description, which has {dma.shape}")
    stated = {"spacing": args.spacing, "carrier_frequency": args.carrier_frequency}
    array = as_dma(dma or tuple(args.shape), **stated)
    if array.num_elements != N:
        raise ValueError("F has N = {} columns, which is not --shape {} {}".format(N, *array.shape))
    if args.pitch:
        m = nominal_waveguide(array.shape, array.spacing[1], array.carrier_frequency, args.pitch)
    if args.prior == "paths" and m is None and array.waveguide is None:
        raise ValueError("--prior paths needs m, from --array, --waveguide or --pitch")
    options = {} if args.max_doppler is None else {"max_doppler": args.max_doppler}
    return BUILT_IN[args.prior](as_dma(array, waveguide=m), **options)


def _on_this_unit(saved: Receiver, dma: DMA | None, m: torch.Tensor | None) -> Receiver:
    """The saved receiver, with its prior moved to the m of `--waveguide` or `--array`."""
    if m is None and dma is not None:
        m = dma.waveguide
    if m is not None and saved.prior is not None:
        saved = saved.for_waveguide(m)
    for part in saved.modules():
        if dma is not None and isinstance(part, ArrayPrior):
            part.dma = part.dma.joined(dma)
    return saved
