"""The Monte Carlo engine."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from tqdm.auto import tqdm

from dmatorch._core.checks import check_count, check_device
from dmatorch._core.limits import check_limit
from dmatorch._core.repeats import repeat_groups
from dmatorch.evaluation._ranks import gather, join_ranks
from dmatorch.evaluation._results import Results
from dmatorch.evaluation._setting import AXES, Method, Setting, quantity, vary
from dmatorch.evaluation._trials import Batch, Tally, recorded
from dmatorch.receivers import Receiver
from dmatorch.system import LDPCCode, Scenario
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
    values = _checked_values(over, values, methods)
    check_limit("num_runs", num_runs, "frames")
    check_limit("batch_size", batch_size, "batch")
    check_count("seed", seed, minimum=0)
    device = None if device is None else check_device(device)
    points = [
        _Point(point, methods(point) if callable(methods) else methods, scored, num_runs, code_rate)
        for point, scored in _settings(over, values, setting or Setting())
    ]
    rank, num_ranks = join_ranks() if distributed else (0, 1)
    if num_ranks > 1:
        _check_same_sweep(points, (over, values, batch_size, seed, code_rate), num_ranks)

    total = sum(point.num_runs for point in points)
    with tqdm(total=total, desc="Monte Carlo", unit="run", disable=rank > 0 or not progress) as bar:
        # The points take turns, so that a drift in the machine's speed touches them all alike.
        for turn, start in enumerate(range(0, max(x.num_runs for x in points), batch_size)):
            trials, batch = {}, None
            for i, point in enumerate(points):
                size, now = min(batch_size, point.num_runs - start), point.setting
                for j, method in enumerate(point.methods):
                    if size < 1 or (turn + i + j) % num_ranks != rank:
                        continue
                    if batch is None or not batch.serves(now):
                        batch = Batch(now, seed, start, size, device)
                    trials[i, j] = batch.run(method, now, point.code)
                bar.update(max(size, 0))
            for share in gather(trials, num_ranks):
                for (i, j), trial in share.items():
                    for tallies in points[i].tallies.values():
                        tallies[j].add(trial)
    rows = [
        {"method": tally.method.name, over: value, **tally.row(point.setting)}
        for point in points
        for value, tallies in point.tallies.items()
        for tally in tallies
    ]
    if over == "num_states":
        _name_other_states(rows)
    return Results(over, rows)


class _Point:
    """One setting with its methods, and their tallies for each swept value that it gives."""

    def __init__(
        self,
        setting: Setting,
        methods: Sequence[Method],
        scored: dict[Any, slice],
        num_runs: int,
        code_rate: float | None,
    ) -> None:
        scenario = setting.scenario
        _check_methods(methods, scenario)
        self.setting, self.methods, self.num_runs, groups = setting, methods, num_runs, None
        self.code = None
        if code_rate is not None:
            if scenario.grid is None:
                raise ValueError("code_rate needs soft bits, which only frames on a grid have")
            self.code = LDPCCode(scenario.grid, scenario.constellation, code_rate)
        if isinstance(scenario.channels, RecordedChannels):
            channels, U = recorded(scenario, setting.num_frames), scenario.num_users
            if len(channels) < U:
                raise ValueError(f"{U} users need as many distinct channels, got {len(channels)}")
            self.num_runs = min(num_runs, len(channels) // U)
            if U == 1 and setting.num_frames == 1:
                groups = _groups(channels[: self.num_runs])
        self.tallies = {
            value: [Tally(method, frames, groups) for method in methods]
            for value, frames in scored.items()
        }


def _checked_values(over: str, values: Sequence[Any], methods: Any) -> list[Any]:
    if over not in AXES:
        raise ValueError(f"over must be one of {', '.join(AXES)}, got {over!r}")
    values = [value.item() if hasattr(value, "item") else value for value in values]
    if not values or len(set(values)) < len(values):
        raise ValueError(f"values must hold at least one value and no repeats, got {values}")
    if not callable(methods) and (
        over == "num_iterations"
        or (over == "num_states" and not any(m.has_random_states for m in methods))
    ):
        raise ValueError(f"to sweep {over}, pass a function that builds the methods from a Setting")
    return values


def _settings(
    over: str, values: list[Any], setting: Setting | Callable[[Any], Setting]
) -> list[tuple[Setting, dict[Any, slice]]]:
    """The settings to run, each with its values of the sweep and the frames that count for them."""
    if over == "frame":  # One run of each sequence gives every point.
        if callable(setting) or not set(values) <= set(range(1, setting.num_frames + 1)):
            raise ValueError("to sweep frame, give one Setting and values from 1 to its num_frames")
        return [(setting, {value: slice(int(value) - 1, int(value)) for value in values})]
    points = [setting(x) if callable(setting) else vary(setting, over, x) for x in values]
    for value, point in zip(values, points, strict=True):
        if not math.isclose(found := quantity(point, over, value), value):
            raise ValueError(f"setting({value}) must have {over} = {value}, got {found}")
    if len({point.snr_convention for point in points}) > 1:
        raise ValueError("all the points of a sweep must have one SNR convention")
    distinct = {scenario: _distinct(scenario) for scenario in {x.scenario for x in points}}
    return [
        (replace(x, scenario=distinct[x.scenario]), {value: slice(x.num_frames // 2, None)})
        for value, x in zip(values, points, strict=True)
    ]


def _check_methods(methods: Sequence[Method], scenario: Scenario) -> None:
    names = [method.name for method in methods]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"a sweep needs at least one method, each with its own name, got {names}")
    for method in methods:
        receiver, pilots, grid = method.receiver, method.pilots, scenario.grid
        if isinstance(receiver, Receiver) and hasattr(receiver, "grid") == (grid is None):
            needed = "without a grid" if grid else "with grid="
            raise ValueError(f"{method.name!r} is for a Scenario {needed}")
        own = getattr(receiver, "constellation", scenario.constellation)
        if grid is not None and own != scenario.constellation:
            raise ValueError(
                f"{method.name!r} gives the bits of {own}, and the frames carry "
                f"{scenario.constellation}"
            )
        if pilots is not None and grid is not None:
            raise ValueError("a grid sets the pilots, so a method cannot have its own")
        if pilots is not None and pilots.shape != (scenario.num_symbols,):
            raise ValueError(
                f"a method's pilots must have shape ({scenario.num_symbols},), "
                f"got {tuple(pilots.shape)}"
            )


def _check_same_sweep(points: list[_Point], options: tuple[Any, ...], num_ranks: int) -> None:
    """Processes that each drew a random F of their own would share a mean of different things."""
    words, tensors = [repr(options)], []
    for point in points:
        words += [repr((point.num_runs, point.setting.snr_db)), *(m.name for m in point.methods)]
        for method in point.methods:
            held = [method.training_matrix, getattr(method.training_matrix, "weights", None)]
            if isinstance(method.receiver, torch.nn.Module):
                held += method.receiver.state_dict().values()
            tensors += [x.flatten()[:64].cpu() for x in held if torch.is_tensor(x)]
    sample = torch.cat([torch.zeros(1, dtype=torch.complex128, device="cpu"), *tensors])
    first, *others = gather((words, sample), num_ranks)
    for other in others:
        same = other[0] == first[0] and other[1].shape == first[1].shape
        if not (same and torch.allclose(other[1], first[1], atol=1e-2)):
            raise ValueError(
                "the processes of this job run different sweeps: their options, receivers or F "
                "differ. Seed them alike, or pass distributed=False for a sweep in each"
            )


def _name_other_states(rows: list[dict[str, Any]]) -> None:
    """A method that does not send the swept P says so, or its curve would claim to."""
    for name in {row["method"] for row in rows if row["states_sent"] != row["num_states"]}:
        own = [row for row in rows if row["method"] == name]
        sent = ", ".join(dict.fromkeys(str(row["states_sent"]) for row in own))
        for row in own:
            row["method"] = f"{name} (P = {sent})"


def _distinct(scenario: Scenario) -> Scenario:
    """Users of one frame must not share a channel, so a grid takes one snapshot of each."""
    source = scenario.channels
    if scenario.num_users == 1 or not isinstance(source, RecordedChannels):
        return scenario
    if source.sequence_length is not None:
        return scenario
    first = source.channels[repeat_groups(source.channels).unique().to(source.channels.device)]
    return replace(scenario, channels=RecordedChannels(first, normalize=False))


def _groups(channels: torch.Tensor) -> torch.Tensor | None:
    """Which channel each of a recording's first frames shows; None if none is shown twice."""
    distinct, groups = repeat_groups(channels).unique(return_inverse=True)
    return groups if len(distinct) < len(channels) else None
