"""A receiver from plain values, sized and started for a data module's channels."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from dmatorch._core.limits import check_limit
from dmatorch._core.random import Stream, generator_for
from dmatorch.files import read_weights
from dmatorch.receivers import DMAParafacReceiver, OFDMReceiver, Receiver, priors
from dmatorch.system import ArcBeamformer, DiscreteBeamformer, LorentzianBeamformer
from dmatorch.training._batches import on_cpu
from dmatorch.training._data import FrameDataModule
from dmatorch.training._design import design_beamformer

# Each prior's class and options. The first kind is fitted to examples; the second needs none.
_FITTED: dict[str, tuple[Any, tuple[str, ...]]] = {
    "gaussian": (priors.GaussianPrior, ()),
    "mixture": (priors.MixturePrior, ("num_components",)),
    "learned": (priors.LearnedPrior, ("num_directions", "num_delays", "width")),
}
_GEOMETRIC: dict[str, tuple[Any, tuple[str, ...]]] = {
    "geometric": (priors.GeometricPrior, ()),
    "sbl": (priors.SBLPrior, ("num_iterations",)),
    "somp": (priors.SOMPPrior, ("num_iterations",)),
}
_PRIORS = _FITTED | _GEOMETRIC

Designable = LorentzianBeamformer | ArcBeamformer | DiscreteBeamformer


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The arguments of `ReceiverModule` that describe a new receiver."""

    num_states: int = 32
    num_iterations: int = 2
    rank_one: bool | None = None
    decisions: bool = False
    prior: str | None = None
    prior_options: dict[str, int] | None = None
    arc: tuple[float, float] | None = None
    bits: int | None = None
    table: str | None = None
    table_values: str | None = None
    design: bool | None = None

    def __post_init__(self) -> None:
        if self.prior not in (None, *_PRIORS):
            raise ValueError(f"prior must be one of {(None, *_PRIORS)}, got {self.prior!r}")
        if self.prior_options and self.prior is None:
            raise ValueError(f"prior_options need a prior, got {self.prior_options}")
        for name, value in (self.prior_options or {}).items():
            if name not in _PRIORS[str(self.prior)][1]:
                raise ValueError(f"the {self.prior} prior has no option {name!r}")
            check_limit(name, value, "depth" if name == "num_iterations" else "width")
        if len(self._limits) > 1:
            raise ValueError(
                f"give at most one of arc, bits and table, got {' and '.join(self._limits)}"
            )

    @property
    def _limits(self) -> list[str]:
        return [name for name in ("arc", "bits", "table") if getattr(self, name) is not None]

    def check_unused(self, receiver: Any, stated: Collection[str]) -> None:
        """Refuse an option that a given `receiver` would override, also at its default value."""
        actual = {
            "num_states": receiver.sensing.num_states,
            "num_iterations": receiver.num_iterations,
            "rank_one": getattr(receiver, "rank_one", True),
            "decisions": receiver.constellation is not None,
            "prior": receiver.prior,
        }
        for name, default in vars(Recipe()).items():
            value = getattr(self, name)
            if value != default or (name in stated and actual.get(name, value) != value):
                raise ValueError(
                    f"{name} describes a new receiver, so it cannot go with receiver=; "
                    "leave it out, and any configuration file that sets it"
                )

    def build(
        self, data: FrameDataModule, snr_db: tuple[float, float], seed: int, *, progress: bool
    ) -> Receiver:
        """The receiver before training. It depends on the arguments alone, so ranks agree."""
        scenario, generator = data.training_scenario, generator_for(seed, Stream.SET_UP, 1)
        N, dma = scenario.channels.num_elements, data.dma
        least = N // (1 if dma is None else dma.num_chains)
        if scenario.grid is None:
            check_limit("num_iterations", self.num_iterations, "depth")
        if self.prior is None and self.num_states < least:
            elements = f"N = {N}" if least == N else f"the {least} elements of a chain"
            raise ValueError(
                f"num_states = {self.num_states} is below {elements}: that needs a prior"
            )
        with on_cpu():
            beamformer = self._beamformer(data, generator)
            limited = isinstance(beamformer, ArcBeamformer | DiscreteBeamformer)
            design = self.prior in _FITTED or (limited and self.prior is None)
            design = design if self.design is None else self.design
            needs_examples = self.prior in _FITTED or (design and self.prior is not None)
            examples = data.example_channels() if needs_examples else None
            if design:
                design_beamformer(
                    beamformer,
                    effective_channels=examples,
                    snr_db=snr_db,
                    num_symbols=scenario.num_symbols,
                    generator=generator,
                    dma=dma,
                    progress=progress,
                )
            if progress and self.prior in _FITTED and examples is not None:
                print(f"Fitting the {self.prior} prior to {len(examples):,} channels", flush=True)
            prior = None if self.prior is None else self._prior(data, examples, generator)
            if scenario.grid is not None:
                return OFDMReceiver(
                    beamformer,
                    scenario.grid,
                    self.num_iterations,
                    constellation=scenario.constellation,
                    prior=prior,
                    frequency_offset=scenario.max_frequency_offset > 0,
                    dma=dma,
                )
            return DMAParafacReceiver(
                beamformer,
                self.num_iterations,
                rank_one=dma is not None if self.rank_one is None else self.rank_one,
                constellation=scenario.constellation if self.decisions else None,
                prior=prior,
                dma=dma,
            )

    def _beamformer(self, data: FrameDataModule, generator: torch.Generator) -> Designable:
        P, N, dma = self.num_states, data.training_scenario.channels.num_elements, data.dma
        if dma is not None and (dma.arc is not None or dma.table is not None):
            if self._limits:
                raise ValueError(f"the array limits its elements; leave out {self._limits[0]}")
            return dma.beamformer(P, generator=generator)
        if self.arc is not None:
            return ArcBeamformer(P, N, arc=self.arc, generator=generator)
        if self.bits is not None:
            return DiscreteBeamformer.from_bits(P, N, bits=self.bits, generator=generator)
        if self.table is not None:
            table = read_weights(self.table, ndim=1, values=self.table_values).to(torch.complex64)
            return DiscreteBeamformer(P, N, table=table, generator=generator)
        return LorentzianBeamformer(P, N, generator=generator)

    def _prior(
        self, data: FrameDataModule, examples: torch.Tensor | None, generator: torch.Generator
    ) -> nn.Module:
        kind, m = _PRIORS[str(self.prior)][0], data.trained_for.waveguide
        options: dict[str, Any] = dict(self.prior_options or {})
        if self.prior in _GEOMETRIC:
            if m is None:
                raise ValueError(
                    f"the {self.prior} prior needs the array's waveguide response; set "
                    "data.waveguide or data.array"
                )
            prior = kind(data.shape, spacing=data.spacing, waveguide=m, **options)
        else:
            options |= {} if self.prior == "gaussian" else {"generator": generator}
            depth = self.num_iterations + (data.training_scenario.grid is not None)
            options |= {"depth": depth} if self.prior == "learned" else {}
            prior = kind(examples, **options)
        record = priors.TrainedFor.fresh(prior, shape=data.shape, waveguide=m)
        prior.trained_for = record.including(data.trained_for)
        return prior
