"""The search for the model whose columns hold the frames' signal."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch

from dmatorch.receivers.calibration._array._subspaces import Subspace, element_powers, misfit
from dmatorch.receivers.calibration._array._unknowns import (
    SIMPLER,
    Unknown,
    find_unknowns,
    own_responses,
)
from dmatorch.system.hardware import DMA

_OPTIONS = {"maxiter": 1500, "maxcor": 30, "ftol": 1e-6}
_STUCK, _SUSPECT = 0.01, 0.1
_DECISIVE = 5.0  # In the logarithm of a probability.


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
        return find_unknowns(self.nominal, self.parts, self.vector + 0j, self.frozen)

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
        for part, instead in SIMPLER:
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
