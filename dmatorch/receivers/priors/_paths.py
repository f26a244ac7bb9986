"""The LMMSE estimate for independent paths on a grid of delays and directions."""

import math

import torch

from dmatorch._core.checks import is_eager
from dmatorch._core.linalg import power, solve_hermitian
from dmatorch.receivers.priors._conditioning import Fit, Model, error_variance

# With less noise than this, for samples of about unit power, single precision shows in the result.
_LEAST_SINGLE = 1e-5
_PROBES = 2


def paths_fit(
    model: Model, delays: torch.Tensor, directions: torch.Tensor, variances: torch.Tensor
) -> Fit:
    """G under the covariance Σ_r u_r u_rᴴ ⊗ (Σ_i v_ri d_i d_iᴴ + v_r · I).

    `delays (R, K)` are the u, `directions (D, N)` the d, and `variances (B, R, D + 1)` the v. The
    exact error would cost several times the estimate. Instead a few fixed channels of that
    covariance, and a few of noise, go through the same filter, and their errors are measured.
    """
    (_, K, M), (D, N) = model.b.shape, directions.shape

    def piece(model: Model, variances: torch.Tensor) -> Fit:
        dtype = model.b.dtype
        if not is_eager(model.noise) or (model.noise < _LEAST_SINGLE).any():
            model = model._replace(b=model.b.to(torch.complex128), A=model.A.to(torch.complex128))
        b = model.b
        mean, *rest = _filter(model, delays.to(b), directions.to(b), variances.to(b.real))
        return Fit(mean.to(dtype), *(value.to(dtype.to_real()) for value in rest))

    size = max(K * M, len(delays) * M) * K * M + 2 * _PROBES * len(delays) * (D + N)
    if model.A.shape[-3] > 1:
        size += K * K * D * M
    elif model.A.ndim == 4:
        size += D * M * M
    return model.in_pieces(piece, size, variances)


def _filter(model: Model, U: torch.Tensor, directions: torch.Tensor, v: torch.Tensor) -> Fit:
    (b, noise, _, A), (_, K, M), (D, N) = model, model.b.shape, directions.shape
    atoms = torch.cat([directions, torch.eye(N, dtype=b.dtype, device=b.device)])
    system = _covariance(A, U, directions, v)
    system.diagonal(dim1=-2, dim2=-1).add_(noise[:, None])
    v = torch.cat([v[..., :-1], v[..., -1:].expand(-1, -1, N)], -1)

    def filtered(x: torch.Tensor) -> torch.Tensor:
        matched = torch.einsum("...kmn,...km->...kn", A.conj(), x)
        return U.mT @ ((v * (U.conj() @ matched @ atoms.mH)) @ atoms)

    with torch.no_grad():
        channels = U.mT @ ((v.sqrt() * _probes(b, len(U), D + N)) @ atoms)
        white = _probes(b, K, M).expand(-1, b.shape[0], -1, -1)
        probes = torch.cat([model.apply(channels), white])
    sides = torch.cat([b.unsqueeze(0), probes]).flatten(2).movedim(0, 1)
    x = solve_hermitian(system, sides).movedim(1, 0).unflatten(2, (K, M))
    leftover = noise * (white.conj() * x[-_PROBES:]).real.sum((2, 3)).mean(0)
    with torch.no_grad():
        answers = filtered(x[1:])
        missed = power(channels - answers[:_PROBES]).mean((0, 3))
        admitted = noise[:, None] * power(answers[_PROBES:]).mean((0, 3))
        variance = error_variance(missed, admitted, (b.conj() * x[0]).real.mean((1, 2)))
    return Fit(filtered(x[0]), variance, leftover, torch.zeros_like(noise))


def _covariance(
    A: torch.Tensor, U: torch.Tensor, directions: torch.Tensor, v: torch.Tensor
) -> torch.Tensor:
    """That of the noiseless samples, `(B, K·M, K·M)`."""
    K, M = U.shape[1], A.shape[-2]
    seen, pairs = directions @ A.mT, _outer(U)
    if A.shape[-3] == 1:
        outer = torch.cat([_outer(seen), (A @ A.mH).flatten(-2).unsqueeze(-2)], -2).squeeze(-3)
        spatial = (v @ torch.view_as_real(outer).flatten(-2)).unflatten(-1, (M * M, 2))
        blocks = (pairs.mT @ torch.view_as_complex(spatial)).reshape(-1, K, K, M, M)
        return blocks.transpose(2, 3).reshape(-1, K * M, K * M)
    weights = (pairs.mT @ v.to(pairs)).unflatten(1, (K, K))
    along = torch.einsum("...kli,...kip->...klip", weights[..., :-1], seen)
    blocks = torch.einsum("...klip,...liq->...kplq", along, seen.conj())
    around = torch.einsum("...kpn,...lqn->...kplq", A, A.conj()) * weights[:, :, None, :, -1:]
    return (blocks + around).reshape(-1, K * M, K * M)


def _probes(like: torch.Tensor, rows: int, columns: int) -> torch.Tensor:
    """Unit phases `(_PROBES, 1, rows, columns)` that are as good as random, and always the same."""
    index = torch.arange(_PROBES * rows * columns, dtype=torch.float64, device=like.device)
    phases = math.tau * (1e4 * (index + 1).square().sin()).frac()
    return torch.complex(phases.cos(), phases.sin()).to(like).reshape(_PROBES, 1, rows, columns)


def _outer(vectors: torch.Tensor) -> torch.Tensor:
    return (vectors.unsqueeze(-1) * vectors.conj().unsqueeze(-2)).flatten(-2)
