"""The error that a training matrix is designed for: LMMSE or least squares, with known symbols."""

from typing import NamedTuple

import torch

from dmatorch._core.checks import check_count
from dmatorch.receivers.priors import MixturePrior
from dmatorch.system import nominal_noise_variance

_MOST_MODES = 8  # Beyond this, neighbours among the weaker frequency modes are taken as alike.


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
