"""What a real array costs: its physics ignored, known, and designed for."""

import copy
from typing import Any

import torch

from dmatorch.evaluation import Method
from dmatorch.workflows._comparisons._bench import Bench, is_limited
from dmatorch.workflows._comparisons._comparison import Comparison, usual_figures

_MOST_COUPLED = 32  # For more elements, solving the coupling for each frame's F takes hours.


def compare_array(bench: Bench) -> Comparison:
    """Four ways to live with the array, all with one prior, depth and kind of decisions.

    With the physics ignored, F and the receiver are those for ideal elements. Both learned F get
    the same steps from the same start.
    """
    dma, plain = bench.dma, bench.dma.ideal()
    for_ideal = bench.with_data(dma=plain)
    bench.hardware, for_ideal.hardware = dma, plain  # Without a given receiver's own limits.
    start, generator = for_ideal.receiver(), torch.Generator().manual_seed(bench.data.seed)
    random, usable = dma.beamformer(bench.num_states, generator=generator), True
    try:
        dma(start.beamformer())
    except (ValueError, TypeError):
        usable = False
        bench.leave_out("the saved F", "this array's elements cannot be set to it")

    def layer(on: Bench, beamformer: Any) -> Any:
        parts = copy.deepcopy((beamformer, start.prior))
        receiver = on.layer(*parts, start.num_iterations, constellation=start.constellation)
        receiver.trained_for = start.trained_for
        return receiver

    def learned(on: Bench, label: str) -> Any:
        starts = [start.beamformer] if usable and type(start.beamformer) is type(random) else []
        if not starts or is_limited(dma):  # Gradient steps stall on a few states.
            G = None if start.prior is None else on.data.example_channels()
            starts.append(on.design(copy.deepcopy(random), effective_channels=G))
        first = min((layer(on, beamformer) for beamformer in starts), key=on.error)
        trained = on.learn(label, first)
        # The trained one holds the record of its frames, whichever F validation prefers.
        trained.beamformer = min(first, trained, key=on.error).beamformer
        return trained

    ideal = learned(for_ideal, "Learning F for ideal elements")
    through = learned(bench, "Learning F through the array")
    drawn = Method("known, random F", through, training_matrix="random")
    if dma.coupling is not None and dma.num_elements > _MOST_COUPLED:
        drawn = Method("known, one random F", through, training_matrix=random().detach())
    methods = [
        Method("physics ignored", ideal, sent_through=dma),
        drawn,
        Method("known, F learned for ideal elements", layer(bench, ideal.beamformer)),
        Method("F learned through it", through),
        Method("ideal elements, F learned for them", ideal),
    ]
    if bench.given is not None and usable:
        methods.append(Method("known, the saved F", layer(bench, start.beamformer)))
    results = bench.sweep(methods)
    return bench.report(through, results, [results.table()], usual_figures(results))
