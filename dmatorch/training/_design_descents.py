"""Three ways down a `DesignError`. Each takes starts, a number of rounds and a progress bar."""

import itertools
import math

import torch
from torch.func import functional_call
from tqdm.auto import tqdm

from dmatorch.system import DiscreteBeamformer, Sensing
from dmatorch.system.hardware import DMA
from dmatorch.training._design_error import DesignError

_LEAST_GAIN = 1e-4  # Of the mean log error in a sweep: 0.0004 dB.
_RATE = 0.3  # Adam's first step: in radians, or in standard deviations of a table.


def by_gradient(
    beamformer: torch.nn.Module,
    error: DesignError,
    dma: DMA | None,
    starts: torch.Tensor,
    steps: int,
    bar: tqdm,
) -> tuple[torch.Tensor, torch.Tensor]:
    """Each start's best values of the beamformer's parameter on Adam's way, and their errors."""
    ((name, _),) = beamformer.named_parameters()
    rate = _RATE
    if isinstance(beamformer, DiscreteBeamformer):
        rate *= float(beamformer.table.std())
    with torch.inference_mode(False), torch.enable_grad():
        best, least = starts.clone(), error.noise.new_full((len(starts),), math.inf)
        values = starts.clone().requires_grad_()
        optimiser = torch.optim.Adam([values], betas=(0.9, 0.99), eps=1e-12)
        for step in range(steps):
            F = functional_call(beamformer, {name: values})
            A = (Sensing(F) if dma is None else dma(F)).whitened().matrix
            errors = error(A.reshape(len(starts), -1, *A.shape[-2:]))
            (values.grad,) = torch.autograd.grad(errors.sum(), values)
            with torch.no_grad():
                better = errors < least
                best[better], least[better] = values[better], errors[better]
            optimiser.param_groups[0]["lr"] = rate * (1 - step / steps)
            optimiser.step()
            bar.update()
    return best, least


def by_entry(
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


def by_trial(
    table: torch.Tensor, error: DesignError, dma: DMA, indices: torch.Tensor, sweeps: int, bar: tqdm
) -> tuple[torch.Tensor, torch.Tensor]:
    """`by_entry` for one start and any hardware, by asking it for every single change."""
    (choice,), S, C = indices, len(table), dma.num_chains
    P, N = choice.shape

    def samples(rows: torch.Tensor) -> torch.Tensor:
        return dma(table[rows]).whitened().matrix.reshape(-1, len(rows), C, N)

    A, places = samples(choice), torch.arange(S, device=choice.device)
    for _ in range(sweeps):
        before = choice.clone()
        for state, n in itertools.product(range(P), range(N)):
            rows, trials = choice[state].repeat(S, 1), A.repeat(S, 1, 1, 1, 1)
            rows[:, n] = places
            trials[:, :, state] = samples(rows).transpose(0, 1)
            least, choice[state, n] = error(trials.flatten(2, 3)).min(0)
            A = trials[choice[state, n]]
        bar.update()
        if torch.equal(before, choice):
            break
    return indices, least[None]
