"""What a comparison is asked for, and the link that follows from it and from the receiver."""

import copy
import math
import os
import pkgutil
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from dmatorch._core.checks import check_device, check_positive
from dmatorch._core.limits import check_limit
from dmatorch.evaluation import Setting
from dmatorch.files import load_receiver
from dmatorch.files.hardware import read_dma
from dmatorch.receivers import OFDMReceiver, Receiver
from dmatorch.receivers.priors import BUILT_IN, ArrayPrior
from dmatorch.system import DMA, QAM, ResourceGrid
from dmatorch.system.channels import RecordedChannels
from dmatorch.training import default_shape

PRIORS = ("gaussian", "mixture", "geometric", "sbl", "somp", "paths", "polarsomp")
BASELINES = (*PRIORS, "als")

# The keywords of a link, by what they describe.
_FILE = {"variable", "axes", "column_first", "bottom_up"}
_SPLIT = {"num_validation_frames", "num_test_frames"}
_CLUSTERS = {"distance", "speed", "frame_interval"}
_GEOMETRY = {"shape", "spacing", "carrier_frequency"}
_WAVEGUIDE = {"waveguide", "pitch"}
_GRID = {"grid", "num_users", "grid_options"}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `compare_receivers`, with files read and a user's prior built.

    `link` holds those for `FrameDataModule`. Depths, SNRs and speeds are in order.
    """

    link: dict[str, Any]
    device: torch.device
    receiver: Any = None
    dma: DMA | None = None
    num_states: int | None = None
    num_iterations: Sequence[int] = ()
    rank_one: bool = True
    prior: Any = None
    baselines: Collection[str] | None = None
    code_rate: float = 0.5
    snr_db: Sequence[float] = range(0, 31, 5)
    phase_error: float = 0.0
    speed_kmh: Sequence[float] = ()
    coherence: float = math.inf
    num_runs: int = 2000
    num_steps: int = 500
    progress: bool = False

    def __post_init__(self) -> None:
        """Refuse a bad value before the training, not after it."""
        check_limit("num_runs", self.num_runs, "frames")
        check_limit("num_steps", self.num_steps, "steps")
        for depth in self.num_iterations:
            check_limit("num_iterations", depth, "depth")
        P = 1 if self.num_states is None else self.num_states
        for level in self.snr_db or [math.nan]:
            Setting(snr_db=level, num_states=P, phase_error=self.phase_error)
        if self.prior == "learned":
            raise ValueError("train the learned prior with `dmatorch fit`, and compare that")
        names = self.baselines
        if names is not None and (not names or not set(names) <= set(BASELINES)):
            raise ValueError(f"baselines must list some of {', '.join(BASELINES)}, got {names!r}")

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """What the user states comes first, then what the receiver brings, then the defaults."""
        found = _read({name: value for name, value in keywords.items() if value is not None})
        if "receiver" in found:
            found = _of_receiver(found["receiver"], found) | found
        elif (array := array_of(found.get("prior"))) is not None:
            found = _of_prior(array, array.waveguide, found) | found
        found = _defaults(found) | found
        own = {x.name: found.pop(x.name) for x in fields(cls) if x.name in found}
        return cls(link=found, **own)


def array_of(prior: Any) -> DMA | None:
    """The array that a prior was built for, or the built-in prior that it wraps."""
    parts = prior.modules() if isinstance(prior, nn.Module) else ()
    return next((part.dma for part in parts if isinstance(part, ArrayPrior)), None)


def _read(stated: dict[str, Any]) -> dict[str, Any]:
    """The stated keywords, each in the one form that the rest takes."""
    for name in stated.keys() & {"num_iterations", "snr_db", "speed_kmh"}:
        stated[name] = sorted(set(np.atleast_1d(stated[name]).tolist()))
    if speeds := stated.get("speed_kmh"):
        if "speed" in stated:
            raise ValueError("give speed_kmh to sweep the speed or speed to fix it, not both")
        stated["speed"] = (speeds[0] / 3.6, speeds[-1] / 3.6)
    if "num_elements" in stated:
        if "shape" in stated:
            raise ValueError("give the array's shape or its number of elements, not both")
        N = check_limit("num_elements", stated.pop("num_elements"), "elements")
        stated["shape"] = default_shape(N)
    if (dma := stated.get("dma")) is not None:
        stated["array"] = stated["dma"] = dma if isinstance(dma, DMA) else read_dma(dma)
    if stated.get("prior") not in (None, *BUILT_IN):
        stated["prior"] = _own_prior(stated["prior"], stated.get("seed", 0))
    if isinstance(path := stated.get("receiver"), str | os.PathLike):
        prior = stated.pop("prior") if isinstance(stated.get("prior"), nn.Module) else None
        stated["receiver"] = load_receiver(path, prior=prior)
    if not isinstance(receiver := stated.get("receiver"), Receiver | None):
        kind = type(receiver).__name__
        raise TypeError(f"receiver must be a layer of dmatorch or its file, got {kind}")
    H = stated.get("channels")
    holder = H if receiver is None else receiver.sensing.weights
    stated["device"] = check_device(stated.get("device", getattr(holder, "device", "cpu")))
    if isinstance(H, torch.Tensor | np.ndarray):
        stated["channels"] = RecordedChannels(H.cpu() if torch.is_tensor(H) else H)
    return stated


def _own_prior(prior: Any, seed: int) -> nn.Module:
    if isinstance(prior, nn.Module):
        return copy.deepcopy(prior)
    try:
        with torch.random.fork_rng(devices=[]):  # Its layers draw their start from torch's seed.
            torch.manual_seed(seed)
            built = pkgutil.resolve_name(str(prior))()
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"prior must be one of {', '.join(PRIORS)}, or the import path of a class or "
            f"function that takes no arguments; {prior!r} fails with: {error}"
        ) from error
    if not isinstance(built, nn.Module):
        raise ValueError(f"{prior} must give an nn.Module, got {type(built).__name__}")
    return built


def _defaults(found: Mapping[str, Any]) -> dict[str, Any]:
    """Those that suit the question."""
    usual: dict[str, Any] = {"channels": "iid", "batch_size": 64}
    moving = found.keys() & {"speed", "sequence_length"}
    if found.keys() & _GRID:
        usual |= {"channels": "clustered", "num_symbols": 14, "snr_db": range(-8, 11, 2)}
    if isinstance(grid := found.get("grid"), ResourceGrid):
        usual |= {"num_symbols": grid.num_symbols, "num_subcarriers": grid.num_subcarriers}
    if moving or len(found.get("num_iterations", ())) > 1:
        usual["snr_db"] = [10]
    if "coherence" in found:
        check_positive("coherence", found["coherence"])
        usual |= {"prior": "geometric", "num_runs": 200, "num_steps": 50}
        usual["snr_db"] = [-10, 0, 10, 20]
        if "num_users" in found and "grid" not in found:
            usual["num_symbols"] = found["num_users"]  # Pilots alone.
    if "distance" in found:
        usual |= {"prior": "paths", "num_runs": 200, "num_steps": 50}
    if moving:
        usual |= {"prior": "tracking", "sequence_length": 32, "num_runs": 32, "num_steps": 100}
    if "receiver" in found:
        usual["prior"] = found["receiver"].prior
    if found.get("prior", usual.get("prior")) is not None or found.keys() & _CLUSTERS:
        usual["channels"] = "clustered"
    return usual


def _of_receiver(receiver: Any, stated: Mapping[str, Any]) -> dict[str, Any]:
    """The link of its training, and what its parts say: one built in Python has no other record."""
    sensing, points, record = receiver.sensing, receiver.constellation, receiver.trained_for
    fixed = stated.keys() & {"num_states", "rank_one", "prior", *_GRID}
    if len(stated.get("num_iterations", ())) == 1:
        fixed.add("num_iterations")
    if stated.get("num_chains", sensing.num_chains) != sensing.num_chains:
        fixed.add("num_chains")
    if fixed:
        raise ValueError(f"{min(fixed)} is fixed by the receiver; leave it out")
    if isinstance(receiver.dma, DMA):
        stated = {"array": receiver.dma, **stated}
    link, own = _trained_link(record.link or {}, stated), {"array": stated.get("array")}
    if points is not None:
        if (order := stated.get("qam_order", points.order)) != points.order:
            raise ValueError(f"the receiver decides on {points}, not on {order}-QAM")
        link["qam_order"] = points.order if isinstance(points, QAM) else 4
    if isinstance(receiver, OFDMReceiver):
        link["grid"] = receiver.grid
    modelled = _is_model(stated.get("channels", link.get("channels", "iid")))
    if "array" not in stated:
        own["shape"] = record.shape or (default_shape(sensing.num_elements) if modelled else None)
    if receiver.prior is not None:
        array, m = array_of(receiver.prior), receiver.waveguide
        if "waveguide" in link and record.unit is None:  # It was not moved since its training.
            m = None
        elif m is None and array is not None:
            m = array.waveguide
        own |= _of_prior(array, m, stated)
    if "waveguide" in own:
        link.pop("pitch", None)
    if modelled and getattr(own["array"], "frequencies", None) is None:
        K = getattr(receiver.prior, "num_subcarriers", None)
        own["num_subcarriers"] = sensing.num_subcarriers or K
    return link | {name: value for name, value in own.items() if value is not None}


def _of_prior(dma: DMA | None, m: torch.Tensor | None, stated: Mapping[str, Any]) -> dict[str, Any]:
    """A prior's array and waveguide, as far as the `stated` options bring none of their own."""
    own: dict[str, Any] = {}
    if dma is not None and "array" not in stated:
        if dma.frequencies is not None:
            own["array"] = dma
        elif getattr(stated.get("channels"), "dma", None) is None:
            own = {name: getattr(dma, name) for name in _GEOMETRY}
    if m is not None and not _states_waveguide({**own, **stated}):
        own["waveguide"] = m.cpu()
    return own


def _trained_link(link: Mapping[str, Any], stated: Mapping[str, Any]) -> dict[str, Any]:
    """A record of training, without the parts that the `stated` options replace."""
    trained_on, replaced = link.get("channels"), set(_GRID)
    channels = stated.get("channels", trained_on)
    if (
        link
        and "channels" not in stated
        and not (_is_model(channels) or os.path.isfile(channels or ""))
    ):
        raise ValueError(
            f"the receiver was trained on {channels or 'channels of your own'}, which cannot be "
            "found; give them with --channels, or name a --model to test it on"
        )
    if not isinstance(channels, str | os.PathLike) or os.path.abspath(channels) != trained_on:
        replaced |= _FILE | _SPLIT
    if channels != "clustered":
        replaced |= _CLUSTERS
    if not _is_model(channels):
        replaced.add("num_subcarriers")
    if "array" in stated:
        replaced |= {"num_chains", *_GEOMETRY, *_WAVEGUIDE}
    if _states_waveguide(stated):
        replaced |= _WAVEGUIDE
    return {name: value for name, value in link.items() if name not in replaced}


def _is_model(channels: Any) -> bool:
    return isinstance(channels, str) and channels in ("iid", "clustered")


def _states_waveguide(stated: Mapping[str, Any]) -> bool:
    arrays = stated.get("array"), getattr(stated.get("channels"), "dma", None)
    in_array = any(getattr(array, "waveguide", None) is not None for array in arrays)
    return in_array or bool(stated.keys() & _WAVEGUIDE)
