"""The Monte Carlo engine."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import nn
from tqdm.auto import tqdm

from dmatorch._core.checks import check_count, check_device
from dmatorch._core.limits import check_limit
from dmatorch._core.repeats import repeat_groups
from dmatorch.analysis import nmse, ser
from dmatorch.evaluation._batch import Batch, evaluating
from dmatorch.evaluation._results import Results, summarise
from dmatorch.evaluation._setting import AXES, Method, Setting, Truth, quantity, vary
from dmatorch.evaluation._statistics import RunningStatistic
from dmatorch.receivers import Estimate
from dmatorch.system import as_sensing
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
    device: str | torch.device | None = None,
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
            at most as many runs as they hold. Snapshots of one channel count as one in the
            intervals.
        batch_size: frames in memory at a time. With `seed`, it fixes the frames.
        device: where frames and F are put; modules must be there already. By default, each
            method runs where its F is. The frames are the same on every device.
        progress: show a progress bar.

    >>> from dmatorch import closed_form
    >>> from dmatorch.system import designs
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
    check_limit("num_runs", num_runs, "frames")
    check_limit("batch_size", batch_size, "batch")
    check_count("seed", seed, minimum=0)
    device = None if device is None else check_device(device)
    setting = setting or Setting()
    points = [setting(x) if callable(setting) else vary(setting, over, x) for x in values]
    for value, point in zip(values, points, strict=True):
        if (found := quantity(point, over)) != value:
            raise ValueError(f"setting({value}) must have {over} = {value}, got {found}")
    if len({point.snr_convention for point in points}) > 1:
        raise ValueError("all the points of a sweep must have one SNR convention")
    counts = [_available(point, num_runs) for point in points]
    sources = [(point.scenario.channels, n) for point, n in zip(points, counts, strict=True)]
    repeats = {id(source): (source, count) for source, count in sources}
    groups = {key: _groups(*source) for key, source in repeats.items()}
    tallies = [
        _tallies(methods(point) if callable(methods) else methods, groups[id(source)])
        for point, (source, _) in zip(points, sources, strict=True)
    ]
    with tqdm(total=sum(counts), desc="Monte Carlo", unit="frame", disable=not progress) as bar:
        # The points take turns, so that a drift in the machine's speed touches them all alike.
        for start in range(0, max(counts), batch_size):
            batch = None
            for point, count, group in zip(points, counts, tallies, strict=True):
                if start >= count:
                    continue
                if batch is None or batch.scenario is not point.scenario:
                    size = min(batch_size, count - start)
                    batch = Batch(point.scenario, seed, start, size, device)
                for tally in group:
                    tally.add(batch, point)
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


class _Tally:
    """One method's running statistics at one point."""

    def __init__(self, method: Method, groups: torch.Tensor | None) -> None:
        self.method, self.groups = method, groups
        self.num_groups = 0 if groups is None else int(groups.max()) + 1
        new = partial(RunningStatistic, self.num_groups)
        self.statistics: dict[str, RunningStatistic] = defaultdict(new)
        self.runs = self.invalid = self.num_states = 0
        self.square = False

    @torch.no_grad()
    def add(self, batch: Batch, setting: Setting) -> None:
        y, truth = batch.send(self.method, setting)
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
            "predicted_nmse_db": estimate.predicted_nmse,
            **{name: metric(estimate, truth) for name, metric in self.method.metrics.items()},
        }
        groups = None if self.groups is None else self.groups[batch.start :][: batch.size]
        for name, value in values.items():
            if value is None:
                continue
            if value.shape != (batch.size,):
                raise ValueError(
                    f"metric {name!r} must give one value for each of {batch.size} frames, "
                    f"got shape {tuple(value.shape)}"
                )
            self.statistics[name].add(value, groups)
        self.statistics["seconds"].add(torch.tensor(seconds / batch.size, device="cpu"))
        self.runs += batch.size
        self.invalid += invalid
        sensing = as_sensing(truth.training_matrix)
        self.num_states = sensing.num_states
        self.square = sensing.num_samples == sensing.num_elements and self.num_states > 1

    def row(self, setting: Setting) -> dict[str, Any]:
        columns = summarise(self.statistics)
        # The mean of tr((FᴴF)⁻¹) over square random F is infinite, whatever one sample shows.
        if (
            isinstance(self.method.training_matrix, str)
            and self.square
            and getattr(self.method.receiver, "prior", None) is None
        ):
            columns["nmse_db_heavy_tailed"] = 1
        return {
            "snr_db": setting.snr_db,
            "snr_convention": setting.snr_convention,
            "states_sent": self.num_states,
            "runs": self.runs,
            **({"distinct_channels": self.num_groups} if self.num_groups else {}),
            "invalid": self.invalid,
            **columns,
        }

    def _estimate(self, y: torch.Tensor, pilots: torch.Tensor, truth: Truth) -> Estimate:
        receiver, F = self.method.receiver, truth.training_matrix
        if isinstance(receiver, nn.Module):
            with evaluating(receiver):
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


def _tallies(methods: Sequence[Method], groups: torch.Tensor | None) -> list[_Tally]:
    names = [method.name for method in methods]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"a sweep needs at least one method, each with its own name, got {names}")
    return [_Tally(method, groups) for method in methods]


def _available(setting: Setting, num_runs: int) -> int:
    channels = setting.scenario.channels
    return min(num_runs, len(channels)) if isinstance(channels, RecordedChannels) else num_runs


def _groups(source: object, count: int) -> torch.Tensor | None:
    """Which channel each of a recording's first frames shows; None if none is shown twice."""
    if not isinstance(source, RecordedChannels):
        return None
    distinct, groups = repeat_groups(source.channels[:count]).unique(return_inverse=True)
    return groups if len(distinct) < count else None
