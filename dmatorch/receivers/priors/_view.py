"""A context's linear model as every built-in prior solves it: small, at unit scale, in pieces."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch.utils.checkpoint import checkpoint

from dmatorch._core.checks import is_eager
from dmatorch._core.linalg import nonzero, norm, power, scaled
from dmatorch.receivers.priors._prior import Posterior, PriorContext
from dmatorch.system import Sensing

PIECE = 2**21  # Numbers in the largest temporary of one piece of work.
_KEPT_PIECES = 8  # Beyond this many, the backward pass computes each piece again.
_LEAST_NOISE = 16 * torch.finfo(torch.float64).eps

Result = TypeVar("Result", bound=tuple[torch.Tensor, ...])


class View(NamedTuple):
    """`y (B, K, M)` = `sensing.apply(H)` + white noise of variance `noise (B,)`, with M ≤ N.

    y has unit mean power, and the rows of the weights unit mean energy.
    """

    sensing: Sensing
    y: torch.Tensor
    noise: torch.Tensor
    level: torch.Tensor  # (B,): the context's samples over y
    factor: torch.Tensor  # (B, 1, N or 1): the context's G over H

    @classmethod
    def of(cls, context: PriorContext, waveguide: torch.Tensor | None = None) -> "View":
        """The model of `context`, in H = G / `waveguide` if that is given."""
        A, y = context.training_matrix, context.observation
        axes = (-3, -2, -1) if context.per_subcarrier else (-2, -1)
        m = A.new_ones(1) if waveguide is None else (waveguide / waveguide.abs().max()).to(A)
        # Dividing by the peak first keeps the squares from overflow and underflow.
        peak = A.detach().abs().amax(axes, keepdim=True)
        m = m / torch.where(peak > 0, peak, 1)
        rows = math.prod(A.shape[axes[0] : -1])
        m = m * math.sqrt(rows) / nonzero(norm(A * m, len(axes))).reshape(peak.shape)
        A = A * m
        if A.shape[-2] > A.shape[-1]:
            A, y = _reduced(A, y, context.per_subcarrier)
        level = nonzero(norm(y, 2)) / math.sqrt(y.shape[1] * y.shape[2])
        return cls(
            Sensing(A, per_subcarrier=context.per_subcarrier),
            scaled(y, 1 / level),
            (context.noise_variance / level.square()).clamp(_LEAST_NOISE, 1e6),
            level,
            level[:, None, None] * m.reshape(-1, 1, m.shape[-1]),
        )

    @property
    def matrices(self) -> torch.Tensor:
        """The weights `(K or 1, M, N)` or `(B, K or 1, M, N)`."""
        A = self.sensing.weights
        return A if self.sensing.per_subcarrier else A.unsqueeze(-3)

    def by_subcarrier(self) -> "View":
        """The same, with an axis of subcarriers in the weights even if they do not differ."""
        A = self.matrices
        A = A.expand(*A.shape[:-3], self.y.shape[1], -1, -1)
        return self._replace(sensing=Sensing(A, per_subcarrier=True))

    def posterior(
        self, H: torch.Tensor, variance: torch.Tensor | None, state: Any = None
    ) -> Posterior:
        """That of G, from the mean of H and the `variance (B,)` of its error."""
        if variance is not None:
            variance = variance * power(self.factor).mean((1, 2))
        return Posterior(H * self.factor, variance, state)


def in_pieces(function: Callable[..., Result], size: int, *tensors: torch.Tensor) -> Result:
    """`function(*tensors)`, by pieces of their first axis; an index on it costs `size` numbers.

    The function returns a named tuple of tensors, which are joined along their first axes.
    """
    step = max(PIECE // size, 1)
    if not is_eager(*tensors) or len(tensors[0]) <= step:
        return function(*tensors)
    if torch.is_grad_enabled() and len(tensors[0]) * size > _KEPT_PIECES * PIECE:
        function = partial(checkpoint, function, use_reentrant=False, preserve_rng_state=False)
    pieces = zip(*(tensor.split(step) for tensor in tensors), strict=True)
    results: list[Any] = [function(*piece) for piece in pieces]
    return type(results[0])(*map(torch.cat, zip(*results, strict=True)))


def probes(like: torch.Tensor, *size: int) -> torch.Tensor:
    """Unit phases of this size that are as good as random, and always the same."""
    index = torch.arange(math.prod(size), dtype=torch.float64, device=like.device)
    phases = math.tau * (1e4 * (index + 1).square().sin()).frac()
    return torch.complex(phases.cos(), phases.sin()).to(like).reshape(size)


def _reduced(
    A: torch.Tensor, y: torch.Tensor, per_subcarrier: bool
) -> tuple[torch.Tensor, torch.Tensor]:
    """R and Qᴴy for A = QR: N samples that say all that M > N do, still with white noise.

    The M − N others are noise alone, and would make an M × M posterior singular at high SNR.
    """
    M, N = A.shape[-2:]
    # Rows below rounding keep the rank full, and so the gradient finite, if an element is dead.
    ridge = torch.finfo(A.dtype).eps * nonzero(norm(A.detach(), 2)) / N**0.5
    rows = ridge[..., None, None] * torch.eye(N, dtype=A.dtype, device=A.device)
    Q, R = torch.linalg.qr(torch.cat([A, rows], -2))
    basis = Q[..., :M, :].conj()
    return R, torch.einsum("...km,...kmn->...kn", y, basis) if per_subcarrier else y @ basis
