"""What a real array costs: its physics ignored, known, and designed for."""

import copy
from typing import Any

import torch

from dmatorch.evaluation import Method
from dmatorch.receivers import DMAParafacReceiver
from dmatorch.workflows._comparisons._bench import Bench, is_limited
from dmatorch.workflows._comparisons._comparison import Comparison, full_tables, usual_figures

_MOST_COUPLED = (
    32  # Elements. For more, solving the coupling for a new F in each frame takes hours.
)


def compare_array(bench: Bench) -> Comparison:
    """Four ways to live with the array, all with one prior, depth and kind of decisions.

    With the physics ignored, F and the receiver are those for ideal elements. Both learned F get
    the same steps from the same start.
    """
    dma, for_ideal = bench.dma, copy.copy(bench)
    for_ideal.data = copy.copy(bench.data)
    for_ideal.dma = for_ideal.data.dma = dma.ideal()
    start = bench.given or for_ideal.receiver(decisions=True)
    random = dma.beamformer(
        bench.num_states, generator=torch.Generator().manual_seed(bench.data.seed)
    )
    usable = _can_take(dma, start.beamformer)

    def layer(beamformer: torch.nn.Module, array: Any) -> DMAParafacReceiver:
        parts = {"constellation": start.constellation, "prior": copy.deepcopy(start.prior)}
        receiver = DMAParafacReceiver(
            copy.deepcopy(beamformer), start.num_iterations, rank_one=True, dma=array, **parts
        )
        receiver.trained_for = start.trained_for
        return receiver.to(bench.device)

    def learned(on: Bench, label: str) -> DMAParafacReceiver:
        starts = []
        if usable and type(start.beamformer) is type(random):
            starts.append(layer(start.beamformer, on.dma))
        if not starts or is_limited(dma):  # Gradient steps stall on a few states.
            G = None if start.prior is None else on.data.example_channels()
            designed = on.design(copy.deepcopy(random), on.dma, effective_channels=G)
            starts.append(layer(designed, on.dma))
        first = on.best("Choosing a start", starts)
        trained = on.learn(label, first)
        # The trained one holds the record of its frames, whichever F validation prefers.
        trained.beamformer = on.best("Validating", [first, trained]).beamformer
        return trained

    ideal = learned(for_ideal, "Learning F for ideal elements")
    through = learned(bench, "Learning F through the array")
    drawn = Method("known, random F", through, training_matrix="random")
    if dma.coupling is not None and dma.num_elements > _MOST_COUPLED:
        drawn = Method("known, one random F", through, training_matrix=random().detach())
    methods = [
        Method("physics ignored", ideal, sent_through=dma),
        drawn,
        Method("known, F learned for ideal elements", layer(ideal.beamformer, dma)),
        Method("F learned through it", through),
        Method("ideal elements, F learned for them", ideal),
    ]
    if bench.given is not None and usable:
        methods.append(Method("known, the saved F", layer(start.beamformer, dma)))
    elif bench.given is not None:
        bench.leave_out("the saved F", "this array's elements cannot be set to it")
    results = bench.sweep(methods)
    means, *details = full_tables(results, "ser")
    figures = usual_figures(results)
    return bench.report(results, through, summary=[means], details=details, figures=figures)


@torch.no_grad()
def _can_take(dma: Any, beamformer: torch.nn.Module) -> bool:
    try:
        dma(beamformer())
    except (ValueError, TypeError):
        return False
    return True
