"""All that a fit keeps of its captures: for each F, the covariance between states."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import repeat, zip_longest

import torch

from dmatorch._core.checks import broadcast_batches, check_complex
from dmatorch._core.linalg import nonzero, power, unit_power
from dmatorch.system import Sensing, commanded_weights
from dmatorch.system.hardware import DMA

Tensors = torch.Tensor | Iterable[torch.Tensor]

_CHUNK_VALUES = 2**19
_MAX_SUBCARRIERS = 16  # Of a wideband array, each of which has weights of its own.
_MAX_SEQUENCES = 256
_MODEL_ERROR = 1e-3  # Frames with less noise than this all count alike.
_MAX_ENTRIES = 2**26  # Of all covariances together: 1 GiB.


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
        if len(self.sequences) == _MAX_SEQUENCES:
            raise ValueError(
                f"the captures have too many different F: the limit is {_MAX_SEQUENCES}; keep "
                "each F for many frames"
            )
        size = torch.Size([2, len(self.subcarriers or [0]), self.dma.num_chains, len(F), len(F)])
        if size.numel() + sum(known.sums.numel() for known in self.sequences) > _MAX_ENTRIES:
            raise ValueError(
                f"the captures have too many states: the limit is {_MAX_ENTRIES // 2:,} for P² "
                "summed over all F, chains and a wideband array's subcarriers"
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
