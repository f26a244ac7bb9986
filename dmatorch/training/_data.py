"""The LightningDataModule: frames of H, m and s, kept apart for training, validation and test."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities import rank_zero_warn

from dmatorch._core.checks import check_count, check_non_negative
from dmatorch._core.random import Stream, generator_for
from dmatorch.files import read_channels
from dmatorch.system import QAM, Frames, Scenario
from dmatorch.system.channels import (
    ChannelSource,
    RecordedChannels,
)
from dmatorch.training._augment import AugmentedChannels
from dmatorch.training._history import check_same_run, fingerprints
from dmatorch.training._sources import (
    describe,
    resolve_source,
    resolve_waveguide,
    split,
    warn_of_gain,
)

_VALIDATION_BATCH = 500
_EXAMPLES = 32768


class FrameDataModule(lightning.LightningDataModule):
    """Yields `Frames` of H, m and s; the training step makes y, so that F gets its gradient.

    Recorded channels are split in order: training, then validation, then test. A batch depends
    only on the seed, the rank and the step, so ranks differ and a resumed run repeats nothing.
    The parts are `training_scenario`, `validation_scenario` and `test_scenario`.

    Args:
        channels: "iid", "clustered", a file of H `(frames, K, N)`, or a `ChannelSource`.
        shape: D waveguides of L elements. By default 4 × 4 for a model; for given channels,
            square if N is a square number and otherwise one waveguide.
        num_subcarriers: K for "iid" and "clustered"; 8 by default.
        waveguide: "nominal" for the urban setting's m, "random" for the paper's, a file or a
            tensor. By default random for i.i.d. channels and otherwise nominal.
        num_symbols: T.
        num_pilots: how many of the first symbols are pilots.
        qam_order: the data's constellation.
        augment: mirror and tilt the training channels. Right for far-field channels of a uniform
            array; wrong for measurements that hold each element's own response.
        blend: with `augment`, add to half of the training channels a second one of this rms
            amplitude. It curbs overfitting at a very small P, and costs accuracy otherwise.
        batch_size: frames per step and rank.
        steps_per_epoch: steps between validations and checkpoints.
        num_validation_frames: by default a tenth of a recorded set, at most 1,000; or 1,000.
        num_test_frames: a recorded set's last frames, which training never sees; by default a
            fifth, at most 2,000.
        variable: the file's variable.
        axes: the file's axis order.
        column_first: the file counts elements across the waveguides first, as Sionna does; this
            needs `shape`.
        seed: fixes every frame.
    """

    def __init__(
        self,
        channels: str | os.PathLike | ChannelSource = "iid",
        *,
        shape: tuple[int, int] | None = None,
        num_subcarriers: int | None = None,
        waveguide: str | os.PathLike | torch.Tensor | None = None,
        num_symbols: int = 10,
        num_pilots: int = 1,
        qam_order: int = 64,
        augment: bool = False,
        blend: float = 0.0,
        batch_size: int = 128,
        steps_per_epoch: int = 100,
        num_validation_frames: int | None = None,
        num_test_frames: int | None = None,
        variable: str | None = None,
        axes: str = "BKN",
        column_first: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.batch_size = check_count("batch_size", batch_size)
        self.steps_per_epoch = check_count("steps_per_epoch", steps_per_epoch)
        self.seed = check_count("seed", seed, minimum=0)
        if isinstance(channels, str | os.PathLike) and channels not in ("iid", "clustered"):
            if column_first and shape is None:
                raise ValueError("column_first needs the array's shape")
            order = shape if column_first else None
            found = read_channels(channels, variable, axes=axes, column_first=order)
            if found.skipped:
                rank_zero_warn(f"{channels}: skipped {found.skipped} all-zero users")
            channels = RecordedChannels(found.channels)
        source, self.shape = resolve_source(channels, shape, num_subcarriers)
        scenario = Scenario(
            channels=source,
            waveguide=resolve_waveguide(waveguide, source, self.shape),
            num_symbols=num_symbols,
            num_pilots=num_pilots,
            constellation=QAM(qam_order),
        )
        warn_of_gain(scenario.waveguide, self.shape)
        training, validation, test = split(source, num_validation_frames, num_test_frames)
        recorded = [p.channels for p in (training, validation) if isinstance(p, RecordedChannels)]
        self._seen = torch.cat([torch.zeros(0, dtype=torch.int64), *map(fingerprints, recorded)])
        blend = check_non_negative("blend", blend)
        self._augmentation = {"augment": bool(augment), "blend": blend}
        self._waveguide_named = waveguide is not None
        self._description = describe(scenario, self.shape, (training, validation, test))
        if augment:
            training = AugmentedChannels(training, self.shape, blend=blend)
        self.training_scenario = replace(scenario, channels=training)
        self.validation_scenario = replace(scenario, channels=validation)
        self.test_scenario = None if test is None else replace(scenario, channels=test)
        count = 1000 if num_validation_frames is None else num_validation_frames
        self._num_validation = check_count("num_validation_frames", count)
        if isinstance(validation, RecordedChannels):
            self._num_validation = len(validation)

    def example_channels(self) -> torch.Tensor:
        """Effective channels G `(frames, K, N)` from the training part, to fit a prior to."""
        scenario, generator = self.training_scenario, generator_for(self.seed, Stream.SET_UP)
        if isinstance(scenario.channels, RecordedChannels):
            frames = scenario.frames_for(scenario.channels.channels, generator=generator)
        else:
            size = scenario.channels.num_subcarriers * scenario.channels.num_elements
            frames = scenario.draw(max(min(_EXAMPLES, 2**24 // size), 1024), generator=generator)
        return frames.effective_channel

    def train_dataloader(self) -> "_Batches":
        """New frames at every step."""
        drawn = 0

        def batches() -> Iterator[Frames]:
            nonlocal drawn
            if self.trainer is not None:
                drawn = self.trainer.global_step * self.trainer.accumulate_grad_batches
            for _ in range(self.steps_per_epoch):
                generator = generator_for(self.seed, Stream.TRAINING_FRAMES, self._rank()[0], drawn)
                drawn += 1
                yield self.training_scenario.draw(self.batch_size, generator=generator)

        return _Batches(batches, self.steps_per_epoch, self.training_scenario.num_pilots)

    def val_dataloader(self) -> "_Batches":
        """The same frames every time, each on exactly one rank; spare ranks get empty batches."""
        total = self._num_validation
        return self._held_out(self.validation_scenario, total, Stream.VALIDATION_FRAMES)

    def test_dataloader(self) -> "_Batches":
        """Likewise the test frames; of a channel model, as many as for validation."""
        if (scenario := self.test_scenario) is None:
            raise ValueError("there are no test frames, because num_test_frames is 0")
        source = scenario.channels
        total = len(source) if isinstance(source, RecordedChannels) else self._num_validation
        return self._held_out(scenario, total, Stream.TEST_FRAMES)

    def _held_out(self, scenario: Scenario, total: int, stream: Stream) -> "_Batches":
        rank, num_ranks = self._rank()
        length = math.ceil(total / (_VALIDATION_BATCH * num_ranks))

        def batches() -> Iterator[Frames]:
            for index in range(rank, length * num_ranks, num_ranks):
                start = index * _VALIDATION_BATCH
                size = max(min(_VALIDATION_BATCH, total - start), 0)
                generator = generator_for(self.seed, stream, index)
                if isinstance(scenario.channels, RecordedChannels):
                    H = scenario.channels.channels[start : start + size]
                else:
                    H = scenario.channels.sample(max(size, 1), generator=generator)[:size]
                yield scenario.frames_for(H, generator=generator)

        return _Batches(batches, length, scenario.num_pilots)

    def state_dict(self) -> dict[str, Any]:
        """What must stay the same for a run to resume."""
        scenario = self.validation_scenario
        m = scenario.waveguide
        return {
            "channels": f"{type(scenario.channels).__name__} {int(self._seen.sum()) % 2**32:08x}",
            "shape": list(self.shape),
            "num_subcarriers": scenario.channels.num_subcarriers,
            "waveguide": "random" if m is None else f"{int(fingerprints(m[None, None])):x}",
            "num_symbols": int(scenario.num_symbols),
            "num_pilots": int(scenario.num_pilots),
            "qam_order": scenario.constellation.order,
            "num_validation_frames": self._num_validation,
            "batch_size": self.batch_size,
            "steps_per_epoch": self.steps_per_epoch,
            "seed": self.seed,
            **self._augmentation,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.trainer is not None and self.trainer.state.fn == "fit":
            check_same_run("data", state_dict, self.state_dict())

    def _rank(self) -> tuple[int, int]:
        if self.trainer is None:
            if torch.distributed.is_available() and torch.distributed.is_initialized():
                return torch.distributed.get_rank(), torch.distributed.get_world_size()
            return 0, 1
        return self.trainer.global_rank, self.trainer.world_size


class _Batches:
    """Whole batches. Not a DataLoader, so that Lightning adds no sampler that pads them."""

    def __init__(
        self, batches: Callable[[], Iterator[Frames]], length: int, num_pilots: int
    ) -> None:
        self._batches, self._length, self.num_pilots = batches, length, num_pilots

    def __iter__(self) -> Iterator[Frames]:
        return self._batches()

    def __len__(self) -> int:
        return self._length
