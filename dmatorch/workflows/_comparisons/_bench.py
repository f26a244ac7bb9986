"""What every line-up of methods works with: the link, one budget for tuning, and the test."""

import copy
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from matplotlib.figure import Figure
from tqdm.auto import tqdm

from dmatorch._core.checks import check_device
from dmatorch._core.limits import check_size
from dmatorch._core.random import Stream, generator_for
from dmatorch.analysis import run_link
from dmatorch.evaluation import Results, Setting, sweep
from dmatorch.receivers import DMAParafacReceiver, OFDMReceiver
from dmatorch.system import PSK, Arc, Table
from dmatorch.system.channels import RecordedChannels
from dmatorch.system.hardware import DMA
from dmatorch.training import (
    FrameDataModule,
    ReceiverModule,
    design_beamformer,
    knows_its_frames,
    train,
    unseen,
)
from dmatorch.workflows._comparisons._comparison import Comparison
from dmatorch.workflows._comparisons._options import Options, array_of

PRIOR_RATE = 0.003  # For a new prior of the user's own.
_VALIDATION_LEVELS = (0.0, 10.0, 20.0, 30.0)
_BATCH_ENTRIES = 2**24


class Bench:
    """One comparison's frames. Training and validation frames tune, and test frames only measure.

    Attributes:
        options: what the user asked for.
        given: a copy of the user's receiver, moved to the frames' waveguide; or None.
        data: the training and validation frames.
        dma: their array.
        scenario: the test frames, without any that the receiver has seen.
        num_states: P of the receiver under test.
        levels: the nominal SNRs, in order.
        notes: lines that the report prints below the setting.
    """

    def __init__(self, options: Options, receiver: Any = None) -> None:
        self.options, self.notes = options, list[str]()
        self.given: Any = None if receiver is None else copy.deepcopy(receiver).cpu().eval()
        holder = options.channels if receiver is None else receiver.sensing.weights
        self.device = check_device(options.device or getattr(holder, "device", "cpu"))

        link = options.link(self.given)
        self.phase_error, trained_rate = link.pop("phase_error"), link.pop("code_rate", None)
        rate = trained_rate if options.code_rate is None else options.code_rate
        self.options = replace(options, code_rate=rate)
        if self.phase_error:
            self.notes.append(f"Phase errors of {self.phase_error:g} rad, unknown to all receivers")
        self.data = FrameDataModule(**link)
        if self.data.test_scenario is None:
            raise ValueError("a comparison needs test frames, and num_test_frames is 0")
        if isinstance(points := getattr(self.given, "constellation", None), PSK):
            _send(self.data, points)
        self.dma, self.scenario = self.data.dma, self.data.test_scenario
        _check_prior(options.prior if self.given is None else self.given.prior, self.dma)
        on_chain = self.dma.num_elements // self.dma.num_chains
        few = options.prior in ("paths", "tracking") or options.coherence is not None
        default = max(on_chain // 8, 4) if few else 2 * on_chain
        self.num_states = options.num_states or default
        if self.given is not None:
            self.num_states = self.given.sensing.num_states
            self._admit_given()
        self.data.batch_size = self.frames_at_once(self.data.batch_size)

        usual = range(0, 31, 5) if self.scenario.grid is None else range(-8, 11, 2)
        levels = map(float, usual if options.snr_db is None else options.snr_db)
        self.levels = sorted({int(x) if x.is_integer() else x for x in levels})

    def frames_at_once(self, most: int) -> int:
        """How many frames to hold at a time, if each has a random F of its own."""
        K, T = self.scenario.channels.num_subcarriers, self.scenario.num_symbols
        N, M = self.dma.num_elements, self.num_states * self.dma.num_chains
        check_size("a frame", subcarriers=K, symbols=T, samples=M)
        matrices = 1 if self.dma.frequencies is None else K
        return max(min(_BATCH_ENTRIES // (K * T * max(M, N) + matrices * M * N), most), 1)

    def receiver(self, **defaults: Any) -> Any:
        """The given receiver; or a new one, trained for the options and else for the `defaults`.

        Those are keywords of `learn`.
        """
        options = self.options
        if self.given is not None:
            if options.dma is not None:
                self.given.dma = self.dma
            return self.given.to(self.device)
        new: dict[str, Any] = {"num_iterations": 4 if options.prior == "geometric" else 2}
        new |= defaults
        if options.depths:
            new["num_iterations"] = options.depths[0]
        if options.has_own_prior:
            start = self._around_own_prior(new["num_iterations"])
            new = {x: new[x] for x in new if x not in ("num_iterations", "design", "decisions")}
            return self.learn("Learning F", start, prior_learning_rate=PRIOR_RATE, **new)
        if self.scenario.grid is None:
            new.setdefault("decisions", options.prior is not None)
            new["rank_one"] = options.rank_one is not False
        return self.learn("Learning F", num_states=self.num_states, prior=options.prior, **new)

    def learn(
        self, label: str, receiver: Any = None, *, num_steps: int | None = None, **options: Any
    ) -> Any:
        """A trained copy of `receiver`, or a new one that keywords of `ReceiverModule` describe.

        Its prior stays as it is, unless they give a `prior_learning_rate`.
        """
        prior = options.get("prior") if receiver is None else receiver.prior
        rates = {"learning_rate": 0.1 if prior is None else 0.05, "prior_learning_rate": 0}
        link = {"phase_error": self.phase_error, "seed": self.data.seed}
        start = None if receiver is None else copy.deepcopy(receiver).train()
        module = ReceiverModule(start, **rates | link | options)
        bar = label if self.options.progress else None
        train(module, self.data, num_steps or self.options.num_steps, bar, device=self.device)
        return module.receiver.to(self.device).eval()

    def design(self, beamformer: Any, dma: DMA | None, **options: Any) -> Any:
        """`beamformer`, set by `design_beamformer`."""
        T, progress = self.scenario.num_symbols, self.options.progress
        design_beamformer(beamformer, dma=dma, num_symbols=T, progress=progress, **options)
        return beamformer

    def best(self, label: str, candidates: Sequence[Any]) -> Any:
        """The receiver with the least validation error."""
        if len(candidates) == 1:
            return candidates[0]
        return min(self.shown(label, candidates), key=self.error)

    @torch.no_grad()
    def error(self, receiver: Any) -> float:
        """The validation NMSE in dB, averaged over four SNRs that the frames take in turn."""
        receiver = copy.deepcopy(receiver).to(self.device).eval()
        levels, errors = torch.tensor(_VALIDATION_LEVELS), list[torch.Tensor]()
        link: dict[str, Any] = {
            "num_pilots": self.scenario.num_pilots,
            "phase_error": self.phase_error,
        }
        noise = generator_for(self.data.seed, Stream.VALIDATION_NOISE)
        batches: Iterable[Any] = self.data.val_dataloader()
        for batch in batches:
            count = len(batch.channel)
            turns = len(levels) * min(count, max(count // len(levels), 100))  # Few frames take all.
            index = torch.arange(turns)
            rows, snr_db = index * count // turns, levels[index % len(levels)]
            for part in index.split(self.frames_at_once(500)):
                frames = batch._make(tensor[rows[part]] for tensor in batch)
                outcome = run_link(receiver, frames, snr_db[part], generator=noise, **link)
                errors.append(outcome.values["nmse_db"].nan_to_num(1.0))
        return float(10 * torch.cat(errors).reshape(-1, len(levels)).mean(0).log10().mean())

    def hardware_of(self, receiver: Any) -> Any:
        """What other methods' F go through: the receiver's array, chains and limits, or None."""
        own, changes = getattr(receiver.beamformer, "elements", None), dict[str, Any]()
        if isinstance(own, Arc):
            changes["arc"] = receiver.beamformer.arc
        if isinstance(own, Table):
            changes["table"] = own.table.cpu()
        if receiver.dma is not None:
            plain = isinstance(receiver.dma, DMA) and not is_limited(receiver.dma)
            return receiver.dma.replace(**changes) if plain and changes else receiver.dma
        if not torch.is_tensor(receiver.training_matrix):
            names = ("num_chains", "chain_noise", "element_noise", "waveguide")
            changes |= {x: y for x in names if (y := getattr(receiver.sensing, x)) is not None}
        return self.dma.replace(**changes) if changes else None

    def setting(self, speed_kmh: float | None = None, **changes: Any) -> Setting:
        """The test's conditions; without `speed_kmh`, users move as the channels have them."""
        found: dict[str, Any] = {"num_states": self.num_states, "phase_error": self.phase_error}
        found |= {"scenario": self.scenario, "num_frames": self.data.sequence_length or 1}
        if speed_kmh is not None:
            source: Any = copy.copy(self.scenario.channels)
            source.speed = (speed_kmh / 3.6,) * 2
            found["scenario"] = replace(self.scenario, channels=source)
        return Setting(**found | changes)

    def sweep(self, methods: Any, *, num_states: int | None = None, **options: Any) -> Results:
        """Measure the methods on the test frames: over the SNRs, unless the `options` differ."""
        defaults: dict[str, Any] = {
            "values": self.levels,
            "setting": self.setting(num_states=num_states or self.num_states),
            "num_runs": self.options.num_runs,
            "batch_size": self.frames_at_once(250),
            "seed": self.data.seed,
            "device": self.device,
            "progress": self.options.progress,
        }
        return sweep(methods, **defaults | options)

    def shown(self, label: str, items: Iterable[Any]) -> Iterable[Any]:
        """`items`, behind a progress bar if one is wanted."""
        return tqdm(items, desc=label, disable=not self.options.progress, leave=False)

    def leave_out(self, name: str, reason: str) -> None:
        """Note a method that is not run."""
        self.notes.append(f"Left out {name}: {reason}.")

    def report(
        self,
        results: Results,
        receiver: Any,
        *,
        summary: Sequence[str],
        details: Sequence[str] = (),
        figures: dict[str, Figure],
        more_results: dict[str, Results] | None = None,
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
            details="\n\n".join(filter(None, details)),
            figures=figures,
            more_results=more_results or {},
        )

    def _around_own_prior(self, depth: int) -> Any:
        scenario, generator = self.scenario, generator_for(self.data.seed, Stream.SET_UP, 1)
        beamformer = self.dma.beamformer(self.num_states, generator=generator)
        with torch.random.fork_rng(devices=[]):  # Its layers draw their start from torch's seed.
            torch.manual_seed(self.data.seed)
            prior = self.options.own_prior()
        parts: dict[str, Any] = {"prior": prior, "constellation": scenario.constellation}
        parts["dma"] = self.data.hardware
        if scenario.grid is None:
            return DMAParafacReceiver(beamformer, depth, **parts)
        offset = scenario.max_frequency_offset > 0
        return OFDMReceiver(beamformer, scenario.grid, depth, frequency_offset=offset, **parts)

    def _admit_given(self) -> None:
        """Fit the test to the user's receiver, and say where it differs from its training."""
        receiver, scenario = self.given, self.scenario
        if (own := receiver.sensing.num_elements) != (N := scenario.channels.num_elements):
            raise ValueError(f"the receiver has N = {own} elements, and the channels have {N}")
        if scenario.grid is not None:
            scenario = replace(scenario, constellation=receiver.constellation)  # Its own labels.
        if isinstance(source := scenario.channels, RecordedChannels):
            if len(fresh := unseen(receiver, source.channels)) == 0:
                raise ValueError("the receiver was trained on all the test frames; test on others")
            if seen := len(source) - len(fresh):
                self.leave_out(f"{seen} test frames", "the receiver's training saw them")
                scenario = replace(scenario, channels=RecordedChannels(fresh, normalize=False))
            if not knows_its_frames(receiver):
                self.notes.append(
                    "This receiver has no full record of the frames that it was fitted to, so it "
                    f"is for you to keep the last {len(source)} from it."
                )
        self.scenario = scenario

        trained, now = (
            re.split(r"\n|, (?![^(]*\))", record.setting or "")
            for record in (receiver.trained_for, self.data.trained_for)
        )
        if other := [x for x in trained if x and x not in now and "waveguide" not in x]:
            self.notes.append(f"The receiver was trained on another link: {'; '.join(other)}.")

        m, expected = scenario.waveguide, None if receiver.prior is None else receiver.waveguide
        if m is not None and expected is not None and not torch.allclose(m.to(expected), expected):
            self.given = receiver.for_waveguide(m)
            self.notes.append("The receiver was moved to this waveguide, whose m it is told.")


def _send(data: FrameDataModule, points: PSK) -> None:
    """Make every part of the `data` carry these points, which its own options cannot name."""
    for name in ("training_scenario", "validation_scenario", "test_scenario"):
        sent = replace(getattr(data, name), constellation=replace(points, labels="gray"))
        setattr(data, name, sent)
    data.description = data.description.replace(f"{data.qam_order}-QAM", f"{points.order}-PSK")


def _check_prior(prior: Any, dma: DMA) -> None:
    if (own := array_of(prior)) is None:
        return
    for name in ("shape", "spacing"):
        if getattr(own, name) != getattr(dma, name):
            raise ValueError(
                f"the prior is for an array of {name} {getattr(own, name)}, and the frames' is "
                f"{getattr(dma, name)}; describe one array"
            )


def is_limited(dma: Any) -> bool:
    """Whether the array's elements cannot take every Lorentzian weight."""
    return isinstance(dma, DMA) and (dma.table is not None or dma.arc is not None)
