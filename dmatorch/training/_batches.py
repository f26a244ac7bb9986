"""Batches of frames: the data module's loaders, and what the training step makes of any loader's.

The loaders are no DataLoaders, so that Lightning adds no sampler that pads them.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import lightning
import torch

from dmatorch._core.random import Stream, generator_for, on_cpu
from dmatorch.system import Frames, GridFrames, Scenario
from dmatorch.system.channels import RecordedChannels

_HELD_OUT_FRAMES, _HELD_OUT_VALUES = 500, 2**20  # The most in one batch.


class Sequences(NamedTuple):
    """One batch of sequences: for each instant, a frame of every sequence."""

    instants: list[Any]


Batch = Frames | GridFrames | Sequences


@dataclass(eq=False)
class TrainingBatches:
    """New frames at every step. A batch depends only on the seed, the rank and the step."""

    data: Any
    scenario: Scenario
    drawn: int = 0

    def __iter__(self) -> Iterator[Batch]:
        rank = torch.distributed.get_rank() if torch.distributed.is_initialized() else 0
        if is_running(trainer := self.data.trainer):
            rank = trainer.global_rank
            self.drawn = trainer.global_step * trainer.accumulate_grad_batches
        for _ in range(len(self)):
            generator = generator_for(self.data.seed, Stream.TRAINING_FRAMES, rank, self.drawn)
            self.drawn += 1
            yield _drawn(self.scenario, self.data.batch_size, self.data.sequence_length, generator)

    def __len__(self) -> int:
        return self.data.steps_per_epoch


class HeldOutBatches:
    """The same frames every time, each on exactly one rank; spare ranks get empty batches."""

    def __init__(self, data: Any, scenario: Scenario, stream: Stream) -> None:
        self.data, self.scenario, self.stream = data, scenario, stream
        source, U, length = scenario.channels, scenario.num_users, data.sequence_length
        self._total, self._users = data._num_validation, None
        if isinstance(source, RecordedChannels):
            H = source.channels.flatten(0, -3) if length is None else source.channels[:, :length]
            if (total := len(H) // U) == 0:
                raise ValueError(f"{len(H)} held-out channels make no frame of {U} users")
            # A frame's users lie far apart in the recording, so that they differ.
            self._total, self._users = total, H[: U * total].unflatten(0, (U, -1)).transpose(0, 1)
        values = max(U, scenario.num_symbols // 16) * source.num_subcarriers * source.num_elements
        self._size = max(min(_HELD_OUT_FRAMES, _HELD_OUT_VALUES // values // (length or 1)), 1)

    def __iter__(self) -> Iterator[Batch]:
        rank, num_ranks = self._ranks()
        return map(self._batch, range(rank, len(self) * num_ranks, num_ranks))

    def __len__(self) -> int:
        return math.ceil(self._total / (self._size * self._ranks()[1]))

    def _ranks(self) -> tuple[int, int]:
        """Outside a trainer, each process gets all the frames."""
        trainer = self.data.trainer
        return (trainer.global_rank, trainer.world_size) if is_running(trainer) else (0, 1)

    @on_cpu()
    def _batch(self, index: int) -> Batch:
        start, length = index * self._size, self.data.sequence_length
        generator = generator_for(self.data.seed, self.stream, index)
        if (size := min(self._size, self._total - start)) <= 0:
            return Sequences([])
        if self._users is None:
            return _drawn(self.scenario, size, length, generator)
        H = self._users[start : start + size].flatten(0, 1)
        if length is None:
            return self.scenario.frames_for(H, generator=generator)
        return Sequences(self.scenario.sequences_for(H, generator=generator))


@on_cpu()
def _drawn(scenario: Scenario, size: int, length: int | None, generator: torch.Generator) -> Batch:
    if length is None:
        return scenario.draw(size, generator=generator)
    return Sequences(scenario.draw_sequences(size, length, generator=generator))


def each_batch(batch: Any) -> Iterator[list[Any]]:
    """The instants of one loader's batch, or of each in a list or dictionary of loaders."""
    parts = list(batch.values() if isinstance(batch, Mapping) else batch)
    if isinstance(batch, Sequences):
        yield from filter(None, parts)  # A spare rank has no instants.
    elif not any(map(torch.is_tensor, parts)):
        for part in filter(None, parts):  # A loader may have run out.
            yield from each_batch(part)
    elif isinstance(batch, tuple | list) and len(parts) in (3, 4):
        yield [(Frames if len(parts) == 3 else GridFrames)(*parts)]
    else:
        got = f"a {type(batch).__name__} of {len(parts)}"
        raise ValueError(f"a loader must yield the tensors (H, m, s), got {got}")


def num_pilots_of(frames: Frames | GridFrames) -> int:
    """How many leading symbols are 1 in every frame, as a `Scenario`'s pilots are; at least one.

    Where 1 also occurs among the data, only the first symbol is surely a pilot.
    """
    ones = frames.symbols.flatten(0, -2) == 1
    count = int(ones.all(0).cumprod(0).sum())
    return 1 if ones[:, count:].any() else max(count, 1)


def is_running(trainer: lightning.Trainer | None) -> bool:
    """Modules keep their trainer when it has finished."""
    return trainer is not None and trainer.state.status == "running"
