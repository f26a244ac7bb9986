"""What a real array costs: its physics ignored, known, and designed for."""

import copy
from dataclasses import replace
from typing import Any

import torch

from dmatorch.evaluation import Method, Results, aligned
from dmatorch.receivers import DMAParafacReceiver
from dmatorch.workflows._comparisons._lineups import Lineup
from dmatorch.workflows._comparisons._machine import Machine, Sizes
from dmatorch.workflows._comparisons._tuning import Tuning, is_limited

# Each name, and its heading in two lines.
_COLUMNS = {
    "physics ignored": ("physics", "ignored"),
    "known, random F": ("known,", "random F"),
    "known, one random F": ("known, one", "random F"),
    "known, F learned for ideal elements": ("known, F learned", "for ideal elements"),
    "F learned through it": ("F learned", "through it"),
}
_IGNORED, _RANDOM, _ONE_RANDOM, _KNOWN, _THROUGH = _COLUMNS


def for_ideal_elements(tuning: Tuning) -> Tuning:
    """The same frames and budget, on the array without its physics."""
    data = copy.copy(tuning.data)
    assert data.dma is not None
    data.dma = data.dma.ideal()
    return replace(tuning, data=data)


def through_array(
    start: DMAParafacReceiver, saved: bool, tuning: Tuning, sizes: Sizes, machine: Machine
) -> Lineup:
    """Four ways to live with the array, all with the prior, depth and decisions of `start`.

    Both learned F get the same steps from the same start.
    """
    dma, P = tuning.data.dma, start.sensing.num_states
    assert dma is not None
    random = dma.beamformer(P, generator=torch.Generator().manual_seed(tuning.data.seed))
    usable = _can_take(dma, start.beamformer)

    def layer(beamformer: torch.nn.Module, array: Any) -> DMAParafacReceiver:
        options: dict[str, Any] = {
            "constellation": start.constellation,
            "prior": copy.deepcopy(start.prior),
        }
        receiver = DMAParafacReceiver(
            beamformer, start.num_iterations, rank_one=True, dma=array, **options
        )
        receiver.trained_for = start.trained_for
        return receiver

    def learned(tuning: Tuning, label: str) -> DMAParafacReceiver:
        array, starts = tuning.data.dma, []
        if usable and type(start.beamformer) is type(random):
            starts.append(layer(copy.deepcopy(start.beamformer), array))
        if not starts or is_limited(dma):  # Gradient steps stall on a few states.
            G = None if start.prior is None else tuning.data.example_channels()
            designed = tuning.design(copy.deepcopy(random), array, effective_channels=G)
            starts.append(layer(designed, array))
        first = tuning.best("Choosing a start", starts)
        trained = tuning.learn(label, first, learning_rate=0.1 if start.prior is None else 0.05)
        # The trained one holds the record of its frames, whichever F validation prefers.
        trained.beamformer = tuning.best("Validating", [first, trained]).beamformer
        return trained.to(tuning.device)

    ideal = learned(for_ideal_elements(tuning), "Learning F for ideal elements")
    through = learned(tuning, "Learning F through the array")
    cost = sizes.least_squares(random=True, iterations=0)
    if machine.admits("a new random F in each frame", cost):
        drawn = Method(_RANDOM, through, training_matrix="random")
    else:
        drawn = Method(_ONE_RANDOM, through, training_matrix=random().detach())
    methods = [
        Method(_IGNORED, ideal, sent_through=dma),
        drawn,
        Method(_KNOWN, layer(ideal.beamformer, dma).to(tuning.device)),
        Method(_THROUGH, through),
        Method("ideal elements, F learned for them", ideal),
    ]
    if saved and usable:
        as_saved = layer(copy.deepcopy(start.beamformer), dma).to(tuning.device)
        methods.append(Method("known, the saved F", as_saved))
    elif saved:
        machine.leave_out("the saved F", "this array's elements cannot be set to it")
    return Lineup(methods=methods, ours=_THROUGH)


def four_columns(results: Results) -> str:
    """The NMSE in the four cases, an SNR a line."""
    names = [name for name in _COLUMNS if name in results.methods]
    lines = [["", *(_COLUMNS[name][0] for name in names)]]
    lines.append(["nominal SNR", *(_COLUMNS[name][1] for name in names)])
    columns = [results.column("nmse_db", name) for name in names]
    for level, *errors in zip(results.column("snr_db", _THROUGH), *columns, strict=True):
        lines.append([f"{level:g} dB", *(f"{error:.1f}" for error in errors)])
    return "\n".join(
        [
            "What the array's physics cost, as the NMSE of G (dB)",
            *aligned(lines),
            "With the physics ignored, F and the receiver are those for ideal elements.",
        ]
    )


@torch.no_grad()
def _can_take(dma: Any, beamformer: torch.nn.Module) -> bool:
    try:
        dma(beamformer())
    except (ValueError, TypeError):
        return False
    return True
