"""What can be learned of an array, as one real vector that is 0 for the nominal model, and the
search for the vector whose columns hold the frames' signal."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from dmatorch._core.linalg import power
from dmatorch.receivers.calibration._subspaces import Subspace, element_powers, misfit
from dmatorch.system.hardware import DMA

PARTS = ("elements", "coupling", "kappa_eta", "quality_factor")
# In turn, each part and what may do in its place.
_SIMPLER: tuple[tuple[str, set[str]], ...] = (
    ("coupling", {"coupling by offset"}),
    *(
        (part, set())
        for part in ("coupling by offset", "kappa_eta", "elements", "quality_factor", "waveguide")
    ),
)
_MAX_STATES = 64  # Of a table that is read off F.
_MAX_FREELY_COUPLED = 256
_USUAL_Q = 30.0
_OPTIONS = {"maxiter": 1500, "maxcor": 30, "ftol": 1e-6}
_STUCK, _SUSPECT = 0.01, 0.1
_DECISIVE = 5.0  # In the logarithm of a probability.


class Unknown(NamedTuple):
    """An argument of `DMA`, as a function of `size` real numbers that are about 1 on real units."""

    argument: str
    size: int
    value: Callable[[torch.Tensor], torch.Tensor]


@dataclass(frozen=True)
class Model:
    """The `nominal` array, with its `parts` moved by a float64 `vector`."""

    nominal: DMA
    parts: set[str]
    vector: torch.Tensor
    on_step: Callable[[], object]
    frozen: tuple[int, ...] = ()

    @cached_property
    def unknowns(self) -> list[Unknown]:
        """What the vector's entries stand for, in order."""
        return _find_unknowns(self.nominal, self.parts, self.vector + 0j, self.frozen)

    @cached_property
    def dma(self) -> DMA:
        """The array that this vector describes."""
        return self.nominal.replace(**self.arguments(self.vector))

    def arguments(self, vector: torch.Tensor) -> dict[str, Any]:
        """Those of `DMA` that `vector` sets."""
        pieces = vector.split([unknown.size for unknown in self.unknowns]) if len(vector) else ()
        return {u.argument: u.value(piece) for u, piece in zip(self.unknowns, pieces, strict=True)}

    def at_nominal(self, parts: set[str]) -> Self:
        """The nominal array, with these parts free to move."""
        size = sum(unknown.size for unknown in replace(self, parts=parts).unknowns)
        return replace(self, parts=parts, vector=self.vector.new_zeros(size))

    def moved(self, generator: torch.Generator) -> Self:
        """With each part moved at random, by about as much as it is from the nominal array."""
        steps = torch.randn(len(self.vector), generator=generator, device="cpu").to(self.vector)
        sizes = [unknown.size for unknown in self.unknowns] or [0]
        for step, part in zip(steps.split(sizes), self.vector.split(sizes), strict=True):
            step *= (part.square().mean().clamp_min(0.25) / step.square().mean()).sqrt()
        return replace(self, vector=self.vector + steps)

    def fitted(self, subspaces: list[Subspace], centre: torch.Tensor | float = 0.0) -> Self:
        """The most probable model from this start, if the entries are about 1 from `centre`."""
        from scipy.optimize import minimize  # Slow to import.

        if not len(self.vector):
            return self

        @torch.enable_grad()
        def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
            vector = self.vector.new_tensor(values).requires_grad_()
            cost = _cost(self.nominal.replace(**self.arguments(vector)), subspaces, vector - centre)
            self.on_step()
            return cost.item(), torch.autograd.grad(cost, vector)[0].cpu().numpy()

        start = self.vector.cpu().numpy()
        found = minimize(objective, start, jac=True, method="L-BFGS-B", options=_OPTIONS)
        return replace(self, vector=self.vector.new_tensor(found.x))

    def stuck(self, subspaces: list[Subspace], share: float = _STUCK) -> list[int]:
        """The elements whose switching changes the frames far less than that of the others does."""
        F = torch.cat([subspace.training_matrix for subspace in subspaces])
        swing = own_responses(self.dma).to(F).gather(0, self.dma.states(F)).var(0) / F.var(0)
        swing = swing * element_powers(self.dma, subspaces)
        if self.nominal.waveguide is not None:
            swing = swing / self.nominal.waveguide.to(F).abs().square()
        return (swing < share * swing.nanmedian()).nonzero().flatten().tolist()

    def with_stuck_elements(self, subspaces: list[Subspace]) -> Self:
        """The fit from a start at which the stuck elements do not switch, if that is better.

        From the nominal table, a search takes them for dead, and bends their neighbours' tables.
        """
        if "elements" not in self.parts or not (stuck := self.stuck(subspaces, _SUSPECT)):
            return self
        # Without coupling their columns are all the same, so one must stand for the others.
        frozen = stuck[:1] if self.dma.coupling is None else stuck
        other = replace(self, frozen=tuple(frozen)).at_nominal(self.parts).fitted(subspaces)
        new, old = (_cost(model.dma, subspaces, model.vector) for model in (other, self))
        return other if new < old - _DECISIVE else self

    def simplified(self, subspaces: list[Subspace]) -> Self:
        """The fit without those unknowns that explain no more of the frames than chance would."""
        best, cost = self, float(misfit(self.dma, subspaces))
        excess = max(cost / sum(subspace.num_equations for subspace in subspaces), 1.0)
        for part, instead in _SIMPLER:
            if part in best.parts:
                simpler = best.at_nominal(best.parts - {part} | instead).fitted(subspaces)
                new_cost = float(misfit(simpler.dma, subspaces))
                # By chance, each real unknown takes 1/2 off the cost.
                if new_cost - cost < excess * (0.75 * (len(best.vector) - len(simpler.vector)) + 2):
                    best, cost = simpler, new_cost
        return best


def _cost(dma: DMA, subspaces: list[Subspace], departure: torch.Tensor) -> torch.Tensor:
    """Minus the log-probability. What the model cannot explain is taken for more noise."""
    count = sum(subspace.num_equations for subspace in subspaces)
    return count * (misfit(dma, subspaces) / count + 0.5).log() + departure.square().sum() / 2


def check_learn(dma: DMA, learn: str | Collection[str], known: Collection[str] = PARTS) -> set[str]:
    """The names of parts that this array has, and that can be learned together."""
    if not isinstance(dma, DMA):
        raise TypeError(f"dma must be the nominal DMA, got {type(dma).__name__}")
    parts = set(learn) if isinstance(learn, list | tuple | set | frozenset) else {str(learn)}
    if not parts or parts - set(known):
        raise ValueError(f"learn must be one or several of {', '.join(known)}; got {learn!r}")
    if {"coupling", "kappa_eta"} <= parts:
        raise ValueError("learn the coupling as a free matrix or as kappa_eta, not as both")
    if "coupling" in parts and dma.num_elements > _MAX_FREELY_COUPLED:
        raise ValueError(
            f"the array is too large for a free coupling matrix: the limit is "
            f"{_MAX_FREELY_COUPLED} elements, got {dma.num_elements:,}; learn kappa_eta instead"
        )
    if "kappa_eta" in parts and dma.waveguide is None:
        raise ValueError("kappa couples the elements through the waveguide, so the array needs one")
    if "quality_factor" in parts:
        if dma.frequencies is None or (dma.frequencies == dma.carrier_frequency).all():
            raise ValueError("Q shows only off the carrier, so the array needs its frequencies")
        if dma.measured is not None:
            raise ValueError("measured elements hold their resonance, and have no Q to learn")
    return parts


def with_states(dma: DMA, matrices: list[torch.Tensor]) -> DMA:
    """The array with a table of states: its own, or the few different weights that were sent."""
    if dma.table is not None:
        return dma
    left, table = torch.cat(matrices).flatten(), list[torch.Tensor]()
    tolerance = 1e-3 * left.abs().max()
    while len(left) and len(table) < _MAX_STATES:
        table.append(left[0])
        left = left[(left - left[0]).abs() > tolerance]
    if len(left) or len(table) < 2:
        raise ValueError(
            f"each element's response is learned state by state, which takes from 2 to "
            f"{_MAX_STATES} different weights in F; record with a few states, such as those of "
            "DMA(..., bits=2), or learn only the coupling or Q"
        )
    return dma.replace(table=torch.stack(table))


def own_responses(dma: DMA) -> torch.Tensor:
    """Each element's weight `(S, N)` in each state."""
    assert dma.table is not None
    own = dma.table[:, None] if dma.responses is None else dma.responses
    return own.detach().expand(-1, dma.num_elements)


def _find_unknowns(
    dma: DMA, parts: set[str], like: torch.Tensor, frozen: tuple[int, ...]
) -> list[Unknown]:
    """The unknowns of these `parts`, whose values are on the device of complex128 `like`.

    The `frozen` elements start from one weight for all states.
    """
    makers: dict[str, Callable[[DMA, torch.Tensor], Unknown]] = {
        "elements": partial(_elements, frozen=list(frozen)),
        "coupling": _coupling,
        "coupling by offset": partial(_coupling, by_offset=True),
        "kappa_eta": _kappa_eta,
        "quality_factor": _quality_factor,
    }
    # Only through coupling does m change the columns' span. If it is not stated, W is left free.
    coupled = dma.coupling is not None or parts & {"coupling", "coupling by offset", "kappa_eta"}
    if coupled and dma.waveguide is not None:
        makers["waveguide"] = _waveguide
    return [make(dma, like) for part, make in makers.items() if part in parts]


def _elements(dma: DMA, like: torch.Tensor, *, frozen: list[int]) -> Unknown:
    nominal = own_responses(dma).to(like).clone()
    scale = 0.15 * power(nominal).mean().sqrt()
    nominal[:, frozen] = nominal[:, frozen].mean(0)
    return Unknown(
        "responses", 2 * nominal.numel(), lambda x: nominal + scale * _complex(x).view_as(nominal)
    )


def _coupling(dma: DMA, like: torch.Tensor, *, by_offset: bool = False) -> Unknown:
    """A change in each entry of W, or one for all pairs of elements that lie equally apart."""
    N, L, known = dma.num_elements, dma.shape[1], dma.coupling_matrix
    nominal = like.new_zeros(N, N) if known is None else known.detach().to(like)
    n = torch.arange(N, device=like.device)
    place = n // L * 2 * L + n % L
    labels = place[:, None] - place if by_offset else (n[:, None] * N + n) * (n[:, None] != n)
    if dma.waveguide is not None:  # W is symmetric, but only against the true m.
        labels = labels.maximum(labels.mT)
    distinct, which = labels.unique(return_inverse=True)
    scale = 0.25 / math.sqrt(N) * (labels != 0).to(like)  # The diagonal is the elements' own.
    return Unknown("coupling", 2 * len(distinct), lambda x: nominal + scale * _complex(x)[which])


def _kappa_eta(dma: DMA, like: torch.Tensor) -> Unknown:
    nominal = like.real.new_zeros(2)
    if dma.coupling is not None and dma.coupling.ndim == 1:
        nominal = dma.coupling.detach().to(nominal)

    def value(x: torch.Tensor) -> torch.Tensor:
        shares = nominal + 0.1 * x
        if x.requires_grad:  # The search may leave the passive range; its result may not.
            return shares
        return shares.clamp_min(0) / shares.clamp_min(0).sum().clamp_min(1)

    return Unknown("coupling", 2, value)


def _quality_factor(dma: DMA, like: torch.Tensor) -> Unknown:
    Q = _USUAL_Q if dma.quality_factor is None else dma.quality_factor
    nominal = torch.as_tensor(Q, dtype=torch.float64, device=like.device).detach()
    return Unknown("quality_factor", 1, lambda x: nominal * (0.3 * x[0]).clamp(-9, 9).exp())


def _waveguide(dma: DMA, like: torch.Tensor) -> Unknown:
    assert dma.waveguide is not None
    nominal = dma.waveguide.detach().to(like)
    return Unknown("waveguide", 2 * len(nominal), lambda x: nominal * (0.2 * _complex(x)).exp())


def _complex(x: torch.Tensor) -> torch.Tensor:
    return torch.complex(*x.chunk(2))
