"""A receiver with a prior, beside other priors that are tuned for the same data and elements."""

import copy
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch

from dmatorch._core.delay import delay_ramp
from dmatorch._core.random import Stream, generator_for
from dmatorch.evaluation import Method
from dmatorch.receivers import DMAParafacReceiver, als, closed_form
from dmatorch.receivers.priors import (
    GaussianPrior,
    GeometricPrior,
    MixturePrior,
    PathPrior,
    PolarSOMPPrior,
    PriorContext,
    SBLPrior,
    SOMPPrior,
)
from dmatorch.system import ArcBeamformer, DiscreteBeamformer, LorentzianBeamformer
from dmatorch.system.hardware import DMA
from dmatorch.training import AugmentedChannels
from dmatorch.workflows._comparisons._bench import Bench, is_limited
from dmatorch.workflows._comparisons._comparison import (
    Comparison,
    curves,
    full_tables,
    losses,
    predicted,
)
from dmatorch.workflows._comparisons._options import BASELINES, PRIORS
from dmatorch.workflows._comparisons._unrolling import ONE_F, bounds_for, dft_phases_like

_COMPONENTS = (16, 64, 256)
_FRAMES_PER_COMPONENT = 8
_LARGEST_COVARIANCES = 2**22  # Entries. Beyond them, a fitted baseline runs only if it is named.
_LARGEST_DESIGN = 32  # For more elements, DFT phases are within 0.15 dB of any Lorentzian F.
_DEPTHS = (2, 3, 4, 6, 8)
_ITERATIONS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_TRAINED_ITERATIONS = 8  # F is trained through no more of SBL's than these.
_ENOUGH_CHANNELS = 1000


def compare_priors(bench: Bench) -> Comparison:
    """Other priors at the receiver's P, and the receivers without one at twice the least P."""
    receiver, P = bench.receiver(), bench.num_states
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
    figures = {"nmse": curves(results), "ser": curves(results, "ser")} | predicted(results)
    return bench.report(
        results,
        receiver,
        summary=[means, medians if few else "", losses(results, ours)],
        details=["" if few else medians, rates],
        figures=figures,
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

    def __init__(
        self, fit: Callable[..., torch.nn.Module], G: torch.Tensor, **options: int
    ) -> None:
        super().__init__()
        self.prior = fit(G * delay_ramp(G).conj(), **options)
        self.num_components = getattr(self.prior, "num_components", 1)

    def forward(self, context: PriorContext) -> Any:
        ramp = delay_ramp(context.observation)
        aligned = replace(context, observation=context.observation * ramp.conj())
        posterior = self.prior.posterior(aligned)  # type: ignore[operator]
        return replace(posterior, mean=ramp * posterior.mean)


class _Baselines:
    """Each prior with an F that is tuned for it, at the receiver's P.

    F starts from the LMMSE design, the receiver's F, a random one or an earlier baseline's, and is
    trained through the prior. The validation frames make every choice.
    """

    def __init__(self, receiver: DMAParafacReceiver, bench: Bench) -> None:
        self._receiver, self._bench, self._data = receiver, bench, bench.data
        self._hardware = bench.hardware_of(receiver)
        self._generator = generator_for(bench.data.seed, Stream.SET_UP, 2)
        self._found: list[torch.nn.Module] = []

    def tuned(self, kind: str) -> tuple[str, DMAParafacReceiver] | None:
        """The name and the receiver of one baseline, or None if it is left out."""
        source = self._bench.scenario.channels
        K, N = source.num_subcarriers, source.num_elements
        if kind == "gaussian":
            return self._gaussian() if self._admits("LMMSE", (K * N) ** 2) else None
        if kind == "mixture":
            counts = [n for n in _COMPONENTS if self._admits(f"the mixture of {n}", n * K * N * N)]
            return self._mixture(counts) if counts else None
        if self._bench.scenario.waveguide is None:
            self._bench.leave_out("the priors over directions", "m is new in each frame")
            return None
        by_direction = {"geometric": self._geometric, "sbl": self._sbl, "somp": self._somp}
        return (by_direction | {"paths": self._paths, "polarsomp": self._polar_somp})[kind]()

    @torch.no_grad()
    def without_prior(self, *, with_als: bool) -> list[Method]:
        """The paper's receiver and the closed form, with twice as many samples as elements."""
        dma, sensing, methods = self._hardware, self._receiver.sensing, []
        P = max(2 * math.ceil(sensing.num_elements / sensing.num_chains), sensing.num_states)
        if sensing.num_elements**2 * P > 2**24 and self._bench.options.baselines is None:
            self._bench.leave_out("the receivers without a prior", "--baselines als runs them")
            return []
        if with_als and sensing.per_subcarrier:
            self._bench.leave_out("classical ALS", ONE_F)
        elif with_als:
            name = f"classical ALS, random F, P={P}"
            methods.append(Method(name, als, training_matrix="random", num_states=P, dma=dma))
        if sensing.num_elements > _LARGEST_DESIGN and not is_limited(dma):
            design, F = "DFT-phase", dft_phases_like(sensing, P)
        else:
            design, F = "tuned", self._bench.design(self._random(P), dma)()
        F = F if dma is None else dma(F)
        decided = partial(closed_form, constellation=self._bench.scenario.constellation)
        name = f"closed form with decisions, {design} F, P={P}"
        return [*methods, Method(name, decided, training_matrix=F, metrics=bounds_for(F))]

    def _admits(self, name: str, entries: int) -> bool:
        if entries <= _LARGEST_COVARIANCES or self._bench.options.baselines is not None:
            return True
        self._bench.leave_out(name, "it is slow at this size; name it in --baselines to run it")
        return False

    def _gaussian(self) -> tuple[str, DMAParafacReceiver]:
        """On plain or augmented examples, with or without each frame's mean delay."""
        return "LMMSE", _refined(self._fitted(GaussianPrior, "LMMSE")[0])

    def _mixture(self, counts: Sequence[int]) -> tuple[str, DMAParafacReceiver]:
        """Likewise, with the best of these `counts` of components."""
        counts = [n for n in counts if n * _FRAMES_PER_COMPONENT <= len(self._examples)] or [1]
        first, fit = counts[:2][-1], partial(MixturePrior, generator=self._generator)
        chosen, again = self._fitted(fit, "the mixture", num_components=first)
        others = self._bench.shown("Fitting larger mixtures", [n for n in counts if n != first])
        priors = [chosen.prior, *(again(num_components=count) for count in others)]
        best: Any = self._best("the mixture", [chosen.beamformer], priors)
        return f"mixture of {best.prior.num_components}", _refined(best)

    def _geometric(self) -> tuple[str, DMAParafacReceiver]:
        """The weights that come with the package, at the best depth."""
        name, prior = "the geometric prior", GeometricPrior(self._bench.dma)
        start = self._best(name, self._all_starts, [prior], depth=4, quick=True)
        F = self._trained(start, name, quick=True).beamformer
        best = self._deepest(name, lambda depth: self._layer(F, prior, depth), _DEPTHS)
        return f"geometric prior x{best.num_iterations}", best

    def _sbl(self) -> tuple[str, DMAParafacReceiver]:
        """Classical sparse Bayesian learning, with the best number of iterations."""
        few = SBLPrior(self._bench.dma, num_iterations=_TRAINED_ITERATIONS)
        self._trained(self._best("SBL", self._all_starts, [few], quick=True), "SBL", quick=True)
        name = "SBL" if self._bench.dma.frequencies is None else "SBL with squint"
        return self._iterated(name, SBLPrior, _ITERATIONS[3:], self._found[-1])

    def _somp(self, name: str = "SOMP", kind: Callable = SOMPPrior) -> tuple[str, Any]:
        """Simultaneous OMP, with the best number of atoms. Its choices have no gradient."""
        counts = [count for count in _ITERATIONS if count <= self._receiver.sensing.num_samples]
        middle = kind(self._bench.dma, num_iterations=counts[len(counts) // 2])
        start = self._best(name, self._all_starts, [middle], quick=True)
        return self._iterated(name, kind, counts, start.beamformer)

    def _polar_somp(self) -> tuple[str, DMAParafacReceiver]:
        """The same over directions and distances, on the better of two grids."""
        name = "polar-domain SOMP"
        tuned = {}
        for oversampling in (2, 4):
            label, receiver = self._somp(name, partial(PolarSOMPPrior, oversampling=oversampling))
            tuned[receiver] = label
        best = self._bench.best(f"Choosing the grid of {name}", list(tuned), quick=True)
        return tuned[best], best

    def _paths(self) -> tuple[str, DMAParafacReceiver]:
        """Paths that are refined off the grid."""
        name, prior = "the path prior", PathPrior(self._bench.dma)
        start = self._best(name, self._all_starts, [prior], depth=2, quick=True)
        return "path prior x2", self._trained(start, name, quick=True)

    @cached_property
    def _examples(self) -> torch.Tensor:
        return self._data.example_channels()

    @cached_property
    def _example_sets(self) -> list[torch.Tensor]:
        """G from the training frames as they are, and augmented in two ways."""
        sets, scenario = [self._examples], self._data.training_scenario
        for blend in (0.0, 0.25):
            source = AugmentedChannels(scenario.channels, self._bench.dma.shape, blend=blend)
            H = source.sample(max(2 * len(self._examples), 4096), generator=self._generator)
            sets.append(scenario.frames_for(H, generator=self._generator).effective_channel)
        return sets

    @cached_property
    def _starts(self) -> list[torch.nn.Module]:
        own, G = self._receiver.beamformer, self._examples
        starts = [self._bench.design(self._random(), self._hardware, effective_channels=G)]
        if isinstance(own, LorentzianBeamformer | ArcBeamformer | DiscreteBeamformer):
            starts.append(copy.deepcopy(own).cpu().float())
        return starts

    @property
    def _all_starts(self) -> list[torch.nn.Module]:
        return [*self._starts, self._random(), *self._found]

    def _random(self, num_states: int | None = None) -> Any:
        dma = self._hardware if isinstance(self._hardware, DMA) else self._bench.dma
        return dma.beamformer(num_states or self._bench.num_states, generator=torch.Generator())

    def _layer(self, beamformer: Any, prior: Any, depth: int = 1) -> DMAParafacReceiver:
        points, m = self._receiver.constellation, self._data.trained_for.waveguide
        return DMAParafacReceiver(
            beamformer, depth, constellation=points, prior=prior, waveguide=m, dma=self._hardware
        )

    def _best(
        self, name: str, beamformers: list, priors: list, *, depth: int = 1, quick: bool = False
    ) -> DMAParafacReceiver:
        distinct = {id(beamformer): beamformer for beamformer in beamformers}.values()
        candidates = [self._layer(F, prior, depth) for F in distinct for prior in priors]
        return self._bench.best(f"Choosing for {name}", candidates, quick=quick)

    def _trained(
        self, start: DMAParafacReceiver, name: str, *, quick: bool = False
    ) -> DMAParafacReceiver:
        both = [start.beamformer, self._bench.learn(f"Tuning F for {name}", start).beamformer.cpu()]
        best = self._best(name, both, [start.prior], depth=start.num_iterations, quick=quick)
        self._found.append(best.beamformer)
        return best

    def _fitted(
        self, fit: Callable, name: str, **options: int
    ) -> tuple[DMAParafacReceiver, Callable]:
        """The best receiver, and how to fit its kind of prior with other options."""
        sets = self._example_sets
        priors = [fit(G, **options) for G in self._bench.shown(f"Fitting {name}", sets)]
        start = self._best(name, self._starts, priors)
        G = sets[priors.index(start.prior)]
        aligned = _DelayAligned(fit, G, **options)
        start = self._best(name, self._starts, [start.prior, aligned])
        again = partial(_DelayAligned, fit, G) if start.prior is aligned else partial(fit, G)
        return self._trained(start, name), again

    def _iterated(
        self, name: str, kind: Callable, counts: Sequence[int], start: torch.nn.Module
    ) -> tuple[str, DMAParafacReceiver]:
        """The best count for the F of `start`, and then the best F for that count."""

        def build(count: int) -> DMAParafacReceiver:
            return self._layer(start, kind(self._bench.dma, num_iterations=count))

        prior: Any = self._deepest(name, build, counts).prior
        best = self._best(name, self._all_starts, [prior], quick=True)
        return f"{name} x{prior.num_iterations}", _refined(best)

    def _deepest(self, name: str, build: Callable, counts: Sequence[int]) -> DMAParafacReceiver:
        """The best of `build(count)`; the search ends when two in a row gain nothing."""
        best, least, stalled = None, math.inf, 0
        for count in self._bench.shown(f"Choosing the iterations of {name}", counts):
            error = self._bench.error(candidate := build(count), quick=True)
            if error < least - 0.02:
                best, least, stalled = candidate, error, 0
            elif (stalled := stalled + 1) == 2:
                break
        assert best is not None
        return best


def _refined(receiver: DMAParafacReceiver) -> DMAParafacReceiver:
    receiver.num_iterations = 2  # A second pass refines the symbols.
    return receiver
