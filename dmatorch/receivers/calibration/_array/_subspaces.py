"""The frames' signal subspaces, and how far a model's columns are from holding them."""

import math
from typing import NamedTuple

import torch

from dmatorch._core.linalg import nonzero, power
from dmatorch.receivers.calibration._array._covariances import Sequence
from dmatorch.system.hardware import DMA

_LEAST_NOISE = 1e-9  # Of the mean power.
_RIDGE = 1e-12  # Elements that are off, or switch together, leave the columns dependent.


class Subspace(NamedTuple):
    """The leading eigenvectors `basis (K or 1, C, P, rank)` of the covariance of one F's frames.

    `signal` and `precision` are `(K or 1, C, 1, rank)`: each vector's power less the noise, and
    the inverse variance of its entries. Both are 0 for a vector that may be noise. `gains` are
    what each sample was multiplied by to make the noise white.
    """

    training_matrix: torch.Tensor
    gains: torch.Tensor
    basis: torch.Tensor
    signal: torch.Tensor
    precision: torch.Tensor

    @property
    def num_equations(self) -> int:
        """How many complex numbers must vanish if the model is right."""
        P, N = self.training_matrix.shape
        return int((self.precision > 0).sum()) * (P - N // self.basis.shape[1])


def find_subspaces(
    dma: DMA, sequences: list[Sequence], halves: list[int], *, hold_out: bool = False
) -> list[Subspace]:
    """Those of the sequences that have enough frames in these `halves`, with or without the states
    that are held out. `dma` tells only how the noise differs between samples.
    """
    found, width = [], dma.num_elements // dma.num_chains
    for sequence in sequences:
        F, count = sequence.training_matrix, sum(sequence.counts[half] for half in halves)
        if count < 4:
            continue
        sums = sequence.sums[halves].sum(0)
        if hold_out:
            kept = ~_held_out(F, width)
            F, sums = F[kept], sums[..., kept, :][..., kept]
        gains = dma(F).whiten(F.new_ones(len(sums), 1, len(F) * dma.num_chains))
        gains = gains.reshape(len(sums), len(F), -1, 1).transpose(1, 2)
        values, basis = torch.linalg.eigh(gains * sums * gains.mT)
        signal, precision = _above_noise(values, min(width, count // 2), count)
        if rank := int((precision > 0).sum(-1).max()):
            leading = (part[..., -rank:] for part in (basis, signal, precision))
            found.append(Subspace(F, gains, *leading))
    return found


def misfit(dma: DMA, subspaces: list[Subspace]) -> torch.Tensor:
    """The subspaces' energy outside the model's columns, in units of its variance."""
    costs = []
    for A, subspace in zip(_weights(dma, subspaces), subspaces, strict=True):
        # The best channels make the cost stationary, so no gradient need pass through them.
        outside = subspace.basis - A @ _least_squares(A.detach(), subspace.basis)
        costs.append((power(outside) * subspace.precision).sum())
    return torch.stack(costs).sum()


def held_out_error(dma: DMA, subspaces: list[Subspace]) -> tuple[float, float]:
    """The NMSE of the held-out states as the others predict them, and the noise's share in it."""
    error = floor = total = 0.0
    for A, subspace in zip(_weights(dma, subspaces), subspaces, strict=True):
        held, U = _held_out(subspace.training_matrix, A.shape[-1]), subspace.basis
        identity = torch.eye(len(held), dtype=A.dtype, device=A.device)
        inverse = _least_squares(A[..., ~held, :], identity[~held])
        predictor = identity[held] - A[..., held, :] @ inverse
        error += float((power(predictor @ U) * subspace.signal).sum())
        variance = (subspace.signal / nonzero(subspace.precision)).sum(-1, keepdim=True)
        floor += float((power(predictor) * variance).sum())
        total += float((power(U[..., held, :]) * subspace.signal).sum())
    return error / max(total, 1e-300), floor / max(total, 1e-300)


def element_powers(dma: DMA, subspaces: list[Subspace]) -> torch.Tensor:
    """The sum of |G|² `(N,)` over the frames, as this model explains them."""
    powers = [
        (power(_least_squares(A, subspace.basis)) * subspace.signal).sum((0, -1)).flatten()
        for A, subspace in zip(_weights(dma, subspaces), subspaces, strict=True)
    ]
    return torch.stack(powers).sum(0)


def distance(dma: DMA, other: DMA, F: torch.Tensor, powers: torch.Tensor) -> float:
    """The NMSE with which `other` explains what `dma` receives through F from all directions."""
    A, B = _blocks(dma, F) * powers.sqrt().reshape(dma.num_chains, 1, -1), _blocks(other, F)
    return float(power(A - B @ _least_squares(B, A)).sum() / power(A).sum())


def _held_out(F: torch.Tensor, width: int) -> torch.Tensor:
    """A mask of evenly spread states: a quarter of those beyond the `width` that G takes up."""
    P = len(F)
    count = max((P - width) // 4, 1)
    return (torch.arange(1, P + 1, device=F.device) * count) % P < count


def _above_noise(values: torch.Tensor, width: int, count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """The signal and precision `(..., 1, P)` of rising eigenvalues, from `count` snapshots."""
    P, least = values.shape[-1], _LEAST_NOISE * values.mean()
    strong = possible = torch.arange(P, device=values.device) >= P - width
    for _ in range(3):
        rank = strong.sum(-1, keepdim=True)
        noise = (values * ~strong).sum(-1, keepdim=True) / (P - rank) * count / (count - rank)
        noise = noise.clamp_min(least)
        # Noise alone spreads the eigenvalues up to the Marchenko-Pastur edge.
        strong = possible & (values > noise * (1 + 1.2 * math.sqrt(P / count)) ** 2)
    signal = (values - noise * (1 + P / count)) * strong
    return signal.unsqueeze(-2), (count * signal.square() / nonzero(noise * values)).unsqueeze(-2)


def _blocks(dma: DMA, F: torch.Tensor) -> torch.Tensor:
    """Each subcarrier's and chain's weights, `(K or 1, C, P, N/C)`."""
    weights = dma(F).weights
    return weights.reshape(-1, len(F), dma.num_chains, F.shape[1] // dma.num_chains).transpose(1, 2)


def _weights(dma: DMA, subspaces: list[Subspace]) -> list[torch.Tensor]:
    matrices = [subspace.training_matrix for subspace in subspaces]
    blocks = _blocks(dma, torch.cat(matrices)).split([len(F) for F in matrices], -2)
    return [A * subspace.gains for A, subspace in zip(blocks, subspaces, strict=True)]


def _least_squares(A: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    gram = A.mH @ A
    gram.diagonal(dim1=-2, dim2=-1).add_(_RIDGE * power(A).sum(-2).mean() + 1e-300)
    return torch.linalg.solve(gram, A.mH @ targets)
