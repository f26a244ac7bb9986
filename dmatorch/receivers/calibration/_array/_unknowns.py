"""What can be learned of an array, as one real vector that is 0 for the nominal model."""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import torch

from dmatorch._core.linalg import power
from dmatorch.system.hardware import DMA

PARTS = ("elements", "coupling", "kappa_eta", "quality_factor")
# In turn, each part and what may do in its place.
SIMPLER: tuple[tuple[str, set[str]], ...] = (
    ("coupling", {"coupling by offset"}),
    *(
        (part, set())
        for part in ("coupling by offset", "kappa_eta", "elements", "quality_factor", "waveguide")
    ),
)
_MAX_STATES = 64  # Of a table that is read off F.
_MAX_FREELY_COUPLED = 256
_USUAL_Q = 30.0


class Unknown(NamedTuple):
    """An argument of `DMA`, as a function of `size` real numbers that are about 1 on real units."""

    argument: str
    size: int
    value: Callable[[torch.Tensor], torch.Tensor]


def check_learn(dma: DMA, learn: str | Collection[str], known: Collection[str] = PARTS) -> set[str]:
    """The names of parts that this array has, and that can be learned together."""
    if not isinstance(dma, DMA):
        raise TypeError(f"dma must be the nominal DMA, got {type(dma).__name__}")
    parts = set(learn) if isinstance(learn, list | tuple | set | frozenset) else {str(learn)}
    parts = {"elements", "coupling"} if parts == {"both"} else parts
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


def find_unknowns(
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


def own_responses(dma: DMA) -> torch.Tensor:
    """Each element's weight `(S, N)` in each state."""
    assert dma.table is not None
    own = dma.table[:, None] if dma.responses is None else dma.responses
    return own.detach().expand(-1, dma.num_elements)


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
