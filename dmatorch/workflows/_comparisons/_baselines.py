"""A receiver with a prior, beside other priors that are tuned for the same data and elements."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch

from dmatorch._core.delay import delay_ramp
from dmatorch._core.random import Stream, generator_for
from dmatorch.evaluation import Method
from dmatorch.receivers import DMAParafacReceiver, als, closed_form
from dmatorch.receivers.priors import (
    BUILT_IN,
    GaussianPrior,
    GeometricPrior,
    MixturePrior,
    PathPrior,
)
from dmatorch.system import ArcBeamformer, DiscreteBeamformer, LorentzianBeamformer
from dmatorch.system.channels import RecordedChannels
from dmatorch.system.hardware import DMA
from dmatorch.training import AugmentedChannels
from dmatorch.workflows._comparisons._bench import Bench, is_limited
from dmatorch.workflows._comparisons._comparison import (
    Comparison,
    full_tables,
    losses,
    usual_figures,
)
from dmatorch.workflows._comparisons._options import BASELINES, PRIORS
from dmatorch.workflows._comparisons._unrolling import ONE_F, bounds_for, dft_phases_like

_NAMES = {"sbl": "SBL", "somp": "SOMP", "polarsomp": "polar-domain SOMP"}
_COMPONENTS = (16, 64, 256)
_FRAMES_PER_COMPONENT = 8
_LARGEST = 2**22  # Entries of a baseline's matrices, beyond which it runs only if it is named.
_LARGEST_DESIGN = 32  # For more elements, DFT phases are within 0.15 dB of any Lorentzian F.
_DEPTHS = (2, 3, 4, 6, 8)
_ITERATIONS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_TRAINED_ITERATIONS = 8  # F is trained through no more of SBL's than these.
_ENOUGH_CHANNELS = 1000


def compare_priors(bench: Bench) -> Comparison:
    """Other priors at the receiver's P, and the receivers without one at twice the least P."""
    receiver, P = bench.receiver(design=True), bench.num_states
    origin = "learned" if bench.given is None else "saved"
    ours, baselines, wanted = (
        f"{origin} receiver, P={P}",
        _Baselines(receiver, bench),
        _wanted(bench),
    )
    methods = [Method(ours, receiver)]
    for kind in PRIORS:
        if kind in wanted and (found := baselines.tuned(kind)):
            methods.append(Method(f"{found[0]}, tuned F, P={P}", found[1].to(bench.device)))
    results = bench.sweep(methods + baselines.without_prior(with_als="als" in wanted))

    means, medians, rates = full_tables(results, "ser")
    first = results.rows[0]
    # Rare frames carry much of a prior's mean, and a small test set misses them.
    few = first.get("distinct_channels", first["runs"]) < _ENOUGH_CHANNELS
    summary = [means, medians if few else "", losses(results, ours)]
    figures = usual_figures(results)
    return bench.report(
        results, receiver, summary=summary, details=[medians, rates], figures=figures
    )


def _wanted(bench: Bench) -> Collection[str]:
    if bench.options.baselines is not None:
        return bench.options.baselines
    if bench.data.distance is None:
        return set(BASELINES) - {"paths", "polarsomp"}
    return set(BASELINES) - {"paths"} if bench.options.prior == "paths" else BASELINES


class _DelayAligned(torch.nn.Module):
    """A prior for frames without their mean delay, which the learned prior removes as well."""

    per_subcarrier = True

    def __init__(self, fit: Callable, G: torch.Tensor, **options: Any) -> None:
        super().__init__()
        self.prior = fit(G * delay_ramp(G).conj(), **options)

    def forward(self, context: Any) -> Any:
        ramp = delay_ramp(context.observation)
        aligned = replace(context, observation=context.observation * ramp.conj())
        posterior = self.prior(aligned)
        return replace(posterior, mean=ramp * posterior.mean)


class _Baselines:
    """Each prior with an F that is tuned for it, at the receiver's P.

    F starts from the LMMSE design, the receiver's F, a random one or an earlier baseline's, and is
    trained through the prior. The validation frames make every choice.
    """

    def __init__(self, receiver: DMAParafacReceiver, bench: Bench) -> None:
        self._receiver, self._bench = receiver, bench
        self._hardware = bench.hardware_of(receiver)
        self._generator = generator_for(bench.data.seed, Stream.SET_UP, 2)

    def tuned(self, kind: str) -> tuple[str, Any] | None:
        """The name and the receiver of one baseline, or None if it is left out."""
        dma, K = self._bench.dma, self._bench.scenario.channels.num_subcarriers
        entries = K * dma.num_elements**2
        if kind == "gaussian":
            if not self._admits("LMMSE", K * entries):
                return None
            return "LMMSE", self._tune(kind, [fit() for fit in self._fits(GaussianPrior)])
        if kind == "mixture":
            counts = [n for n in _COMPONENTS if self._admits(f"the mixture of {n}", n * entries)]
            return self._mixture(counts) if counts else None
        if self._bench.scenario.waveguide is None:
            self._bench.leave_out("the priors over directions", "m is new in each frame")
            return None
        if kind == "paths":
            return "path prior", self._tune(kind, [PathPrior(dma)])
        if kind == "geometric":
            start = self._tune(kind, [prior := GeometricPrior(dma)], depth=4)
            best = self._grown(self._layer(start.beamformer, prior, depth) for depth in _DEPTHS)
            return f"geometric prior x{best.num_iterations}", best
        return self._iterated(kind)

    @torch.no_grad()
    def without_prior(self, *, with_als: bool) -> list[Method]:
        """The paper's receiver and the closed form, with twice as many samples as elements."""
        dma, sensing, methods = self._hardware, self._receiver.sensing, []
        N = sensing.num_elements
        P = max(2 * N // sensing.num_chains, sensing.num_states)
        if not self._admits("the receivers without a prior", P * N * N):
            return []
        if with_als and sensing.per_subcarrier:
            self._bench.leave_out("classical ALS", ONE_F)
        elif with_als:
            name = f"classical ALS, random F, P={P}"
            methods.append(Method(name, als, training_matrix="random", num_states=P, dma=dma))
        if N > _LARGEST_DESIGN and not is_limited(dma):
            design, F = "DFT-phase", dft_phases_like(sensing, P)
        else:
            design, F = "tuned", self._bench.design(self._random(P), dma)()
        F = F if dma is None else dma(F)
        decided = partial(closed_form, constellation=self._bench.scenario.constellation)
        name = f"closed form with decisions, {design} F, P={P}"
        return [*methods, Method(name, decided, training_matrix=F, metrics=bounds_for(F))]

    def _admits(self, name: str, entries: int) -> bool:
        if entries <= _LARGEST or self._bench.options.baselines is not None:
            return True
        self._bench.leave_out(name, "at this size, only --baselines runs what is slow")
        return False

    def _mixture(self, counts: Sequence[int]) -> tuple[str, Any]:
        """The examples are chosen with a middling count of components, and then the count."""
        counts = [n for n in counts if n * _FRAMES_PER_COMPONENT <= len(self._examples)] or [1]
        first, fits = counts[:2][-1], self._fits(MixturePrior, generator=self._generator)
        priors = [fit(num_components=first) for fit in self._bench.shown("Fitting mixtures", fits)]
        start = self._tune("the mixture", priors)
        fit = fits[priors.index(start.prior)]
        priors = [start.prior if n == first else fit(num_components=n) for n in counts]
        best = self._best("the mixture", [start.beamformer], priors)
        return f"mixture of {counts[priors.index(best.prior)]}", best

    def _iterated(self, kind: str) -> tuple[str, Any]:
        """SBL or a pursuit: F for a few iterations, the count for that F, and F for that count."""
        name, dma, counts = _NAMES[kind], self._bench.dma, _ITERATIONS
        makers: list[Callable] = [partial(BUILT_IN[kind], dma)]
        if kind == "polarsomp":
            makers = [partial(makers[0], oversampling=x) for x in (2, 4)]
        if kind == "sbl" and dma.frequencies is not None:
            name = "SBL with squint"
        priors = [make(num_iterations=_TRAINED_ITERATIONS) for make in makers]
        start = self._tune(name, priors, train=kind == "sbl")  # A pursuit's picks have no gradient.
        make = makers[priors.index(start.prior)]
        best = self._grown(self._layer(start.beamformer, make(num_iterations=n)) for n in counts)
        return f"{name} x{best.prior.num_iterations}", self._best(name, self._starts, [best.prior])

    def _tune(self, name: str, priors: list, *, depth: int = 2, train: bool = True) -> Any:
        """The best of the priors with the best start, whose F is then trained through it."""
        best = self._best(name, self._starts, priors, depth)
        if train:
            trained = self._bench.learn(f"Tuning F for {name}", best).beamformer.cpu()
            self._starts.append(trained)
            best = self._best(name, [best.beamformer, trained], [best.prior], depth)
        return best

    def _best(self, name: str, beamformers: list, priors: list, depth: int = 2) -> Any:
        candidates = [self._layer(F, prior, depth) for F in beamformers for prior in priors]
        return self._bench.best(f"Choosing for {name}", candidates)

    def _grown(self, candidates: Iterable[Any]) -> Any:
        """The best of ever deeper receivers; the search ends when two in a row gain nothing."""
        best, least, stalled = None, math.inf, 0
        for candidate in self._bench.shown("Choosing the iterations", candidates):
            if (error := self._bench.error(candidate)) < least - 0.02:
                best, least, stalled = candidate, error, 0
            elif (stalled := stalled + 1) == 2:
                break
        return best

    def _layer(self, beamformer: Any, prior: Any, depth: int = 2) -> DMAParafacReceiver:
        """With two passes by default, of which the second refines the symbols."""
        points, m = self._receiver.constellation, self._bench.data.trained_for.waveguide
        return DMAParafacReceiver(
            beamformer, depth, constellation=points, prior=prior, waveguide=m, dma=self._hardware
        )

    def _random(self, num_states: int) -> Any:
        dma = self._hardware if isinstance(self._hardware, DMA) else self._bench.dma
        return dma.beamformer(num_states, generator=torch.Generator())

    def _fits(self, kind: Callable, **options: Any) -> list[Callable]:
        """Ways to fit a prior: to each set of examples, with or without each frame's mean delay."""
        sets = self._example_sets
        return [
            partial(x, G, **options) for G in sets for x in (kind, partial(_DelayAligned, kind))
        ]

    @cached_property
    def _examples(self) -> torch.Tensor:
        return self._bench.data.example_channels()

    @cached_property
    def _example_sets(self) -> list[torch.Tensor]:
        """G from the training frames as they are, and a recording's augmented in two ways."""
        sets, scenario = [self._examples], self._bench.data.training_scenario
        if isinstance(scenario.channels, RecordedChannels):
            for blend in (0.0, 0.25):
                source = AugmentedChannels(scenario.channels, self._bench.dma.shape, blend=blend)
                H = source.sample(max(2 * len(self._examples), 4096), generator=self._generator)
                sets.append(scenario.frames_for(H, generator=self._generator).effective_channel)
        return sets

    @cached_property
    def _starts(self) -> list[torch.nn.Module]:
        own, P, G = self._receiver.beamformer, self._bench.num_states, self._examples
        designed = self._bench.design(self._random(P), self._hardware, effective_channels=G)
        starts = [designed, self._random(P)]
        if isinstance(own, LorentzianBeamformer | ArcBeamformer | DiscreteBeamformer):
            starts.append(copy.deepcopy(own).cpu().float())
        return starts
