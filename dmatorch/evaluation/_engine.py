"""The Monte Carlo engine."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from tqdm.auto import tqdm

from dmatorch._core.checks import check_count, check_device
from dmatorch._core.limits import check_limit
from dmatorch._core.repeats import repeat_groups
from dmatorch.evaluation._batch import Batch
from dmatorch.evaluation._results import Results
from dmatorch.evaluation._setting import AXES, Method, Setting, quantity, vary
from dmatorch.evaluation._tally import tallies_for
from dmatorch.system import Scenario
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
    code_rate: float | None = None,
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
        code_rate: on a grid, also measure the block error rate of Sionna's 5G LDPC code at this
            rate. A user's data in one frame are one block.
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
    distinct = {scenario: _distinct(scenario) for scenario in {x.scenario for x in points}}
    points = [replace(point, scenario=distinct[point.scenario]) for point in points]
    counts = [_available(point.scenario, num_runs) for point in points]
    groups = {x: _groups(x, _available(x, num_runs)) for x in distinct.values()}
    tallies = [
        tallies_for(
            methods(x) if callable(methods) else methods, x.scenario, groups[x.scenario], code_rate
        )
        for x in points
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


def _available(scenario: Scenario, num_runs: int) -> int:
    if not isinstance(source := scenario.channels, RecordedChannels):
        return num_runs
    if len(source) < scenario.num_users:
        raise ValueError(
            f"{scenario.num_users} users need as many distinct channels, got {len(source)}"
        )
    return min(num_runs, len(source) // scenario.num_users)


def _distinct(scenario: Scenario) -> Scenario:
    """Users of one frame must not share a channel, so a grid takes one snapshot of each."""
    if scenario.num_users == 1 or not isinstance(source := scenario.channels, RecordedChannels):
        return scenario
    first = source.channels[repeat_groups(source.channels).unique().to(source.channels.device)]
    return replace(scenario, channels=RecordedChannels(first, normalize=False))


def _groups(scenario: Scenario, count: int) -> torch.Tensor | None:
    """Which channel each of a recording's first frames shows; None if none is shown twice."""
    if scenario.num_users > 1 or not isinstance(source := scenario.channels, RecordedChannels):
        return None
    distinct, groups = repeat_groups(source.channels[:count]).unique(return_inverse=True)
    return groups if len(distinct) < count else None
