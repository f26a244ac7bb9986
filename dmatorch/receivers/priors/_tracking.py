"""A prior with memory: sparse Bayesian learning over directions and Doppler frequencies."""

import math
from dataclasses import replace
from importlib import resources
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.utils import _pytree as pytree

from dmatorch._core.checks import check_non_negative
from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import power, scaled
from dmatorch.receivers.priors._array_prior import ArrayPrior
from dmatorch.receivers.priors._prior import Posterior, PriorContext
from dmatorch.receivers.priors._tracking_belief import Belief, correlations, doppler_bins
from dmatorch.receivers.priors._tracking_window import Evidence, Window
from dmatorch.receivers.priors._view import View
from dmatorch.system import DMA

_WINDOW = 64
_ALARM = 12  # A prediction that errs this many times more than expected drops the old samples.
_LEAST_NOISE = 250  # In rounding units of a frame's power; below it eigenvalues are lost.
_MATURE, _EXTRA_STEPS = 0.7, 2  # A belief below this maturity takes so many more steps a frame.
# The axes of (Doppler, rows, columns) over which a step pools its evidence.
_POOLS = ((-3, -1), (-2, -1), (-3, -2), (-3,), (-2,), ())
_NUM_SPREADS, _NUM_FACTS = 9, 6
_STEP = len(_POOLS) + _NUM_SPREADS + 2  # The numbers that control one step.


class _State(NamedTuple):
    """What a frame's iterations share."""

    matrix: torch.Tensor
    view: View
    old: Belief
    window: Window


class TrackingPrior(ArrayPrior):
    """A prior that follows a moving user from frame to frame. It needs no examples or training.

    Hand each estimate's `belief` to the next call, and to `choose_states`. The prior keeps the last
    samples, and learns from them how the power is spread over directions and Doppler frequencies.
    Where the channel changes too fast to predict, only the directions are remembered. Each frame
    may have an unknown phase, its own F and its own noise.

    Args:
        shape: a `DMA`, or `(D, L)`: waveguides, and elements on each.
        spacing: in wavelengths, if `shape` is no DMA.
        waveguide: the array's m `(N,)`. Without one, any phase slope along the guide is allowed.
        max_doppler: the turns that a path makes in a frame at most, speed · interval / wavelength.
            It is only a first guess: the prior finds the Doppler frequencies itself.
        window: the samples that are kept of each subcarrier. By default 64, or two frames' if that
            is more. The time grows with its square.

    >>> from dmatorch import DMA, DMAParafacReceiver, Scenario, choose_states, simulate
    >>> from dmatorch.system.channels import ClusteredChannels
    >>> dma, belief = DMA((2, 8)), None
    >>> receiver = DMAParafacReceiver(dma.beamformer(4), prior=TrackingPrior(dma))
    >>> for frames in Scenario(channels=ClusteredChannels(dma)).draw_sequences(5, 3):
    ...     F = choose_states(belief, dma, 4)
    ...     y, pilots = simulate(frames, F, snr_db=10).y, frames.symbols[:, :1]
    ...     belief = receiver(y, pilots, training_matrix=F, belief=belief).belief.detach()
    >>> F.shape, belief.mean.shape
    (torch.Size([5, 4, 16]), torch.Size([5, 8, 16]))
    """

    def __init__(
        self,
        shape: DMA | tuple[int, int],
        *,
        spacing: float | tuple[float, float] | None = None,
        waveguide: torch.Tensor | None = None,
        max_doppler: float | None = None,
        window: int | None = None,
    ) -> None:
        super().__init__(shape, spacing=spacing, waveguide=waveguide)
        if max_doppler is not None and check_non_negative("max_doppler", max_doppler) > 10:
            raise ValueError(
                "max_doppler must be in turns a frame (hertz times the frame interval) and at "
                f"most 10, got {max_doppler!r}"
            )
        self.max_doppler = None if max_doppler is None else float(max_doppler)
        self.window = None if window is None else check_limit("window", window, "width")
        # The rule gives a frame's controls from its facts: those of the step to the spectrum that
        # is kept, those of the step to the one that estimates, and how much to forget.
        self.rule = nn.Parameter(torch.zeros(2 * _STEP + 1, _NUM_FACTS))
        # The logarithms of how closely paths gather around broadside, across and along the guides.
        self.focus = nn.Parameter(torch.zeros(2))
        with resources.files(__package__).joinpath("tracking.pt").open("rb") as file:
            self.load_state_dict(torch.load(file, map_location="cpu", weights_only=True))

    def _arguments(self) -> dict[str, Any]:
        return {"max_doppler": self.max_doppler, "window": self.window}

    def posterior(self, context: PriorContext) -> Posterior:
        view, state = self._view(context), context.state
        M = view.y.shape[-1]
        if state is None or state.matrix is not context.training_matrix:
            old = self._last_belief(view, context)
            window = Window(_appended(old, view, context), M)
            state = _State(context.training_matrix, view, old, window)
        _, first, old, window = state

        # The window was made for the first iteration's noise, and holds all frames in one phase,
        # whatever the oscillators did between them.
        first = first._replace(y=scaled(view.y, view.level / first.level))
        phase = window.phase(_appended(old, first, context).samples)
        belief, final = (
            _appended(old, one._replace(y=one.y / phase[:, None, None]), context)
            for one in (first, view)
        )
        if context.is_last:
            newest = {name: getattr(final, name) for name in ("rows", "samples", "level", "noise")}
            step = 0.7 * old.phase_step + 0.3 * phase * old.phase.conj()
            belief, estimating = (
                replace(one, phase=phase, phase_step=step, **newest)
                for one in self._learn(belief, window)
            )
            window = Window(estimating, M)
        belief = window.conditioned(belief)

        unit = belief.level / context.scale
        G = belief.relative_mean * (unit * phase)[:, None, None]
        variance = belief.mean_error.mean(1) * unit.square()
        return Posterior(G, variance, state, replace(belief, ages=belief.ages + 1))

    def _learn(self, belief: Belief, window: Window) -> tuple[Belief, ...]:
        """The belief with the spectrum to keep, and that with the one to estimate by."""
        evidence, guess = window.evidence(belief.samples), self._first_guess(belief)
        surprise = _log_ratio(evidence.newest).clamp(-1, 3)
        controls = _facts(belief, surprise, window.num_new) @ self.rule.to(surprise).mT
        maturity = belief.maturity * (2 - surprise).clamp(0, 1)
        changes = belief.changes + nn.functional.softplus(controls[:, -1:]) * (belief.ages > 0)
        belief = replace(belief, changes=changes, maturity=0.3 + 0.7 * maturity)
        both = _steps(belief, evidence, controls, guess)
        if (young := maturity < _MATURE).any():
            few = pytree.tree_map(lambda x: x[young], both)
            for _ in range(_EXTRA_STEPS):
                evidence = Window(few[0], window.num_new).evidence(few[0].samples)
                few = _steps(few[0], evidence, controls[young], guess)
            both = pytree.tree_map(lambda x, new: x.index_put((young,), new), both, few)
        return both

    def _first_guess(self, belief: Belief) -> tuple[torch.Tensor, torch.Tensor]:
        """The shares of the Doppler bins `(V, 1, 1)` and of the directions, before any frame."""
        centres, widths = doppler_bins(belief.level)
        dopplers = torch.ones_like(centres)
        if self.max_doppler is not None:
            # Taking out each frame's phase shifts the Doppler frequencies, by their mean.
            beyond = centres.abs() - widths / 2 > 1.5 * self.max_doppler
            dopplers = torch.where(beyond, 0.01, widths / widths.min())
        across, along = self.focus.to(dopplers).exp()
        rows = 1 / (1 + (across * belief.grid.rows.cosines).square())
        columns = 1 / (1 + (along * belief.grid.columns.cosines).square())
        if self.dma.waveguide is None:
            columns = torch.ones_like(columns)
        directions = torch.outer(rows, columns)
        return (dopplers / dopplers.sum())[:, None, None], directions / directions.sum()

    def _last_belief(self, view: View, context: PriorContext) -> Belief:
        """The caller's belief if it fits these frames, and a new start where it is no help."""
        (_, K, M), y, old = view.y.shape, view.y, context.belief
        bands = K if context.per_subcarrier or self.dma.frequencies is not None else 1
        per_user, size = context.num_users is not None, self.window or M * max(_WINDOW // M, 2)
        if old is None:
            old = Belief.empty(self.dma, y, bands, size, per_user)
        elif not isinstance(old, Belief):
            raise TypeError(f"belief must be an estimate's belief, got {type(old).__name__}")
        old.check(self.dma, y, bands, per_user)
        old = pytree.tree_map(lambda x: x.to(y if x.is_complex() else y.real), old)
        kept, known = 1 - _alarm(old, context), old.level > 0
        guessed = torch.where(known, (1 - kept) / 2, 1)[:, None, None, None]
        return replace(
            old,
            rows=scaled(old.rows, kept),
            samples=scaled(old.samples, kept),
            maturity=old.maturity * kept,
            spectrum=old.spectrum.lerp(torch.mul(*self._first_guess(old)), guessed),
            diffuse=torch.where(known, old.diffuse, 0.01),
        )


def _appended(old: Belief, view: View, context: PriorContext) -> Belief:
    """The belief with this frame's samples at its window's end, in place of the oldest."""
    (B, _, M), bands = view.y.shape, old.rows.shape[1]
    own_level = view.factor.abs().amax((1, 2)) * context.scale
    level = torch.where(old.level > 0, old.level, own_level)
    noise = view.noise.clamp_min(_LEAST_NOISE * torch.finfo(level.dtype).eps)
    rows = scaled(view.matrices.expand(B, bands, M, -1), level / own_level * noise.rsqrt())
    samples = scaled(view.y, noise.rsqrt()).unflatten(1, (bands, -1))
    return replace(
        old,
        rows=torch.cat([old.rows[:, :, M:], rows], 2),
        samples=torch.cat([old.samples[..., M:], samples], -1),
        ages=nn.functional.pad(old.ages[:, M:], (0, M)),
        changes=nn.functional.pad(old.changes[:, M:], (0, M)),
        level=level,
        count=(old.count + 1) % 1024,
        noise=noise * (view.level * context.scale / level).square(),
    )


@torch.no_grad()
def _alarm(old: Belief, context: PriorContext) -> torch.Tensor:
    """1 where the frame is nothing like what a settled belief expected, and elsewhere 0."""
    y, A, unit = context.observation, context.training_matrix, old.level / context.scale
    A = A if context.per_subcarrier else A.unsqueeze(-3)
    expected = scaled(context.sensing.apply(old.relative_mean), unit)
    match = (y * expected.conj()).mean((1, 2)).abs()
    error = (power(y) + power(expected)).mean((1, 2)) - 2 * match
    usual = (A * old.error_along(A)).real.sum(-1).mean((1, 2)).abs() * unit.square()
    # What remains of a good prediction is left to the spectrum.
    is_wrong = (error > _ALARM * (usual + context.noise_variance)) & (error > 0.2 * match)
    return (is_wrong & (old.maturity > 0.6)).to(error)


def _facts(belief: Belief, surprise: torch.Tensor, M: int) -> torch.Tensor:
    """What the rule is told `(B, facts)`, all of order 1."""
    one = torch.ones_like(surprise)
    coherence = (belief.spectrum.sum((2, 3)) * correlations(one)).sum(1).abs()
    facts = [
        one,
        1 - belief.maturity,
        surprise,
        (1.001 - coherence).log() / 3 + 1,
        (power(belief.samples[..., -M:]).mean((1, 2, 3)).clamp(1, 1e4).log() - 5) / 3,
        one * math.log(min(max(M, 2), 32) / 4),
    ]
    return torch.stack(facts, 1)


def _log_ratio(both: torch.Tensor) -> torch.Tensor:
    """That of what is seen to what is expected; 0 where the samples say nothing."""
    seen, expected = (both + 1e-18).unbind(1)
    return (seen / expected + 0.02).log()


def _steps(
    belief: Belief,
    evidence: Evidence,
    controls: torch.Tensor,
    guess: tuple[torch.Tensor, torch.Tensor],
) -> tuple[Belief, ...]:
    """The belief after a step on its spectrum, under each of the two sets of controls.

    Sparse Bayesian learning multiplies a variance by a power of its ratio. Alone that would
    overfit, so the step also uses the ratios pooled over whole axes, and then spreads some power.
    """
    floor = 1e-6 * evidence.spectrum[:, 1:].mean((2, 3, 4), keepdim=True)
    shares = (evidence.spectrum + floor) * belief.spectrum.unsqueeze(1)
    ratios = [_log_ratio(shares.sum(axes, keepdim=True) if axes else shares) for axes in _POOLS]
    beliefs = []
    for own in controls[:, : 2 * _STEP].mT.split(_STEP):
        powers, spreads, diffuse = own[..., None, None, None].split([len(_POOLS), _NUM_SPREADS, 2])
        exponent = sum(map(torch.mul, powers, ratios), powers.new_zeros(()))
        spectrum = belief.spectrum * exponent.clamp(-12, 12).exp()
        total = spectrum.sum((1, 2, 3), keepdim=True)
        diffuse_power, least = diffuse.flatten(1)
        share = belief.diffuse * (diffuse_power * _log_ratio(evidence.diffuse)).exp()
        share = (share / total.flatten() + 1e-3 * least.exp()).clamp_max(100)
        spectrum = _spread(spectrum / total, spreads.softmax(0), *guess)
        beliefs.append(replace(belief, spectrum=spectrum, diffuse=share))
    return tuple(beliefs)


def _spread(
    spectrum: torch.Tensor, w: torch.Tensor, any_doppler: torch.Tensor, any_direction: torch.Tensor
) -> torch.Tensor:
    """A mixture of the spectrum, its neighbours, products of its marginals and the first guess."""
    directions, dopplers = spectrum.sum(1, keepdim=True), spectrum.sum((2, 3), keepdim=True)
    rows, columns = directions.sum(3, keepdim=True), directions.sum(2, keepdim=True)
    return (
        w[0] * spectrum
        + w[1] / 2 * (spectrum.roll(1, 1) + spectrum.roll(-1, 1))
        + w[2] / 2 * (spectrum.roll(1, 3) + spectrum.roll(-1, 3))
        + w[3] * rows * spectrum.sum(2, keepdim=True)
        + dopplers * (w[4] * directions + w[5] * rows * columns + w[6] * any_direction)
        + any_doppler * (w[7] * directions + w[8] * any_direction)
    )
