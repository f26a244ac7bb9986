"""The Monte Carlo engine."""

from collections import ChainMap
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any

import torch
from tqdm.auto import tqdm

from dmatorch._core.checks import check_count, check_device
from dmatorch._core.limits import check_limit
from dmatorch.evaluation._ranks import check_same_sweep, gather, join_ranks
from dmatorch.evaluation._results import Results
from dmatorch.evaluation._setting import AXES, Method, Setting, check_methods, setting_at
from dmatorch.evaluation._trials import Batch, Runs, Tally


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
    distributed: bool = True,
) -> Results:
    """Measure every method on the same frames and noise, at each value of one quantity.

    Args:
        methods: the methods, or a function that builds them for each point's setting.
        over: "snr_db", "num_states", "num_symbols", "num_subcarriers", "num_elements",
            "num_iterations" or "phase_error"; for sequences also "speed_kmh", or "frame", counted
            from 1. Over "num_states", a method that sends another P has it added to its name.
        values: that quantity's values.
        setting: everything else; or a function that gives the setting for each value.
        num_runs: frames or sequences per point. Recorded channels are used once each, in order,
            so there are at most as many runs as they hold. Snapshots of one channel count as one
            in the intervals.
        batch_size: runs in memory at a time. With `seed`, it fixes the frames.
        code_rate: on a grid, also measure the block error rate of Sionna's 5G LDPC code at this
            rate. A user's data in one frame are one block.
        device: where frames and F are put; modules must be there already. By default, each
            method runs where its F is. The frames are the same on every device.
        progress: show a progress bar.
        distributed: under `torchrun` or `srun`, share the work. Every process must then make
            this call, and each gets the results that one process alone would.

    >>> from dmatorch import closed_form
    >>> from dmatorch.system import designs
    >>> method = Method("closed form", closed_form, training_matrix=designs.dft_phases(32, 16))
    >>> results = sweep([method], values=[10, 20], num_runs=200)
    >>> results.column("nmse_db", "closed form").round()
    array([-20., -30.])
    """
    values = [value.item() if hasattr(value, "item") else value for value in values]
    _check_axis(over, values, methods)
    check_limit("num_runs", num_runs, "frames")
    check_limit("batch_size", batch_size, "batch")
    check_count("seed", seed, minimum=0)
    device = None if device is None else check_device(device)
    runs_of, jobs, tallies = cache(Runs), {}, {}
    for i, (point, scored) in enumerate(_points(over, values, setting or Setting())):
        own = check_methods(methods(point) if callable(methods) else methods, point.scenario)
        runs = runs_of(point.scenario, point.num_frames, num_runs, code_rate)
        for j, method in enumerate(own):
            jobs[i, j] = method, point, runs
            tallies[i, j] = {x: Tally(method, point, runs, part) for x, part in scored.items()}
    rank, num_ranks = join_ranks() if distributed else (0, 1)
    if num_ranks > 1:
        options = over, values, num_runs, batch_size, seed, code_rate
        points = [(point.snr_db, runs.count) for _, point, runs in jobs.values()]
        check_same_sweep([job[0] for job in jobs.values()], (options, points), num_ranks)

    batch = lru_cache(1)(Batch)
    starts = range(0, max(runs.count for *_, runs in jobs.values()), batch_size)
    quiet = rank > 0 or not progress
    with tqdm(total=len(starts) * len(jobs), desc="Monte Carlo", disable=quiet) as bar:
        # The points take turns, so that a drift in the machine's speed touches them all alike.
        for turn, start in enumerate(starts):
            trials = {}
            for key, (method, point, runs) in jobs.items():
                if start < runs.count and (turn + sum(key)) % num_ranks == rank:
                    trials[key] = batch(runs, start, batch_size, seed, device).run(method, point)
                bar.update()
            for key, trial in ChainMap(*gather(trials, num_ranks)).items():
                for tally in tallies[key].values():
                    tally.add(trial)
    rows = [tally.row(over, value) for own in tallies.values() for value, tally in own.items()]
    if over == "num_states":
        _name_other_states(rows)
    return Results(over, rows)


def _check_axis(over: str, values: list[Any], methods: Any) -> None:
    if over not in AXES:
        raise ValueError(f"over must be one of {', '.join(AXES)}, got {over!r}")
    if not values or len(set(values)) < len(values):
        raise ValueError(f"values must hold at least one value and no repeats, got {values}")
    if not callable(methods) and (
        over == "num_iterations"
        or (over == "num_states" and not any(m.has_random_states for m in methods))
    ):
        raise ValueError(f"to sweep {over}, pass a function that builds the methods from a Setting")


def _points(over: str, values: list[Any], setting: Any) -> list[tuple[Setting, dict[Any, slice]]]:
    """The settings to run, each with its values of the sweep and the frames that count for them."""
    if over == "frame":  # One run of each sequence gives every point.
        if callable(setting) or not set(values) <= set(range(1, setting.num_frames + 1)):
            raise ValueError("to sweep frame, give one Setting and values from 1 to its num_frames")
        return [(setting, {value: slice(int(value) - 1, int(value)) for value in values})]
    points = {value: setting_at(setting, over, value) for value in values}
    if len({point.snr_convention for point in points.values()}) > 1:
        raise ValueError("all the points of a sweep must have one SNR convention")
    return [(x, {value: slice(x.num_frames // 2, None)}) for value, x in points.items()]


def _name_other_states(rows: list[dict[str, Any]]) -> None:
    """A method that does not send the swept P says so, or its curve would claim to."""
    for name in {row["method"] for row in rows if row["states_sent"] != row["num_states"]}:
        own = [row for row in rows if row["method"] == name]
        sent = ", ".join(dict.fromkeys(str(row["states_sent"]) for row in own))
        for row in own:
            row["method"] = f"{name} (P = {sent})"
