"""The differentiable layers: what all of them hold, and the one for the paper's frame."""

import copy
from dataclasses import replace
from typing import Any, Self

import torch
from torch import nn

from dmatorch._core.checks import check_complex
from dmatorch._core.kept import Kept
from dmatorch._core.limits import check_limit
from dmatorch._core.module import RealStateModule, as_pairs, from_pairs
from dmatorch.receivers._als import solve_unrolled
from dmatorch.receivers._batching import Problem, receive
from dmatorch.receivers._estimate import Estimate
from dmatorch.receivers._rank_one import solve_least_squares, solve_with_prior
from dmatorch.receivers._screening import Inverts
from dmatorch.receivers._symbols import check_constellation
from dmatorch.receivers.priors import ArrayPrior, TrainedFor, checked_waveguide
from dmatorch.system import DMA, Constellation, FixedBeamformer, Sensing, as_sensing

# The key under which a state_dict holds the m that a prior was trained for, and the m in use.
_WAVEGUIDES = "waveguide_pairs"


class Receiver(RealStateModule):
    """The base of the layers: F, the hardware behind it, and a prior with its record."""

    def __init__(
        self,
        beamformer: nn.Module | torch.Tensor | Sensing,
        prior: nn.Module | None,
        waveguide: torch.Tensor | None,
        dma: nn.Module | None,
    ) -> None:
        super().__init__()
        for name, module in (("prior", prior), ("dma", dma)):
            if module is not None and not isinstance(module, nn.Module):
                raise TypeError(f"{name} must be an nn.Module or None, got {type(module).__name__}")
        if prior is None and waveguide is not None:
            raise ValueError(
                "waveguide= records what a prior was trained for, and there is no prior; "
                "to get H from a known m, use estimate.separate(waveguide=m)"
            )
        self.beamformer = (
            beamformer if isinstance(beamformer, nn.Module) else FixedBeamformer(beamformer)
        )
        self.dma, self.prior = dma, _on_array(prior, dma, waveguide)
        self._own_record, self._kept = TrainedFor(), Kept()
        self._move: tuple[torch.Tensor | None, torch.Tensor] | None = None
        if not isinstance(F := self.training_matrix, Sensing):
            check_complex("the beamformer's output", F, "PN")
        if waveguide is not None:
            self.waveguide = waveguide
        self.register_state_dict_post_hook(_save_waveguides)
        self.register_load_state_dict_pre_hook(_load_waveguides)

    @property
    def training_matrix(self) -> Any:
        """F `(P, N)`, or the `Sensing` that the beamformer or the `dma` gives.

        Transmit with it, so that the gradient reaches the beamformer both ways.
        """
        F = self.beamformer()
        return F if self.dma is None else self.dma(F)

    @property
    def sensing(self) -> Sensing:
        """`training_matrix`, always as a `Sensing`."""
        return as_sensing(self.training_matrix)

    @property
    def trained_for(self) -> TrainedFor:
        """The prior's record of its training; without a prior, that of F."""
        if self.prior is None:
            return self._own_record
        record = getattr(self.prior, "trained_for", None) or TrainedFor()
        if isinstance(self.prior, ArrayPrior):
            return replace(record, shape=self.prior.dma.shape, waveguide=self.prior.dma.waveguide)
        if self._move is None:
            return record
        start, unit = self._move
        known = record.waveguide is not None
        return replace(record, waveguide=record.waveguide if known else start, unit=unit)

    @trained_for.setter
    def trained_for(self, record: TrainedFor) -> None:
        if self.prior is None:
            self._own_record = record
            return
        if isinstance(self.prior, ArrayPrior):  # It is told its m, and has learned none.
            self.prior.dma = self.prior.dma.replace(waveguide=record.waveguide_in_use)
        else:  # Receivers for different units may share one prior, so a move is the receiver's.
            self._move = None if record.unit is None else (record.waveguide, record.unit)
        self.prior.trained_for = replace(record, unit=None)

    @property
    def waveguide(self) -> torch.Tensor | None:
        """The m that the prior expects, or None. Setting it declares what it was trained for."""
        m = self.trained_for.waveguide_in_use
        return None if m is None else m.to(self.sensing.weights, copy=True)

    @waveguide.setter
    def waveguide(self, m: torch.Tensor | None) -> None:
        if self.prior is None:
            raise ValueError("a receiver without a prior works for any waveguide and holds none")
        m = None if m is None else checked_waveguide(m, self.sensing.num_elements)
        self.trained_for = replace(self.trained_for, waveguide=m, unit=None)

    def for_waveguide(self, waveguide: torch.Tensor) -> Self:
        """A copy for another unit of the same array, whose response is `waveguide (N,)`.

        F stays as it is, and the prior sees F·diag(m_new / m_old). The new m may have any common
        scale, but its phase ramps must be resolved. Tuning the copy's phases again recovers part
        of what the move costs. A receiver without a prior needs no change.
        """
        moved = copy.deepcopy(self)
        if isinstance(self.prior, ArrayPrior):
            moved.waveguide = waveguide
        elif self.prior is not None:
            moved.trained_for = self.trained_for.moved_to(waveguide)
        if isinstance(moved.dma, DMA) and moved.dma.waveguide is not None:
            moved.dma = moved.dma.replace(waveguide=waveguide)
        return moved


class DMAParafacReceiver(Receiver):
    """The paper's receiver as a layer, differentiable in y and F.

    It holds the paper's X to s·mᵀ, and alternates a channel step with a symbol step
    `num_iterations` times. Without a prior, their start is already the maximum-likelihood fit,
    which no iteration changes; with one, depth pays.

    Args:
        beamformer: a module that returns F `(P, N)` or a `Sensing`, such as
            `LorentzianBeamformer`; or a fixed F or `Sensing`, which is copied.
        num_iterations: how many iterations to unroll.
        rank_one: if false and there is no prior, unroll the step of `als` instead, with X left
            free. That fits more noise, and needs one F for all subcarriers.
        constellation: decide the symbols on this grid and fit G to the decisions, in frames
            whose symbols lie on it.
        prior: a module that takes a `PriorContext` and returns G or a `Posterior`. It is the
            channel step, and allows P < N.
        waveguide: the m `(N,)` that the prior is trained for; `for_waveguide` needs it.
        dma: a `DMA`, which turns the beamformer's F into the weights that the hardware applies.

    >>> from dmatorch import LorentzianBeamformer, Scenario, transmit
    >>> receiver = DMAParafacReceiver(LorentzianBeamformer(32, 16))
    >>> H, m, s = Scenario().draw(4)
    >>> estimate = receiver(transmit(H, m, s, receiver.training_matrix), pilots=s[:, :1])
    >>> torch.allclose(estimate.effective_channel, H * m[:, None], atol=1e-3)
    True
    """

    def __init__(
        self,
        beamformer: nn.Module | torch.Tensor | Sensing,
        num_iterations: int = 2,
        *,
        rank_one: bool = True,
        constellation: Constellation | None = None,
        prior: nn.Module | None = None,
        waveguide: torch.Tensor | None = None,
        dma: nn.Module | None = None,
    ) -> None:
        check_constellation(constellation)
        super().__init__(beamformer, prior, waveguide, dma)
        self.num_iterations = check_limit("num_iterations", num_iterations, "depth")
        self.rank_one, self.constellation = bool(rank_one), constellation

    def forward(
        self,
        y: torch.Tensor,
        pilots: torch.Tensor,
        *,
        noise_variance: float | torch.Tensor | None = None,
        training_matrix: torch.Tensor | Sensing | None = None,
        belief: Any = None,
    ) -> Estimate:
        """Estimate G and s from frames `y (..., K, T, M)` whose first symbols are `pilots`.

        `noise_variance`, a number or one per frame, informs a prior and `predicted_nmse`; without
        it, it is estimated from each frame. `training_matrix`, an F `(..., P, N)` or a `Sensing`,
        replaces the layer's own for this call. `belief` is the last frame's `estimate.belief`.
        """
        inverts: Inverts = "matrix" if self.rank_one else "gram"
        return receive(
            self._solve,
            y,
            self.training_matrix if training_matrix is None else training_matrix,
            check_complex("pilots", pilots, "T"),
            inverts if self.prior is None else None,
            noise_variance=noise_variance,
            belief=belief,
            kept=self._kept,
        )

    def extra_repr(self) -> str:
        return (
            f"num_iterations={self.num_iterations}, rank_one={self.rank_one}, "
            f"constellation={self.constellation}"
        )

    def _solve(self, problem: Problem) -> Estimate:
        depth, constellation = self.num_iterations, self.constellation
        if self.prior is not None:
            return solve_with_prior(problem, depth, constellation, self.prior, self.trained_for)
        solve = solve_least_squares if self.rank_one else solve_unrolled
        return solve(problem, depth, constellation)


def _on_array(module: Any, dma: nn.Module | None, waveguide: torch.Tensor | None) -> Any:
    """`module`, with the arrays of its priors completed by the layer's, or refused.

    Other layers may hold it too, so what changes is a copy, which shares its parameters.
    """
    if module is None:
        return None
    changes: dict[str, Any] = {}
    if isinstance(module, ArrayPrior):
        if (array := module.array_beside(dma, waveguide)) is not module.dma:
            parts = {name: copy.copy(part) for name, part in module._modules.items()}
            changes = {"_modules": parts, "dma": array}  # It may hand its array to a part.
    else:
        parts = {name: _on_array(part, dma, waveguide) for name, part in module._modules.items()}
        if any(part is not module._modules[name] for name, part in parts.items()):
            changes["_modules"] = parts
    if changes:
        module = copy.copy(module)
        for name, value in changes.items():
            setattr(module, name, value)
    return module


def _save_waveguides(receiver: Receiver, state: dict[str, Any], prefix: str, _: Any) -> None:
    if receiver.prior is None:
        return
    record = receiver.trained_for
    if record.waveguide is None or record.waveguide_in_use is None:
        with torch.no_grad():
            both = (F := as_sensing(receiver.beamformer()).weights).new_zeros(2, F.shape[-1])
    else:
        both = torch.stack([record.waveguide, record.waveguide_in_use])
    state[prefix + _WAVEGUIDES] = as_pairs(both)


def _load_waveguides(receiver: Receiver, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if receiver.prior is not None and prefix + _WAVEGUIDES in state:
        trained, in_use = from_pairs(state.pop(prefix + _WAVEGUIDES)).cpu()
        receiver.trained_for = replace(
            receiver.trained_for,
            waveguide=trained if trained.any() else None,
            unit=None if torch.equal(trained, in_use) else in_use,
        )
