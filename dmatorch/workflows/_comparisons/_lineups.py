"""Which methods are set beside a receiver, and how their curves look."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch

from dmatorch.evaluation import COLOURS, DASHES, MARKERS, Method
from dmatorch.receivers import DMAParafacReceiver, Estimate, als, closed_form
from dmatorch.receivers.priors import GeometricPrior
from dmatorch.system import LorentzianBeamformer, Sensing, designs
from dmatorch.workflows._comparisons._baselines import COMPONENTS, TRAINED_ITERATIONS, Baselines
from dmatorch.workflows._comparisons._limits import limits_for
from dmatorch.workflows._comparisons._machine import Machine, Sizes
from dmatorch.workflows._comparisons._tuning import Tuning, array_of, is_limited, like_elements

BASELINES = ("gaussian", "mixture", "geometric", "sbl", "somp", "als")
_ONE_F = "it needs one F for all subcarriers"
_ALS_ITERATIONS = 10
_LARGEST_DESIGN = 32  # For more elements, DFT phases are within 0.15 dB of any Lorentzian F.


@dataclass(frozen=True, kw_only=True)
class Lineup:
    """The methods; `ours` names the one under test, and `bounded` the one with the bounds."""

    methods: list[Method]
    ours: str
    bounded: str | None = None
    styles: dict[str, dict[str, Any]] = field(default_factory=dict)


def without_prior(
    receiver: DMAParafacReceiver, origin: str, tuning: Tuning, sizes: Sizes, machine: Machine
) -> Lineup:
    """Every receiver with every F, so that the receiver's share of a gain shows apart from F's."""
    with torch.no_grad():
        F, sensing = receiver.training_matrix, receiver.sensing
    depth, dma = receiver.num_iterations, array_of(receiver, tuning.data.shape)
    paper, rank_one = f"unrolled x{depth}", f"rank one x{depth}"
    receivers: dict[str, tuple[Callable[..., Estimate], int]] = {
        "classical ALS": (als, _ALS_ITERATIONS),
        "ALS from the layer's start": (_als_from_layer_start, _ALS_ITERATIONS),
        paper: (DMAParafacReceiver(F, depth), depth),
        rank_one: (DMAParafacReceiver(F, depth, rank_one=True), 0),
        "closed form": (closed_form, 0),
    }
    ours = rank_one if receiver.rank_one else paper
    if (grid := receiver.constellation) is not None:
        ours = f"{ours} with decisions"
        receivers[ours] = receiver, 0
        receivers["closed form with decisions"] = partial(closed_form, constellation=grid), 0
    matrices: dict[str, dict[str, Any]] = {"random F": {"training_matrix": "random", "dma": dma}}
    if is_limited(dma):
        machine.leave_out("the DFT-phase F", "the array's elements cannot take it")
    else:
        dft = _dft_phases(sensing.num_states, sensing).to(sensing.weights)
        matrices["DFT-phase F"] = {"training_matrix": dft, "dma": dma}
    matrices[f"{origin} F"] = {"training_matrix": F}
    if sensing.per_subcarrier:
        machine.leave_out("the paper's ALS, classical and unrolled", _ONE_F)
        receivers = {kind: pair for kind, pair in receivers.items() if pair[1] == 0}
    ours, bounded, methods, styles = f"{ours}, {origin} F", f"closed form, {origin} F", [], {}
    for i, (design, matrix) in enumerate(matrices.items(), start=3 - len(matrices)):
        for j, (kind, (function, iterations)) in enumerate(receivers.items()):
            name = f"{kind}, {design}"
            cost = sizes.least_squares(random=design == "random F", iterations=iterations)
            if name in (ours, bounded) or machine.admits(name, cost):
                metrics = limits_for(F) if name == bounded else {}
                methods.append(Method(name, function, metrics=metrics, **matrix))
                dashes = DASHES[2 - i]
                styles[name] = {"color": COLOURS[i], "linestyle": dashes, "marker": MARKERS[j]}
    return Lineup(methods=methods, ours=ours, bounded=bounded, styles=styles)


def with_prior(
    receiver: DMAParafacReceiver,
    origin: str,
    tuning: Tuning,
    sizes: Sizes,
    machine: Machine,
    named: Collection[str] | None,
) -> Lineup:
    """Other priors at the receiver's P, and the receivers without one at twice the least P.

    Baselines that were `named` are run however long they take.
    """
    P, wanted, patient = receiver.sensing.num_states, named or BASELINES, named is not None
    baselines, ours = Baselines(receiver, tuning), f"{origin} receiver, P={P}"
    methods, admits = [Method(ours, receiver)], partial(machine.admits, patient=patient)

    def add(name: str, other: DMAParafacReceiver) -> None:
        # Validation may find no F for a baseline that beats the receiver's.
        weights = other.to(tuning.device).sensing.weights
        same = torch.equal(weights.to(own := receiver.sensing.weights), own)
        methods.append(Method(f"{name}, {origin if same else 'own'} F, P={P}", other))

    count = len(baselines.examples) if {"gaussian", "mixture"} & set(wanted) else 0
    gaussian = None
    if "gaussian" in wanted and admits("LMMSE", sizes.gaussian(count)):
        gaussian = baselines.gaussian()
    if "mixture" in wanted and admits("the mixture", sizes.mixture(count, COMPONENTS[0])):
        name, cost = "the mixture of {}".format, partial(sizes.mixture, count)
        mixture = baselines.mixture([n for n in COMPONENTS if admits(name(n), cost(n))])
        add(f"mixture of {getattr(mixture.prior, 'num_components', 1)}", mixture)
    if gaussian is not None:
        add("LMMSE", gaussian)
        if methods[-1].name != (name_of_same := f"LMMSE, {origin} F, P={P}"):
            with torch.no_grad():
                methods.append(
                    Method(name_of_same, gaussian, training_matrix=receiver.training_matrix)
                )
        if admits("LMMSE with a random F", sizes.random_gaussian()):
            methods.append(Method(f"LMMSE, random F, P={P}", gaussian, training_matrix="random"))

    by_direction = {"geometric": "the geometric prior", "sbl": "SBL", "somp": "SOMP"}
    for kind, iterations in zip(by_direction, (4, 2 * TRAINED_ITERATIONS, 1), strict=True):
        if kind not in wanted:
            continue
        if tuning.data.trained_for.waveguide is None:
            machine.leave_out(by_direction[kind], "it needs one known waveguide for all frames")
        elif admits(by_direction[kind], sizes.sparse(iterations)):
            tuned = getattr(baselines, kind)()
            if isinstance(tuned.prior, GeometricPrior):
                add(f"geometric prior as shipped x{tuned.num_iterations}", tuned)
            else:
                add(f"{by_direction[kind]} x{tuned.prior.num_iterations}", tuned)

    full = _full_sequence(receiver, tuning, sizes, machine, "als" in wanted, patient)
    return Lineup(methods=methods + full, ours=ours, bounded=full[-1].name if full else None)


@torch.no_grad()
def _full_sequence(
    receiver: DMAParafacReceiver,
    tuning: Tuning,
    sizes: Sizes,
    machine: Machine,
    with_als: bool,
    patient: bool,
) -> list[Method]:
    """The paper's receiver, and then the best one without a prior."""
    dma, sensing = array_of(receiver, tuning.data.shape), receiver.sensing
    P = max(2 * math.ceil(sizes.N / sensing.num_chains), sensing.num_states)
    sizes, methods = replace(sizes, M=P * sensing.num_chains), []
    name, cost = "classical ALS", sizes.least_squares(random=True, iterations=_ALS_ITERATIONS)
    if with_als and sizes.matrices > 1:
        machine.leave_out(name, _ONE_F)
    elif with_als and machine.admits(name, cost, patient=patient):
        name = f"{name}, random F, P={P}"
        methods.append(Method(name, als, training_matrix="random", num_states=P, dma=dma))
    name = "closed form with decisions"
    if machine.admits(name, sizes.least_squares(random=False, iterations=0)):
        beamformer = like_elements(receiver, P)
        if sizes.N > _LARGEST_DESIGN and isinstance(beamformer, LorentzianBeamformer):
            name, F = f"{name}, DFT-phase F, P={P}", _dft_phases(P, sensing)
        else:
            name, F = f"{name}, own F, P={P}", tuning.design(beamformer, dma)()
        decided = partial(closed_form, constellation=tuning.data.training_scenario.constellation)
        F = F if dma is None else dma(F)
        methods.append(Method(name, decided, training_matrix=F, metrics=limits_for(F)))
    return methods


def _dft_phases(num_states: int, like: Sensing) -> torch.Tensor:
    """The same on each chain."""
    return designs.dft_phases(num_states, like.num_elements // like.num_chains).tile(
        like.num_chains
    )


def _als_from_layer_start(y: torch.Tensor, F: Any, pilots: torch.Tensor) -> Estimate:
    start = closed_form(y, F, pilots)
    N = start.effective_channel.shape[-1]
    return als(y, F, pilots, init=start.symbols.unsqueeze(-1).expand(-1, -1, N))
