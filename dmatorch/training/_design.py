"""Choose F for an error that has a formula, by coordinate or gradient descent."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from tqdm.auto import tqdm

from dmatorch._core.checks import check_complex, check_count
from dmatorch._core.limits import check_limit
from dmatorch.receivers.priors import MixturePrior
from dmatorch.system import (
    DMA,
    ArcBeamformer,
    DiscreteBeamformer,
    Elements,
    LorentzianBeamformer,
    Sensing,
    nominal_noise_variance,
)

Designable = LorentzianBeamformer | ArcBeamformer | DiscreteBeamformer

_SMALL = 32  # Elements or states up to which trying each change pays.
_SWEEPS, _TRIAL_SWEEPS, _STEPS = 30, 3, 300
_LEAST_GAIN = 1e-4  # Of the mean log error in a sweep: 0.0004 dB.
_RATE = 0.3  # Adam's first step, in units of `Elements.scale`.
_SHORT = 1 / 30  # The share of a full descent by which starts are ranked, if not all go on.
_AT_ONCE = 2**19  # Numbers in the matrices of the starts that descend together.
_MOST_SUBCARRIERS = 8
_MOST_MODES = 8  # Beyond this, neighbours among the weaker frequency modes are taken as alike.


@torch.no_grad()
def design_beamformer(
    beamformer: Designable,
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
    if not isinstance(beamformer, Designable):
        raise TypeError(
            "design_beamformer takes a LorentzianBeamformer, ArcBeamformer or "
            f"DiscreteBeamformer, got {type(beamformer).__name__}"
        )
    P, N, elements = beamformer.num_states, beamformer.num_elements, beamformer.elements
    if not isinstance(dma, DMA | None):
        raise TypeError(f"dma must be a DMA or None, got {type(dma).__name__}")
    if dma is not None and dma.num_elements != N:
        raise ValueError(f"the dma has {dma.num_elements} elements, and the beamformer {N}")
    chains, (parameter,) = 1 if dma is None else dma.num_chains, beamformer.parameters()
    table = elements.candidates().to(parameter.device)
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
    indices, matrices = indices.to(table.device), len(error.counts) * len(error.noise)

    ideal, discrete = _is_ideal(dma), isinstance(beamformer, DiscreteBeamformer)
    on_grid = discrete or (ideal and N <= _SMALL)
    if on_grid:
        sweeps = partial(_by_entry, table, error, chains)
        indices = _best(sweeps, indices, matrices * N * N, _SWEEPS, progress)[None]
    best = elements.parameters(table)[indices].to(parameter)
    if not (on_grid and ideal):
        with torch.inference_mode(False):  # Its tensors enter a graph.
            dma, error = _thinned(dma), DesignError(*(part.clone() for part in error))
        K = 1 if dma is None or dma.frequencies is None else len(dma.frequencies)
        coupled = dma is not None and dma.coupling is not None
        each = K * N * max(matrices * min(P * chains, N), P * N * coupled)
        best = _best(partial(_by_gradient, elements, error, dma), best, each, _STEPS, progress)
        if discrete and dma is not None and max(N, len(table)) <= _SMALL:
            F = elements.weights(best)
            trials = partial(_by_trial, error, dma, table.to(F))
            best = elements.parameters(_best(trials, F[None], 1, _TRIAL_SWEEPS, progress))
    parameter.copy_(best.reshape(parameter.shape))


class DesignError(NamedTuple):
    """The log of Σ_j counts[j] · tr((σ² C_j⁻¹ + AᴴA)⁻¹), averaged over the noise levels σ²."""

    covariances: torch.Tensor  # (J, N, N)
    counts: torch.Tensor  # (J,): how many frequency modes each stands for
    noise: torch.Tensor  # (SNRs,)

    @classmethod
    def of_least_squares(cls, N: int, table: torch.Tensor) -> "DesignError":
        """A faint prior keeps the rows' removal invertible at P = N, and poor starts too."""
        identity = torch.eye(N, dtype=table.dtype, device=table.device)
        return cls(identity[None], table.real.new_ones(1), 1e-6 * table.abs().square().mean()[None])

    @classmethod
    def of_lmmse(
        cls, G: torch.Tensor, snr_db: tuple[float, float], num_symbols: int, chain_size: int
    ) -> "DesignError":
        modes = torch.view_as_complex(
            MixturePrior(G, num_components=1).covariance_pairs[0].double()
        )
        K = len(modes)
        ends = {round(K ** (j / _MOST_MODES)) for j in range(_MOST_MODES)}
        groups = modes.tensor_split(sorted((ends | set(range(1, _MOST_MODES // 2 + 1))) - {K}))
        groups = modes.split(1) if K <= _MOST_MODES else groups
        levels = torch.linspace(*snr_db, 3, dtype=torch.float64, device=modes.device)
        noise = nominal_noise_variance(levels, chain_size) / check_count("num_symbols", num_symbols)
        counts = levels.new_tensor([len(group) for group in groups])
        return cls(torch.stack([group.mean(0) for group in groups]), counts, noise)

    def precisions(self) -> torch.Tensor:
        """σ² C⁻¹ `(SNRs, J, N, N)`."""
        return self.noise[:, None, None, None] * torch.linalg.inv(self.covariances)

    def __call__(self, A: torch.Tensor) -> torch.Tensor:
        """`(starts,)` for `A (starts, K, M, N)`: the mean as if each of its K served all modes."""
        C, (M, N) = self.covariances, A.shape[-2:]
        A = A.to(C)
        if M >= N:
            errors = _trace(torch.linalg.inv(self.precisions() + (A.mH @ A)[:, :, None, None]))
        else:
            cross = torch.einsum("jnx,skmx->skjnm", C, A.conj())
            noise = self.noise[:, None, None, None] * torch.eye(M, device=C.device)
            inverse = torch.linalg.inv((A.unsqueeze(2) @ cross).unsqueeze(2) + noise)
            seen = (inverse * (cross.mH @ cross).mT.unsqueeze(2)).real.sum((-2, -1))
            errors = (_trace(C) - seen) / self.noise[:, None]
        return (errors @ self.counts).mean(1).log().mean(1)


def _trace(matrix: torch.Tensor) -> torch.Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1)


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


def _by_gradient(
    elements: Elements,
    error: DesignError,
    dma: DMA | None,
    starts: torch.Tensor,
    steps: int,
    bar: tqdm,
) -> tuple[torch.Tensor, torch.Tensor]:
    """Each start's best parameters on Adam's way, and their errors."""
    with torch.inference_mode(False), torch.enable_grad():
        best, least = starts.clone(), error.noise.new_full((len(starts),), math.inf)
        values = starts.clone().requires_grad_()
        optimiser = torch.optim.Adam([values], betas=(0.9, 0.99), eps=1e-12)
        for step in range(steps):
            F = elements.weights(values)
            A = (Sensing(F) if dma is None else dma(F)).whitened().matrix
            errors = error(A.reshape(len(starts), -1, *A.shape[-2:]))
            (values.grad,) = torch.autograd.grad(errors.sum(), values)
            with torch.no_grad():
                better = errors < least
                best[better], least[better] = values[better], errors[better]
            optimiser.param_groups[0]["lr"] = _RATE * elements.scale * (1 - step / steps)
            optimiser.step()
            bar.update()
    return best, least


def _by_entry(
    table: torch.Tensor,
    error: DesignError,
    chains: int,
    indices: torch.Tensor,
    sweeps: int,
    bar: tqdm,
) -> tuple[torch.Tensor, torch.Tensor]:
    """Each start's places `(P, N)` in `table` after coordinate descent, and their errors."""
    _, P, N = indices.shape
    precisions, errors = error.precisions(), error.noise.new_full((len(indices),), math.inf)
    for _ in range(sweeps):
        before = errors
        for sample in range(P * chains):
            A = Sensing(table[indices], num_chains=chains).matrix
            A[:, sample] = 0
            inverse = torch.linalg.inv(precisions + (A.mH @ A)[:, None, None])
            state, chain = divmod(sample, chains)
            own = slice(chain * N // chains, (chain + 1) * N // chains)
            errors = _improve_row(indices[:, state, own], own, table, inverse, error.counts)
        bar.update()
        if (before - errors).max() < _LEAST_GAIN:
            break
    return indices, errors


def _improve_row(
    choice: torch.Tensor, own: slice, table: torch.Tensor, X: torch.Tensor, counts: torch.Tensor
) -> torch.Tensor:
    """Improve one sample's `choice` for its `own` elements, in place, and give the new errors.

    With `X (starts, SNRs, J, N, N)` the inverse of precision + AᴴA without this row, and v the
    row's conjugate, the error is tr(X) − vᴴX²v / (1 + vᴴXv). So one inverse serves all changes.
    """
    forms = torch.stack([X[..., own, :] @ X[..., own], X[..., own, own]])
    diagonals = forms.diagonal(dim1=-2, dim2=-1).real
    v = table[choice].conj()[:, None, None, :]
    products = (forms @ v.unsqueeze(-1)).squeeze(-1)
    values = (v.conj() * products).sum(-1, keepdim=True).real
    trace = X.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)
    for n in range(choice.shape[-1]):
        change = (table - table[choice[:, n], None]).conj()[:, None, None]
        slope, curvature = products[..., n, None], diagonals[..., n, None]
        trial = values + 2 * (change.real * slope.real + change.imag * slope.imag)
        trial += curvature * change.abs().square()
        errors, best = (counts @ (trace - trial[0] / (1 + trial[1]))).log().mean(1).min(-1)
        choice[:, n] = best
        best = best[:, None, None, None]
        values = trial.take_along_dim(best[None], -1)
        products += forms[..., n] * change.take_along_dim(best, -1)
    return errors


def _by_trial(
    error: DesignError, dma: DMA, table: torch.Tensor, starts: torch.Tensor, sweeps: int, bar: tqdm
) -> tuple[torch.Tensor, torch.Tensor]:
    """`_by_entry` for one F and any hardware, by asking it for every single change."""
    (F,), S, (P, N) = starts, len(table), starts.shape[1:]

    def samples(rows: torch.Tensor) -> torch.Tensor:
        return dma(rows).whitened().matrix.reshape(-1, len(rows), dma.num_chains, N)

    A = samples(F)
    for _ in range(sweeps):
        before = F.clone()
        for state, n in itertools.product(range(P), range(N)):
            rows, trials = F[state].repeat(S, 1), A.repeat(S, 1, 1, 1, 1)
            rows[:, n] = table
            trials[:, :, state] = samples(rows).transpose(0, 1)
            least, choice = error(trials.flatten(2, 3)).min(0)
            F[state, n], A = table[choice], trials[choice]
        bar.update()
        if torch.equal(before, F):
            break
    return starts, least[None]
