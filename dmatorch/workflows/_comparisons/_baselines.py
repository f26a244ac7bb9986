"""A receiver with a prior, beside other priors that are tuned for the same data and elements."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import product
from typing import Any

import torch

from dmatorch._core.delay import delay_ramp
from dmatorch.evaluation import Method, Results
from dmatorch.receivers import als, closed_form
from dmatorch.receivers.priors import BUILT_IN
from dmatorch.system import ArcBeamformer, DiscreteBeamformer, LorentzianBeamformer
from dmatorch.system.channels import RecordedChannels
from dmatorch.training import AugmentedChannels
from dmatorch.workflows._comparisons._bench import Bench, is_limited
from dmatorch.workflows._comparisons._comparison import Comparison, usual_figures
from dmatorch.workflows._comparisons._options import BASELINES, PRIORS
from dmatorch.workflows._comparisons._unrolling import ONE_F, bounds_for, dft_phases_like

_NAMES = {"sbl": "SBL", "somp": "SOMP", "polarsomp": "polar-domain SOMP"}
_COMPONENTS = (16, 64, 256)
_FRAMES_PER_COMPONENT = 8
_LARGEST = 2**22  # Entries of a baseline's matrices, beyond which it runs only if it is named.
_LARGEST_DESIGN = 32  # For more elements, DFT phases are within 0.15 dB of any Lorentzian F.
_DEPTHS = (2, 3, 4, 6, 8)
_ITERATIONS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_ENOUGH_CHANNELS = 1000


def compare_priors(bench: Bench) -> Comparison:
    """Other priors at the receiver's P, and the receivers without one at twice the least P."""
    receiver, P = bench.receiver(design=True), bench.num_states
    ours, baselines = f"{bench.origin} receiver, P={P}", _Baselines(receiver, bench)
    unwanted = {"paths"} if bench.options.prior == "paths" else set()
    if bench.data.distance is None:
        unwanted = {"paths", "polarsomp"}
    wanted, methods = bench.options.baselines or set(BASELINES) - unwanted, [Method(ours, receiver)]
    for kind in PRIORS:
        if kind in wanted and (found := baselines.tuned(kind)):
            methods.append(Method(f"{found[0]}, tuned F, P={P}", found[1]))
    results = bench.sweep(methods + baselines.without_prior(with_als="als" in wanted))
    summary, first = [results.table()], results.rows[0]
    # Rare frames carry much of a prior's mean, and a small test set misses them.
    if first.get("distinct_channels", first["runs"]) < _ENOUGH_CHANNELS:
        summary.append(results.table("nmse_db_median"))
    return bench.report(
        receiver, results, [*summary, _losses(results, ours)], usual_figures(results)
    )


def _losses(results: Results, ours: str) -> str:
    """Every method whose NMSE beats ours at some SNR, and where."""
    levels, own, lines = results.column("snr_db", ours), results.column("nmse_db", ours), []
    for method in results.methods:
        lead = own - results.column("nmse_db", method)
        if where := ", ".join(f"{level:g}" for level in levels[lead > 0.01]):
            lines.append(f"  {method}: at {where} dB, by up to {lead.max():.2f} dB")
    return "\n".join([f"Lower NMSE than '{ours}':", *lines]) if lines else ""


class _DelayAligned(torch.nn.Module):
    """A prior for frames without their mean delay, which the learned prior removes as well."""

    per_subcarrier = True

    def __init__(self, fit: Callable, G: torch.Tensor, **options: Any) -> None:
        super().__init__()
        self.prior = fit(G * delay_ramp(G).conj(), **options)

    def forward(self, context: Any) -> Any:
        ramp = delay_ramp(context.observation)
        posterior = self.prior(replace(context, observation=context.observation * ramp.conj()))
        return replace(posterior, mean=ramp * posterior.mean)


class _Baselines:
    """Each prior with an F that is tuned for it, at the receiver's P.

    F starts from the LMMSE design, the receiver's F, a random one or an earlier baseline's, and is
    trained through the prior. The validation frames make every choice.
    """

    def __init__(self, receiver: Any, bench: Bench) -> None:
        self._receiver, self._bench, self._generator = receiver, bench, bench.stream(2)

    def tuned(self, kind: str) -> tuple[str, Any] | None:
        """The name and the receiver of one baseline, or None if it is left out."""
        dma, K = self._bench.dma, self._bench.scenario.channels.num_subcarriers
        prior: Any = BUILT_IN[kind]
        entries = K * dma.num_elements**2
        if kind == "gaussian":
            admitted = self._admits("LMMSE", K * entries)
            return self._tune("LMMSE", self._fits(prior)) if admitted else None
        if kind == "mixture":
            counts = [n for n in _COMPONENTS if self._admits(f"the mixture of {n}", n * entries)]
            if not counts:
                return None
            counts = [n for n in counts if n * _FRAMES_PER_COMPONENT <= len(self._examples)] or [1]
            fits = self._fits(prior, generator=self._generator)
            return self._tune("mixture of {}", fits, "num_components", counts, counts[:2][-1])
        if self._bench.scenario.waveguide is None:
            self._bench.leave_out("the priors over directions", "m is new in each frame")
            return None
        makers = [partial(prior, dma)]
        if kind == "paths":
            return self._tune("path prior", makers)
        if kind == "geometric":
            return self._tune("geometric prior x{}", makers, "depth", _DEPTHS, 4)
        if kind == "polarsomp":
            makers = [partial(prior, dma, oversampling=x) for x in (2, 4)]
        name = "SBL with squint" if kind == "sbl" and dma.frequencies is not None else _NAMES[kind]
        train = kind == "sbl"  # A pursuit's picks have no gradient.
        return self._tune(name + " x{}", makers, "num_iterations", _ITERATIONS, 8, train=train)

    @torch.no_grad()
    def without_prior(self, *, with_als: bool) -> list[Method]:
        """The paper's receiver and the closed form, with twice as many samples as elements."""
        dma, sensing, methods = self._bench.hardware, self._receiver.sensing, []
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
            design, F = "tuned", self._bench.design(self._random(P))()
        F = F if dma is None else dma(F)
        decided = partial(closed_form, constellation=self._bench.scenario.constellation)
        name = f"closed form with decisions, {design} F, P={P}"
        return [*methods, Method(name, decided, training_matrix=F, metrics=bounds_for(F))]

    def _admits(self, name: str, entries: int) -> bool:
        if entries <= _LARGEST or self._bench.options.baselines is not None:
            return True
        self._bench.leave_out(name, "at this size, only --baselines runs what is slow")
        return False

    def _tune(
        self,
        name: str,
        makers: Sequence[Callable],
        keyword: str = "depth",
        sizes: Sequence[int] = (2,),
        size: int = 2,
        train: bool = True,
    ) -> tuple[str, Any]:
        """Choose a prior and F at one `size`, train F, choose among the `sizes`, and F once more.

        The size is the layer's depth, or else the prior's option `keyword`. The search for it ends
        when two in a row gain nothing.
        """
        bench, label = self._bench, name.format("N")
        parts = {"constellation": self._receiver.constellation}
        parts["waveguide"] = bench.data.trained_for.waveguide
        built = cache(lambda make, **options: make(**options))

        def layer(F: Any, make: Callable, size: int) -> Any:
            if keyword == "depth":
                return bench.layer(F, built(make), size, **parts)
            return bench.layer(F, built(make, **{keyword: size}), **parts)

        error = cache(lambda *choice: bench.error(layer(*choice)))
        pairs = bench.shown(f"Choosing for {label}", list(product(self._starts, makers)))
        F, make = min(pairs, key=lambda pair: error(*pair, size))
        if train:
            self._starts.append(bench.learn(f"Tuning {label}", layer(F, make, size)).beamformer)
            F = min(F, self._starts[-1], key=lambda F: error(F, make, size))
        least, stalled = math.inf, 0
        for other in bench.shown(f"Sizing {label}", sizes):
            if error(F, make, other) < least - 0.02:
                size, least, stalled = other, error(F, make, other), 0
            elif (stalled := stalled + 1) == 2:
                break
        F = min(self._starts, key=lambda F: error(F, make, size))
        return name.format(size), layer(F, make, size)

    def _random(self, num_states: int) -> Any:
        return self._bench.array.beamformer(num_states, generator=torch.Generator())

    def _fits(self, kind: Callable, **options: Any) -> list[Callable]:
        """Ways to fit a prior: to each set of examples, with or without each frame's mean delay."""
        ways = kind, partial(_DelayAligned, kind)
        return [partial(way, G, **options) for G in self._example_sets for way in ways]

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
        starts = [self._bench.design(self._random(P), effective_channels=G), self._random(P)]
        if isinstance(own, LorentzianBeamformer | ArcBeamformer | DiscreteBeamformer):
            starts.append(copy.deepcopy(own).float())
        return starts
