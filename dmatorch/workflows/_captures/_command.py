"""`dmatorch estimate`: from files and flags to `estimate_capture`, and back."""

import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import torch

from dmatorch._core.paths import atomic_path, check_not_input, check_output_path
from dmatorch.files import (
    SUFFIXES,
    check_replaceable,
    check_variable_size,
    check_waveguide_file,
    load_receiver,
    open_capture,
)
from dmatorch.files.hardware import read_description
from dmatorch.receivers import Receiver
from dmatorch.receivers.priors import BUILT_IN, ArrayPrior
from dmatorch.system import DMA, PSK, QAM, ResourceGrid, as_dma, nominal_waveguide
from dmatorch.workflows._captures._estimation import estimate_capture


@torch.no_grad()
def estimate_file(args: Namespace) -> str:
    """Write the result of the command with these flags, and return its summary."""
    check_output_path(args.out, SUFFIXES)
    dma, described = read_description(args.array) if args.array else (None, [])
    inputs = [args.capture, args.training_matrix, args.pilot_symbols, args.grid, args.receiver]
    check_not_input(args.out, [*inputs, args.waveguide, args.reference_row, *described])
    check_replaceable(args.out, "result")
    if args.waveguide:
        check_waveguide_file(args.waveguide)
    saved = load_receiver(args.receiver) if args.receiver else None
    constellation = getattr(saved, "constellation", None)
    if order := args.qam or args.psk:
        constellation = (QAM if args.qam else PSK)(order, labels=args.labels or "gray")
    with (
        open_capture(args.capture, args) as capture,
        warnings.catch_warnings(record=True) as caught,
    ):
        own = None if saved is None else saved.beamformer()
        F, source = capture.training_matrix(dma or getattr(saved, "dma", None), own)
        pilots, N = capture.pilots(getattr(saved, "grid", None)), F.num_elements
        m = capture.per_element(args.waveguide, ("waveguide", "m"), N)
        shared = m if m is not None and m.ndim == 1 else None
        if dma is not None:
            dma = as_dma(dma, waveguide=shared)
        if saved is not None:
            saved = _on_this_unit(saved, dma, m)
            dma = dma or getattr(saved, "dma", None)
        if dma is None and F.element_noise and shared is not None:
            F = replace(F, waveguide=shared)
        (B, K, T, _), size = capture.frames.shape, capture.frames[:0].dtype.itemsize
        width = N  # The largest variable is G, or on a grid the soft bits, which are real.
        if isinstance(pilots, ResourceGrid) and constellation is not None:
            width = pilots.num_users * max(N, T * constellation.bits_per_symbol // 2)
        check_variable_size(args.out, "effective_channel or llrs", B * K * width * size)
        result = estimate_capture(
            capture.frames,
            F,
            pilots,
            receiver=saved or args.method,
            prior=BUILT_IN[args.prior](_array(args, N, dma, m)) if args.prior else None,
            num_iterations=args.iterations,
            dma=dma,
            constellation=constellation,
            frequency_offset=args.frequency_offset,
            code_rate=args.code_rate,
            noise_variance=args.noise_variance,
            waveguide=m,
            reference_row=capture.per_element(args.reference_row, ("reference_row",), N),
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
    with atomic_path(plot := Path(args.out).with_suffix(".png")) as picture:
        result.plot_paths().savefig(picture, dpi=150)
        result.save(args.out)
    return f"{summary}, and a map of the paths to {plot}"


def _array(args: Namespace, N: int, dma: DMA | None, m: torch.Tensor | None) -> DMA:
    """For a prior, the one array that the description and the flags agree on."""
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
    return as_dma(array, waveguide=m)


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
