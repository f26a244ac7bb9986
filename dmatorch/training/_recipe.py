"""A receiver from plain values, sized and started for a data module's channels."""

from dataclasses import dataclass

import torch
from torch import nn

from dmatorch._core.random import Stream, generator_for
from dmatorch.files import read_weights
from dmatorch.receivers import DMAParafacReceiver
from dmatorch.receivers.priors import GaussianPrior, LearnedPrior, MixturePrior
from dmatorch.system import ArcBeamformer, DiscreteBeamformer, LorentzianBeamformer
from dmatorch.training._data import FrameDataModule
from dmatorch.training._design import design_beamformer

_PRIORS = (None, "gaussian", "mixture", "learned")


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The arguments of `ReceiverModule` that describe a new receiver."""

    num_states: int = 32
    num_iterations: int = 2
    decisions: bool = False
    prior: str | None = None
    prior_options: dict[str, int] | None = None
    arc: tuple[float, float] | None = None
    bits: int | None = None
    table: str | None = None
    table_values: str | None = None
    design: bool | None = None

    def __post_init__(self) -> None:
        if self.prior not in _PRIORS:
            raise ValueError(f"prior must be one of {_PRIORS}, got {self.prior!r}")
        if self.prior_options and self.prior is None:
            raise ValueError(f"prior_options need a prior, got {self.prior_options}")
        limits = [name for name in ("arc", "bits", "table") if getattr(self, name) is not None]
        if len(limits) > 1:
            raise ValueError(f"give at most one of arc, bits and table, got {' and '.join(limits)}")

    def build(
        self, data: FrameDataModule, snr_db: tuple[float, float], seed: int
    ) -> DMAParafacReceiver:
        """The receiver before training. It depends on the arguments alone, so ranks agree."""
        scenario, generator = data.training_scenario, generator_for(seed, Stream.SET_UP, 1)
        N = scenario.channels.num_elements
        if self.prior is None and self.num_states < N:
            raise ValueError(f"num_states = {self.num_states} is below N = {N}: that needs a prior")
        beamformer = self._beamformer(N, generator)
        examples = None if self.prior is None else data.example_channels()
        needed = self.prior is not None or isinstance(
            beamformer, ArcBeamformer | DiscreteBeamformer
        )
        if needed if self.design is None else self.design:
            design_beamformer(
                beamformer,
                effective_channels=examples,
                snr_db=snr_db,
                num_symbols=scenario.num_symbols,
                generator=generator,
            )
        return DMAParafacReceiver(
            beamformer,
            self.num_iterations,
            constellation=scenario.constellation if self.decisions else None,
            prior=None if examples is None else self._prior(examples, generator),
            waveguide=None if examples is None else scenario.waveguide,
        )

    def _beamformer(
        self, N: int, generator: torch.Generator
    ) -> LorentzianBeamformer | ArcBeamformer | DiscreteBeamformer:
        P = self.num_states
        if self.arc is not None:
            return ArcBeamformer(P, N, arc=self.arc, generator=generator)
        if self.bits is not None:
            return DiscreteBeamformer.from_bits(P, N, bits=self.bits, generator=generator)
        if self.table is not None:
            table = read_weights(self.table, ndim=1, values=self.table_values).to(torch.complex64)
            return DiscreteBeamformer(P, N, table=table, generator=generator)
        return LorentzianBeamformer(P, N, generator=generator)

    def _prior(self, examples: torch.Tensor, generator: torch.Generator) -> nn.Module:
        options = self.prior_options or {}
        known = {
            "mixture": {"num_components"},
            "learned": {"num_directions", "num_delays", "width"},
        }
        if unknown := options.keys() - known.get(str(self.prior), set()):
            raise ValueError(f"the {self.prior} prior has no option {sorted(unknown)[0]!r}")
        if self.prior == "gaussian":
            return GaussianPrior(examples)
        if self.prior == "mixture":
            return MixturePrior(examples, generator=generator, **options)
        return LearnedPrior(examples, depth=self.num_iterations, generator=generator, **options)
