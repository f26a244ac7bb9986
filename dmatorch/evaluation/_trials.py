"""Test frames, one batch of them through one method, and the running totals of such trials."""

import operator
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import nn

from dmatorch._core.random import Stream, generator_for
from dmatorch._core.repeats import repeat_groups
from dmatorch.analysis import METRICS, run_link
from dmatorch.evaluation._setting import Method, Setting
from dmatorch.evaluation._statistics import RunningStatistic
from dmatorch.system import DMA, LDPCCode, Scenario, designs
from dmatorch.system.channels import RecordedChannels


class Runs:
    """A scenario's test frames or sequences. Recorded channels are used once each, in order.

    `groups` tells which channel each of the `count` runs shows, if some are shown twice.
    """

    def __init__(self, scenario: Scenario, num_frames: int, count: int, rate: float | None) -> None:
        self.scenario, self.num_frames, self.count = scenario, num_frames, count
        grid: Any = scenario.grid
        self.code = None if rate is None else LDPCCode(grid, scenario.constellation, rate)
        self.recorded = self.groups = None
        if not isinstance(source := scenario.channels, RecordedChannels):
            return
        H, U = source.channels, scenario.num_users
        if (source.sequence_length or 1) < num_frames:
            raise ValueError(f"these recorded channels hold no sequences of {num_frames} frames")
        H = H.reshape(len(H), -1, *H.shape[-2:])[: count if U == 1 else None, :num_frames]
        first, groups = repeat_groups(H[:, 0]).unique(return_inverse=True)
        if U > 1:  # The users of one frame must not share a channel.
            H = H[first.to(H.device)]
        elif len(first) < len(H):
            self.groups = groups
        if len(H) < U:
            raise ValueError(f"{U} users need as many distinct channels, got {len(H)}")
        self.recorded, self.count = H, min(count, len(H) // U)

    def draw(self, start: int, size: int, generator: torch.Generator) -> list[Any]:
        """For each instant, a frame of `size` runs from `start` on."""
        scenario, U = self.scenario, self.scenario.num_users
        if self.recorded is None and self.num_frames > 1:
            return scenario.draw_sequences(size, self.num_frames, generator=generator)
        if self.recorded is None:
            return [scenario.draw(size, generator=generator)]
        H = self.recorded[U * start : U * (start + size)]
        if self.num_frames > 1:
            return scenario.sequences_for(H, generator=generator)
        return [scenario.frames_for(H[:, 0], generator=generator)]


class Trial(NamedTuple):
    """Each metric's `values`, and `valid`, as `(runs, frames)` on the CPU."""

    values: dict[str, torch.Tensor]
    valid: torch.Tensor
    seconds: float
    num_states: int
    square: bool  # whether there are as many samples as elements


class Batch:
    """Frames or sequences, random F and noise that depend on the seed and their position alone."""

    def __init__(self, runs: Runs, start: int, size: int, seed: int, device: Any) -> None:
        self._code, self._device = runs.code, device
        self._stream = lambda stream, *index: generator_for(seed, stream, start, *index)
        generator = self._stream(Stream.TEST_FRAMES)
        with generator.device:
            self._frames = runs.draw(start, min(size, runs.count - start), generator)
        # Methods and points share a random F and dma(F), since coupled arrays are slow to solve.
        self._random = cache(partial(_random_states, self._stream, self._frames[0].channel))
        self._through = lru_cache(8)(operator.call)

    @torch.no_grad()
    def run(self, method: Method, setting: Setting) -> Trial:
        """Send these frames through the method's weights, and score its estimates."""
        scenario, frames, actual = setting.scenario, self._frames, method.sent_through
        if (known := method.pilots) is not None:
            frames = [x._replace(symbols=known.to(x.symbols).expand_as(x.symbols)) for x in frames]
        F: Any = method.training_matrix
        if method.has_random_states:
            device = self._device or next((x.device for x in method._tensors()), None)
            P = method.num_states or setting.num_states
            random = partial(self._random, method.dma, P, device)
            F = lambda index, _: random(index)  # noqa: E731
        elif hasattr(F, "to") and self._device is not None:
            F = F.to(self._device)
        with _evaluating(method.receiver):
            values, valid, seconds, sensing = run_link(
                method.receiver,
                frames,
                setting.snr_db,
                metrics={**METRICS, **method.metrics},
                training_matrix=F,
                dma=None if method.dma is None else partial(self._through, method.dma),
                sent_through=partial(self._through, actual) if callable(actual) else actual,
                num_pilots=scenario.num_pilots if known is None else len(known),
                grid=scenario.grid,
                constellation=scenario.constellation,
                code=self._code,
                setting=setting,
                oracle=method.oracle,
                generator=self._stream(Stream.TEST_NOISE),
                snr_convention=setting.snr_convention,
                phase_error=setting.phase_error,
                error_generator=self._stream(Stream.TEST_PHASE_ERRORS),
            )
        values = {name: value.cpu().double() for name, value in values.items()}
        square = sensing.num_samples == sensing.num_elements and sensing.num_states > 1
        return Trial(values, valid.cpu(), seconds, sensing.num_states, square)


class Tally:
    """One method's running statistics at one point, over the `scored` frames of each run."""

    def __init__(self, method: Method, setting: Setting, runs: Runs, scored: slice) -> None:
        self._method, self._setting, self._scored = method, setting, scored
        self._groups = runs.groups
        self._num_groups = 0 if runs.groups is None else int(runs.groups.max()) + 1
        new = partial(RunningStatistic, self._num_groups)
        self._statistics: dict[str, RunningStatistic] = defaultdict(new)
        self._runs = self._invalid = 0

    def add(self, trial: Trial) -> None:
        """Take in the next batch. A sequence counts as one run, since its frames are alike."""
        groups = None if self._groups is None else self._groups[self._runs :][: len(trial.valid)]
        for name, values in trial.values.items():
            self._statistics[name].add(values[:, self._scored].mean(1), groups)
        seconds = torch.tensor(trial.seconds / trial.valid.numel(), device="cpu")
        self._statistics["seconds"].add(seconds)
        self._runs += len(trial.valid)
        self._invalid += int((~trial.valid[:, self._scored]).sum())
        self._last = trial

    def row(self, over: str, value: Any) -> dict[str, Any]:
        """The columns that `Results` describes."""
        method, setting = self._method, self._setting
        row = {"method": method.name, over: value, "snr_db": setting.snr_db}
        row |= {"snr_convention": setting.snr_convention, "states_sent": self._last.num_states}
        row |= {"runs": self._runs, "invalid": self._invalid}
        if setting.num_frames > 1:
            row["num_frames"] = setting.num_frames
            row["num_scored"] = len(range(setting.num_frames)[self._scored])
        if self._num_groups:
            row["distinct_channels"] = self._num_groups
        for name, statistic in self._statistics.items():
            row |= statistic.columns(name, setting.scenario.constellation.bits_per_symbol)
        # The mean of tr((FᴴF)⁻¹) over square random F is infinite, whatever one sample shows.
        has_prior = getattr(method.receiver, "prior", None) is not None
        if method.has_random_states and self._last.square and not has_prior:
            row["nmse_db_heavy_tailed"] = 1
        return row


def _random_states(
    stream: Any, H: torch.Tensor, dma: Any, P: int, device: Any, index: int
) -> torch.Tensor:
    """An F for each of the channels `H`, at the instant `index`."""
    generator = stream(Stream.TEST_MATRICES, index) if index else stream(Stream.TEST_MATRICES)
    with generator.device:
        if isinstance(dma, DMA):
            F = dma.elements.random((len(H), P, H.shape[-1]), generator)
        else:
            F = designs.random_phases(P, H.shape[-1], batch_shape=(len(H),), generator=generator)
    return F.to(device or H.device, H.dtype)


@contextmanager
def _evaluating(receiver: object) -> Iterator[None]:
    """In evaluation mode, if it is a module; each of its parts gets its own mode back."""
    parts = list(receiver.modules()) if isinstance(receiver, nn.Module) else []
    modes = [part.training for part in parts]
    if parts:
        parts[0].eval()
    try:
        yield
    finally:
        for part, mode in zip(parts, modes, strict=True):
            part.training = mode
