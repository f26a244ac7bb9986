"""One batch of test frames through one method, and the running totals of such trials."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import nn

from dmatorch._core.random import Stream, generator_for
from dmatorch.analysis import METRICS, run_link
from dmatorch.evaluation._results import summarise
from dmatorch.evaluation._setting import Method, Setting
from dmatorch.evaluation._statistics import RunningStatistic
from dmatorch.system import DMA, Scenario, designs
from dmatorch.system.channels import RecordedChannels


class Trial(NamedTuple):
    """Each metric's `values`, and `valid`, as `(runs, frames)` on the CPU."""

    values: dict[str, torch.Tensor]
    valid: torch.Tensor
    seconds: float
    num_states: int
    square: bool  # whether there are as many samples as elements


class Batch:
    """Frames or sequences, random F and noise that depend on the seed and their position alone."""

    def __init__(
        self, setting: Setting, seed: int, start: int, size: int, device: torch.device | None
    ) -> None:
        self.scenario, self.num_frames = setting.scenario, setting.num_frames
        self._seed, self._start, self._size, self._device = seed, start, size, device
        self._made: dict[tuple, tuple[Any, Any]] = {}
        generator = self._generator(Stream.TEST_FRAMES)
        with generator.device:
            self._frames = self._draw(generator)

    def serves(self, setting: Setting) -> bool:
        """Whether `setting` asks for these frames."""
        return setting.scenario is self.scenario and setting.num_frames == self.num_frames

    @torch.no_grad()
    def run(self, method: Method, setting: Setting, code: Any) -> Trial:
        """Send these frames through the method's weights, and score its estimates."""
        scenario, frames = self.scenario, self._frames
        num_pilots = scenario.num_pilots
        if method.pilots is not None:
            num_pilots, known = scenario.num_symbols, method.pilots.expand(self._size, -1)
            frames = [each._replace(symbols=known.to(each.symbols)) for each in frames]
        F: Any = method.training_matrix
        if method.has_random_states:
            F = partial(self._random, method, method.num_states or setting.num_states)
        elif hasattr(F, "to") and self._device is not None:
            F = F.to(self._device)
        actual = method.sent_through
        with evaluating(method.receiver):
            outcome = run_link(
                method.receiver,
                frames,
                setting.snr_db,
                metrics={**METRICS, **method.metrics},
                training_matrix=F,
                dma=None if method.dma is None else partial(self._through, method.dma),
                sent_through=partial(self._through, actual) if callable(actual) else actual,
                num_pilots=num_pilots,
                grid=scenario.grid,
                constellation=scenario.constellation,
                code=code,
                setting=setting,
                oracle=method.oracle,
                generator=self._generator(Stream.TEST_NOISE),
                snr_convention=setting.snr_convention,
                phase_error=setting.phase_error,
                error_generator=self._generator(Stream.TEST_PHASE_ERRORS),
            )
        sensing = outcome.sensing
        return Trial(
            {name: value.cpu().double() for name, value in outcome.values.items()},
            outcome.valid.cpu(),
            outcome.seconds,
            sensing.num_states,
            sensing.num_samples == sensing.num_elements and sensing.num_states > 1,
        )

    def _generator(self, stream: Stream, index: int = 0) -> torch.Generator:
        position = (self._start, index) if index else (self._start,)
        return generator_for(self._seed, stream, *position)

    def _draw(self, generator: torch.Generator) -> list[Any]:
        scenario, source, U = self.scenario, self.scenario.channels, self.scenario.num_users
        if isinstance(source, RecordedChannels):  # Each is used once, in order.
            mine = recorded(scenario, self.num_frames)[U * self._start :][: U * self._size]
            if self.num_frames > 1:
                return scenario.sequences_for(mine, generator=generator)
            return [scenario.frames_for(mine, generator=generator)]
        if self.num_frames > 1:
            return scenario.draw_sequences(self._size, self.num_frames, generator=generator)
        return [scenario.draw(self._size, generator=generator)]

    def _through(self, dma: Any, F: Any) -> Any:
        """`dma(F)`, which the methods share: a batch of coupled arrays is slow to solve."""
        if self.num_frames > 1:
            return dma(F)
        if (key := (id(dma), id(F))) not in self._made:
            self._made[key] = F, dma(F)  # Holding F keeps its id from being given out again.
        return self._made[key][1]

    def _random(self, method: Method, P: int, index: int, _: Any) -> torch.Tensor:
        dma, H = method.dma, self._frames[0].channel
        limited = isinstance(dma, DMA) and (dma.table is not None or dma.arc is not None)
        device = self._device or _device_of(method.receiver) or H.device
        if (key := (P, index, limited and id(dma), device)) not in self._made:
            generator = self._generator(Stream.TEST_MATRICES, index)
            with generator.device:
                if isinstance(dma, DMA) and limited:
                    F = dma.elements.random((self._size, P, H.shape[-1]), generator)
                else:
                    size = (self._size,)
                    F = designs.random_phases(P, H.shape[-1], batch_shape=size, generator=generator)
            self._made[key] = None, F.to(device, H.dtype)
        return self._made[key][1]


class Tally:
    """One method's running statistics at one point, over the `scored` frames of each run.

    `groups` tells which channel each run shows, if some are shown twice.
    """

    def __init__(self, method: Method, scored: slice, groups: torch.Tensor | None) -> None:
        self.method, self._scored, self._groups = method, scored, groups
        self._num_groups = 0 if groups is None else int(groups.max()) + 1
        new = partial(RunningStatistic, self._num_groups)
        self._statistics: dict[str, RunningStatistic] = defaultdict(new)
        self._runs = self._invalid = self._num_states = 0
        self._square = False

    def add(self, trial: Trial) -> None:
        """Take in the next batch. A sequence counts as one run, since its frames are alike."""
        size = len(trial.valid)
        groups = None if self._groups is None else self._groups[self._runs :][:size]
        for name, values in trial.values.items():
            self._statistics[name].add(values[:, self._scored].mean(1), groups)
        seconds = torch.tensor(trial.seconds / trial.valid.numel(), device="cpu")
        self._statistics["seconds"].add(seconds)
        self._runs += size
        self._invalid += int((~trial.valid[:, self._scored]).sum())
        self._num_states, self._square = trial.num_states, trial.square

    def row(self, setting: Setting) -> dict[str, Any]:
        """The columns that `Results` describes."""
        row: dict[str, Any] = {
            "snr_db": setting.snr_db,
            "snr_convention": setting.snr_convention,
            "states_sent": self._num_states,
            "runs": self._runs,
        }
        if setting.num_frames > 1:
            row["num_frames"] = setting.num_frames
            row["num_scored"] = len(range(setting.num_frames)[self._scored])
        if self._num_groups:
            row["distinct_channels"] = self._num_groups
        row["invalid"] = self._invalid
        row |= summarise(self._statistics, setting.scenario.constellation.bits_per_symbol)
        # The mean of tr((FᴴF)⁻¹) over square random F is infinite, whatever one sample shows.
        random = self.method.has_random_states
        if random and self._square and getattr(self.method.receiver, "prior", None) is None:
            row["nmse_db_heavy_tailed"] = 1
        return row


def recorded(scenario: Scenario, num_frames: int) -> torch.Tensor:
    """The channels of a recorded source, or the first `num_frames` of each of its sequences."""
    source: Any = scenario.channels
    if num_frames == 1:  # A sequence's frames are too alike to be runs of their own.
        return source.channels if source.sequence_length is None else source.channels[:, 0]
    if (source.sequence_length or 1) < num_frames:
        raise ValueError(f"these recorded channels hold no sequences of {num_frames} frames")
    return source.channels[:, :num_frames]


def _device_of(receiver: object) -> torch.device | None:
    tensors = receiver.state_dict().values() if isinstance(receiver, nn.Module) else ()
    return next((tensor.device for tensor in tensors if torch.is_tensor(tensor)), None)


@contextmanager
def evaluating(module: object) -> Iterator[None]:
    """In evaluation mode, if it is a module; each of its parts gets its own mode back."""
    if not isinstance(module, nn.Module):
        yield
        return
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode
