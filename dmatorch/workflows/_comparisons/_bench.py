"""What every line-up of methods works with: the link, one budget for tuning, and the test."""

import copy
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from matplotlib.figure import Figure
from tqdm.auto import tqdm

from dmatorch._core.checks import check_device
from dmatorch._core.random import Stream, generator_for
from dmatorch.analysis import run_link
from dmatorch.evaluation import Results, Setting, sweep
from dmatorch.receivers import DMAParafacReceiver, OFDMReceiver
from dmatorch.system import (
    ArcBeamformer,
    DiscreteBeamformer,
    Scenario,
)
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
from dmatorch.workflows._comparisons._options import Options

PRIOR_RATE = 0.003  # For a new prior of the user's own.
_VALIDATION_LEVELS = (0.0, 10.0, 20.0, 30.0)
_BATCH_BYTES = 2**30
_LARGEST_FRAME_BYTES = 2**32


class Bench:
    """One comparison's frames. Training and validation frames tune, and test frames only measure.

    Attributes:
        options: what the user asked for.
        given: a copy of the user's receiver, moved to the frames' waveguide; or None.
        data: the training and validation frames.
        scenario: the test frames, without any that the receiver has seen.
        levels: the nominal SNRs, in order.
        notes: lines that the report prints below the setting.
    """

    def __init__(self, options: Options, receiver: Any = None) -> None:
        self.options, self.notes = options, list[str]()
        self.given = None if receiver is None else copy.deepcopy(receiver).cpu().eval()
        holder = options.channels if receiver is None else receiver.sensing.weights
        self.device = check_device(options.device or getattr(holder, "device", "cpu"))

        link = options.link(self.given)
        self.phase_error = link.pop("phase_error")
        if self.phase_error:
            self.notes.append(f"Phase errors of {self.phase_error:g} rad, unknown to all receivers")
        self.data = FrameDataModule(**link)
        if self.data.test_scenario is None:
            raise ValueError("a comparison needs test frames, and num_test_frames is 0")
        self.scenario = self.data.test_scenario
        if self.given is not None:
            self._admit_given()
        self.data.batch_size = self.frames_at_once(self.data.batch_size)

        default = range(0, 31, 5) if self.scenario.grid is None else range(-8, 11, 2)
        levels = map(float, default if options.snr_db is None else options.snr_db)
        self.levels = sorted({int(x) if x.is_integer() else x for x in levels})

    @property
    def dma(self) -> DMA:
        """The array that the frames belong to."""
        return self.data.dma

    @property
    def num_states(self) -> int:
        """P of the receiver under test."""
        if self.given is not None:
            return self.given.sensing.num_states
        on_chain = self.dma.num_elements // self.dma.num_chains
        default = max(on_chain // 8, 8) if self.options.prior == "paths" else 2 * on_chain
        return self.options.num_states or default

    def frames_at_once(self, most: int) -> int:
        """How many frames to hold at a time, if each has a random F of its own."""
        K, T = self.scenario.channels.num_subcarriers, self.scenario.num_symbols
        N, M = self.dma.num_elements, self.num_states * self.dma.num_chains
        matrices = 1 if self.dma.frequencies is None else K
        size = 8 * max(M, N) * (8 * K * T + 6 * matrices * N)
        if size > _LARGEST_FRAME_BYTES:
            raise ValueError(
                f"one frame of K = {K} subcarriers, T = {T} symbols, {M} samples and N = {N} "
                f"elements is too large for the memory: it needs {size / 2**30:,.0f} GiB"
            )
        return max(min(_BATCH_BYTES // size, most), 1)

    def receiver(self, **defaults: Any) -> Any:
        """The given receiver, or a new one trained for the options; else as `defaults` say.

        The `defaults` are keywords of `ReceiverModule`, and `num_steps`.
        """
        options = self.options
        if self.given is not None:
            if options.dma is not None:
                self.given.dma = self.dma
            return self.given.to(self.device)
        new: dict[str, Any] = {"num_states": self.num_states, "num_iterations": 2}
        new |= {"learning_rate": 0.1, "rank_one": options.rank_one is not False}
        if options.prior is not None:
            new |= {"learning_rate": 0.05, "decisions": True}
        if options.prior == "geometric":
            new["num_iterations"] = 4
        new |= defaults
        if options.depths:
            new["num_iterations"] = options.depths[0]
        if self.scenario.grid is not None:
            new = {name: x for name, x in new.items() if name not in ("rank_one", "decisions")}
        if not options.has_own_prior:
            return self.learn(
                "Learning F", prior=options.prior, prior_options=options.prior_options, **new
            )
        rest = {
            name: new[name]
            for name in new.keys() & {"loss", "snr_db", "learning_rate", "num_steps"}
        }
        start = self._around_own_prior(new["num_iterations"])
        return self.learn("Learning F and the prior", start, prior_learning_rate=PRIOR_RATE, **rest)

    def learn(
        self, label: str, receiver: Any = None, *, num_steps: int | None = None, **options: Any
    ) -> Any:
        """A trained copy of `receiver`, or a new one that keywords of `ReceiverModule` describe.

        Its prior stays as it is, unless they give a `prior_learning_rate`.
        """
        options.setdefault("prior_learning_rate", 0)
        start = None if receiver is None else copy.deepcopy(receiver).train()
        module = ReceiverModule(start, phase_error=self.phase_error, seed=self.data.seed, **options)
        bar = label if self.options.progress else None
        train(module, self.data, num_steps or self.options.num_steps, bar, device=self.device)
        return module.receiver.to(self.device).eval()

    def design(self, beamformer: Any, dma: DMA | None, **options: Any) -> Any:
        """`beamformer`, set by `design_beamformer`."""
        T, progress = self.scenario.num_symbols, self.options.progress
        design_beamformer(beamformer, dma=dma, num_symbols=T, progress=progress, **options)
        return beamformer

    def best(self, label: str, candidates: Sequence[Any], *, quick: bool = False) -> Any:
        """The receiver with the least validation error."""
        if len(candidates) == 1:
            return candidates[0]
        return min(self.shown(label, candidates), key=lambda one: self.error(one, quick=quick))

    @torch.no_grad()
    def error(self, receiver: Any, *, quick: bool = False) -> float:
        """The validation NMSE in dB, averaged over four SNRs; if `quick`, each frame has one."""
        receiver = copy.deepcopy(receiver).to(self.device).eval()
        link = {"num_pilots": self.scenario.num_pilots, "phase_error": self.phase_error}
        errors: list[list[torch.Tensor]] = [[] for _ in _VALIDATION_LEVELS]
        for index, batch in enumerate(self.data.val_dataloader()):
            for i, level in enumerate(_VALIDATION_LEVELS):
                noise = generator_for(self.data.seed, Stream.VALIDATION_NOISE, index)
                rows = torch.arange(len(batch.channel))
                if quick and len(rows) > 100:
                    rows = rows[i :: len(_VALIDATION_LEVELS)]
                for part in rows.split(self.frames_at_once(500)):
                    frames = batch._make(tensor[part] for tensor in batch)
                    outcome = run_link(receiver, frames, level, generator=noise, **link)
                    errors[i].append(outcome.values["nmse_db"])
        means = torch.stack([torch.cat(level).nan_to_num(1.0).mean() for level in errors])
        return float(10 * means.log10().mean())

    def hardware_of(self, receiver: Any) -> DMA | None:
        """What other methods' F go through: the receiver's chains and limits, if it has any."""
        own, changes = receiver.beamformer, dict[str, Any]()
        if isinstance(own, ArcBeamformer):
            changes["arc"] = own.arc
        if isinstance(own, DiscreteBeamformer):
            changes["table"] = own.table.cpu().to(torch.complex64)
        if receiver.dma is not None:
            plain = isinstance(receiver.dma, DMA) and not is_limited(receiver.dma)
            return receiver.dma.replace(**changes) if plain and changes else receiver.dma
        if not torch.is_tensor(receiver.training_matrix):
            names = ("num_chains", "chain_noise", "element_noise")
            changes |= {name: getattr(receiver.sensing, name) for name in names}
            if receiver.sensing.waveguide is not None:
                changes["waveguide"] = receiver.sensing.waveguide
        return self.dma.replace(**changes) if changes else None

    def setting(self, **changes: Any) -> Setting:
        """The test's conditions."""
        found = {"num_states": self.num_states, "phase_error": self.phase_error}
        return Setting(**{"scenario": self.scenario} | found | changes)

    def sweep(self, methods: Any, *, num_states: int | None = None, **options: Any) -> Results:
        """Measure the methods on the test frames: over the SNRs, unless the `options` differ."""
        defaults = {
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
        figures: Mapping[str, Figure],
        more_results: Mapping[str, Results] | None = None,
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
            figures=dict(figures),
            more_results=dict(more_results or {}),
        )

    def _around_own_prior(self, depth: int) -> Any:
        scenario, generator = self.scenario, generator_for(self.data.seed, Stream.SET_UP, 1)
        beamformer = self.dma.beamformer(self.num_states, generator=generator)
        with torch.random.fork_rng(devices=[]):  # Its layers draw their start from torch's seed.
            torch.manual_seed(self.data.seed)
            prior = self.options.own_prior(self.dma)
        parts = {
            "prior": prior,
            "constellation": scenario.constellation,
            "dma": self.data.hardware,
        }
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
        self.scenario = self._unseen(scenario)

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

        # Let the receiver refuse these sizes now, before any baseline is tuned.
        K, T = scenario.channels.num_subcarriers, scenario.num_symbols
        with torch.no_grad():
            y = receiver.sensing.weights.new_ones(K, T, receiver.sensing.num_samples)
            pilots = [y.new_ones(1)] if scenario.grid is None else []
            self.given(y, *pilots, noise_variance=1.0)

    def _unseen(self, scenario: Scenario) -> Scenario:
        if not isinstance(source := scenario.channels, RecordedChannels):
            return scenario
        fresh = unseen(self.given, source.channels)
        if len(fresh) == 0:
            raise ValueError("the receiver was trained on all the test frames; test on other ones")
        if not knows_its_frames(self.given):
            self.notes.append(
                "This receiver has no full record of the frames that it was fitted to, so it is "
                f"for you to keep the {len(source)} test frames from it."
            )
        if len(fresh) == len(source):
            return scenario
        self.leave_out(
            f"{len(source) - len(fresh)} test frames", "the receiver's training saw them"
        )
        return replace(scenario, channels=RecordedChannels(fresh, normalize=False))


def is_limited(dma: Any) -> bool:
    """Whether the array's elements cannot take every Lorentzian weight."""
    return isinstance(dma, DMA) and (dma.table is not None or dma.arc is not None)
