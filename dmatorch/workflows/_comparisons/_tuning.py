"""Training and choosing, with one budget for our receiver and for every baseline."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from tqdm.auto import tqdm

from dmatorch._core.random import Stream, generator_for
from dmatorch.analysis import nmse
from dmatorch.receivers import DMAParafacReceiver
from dmatorch.system import (
    ArcBeamformer,
    DiscreteBeamformer,
    Frames,
    LorentzianBeamformer,
    simulate,
)
from dmatorch.system.hardware import DMA
from dmatorch.training import FrameDataModule, ReceiverModule, design_beamformer, train

Designable = LorentzianBeamformer | ArcBeamformer | DiscreteBeamformer
_LEVELS = (0.0, 10.0, 20.0, 30.0)


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The training and validation frames, and how they are used. The test frames never are."""

    data: FrameDataModule
    num_steps: int
    phase_error: float = 0.0
    device: str | torch.device = "cpu"
    progress: bool = False
    frames_at_once: int = 500

    def learn(self, label: str, receiver: Any = None, **options: Any) -> Any:
        """A trained copy of `receiver`, or a new one that `options` describe. Its prior stays."""
        module = ReceiverModule(
            None if receiver is None else copy.deepcopy(receiver).train(),
            phase_error=self.phase_error,
            prior_learning_rate=0,
            seed=self.data.seed,
            **options,
        )
        train(
            module, self.data, self.num_steps, label if self.progress else None, device=self.device
        )
        return module.receiver

    def design(self, beamformer: Designable, dma: Any, **options: Any) -> Designable:
        """`beamformer`, set by `design_beamformer`."""
        T = self.data.training_scenario.num_symbols
        design_beamformer(beamformer, dma=dma, num_symbols=T, progress=self.progress, **options)
        return beamformer

    def best(self, label: str, candidates: Sequence[Any], *, quick: bool = False) -> Any:
        """The receiver with the least validation error."""
        if len(candidates) == 1:
            return candidates[0]
        return min(self.shown(label, candidates), key=lambda one: self.error(one, quick=quick))

    def shown(self, label: str, items: Iterable[Any]) -> Iterable[Any]:
        """`items`, behind a progress bar if one is wanted."""
        return tqdm(items, desc=label, disable=not self.progress, leave=False)

    @torch.no_grad()
    def error(self, receiver: DMAParafacReceiver, *, quick: bool = False) -> float:
        """The validation NMSE in dB, averaged over four SNRs; if `quick`, each frame has one."""
        receiver = copy.deepcopy(receiver).to(self.device).eval()
        F, num_pilots = receiver.training_matrix, self.data.validation_scenario.num_pilots
        errors: list[list[torch.Tensor]] = [[] for _ in _LEVELS]
        for index, batch in enumerate(self.data.val_dataloader()):
            for i, level in enumerate(_LEVELS):
                noise = generator_for(self.data.seed, Stream.VALIDATION_NOISE, index)
                rows = torch.arange(len(batch.channel))
                rows = rows[i :: len(_LEVELS)] if quick and len(rows) > 100 else rows
                for part in rows.split(self.frames_at_once):
                    frames = Frames(*(tensor[part].to(self.device) for tensor in batch))
                    y, variance = simulate(
                        frames, F, level, generator=noise, phase_error=self.phase_error
                    )
                    estimate = receiver(y, frames.symbols[:, :num_pilots], noise_variance=variance)
                    errors[i].append(nmse(estimate.effective_channel, frames.effective_channel))
        means = torch.stack([torch.cat(level).nan_to_num(1.0).mean() for level in errors])
        return float(10 * means.log10().mean())


def array_of(receiver: DMAParafacReceiver, shape: tuple[int, int]) -> Any:
    """The array that other methods' F go through: the receiver's, or one with its chains."""
    if receiver.dma is not None or torch.is_tensor(receiver.training_matrix):
        return receiver.dma
    names = ("num_chains", "chain_noise", "element_noise", "waveguide")
    return DMA(shape, **{name: getattr(receiver.sensing, name) for name in names})


def like_elements(receiver: DMAParafacReceiver, num_states: int) -> Designable:
    """A new beamformer of `num_states` rows with the receiver's element limits, if it has any."""
    own, N, generator = receiver.beamformer, receiver.sensing.num_elements, torch.Generator()
    if isinstance(own, ArcBeamformer):
        return ArcBeamformer(num_states, N, arc=own.arc, generator=generator)
    if isinstance(own, DiscreteBeamformer):
        return DiscreteBeamformer(num_states, N, table=own.table.cpu(), generator=generator).float()
    if isinstance(receiver.dma, DMA):
        return receiver.dma.beamformer(num_states, generator=generator)
    return LorentzianBeamformer(num_states, N, generator=generator)


def is_limited(dma: Any) -> bool:
    """Whether the array's elements cannot take every Lorentzian weight."""
    return isinstance(dma, DMA) and (dma.table is not None or dma.arc is not None)
