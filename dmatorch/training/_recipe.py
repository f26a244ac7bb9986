"""The options of a run, and the receiver that they build for a data module."""

import inspect
import os
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from dmatorch._core.checks import check_count, check_non_negative
from dmatorch._core.limits import check_limit
from dmatorch._core.random import Stream, generator_for, on_cpu
from dmatorch.files import read_weights
from dmatorch.receivers import DMAParafacReceiver, OFDMReceiver, Receiver
from dmatorch.receivers.priors import BUILT_IN, ArrayPrior, TrainedFor
from dmatorch.training._data import FrameDataModule
from dmatorch.training._design import design_beamformer

# Each loss: the name under which it is logged, and its value in words.
LOSSES = {
    "nmse": ("nmse_db", "NMSE {:.2f} dB"),
    "bits": ("cross_entropy", "cross-entropy {:.4f} bit a symbol"),
    "rate": ("net_rate", "net rate {:.3f} bit/s/Hz"),
    "position": ("position_bound", "bound on the squared position error of {:.2f} dB(m^2)"),
}
# The options that describe a new receiver.
NEW = ["num_states", "num_iterations", "rank_one", "decisions", "prior", "prior_options"]
NEW += ["arc", "bits", "table", "table_values", "design"]
# A prior's keywords that the data and the recipe supply.
_SUPPLIED = ("spacing", "waveguide", "depth", "generator", "example_nmse", "example_sensing")


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The options of `ReceiverModule`. Those up to `design` describe a new receiver.

    Args:
        num_states: P.
        num_iterations: the unrolled depth. On a grid, 0 estimates from the pilots alone.
        rank_one: without a prior, false trains through the paper's step, which is slower and less
            accurate. None, which earlier releases saved, does so unless an array is described.
        decisions: decide the symbols on the data's constellation. On a grid, soft decisions are
            always made.
        prior: "geometric", "tracking" or "paths", which suit any array as they come; "gaussian",
            "mixture" or "learned", which are fitted to the training channels; or the classical
            "sbl", "somp" or "polarsomp".
        prior_options: keywords of the prior's class, such as `num_components` of a mixture or
            `width` of a learned prior.
        arc: the lowest and highest phase that an element can take, in radians.
        bits: elements with 2^bits states.
        table: a file with the weights that an element can take.
        table_values: "weights", "phases" or "degrees", if that file holds real numbers.
        design: start F from `design_beamformer`, not at random. By default, do so with a fitted
            prior, and for limited elements without a prior.
        loss: "nmse"; on a grid, "bits" for the soft bits' cross-entropy; "rate" to maximise the
            downlink's sum rate net of training; or "position" for the Cramér-Rao bound on the
            place of a user in line of sight, within ±60° and the data's distances.
        coherence: for the rate, the symbols for which a channel lasts; a frame takes P·T of them.
        code_rate: on a grid, send 5G LDPC code words of this rate, and train with their decoder in
            the loop. It needs Sionna.
        choose_states: in a sequence, choose each F but the first from the prior's belief.
        snr_db: the lowest and highest nominal SNR.
        phase_error: the standard deviation, in radians, of phase errors that the receiver is not
            told of.
        learning_rate: the peak rate for F, and for an OFDM receiver's damping; 0 keeps them as they
            are.
        prior_learning_rate: the peak rate for the prior; 0 keeps it as it is.
        weight_decay: AdamW's, on the prior's layer weights.
        seed: fixes the start and the noise.
    """

    num_states: int = 32
    num_iterations: int = 2
    rank_one: bool | None = True
    decisions: bool = False
    prior: str | None = None
    prior_options: dict[str, int | float] | None = None
    arc: tuple[float, float] | None = None
    bits: int | None = None
    table: str | os.PathLike | None = None
    table_values: str | None = None
    design: bool | None = None
    loss: str = "nmse"
    coherence: int = 1000
    code_rate: float | None = None
    choose_states: bool = False
    snr_db: tuple[float, float] = (0.0, 30.0)
    phase_error: float = 0.0
    learning_rate: float = 0.05
    prior_learning_rate: float = 0.003
    weight_decay: float = 0.1
    seed: int = 0

    def __post_init__(self) -> None:
        check_limit("num_states", self.num_states, "states")
        check_limit("num_iterations", self.num_iterations, "depth", minimum=0)
        check_count("seed", self.seed, minimum=0)
        for name in ("phase_error", "learning_rate", "prior_learning_rate", "weight_decay"):
            check_non_negative(name, getattr(self, name))
        if len(self.snr_db) != 2 or not -200 <= self.snr_db[0] <= self.snr_db[1] <= 200:
            raise ValueError(f"snr_db must be (lowest, highest) in dB, got {self.snr_db!r}")
        if self.loss not in LOSSES:
            raise ValueError(f"loss must be one of {tuple(LOSSES)}, got {self.loss!r}")
        if self.prior not in (None, *BUILT_IN):
            raise ValueError(f"prior must be one of {(None, *BUILT_IN)}, got {self.prior!r}")
        for name in self.prior_options or {}:
            if name not in (known := tuple(x for x in self._keywords() if x not in _SUPPLIED)):
                raise ValueError(f"the prior {self.prior} has no option {name!r}, only {known}")
        if len(limits := self._limits()) > 1:
            raise ValueError(f"give at most one of arc, bits and table, got {' and '.join(limits)}")
        if limits and self.choose_states:
            raise ValueError(
                f"chosen states follow the array; put {next(iter(limits))} in data.array"
            )

    @on_cpu()
    def build(
        self, data: FrameDataModule, *, prior: nn.Module | None = None, progress: bool = False
    ) -> Receiver:
        """The receiver before training, the same on every rank; around your `prior`, if given."""
        scenario, dma, limits = data.training_scenario, data.dma, self._limits()
        generator = generator_for(self.seed, Stream.SET_UP, 1)
        bare = self.prior is None and prior is None
        if bare and self.num_states < (size := dma.num_elements // dma.num_chains):
            raise ValueError(
                f"num_states = {self.num_states} is below the {size} elements of a chain: that "
                "needs a prior"
            )
        limited = dma.arc is not None or dma.table is not None
        if limits and limited:
            raise ValueError(f"the array limits its elements; leave out {next(iter(limits))}")
        if self.table is not None:
            limits["table"] = read_weights(self.table, ndim=1, values=self.table_values)
        beamformer = dma.replace(**limits).beamformer(self.num_states, generator=generator)

        fitted = self.prior is not None and not issubclass(BUILT_IN[self.prior], ArrayPrior)
        design = (fitted or (bare and (limits or limited))) if self.design is None else self.design
        examples = data.example_channels() if fitted or (design and not bare) else None
        if design:
            design_beamformer(
                beamformer,
                effective_channels=examples,
                snr_db=self.snr_db,
                num_symbols=scenario.num_symbols,
                generator=generator,
                dma=data.hardware,
                progress=progress,
            )
        if progress and fitted:
            print(f"Fitting the {self.prior} prior to the training channels", flush=True)
        if prior is None and self.prior is not None:
            prior = self._prior(data, examples if fitted else None, generator)

        parts: dict[str, Any] = {"prior": prior, "dma": data.hardware}
        if self.decisions or scenario.grid is not None:
            parts["constellation"] = scenario.constellation
        if scenario.grid is not None:
            parts["frequency_offset"] = scenario.max_frequency_offset > 0
            return OFDMReceiver(beamformer, scenario.grid, self.num_iterations, **parts)
        rank_one = data.hardware is not None if self.rank_one is None else self.rank_one
        return DMAParafacReceiver(beamformer, self.num_iterations, rank_one=rank_one, **parts)

    def _prior(
        self, data: FrameDataModule, examples: torch.Tensor | None, generator: torch.Generator
    ) -> nn.Module:
        """One that is fitted to the `examples`, or without them one for the data's array."""
        scenario = data.training_scenario
        kind: Any = BUILT_IN[str(self.prior)]
        if examples is None and scenario.waveguide is None:
            raise ValueError(
                f"the {self.prior} prior needs the array's waveguide response, which is random in "
                "these frames; set data.waveguide or data.array"
            )
        options = {"generator": generator, "depth": self.num_iterations + bool(scenario.grid)}
        options = {name: value for name, value in options.items() if name in self._keywords()}
        prior = kind(
            data.dma if examples is None else examples, **options, **self.prior_options or {}
        )
        no_frames = TrainedFor(frames=torch.zeros(0, dtype=torch.int64))
        prior.trained_for = data.trained_for.including(no_frames)
        return prior

    def _keywords(self) -> list[str]:
        """Those of the prior's class."""
        return inspect.getfullargspec(BUILT_IN[self.prior]).kwonlyargs if self.prior else []

    def _limits(self) -> dict[str, Any]:
        limits = {"arc": self.arc, "bits": self.bits, "table": self.table}
        return {name: value for name, value in limits.items() if value is not None}

    def _check_unused(self, receiver: object, stated: Collection[str]) -> None:
        """Refuse an option that a given `receiver` would override, also at its default value."""
        if not isinstance(receiver, DMAParafacReceiver | OFDMReceiver):
            kind = type(receiver).__name__
            raise TypeError(f"receiver must be a DMAParafacReceiver or OFDMReceiver, got {kind}")
        actual = {
            "num_states": receiver.sensing.num_states,
            "num_iterations": receiver.num_iterations,
            "rank_one": getattr(receiver, "rank_one", True),
            "decisions": receiver.constellation is not None,
            "prior": receiver.prior,
        }
        for name in (name for name in NEW if name in stated):
            value = getattr(self, name)
            if value != actual.get(name) and (value is not None or name == "prior"):
                raise ValueError(
                    f"{name} describes a new receiver, so it cannot go with receiver=; "
                    "leave it out, and any configuration file that sets it"
                )
