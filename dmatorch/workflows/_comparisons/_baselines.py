"""Classical priors, tuned for the data and for the same elements as the receiver under test."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from dmatorch._core.delay import delay_ramp
from dmatorch._core.random import Stream, generator_for
from dmatorch.analysis import nmse_db
from dmatorch.receivers import DMAParafacReceiver
from dmatorch.receivers.priors import GaussianPrior, MixturePrior, PriorContext
from dmatorch.system import (
    ArcBeamformer,
    DiscreteBeamformer,
    LorentzianBeamformer,
    add_phase_errors,
    nominal_noise_variance,
    transmit,
)
from dmatorch.training import (
    AugmentedChannels,
    FrameDataModule,
    ReceiverModule,
    design_beamformer,
    train,
)

Designable = LorentzianBeamformer | ArcBeamformer | DiscreteBeamformer
_COMPONENTS = (16, 64, 256)
_FRAMES_PER_COMPONENT = 8
_SNR_RANGE = (0.0, 30.0)


class _DelayAligned(torch.nn.Module):
    """A prior for frames without their mean delay, which the learned prior removes as well."""

    def __init__(
        self, fit: Callable[..., torch.nn.Module], G: torch.Tensor, **options: int
    ) -> None:
        super().__init__()
        self.prior = fit(G * delay_ramp(G).conj(), **options)
        self.num_components = getattr(self.prior, "num_components", 1)

    def forward(self, context: PriorContext) -> torch.Tensor:
        ramp = delay_ramp(context.observation)
        return ramp * self.prior(replace(context, observation=context.observation * ramp.conj()))


def like_elements(receiver: DMAParafacReceiver, num_states: int) -> Designable:
    """A new beamformer of `num_states` rows with the receiver's element limits, if it has any."""
    own, N, generator = receiver.beamformer, receiver.training_matrix.shape[-1], torch.Generator()
    if isinstance(own, ArcBeamformer):
        return ArcBeamformer(num_states, N, arc=own.arc, generator=generator)
    if isinstance(own, DiscreteBeamformer):
        return DiscreteBeamformer(num_states, N, table=own.table, generator=generator).float()
    return LorentzianBeamformer(num_states, N, generator=generator)


def tuned_baselines(
    receiver: DMAParafacReceiver,
    data: FrameDataModule,
    *,
    num_steps: int,
    progress: bool,
    phase_error: float = 0.0,
) -> tuple[DMAParafacReceiver, DMAParafacReceiver]:
    """An LMMSE and a mixture receiver, each with an F of its own, from the training frames.

    Each F starts from the LMMSE design or from the receiver's, and is trained through its prior.
    The validation frames choose the start, the number of components, and whether to augment and
    to remove each frame's mean delay.
    """
    seed, scenario = data.seed, data.training_scenario
    plain = data.example_channels()
    generator = generator_for(seed, Stream.SET_UP, 2)
    sets = [plain]
    for blend in (0.0, 0.25):
        source = AugmentedChannels(scenario.channels, data.shape, blend=blend)
        H = source.sample(max(2 * len(plain), 4096), generator=generator)
        sets.append(scenario.frames_for(H, generator=generator).effective_channel)
    designed = like_elements(receiver, len(receiver.training_matrix))
    design_beamformer(designed, effective_channels=plain, num_symbols=scenario.num_symbols)
    starts: list[torch.nn.Module] = [designed]
    if isinstance(receiver.beamformer, Designable):
        starts.append(copy.deepcopy(receiver.beamformer).float())

    def best(beamformers: list[torch.nn.Module], priors: list) -> DMAParafacReceiver:
        candidates = [
            DMAParafacReceiver(beamformer, 1, constellation=receiver.constellation, prior=prior)
            for beamformer in beamformers
            for prior in priors
        ]
        return min(
            candidates, key=lambda candidate: _validation_error(candidate, data, phase_error)
        )

    def trained(start: DMAParafacReceiver, name: str) -> DMAParafacReceiver:
        module = ReceiverModule(
            copy.deepcopy(start), snr_db=_SNR_RANGE, phase_error=phase_error, seed=seed
        )
        train(module, data, num_steps, f"Tuning F for {name}" if progress else None)
        return best([start.beamformer, module.receiver.beamformer], [start.prior])

    def tuned(fit: Callable, name: str, **options: int) -> tuple[DMAParafacReceiver, Callable]:
        """The best receiver, and how to fit its kind of prior with other options."""
        priors = [fit(G, **options) for G in sets]
        start = best(starts, priors)
        G = sets[priors.index(start.prior)]
        aligned = _DelayAligned(fit, G, **options)
        start = best(starts, [start.prior, aligned])
        again = partial(_DelayAligned, fit, G) if start.prior is aligned else partial(fit, G)
        return trained(start, name), again

    gaussian, _ = tuned(GaussianPrior, "LMMSE")
    counts = [n for n in _COMPONENTS if n * _FRAMES_PER_COMPONENT <= len(plain)] or [1]
    first = counts[:2][-1]
    mixture = partial(MixturePrior, generator=generator)
    chosen, again = tuned(mixture, "the mixture", num_components=first)
    others = [again(num_components=count) for count in counts if count != first]
    chosen = best([chosen.beamformer], [chosen.prior, *others])
    gaussian.num_iterations = chosen.num_iterations = 2  # A second pass refines the symbols.
    return gaussian, chosen


@torch.no_grad()
def _validation_error(
    receiver: DMAParafacReceiver, data: FrameDataModule, phase_error: float
) -> float:
    F, num_pilots, total = receiver.training_matrix, data.validation_scenario.num_pilots, 0.0
    for index, frames in enumerate(data.val_dataloader()):
        for level in torch.linspace(*_SNR_RANGE, 4).tolist():
            variance = nominal_noise_variance(level, F.shape[-1])
            noise = generator_for(data.seed, Stream.VALIDATION_NOISE, index)
            each = F.expand(len(frames.channel), -1, -1)
            sent = add_phase_errors(each, phase_error, generator=noise) if phase_error else F
            y = transmit(*frames, sent, noise_variance=variance, generator=noise)
            estimate = receiver(y, frames.symbols[:, :num_pilots], noise_variance=variance)
            total += len(y) * float(nmse_db(estimate.effective_channel, frames.effective_channel))
    return total
