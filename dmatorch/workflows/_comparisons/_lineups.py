"""Which methods `dmatorch compare` sets beside a receiver, and how their curves look."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import torch

from dmatorch.evaluation import COLOURS, DASHES, MARKERS, Method
from dmatorch.receivers import DMAParafacReceiver, Estimate, als, closed_form
from dmatorch.system import designs
from dmatorch.training import FrameDataModule, design_beamformer
from dmatorch.workflows._comparisons._baselines import like_elements, tuned_baselines
from dmatorch.workflows._comparisons._limits import LIMITS


@dataclass(frozen=True, kw_only=True)
class Lineup:
    """The methods; `ours` names the one under test, and `bounded` the one with `LIMITS`."""

    methods: list[Method]
    ours: str
    bounded: str
    styles: dict[str, dict[str, Any]] = field(default_factory=dict)


def without_prior(receiver: DMAParafacReceiver, origin: str) -> Lineup:
    """Every receiver with every F, so that the receiver's share of a gain shows apart from F's."""
    F, depth = receiver.training_matrix.detach(), receiver.num_iterations
    layer = f"unrolled x{depth}"
    receivers: dict[str, Callable[..., Estimate]] = {
        "classical ALS": als,
        "ALS from the layer's start": _als_from_layer_start,
        layer: DMAParafacReceiver(F, depth),
        "closed form": closed_form,
    }
    if (grid := receiver.constellation) is not None:
        layer = f"{layer} with decisions"
        receivers[layer] = receiver
        receivers["closed form with decisions"] = partial(closed_form, constellation=grid)
    matrices: dict[str, torch.Tensor | Literal["random"]] = {
        "random F": "random",
        "DFT-phase F": designs.dft_phases(*F.shape).to(F),
        f"{origin} F": F,
    }
    bounded, methods, styles = f"closed form, {origin} F", [], {}
    for i, (design, matrix) in enumerate(matrices.items()):
        for j, (kind, function) in enumerate(receivers.items()):
            name = f"{kind}, {design}"
            metrics = LIMITS if name == bounded else {}
            methods.append(Method(name, function, training_matrix=matrix, metrics=metrics))
            styles[name] = {"color": COLOURS[i], "linestyle": DASHES[2 - i], "marker": MARKERS[j]}
    return Lineup(methods=methods, ours=f"{layer}, {origin} F", bounded=bounded, styles=styles)


def with_prior(
    receiver: DMAParafacReceiver,
    data: FrameDataModule,
    *,
    num_steps: int,
    progress: bool,
    phase_error: float,
) -> Lineup:
    """The classical priors at the receiver's P, and the receivers without one at P = 2N."""
    F = receiver.training_matrix.detach()
    P, N = F.shape
    gaussian, mixture = tuned_baselines(
        receiver, data, num_steps=num_steps, progress=progress, phase_error=phase_error
    )
    components = f"mixture of {getattr(mixture.prior, 'num_components', 1)}"
    full = like_elements(receiver, max(2 * N, P))
    design_beamformer(full)
    decided = partial(closed_form, constellation=data.training_scenario.constellation)
    ours = f"saved receiver, P={P}"
    bounded = f"closed form with decisions, own F, P={full.num_states}"
    # Validation may find no F for a baseline that beats the receiver's.
    first, second = (
        "own F" if not torch.equal(other.training_matrix.to(F), F) else "best F is the saved one"
        for other in (mixture, gaussian)
    )
    methods = [
        Method(ours, receiver),
        Method(f"{components}, {first}, P={P}", mixture),
        Method(f"LMMSE, {second}, P={P}", gaussian),
        Method(f"LMMSE, saved F, P={P}", gaussian, training_matrix=F),
        Method(f"LMMSE, random F, P={P}", gaussian, training_matrix="random"),
        Method(
            f"classical ALS, random F, P={full.num_states}",
            als,
            training_matrix="random",
            num_states=full.num_states,
        ),
        Method(bounded, decided, training_matrix=full().detach(), metrics=LIMITS),
    ]
    return Lineup(methods=methods, ours=ours, bounded=bounded)


def _als_from_layer_start(y: torch.Tensor, F: torch.Tensor, pilots: torch.Tensor) -> Estimate:
    start = closed_form(y, F, pilots).symbols.unsqueeze(-1)
    return als(y, F, pilots, init=start.expand(-1, -1, F.shape[-1]))
