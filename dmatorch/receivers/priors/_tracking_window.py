"""The Gaussian process of `TrackingPrior` on its window of samples: covariance, fit and evidence.

A frequency mode of power p has the covariance Σ = p·C + 1 in the window, where C comes from the
spectrum. So one eigendecomposition of C serves all modes.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch.nn.functional import pad

from dmatorch._core.linalg import nonzero, power
from dmatorch.receivers.priors._conditioning import Eigenbasis
from dmatorch.receivers.priors._modes import frequency_modes
from dmatorch.receivers.priors._tracking_belief import Belief, correlations, mixed

_MOST_MODES = 24
_POWER_STEPS = 5


class Evidence(NamedTuple):
    """The sums of p·|aᴴΣ⁻¹y|² and of p·aᴴΣ⁻¹a over the modes, on axis 1: seen, and expected.

    Their ratio is above 1 where the spectrum has too little power.
    """

    spectrum: torch.Tensor  # (B, 2, V, rows, columns)
    diffuse: torch.Tensor  # (B, 2)
    newest: torch.Tensor  # (B, 2), with the newest frame's samples for a


class Window:
    """C for the rows and the spectrum of a belief, whose last `num_new` rows are the newest frame.

    The work is done on S blocks of rows that are each of one frame.
    """

    def __init__(self, belief: Belief, num_new: int) -> None:
        (B, bands, each, W), grid = belief.samples.shape, belief.grid
        starts = (belief.ages.diff() != 0).any(0).nonzero().flatten() + 1
        block = math.gcd(W, num_new, *map(int, starts))
        self._grid, self.num_new, self._block = grid, num_new, block
        self._atoms = grid.at_nodes(belief.rows).unflatten(2, (-1, block))  # (B, bands, S, ·, Q)
        self._conjugates = self._atoms.conj().resolve_conj()
        ages, changes = belief.ages[:, None, ::block], belief.changes[:, None, ::block]
        kept = (-(changes - changes.mT).abs()).exp()
        self._correlations = correlations(ages - ages.mT) * kept.unsqueeze(-1)  # (B, S, S, V)

        nodes = grid.to_nodes(belief.spectrum.flatten(0, 1).unsqueeze(1)).unflatten(0, (B, -1))
        # The diffuse part has the Doppler frequencies of the waves.
        self._dopplers = belief.spectrum.sum((2, 3)).unsqueeze(1)
        diffuse = belief.diffuse[:, None, None] * self._dopplers / grid.num_nodes
        self._nodes = nodes.transpose(1, 2) + diffuse.unsqueeze(-1)
        strips, blocks = [], zip(self._atoms.unbind(2), self._correlations.unbind(1), strict=True)
        for count, (atoms, lags) in enumerate(blocks, 1):  # The lower triangle, block by block.
            weights = mixed(lags[:, None, :count], self._nodes).unsqueeze(-2)
            earlier = (self._conjugates[:, :, :count] * weights).flatten(2, 3)
            strips.append(pad(atoms @ earlier.mT, (0, W - count * block)))
        lower = torch.cat(strips, 2).unsqueeze(2)
        self._eigen = Eigenbasis.of(lower.tril() + lower.tril(-1).mH)

        self._modes = belief.samples.new_ones(B, bands, 1, 1)
        if each > 1:
            noise = belief.samples.any(2).to(ages).mean((1, 2))
            self._modes = frequency_modes(belief.samples[:, 0], noise, _MOST_MODES)[0].unsqueeze(1)

    def phase(self, samples: torch.Tensor) -> torch.Tensor:
        """The phasor `(B,)` by which the newest frame has turned from what the others predict."""
        M = self.num_new
        # The likeliest powers would depend on the phase, and those without any step do not.
        pull = self._solved(pad(samples[..., :-M], (0, M)), self._powers(samples, 0))[..., -M:]
        match = -((self._modes.mH @ samples[..., -M:]) * pull.conj()).sum((1, 2, 3))
        # A lone sample cannot tell a new phase from a new channel.
        return torch.where((match.abs() > 1e-6) & (M > 1), match, 1).sgn()

    def conditioned(self, belief: Belief) -> Belief:
        """`belief`, with the posterior that its samples give under this window's spectrum."""
        p, each = self._powers(belief.samples), belief.samples.shape[2]
        return replace(
            belief,
            nodes=self._nodes,
            solved=self._modes @ (p * self._solved(belief.samples, p)),
            explained=self._inverses(p.square() / each, p),
            power=p.sum((2, 3)) / each,
        )

    def evidence(self, samples: torch.Tensor) -> Evidence:
        """What `samples` say of this window's spectrum."""
        solved = self._solved(samples, p := self._powers(samples))
        both = torch.stack([(p * solved).mT @ solved.conj(), self._inverses(p, p)], 2)
        forms = torch.zeros_like(self._nodes.unsqueeze(2))  # (B, bands, 2, V, Q) in the end
        strips = both.split(self._block, 3)
        blocks = zip(self._conjugates.unbind(2), self._correlations.unbind(1), strips, strict=True)
        for count, (conjugates, lags, strip) in enumerate(blocks, 1):
            pairs = strip[..., : count * self._block].mT.flatten(2, 3) @ conjugates
            pairs = (pairs.unflatten(2, (2, count, -1)) * self._atoms[:, :, None, :count]).sum(-2)
            # The blocks below the diagonal stand for those above it too.
            lags = torch.cat([2 * lags[:, : count - 1], lags[:, count - 1 : count]], 1)
            lags = torch.cat([lags.real, lags.imag], 1).mT[:, None, None]
            forms = forms + lags @ torch.cat([pairs.real, pairs.imag], -2)
        spectrum = self._grid.from_nodes(forms.movedim(1, 3).flatten(0, 2)).sum(1)
        diffuse = (forms.mean(-1).sum(1) * self._dopplers).sum(-1)
        newest = both.diagonal(0, -2, -1)[..., -self.num_new :].real.sum((1, 3))
        return Evidence(spectrum.unflatten(0, (len(p), 2, -1)).abs(), diffuse.abs(), newest.abs())

    def _powers(self, samples: torch.Tensor, num_steps: int = _POWER_STEPS) -> torch.Tensor:
        """The modes' likeliest powers p `(B, bands, J, 1)`, by MacKay's update."""
        z, values = self._projected(samples), self._eigen.values
        p = power(z).sum(-1, keepdim=True) / nonzero(values.sum(-1, keepdim=True))
        for _ in range(num_steps):
            x = self._eigen.solve(z, p)  # Then z − x is p·C·x.
            expected = (values / (p * values + 1)).sum(-1, keepdim=True)
            p = (x.conj() * (z - x)).real.sum(-1, keepdim=True) / nonzero(expected)
        return p

    def _solved(self, samples: torch.Tensor, p: torch.Tensor) -> torch.Tensor:
        """Each mode's Σ⁻¹ on its part of the `samples`, `(B, bands, J, W)`."""
        return self._eigen.solve(self._projected(samples), p) @ self._eigen.vectors[:, :, 0].mT

    def _inverses(self, factors: torch.Tensor, p: torch.Tensor) -> torch.Tensor:
        """The sum `(B, bands, W, W)` of the modes' Σ⁻¹, each times its one of `factors`."""
        V, gains = self._eigen.vectors[:, :, 0], 1 / (p * self._eigen.values + 1)
        left = V * (factors * gains).sum(-2, keepdim=True)
        if self._eigen.tangent is not None:  # From d(Σ⁻¹) = −Σ⁻¹ dΣ Σ⁻¹.
            left = left - V @ (self._eigen.tangent[:, :, 0] * ((factors * gains).mT @ (p * gains)))
        return left @ V.mH

    def _projected(self, samples: torch.Tensor) -> torch.Tensor:
        return self._modes.mH @ samples @ self._eigen.vectors[:, :, 0].conj()
