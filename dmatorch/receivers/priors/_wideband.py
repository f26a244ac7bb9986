"""Weights that differ by subcarrier, reduced to one matrix so that a frame still has modes."""

import torch

from dmatorch.receivers.priors._atoms import Dictionary, Grid
from dmatorch.system import Sensing


class Wideband:
    """Turns samples taken with `matrices (..., K, M, N)` into those of one `reference` matrix."""

    def __init__(self, grid: Grid, matrices: torch.Tensor) -> None:
        # A sample's phase is free, so each is first turned toward the middle subcarrier's.
        middle = matrices.select(-3, matrices.shape[-3] // 2).unsqueeze(-3)
        self._turns = (1j * (matrices.conj() * middle).sum(-1).detach().angle()).exp()
        aligned = matrices * self._turns.unsqueeze(-1)
        self.reference = aligned.mean(-3)
        self._difference = Sensing(aligned - self.reference.unsqueeze(-3), per_subcarrier=True)
        self._dictionary = Dictionary(grid, matrices, per_subcarrier=True)

    def common(self, y: torch.Tensor, noise: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        """`y (B, K, M)` less what the matrices' difference makes of each subcarrier's channel.

        That channel is the LMMSE estimate under the nodes' `weights (B, 1, Q)`, so the result
        improves as the directions are found.
        """
        H = self._dictionary.lmmse(weights, self._dictionary.invert(weights, noise), y)
        return y * self._turns - self._difference.apply(H)
