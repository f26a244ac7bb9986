"""One point of a sweep, and the methods that are compared at it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import torch

from dmatorch._core.checks import check_non_negative
from dmatorch._core.limits import check_limit
from dmatorch.analysis import Metric, Schedule
from dmatorch.receivers import Estimate
from dmatorch.system import Scenario, Sensing, as_sensing
from dmatorch.system.channels import IIDChannels

Weights = torch.Tensor | Sensing
AXES = {
    "snr_db": "SNR (dB)",
    "num_states": "Training states P",
    "num_symbols": "Symbols T",
    "num_subcarriers": "Subcarriers K",
    "num_elements": "Elements N",
    "num_iterations": "Iterations",
    "phase_error": "Phase error, standard deviation (rad)",
    "speed_kmh": "Speed (km/h)",
    "frame": "Frame",
}


@dataclass(frozen=True, kw_only=True)
class Setting:
    """The conditions of a Monte Carlo run. The defaults are the paper's sizes at 10 dB.

    Attributes:
        scenario: the channels, the waveguide and the frame format.
        snr_db: the SNR under `snr_convention`.
        snr_convention: "nominal" fixes the noise whatever F is; "received" scales it to each
            frame's power, as the paper does.
        num_states: P for methods whose F is drawn at random.
        num_iterations: for functions that build the methods from the setting.
        phase_error: the standard deviation, in radians, of errors in F's phases that are new in
            each frame and unknown to the receivers.
        num_frames: above 1, each run is a sequence of a moving user. Receivers hand their belief
            from frame to frame, and the second half of the frames is scored.
    """

    scenario: Scenario = field(default_factory=Scenario)
    snr_db: float = 10.0
    snr_convention: Literal["nominal", "received"] = "nominal"
    num_states: int = 32
    num_iterations: int = 2
    phase_error: float = 0.0
    num_frames: int = 1

    def __post_init__(self) -> None:
        if self.snr_convention not in ("nominal", "received"):
            raise ValueError(
                f"snr_convention must be 'nominal' or 'received', got {self.snr_convention!r}"
            )
        if not math.isfinite(self.snr_db) or abs(self.snr_db) > 200:
            raise ValueError(f"snr_db must lie between -200 and 200, got {self.snr_db!r}")
        check_limit("num_states", self.num_states, "states")
        least = int(self.scenario.grid is None)  # On a grid, 0 is from the pilots alone.
        check_limit("num_iterations", self.num_iterations, "iterations", minimum=least)
        check_limit("num_frames", self.num_frames, "symbols")
        check_non_negative("phase_error", self.phase_error)

    @property
    def num_elements(self) -> int:
        """N."""
        return self.scenario.channels.num_elements


def quantity(setting: Setting, axis: str, claimed: Any) -> Any:
    """The value in `setting` of the quantity named `axis`; `claimed` if it does not say."""
    if axis == "speed_kmh":
        speed = getattr(setting.scenario.channels, "speed", None)
        return 3.6 * speed if isinstance(speed, float) else claimed
    owners = (setting, setting.scenario, setting.scenario.channels)
    return next(getattr(owner, axis) for owner in owners if hasattr(owner, axis))


def vary(setting: Setting, axis: str, value: Any) -> Setting:
    """`setting` with the quantity named `axis` changed."""
    scenario = setting.scenario
    if scenario.grid is not None and axis in ("num_symbols", "num_subcarriers"):
        raise ValueError(
            f"the grid fixes {axis}; to sweep it, pass setting= a function of the value"
        )
    if axis == "speed_kmh":
        raise ValueError("to sweep speed_kmh, pass setting= a function of the value")
    if axis == "num_symbols":
        return replace(setting, scenario=replace(scenario, num_symbols=value))
    if axis not in ("num_subcarriers", "num_elements"):
        return replace(setting, **{axis: value})
    if not isinstance(scenario.channels, IIDChannels):
        raise ValueError(
            f"only i.i.d. channels can be resized; to sweep {axis} with "
            f"{type(scenario.channels).__name__}, pass setting= a function of the value"
        )
    sizes = {name: quantity(setting, name, None) for name in ("num_subcarriers", "num_elements")}
    array = scenario.channels.dma if axis == "num_subcarriers" else None
    channels = IIDChannels(**sizes | {axis: value}, dma=array)
    return replace(setting, scenario=replace(scenario, channels=channels))


@dataclass(frozen=True, eq=False)
class Method:
    """A receiver and the F that it is used with.

    Attributes:
        name: its label in tables and plots.
        receiver: a `DMAParafacReceiver`, or any module called like one; or a function
            `(y, F, pilots) -> Estimate` such as `als` or `closed_form`. On a grid it is an
            `OFDMReceiver`, a module called like one, or a function `(y, F, grid)`.
        training_matrix: a fixed F or `Sensing`, or "random" for a new F in each frame, with
            Lorentzian phases or within the limits of the `dma`. A layer brings its own.
            In a sequence it may also be "chosen", for the layer's F and then `choose_states`, or
            a function of the frame's index and the last belief.
        dma: the `DMA` that turns F into the weights that are applied, and that the receiver is
            told of. By default the layer's own, unless `training_matrix` is a `Sensing`.
        sent_through: what the frames go through instead, unknown to the receiver: another `DMA`,
            which is set to the same F, or fixed weights.
        num_states: P of the random F, if not the setting's.
        pilots: a known sequence `(T,)` that replaces the frames' symbols.
        metrics: more functions `(estimate, truth) -> one value per frame`, by name. One whose
            name ends in `_db` returns power ratios, which are averaged and then put in dB.
        oracle: call the function with `truth=` too. Its label then says so.
    """

    name: str
    receiver: Callable[..., Estimate]
    training_matrix: Weights | Schedule | Literal["random", "chosen"] | None = field(
        default=None, kw_only=True
    )
    dma: Callable[[torch.Tensor], Weights] | None = field(default=None, kw_only=True)
    sent_through: Callable[[torch.Tensor], Weights] | Weights | None = field(
        default=None, kw_only=True
    )
    num_states: int | None = field(default=None, kw_only=True)
    pilots: torch.Tensor | None = field(default=None, kw_only=True)
    metrics: Mapping[str, Metric] = field(default_factory=dict, kw_only=True)
    oracle: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        F = self.training_matrix
        word = F if isinstance(F, str) else None
        if (F is None or word == "chosen") and not hasattr(self.receiver, "training_matrix"):
            raise ValueError(f"{self.name!r} needs training_matrix=: a tensor or 'random'")
        if not (F is None or isinstance(F, Weights) or callable(F) or word in ("random", "chosen")):
            found = repr(F) if isinstance(F, str) else type(F).__name__
            raise ValueError(f"training_matrix must be one (P, N) tensor or 'random', got {found}")
        for name, weights in (("training_matrix", F), ("sent_through", self.sent_through)):
            if isinstance(weights, Weights) and (sensing := as_sensing(weights)).batch_shape:
                raise ValueError(
                    f"{name} must be one (P, N) tensor or one Sensing, got shape "
                    f"{tuple(sensing.weights.shape)}; for (K, P, N), set per_subcarrier=True"
                )
        if isinstance(F, Sensing) and (self.dma is not None or callable(self.sent_through)):
            raise ValueError("a DMA is set to a bare F, and training_matrix is a Sensing already")
        if isinstance(F, str) and isinstance(self.sent_through, Weights):
            raise ValueError("a random F cannot be sent through fixed weights; give a DMA")
        if self.dma is None and not isinstance(F, Sensing):
            object.__setattr__(self, "dma", getattr(self.receiver, "dma", None))
        if self.num_states is not None:
            check_limit("num_states", self.num_states, "states")
        if self.oracle and "oracle" not in self.name:
            object.__setattr__(self, "name", f"{self.name} (oracle)")

    @property
    def has_random_states(self) -> bool:
        """Whether F is drawn anew for each frame."""
        return isinstance(self.training_matrix, str) and self.training_matrix == "random"
