"""One method's calls and running statistics at one point of a sweep."""

import time
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import nn

from dmatorch.evaluation._batch import Batch, evaluating
from dmatorch.evaluation._results import summarise
from dmatorch.evaluation._scores import block_errors, scores
from dmatorch.evaluation._setting import Method, Setting, Truth
from dmatorch.evaluation._statistics import RunningStatistic
from dmatorch.receivers import Estimate, Receiver
from dmatorch.system import Scenario, as_sensing


class Tally:
    """One method's running statistics at one point."""

    def __init__(
        self, method: Method, groups: torch.Tensor | None, code_rate: float | None
    ) -> None:
        self.method, self.groups, self.code_rate = method, groups, code_rate
        self.num_groups = 0 if groups is None else int(groups.max()) + 1
        new = partial(RunningStatistic, self.num_groups)
        self.statistics: dict[str, RunningStatistic] = defaultdict(new)
        self.runs = self.invalid = self.num_states = 0
        self.square = False

    @torch.no_grad()
    def add(self, batch: Batch, setting: Setting) -> None:
        y, truth = batch.send(self.method, setting)
        # Copies, so that a receiver can neither reach the data symbols nor change the frames.
        y = y.clone()
        known = setting.scenario.grid or truth.frames.symbols[:, : truth.num_pilots].clone()
        began = time.perf_counter()
        estimate = self._estimate(y, known, truth)
        invalid = int((~estimate.valid).sum())  # Waits for the device, so it precedes the clock.
        seconds = time.perf_counter() - began
        own = {name: metric(estimate, truth) for name, metric in self.method.metrics.items()}
        values = scores(estimate, truth, self.code_rate) | own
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
        columns = summarise(self.statistics, setting.scenario.constellation.bits_per_symbol)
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

    def _estimate(self, y: torch.Tensor, known: Any, truth: Truth) -> Estimate:
        receiver, F = self.method.receiver, truth.training_matrix
        if isinstance(receiver, nn.Module):
            options = {"noise_variance": truth.noise_variance, "training_matrix": F}
            with evaluating(receiver):
                if isinstance(known, torch.Tensor):
                    estimate = receiver(y, known, **options)
                else:
                    estimate = receiver(y, grid=known, **options)
        else:
            estimate = receiver(y, F, known, **({"truth": truth} if self.method.oracle else {}))
        if not isinstance(estimate, Estimate):
            raise TypeError(
                f"{self.method.name!r} must return an Estimate, got {type(estimate).__name__}"
            )
        return estimate


def tallies_for(
    methods: Sequence[Method], scenario: Scenario, groups: torch.Tensor | None, rate: float | None
) -> list[Tally]:
    """One for each method, if all of them suit these frames."""
    names = [method.name for method in methods]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"a sweep needs at least one method, each with its own name, got {names}")
    for method in methods:
        receiver = method.receiver
        if isinstance(receiver, Receiver) and hasattr(receiver, "grid") == (scenario.grid is None):
            needed = "without a grid" if scenario.grid else "with grid="
            raise ValueError(f"{method.name!r} is for a Scenario {needed}")
        own = getattr(receiver, "constellation", scenario.constellation)
        if scenario.grid is not None and own != scenario.constellation:
            raise ValueError(
                f"{method.name!r} gives the bits of {own}, and the frames carry "
                f"{scenario.constellation}"
            )
    if rate is not None:
        block_errors(scenario, rate)
    return [Tally(method, groups, rate) for method in methods]
