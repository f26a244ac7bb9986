"""The options of a run, and the receiver that they build or adapt for a data module."""

import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn

from dmatorch._core.checks import check_count, check_non_negative
from dmatorch._core.limits import check_limit
from dmatorch._core.random import Stream, generator_for
from dmatorch.files import read_weights
from dmatorch.receivers import DMAParafacReceiver, OFDMReceiver, Receiver
from dmatorch.receivers.priors import BUILT_IN, ArrayPrior, TrainedFor
from dmatorch.system import DMA, LorentzianBeamformer
from dmatorch.system.channels import RecordedChannels
from dmatorch.training._batches import on_cpu
from dmatorch.training._data import FrameDataModule
from dmatorch.training._design import Designable, design_beamformer
from dmatorch.training._recorded import knows_its_frames, unseen
from dmatorch.training._resume import same

# The keywords that `prior_options` may give each prior.
_OPTIONS = {
    "mixture": ("num_components",),
    "learned": ("num_directions", "num_delays", "width"),
    "sbl": ("num_iterations",),
    "somp": ("num_iterations",),
    "polarsomp": ("num_iterations", "oversampling"),
    "paths": ("max_paths",),
    "tracking": ("max_doppler", "window"),
}
# Each loss, and the name under which it is logged.
LOSSES = {
    "nmse": "nmse_db",
    "bits": "cross_entropy",
    "rate": "net_rate",
    "position": "position_bound",
}
_LIMITS = ("arc", "bits", "table")
# The options that describe a new receiver.
NEW = ("num_states", "num_iterations", "rank_one", "decisions", "prior", "prior_options")
NEW += (*_LIMITS, "table_values", "design")  # type: ignore[assignment]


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
            if name not in (known := _OPTIONS.get(str(self.prior), ())):
                raise ValueError(f"the prior {self.prior} has no option {name!r}, only {known}")
        if len(limits := self._limits()) > 1:
            raise ValueError(f"give at most one of arc, bits and table, got {' and '.join(limits)}")
        if limits and self.choose_states:
            raise ValueError(
                f"chosen states follow the array; put {next(iter(limits))} in data.array"
            )

    def _check_unused(self, receiver: Any, stated: Collection[str]) -> None:
        """Refuse an option that a given `receiver` would override, also at its default value."""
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

    def _build(self, data: FrameDataModule, *, progress: bool = False) -> Receiver:
        """The receiver before training. It depends on the arguments alone, so ranks agree."""
        scenario, generator = data.training_scenario, generator_for(self.seed, Stream.SET_UP, 1)
        if self.prior is None and self.num_states * data.dma.num_chains < data.dma.num_elements:
            raise ValueError(
                f"num_states = {self.num_states} is below the "
                f"{data.dma.num_elements // data.dma.num_chains} elements of a chain: that needs "
                "a prior"
            )
        fitted = self.prior is not None and not issubclass(BUILT_IN[self.prior], ArrayPrior)
        with on_cpu():
            beamformer = self._beamformer(data.dma, generator)
            design = self.design
            if design is None:
                limited = not isinstance(beamformer, LorentzianBeamformer)
                design = fitted or (limited and self.prior is None)
            examples = data.example_channels() if fitted or (design and self.prior) else None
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
            if progress and fitted and examples is not None:
                print(f"Fitting the {self.prior} prior to {len(examples):,} channels", flush=True)
            prior = None if self.prior is None else self._prior(data, examples, generator)
            parts: dict[str, Any] = {"prior": prior, "dma": data.hardware}
            if scenario.grid is not None:
                return OFDMReceiver(
                    beamformer,
                    scenario.grid,
                    self.num_iterations,
                    constellation=scenario.constellation,
                    frequency_offset=scenario.max_frequency_offset > 0,
                    **parts,
                )
            return DMAParafacReceiver(
                beamformer,
                self.num_iterations,
                rank_one=data.hardware is not None if self.rank_one is None else self.rank_one,
                constellation=scenario.constellation if self.decisions else None,
                **parts,
            )

    def _limits(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _LIMITS if getattr(self, name) is not None}

    def _beamformer(self, dma: DMA, generator: torch.Generator) -> Designable:
        if (limits := self._limits()) and (dma.arc is not None or dma.table is not None):
            raise ValueError(f"the array limits its elements; leave out {next(iter(limits))}")
        if self.table is not None:
            limits["table"] = read_weights(self.table, ndim=1, values=self.table_values)
        return dma.replace(**limits).beamformer(self.num_states, generator=generator)

    def _prior(
        self, data: FrameDataModule, examples: torch.Tensor | None, generator: torch.Generator
    ) -> nn.Module:
        kind: Any = BUILT_IN[str(self.prior)]
        options: dict[str, Any] = dict(self.prior_options or {})
        if issubclass(kind, ArrayPrior):
            if data.training_scenario.waveguide is None:
                raise ValueError(
                    f"the {self.prior} prior needs the array's waveguide response, which is "
                    "random in these frames; set data.waveguide or data.array"
                )
            prior = kind(data.dma, **options)
        else:
            if self.prior != "gaussian":
                options["generator"] = generator
            if self.prior == "learned":
                options["depth"] = self.num_iterations + (data.training_scenario.grid is not None)
            prior = kind(examples, **options)
        no_frames = TrainedFor(frames=torch.zeros(0, dtype=torch.int64))
        prior.trained_for = data.trained_for.including(no_frames)
        return prior


def match(receiver: Any, data: FrameDataModule, *, from_file: bool) -> None:
    """Refuse a receiver that is for other frames. A saved or bare one takes the data's array."""
    scenario, dma = data.training_scenario, data.hardware
    if (N := receiver.sensing.num_elements) != data.dma.num_elements:
        raise ValueError(f"the receiver has N = {N} elements, and the data {data.dma.num_elements}")
    if (grid := getattr(receiver, "grid", None)) != scenario.grid:
        raise ValueError(
            f"the receiver is for {grid or 'frames without a grid'}, and the data's pilots lie "
            "otherwise; set data.num_users, data.grid and data.num_symbols to match"
        )
    # Labels change neither the points that are sent nor the bits that are counted.
    points = receiver.constellation
    if points is not None and replace(points, labels="gray") != scenario.constellation:
        raise ValueError(
            f"the receiver decides on {points}, and the data are {scenario.constellation}"
        )
    if dma is not None and receiver.dma is not dma:
        if from_file or receiver.dma is None:
            _put_behind(receiver, dma)
        elif not any(_same_array(receiver.dma, other) for other in (dma, dma.ideal())):
            raise ValueError("the receiver is behind another array than the data; set receiver.dma")
    for name, own in (("prior", getattr(receiver.prior, "dma", None)), ("array", receiver.dma)):
        if isinstance(own, DMA) and own.spacing != data.dma.spacing:
            raise ValueError(
                f"the receiver's {name} has the spacing {own.spacing}, and the data "
                f"{data.dma.spacing}; set data.spacing or data.array"
            )


def _put_behind(receiver: Any, dma: DMA) -> None:
    """Training must not lead F out of what the elements can take."""
    own = receiver.beamformer
    dma(own())
    if (table := getattr(own, "table", None)) is not None:
        dma.elements.check(table)
    elif list(own.parameters()) and (
        dma.table is not None or dma.arc not in (None, getattr(own, "arc", None))
    ):
        raise ValueError(
            "the receiver's beamformer does not keep to the limits of the array's elements; "
            "train a new one, without model.receiver"
        )
    receiver.dma = dma
    if isinstance(receiver, DMAParafacReceiver):
        receiver.rank_one = True
    if isinstance(prior := receiver.prior, ArrayPrior):  # Its waves follow the new band.
        prior.dma = prior.dma.replace(
            carrier_frequency=dma.carrier_frequency, frequencies=dma.frequencies
        )


def _same_array(own: nn.Module, other: DMA) -> bool:
    if isinstance(own, DMA) and own.waveguide is None:
        own = own.replace(waveguide=other.waveguide)
    return isinstance(own, DMA) and same(own._arguments(), other._arguments())


def check_held_out(receiver: Receiver, data: FrameDataModule) -> None:
    """The same channels in another file or order fall on other sides of the split."""
    source = data.test_scenario and data.test_scenario.channels
    if receiver.prior is None or not isinstance(source, RecordedChannels):
        return
    if count := len(source) - len(unseen(receiver, source.channels)):
        raise ValueError(
            f"the receiver's earlier training saw {count} of these {len(source)} test frames, so "
            "its validation and test errors would be too low; give the channels in their earlier "
            "order and with the earlier num_test_frames, or give other ones"
        )


def remember(receiver: Receiver, seen: TrainedFor) -> None:
    """Add the frames of `seen` to the record, before the receiver is trained on them."""
    seen = replace(seen, unrecorded=seen.unrecorded or not knows_its_frames(receiver))
    receiver.trained_for = receiver.trained_for.including(seen)


def adapt(receiver: Receiver, data: FrameDataModule, *, learns: bool) -> None:
    """Move the prior to the data's waveguide, but record or change nothing for a default.

    `learns` tells whether the prior is about to be trained. One that does not, and knows no
    waveguide to be moved from, is used and scored as it is.
    """
    record, m = receiver.trained_for, data.trained_for.waveguide
    if receiver.prior is not None and record.shape not in (None, data.dma.shape):
        raise ValueError(
            f"the prior is for an array of shape {record.shape}, and the data have "
            f"{data.dma.shape}; set data.shape"
        )
    if receiver.prior is None or "shape" not in data.assumed:
        receiver.trained_for = replace(record, shape=data.dma.shape)
    if receiver.prior is None:
        return
    told, stated = isinstance(receiver.prior, ArrayPrior), "waveguide" not in data.assumed
    if (expected := receiver.waveguide) is None:
        if stated and (learns or told):
            receiver.waveguide = m
    elif m is None or not torch.allclose(m.to(expected), expected):
        if not stated:
            raise ValueError(
                "the prior was trained for another waveguide than these data's default; name its "
                "channels in data.channels, and the unit's m in data.waveguide"
            )
        if m is not None and told:
            receiver.waveguide = m
        elif m is not None:
            receiver.trained_for = receiver.trained_for.moved_to(m)
