"""One batch of test frames, sent through each method's weights."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from dmatorch._core.random import Stream, generator_for
from dmatorch.evaluation._setting import Method, Setting, Truth, Weights
from dmatorch.system import Scenario, as_sensing, designs, simulate
from dmatorch.system.channels import RecordedChannels


class Batch:
    """Frames, random F and noise that depend on the seed and their position alone."""

    def __init__(
        self, scenario: Scenario, seed: int, start: int, size: int, device: torch.device | None
    ) -> None:
        self.scenario, self.start, self.size = scenario, start, size
        self._seed, self._device = seed, device
        generator = self._generator(Stream.TEST_FRAMES)
        with generator.device:
            if isinstance(scenario.channels, RecordedChannels):
                U = scenario.num_users
                channel = scenario.channels.channels[U * start : U * (start + size)]
                self.frames = scenario.frames_for(channel, generator=generator)
            else:
                self.frames = scenario.draw(size, generator=generator)
        self._made: dict[tuple, tuple[Any, Weights]] = {}
        self._sent: tuple[tuple, torch.Tensor, Truth] | None = None

    def send(self, method: Method, setting: Setting) -> tuple[torch.Tensor, Truth]:
        """y and the truth. Methods that follow one another with the same weights share them."""
        assumed, actual = self._weights(method, method.num_states or setting.num_states)
        key = (assumed, actual, method.pilots, setting)
        if self._sent is None or any(a is not b for a, b in zip(key, self._sent[0], strict=True)):
            self._sent = (key, *self._transmit(*key))
        return self._sent[1:]

    def _generator(self, stream: Stream) -> torch.Generator:
        return generator_for(self._seed, stream, self.start)

    def _weights(self, method: Method, num_states: int) -> tuple[Weights, Weights]:
        """Those that the receiver is told of, and those that the frames go through."""
        receiver: Any = method.receiver
        F, dma, actual = method.training_matrix, method.dma, method.sent_through
        if isinstance(F, str):
            F = self._random(num_states, dma, self._device or _device_of(receiver))
        elif F is None:
            with evaluating(receiver):  # A beamformer may quantise only then.
                plain = dma is None and not callable(actual)
                F = receiver.training_matrix if plain else receiver.beamformer()
        assumed = self._through(dma, F)
        if actual is None:
            return assumed, assumed
        return assumed, self._through(actual, F) if callable(actual) else actual

    def _through(self, dma: Any, F: Weights) -> Weights:
        F = F if self._device is None else F.to(self._device)
        if dma is None:
            return F
        if (key := (id(dma), id(F))) not in self._made:
            self._made[key] = F, dma(F)  # Holding F keeps its id from being given out again.
        return self._made[key][1]

    def _random(self, P: int, dma: Any, device: torch.device | None) -> Weights:
        limited = getattr(dma, "table", None) is not None or getattr(dma, "arc", None) is not None
        if (key := (P, limited and id(dma), device)) not in self._made:
            generator, H = self._generator(Stream.TEST_MATRICES), self.frames.channel
            with generator.device:
                if limited:
                    each = [dma.beamformer(P, generator=generator)() for _ in range(self.size)]
                    F = torch.stack(each)
                else:
                    size = (self.size,)
                    F = designs.random_phases(P, H.shape[-1], batch_shape=size, generator=generator)
            self._made[key] = None, F.to(device or H.device, H.dtype)
        return self._made[key][1]

    def _transmit(
        self, assumed: Weights, actual: Weights, pilots: torch.Tensor | None, setting: Setting
    ) -> tuple[torch.Tensor, Truth]:
        frames, num_pilots = self.frames, self.scenario.num_pilots
        if pilots is not None:
            if self.scenario.grid is not None:
                raise ValueError("a grid sets the pilots, so a method cannot have its own")
            num_pilots = self.scenario.num_symbols
            if pilots.shape != (num_pilots,):
                raise ValueError(
                    f"a method's pilots must have shape ({num_pilots},), got {tuple(pilots.shape)}"
                )
            frames = frames._replace(symbols=pilots.to(frames.symbols).expand(self.size, -1))
        device = as_sensing(assumed).weights.device
        frames = frames._make(tensor.to(device) for tensor in frames)
        y, variance = simulate(
            frames,
            actual.to(device),
            setting.snr_db,
            generator=self._generator(Stream.TEST_NOISE),
            snr_convention=setting.snr_convention,
            phase_error=setting.phase_error,
            error_generator=self._generator(Stream.TEST_PHASE_ERRORS),
        )
        return y, Truth(
            frames=frames,
            training_matrix=assumed,
            noise_variance=variance,
            num_pilots=num_pilots,
            setting=setting,
        )


def _device_of(receiver: object) -> torch.device | None:
    tensors = receiver.state_dict().values() if isinstance(receiver, nn.Module) else ()
    return next((tensor.device for tensor in tensors if torch.is_tensor(tensor)), None)


@contextmanager
def evaluating(module: object) -> Iterator[None]:
    """In evaluation mode, if it is a module; each of its parts gets its own mode back."""
    if not isinstance(module, nn.Module):
        yield
        return
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode
