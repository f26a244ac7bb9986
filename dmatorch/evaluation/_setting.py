"""One point of a sweep, and the methods that are compared at it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

import torch

from dmatorch._core.checks import check_non_negative
from dmatorch._core.limits import check_limit
from dmatorch.analysis import Metric, Schedule
from dmatorch.receivers import Estimate, Receiver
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


def setting_at(setting: Setting | Callable[[Any], Setting], axis: str, value: Any) -> Setting:
    """The point of a sweep at which the quantity named `axis` has this `value`."""
    if callable(setting):
        point = setting(value)
        owners = (point, point.scenario, point.scenario.channels)
        found = next((getattr(owner, axis) for owner in owners if hasattr(owner, axis)), value)
        if axis == "speed_kmh" and isinstance(speed := getattr(owners[-1], "speed", None), float):
            found = 3.6 * speed
        if not math.isclose(found, value):
            raise ValueError(f"setting({value}) must have {axis} = {value}, got {found}")
        return point
    scenario, source = setting.scenario, setting.scenario.channels
    advice = f"to sweep {axis}, pass setting= a function of the value"
    if scenario.grid is not None and axis in ("num_symbols", "num_subcarriers"):
        raise ValueError(f"the grid fixes {axis}; {advice}")
    if axis == "num_symbols":
        return replace(setting, scenario=replace(scenario, num_symbols=value))
    if axis == "speed_kmh":
        raise ValueError(advice)
    if axis not in ("num_subcarriers", "num_elements"):
        return replace(setting, **{axis: value})
    if not isinstance(source, IIDChannels):
        raise ValueError(f"only i.i.d. channels can be resized; {advice}")
    if axis == "num_elements":
        source = IIDChannels(source.num_subcarriers, value)
    else:
        source = IIDChannels(value, source.num_elements, dma=source.dma)
    return replace(setting, scenario=replace(scenario, channels=source))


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
    _: KW_ONLY
    training_matrix: Weights | Schedule | Literal["random", "chosen"] | None = None
    dma: Callable[[torch.Tensor], Weights] | None = None
    sent_through: Callable[[torch.Tensor], Weights] | Weights | None = None
    num_states: int | None = None
    pilots: torch.Tensor | None = None
    metrics: Mapping[str, Metric] = field(default_factory=dict)
    oracle: bool = False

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

    def _tensors(self) -> list[torch.Tensor]:
        """The receiver's state, and a fixed F."""
        F, receiver = self.training_matrix, self.receiver
        state = receiver.state_dict().values() if isinstance(receiver, torch.nn.Module) else ()
        return [x for x in (*state, getattr(F, "weights", F)) if isinstance(x, torch.Tensor)]


def check_methods(methods: Sequence[Method], scenario: Scenario) -> Sequence[Method]:
    """The `methods`, if each has its own name and can take the scenario's frames."""
    names, grid, sent = [method.name for method in methods], scenario.grid, scenario.constellation
    if not names or len(set(names)) < len(names):
        raise ValueError(f"a sweep needs at least one method, each with its own name, got {names}")
    for method in methods:
        receiver, pilots, T = method.receiver, method.pilots, scenario.num_symbols
        if isinstance(receiver, Receiver) and hasattr(receiver, "grid") == (grid is None):
            needed = "without a grid" if grid else "with grid="
            raise ValueError(f"{method.name!r} is for a Scenario {needed}")
        if grid is not None and (own := getattr(receiver, "constellation", sent)) != sent:
            raise ValueError(f"{method.name!r} gives the bits of {own}; the frames carry {sent}")
        if pilots is not None and grid is not None:
            raise ValueError("a grid sets the pilots, so a method cannot have its own")
        if pilots is not None and pilots.shape != (T,):
            raise ValueError(f"a method's pilots must have shape ({T},), got {tuple(pilots.shape)}")
    return methods
