"""What a comparison is asked for, and the link that follows from it and from the receiver."""

import copy
import os
import pkgutil
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
import torch

from dmatorch._core.checks import check_positive
from dmatorch._core.limits import check_limit
from dmatorch._core.paths import StrPath
from dmatorch.evaluation import Setting
from dmatorch.files import load_receiver
from dmatorch.files.hardware import read_dma
from dmatorch.receivers import OFDMReceiver, Receiver
from dmatorch.receivers.priors import BUILT_IN, ArrayPrior
from dmatorch.system import QAM, ResourceGrid
from dmatorch.system.channels import RecordedChannels
from dmatorch.system.hardware import DMA
from dmatorch.training import default_shape

PRIORS = ("gaussian", "mixture", "geometric", "sbl", "somp", "paths", "polarsomp")
BASELINES = (*PRIORS, "als")

# The keys of a receiver's `trained_for.link`, by what they describe.
_OF_FILE = (
    "variable",
    "axes",
    "column_first",
    "bottom_up",
    "num_validation_frames",
    "num_test_frames",
)
_OF_CLUSTERS = ("distance", "speed", "frame_interval")
_OF_WAVEGUIDE = ("waveguide", "pitch")
_OF_ARRAY = ("shape", "spacing", "carrier_frequency", "num_chains", *_OF_WAVEGUIDE)
_OF_GRID = ("grid", "num_users", "grid_options")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `compare_receivers`; `frames` holds those for `FrameDataModule`.

    None means not stated.
    """

    channels: Any = None
    receiver: torch.nn.Module | StrPath | None = None
    dma: DMA | StrPath | None = None
    num_states: int | None = None
    num_iterations: int | Sequence[int] | None = None
    rank_one: bool | None = None
    prior: str | torch.nn.Module | None = None
    baselines: Collection[str] | None = None
    code_rate: float | None = None
    snr_db: Sequence[float] | None = None
    phase_error: float | None = None
    speed_kmh: Sequence[float] | None = None
    coherence: float | None = None
    num_runs: int = 2000
    num_steps: int = 500
    device: str | torch.device | None = None
    progress: bool = False
    frames: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Refuse a bad value before the training, not after it."""
        check_limit("num_runs", self.num_runs, "frames")
        check_limit("num_steps", self.num_steps, "steps")
        for level in [10] if self.snr_db is None else list(self.snr_db) or [np.nan]:
            Setting(
                snr_db=float(level), num_states=32 if self.num_states is None else self.num_states
            )
        if self.coherence is not None:
            check_positive("coherence", self.coherence)
        if self.prior == "learned":
            raise ValueError("train the learned prior with `dmatorch fit`, and compare that")
        names = self.baselines
        if names is not None and (not names or not set(names) <= set(BASELINES)):
            raise ValueError(f"baselines must list some of {', '.join(BASELINES)}, got {names!r}")
        if self.receiver is not None and (fixed := self._new_receiver_options()):
            raise ValueError(f"{fixed[0]} is fixed by the receiver; leave it out")

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any], trained_on: Collection[str] = ()) -> Self:
        """With the defaults that suit the question; other keywords are the frames'.

        `trained_on` names the options of the link that a given receiver brings.
        """
        stated = {name: value for name, value in keywords.items() if value is not None}
        if "speed_kmh" in stated:
            if "speed" in stated:
                raise ValueError("give speed_kmh to sweep the speed or speed to fix it, not both")
            stated["speed_kmh"] = speeds = sorted(set(np.atleast_1d(stated["speed_kmh"]).tolist()))
            stated["speed"] = (speeds[0] / 3.6, speeds[-1] / 3.6)
        usual: dict[str, Any] = {}
        if "coherence" in stated:
            usual = {
                "prior": "geometric",
                "snr_db": (-10, 0, 10, 20),
                "num_runs": 200,
                "num_steps": 50,
            }
            if "num_users" in stated and "grid" not in stated:
                usual["num_symbols"] = stated["num_users"]  # Pilots alone.
        if "distance" in stated or "distance" in trained_on:
            usual |= {"prior": "paths", "num_runs": 200, "num_steps": 50}
        if stated.keys() & {"speed", "sequence_length"} or "sequence_length" in trained_on:
            usual |= {"prior": "tracking", "sequence_length": 32, "num_runs": 32, "num_steps": 100}
        if "receiver" in stated:
            usual = {name: x for name, x in usual.items() if name not in ("prior", *trained_on)}
        frames = usual | stated
        own = {x.name: frames.pop(x.name) for x in fields(cls) if x.name in frames}
        return cls(frames=frames, **own)

    @property
    def depths(self) -> list[int]:
        """The stated depths, in order."""
        if self.num_iterations is None:
            return []
        depths = np.atleast_1d(self.num_iterations).tolist()
        return sorted({check_limit("num_iterations", depth, "depth") for depth in depths})

    @property
    def has_own_prior(self) -> bool:
        """Whether `prior` is the user's module or its import path."""
        return self.prior is not None and self.prior not in BUILT_IN

    def own_prior(self) -> torch.nn.Module:
        """A new instance of the user's prior."""
        if isinstance(self.prior, torch.nn.Module):
            return copy.deepcopy(self.prior)
        try:
            prior = pkgutil.resolve_name(str(self.prior))()
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            raise ValueError(
                f"prior must be one of {', '.join(PRIORS)}, or the import path of a class or "
                f"function that takes no arguments; {self.prior!r} fails with: {error}"
            ) from error
        if not isinstance(prior, torch.nn.Module):
            raise ValueError(f"{self.prior} must give an nn.Module, got {type(prior).__name__}")
        return prior

    def given_receiver(self) -> Any:
        """The user's receiver, or None."""
        if isinstance(self.receiver, str | os.PathLike):
            return load_receiver(
                self.receiver, prior=self.own_prior() if self.has_own_prior else None
            )
        if not isinstance(self.receiver, Receiver | None):
            kind = type(self.receiver).__name__
            raise TypeError(f"receiver must be a layer of dmatorch or its file, got {kind}")
        return self.receiver

    def link(self, receiver: Any) -> dict[str, Any]:
        """The keywords of `FrameDataModule`, with `phase_error` and perhaps `code_rate`.

        What the user states comes first, then the link that the `receiver` was trained on, then
        the defaults.
        """
        stated = {"channels": self.channels, "array": self.dma, "phase_error": self.phase_error}
        stated = {name: x for name, x in (stated | dict(self.frames)).items() if x is not None}
        if (N := stated.pop("num_elements", None)) is not None:
            if "shape" in stated:
                raise ValueError("give the array's shape or its number of elements, not both")
            stated["shape"] = default_shape(check_limit("num_elements", N, "elements"))
        if isinstance(self.dma, str | os.PathLike):
            stated["array"] = read_dma(self.dma)
        if isinstance(H := self.channels, torch.Tensor | np.ndarray):
            stated["channels"] = RecordedChannels(H.cpu() if torch.is_tensor(H) else H)
        if receiver is not None:
            link = _link_of(receiver, stated) | stated
        elif "array" not in stated and (own := array_of(self.prior)) is not None:
            link = _geometry(own, stated) | stated
            if own.waveguide is not None and not _states_waveguide(stated):
                link["waveguide"] = own.waveguide.cpu()
        else:
            link = stated

        defaults: dict[str, Any] = {"channels": "iid", "batch_size": 64, "phase_error": 0.0}
        with_prior = self.prior is not None or getattr(receiver, "prior", None) is not None
        if with_prior or link.keys() & set(_OF_CLUSTERS):
            defaults["channels"] = "clustered"
        if link.keys() & _OF_GRID:
            defaults |= {"channels": "clustered", "num_symbols": 14}
        if isinstance(grid := link.get("grid"), ResourceGrid):
            defaults |= {"num_symbols": grid.num_symbols, "num_subcarriers": grid.num_subcarriers}
        return defaults | link

    def _new_receiver_options(self) -> list[str]:
        """The stated options that a given receiver would override."""
        loads_prior = self.has_own_prior and not isinstance(self.receiver, torch.nn.Module)
        stated = {
            "num_states": self.num_states is not None,
            "num_iterations": len(self.depths) == 1,
            "rank_one": self.rank_one is not None,
            "prior": self.prior is not None and not loads_prior,
        }
        stated |= {name: self.frames.get(name) is not None for name in _OF_GRID}
        return [name for name in stated if stated[name]]


def array_of(prior: Any) -> DMA | None:
    """The array that a prior was built for, or the built-in prior that it wraps."""
    parts = prior.modules() if isinstance(prior, torch.nn.Module) else ()
    return next((part.dma for part in parts if isinstance(part, ArrayPrior)), None)


def _geometry(dma: DMA, stated: Mapping[str, Any]) -> dict[str, Any]:
    """A prior's array as defaults, unless the `stated` channels bring an array of their own."""
    if getattr(stated.get("channels"), "dma", None) is not None:
        return {}
    return {name: getattr(dma, name) for name in ("shape", "spacing", "carrier_frequency")}


def _trained_link(receiver: Any, stated: Mapping[str, Any]) -> dict[str, Any]:
    """The link of the receiver's training, without the parts that the `stated` options replace."""
    link = dict(receiver.trained_for.link or {})
    if not link:
        return link
    trained_on, replaced = link.get("channels"), list(_OF_GRID)
    channels = stated.get("channels", trained_on)
    if "channels" not in stated and not (_is_model(channels) or os.path.isfile(channels or "")):
        raise ValueError(
            f"the receiver was trained on {channels or 'channels of your own'}, which cannot be "
            "found; give them with --channels, or name a --model to test it on"
        )
    is_file = isinstance(channels, str | os.PathLike) and not _is_model(channels)
    if not is_file or os.path.abspath(channels) != trained_on:
        replaced += _OF_FILE
    if channels != "clustered":
        replaced += _OF_CLUSTERS
    if not _is_model(channels):
        replaced.append("num_subcarriers")
    if "array" in stated or isinstance(receiver.dma, DMA):
        replaced += _OF_ARRAY
    if _states_waveguide(stated):
        replaced += _OF_WAVEGUIDE
    return {name: value for name, value in link.items() if name not in replaced}


def _link_of(receiver: Any, stated: Mapping[str, Any]) -> dict[str, Any]:
    """That link, and what the receiver's parts say: one built in Python has no other record."""
    link, own = _trained_link(receiver, stated), dict[str, Any]()
    sensing, prior = receiver.sensing, receiver.prior
    modelled = _is_model(stated.get("channels", link.get("channels", "iid")))
    array = stated.get("array", receiver.dma if isinstance(receiver.dma, DMA) else None)
    if stated.get("num_chains", sensing.num_chains) != sensing.num_chains:
        raise ValueError("num_chains is fixed by the receiver; leave it out")
    if (points := receiver.constellation) is not None:
        if (order := stated.get("qam_order", points.order)) != points.order:
            raise ValueError(f"the receiver decides on {points}, not on {order}-QAM")
        own["qam_order"] = points.order if isinstance(points, QAM) else 4
    if isinstance(receiver, OFDMReceiver):
        own["grid"] = receiver.grid
    shape, m = receiver.trained_for.shape, receiver.waveguide
    if (told := array_of(prior)) is not None:
        shape, m = told.shape, told.waveguide if m is None else m
        if array is None:
            own |= _geometry(told, stated)
            array = None if told.frequencies is None else told
    if modelled and getattr(array, "frequencies", None) is None:
        own["num_subcarriers"] = sensing.num_subcarriers or getattr(prior, "num_subcarriers", None)
    own["array"] = array
    if array is None:
        own["shape"] = shape or (default_shape(sensing.num_elements) if modelled else None)
    expects_other = "waveguide" not in link or receiver.trained_for.unit is not None
    if prior is not None and expects_other and not _states_waveguide({**stated, "array": array}):
        own["waveguide"] = None if m is None else m.cpu()
        link.pop("pitch", None)
    return link | {name: value for name, value in own.items() if value is not None}


def _is_model(channels: Any) -> bool:
    return isinstance(channels, str) and channels in ("iid", "clustered")


def _states_waveguide(stated: Mapping[str, Any]) -> bool:
    arrays = stated.get("array"), getattr(stated.get("channels"), "dma", None)
    in_array = any(getattr(array, "waveguide", None) is not None for array in arrays)
    return in_array or bool(stated.keys() & _OF_WAVEGUIDE)
