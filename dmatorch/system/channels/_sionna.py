"""3GPP TR 38.901 channels, simulated by Sionna."""

import importlib
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch

from dmatorch._core.checks import check_positive, check_spacing
from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import unit_power
from dmatorch._core.random import device_of
from dmatorch.system._waveguide import check_array
from dmatorch.system.channels._source import check_delay_spread, subcarrier_offsets
from dmatorch.system.hardware._checks import Values

_MODELS = ("umi", "uma", "cdl-a", "cdl-b", "cdl-c", "cdl-d", "cdl-e")
_CHUNK = 4096  # Frames times elements simulated at once, which bounds Sionna's memory.
# Stated on every call, so that Sionna's global defaults neither matter nor change.
_PLACEMENT = {"precision": "single", "device": "cpu"}


class SionnaChannels:
    """3GPP TR 38.901 downlink channels of unit mean power per frame. Needs `dmatorch[sionna]`.

    The base station has D horizontal waveguides of L vertically polarised 38.901 elements, laid
    out as in `steering_vector`. The user has one upright omnidirectional antenna. In UMi and UMa
    each frame is a new outdoor drop in one sector, without path loss or shadow fading. A CDL
    model has fixed angles and delays, so its frames span few dimensions.

    Args:
        model: "umi", "uma", or "cdl-a" to "cdl-e", in any letter case.
        shape: `(D, L)`, waveguides and elements on each.
        num_subcarriers: K.
        carrier_frequency: in hertz, from 0.5e9 to 100e9.
        subcarrier_spacing: in hertz.
        spacing: in wavelengths: one number, or (between waveguides, along a waveguide).
        delay_spread: a CDL model's rms delay spread in seconds, by default 100 ns. UMi and UMa
            draw their own.
        frequencies: the subcarriers `(K,)` in hertz, such as a `DMA`'s, in place of
            `num_subcarriers` and `subcarrier_spacing`, which centre them on the carrier.
        beam_squint: steer each subcarrier at its own wavelength, and not at the carrier's.
            The same paths are then simulated once for each, which takes K times as long.
    """

    def __init__(
        self,
        model: str,
        shape: tuple[int, int] = (4, 4),
        *,
        num_subcarriers: int = 8,
        carrier_frequency: float = 28e9,
        subcarrier_spacing: float = 1.44e6,
        spacing: float | tuple[float, float] = 0.5,
        delay_spread: float | None = None,
        frequencies: Values | None = None,
        beam_squint: bool = False,
    ) -> None:
        if not isinstance(model, str) or model.lower() not in _MODELS:
            raise ValueError(f"model must be one of {', '.join(_MODELS)}, got {model!r}")
        self._model = model.lower()
        self.shape = check_array(shape)
        self.num_elements = math.prod(self.shape)
        self._carrier_frequency = check_positive("carrier_frequency", carrier_frequency)
        if not 0.5e9 <= self._carrier_frequency <= 100e9:
            raise ValueError(
                "carrier_frequency must be from 0.5e9 to 100e9 hertz, the range of TR 38.901, "
                f"got {carrier_frequency!r}"
            )
        carrier = self._carrier_frequency
        self._offsets = subcarrier_offsets(
            num_subcarriers, subcarrier_spacing, carrier, frequencies, beam_squint=beam_squint
        )
        self.num_subcarriers = len(self._offsets)
        self._subcarrier_spacing = float(subcarrier_spacing) if frequencies is None else None
        self._ratios = (1 + self._offsets / carrier).tolist() if beam_squint else [1.0]
        self._spacing = check_spacing(spacing)
        if delay_spread is not None and not self._model.startswith("cdl"):
            raise ValueError(f"delay_spread is for CDL models; {self._model} draws its own")
        self._delay_spread = check_positive(
            "delay_spread", 100e-9 if delay_spread is None else delay_spread
        )
        check_delay_spread(self._delay_spread)
        import_sionna()  # Fail here, not in the middle of a run.

    def sample(self, num_frames: int, *, generator: torch.Generator | None = None) -> torch.Tensor:
        """Simulate complex64 channels `(num_frames, K, N)` on the CPU.

        They are returned on the generator's device. Sionna's own random state is left as it was.
        """
        count = check_limit("num_frames", num_frames, "frames")
        seed = torch.randint(2**62, (), generator=generator, device=device_of(generator) or "cpu")
        step = max(1, _CHUNK // self.num_elements)
        phy = import_sionna()
        with _seeded(phy, int(seed)), torch.no_grad(), torch.device("cpu"):
            chunks = [self._frames(phy, min(step, count - at)) for at in range(0, count, step)]
        return torch.cat(chunks).to(device_of(generator) or torch.get_default_device())

    def _frames(self, phy: Any, count: int) -> torch.Tensor:
        offsets = self._offsets.float()
        if self._subcarrier_spacing is not None:
            offsets = phy.channel.subcarrier_frequencies(
                self.num_subcarriers, self._subcarrier_spacing, **_PLACEMENT
            )
        generator, bands = phy.config.torch_rng("cpu"), []
        start = generator.get_state()
        for ratio, band in zip(self._ratios, offsets.chunk(len(self._ratios)), strict=True):
            generator.set_state(start)  # The same paths, on an array that is `ratio` times as wide.
            bands.append(phy.channel.cir_to_ofdm_channel(band, *self._paths(phy, count, ratio)))
        response = torch.cat(bands, dim=-1)
        # Sionna counts elements down each column first: its index is l·D + d.
        num_waveguides, length = self.shape
        grid = response.reshape(count, length, num_waveguides, self.num_subcarriers)
        return unit_power(grid.permute(0, 3, 2, 1).flatten(2))

    def _paths(self, phy: Any, count: int, ratio: float) -> tuple[torch.Tensor, torch.Tensor]:
        """Sionna's path gains and delays for `count` frames."""
        tr38901 = phy.channel.tr38901
        common = {"carrier_frequency": self._carrier_frequency, **_PLACEMENT}
        vertical = {"polarization": "single", "polarization_type": "V", **common}
        station = tr38901.AntennaArray(
            *self.shape,
            antenna_pattern="38.901",
            vertical_spacing=self._spacing[0] * ratio,
            horizontal_spacing=self._spacing[1] * ratio,
            **vertical,
        )
        user = tr38901.Antenna(antenna_pattern="omni", **vertical)
        link = {"bs_array": station, "ut_array": user, "direction": "downlink", **common}
        if self._model.startswith("cdl"):
            cdl = tr38901.CDL(self._model[-1].upper(), self._delay_spread, **link)
            return cdl(batch_size=count, num_time_steps=1, sampling_frequency=1.0)

        scenario = tr38901.UMi if self._model == "umi" else tr38901.UMa
        urban = scenario(o2i_model="low", enable_pathloss=False, enable_shadow_fading=False, **link)
        users, stations, orientations, *rest = phy.channel.gen_single_sector_topology(
            count, 1, self._model, indoor_probability=0.0, **_PLACEMENT
        )
        urban.set_topology(users, stations, torch.zeros_like(orientations), *rest)
        return urban(num_time_samples=1, sampling_frequency=1.0)


def _keep_torch_random_state() -> AbstractContextManager[None]:
    return torch.random.fork_rng(devices=range(torch.cuda.device_count()))


def import_sionna() -> Any:
    """`sionna.phy`, imported without a change to PyTorch's random state."""
    try:
        with _keep_torch_random_state(), torch.device("cpu"):  # The first import reseeds PyTorch.
            return importlib.import_module("sionna.phy")
    except ImportError as error:
        raise ImportError(
            f"3GPP channels and codes need Sionna: pip install 'dmatorch[sionna]' ({error})"
        ) from error


@contextmanager
def _seeded(phy: Any, seed: int) -> Iterator[None]:
    """Borrow Sionna's CPU generator. Setting `config.seed` would reset all of the user's."""
    generator = phy.config.torch_rng("cpu")
    state = generator.get_state()
    try:
        generator.manual_seed(seed)
        yield
    finally:
        generator.set_state(state)
