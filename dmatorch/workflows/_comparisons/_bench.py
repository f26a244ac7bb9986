"""What every line-up of methods works with: the link, one budget for tuning, and the test."""

import copy
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from matplotlib.figure import Figure
from torch import nn
from tqdm.auto import tqdm

from dmatorch._core.limits import check_size
from dmatorch._core.random import Stream, generator_for
from dmatorch.analysis import run_link
from dmatorch.evaluation import Results, Setting, sweep
from dmatorch.receivers import DMAParafacReceiver, OFDMReceiver
from dmatorch.system import DMA, PSK
from dmatorch.system.channels import RecordedChannels
from dmatorch.training import (
    FrameDataModule,
    ReceiverModule,
    design_beamformer,
    knows_its_frames,
    train,
    unseen,
)
from dmatorch.workflows._comparisons._comparison import Comparison, full_tables
from dmatorch.workflows._comparisons._options import Options, array_of

_VALIDATION_LEVELS = (0.0, 10.0, 20.0, 30.0)
_BATCH_ENTRIES = 2**24


class Bench:
    """One comparison's frames. Training and validation frames tune, and test frames only measure.

    Attributes:
        options: what the user asked for.
        data: the training and validation frames.
        dma: their array.
        hardware: what each method's F goes through, as the receiver's does; or None.
        scenario: the test frames, without any that the receiver has seen.
        given: a copy of the user's receiver, moved to the frames' waveguide; or None.
        num_states: P of the receiver under test.
        origin: whether that one is "saved" or "learned".
        level: the SNR for what is shown at only one.
        prior_rate: the learning rate of its prior; only a new one of the user's own has any.
        notes: lines that the report prints below the setting.
    """

    def __init__(self, options: Options) -> None:
        self.options, self.data, self.notes = options, FrameDataModule(**options.link), list[str]()
        if self.data.test_scenario is None:
            raise ValueError("a comparison needs test frames, and num_test_frames is 0")
        if options.phase_error:
            self.notes.append(f"Phase errors of {options.phase_error:g} rad, unknown to receivers")
        self.dma, self.scenario = self.data.dma, self.data.test_scenario
        self.hardware: Any = self.data.hardware
        own = array_of(options.prior) or self.dma
        for name in ("shape", "spacing"):
            if getattr(own, name) != getattr(self.dma, name):
                raise ValueError(
                    f"the prior is for an array of {name} {getattr(own, name)}, and the frames' "
                    f"is {getattr(self.dma, name)}; describe one array"
                )
        on_chain = self.dma.num_elements // self.dma.num_chains
        few = options.prior in ("paths", "tracking") or options.coherence < torch.inf
        self.num_states = options.num_states or (max(on_chain // 8, 4) if few else 2 * on_chain)
        self.given: Any = None
        if options.receiver is not None:
            self._admit(copy.deepcopy(options.receiver).cpu().eval())
        self.data.batch_size = self.frames_at_once(self.data.batch_size)
        self.origin = "learned" if self.given is None else "saved"
        self.level = min(options.snr_db, key=lambda level: abs(level - 10))
        self.prior_rate = 0.003 if isinstance(options.prior, nn.Module) else 0

    @property
    def array(self) -> DMA:
        """The array, with the limits of the receiver's elements."""
        return self.hardware if isinstance(self.hardware, DMA) else self.dma

    def with_data(self, **changes: Any) -> Self:
        """A copy that trains on data with other attributes."""
        other = copy.copy(self)
        other.data = copy.copy(self.data)
        vars(other.data).update(changes)
        return other

    def stream(self, index: int) -> torch.Generator:
        """The random numbers for one step of setting up."""
        return generator_for(self.data.seed, Stream.SET_UP, index)

    def frames_at_once(self, most: int) -> int:
        """How many frames to hold at a time, if each has a random F of its own."""
        K, T = self.scenario.channels.num_subcarriers, self.scenario.num_symbols
        N, M = self.dma.num_elements, self.num_states * self.dma.num_chains
        check_size("a frame", subcarriers=K, symbols=T, samples=M)
        matrices = 1 if self.dma.frequencies is None else K
        return max(min(_BATCH_ENTRIES // (K * T * max(M, N) + matrices * M * N), most), 1)

    def layer(self, beamformer: Any, prior: Any, depth: int = 2, **changes: Any) -> Any:
        """A receiver for these frames, with decisions and behind the hardware unless changed."""
        scenario = self.scenario
        parts = {"prior": prior, "constellation": scenario.constellation, "dma": self.hardware}
        if scenario.grid is None:
            return DMAParafacReceiver(beamformer, depth, **parts | changes).to(self.options.device)
        parts["frequency_offset"] = scenario.max_frequency_offset > 0
        layer = OFDMReceiver(beamformer, scenario.grid, depth, **parts | changes)
        return layer.to(self.options.device)

    def receiver(self, depth: int = 2, *, design: bool | None = None, **recipe: Any) -> Any:
        """The given receiver, or a new one that `learn` trains with the keywords of `recipe`."""
        options, prior, P = self.options, self.options.prior, self.num_states
        if self.given is not None:
            return self.given.to(options.device)
        depth = min(options.num_iterations, default=4 if prior == "geometric" else depth)
        if isinstance(prior, nn.Module):
            start = self.layer(self.dma.beamformer(P, generator=self.stream(1)), prior, depth)
            return self.learn("Learning F", start, prior_learning_rate=self.prior_rate, **recipe)
        recipe |= {"num_states": P, "num_iterations": depth, "prior": prior, "design": design}
        decisions = prior is not None or options.dma is not None
        return self.learn("Learning F", rank_one=options.rank_one, decisions=decisions, **recipe)

    def learn(self, label: str, start: Any = None, num_steps: int = 0, **recipe: Any) -> Any:
        """A trained copy of `start`, or a new receiver; `recipe` is for `ReceiverModule`."""
        options, prior = self.options, recipe.get("prior") if start is None else start.prior
        usual = {"learning_rate": 0.1 if prior is None else 0.05, "prior_learning_rate": 0}
        usual |= {"phase_error": options.phase_error, "seed": self.data.seed}
        module = ReceiverModule(start and copy.deepcopy(start).train(), **usual | recipe)
        bar = label if options.progress else None
        train(module, self.data, num_steps or options.num_steps, bar, device=options.device)
        return module.receiver.to(options.device).eval()

    def design(self, beamformer: Any, **options: Any) -> Any:
        """`beamformer`, set by `design_beamformer` for the hardware."""
        T, shown = self.scenario.num_symbols, self.options.progress
        design_beamformer(beamformer, dma=self.hardware, num_symbols=T, progress=shown, **options)
        return beamformer

    def error(self, receiver: Any) -> float:
        """The validation NMSE in dB, averaged over four SNRs that the frames take in turn."""
        levels = torch.tensor(_VALIDATION_LEVELS)

        def batches() -> Iterator[tuple[Any, torch.Tensor]]:
            batch: Any
            for batch in self.data.val_dataloader():
                count = len(batch[0])
                turns = len(levels) * min(count, max(count // len(levels), 100))  # Few take all.
                for part in torch.arange(turns).split(self.frames_at_once(500)):
                    frames = batch._make(tensor[part * count // turns] for tensor in batch)
                    yield frames, levels[part % len(levels)]

        errors = self.errors(copy.deepcopy(receiver).eval(), batches())
        return float(10 * errors.reshape(-1, len(levels)).mean(0).log10().mean())

    @torch.no_grad()
    def errors(self, receiver: Any, batches: Iterable[Any], **link: Any) -> torch.Tensor:
        """Each NMSE in batches of validation frames, with their SNRs; `link` is for `run_link`."""
        link |= {"num_pilots": self.scenario.num_pilots, "phase_error": self.options.phase_error}
        link["generator"] = generator_for(self.data.seed, Stream.VALIDATION_NOISE)
        errors = [run_link(receiver, *batch, **link).values["nmse_db"] for batch in batches]
        return torch.cat(errors).nan_to_num(1.0)

    def setting(self, speed_kmh: float | None = None, **changes: Any) -> Setting:
        """The test's conditions; without `speed_kmh`, users move as the channels have them."""
        scenario = self.scenario
        if speed_kmh is not None:
            source: Any = copy.copy(scenario.channels)
            source.speed = (speed_kmh / 3.6,) * 2
            scenario = replace(scenario, channels=source)
        found: dict[str, Any] = {"snr_db": self.level, "phase_error": self.options.phase_error}
        found |= {"num_states": self.num_states, "num_frames": self.data.sequence_length or 1}
        return Setting(scenario=scenario, **found | changes)

    def sweep(self, methods: Any, **changes: Any) -> Results:
        """Measure the methods on the test frames: over the SNRs, unless that is changed."""
        options = self.options
        usual: dict[str, Any] = {"values": options.snr_db, "setting": self.setting()}
        usual |= {"num_runs": options.num_runs, "batch_size": self.frames_at_once(250)}
        usual |= {"seed": self.data.seed, "device": options.device, "progress": options.progress}
        return sweep(methods, **usual | changes)

    def shown(self, label: str, items: Iterable[Any]) -> Iterable[Any]:
        """`items`, behind a progress bar if one is wanted."""
        return tqdm(items, desc=label, disable=not self.options.progress, leave=False)

    def leave_out(self, name: str, reason: str) -> None:
        """Note a method that is not run."""
        self.notes.append(f"Left out {name}: {reason}.")

    def report(
        self,
        receiver: Any,
        results: Results,
        summary: Sequence[str],
        figures: dict[str, Figure],
        **more_results: Results,
    ) -> Comparison:
        """The outcome, with the whole setting on top of its `summary`."""
        states = f"P = {self.num_states} states"
        if (chains := receiver.sensing.num_chains) > 1:
            states += f" on each of {chains} chains"
        heading = "\n".join([self.data.description, states, *dict.fromkeys(self.notes)])
        return Comparison(
            results=results,
            receiver=receiver,
            summary="\n\n".join([heading, *filter(None, summary)]),
            figures=figures,
            details=full_tables({"results": results} | more_results),
            more_results=more_results,
        )

    def _admit(self, receiver: Any) -> None:
        """Fit the test to the user's receiver, and say where it differs from its training."""
        data, points, sensing = self.data, receiver.constellation, receiver.sensing
        if (own := sensing.num_elements) != (N := self.dma.num_elements):
            raise ValueError(f"the receiver has N = {own} elements, and the channels have {N}")
        if isinstance(points, PSK):  # The data's options cannot name these points.
            for name in ("training_scenario", "validation_scenario"):
                gray = replace(points, labels="gray")
                setattr(data, name, replace(getattr(data, name), constellation=gray))
            data.description = data.description.replace("4-QAM", f"{points.order}-PSK")
        if points is not None:
            self.scenario = replace(self.scenario, constellation=points)
        if isinstance(source := self.scenario.channels, RecordedChannels):
            if len(fresh := unseen(receiver, source.channels)) == 0:
                raise ValueError("the receiver was trained on all the test frames; test on others")
            if seen := len(source) - len(fresh):
                self.leave_out(f"{seen} test frames", "the receiver's training saw them")
                rest = RecordedChannels(fresh, normalize=False)
                self.scenario = replace(self.scenario, channels=rest)
            if not knows_its_frames(receiver):
                self.notes.append(
                    "This receiver has no full record of the frames that it was fitted to, so it "
                    f"is for you to keep the last {len(source)} from it."
                )
        trained, now = (
            re.split(r"\n|, (?![^(]*\))", record.setting or "")
            for record in (receiver.trained_for, data.trained_for)
        )
        if other := [x for x in trained if x and x not in now and "waveguide" not in x]:
            self.notes.append(f"The receiver was trained on another link: {'; '.join(other)}.")
        m, expected = (
            self.scenario.waveguide,
            None if receiver.prior is None else receiver.waveguide,
        )
        if m is not None and expected is not None and not torch.allclose(m.to(expected), expected):
            receiver = receiver.for_waveguide(m)
            self.notes.append("The receiver was moved to this waveguide, whose m it is told.")
        if self.options.dma is not None:
            receiver.dma = self.dma
        self.given, self.num_states = receiver, sensing.num_states
        self.hardware = _hardware_of(receiver, self.dma)


def _hardware_of(receiver: Any, dma: DMA) -> Any:
    """The receiver's array with its chains and limits; None for ideal elements on one chain."""
    own, changes = receiver.dma, dict[str, Any]()
    if own is None and not torch.is_tensor(receiver.training_matrix):
        names = ("num_chains", "chain_noise", "element_noise", "waveguide")
        changes = {name: getattr(receiver.sensing, name) for name in names}
    if isinstance(own, DMA | None) and not is_limited(own):
        changes |= {name: getattr(receiver.beamformer, name, None) for name in ("arc", "table")}
    changes = {name: value for name, value in changes.items() if value is not None}
    return (own or dma).replace(**changes) if changes else own


def is_limited(dma: Any) -> bool:
    """Whether the array's elements cannot take every Lorentzian weight."""
    return isinstance(dma, DMA) and (dma.table is not None or dma.arc is not None)
