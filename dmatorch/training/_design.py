"""Choose F for an error that has a formula, by coordinate or gradient descent."""

import math
from collections.abc import Callable
from functools import partial

import torch
from tqdm.auto import tqdm

from dmatorch._core.checks import check_complex
from dmatorch._core.limits import check_limit
from dmatorch.system import ArcBeamformer, DiscreteBeamformer, LorentzianBeamformer
from dmatorch.system.designs import lorentzian
from dmatorch.system.hardware import DMA
from dmatorch.training._design_descents import by_entry, by_gradient, by_trial
from dmatorch.training._design_error import DesignError

_GRID = 32  # Candidates for a continuous phase; gradient training removes what that costs.
_GRID_ELEMENTS = 32  # With more, a continuous phase is found far sooner by its gradient.
_MAX_SWEEPS = 30
_TRIAL_SWEEPS = 3
_STEPS = 300
_SHORT = 1 / 30  # The share of a full descent by which starts are ranked, if not all go on.
_AT_ONCE = 2**19  # Numbers in the matrices of the starts that descend together.
_MOST_SUBCARRIERS = 8


@torch.no_grad()
def design_beamformer(
    beamformer: LorentzianBeamformer | ArcBeamformer | DiscreteBeamformer,
    *,
    effective_channels: torch.Tensor | None = None,
    snr_db: tuple[float, float] = (0.0, 30.0),
    num_symbols: int = 10,
    num_restarts: int = 16,
    generator: torch.Generator | None = None,
    dma: DMA | None = None,
    progress: bool = False,
) -> None:
    """Set the beamformer's weights, in place, to the best that a descent from random ones finds.

    By default it minimises tr((FᴴF)⁻¹), the error of every receiver without a prior. Given
    examples `effective_channels (frames, K, N)`, it minimises their LMMSE error, averaged in dB
    over the nominal SNR range `snr_db` for frames of `num_symbols`; then P < N is allowed. That
    gives gradient training with a prior a good start.

    With a `dma` the error is that of `dma(F)`, with its chains, noise, coupling and band. Over a
    band it is the mean error of at most 8 evenly spread subcarriers' weights, each judged as if
    it served all subcarriers. Take the beamformer from `dma.beamformer`, to keep to its limits.

    Tables and small ideal arrays are designed entry by entry, because gradient steps stall on
    coarse tables. For a large array all `num_restarts` starts get a short trial, and the best
    go on. `progress` shows a bar.
    """
    table, values = _candidates(beamformer)
    P, N = beamformer.num_states, beamformer.num_elements
    chains = _checked_chains(dma, N)
    if effective_channels is None:
        if P * chains < N:
            samples = f"P = {P}" if chains == 1 else f"P·C = {P}·{chains}"
            raise ValueError(f"{samples} < N = {N} needs effective_channels= to design for")
        error = DesignError.of_least_squares(N, table)
    else:
        if (found := check_complex("effective_channels", effective_channels, "BKN").shape[-1]) != N:
            raise ValueError(f"effective_channels must have N = {N}, got {found}")
        G = effective_channels.to(table.device)
        error = DesignError.of_lmmse(G, snr_db, num_symbols, N // chains)
    generator = generator or torch.Generator().manual_seed(0)
    size = (check_limit("num_restarts", num_restarts, "width"), P, N)
    indices = torch.randint(len(table), size, generator=generator, device=generator.device)
    indices = indices.to(table.device)
    (parameter,) = beamformer.parameters()
    matrices = len(error.counts) * len(error.noise)

    ideal, discrete = _is_ideal(dma), isinstance(beamformer, DiscreteBeamformer)
    on_grid = discrete or (ideal and N <= _GRID_ELEMENTS)
    if on_grid:
        sweeps = partial(by_entry, table, error, chains)
        indices = _best(sweeps, indices, matrices * N * N, _MAX_SWEEPS, progress)[None]
    best = values[indices].to(parameter)
    if not (on_grid and ideal):
        with torch.inference_mode(False):  # Its tensors enter a graph.
            dma, error = _thinned(dma), DesignError(*(part.clone() for part in error))
        K = 1 if dma is None or dma.frequencies is None else len(dma.frequencies)
        coupled = dma is not None and dma.coupling is not None
        each = K * N * max(matrices * min(P * chains, N), P * N * coupled)
        best = _best(partial(by_gradient, beamformer, error, dma), best, each, _STEPS, progress)
        small = N <= _GRID_ELEMENTS and len(table) <= _GRID
        if isinstance(beamformer, DiscreteBeamformer) and dma is not None and small:
            indices = (best.unsqueeze(-2) - values).square().sum(-1).argmin(-1)
            trials = partial(by_trial, beamformer.table, error, dma)
            best = values[_best(trials, indices[None], 1, _TRIAL_SWEEPS, progress)]
    parameter.copy_(best.reshape(parameter.shape))


def _candidates(beamformer: object) -> tuple[torch.Tensor, torch.Tensor]:
    """The weights that an entry may take, and the parameter's value for each."""
    if isinstance(beamformer, DiscreteBeamformer):
        return beamformer.table.to(torch.complex128), beamformer.table_pairs
    if not isinstance(beamformer, LorentzianBeamformer | ArcBeamformer):
        raise TypeError(
            "design_beamformer takes a LorentzianBeamformer, ArcBeamformer or "
            f"DiscreteBeamformer, got {type(beamformer).__name__}"
        )
    steps = torch.arange(_GRID, dtype=torch.float64, device=beamformer.phases.device)
    if isinstance(beamformer, LorentzianBeamformer):
        return lorentzian(steps * math.tau / _GRID), steps * math.tau / _GRID
    low, high = beamformer.arc
    share = steps / (_GRID - 1)
    # Exactly on an end the sine has no slope, and training could never leave it.
    return lorentzian(low + (high - low) * share), torch.asin(0.9999 * (2 * share - 1))


def _checked_chains(dma: object, N: int) -> int:
    if dma is None:
        return 1
    if not isinstance(dma, DMA):
        raise TypeError(f"dma must be a DMA or None, got {type(dma).__name__}")
    if dma.num_elements != N:
        raise ValueError(f"the dma has {dma.num_elements} elements, and the beamformer {N}")
    return dma.num_chains


def _is_ideal(dma: DMA | None) -> bool:
    """Whether the array applies F itself, under unit noise."""
    return dma is None or (
        all(part is None for part in (dma.frequencies, dma.coupling, dma.responses))
        and (dma.chain_noise, dma.element_noise) == (1, 0)
    )


def _thinned(dma: DMA | None) -> DMA | None:
    if dma is None or dma.frequencies is None or len(dma.frequencies) <= _MOST_SUBCARRIERS:
        return dma
    order, W = dma.frequencies.argsort(), dma.coupling
    kept = torch.stack([part[len(part) // 2] for part in order.tensor_split(_MOST_SUBCARRIERS)])
    coupling = W[kept] if W is not None and W.ndim == 3 else W
    return dma.replace(frequencies=dma.frequencies[kept], coupling=coupling)


def _best(
    descend: Callable[..., tuple[torch.Tensor, torch.Tensor]],
    starts: torch.Tensor,
    size: int,
    rounds: int,
    progress: bool,
) -> torch.Tensor:
    """The best end of `descend(starts, rounds, bar)`, where each start needs `size` numbers."""
    groups = starts.split(max(_AT_ONCE // size, 1))
    trial = round(_SHORT * rounds) if len(groups) > 1 else 0
    total = len(groups) * trial + rounds
    with tqdm(total=total, desc="Designing F", unit="round", disable=not progress) as bar:
        if trial:
            tried = [descend(group, trial, bar) for group in groups]
            starts, errors = map(torch.cat, zip(*tried, strict=True))
            starts = starts[errors.argsort()[: len(groups[0])]]
        ends, errors = descend(starts, rounds, bar)
        bar.total = bar.n  # It may have converged early.
    return ends[errors.argmin()]
