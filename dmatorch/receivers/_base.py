"""What the layers hold: F, the hardware behind it, and a prior with its record."""

import copy
from dataclasses import replace
from typing import Any, Self

import torch
from torch import nn

from dmatorch._core.checks import check_complex
from dmatorch._core.kept import Kept
from dmatorch._core.module import RealStateModule, as_pairs, from_pairs
from dmatorch.receivers._channel_steps import PriorStep
from dmatorch.receivers.priors import ArrayPrior, TrainedFor, checked_waveguide
from dmatorch.system import FixedBeamformer, Sensing, as_sensing

# The key under which a state_dict holds the m that a prior was trained for, and the m in use.
_WAVEGUIDES = "waveguide_pairs"


class Receiver(RealStateModule):
    """The base of the layers."""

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
        self.dma, self.prior = dma, prior
        self._own_record, self._kept = TrainedFor(), Kept()
        self._move: tuple[torch.Tensor | None, torch.Tensor] | None = None
        if not isinstance(F := self.training_matrix, Sensing):
            check_complex("the beamformer's output", F, "PN")
        if waveguide is None and isinstance(prior, ArrayPrior) and self.waveguide is None:
            waveguide = getattr(dma, "waveguide", None)  # It would otherwise take m for ones.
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
        # Receivers for different units may share one prior, so a move is the receiver's own.
        self._move = None if record.unit is None else (record.waveguide, record.unit)
        self.prior.trained_for = replace(record, unit=None)  # type: ignore[assignment]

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
        if self.prior is not None:
            moved.trained_for = self.trained_for.moved_to(waveguide)
        return moved

    def _sensing_for(self, training_matrix: torch.Tensor | Sensing | None) -> Sensing:
        """That of one call. The layer keeps its factorisation for as long as it stays the same."""
        F = self.training_matrix if training_matrix is None else training_matrix
        return as_sensing(F, self._kept)

    def _prior_step(self, sensing: Sensing) -> PriorStep:
        assert self.prior is not None
        return PriorStep(self.prior, sensing, self.trained_for.correction(sensing.weights))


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
