"""The Monte Carlo engine."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn
from tqdm.auto import tqdm

from dmatorch._core.checks import check_count
from dmatorch._core.random import Stream, generator_for
from dmatorch.analysis import nmse, ser
from dmatorch.evaluation._results import Results, summarise
from dmatorch.evaluation._setting import AXES, Method, Setting, Truth, quantity, vary
from dmatorch.evaluation._statistics import RunningStatistic
from dmatorch.receivers import Estimate
from dmatorch.system import (
    Frames,
    add_phase_errors,
    designs,
    nominal_noise_variance,
    received_noise_variance,
    transmit,
)
from dmatorch.system.channels import RecordedChannels


def sweep(
    methods: Sequence[Method] | Callable[[Setting], Sequence[Method]],
    *,
    over: str = "snr_db",
    values: Sequence[float] = (0, 5, 10, 15, 20, 25, 30),
    setting: Setting | Callable[[Any], Setting] | None = None,
    num_runs: int = 2000,
    batch_size: int = 250,
    seed: int = 0,
    progress: bool = False,
) -> Results:
    """Measure every method on the same frames and noise, at each value of one quantity.

    Args:
        methods: the methods, or a function that builds them for each point's setting.
        over: "snr_db", "num_states", "num_symbols", "num_subcarriers", "num_elements",
            "num_iterations" or "phase_error". Over "num_states", a method that sends another P
            has it added to its name.
        values: that quantity's values.
        setting: everything else; or a function that gives the setting for each value.
        num_runs: frames per point. Recorded channels are used once each, in order, so there are
            at most as many runs as they hold: repeats would make the intervals too narrow.
        batch_size: frames in memory at a time. With `seed`, it fixes the frames.
        progress: show a progress bar.

    >>> from dmatorch import closed_form
    >>> method = Method("closed form", closed_form, training_matrix=designs.dft_phases(32, 16))
    >>> results = sweep([method], values=[10, 20], num_runs=200)
    >>> results.column("nmse_db", "closed form").round()
    array([-20., -30.])
    """
    if over not in AXES:
        raise ValueError(f"over must be one of {', '.join(AXES)}, got {over!r}")
    values = [value.item() if hasattr(value, "item") else value for value in values]
    if not values or len(set(values)) < len(values):
        raise ValueError(f"values must hold at least one value and no repeats, got {values}")
    if not callable(methods) and (
        over == "num_iterations"
        or (over == "num_states" and not any(isinstance(m.training_matrix, str) for m in methods))
    ):
        raise ValueError(f"to sweep {over}, pass a function that builds the methods from a Setting")
    check_count("num_runs", num_runs)
    check_count("batch_size", batch_size)
    check_count("seed", seed, minimum=0)
    points = [
        setting(value) if callable(setting) else vary(setting or Setting(), over, value)
        for value in values
    ]
    for value, point in zip(values, points, strict=True):
        if (found := quantity(point, over)) != value:
            raise ValueError(f"setting({value}) must have {over} = {value}, got {found}")
    if len({point.snr_convention for point in points}) > 1:
        raise ValueError("all the points of a sweep must have one SNR convention")
    counts = [_available(point, num_runs) for point in points]
    tallies = [_tallies(methods(point) if callable(methods) else methods) for point in points]
    with tqdm(total=sum(counts), desc="Monte Carlo", unit="frame", disable=not progress) as bar:
        # The points take turns, so that a drift in the machine's speed touches them all alike.
        for start in range(0, max(counts), batch_size):
            for point, count, group in zip(points, counts, tallies, strict=True):
                if start < count:
                    batch = _Batch(point, seed, start, min(batch_size, count - start))
                    for tally in group:
                        tally.add(batch)
                    bar.update(batch.size)
    rows = [
        {"method": tally.method.name, over: value, **tally.row(point)}
        for value, point, group in zip(values, points, tallies, strict=True)
        for tally in group
    ]
    if over == "num_states":
        _name_other_states(rows)
    return Results(over, rows)


def _name_other_states(rows: list[dict[str, Any]]) -> None:
    """A method that does not send the swept P says so, or its curve would claim to."""
    for name in {row["method"] for row in rows if row["states_sent"] != row["num_states"]}:
        own = [row for row in rows if row["method"] == name]
        sent = ", ".join(dict.fromkeys(str(row["states_sent"]) for row in own))
        for row in own:
            row["method"] = f"{name} (P = {sent})"


class _Batch:
    """Frames that depend on the seed and their position alone, sent once through each F."""

    def __init__(self, setting: Setting, seed: int, start: int, size: int) -> None:
        self.setting, self.size, self._seed, self._start = setting, size, seed, start
        scenario, generator = setting.scenario, self._generator(Stream.TEST_FRAMES)
        if isinstance(scenario.channels, RecordedChannels):
            channel = scenario.channels.channels[start : start + size]
            self.frames = scenario.frames_for(channel, generator=generator)
        else:
            self.frames = scenario.draw(size, generator=generator)
        self._random: dict[int, torch.Tensor] = {}
        self._noise: dict[torch.Size, torch.Tensor] = {}
        self._sent: tuple[torch.Tensor, object, torch.Tensor, Truth] | None = None

    def send(self, method: Method) -> tuple[torch.Tensor, Truth]:
        F = self._matrix(method)
        if self._sent is None or self._sent[0] is not F or self._sent[1] is not method.pilots:
            self._sent = (F, method.pilots, *self._transmit(F, method.pilots))
        return self._sent[2:]

    def _generator(self, stream: Stream) -> torch.Generator:
        return generator_for(self._seed, stream, self._start)

    def _matrix(self, method: Method) -> torch.Tensor:
        if method.training_matrix is None:
            with _evaluating(method.receiver):  # A beamformer may quantise only then.
                return method.receiver.training_matrix  # type: ignore[attr-defined]
        if isinstance(method.training_matrix, torch.Tensor):
            return method.training_matrix
        P = method.num_states or self.setting.num_states
        if P not in self._random:
            self._random[P] = designs.random_phases(
                P,
                self.setting.num_elements,
                batch_shape=(self.size,),
                generator=self._generator(Stream.TEST_MATRICES),
            ).to(self.frames.channel)
        return self._random[P]

    def _transmit(self, F: torch.Tensor, pilots: torch.Tensor | None) -> tuple[torch.Tensor, Truth]:
        setting, frames = self.setting, self.frames
        num_pilots = setting.scenario.num_pilots
        if pilots is not None:
            num_pilots = setting.scenario.num_symbols
            if pilots.shape != (num_pilots,):
                raise ValueError(
                    f"a method's pilots must have shape ({num_pilots},), got {tuple(pilots.shape)}"
                )
            frames = frames._replace(symbols=pilots.to(frames.symbols).expand(self.size, -1))
        frames = Frames(*(tensor.to(F.device) for tensor in frames))
        actual = F
        if setting.phase_error:
            errors = self._generator(Stream.TEST_PHASE_ERRORS)
            each = F.expand(self.size, -1, -1)
            actual = add_phase_errors(each, setting.phase_error, generator=errors)
        clean = transmit(*frames, actual)
        if setting.snr_convention == "received":
            variance = received_noise_variance(setting.snr_db, clean)
        else:
            level = nominal_noise_variance(setting.snr_db, setting.num_elements)
            variance = clean.real.new_full((self.size,), level)
        if clean.shape not in self._noise:
            generator = self._generator(Stream.TEST_NOISE)
            noise = torch.randn(clean.shape, dtype=torch.complex64, generator=generator)
            self._noise[clean.shape] = noise
        y = clean + variance.sqrt()[:, None, None, None] * self._noise[clean.shape].to(clean)
        return y, Truth(
            frames=frames,
            training_matrix=F,
            noise_variance=variance,
            num_pilots=num_pilots,
            setting=setting,
        )


class _Tally:
    """One method's running statistics at one point."""

    def __init__(self, method: Method) -> None:
        self.method = method
        self.statistics: dict[str, RunningStatistic] = defaultdict(RunningStatistic)
        self.runs = self.invalid = self.num_states = 0

    @torch.no_grad()
    def add(self, batch: _Batch) -> None:
        y, truth = batch.send(self.method)
        # Copies, so that a receiver can neither reach the data symbols nor change the frames.
        y, pilots = y.clone(), truth.frames.symbols[:, : truth.num_pilots].clone()
        began = time.perf_counter()
        estimate = self._estimate(y, pilots, truth)
        invalid = int((~estimate.valid).sum())  # Waits for the device, so it precedes the clock.
        seconds = time.perf_counter() - began
        grid, s = truth.setting.scenario.constellation, truth.frames.symbols
        values = {
            "nmse_db": nmse(estimate.effective_channel, truth.frames.effective_channel),
            "ser": ser(estimate.symbols, s, grid, num_pilots=truth.num_pilots),
            "iterations": estimate.iterations,
            **{name: metric(estimate, truth) for name, metric in self.method.metrics.items()},
        }
        for name, value in values.items():
            if value.shape != (batch.size,):
                raise ValueError(
                    f"metric {name!r} must give one value for each of {batch.size} frames, "
                    f"got shape {tuple(value.shape)}"
                )
            self.statistics[name].add(value)
        self.statistics["seconds"].add(torch.tensor(seconds / batch.size))
        self.runs += batch.size
        self.invalid += invalid
        self.num_states = y.shape[-1]

    def row(self, setting: Setting) -> dict[str, Any]:
        columns = summarise(self.statistics)
        # The mean of tr((FᴴF)⁻¹) over square random F is infinite, whatever one sample shows.
        if (
            isinstance(self.method.training_matrix, str)
            and self.num_states == setting.num_elements > 1
            and getattr(self.method.receiver, "prior", None) is None
        ):
            columns["nmse_db_heavy_tailed"] = 1
        return {
            "snr_db": setting.snr_db,
            "snr_convention": setting.snr_convention,
            "states_sent": self.num_states,
            "runs": self.runs,
            "invalid": self.invalid,
            **columns,
        }

    def _estimate(self, y: torch.Tensor, pilots: torch.Tensor, truth: Truth) -> Estimate:
        receiver, F = self.method.receiver, truth.training_matrix
        if isinstance(receiver, nn.Module):
            with _evaluating(receiver):
                estimate = receiver(
                    y, pilots, noise_variance=truth.noise_variance, training_matrix=F
                )
        else:
            estimate = receiver(y, F, pilots, **({"truth": truth} if self.method.oracle else {}))
        if not isinstance(estimate, Estimate):
            raise TypeError(
                f"{self.method.name!r} must return an Estimate, got {type(estimate).__name__}"
            )
        return estimate


def _tallies(methods: Sequence[Method]) -> list[_Tally]:
    names = [method.name for method in methods]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"a sweep needs at least one method, each with its own name, got {names}")
    return [_Tally(method) for method in methods]


def _available(setting: Setting, num_runs: int) -> int:
    channels = setting.scenario.channels
    return min(num_runs, len(channels)) if isinstance(channels, RecordedChannels) else num_runs


@contextmanager
def _evaluating(module: object) -> Iterator[None]:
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
