"""The frames' signal subspaces, and how far a model's columns are from holding them.

With more states than elements, every frame lies in the span of the true weights' columns. So all
that a fit keeps of its captures is, for each F, the covariance between states.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import repeat, zip_longest
from typing import NamedTuple

import torch

from dmatorch._core.checks import broadcast_batches, check_complex
from dmatorch._core.linalg import nonzero, power, unit_power
from dmatorch.system import Sensing, commanded_weights
from dmatorch.system.hardware import DMA

Tensors = torch.Tensor | Iterable[torch.Tensor]

_CHUNK_VALUES = 2**19
_MAX_SUBCARRIERS = 16  # Of a wideband array, each of which has weights of its own.
_MAX_SEQUENCES = 256
_MAX_ENTRIES = 2**26  # Of all covariances together: 1 GiB.
_MODEL_ERROR = 1e-3  # Frames with less noise than this all count alike.
_LEAST_NOISE = 1e-9  # Of the mean power.
_RIDGE = 1e-12  # Elements that are off, or switch together, leave the columns dependent.


@dataclass
class Sequence:
    """One F `(P, N)`, with the covariances `(2, K or 1, C, P, P)` of two halves of its frames.

    They are `sums` over `counts` snapshots, of which each subcarrier of a frame gives one.
    """

    training_matrix: torch.Tensor
    sums: torch.Tensor
    counts: list[int]


def paired(y: Tensors, F: Tensors) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    """Pieces `(frames, K, T, M)` of one capture or several, each with its one F `(P, N)`."""
    if not isinstance(y, Iterable) or hasattr(y, "shape"):
        captures: Iterable[tuple[object, object]] = [(y, F)]
    elif not isinstance(F, Iterable) or hasattr(F, "shape"):
        captures = zip(y, repeat(F))
    else:
        captures = zip_longest(y, F)
    for frames, matrix in captures:
        if frames is None or matrix is None:
            raise ValueError("y and training_matrix must hold the same number of captures")
        frames = check_complex("y", frames, "KTM").detach()
        if isinstance(matrix, Sensing):
            matrix = commanded_weights(matrix, matrix.num_chains)
        matrix = check_complex("training_matrix", matrix, "PN").detach().to(frames.device)
        batch = broadcast_batches(y=frames.shape[:-3], training_matrix=matrix.shape[:-2])
        if not matrix.isfinite().all():
            raise ValueError("training_matrix must be finite")
        frames = frames.expand(*batch, -1, -1, -1).reshape(-1, *frames.shape[-3:])
        pairs = torch.view_as_real(matrix.resolve_conj().reshape(-1, *matrix.shape[-2:]))
        distinct, which = pairs.unique(dim=0, return_inverse=True)
        which = which.reshape(matrix.shape[:-2]).expand(batch).flatten()
        step = max(_CHUNK_VALUES // frames.shape[1:].numel(), 1)
        for place, one in enumerate(torch.view_as_complex(distinct)):
            for index in (which == place).nonzero().flatten().split(step):
                yield frames[index], one


class Covariances:
    """Sums over any number of frames, in memory that grows only with the number of different F."""

    def __init__(self, dma: DMA) -> None:
        self.dma, self.sequences = dma, list[Sequence]()
        self.num_frames = self.num_skipped = 0
        self.subcarriers: list[int] | None = None
        if dma.frequencies is not None:
            K = len(dma.frequencies)
            count = min(K, _MAX_SUBCARRIERS)
            self.subcarriers = [(2 * place + 1) * K // (2 * count) for place in range(count)]

    def add(self, y: torch.Tensor, F: torch.Tensor) -> None:
        """Take frames `(frames, K, T, M)` that were received through F `(P, N)`."""
        P, C, band = len(F), self.dma.num_chains, self.dma.frequencies
        if y.shape[-1] != P * C or (band is not None and y.shape[1] != len(band)):
            raise ValueError(
                f"y must have shape (..., {'K' if band is None else len(band)}, T, {P * C}) for "
                f"this array and {P} states on {C} chain(s), got {tuple(y.shape[1:])} a frame"
            )
        sequence = self._sequence(F.to(torch.complex128))
        y = (y if self.subcarriers is None else y[:, self.subcarriers]).to(torch.complex128)
        valid = y.isfinite().flatten(1).all(1) & (y != 0).flatten(1).any(1)
        self.num_frames += int(valid.sum())
        self.num_skipped += int((~valid).sum())
        if not valid.any():
            return
        y = unit_power(y[valid].flatten(2)).unflatten(2, y.shape[2:])
        # A frame's own digits pick its half, so that a copy of it cannot vouch for it.
        halves = (torch.view_as_real(y).flatten(1).abs().mean(1) * 1e7).long() % 2
        snapshots = _without_symbols(y).unflatten(-1, (P, C))
        for half in (0, 1):
            rows = snapshots[halves == half].permute(1, 3, 0, 2)
            rows = rows.transpose(0, 1).flatten(1, 2)[None] if band is None else rows
            sequence.sums[half] += (rows.mT @ rows.conj()).to(sequence.sums.device)
            sequence.counts[half] += rows.shape[-2]

    def _sequence(self, F: torch.Tensor) -> Sequence:
        if self.sequences:
            F = F.to(self.sequences[0].sums.device)
        for sequence in self.sequences:
            if sequence.training_matrix.shape == F.shape and sequence.training_matrix.equal(F):
                return sequence
        size = torch.Size([2, len(self.subcarriers or [0]), self.dma.num_chains, len(F), len(F)])
        entries = size.numel() + sum(known.sums.numel() for known in self.sequences)
        if len(self.sequences) == _MAX_SEQUENCES or entries > _MAX_ENTRIES:
            raise ValueError(
                f"the captures have too many different F or states: the limits are "
                f"{_MAX_SEQUENCES} F, and 1 GiB for their P × P covariances"
            )
        self.dma.ideal()(F)  # Refuses an F that is not this array's.
        self.sequences.append(Sequence(F, F.new_zeros(size), [0, 0]))
        return self.sequences[-1]


def _without_symbols(y: torch.Tensor) -> torch.Tensor:
    """Each subcarrier's strongest mix `(frames, K, M)` of its symbols, over the frame's noise.

    Any mix lies in the weights' columns, so the symbols may be anything, of any number of users.
    """
    strongest = power(y).sum(-1).argmax(-1)
    mix = y.take_along_dim(strongest[..., None, None], -2)
    for _ in range(2):
        symbols = mix @ y.mH
        mix = symbols / nonzero(power(symbols).sum(-1, keepdim=True).sqrt()) @ y
    noise = 1 - power(mix).sum((1, 2, 3)) / y.shape[1:].numel()
    return mix.squeeze(-2) / (noise + _MODEL_ERROR).sqrt()[:, None, None]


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
    if not found:
        raise ValueError(
            "the captures do not determine the array: they have too few different frames for each "
            "F, or no signal above the noise; record hundreds of frames, from users in many places"
        )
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
