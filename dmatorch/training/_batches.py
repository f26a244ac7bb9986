"""Batches of frames: the data module's loaders, and what the training step makes of any loader's.

The loaders are no DataLoaders, so that Lightning adds no sampler that pads them.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import lightning
import torch

from dmatorch._core.random import Stream, generator_for
from dmatorch.system import Frames, GridFrames, Scenario
from dmatorch.system.channels import RecordedChannels

_HELD_OUT_FRAMES, _HELD_OUT_VALUES = 500, 2**20  # The most in one batch.


@dataclass(eq=False)
class TrainingBatches:
    """New frames at every step. A batch depends only on the seed, the rank and the step."""

    data: Any
    scenario: Scenario
    drawn: int = 0

    def __iter__(self) -> Iterator[Frames | GridFrames]:
        if (trainer := running(self.data.trainer)) is not None:
            self.drawn = trainer.global_step * trainer.accumulate_grad_batches
        for _ in range(len(self)):
            position = _ranks(trainer)[0], self.drawn
            generator = generator_for(self.data.seed, Stream.TRAINING_FRAMES, *position)
            self.drawn += 1
            with on_cpu():
                frames = self.scenario.draw(self.data.batch_size, generator=generator)
            yield frames

    def __len__(self) -> int:
        return self.data.steps_per_epoch


@dataclass(eq=False)
class HeldOutBatches:
    """The same frames every time, each on exactly one rank; spare ranks get empty batches."""

    data: Any
    scenario: Scenario
    stream: Stream
    total: int  # Of a model's frames.

    def __post_init__(self) -> None:
        if isinstance(source := self.scenario.channels, RecordedChannels):
            self.total, U = len(source) // self.scenario.num_users, self.scenario.num_users
            if self.total == 0:
                raise ValueError(f"{len(source)} held-out channels make no frame of {U} users")

    def __iter__(self) -> Iterator[Frames | GridFrames]:
        (rank, num_ranks), source = _ranks(running(self.data.trainer)), self.scenario.channels
        U = self.scenario.num_users
        for index in range(rank, len(self) * num_ranks, num_ranks):
            start = index * self._size
            size = max(min(self._size, self.total - start), 0)
            generator = generator_for(self.data.seed, self.stream, index)
            with on_cpu():
                if isinstance(source, RecordedChannels):
                    # A frame's users lie far apart in the recording, so that they differ.
                    users = source.channels[: U * self.total].unflatten(0, (U, -1))
                    H = users[:, start : start + size].transpose(0, 1).flatten(0, 1)
                else:
                    H = source.sample(max(U * size, 1), generator=generator)[: U * size]
                frames = self.scenario.frames_for(H, generator=generator)
            yield frames

    def __len__(self) -> int:
        return math.ceil(self.total / (self._size * _ranks(running(self.data.trainer))[1]))

    @property
    def _size(self) -> int:
        scenario, source = self.scenario, self.scenario.channels
        copies = max(scenario.num_users, scenario.num_symbols // 16)
        values = copies * source.num_subcarriers * source.num_elements
        return max(min(_HELD_OUT_FRAMES, _HELD_OUT_VALUES // values), 1)


def each_batch(batch: Any) -> Iterator[Frames | GridFrames]:
    """The batch of one loader, or those of a list or dictionary of loaders."""
    parts = list(batch.values() if isinstance(batch, Mapping) else batch)
    tensors = [isinstance(part, torch.Tensor) for part in parts]
    if (isinstance(batch, Mapping | torch.Tensor) and any(tensors)) or sum(tensors) not in (
        0,
        3,
        4,
    ):
        raise ValueError(
            f"a loader must yield the tensors (H, m, s), got a {type(batch).__name__} of "
            f"{len(parts)}"
        )
    if any(tensors):
        yield (Frames if len(parts) == 3 else GridFrames)(*parts)
        return
    for part in parts:
        if part is not None:  # A loader that has run out.
            yield from each_batch(part)


def pilots_of(symbols: torch.Tensor) -> torch.Tensor:
    """The leading symbols that are 1 in every frame, as a `Scenario`'s pilots are; or the first.

    Where 1 also occurs among the data, only the first symbol is surely a pilot.
    """
    ones = symbols == 1
    count = int(ones.all(0).cumprod(0).sum())
    return symbols[:, : 1 if ones[:, count:].any() else max(count, 1)]


def running(trainer: lightning.Trainer | None) -> lightning.Trainer | None:
    """`trainer` while it runs. Modules keep theirs when it has finished."""
    return trainer if trainer is not None and trainer.state.status == "running" else None


def on_cpu() -> AbstractContextManager[Any]:
    """Frames and starts are drawn on the CPU, so that a seed means the same on every device."""
    return nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


def _ranks(trainer: lightning.Trainer | None) -> tuple[int, int]:
    if trainer is not None:
        return trainer.global_rank, trainer.world_size
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return torch.distributed.get_rank(), torch.distributed.get_world_size()
    return 0, 1
