"""What is known of a channel without any geometry, for where plane waves do not explain it."""

import torch

from dmatorch._core.linalg import power
from dmatorch.system import Sensing


class PlainEstimator:
    """The LMMSE estimate of independent elements of unit power, for at most N samples."""

    def __init__(self, sensing: Sensing) -> None:
        self._sensing = sensing
        # Without a gradient, which is not finite where singular values repeat.
        A = sensing.weights.detach()
        basis, values, _ = torch.linalg.svd(A, full_matrices=False)
        self._basis = Sensing(basis, per_subcarrier=sensing.per_subcarrier)
        self._energies = (
            values.square() if sensing.per_subcarrier else values.square()[..., None, :]
        )

    def error(self, noise: torch.Tensor) -> torch.Tensor:
        """The variance `(B,)` of its error under this `noise (B,)`."""
        M, N = self._sensing.weights.shape[-2:]
        return (N - M) / N + noise * self._inverse(noise).mean((1, 2)) * (M / N)

    def complete(
        self, H: torch.Tensor, y: torch.Tensor, noise: torch.Tensor, unfitted: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """H plus what it leaves of `y` beyond the noise, and the error variance that this adds.

        `unfitted (B,)` is the share of the noise that H left in the residual. The share of the
        residual that is added minimises Stein's estimate of the error, so a poor H costs nothing.
        """
        M, N = self._sensing.weights.shape[-2:]
        residual, inverse = y - self._sensing.apply(H), self._inverse(noise)
        left = noise * unfitted
        share = 1 - left / torch.maximum(power(residual).mean((1, 2)), left)
        solved = self._basis.apply(self._basis.adjoint(residual) * inverse)
        gain = (self._energies * inverse.square()).mean((1, 2)) * (M / N)
        return H + share[:, None, None] * self._sensing.adjoint(solved), share * left * gain

    def _inverse(self, noise: torch.Tensor) -> torch.Tensor:
        return 1 / (self._energies + noise[:, None, None] + 1e-6)
