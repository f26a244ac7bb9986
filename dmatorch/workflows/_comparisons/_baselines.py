"""Other priors, tuned for the data and for the same elements as the receiver under test."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch

from dmatorch._core.delay import delay_ramp
from dmatorch._core.random import Stream, generator_for
from dmatorch.receivers import DMAParafacReceiver
from dmatorch.receivers.priors import (
    GaussianPrior,
    GeometricPrior,
    MixturePrior,
    PriorContext,
    SBLPrior,
    SOMPPrior,
)
from dmatorch.training import AugmentedChannels, FrameDataModule
from dmatorch.workflows._comparisons._tuning import Designable, Tuning, array_of, like_elements

COMPONENTS = (16, 64, 256)
_FRAMES_PER_COMPONENT = 8
_DEPTHS = (2, 3, 4, 6, 8)
_ITERATIONS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
TRAINED_ITERATIONS = 8  # F is trained through no more of SBL's than these.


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


class Baselines:
    """Each prior with an F of its own, at the receiver's P.

    F starts from the LMMSE design, the receiver's F, a random one or an earlier baseline's, and is
    trained through the prior. The validation frames make every choice.
    """

    def __init__(self, receiver: DMAParafacReceiver, tuning: Tuning) -> None:
        self._receiver, self._tuning, self._data = receiver, tuning, tuning.data
        self._dma = array_of(receiver, tuning.data.shape)
        self._generator = generator_for(tuning.data.seed, Stream.SET_UP, 2)
        self._found: list[torch.nn.Module] = []

    def gaussian(self) -> DMAParafacReceiver:
        """LMMSE, on plain or augmented examples, with or without each frame's mean delay."""
        return self._refined(self._fitted(GaussianPrior, "LMMSE")[0])

    def mixture(self, counts: Sequence[int] = COMPONENTS) -> DMAParafacReceiver:
        """Likewise a Gaussian mixture, with the best of these `counts` of components."""
        counts = [n for n in counts if n * _FRAMES_PER_COMPONENT <= len(self.examples)] or [1]
        first, fit = counts[:2][-1], partial(MixturePrior, generator=self._generator)
        chosen, again = self._fitted(fit, "the mixture", num_components=first)
        others = self._tuning.shown("Fitting larger mixtures", [n for n in counts if n != first])
        priors = [chosen.prior, *(again(num_components=count) for count in others)]
        return self._refined(self._best("the mixture", [chosen.beamformer], priors))

    def geometric(self) -> DMAParafacReceiver:
        """The weights that come with the package, at the best depth."""
        name, prior = "the geometric prior", GeometricPrior(**self._geometry)
        start = self._best(name, [*self._starts, *self._others], [prior], depth=4, quick=True)
        F = self._trained(start, name, quick=True).beamformer
        return self._deepest(name, lambda depth: self._layer(F, prior, depth), _DEPTHS)

    def sbl(self) -> DMAParafacReceiver:
        """Classical sparse Bayesian learning, with the best number of iterations."""
        few = SBLPrior(**self._geometry, num_iterations=TRAINED_ITERATIONS)
        start = self._best("SBL", [*self._starts, *self._others], [few], quick=True)
        self._trained(start, "SBL", quick=True)
        return self._iterated("SBL", SBLPrior, _ITERATIONS[3:], self._found[-1])

    def somp(self) -> DMAParafacReceiver:
        """Simultaneous OMP, with the best number of atoms. Its choices have no gradient."""
        M = self._receiver.sensing.num_samples
        counts = [count for count in _ITERATIONS if count <= M]
        middle = SOMPPrior(**self._geometry, num_iterations=counts[len(counts) // 2])
        start = self._best("SOMP", [*self._starts, *self._others], [middle], quick=True)
        return self._iterated("SOMP", SOMPPrior, counts, start.beamformer)

    @cached_property
    def examples(self) -> torch.Tensor:
        """G from the training frames."""
        return self._data.example_channels()

    @cached_property
    def _sets(self) -> list[torch.Tensor]:
        sets, scenario = [self.examples], self._data.training_scenario
        for blend in (0.0, 0.25):
            source = AugmentedChannels(scenario.channels, self._data.shape, blend=blend)
            H = source.sample(max(2 * len(self.examples), 4096), generator=self._generator)
            sets.append(scenario.frames_for(H, generator=self._generator).effective_channel)
        return sets

    @cached_property
    def _starts(self) -> list[torch.nn.Module]:
        own, new = self._receiver.beamformer, self._random()
        designed = self._tuning.design(new, self._dma, effective_channels=self.examples)
        return [designed, *([copy.deepcopy(own).cpu().float()] * isinstance(own, Designable))]

    @property
    def _others(self) -> list[torch.nn.Module]:
        return [self._random(), *self._found]

    @property
    def _geometry(self) -> dict[str, Any]:
        data, m = self._data, self._data.trained_for.waveguide
        return {"shape": data.shape, "spacing": data.spacing, "waveguide": m}

    def _random(self) -> Designable:
        return like_elements(self._receiver, self._receiver.sensing.num_states)

    def _layer(self, beamformer: Any, prior: Any, depth: int = 1) -> DMAParafacReceiver:
        grid, m = self._receiver.constellation, self._data.trained_for.waveguide
        return DMAParafacReceiver(
            beamformer, depth, constellation=grid, prior=prior, waveguide=m, dma=self._dma
        )

    def _best(
        self, name: str, beamformers: list, priors: list, *, depth: int = 1, quick: bool = False
    ) -> DMAParafacReceiver:
        distinct = {id(beamformer): beamformer for beamformer in beamformers}.values()
        candidates = [self._layer(F, prior, depth) for F in distinct for prior in priors]
        return self._tuning.best(f"Choosing for {name}", candidates, quick=quick)

    def _trained(
        self, start: DMAParafacReceiver, name: str, *, quick: bool = False
    ) -> DMAParafacReceiver:
        both = [start.beamformer, self._tuning.learn(f"Tuning F for {name}", start).beamformer]
        best = self._best(name, both, [start.prior], depth=start.num_iterations, quick=quick)
        self._found.append(best.beamformer)
        return best

    def _fitted(
        self, fit: Callable, name: str, **options: int
    ) -> tuple[DMAParafacReceiver, Callable]:
        """The best receiver, and how to fit its kind of prior with other options."""
        priors = [fit(G, **options) for G in self._tuning.shown(f"Fitting {name}", self._sets)]
        start = self._best(name, self._starts, priors)
        G = self._sets[priors.index(start.prior)]
        aligned = _DelayAligned(fit, G, **options)
        start = self._best(name, self._starts, [start.prior, aligned])
        again = partial(_DelayAligned, fit, G) if start.prior is aligned else partial(fit, G)
        return self._trained(start, name), again

    def _iterated(
        self, name: str, kind: Callable, counts: Sequence[int], start: torch.nn.Module
    ) -> DMAParafacReceiver:
        """The best count for the F of `start`, and then the best F for that count."""

        def build(count: int) -> DMAParafacReceiver:
            return self._layer(start, kind(**self._geometry, num_iterations=count))

        prior = self._deepest(name, build, counts).prior
        return self._refined(self._best(name, [*self._starts, *self._others], [prior], quick=True))

    def _deepest(self, name: str, build: Callable, counts: Sequence[int]) -> DMAParafacReceiver:
        """The best of `build(count)`; the search ends when two in a row gain nothing."""
        best, least, stalled = None, float("inf"), 0
        for count in self._tuning.shown(f"Choosing the iterations of {name}", counts):
            error = self._tuning.error(candidate := build(count), quick=True)
            if error < least - 0.02:
                best, least, stalled = candidate, error, 0
            elif (stalled := stalled + 1) == 2:
                break
        assert best is not None
        return best

    def _refined(self, receiver: DMAParafacReceiver) -> DMAParafacReceiver:
        receiver.num_iterations = 2  # A second pass refines the symbols.
        return receiver


def tuned_baselines(
    receiver: DMAParafacReceiver, data: FrameDataModule, **options: Any
) -> tuple[DMAParafacReceiver, DMAParafacReceiver]:
    """An LMMSE and a mixture receiver for the studies, with the `options` of `Tuning`."""
    baselines = Baselines(receiver, Tuning(data=data, **options))
    return baselines.gaussian(), baselines.mixture()
