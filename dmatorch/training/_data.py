"""The LightningDataModule: from plain options to one array and three parts of frames."""

import math
import os
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import lightning
import torch

from dmatorch._core.checks import check_count, check_non_negative, check_shape
from dmatorch._core.limits import check_limit
from dmatorch._core.random import Stream, generator_for, on_cpu
from dmatorch.files import Examples, check_waveguide_file, read_examples, read_weights
from dmatorch.files.hardware import read_dma
from dmatorch.receivers.priors import TrainedFor, checked_waveguide
from dmatorch.system import DMA, QAM, ResourceGrid, Scenario, as_dma, nominal_waveguide
from dmatorch.system.channels import ChannelSource, ClusteredChannels, IIDChannels, RecordedChannels
from dmatorch.training._batches import HeldOutBatches, TrainingBatches
from dmatorch.training._recorded import (
    AugmentedChannels,
    denoised,
    frame_hashes,
    split,
    without_waveguide,
)
from dmatorch.training._resume import check_same_run, plain

MODELS = ("iid", "clustered")
_GRIDS: dict[str, Any] = {"block": ResourceGrid.block, "comb": ResourceGrid.comb}
_EXAMPLES = 32768
_MOST_GAIN_DB = 3
# The options that say what a frame is, what a model draws, how a file is read, and how a run goes.
_OF_FRAMES = ["num_symbols", "num_pilots", "qam_order", "power_spread_db", "max_frequency_offset"]
_OF_FRAMES += ["sequence_length", "frame_phase", "pitch", "grid_options"]
OF_CLUSTERS = ("distance", "speed", "frame_interval")
_ORDER = ("column_first", "bottom_up")
_OF_FILE = ("variable", "axes", *_ORDER, "num_validation_frames", "num_test_frames")
_OF_RUN = ("augment", "blend", "batch_size", "steps_per_epoch", "seed")
_IN_WORDS = {
    "sequence_length": "Sequences of {} frames",
    "distance": "Sources {} m away",
    "speed": "Users move at {} m/s",
    "frame_interval": "Frames are {} s apart",
    "frame_phase": "Each frame has an unknown phase",
}
# What makes a DMA's samples other than F applied to G, under unit noise.
_EFFECTS = ("quality_factor", "group_index", "coupling", "responses", "arc", "table")


@dataclass(eq=False, repr=False)
class FrameDataModule(lightning.LightningDataModule):
    """Yields `Frames` of H, m and s; the training step makes y, so that F gets its gradient.

    Recorded channels are split in order: training, then validation, then test. Repeated
    snapshots of one channel stay in one part. A batch depends only on the seed, the rank and the
    step, so ranks differ and a resumed run repeats nothing. The parts are `training_scenario`,
    `validation_scenario` and `test_scenario`. `dma` is the array that the options describe, and
    `description` gives the setting in words.

    Args:
        channels: "iid", "clustered", a file of H `(frames, K, N)`, a result of `dmatorch
            estimate`, or a `ChannelSource`, which brings its array if it has one.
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
        waveguide: "nominal" for the urban setting's m, "random" for the paper's, a file, a tensor
            or a list of [real, imaginary]. By default random for i.i.d. channels and otherwise
            nominal. For a result of `dmatorch estimate` it names the m that is in the channels.
        distance: the nearest and farthest source of "clustered" channels, in metres. By default
            all are in the far field.
        sequence_length: train through sequences of this many frames, with the receiver's belief
            handed on. Batches and held-out sets then count sequences.
        speed: of the users of "clustered" sequences in m/s: one number, or (lowest, highest).
        frame_interval: the seconds between their frames.
        frame_phase: give each frame an unknown phase, as free oscillators do.
        num_symbols: T.
        num_pilots: how many of the first symbols are pilots.
        qam_order: the data's constellation; 64 by default, and 16 on a grid.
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
        axes: the file's axis order; "BKN" by default, and "BTKN" for sequences.
        column_first: the file counts elements across the waveguides first, as Sionna does; this
            needs `shape`.
        bottom_up: the file counts the waveguides from the bottom, as DeepMIMO does; this needs
            `shape`.
        seed: fixes every frame.
    """

    channels: str | os.PathLike | ChannelSource = "iid"
    _: KW_ONLY
    array: str | os.PathLike | DMA | None = None
    shape: tuple[int, int] | None = None
    spacing: float | tuple[float, float] | None = None
    carrier_frequency: float | None = None
    pitch: float | None = None
    num_chains: int | None = None
    num_subcarriers: int | None = None
    waveguide: str | os.PathLike | list[list[float]] | torch.Tensor | None = None
    distance: tuple[float, float] | None = None
    sequence_length: int | None = None
    speed: float | tuple[float, float] | None = None
    frame_interval: float | None = None
    frame_phase: bool = False
    num_symbols: int = 10
    num_pilots: int = 1
    qam_order: int | None = None
    num_users: int | None = None
    grid: str | ResourceGrid | None = None
    grid_options: dict[str, Any] | None = None
    power_spread_db: float = 0.0
    max_frequency_offset: float = 0.0
    augment: bool = False
    blend: float = 0.0
    batch_size: int = 128
    steps_per_epoch: int = 100
    num_validation_frames: int | None = None
    num_test_frames: int | None = None
    variable: str | None = None
    axes: str | None = None
    column_first: bool = False
    bottom_up: bool = False
    seed: int = 0

    @on_cpu()
    def __post_init__(self) -> None:
        super().__init__()
        check_limit("batch_size", self.batch_size, "batch")
        check_limit("steps_per_epoch", self.steps_per_epoch, "steps")
        check_count("seed", self.seed, minimum=0)
        check_non_negative("blend", self.blend)
        count = 1000 if self.num_validation_frames is None else self.num_validation_frames
        self._num_validation = check_limit("num_validation_frames", count, "frames")
        if self.sequence_length is not None:
            check_limit("sequence_length", self.sequence_length, "depth")
            if self.augment:
                raise ValueError("augment is for single frames; turn it off for sequences")

        array = self.array if isinstance(self.array, DMA | None) else read_dma(self.array)
        examples = self._read(array)
        channels = self.channels if examples is None else RecordedChannels(examples.channels)
        dma = self._geometry(array, channels)
        m, origin = self._response(dma, channels, examples)
        if examples is not None and examples.effective:  # G holds an m already.
            if examples.waveguide is None:
                examples = replace(examples, waveguide=m)
            if examples.waveguide is None:
                origin = "unknown"
            channels = without_waveguide(examples.channels, examples.waveguide)
        self.dma = as_dma(dma, waveguide=m)
        if m is not None and _gain_db(m) > _MOST_GAIN_DB:
            raise ValueError(
                f"the waveguide response has a mean power of {_gain_db(m):+.1f} dB, which would "
                "add to every nominal SNR; give one that is scaled to at most 0 dB"
            )
        applied = torch.ones(dma.num_elements, dtype=torch.complex64) if origin == "unknown" else m
        scenario = self._scenario(self._source(channels), applied)
        self.shape, self.spacing = dma.shape, dma.spacing
        self.qam_order, self.num_symbols = scenario.constellation.order, scenario.num_symbols

        self.description = self._describe(scenario, origin)
        link = self._link(scenario, origin, from_file=examples is not None)
        stated = {name: value for name, value in link.items() if value is not None}
        self.trained_for = TrainedFor(
            shape=dma.shape, waveguide=m, setting=self.description, link=stated
        )
        self._divide(scenario, examples)
        self._settings = link | self._fingerprints(self.validation_scenario)

    @property
    def hardware(self) -> DMA | None:
        """The DMA that F is sent through; None for ideal elements on one chain."""
        dma = self.dma
        ideal = (dma.num_chains, dma.chain_noise, dma.element_noise) == (1, 1, 0)
        ideal &= all(getattr(dma, name) is None for name in _EFFECTS)
        return None if ideal and self.array is None else dma

    def _read(self, array: DMA | None) -> Examples | None:
        if isinstance(self.channels, ChannelSource) or self.channels in MODELS:
            return None
        if not isinstance(self.channels, str | os.PathLike):
            raise TypeError(
                "channels must be 'iid', 'clustered', a file or a ChannelSource, got "
                f"{type(self.channels).__name__}; RecordedChannels makes a source from an array"
            )
        shape = self.shape if array is None else array.shape
        order = {name: shape for name in _ORDER if getattr(self, name)}
        if order and shape is None:
            raise ValueError(f"{next(iter(order))} needs the array's shape")
        axes = self.axes or (None if self.sequence_length is None else "BTKN")
        return read_examples(self.channels, self.variable, axes=axes, **order)

    def _geometry(self, array: DMA | None, channels: Any) -> DMA:
        """The one array of `array`, the channels and the keywords, which must all agree."""
        if (own := getattr(channels, "dma", None)) is not None:
            array = own if array is None else array.joined(own)
        N = getattr(channels, "num_elements", None)
        # A default is no reason to change what a given prior was trained for.
        self.assumed = {"shape"} if array is None and self.shape is None else set()
        shape = default_shape(N or 16) if self.shape is None else check_shape(self.shape)
        if array is not None and self.shape is not None and shape != array.shape:
            raise ValueError(f"the array has shape {array.shape}, not {shape}; leave out shape")
        dma = as_dma(array or shape, spacing=self.spacing, carrier_frequency=self.carrier_frequency)
        if N not in (None, dma.num_elements):
            D, L = dma.shape
            raise ValueError(f"the channels have N = {N} elements, which is not {D} x {L}")
        if self.num_chains in (None, dma.num_chains):
            return dma
        if self.array is not None or dma.num_chains > 1:
            raise ValueError(f"the array has {dma.num_chains} chain(s), not {self.num_chains}")
        return dma.replace(num_chains=self.num_chains)

    def _response(
        self, dma: DMA, channels: Any, examples: Examples | None
    ) -> tuple[torch.Tensor | None, str]:
        """The waveguide's m, or None for a random one in each frame, and where it comes from."""
        m, own = self.waveguide, dma.waveguide
        if self.pitch is not None:
            if m not in (None, "nominal"):
                raise ValueError("pitch describes the nominal waveguide; leave out waveguide")
            m = "nominal"
        if m is None:
            own = getattr(channels, "waveguide", None) if own is None else own
            if own is not None or self.array is not None:
                own = torch.ones(dma.num_elements) if own is None else own.detach()
                return own.to("cpu", torch.complex64), "the array's"
            if examples is not None and examples.effective:
                return examples.waveguide, "the file's"
            self.assumed.add("waveguide")
            m = "random" if channels == "iid" or isinstance(channels, IIDChannels) else "nominal"
        if isinstance(m, list | tuple):
            m = torch.tensor([complex(*pair) for pair in m], dtype=torch.complex64)
        if isinstance(m, torch.Tensor):
            return checked_waveguide(m, dma.num_elements), "a given"
        if m == "nominal":
            along, carrier = dma.spacing[1], dma.carrier_frequency
            return nominal_waveguide(dma.shape, along, carrier, self.pitch), "the nominal"
        if m != "random":
            check_waveguide_file(m)
            return read_weights(m, ("waveguide", "m"), ndim=1).to(torch.complex64), "a given"
        if own is not None or self.array is not None:
            raise ValueError("the array has a waveguide of its own; leave out waveguide")
        return None, "random"

    def _source(self, channels: Any) -> ChannelSource:
        options = {name: getattr(self, name) for name in OF_CLUSTERS}
        options = {name: value for name, value in options.items() if value is not None}
        if options and channels != "clustered":
            raise ValueError(
                f"{next(iter(options))} is an option of the channels 'clustered'; other channels "
                "are taken as they are, so leave it out"
            )
        if self.sequence_length is None and (moving := options.keys() - {"distance"}):
            raise ValueError(f"{min(moving)} describes sequences; set sequence_length too")
        K, band = self.num_subcarriers, self.dma.frequencies
        if channels == "iid":
            return IIDChannels(K, dma=self.dma)
        if channels == "clustered":
            return ClusteredChannels(self.dma, num_subcarriers=K, **options)
        for other in (K, None if band is None else len(band)):
            if other not in (None, channels.num_subcarriers):
                raise ValueError(
                    f"the channels have K = {channels.num_subcarriers} subcarriers, not the "
                    f"{other} of num_subcarriers or the array"
                )
        return channels

    def _scenario(self, source: ChannelSource, m: torch.Tensor | None) -> Scenario:
        grid: Any = self.grid
        U, options = self.num_users, self.grid_options or {}
        points: Any = None if self.qam_order is None else QAM(self.qam_order)
        if isinstance(grid, ResourceGrid):
            if options or U not in (None, grid.num_users):
                raise ValueError(f"grid is a whole {grid}; leave out num_users and grid_options")
        elif grid is not None or U is not None or options:
            if (grid := grid or "block") not in _GRIDS:
                raise ValueError(f"grid must be 'block', 'comb' or a ResourceGrid, got {grid!r}")
            sizes = 1 if U is None else U, source.num_subcarriers, self.num_symbols
            try:
                grid = _GRIDS[grid](*sizes, **options)
            except TypeError as error:
                raise ValueError(f"grid_options {options} cannot be used: {error}") from error
        return Scenario(
            channels=source,
            waveguide=m,
            random_waveguide=m is None,
            num_symbols=self.num_symbols,
            num_pilots=self.num_pilots,
            constellation=points,
            grid=grid,
            power_spread_db=self.power_spread_db,
            max_frequency_offset=self.max_frequency_offset,
            frame_phase=self.frame_phase,
        )

    def _describe(self, scenario: Scenario, origin: str) -> str:
        """The setting in words, so that no default is applied in silence."""
        source, dma, m = scenario.channels, self.dma, scenario.waveguide
        frame = f"T = {scenario.num_symbols} of which {scenario.num_pilots} pilot"
        text = "" if isinstance(source, RecordedChannels) else f"{type(source).__name__}: "
        text += (
            f"K = {source.num_subcarriers}, N = {dma.shape[0]} x {dma.shape[1]}, "
            f"{scenario.grid or frame}, {self.qam_order}-QAM, {origin} waveguide response"
        )
        if m is not None and origin != "unknown":
            text += f" of mean power {_gain_db(m):+.1f} dB"
        lines = [text]
        if scenario.grid is not None:
            lines.append(
                f"Users within {self.power_spread_db:g} dB, with frequency offsets up to "
                f"{self.max_frequency_offset:g} turn a symbol"
            )
        for name, words in _IN_WORDS.items():
            if (value := getattr(self, name)) is not None and value is not False:
                numbers = torch.as_tensor(value, device="cpu").reshape(-1).tolist()
                lines.append(words.format(" to ".join(f"{x:.4g}" for x in numbers)))
        if self.hardware is not None:
            return "\n".join([*lines, f"Through {dma}"])
        spacing = "Elements {:g} and {:g} wavelengths apart".format(*dma.spacing)
        return "\n".join([*lines, f"{spacing}, at {dma.carrier_frequency / 1e9:g} GHz"])

    def _link(self, scenario: Scenario, origin: str, from_file: bool) -> dict[str, Any]:
        """The options that make these frames again, as plain values. An object gives None."""
        link = {name: getattr(self, name) for name in (*_OF_FRAMES, *OF_CLUSTERS)}
        link["channels"] = self.channels if self.channels in MODELS else None
        if from_file:
            link["channels"] = os.path.abspath(str(self.channels))
            link |= {name: getattr(self, name) for name in _OF_FILE}
        for name in ("shape", "spacing", "carrier_frequency", "num_chains"):
            link[name] = getattr(self.dma, name)
        link["num_subcarriers"] = scenario.channels.num_subcarriers
        if scenario.grid is not None and not isinstance(self.grid, ResourceGrid):
            link |= {"grid": self.grid or "block", "num_users": scenario.num_users}
        link["waveguide"] = {"random": "random", "the nominal": "nominal"}.get(origin)
        if scenario.waveguide is not None and origin in ("a given", "the array's"):
            link["waveguide"] = torch.view_as_real(scenario.waveguide)
        return plain(link)

    def _fingerprints(self, scenario: Scenario) -> dict[str, Any]:
        """What a resumed run must share beyond the link. A file may move, but not change."""
        m, source, band = scenario.waveguide, scenario.channels, self.dma.frequencies
        seen = 0 if self.trained_for.frames is None else int(self.trained_for.frames.sum())
        found = {name: plain(getattr(self, name)) for name in _OF_RUN} | {
            "channels": f"{type(source).__name__} {seen % 2**32:08x}",
            "waveguide": "random" if m is None else f"{int(frame_hashes(m[None, None])):x}",
            "waveguide gain": m if m is None else m.abs().mean().cpu(),
            "frequencies": band if band is None else band - self.dma.carrier_frequency,
            "num_validation_frames": self._num_validation,
        }
        for name, value in getattr(source, "__dict__", {}).items():
            if isinstance(value, int | float | str | tuple | None):
                found[f"channels.{name.lstrip('_')}"] = str(value)
        return found

    def _divide(self, scenario: Scenario, examples: Examples | None) -> None:
        """Make the three parts. A model serves all of them, by separate streams."""
        self.training_scenario = self.validation_scenario = scenario
        self.test_scenario: Scenario | None = scenario
        if isinstance(scenario.channels, RecordedChannels):
            H = scenario.channels.channels
            if (self.sequence_length or 0) > (scenario.channels.sequence_length or 0):
                raise ValueError(
                    f"sequence_length is {self.sequence_length}, and the channels (sequences, "
                    f"frames, K, N) have the shape {tuple(H.shape)}"
                )
            parts, words = split(H, self.num_validation_frames, self.num_test_frames)
            self._num_validation, seen = len(parts[1]), torch.cat(parts[:2])
            self.description += f"\n{words}"
            hashes = frame_hashes(H[seen].flatten(0, -3)).unique()
            self.trained_for = replace(self.trained_for, frames=hashes)
            if examples is not None and examples.estimated:
                H, words = denoised(H, examples, parts[0], seen)
                self.description += f"\n{words}"
            self.training_scenario, self.validation_scenario, *test = (
                replace(scenario, channels=RecordedChannels(H[index], normalize=False))
                for index in parts
                if len(index)
            )
            self.test_scenario = test[0] if test else None
        if self.augment:
            mirror = scenario.waveguide is None or self.trained_for.waveguide is not None
            source = AugmentedChannels(
                self.training_scenario.channels, self.dma.shape, blend=self.blend, mirror=mirror
            )
            self.training_scenario = replace(scenario, channels=source)

    @on_cpu()
    def example_channels(self) -> torch.Tensor:
        """Effective channels G `(frames, K, N)` from the training part, to fit a prior to."""
        training, generator = self.training_scenario, generator_for(self.seed, Stream.SET_UP)
        source, m = training.channels, training.waveguide
        scenario = Scenario(channels=source, waveguide=m, random_waveguide=m is None)
        if isinstance(source, RecordedChannels):
            frames = scenario.frames_for(source.channels.flatten(0, -3), generator=generator)
        else:
            count = min(_EXAMPLES, 2**24 // (source.num_subcarriers * source.num_elements))
            frames = scenario.draw(max(count, 1024), generator=generator)
        return frames.effective_channel

    def train_dataloader(self) -> TrainingBatches:
        """New frames at every step."""
        return TrainingBatches(self, self.training_scenario)

    def val_dataloader(self) -> HeldOutBatches:
        """The same frames every time, each on exactly one rank; spare ranks get empty batches."""
        return HeldOutBatches(self, self.validation_scenario, Stream.VALIDATION_FRAMES)

    def test_dataloader(self) -> HeldOutBatches:
        """Likewise the test frames; of a channel model, as many as for validation."""
        if (scenario := self.test_scenario) is None:
            raise ValueError("there are no test frames, because num_test_frames is 0")
        return HeldOutBatches(self, scenario, Stream.TEST_FRAMES)

    def state_dict(self) -> dict[str, Any]:
        return dict(self._settings)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.trainer is not None and self.trainer.state.fn == "fit":
            check_same_run("data", state_dict, self._settings)


def default_shape(num_elements: int) -> tuple[int, int]:
    """A square array if the number allows it, and otherwise one waveguide."""
    side = math.isqrt(num_elements)
    return (side, side) if side * side == num_elements else (1, num_elements)


def _gain_db(m: torch.Tensor) -> float:
    return float(10 * m.abs().square().mean().log10())
