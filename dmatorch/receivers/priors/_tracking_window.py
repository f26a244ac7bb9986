"""The Gaussian process of `TrackingPrior` on its window of samples: covariance, fit and evidence.

A frequency mode of power p has the covariance p·C + noise in the window, where C comes from the
spectrum. So one eigendecomposition of C serves all modes.
"""

import math
from typing import NamedTuple

import torch
from torch.nn.functional import pad

from dmatorch._core.checks import has_derivative, is_eager
from dmatorch._core.linalg import nonzero, power
from dmatorch.receivers.priors._modes import frequency_modes
from dmatorch.receivers.priors._tracking_belief import Belief, left_unexplained, mixed

_MOST_MODES = 24
_POWER_STEPS = 5


class Evidence(NamedTuple):
    """Σ p·|aᴴC⁻¹y|² and Σ p·aᴴC⁻¹a over the modes, on axis 1: what is seen, and what is expected.

    Their ratio is above 1 where the spectrum has too little power.
    """

    spectrum: torch.Tensor  # (B, 2, V, rows, columns)
    diffuse: torch.Tensor  # (B, 2)
    newest: torch.Tensor  # (B, 2), with the newest frame's samples for a


class Window:
    """A belief's rows as the nodes see them, in S blocks of rows that are each of one frame."""

    def __init__(self, belief: Belief, num_new: int) -> None:
        self.waves, self.num_new, ages = belief.waves, num_new, belief.ages
        self._block = 1
        if is_eager(ages):  # The block's size changes the time, and not the result.
            starts = (ages.diff() != 0).any(0).nonzero().flatten() + 1
            self._block = math.gcd(ages.shape[1], num_new, *starts.tolist())
        self._atoms = self.waves.at_nodes(belief.rows).unflatten(2, (-1, self._block))
        self._conjugates = self._atoms.conj().resolve_conj()  # (B, bands, S, block, Q)
        ages = ages[:, :: self._block]
        self._correlations = self.waves.correlations(ages.unsqueeze(1) - ages.unsqueeze(2))
        if belief.samples.shape[2] == 1:
            self.modes = torch.ones_like(belief.samples[..., :1])
        else:
            whitened = belief.samples.squeeze(1) * belief.weights.unsqueeze(1)
            noise = (belief.weights > 0).to(ages).mean(1)
            self.modes = frequency_modes(whitened, noise, _MOST_MODES)[0].unsqueeze(1)

    def fit(self, belief: Belief) -> "Fit":
        """The model under the spectrum of `belief`, which has this window's rows."""
        nodes = self.waves.to_nodes(belief.spectrum)
        nodes = nodes + _diffuse_spectrum(belief)[:, None, :, None] / nodes.shape[-1]
        changes = belief.changes[:, :: self._block]
        kept = (-(changes.unsqueeze(1) - changes.unsqueeze(2)).abs()).exp()
        correlations = self._correlations * kept.unsqueeze(-1)  # (B, S, S, V)
        strips, size = [], belief.ages.shape[1]
        blocks = zip(self._atoms.unbind(2), correlations.unbind(1), strict=True)
        for count, (atoms, lags) in enumerate(blocks, 1):  # The lower triangle, block by block.
            weights = mixed(lags[:, None, :count], nodes).unsqueeze(-2)
            earlier = (self._conjugates[:, :, :count] * weights).flatten(2, 3)
            strips.append(pad(atoms @ earlier.mT, (0, size - count * self._block)))
        lower = torch.cat(strips, 2)
        return Fit(belief, self.modes, lower.tril() + lower.tril(-1).mH, nodes, correlations)

    def evidence(self, belief: Belief, fit: "Fit") -> Evidence:
        """What the samples of `belief` say of the spectrum behind `fit`."""
        solved = fit.solve_modes(belief.samples)
        seen = (solved * fit.powers.unsqueeze(-1)).mT @ solved.conj()
        both = torch.stack([seen, fit.inverse(fit.powers)], 2)  # (B, bands, 2, W, W)
        forms = torch.zeros_like(fit.nodes[:, :, None])
        strips = both.split(self._block, 3)
        blocks = zip(self._conjugates.unbind(2), fit.correlations.unbind(1), strips, strict=True)
        for count, (conjugates, lags, strip) in enumerate(blocks, 1):
            pairs = strip[..., : count * self._block].mT.flatten(2, 3) @ conjugates
            pairs = pairs.unflatten(2, (2, count, -1)) * self._atoms[:, :, None, :count]
            pairs = pairs.sum(-2)
            # The blocks below the diagonal stand for those above it too.
            lags = torch.cat([2 * lags[:, : count - 1], lags[:, count - 1 : count]], 1)
            lags = torch.cat([lags.real, lags.imag], 1).mT[:, None, None]
            forms = forms + lags @ torch.cat([pairs.real, pairs.imag], -2)
        spectrum = torch.stack([self.waves.from_nodes(form) for form in forms.unbind(2)], 1)
        diffuse = (forms.mean(-1).sum(1) * belief.spectrum.sum((2, 3)).unsqueeze(1)).sum(-1)
        newest = both.diagonal(0, -2, -1)[..., -self.num_new :].real.sum((1, 3))
        return Evidence(spectrum.abs(), diffuse.abs(), newest.abs())

    def phase(self, belief: Belief, fit: "Fit") -> torch.Tensor:
        """The phasor `(B,)` by which the newest frame has turned from what the others predict."""
        M = self.num_new
        fit.fit_powers(belief.samples, 0)  # The likeliest ones would depend on the phase.
        pull = fit.solve_modes(pad(belief.samples[..., :-M], (0, M)))[..., -M:]
        match = -((self.modes.mH @ belief.samples[..., -M:]) * pull.conj()).sum((1, 2, 3))
        # A lone sample cannot tell a new phase from a new channel.
        return torch.where((match.abs() > 1e-6) & (M > 1), match, 1).sgn()

    def estimate(self, belief: Belief, fit: "Fit") -> tuple[torch.Tensor, torch.Tensor]:
        """The newest frame's H / level `(B, K, N)`, and the variance `(B,)` of G / level."""
        weights = mixed(fit.correlations[:, None, -1], fit.nodes).unsqueeze(-2)
        cross = self.waves.superpose((self._conjugates * weights).flatten(2, 3))
        prior = fit.power * (1 + belief.diffuse.unsqueeze(1))
        variance = left_unexplained(prior, cross, fit.explained, self.waves.waveguide)
        return (fit.solve(belief.samples) @ cross).flatten(1, 2), variance.mean(1)


class Fit:
    """p·C + noise, inverted for the likeliest power p of each frequency mode.

    The eigenvectors have no gradient, which is infinite at repeated eigenvalues. The inverses get
    their own, from d(X⁻¹) = −X⁻¹ dX X⁻¹.
    """

    def __init__(
        self,
        belief: Belief,
        modes: torch.Tensor,
        C: torch.Tensor,
        nodes: torch.Tensor,
        correlations: torch.Tensor,
    ) -> None:
        self.nodes, self.correlations, self._modes = nodes, correlations, modes
        self._weights = belief.weights[:, None, None]
        C = C * self._weights * self._weights.mT
        values, self._vectors = torch.linalg.eigh(C.detach().nan_to_num())
        self._values = values.clamp_min(0).unsqueeze(-2)
        self._derivative = None
        if has_derivative(C):
            self._derivative = self._vectors.mH @ (C - C.detach()) @ self._vectors
        self.fit_powers(belief.samples)

    def fit_powers(self, samples: torch.Tensor, num_steps: int = _POWER_STEPS) -> None:
        """Set `powers (B, bands, J)`, the likeliest for these samples, and what follows them."""
        z, values = self._projected(samples), self._values
        if self._derivative is not None:
            values = values + self._derivative.diagonal(0, -2, -1).real.unsqueeze(-2)
        p = power(z).sum(-1) / nonzero(values.sum(-1))
        for _ in range(num_steps):
            x = self._solved(z, p)
            Cx = x * self._values
            if self._derivative is not None:
                Cx = Cx + x @ self._derivative.mT
            expected = (values / (p.unsqueeze(-1) * values + 1)).sum(-1)
            p = p * (x.conj() * Cx).real.sum(-1) / nonzero(expected)
        self.powers = p
        self.power = self.powers.sum(-1) / samples.shape[-2]

    @property
    def explained(self) -> torch.Tensor:
        """The mean of p²·(p·C + noise)⁻¹ over the subcarriers."""
        return self.inverse(self.powers.square() / self._modes.shape[-2])

    def inverse(self, factors: torch.Tensor) -> torch.Tensor:
        """The sum `(B, bands, W, W)` of the modes' inverses, times `factors (B, bands, J)`."""
        p = self.powers.unsqueeze(-1)
        gains = 1 / (p * self._values + 1)
        weighted = factors.unsqueeze(-1) * gains
        left = self._vectors * weighted.sum(-2, keepdim=True)
        if self._derivative is not None:
            left = left - self._vectors @ (self._derivative * (weighted.mT @ (p * gains)))
        return left @ self._vectors.mH * self._weights * self._weights.mT

    def solve_modes(self, samples: torch.Tensor) -> torch.Tensor:
        """Each mode's inverse on its part of the `samples`, `(B, bands, J, W)`."""
        return (
            self._solved(self._projected(samples), self.powers) @ self._vectors.mT * self._weights
        )

    def solve(self, samples: torch.Tensor) -> torch.Tensor:
        """The weights `(B, bands, K / bands, W)` of the samples' covariances in the mean."""
        return self._modes @ (self.solve_modes(samples) * self.powers.unsqueeze(-1))

    def _solved(self, z: torch.Tensor, powers: torch.Tensor) -> torch.Tensor:
        """(p·C + 1)⁻¹z in the eigenvectors' basis."""
        p = powers.unsqueeze(-1)
        gains = 1 / (p * self._values + 1)
        x = z * gains
        return x if self._derivative is None else x - x @ self._derivative.mT * (p * gains)

    def _projected(self, samples: torch.Tensor) -> torch.Tensor:
        return (self._modes.mH @ samples * self._weights) @ self._vectors.conj()


def _diffuse_spectrum(belief: Belief) -> torch.Tensor:
    """The diffuse part's power `(B, V)`; it has the Doppler frequencies of the waves."""
    return belief.diffuse.unsqueeze(1) * belief.spectrum.sum((2, 3))
