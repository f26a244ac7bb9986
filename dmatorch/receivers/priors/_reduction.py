"""The same linear model in the smaller of its two spaces."""

from dataclasses import replace

import torch

from dmatorch._core.linalg import nonzero, norm
from dmatorch.receivers.priors._context import PriorContext


def reduced(context: PriorContext) -> PriorContext:
    """The context with N samples in place of M > N, and all that they say of G; else unchanged.

    With A = QR the samples become Qᴴb and the matrix R, and the noise stays white. The M − N
    others are noise alone, and would make an M × M posterior singular at high SNR. The new
    observation has about M / N times the power of the old.
    """
    A, b = context.training_matrix, context.observation
    M, N = A.shape[-2:]
    if M <= N:
        return context
    # Rows below rounding keep the rank full, and so the gradient finite, if an element is dead.
    ridge = torch.finfo(A.dtype).eps * nonzero(norm(A.detach(), 2)) / N**0.5
    rows = ridge[..., None, None] * torch.eye(N, dtype=A.dtype, device=A.device)
    Q, R = torch.linalg.qr(torch.cat([A, rows], -2))
    basis = Q[..., :M, :].conj()
    b = torch.einsum("...km,...kmn->...kn", b, basis) if context.per_subcarrier else b @ basis
    return replace(context, observation=b, training_matrix=R)
