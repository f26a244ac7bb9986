"""3GPP TR 38.901 channels, simulated by Sionna."""

import importlib
from typing import Any

import torch

from dmatorch._core.checks import check_positive
from dmatorch._core.linalg import unit_power
from dmatorch._core.random import device_of
from dmatorch.system.channels._source import (
    FRAME_INTERVAL,
    WALKING_SPEED,
    Frequencies,
    MultipathSource,
    Range,
    check_delay_spread,
    subcarrier_offsets,
)
from dmatorch.system.hardware._dma import DMA, as_dma

_MODELS = ("umi", "uma", "cdl-a", "cdl-b", "cdl-c", "cdl-d", "cdl-e")
_CHUNK = 4096  # Frames times elements simulated at once, which bounds Sionna's memory.
# Stated on every call, so that Sionna's global defaults neither matter nor change.
_PLACEMENT = {"precision": "single", "device": "cpu"}


class SionnaChannels(MultipathSource):
    """3GPP TR 38.901 downlink channels of unit mean power. Needs `dmatorch[sionna]`.

    The base station has D horizontal waveguides of L vertically polarised 38.901 elements, laid
    out as in `steering_vector`. The user has one upright omnidirectional antenna. In UMi and UMa
    each frame or sequence is a new outdoor drop in one sector, without path loss or shadow fading.
    A CDL model has fixed angles and delays, so its frames span few dimensions.

    The arguments that are not listed here are those of `ClusteredChannels`.

    Args:
        model: "umi", "uma", or "cdl-a" to "cdl-e", in any letter case.
        carrier_frequency: in hertz, from 0.5e9 to 100e9; 28e9 by default.
        delay_spread: a CDL model's rms delay spread in seconds, by default 100 ns. UMi and UMa
            draw their own.
        beam_squint: steer each subcarrier at its own wavelength, and not at the carrier's.
            The same paths are then simulated once for each, which takes K times as long.
    """

    def __init__(
        self,
        model: str,
        shape: tuple[int, int] | DMA = (4, 4),
        *,
        num_subcarriers: int | None = None,
        carrier_frequency: float | None = None,
        subcarrier_spacing: float | None = None,
        spacing: Range | None = None,
        delay_spread: float | None = None,
        frequencies: Frequencies | None = None,
        beam_squint: bool | None = None,
        speed: Range = WALKING_SPEED,
        frame_interval: float = FRAME_INTERVAL,
    ) -> None:
        if not isinstance(model, str) or model.lower() not in _MODELS:
            raise ValueError(f"model must be one of {', '.join(_MODELS)}, got {model!r}")
        self._model = model.lower()
        dma = as_dma(shape, spacing=spacing, carrier_frequency=carrier_frequency)
        offsets = subcarrier_offsets(dma, num_subcarriers, subcarrier_spacing, frequencies)
        super().__init__(shape, dma, offsets, beam_squint, speed, frame_interval)
        if not 0.5e9 <= self.dma.carrier_frequency <= 100e9:
            raise ValueError(
                "carrier_frequency must be from 0.5e9 to 100e9 hertz, the range of TR 38.901, "
                f"got {self.dma.carrier_frequency!r}"
            )
        if delay_spread is not None and not self._model.startswith("cdl"):
            raise ValueError(f"delay_spread is for CDL models; {self._model} draws its own")
        spread = 100e-9 if delay_spread is None else check_positive("delay_spread", delay_spread)
        self._delay_spread = check_delay_spread(spread)
        import_sionna()  # Fail here, not in the middle of a run.

    def sample(self, num_frames: int, *, generator: torch.Generator | None = None) -> torch.Tensor:
        """Simulate complex64 channels `(num_frames, K, N)` on the CPU.

        They are returned on the generator's device. Sionna's own random state is left as it was.
        """
        self._check_draw(frames=num_frames)
        return self.sample_sequences(num_frames, 1, generator=generator).squeeze(1)

    def sample_sequences(
        self, num_sequences: int, num_frames: int, *, generator: torch.Generator | None = None
    ) -> torch.Tensor:
        """Simulate `(num_sequences, num_frames, K, N)`: consecutive frames of users who move.

        Each ray turns at its own Doppler frequency, and keeps its direction and delay. Each
        sequence has unit mean power, so its frames fade.
        """
        self._check_draw(sequences=num_sequences, frames=num_frames)
        seed = torch.randint(2**62, (), generator=generator, device=device_of(generator) or "cpu")
        step = max(1, _CHUNK // (self.num_elements * num_frames))
        sizes = [min(step, num_sequences - start) for start in range(0, num_sequences, step)]
        phy = import_sionna()
        # Borrow Sionna's CPU generator. Setting `config.seed` would reset all of the user's.
        borrowed = phy.config.torch_rng("cpu")
        state = borrowed.get_state()
        try:
            borrowed.manual_seed(int(seed))
            with torch.no_grad(), torch.device("cpu"):
                chunks = [self._sequences(phy, size, num_frames) for size in sizes]
        finally:
            borrowed.set_state(state)
        return torch.cat(chunks).to(device_of(generator) or torch.get_default_device())

    def _sequences(self, phy: Any, count: int, num_frames: int) -> torch.Tensor:
        band = self.dma.frequencies
        ratios = [1.0] if band is None else (band / self.dma.carrier_frequency).tolist()
        generator, parts = phy.config.torch_rng("cpu"), []
        start = generator.get_state()
        for ratio, offsets in zip(ratios, self._offsets.float().chunk(len(ratios)), strict=True):
            generator.set_state(start)  # The same paths, on an array that is `ratio` times as wide.
            paths = self._paths(phy, count, num_frames, ratio)
            parts.append(phy.channel.cir_to_ofdm_channel(offsets, *paths))
        # Sionna counts elements down each column first: its index is l·D + d.
        D, L = self.shape
        grid = torch.cat(parts, dim=-1).reshape(count, L, D, -1)
        return unit_power(grid.permute(0, 3, 2, 1).flatten(2)).unflatten(1, (num_frames, -1))

    def _paths(
        self, phy: Any, count: int, num_frames: int, ratio: float
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Sionna's path gains and delays for `count` users."""
        tr38901 = phy.channel.tr38901
        common = {"carrier_frequency": self.dma.carrier_frequency, **_PLACEMENT}
        vertical = {"polarization": "single", "polarization_type": "V", **common}
        station = tr38901.AntennaArray(
            *self.shape,
            antenna_pattern="38.901",
            vertical_spacing=self.dma.spacing[0] * ratio,
            horizontal_spacing=self.dma.spacing[1] * ratio,
            **vertical,
        )
        user = tr38901.Antenna(antenna_pattern="omni", **vertical)
        link = {"bs_array": station, "ut_array": user, "direction": "downlink", **common}
        (slowest, fastest), rate = self.speed, 1 / self.frame_interval
        if self._model.startswith("cdl"):
            speeds = {"min_speed": slowest, "max_speed": fastest}
            cdl = tr38901.CDL(self._model[-1].upper(), self._delay_spread, **speeds, **link)
            return cdl(batch_size=count, num_time_steps=num_frames, sampling_frequency=rate)

        scenario = tr38901.UMi if self._model == "umi" else tr38901.UMa
        urban = scenario(o2i_model="low", enable_pathloss=False, enable_shadow_fading=False, **link)
        speeds = {"min_ut_velocity": slowest, "max_ut_velocity": fastest}
        users, stations, orientations, *rest = phy.channel.gen_single_sector_topology(
            count, 1, self._model, indoor_probability=0.0, **speeds, **_PLACEMENT
        )
        urban.set_topology(users, stations, torch.zeros_like(orientations), *rest)
        return urban(num_time_samples=num_frames, sampling_frequency=rate)


def import_sionna() -> Any:
    """`sionna.phy`, imported without a change to PyTorch's random state."""
    try:
        # The first import reseeds PyTorch.
        with torch.random.fork_rng(range(torch.cuda.device_count())), torch.device("cpu"):
            return importlib.import_module("sionna.phy")
    except ImportError as error:
        raise ImportError(
            f"3GPP channels and codes need Sionna: pip install 'dmatorch[sionna]' ({error})"
        ) from error
