"""From the data module's plain arguments to channel sources, a waveguide and a split."""

import math
import os
import warnings

import torch

from dmatorch._core.checks import check_count, check_shape
from dmatorch.files import check_waveguide_file, read_weights
from dmatorch.system import Scenario, waveguide_response
from dmatorch.system.channels import (
    ChannelSource,
    ClusteredChannels,
    IIDChannels,
    RecordedChannels,
)

_HELD_OUT = 2000


def default_shape(num_elements: int) -> tuple[int, int]:
    """A square array if the number allows it, and otherwise one waveguide."""
    side = math.isqrt(num_elements)
    return (side, side) if side * side == num_elements else (1, num_elements)


def resolve_source(
    channels: object, shape: tuple[int, int] | None, num_subcarriers: int | None
) -> tuple[ChannelSource, tuple[int, int]]:
    if isinstance(channels, str):
        D, L = check_shape(shape or (4, 4))
        K = 8 if num_subcarriers is None else num_subcarriers
        if channels == "iid":
            return IIDChannels(K, D * L), (D, L)
        return ClusteredChannels((D, L), num_subcarriers=K), (D, L)
    if not isinstance(channels, ChannelSource):
        raise TypeError(
            "channels must be 'iid', 'clustered', a file or a ChannelSource, got "
            f"{type(channels).__name__}; RecordedChannels makes a source from an array"
        )
    K, N = channels.num_subcarriers, channels.num_elements
    D, L = check_shape(shape or getattr(channels, "shape", default_shape(N)))
    if D * L != N:
        raise ValueError(f"the channels have N = {N} elements, which is not {D} x {L}")
    if num_subcarriers not in (None, K):
        raise ValueError(f"the channels have K = {K} subcarriers, not {num_subcarriers}")
    return channels, (D, L)


def resolve_waveguide(
    waveguide: str | os.PathLike | torch.Tensor | None,
    source: ChannelSource,
    shape: tuple[int, int],
) -> torch.Tensor | None:
    if isinstance(waveguide, torch.Tensor):
        return waveguide
    if waveguide == "random" or (waveguide is None and isinstance(source, IIDChannels)):
        return None
    if waveguide is None or waveguide == "nominal":
        return waveguide_response(shape)
    check_waveguide_file(waveguide, for_prior=True)
    return read_weights(waveguide, ("waveguide", "m"), ndim=1).to(torch.complex64)


def warn_of_gain(m: torch.Tensor | None, shape: tuple[int, int]) -> None:
    """Nominal SNR fixes the noise, so a given m's gain shifts every result."""
    if m is not None and not _gain_db(waveguide_response(shape)) - 3 < _gain_db(m) < 3:
        warnings.warn(
            f"the waveguide response has a mean power of {_gain_db(m):+.1f} dB, which adds to "
            "every nominal SNR; scale it to about 0 dB unless that gain is real",
            stacklevel=3,
        )


def _gain_db(m: torch.Tensor) -> float:
    return float(10 * m.abs().square().mean().log10())


def split(
    source: ChannelSource, num_validation: int | None, num_test: int | None
) -> tuple[ChannelSource, ChannelSource, ChannelSource | None]:
    """The training, validation and test parts. A model serves all three, by separate streams."""
    if not isinstance(source, RecordedChannels):
        return source, source, source
    total = len(source)
    if num_test is None:
        num_test = min(max(total // 5, 1), _HELD_OUT)
    if num_validation is None:
        num_validation = min(max(total // 10, 1), _HELD_OUT // 2)
    check_count("num_validation_frames", num_validation)
    if check_count("num_test_frames", num_test, minimum=0) + num_validation >= total:
        raise ValueError(
            f"{total} frames leave none for training after {num_validation} for validation and "
            f"{num_test} for testing"
        )
    rest, test = source.split(num_test) if num_test else (source, None)
    return *rest.split(num_validation), test


def describe(
    scenario: Scenario, shape: tuple[int, int], parts: tuple[ChannelSource | None, ...]
) -> str:
    """The setting in words, so that no default is applied in silence."""
    source, (D, L), m = scenario.channels, shape, scenario.waveguide
    kind = "random" if m is None else "a given"
    if m is not None and torch.equal(m, waveguide_response(shape).to(m)):
        kind = "the nominal"
    gain = "" if m is None else f" of mean power {_gain_db(m):+.1f} dB"
    text = (
        f"K = {source.num_subcarriers}, N = {D} x {L}, T = {scenario.num_symbols} of which "
        f"{scenario.num_pilots} pilot, {scenario.constellation.order}-QAM, "
        f"{kind} waveguide response{gain}"
    )
    if not isinstance(source, RecordedChannels):
        return f"{type(source).__name__}: {text}"
    first, middle, last = (len(part) if isinstance(part, RecordedChannels) else 0 for part in parts)
    return (
        f"{text}\nFrames in order: {first} for training, {middle} for validation, {last} for test"
    )
