"""The LightningDataModule: frames of H, m and s, kept apart for training, validation and test."""

import os
from dataclasses import replace
from functools import cached_property
from typing import Any

import lightning
import torch

from dmatorch._core.checks import check_count, check_non_negative
from dmatorch._core.limits import check_limit
from dmatorch._core.random import Stream, generator_for
from dmatorch.files import Examples
from dmatorch.files.hardware import read_dma
from dmatorch.receivers.priors import TrainedFor, checked_waveguide
from dmatorch.system import ResourceGrid, Scenario
from dmatorch.system.channels import ChannelSource, IIDChannels, RecordedChannels
from dmatorch.system.hardware import DMA
from dmatorch.training import _sources
from dmatorch.training._augment import AugmentedChannels
from dmatorch.training._batches import HeldOutBatches, TrainingBatches, on_cpu
from dmatorch.training._config import noting_keywords
from dmatorch.training._estimates import denoised, describe_noise, without_waveguide
from dmatorch.training._history import fingerprints, sketches
from dmatorch.training._layout import frame_layout
from dmatorch.training._resume import check_same_run, signature
from dmatorch.training._split import split

_EXAMPLES = 32768


class FrameDataModule(lightning.LightningDataModule):
    """Yields `Frames` of H, m and s; the training step makes y, so that F gets its gradient.

    Recorded channels are split in order: training, then validation, then test. Repeated
    snapshots of one channel stay in one part. A batch depends only on the seed, the rank and the
    step, so ranks differ and a resumed run repeats nothing. The parts are `training_scenario`,
    `validation_scenario` and `test_scenario`, and `description` gives the setting in words.

    Args:
        channels: "iid", "clustered", a file of H `(frames, K, N)`, a result of `dmatorch
            estimate`, or a `ChannelSource`.
        array: a file that describes the array, or a `DMA`. F is trained through it, and it sets
            the shape, spacing, carrier, subcarriers and waveguide.
        shape: D waveguides of L elements. By default 4 × 4 for a model; for given channels,
            square if N is a square number and otherwise one waveguide.
        spacing: between elements, in wavelengths: one number, or (between waveguides, along a
            waveguide). 0.5 by default.
        carrier_frequency: in hertz; 28e9 by default.
        pitch: the distance between elements along the nominal waveguide, in metres. By default
            it follows from `spacing`.
        num_chains: radio chains, each of which sums its own share of the elements; 1 by default.
        num_subcarriers: K for "iid" and "clustered"; 8 by default.
        waveguide: "nominal" for the urban setting's m, "random" for the paper's, a file or a
            tensor. By default random for i.i.d. channels and otherwise nominal. For a result of
            `dmatorch estimate` it names the m that is already in the channels.
        num_symbols: T.
        num_pilots: how many of the first symbols are pilots.
        qam_order: the data's constellation.
        num_users: U. Given this or `grid`, the frames are OFDM frames with data on every
            subcarrier, and a new receiver is an `OFDMReceiver`.
        grid: where their pilots are: "block" (the default), "comb" or a `ResourceGrid`.
        grid_options: keywords of `ResourceGrid.block` or `comb`, such as `pilot_symbols`.
        power_spread_db: how far the weakest user lies below the strongest.
        max_frequency_offset: each user's offset is uniform within ± this many turns a symbol;
            above 0, a new receiver estimates it.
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
        bottom_up: the file counts the waveguides from the bottom, as DeepMIMO does; this needs
            `shape`.
        seed: fixes every frame.
    """

    _stated: tuple[str, ...]

    @noting_keywords
    def __init__(
        self,
        channels: str | os.PathLike | ChannelSource = "iid",
        *,
        array: str | os.PathLike | DMA | None = None,
        shape: tuple[int, int] | None = None,
        spacing: float | tuple[float, float] | None = None,
        carrier_frequency: float | None = None,
        pitch: float | None = None,
        num_chains: int | None = None,
        num_subcarriers: int | None = None,
        waveguide: str | os.PathLike | torch.Tensor | None = None,
        num_symbols: int = 10,
        num_pilots: int = 1,
        qam_order: int = 64,
        num_users: int | None = None,
        grid: str | ResourceGrid | None = None,
        grid_options: dict[str, Any] | None = None,
        power_spread_db: float = 0.0,
        max_frequency_offset: float = 0.0,
        augment: bool = False,
        blend: float = 0.0,
        batch_size: int = 128,
        steps_per_epoch: int = 100,
        num_validation_frames: int | None = None,
        num_test_frames: int | None = None,
        variable: str | None = None,
        axes: str = "BKN",
        column_first: bool = False,
        bottom_up: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.batch_size = check_limit("batch_size", batch_size, "batch")
        self.steps_per_epoch = check_limit("steps_per_epoch", steps_per_epoch, "steps")
        self.seed = check_count("seed", seed, minimum=0)
        count = 1000 if num_validation_frames is None else num_validation_frames
        self._num_validation = check_limit("num_validation_frames", count, "frames")
        self._augmentation = {"augment": bool(augment), "blend": check_non_negative("blend", blend)}
        with on_cpu():
            self.dma = array if array is None or isinstance(array, DMA) else read_dma(array)
            examples = None
            if isinstance(channels, str | os.PathLike) and channels not in ("iid", "clustered"):
                order = {"column_first": column_first, "bottom_up": bottom_up}
                named = axes if "axes" in self._stated else None
                examples = _sources.read_file(
                    channels, variable, named, getattr(self.dma, "shape", shape), order
                )
                channels = RecordedChannels(examples.channels)
            self._geometry = _sources.resolve_geometry(
                channels,
                self.dma,
                shape=shape,
                spacing=spacing,
                carrier_frequency=carrier_frequency,
            )
            self.shape, self.spacing = self._geometry.shape, self._geometry.spacing
            source = _sources.resolve_source(channels, self._geometry, num_subcarriers, self.dma)
            layout = frame_layout(
                source.num_subcarriers,
                num_symbols=num_symbols,
                num_pilots=num_pilots,
                qam_order=qam_order,
                grid=grid,
                num_users=num_users,
                grid_options=grid_options,
                power_spread_db=power_spread_db,
                max_frequency_offset=max_frequency_offset,
            )
            scenario = Scenario(channels=source, **layout)
            scenario, examples, origin = self._behind_waveguide(
                scenario, examples, waveguide, pitch
            )
            self.dma = _sources.completed(self.dma, self._geometry, scenario.waveguide, num_chains)
            self.description = _sources.describe(scenario, self._geometry, origin, self.dma)
            self.trained_for: TrainedFor = replace(self.trained_for, setting=self.description)
            self._divide(scenario, examples, num_validation_frames, num_test_frames)

    def _behind_waveguide(
        self,
        scenario: Scenario,
        examples: Examples | None,
        waveguide: _sources.Waveguide,
        pitch: float | None,
    ) -> tuple[Scenario, Examples | None, str]:
        """Settle m, which estimated channels hold already, and note what was only assumed."""
        geometry, source = self._geometry, scenario.channels
        iid = isinstance(source, IIDChannels)
        m, origin = _sources.resolve_waveguide(waveguide, pitch, geometry, self.dma, iid=iid)
        stated, known = any(value is not None for value in (waveguide, pitch, self.dma)), m
        if examples is not None and examples.effective:
            if not stated:
                m = known = examples.waveguide
                origin, stated = "the file's", True
            if examples.waveguide is None:
                examples = replace(examples, waveguide=m)
            if examples.waveguide is not None:
                source = RecordedChannels(without_waveguide(examples.channels, examples.waveguide))
            elif waveguide is not None:
                raise ValueError("these channels are G, which holds a waveguide already")
            else:
                m, origin = torch.ones(source.num_elements) + 0j, "G holds an unknown"
        scenario = replace(scenario, channels=source, waveguide=m)
        _sources.warn_of_gain(known, geometry)
        known = None if known is None else checked_waveguide(known, source.num_elements)
        self.trained_for = TrainedFor(shape=self.shape, waveguide=known)
        self.assumed = ("shape",) * geometry.assumed + ("waveguide",) * (not stated)
        return scenario, examples, origin

    def _divide(
        self,
        scenario: Scenario,
        examples: Examples | None,
        num_validation: int | None,
        num_test: int | None,
    ) -> None:
        """Make the three parts. A model serves all of them, by separate streams."""
        source = scenario.channels
        parts: list[Scenario | None] = [scenario] * 3
        if isinstance(source, RecordedChannels):
            indices, words = split(source.channels, num_validation, num_test)
            self._num_validation, self.description = len(indices[1]), f"{self.description}\n{words}"
            H, seen = source.channels, torch.cat(indices[:2])
            record = TrainedFor(frames=fingerprints(H[seen]), sketches=sketches(H[seen]))
            self.trained_for = self.trained_for.including(record)
            if examples is not None and examples.estimated:
                if (G := denoised(examples, indices[0], seen)) is not None:
                    H = H.index_copy(0, seen, without_waveguide(G, examples.waveguide))
                self.description += f"\n{describe_noise(examples, removed=G is not None)}"
            parts = [
                replace(scenario, channels=RecordedChannels(H[i], normalize=False))
                if len(i)
                else None
                for i in indices
            ]
        training, validation, self.test_scenario = parts
        assert training is not None
        assert validation is not None
        if self._augmentation["augment"]:
            mirror = scenario.waveguide is None or self.trained_for.waveguide is not None
            blend = self._augmentation["blend"]
            source = AugmentedChannels(training.channels, self.shape, blend=blend, mirror=mirror)
            training = replace(training, channels=source)
        self.training_scenario, self.validation_scenario = training, validation

    def example_channels(self) -> torch.Tensor:
        """Effective channels G `(frames, K, N)` from the training part, to fit a prior to."""
        training, generator = self.training_scenario, generator_for(self.seed, Stream.SET_UP)
        scenario = Scenario(channels=training.channels, waveguide=training.waveguide)
        with on_cpu():
            if isinstance(source := scenario.channels, RecordedChannels):
                frames = scenario.frames_for(source.channels, generator=generator)
            else:
                size = source.num_subcarriers * source.num_elements
                count = max(min(_EXAMPLES, 2**24 // size), 1024)
                frames = scenario.draw(count, generator=generator)
        return frames.effective_channel

    def train_dataloader(self) -> TrainingBatches:
        """New frames at every step."""
        return TrainingBatches(self, self.training_scenario)

    def val_dataloader(self) -> HeldOutBatches:
        """The same frames every time, each on exactly one rank; spare ranks get empty batches."""
        scenario = self.validation_scenario
        return HeldOutBatches(self, scenario, Stream.VALIDATION_FRAMES, self._num_validation)

    def test_dataloader(self) -> HeldOutBatches:
        """Likewise the test frames; of a channel model, as many as for validation."""
        if (scenario := self.test_scenario) is None:
            raise ValueError("there are no test frames, because num_test_frames is 0")
        return HeldOutBatches(self, scenario, Stream.TEST_FRAMES, self._num_validation)

    def state_dict(self) -> dict[str, Any]:
        """What must stay the same for a run to resume."""
        scenario = self.validation_scenario
        m, source = scenario.waveguide, scenario.channels
        seen = 0 if self.trained_for.frames is None else int(self.trained_for.frames.sum())
        return {
            "channels": f"{type(source).__name__} {seen % 2**32:08x}",
            "shape": list(self.shape),
            "num_subcarriers": source.num_subcarriers,
            "spacing": list(self.spacing),
            "carrier_frequency": self._geometry.carrier_frequency,
            "waveguide": "random" if m is None else f"{int(fingerprints(m[None, None])):x}",
            "waveguide gain": m if m is None else m.abs().mean().cpu(),
            "num_symbols": int(scenario.num_symbols),
            "num_pilots": int(scenario.num_pilots),
            "qam_order": scenario.constellation.order,
            "power_spread_db": float(scenario.power_spread_db),
            "max_frequency_offset": float(scenario.max_frequency_offset),
            "num_validation_frames": self._num_validation,
            "channels with parameters": self._signature,
            "batch_size": self.batch_size,
            "steps_per_epoch": self.steps_per_epoch,
            "seed": self.seed,
            **self._augmentation,
        }

    @cached_property
    def _signature(self) -> torch.Tensor | None:
        return signature(self.validation_scenario.channels)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.trainer is not None and self.trainer.state.fn == "fit":
            check_same_run("data", state_dict, self.state_dict())
