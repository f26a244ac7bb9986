"""A frame's modes: the few frequency responses that all its samples share."""

import math

import torch

_LONGEST_BAND = 64  # Subcarriers that are filtered together.
_PROFILE_STEPS = 3


def frequency_modes(
    observation: torch.Tensor, noise: torch.Tensor, most: int
) -> tuple[torch.Tensor, torch.Tensor]:
    """Orthonormal modes `(B, K, J)`, strongest first, and their power a sample `(B, J)`.

    They have no gradient: that of a singular vector is not finite on a frame of low rank.
    """
    smooth = _without_empty_delays(observation.detach(), noise.detach())
    modes, values, _ = torch.linalg.svd(smooth, full_matrices=False)
    # In a frame of low rank, as between interpolated pilots, rounding would choose the rest.
    modes = (
        modes * (values > min(1e3 * torch.finfo(values.dtype).eps, 1e-5) * values[:, :1])[:, None]
    )
    return modes[..., :most], values[..., :most].square() / observation.shape[-1]


def _without_empty_delays(observation: torch.Tensor, noise: torch.Tensor) -> torch.Tensor:
    """The Wiener filter across subcarriers, for the delay profile that is likeliest in a frame."""
    K = observation.shape[1]
    bands = math.ceil(K / _LONGEST_BAND)
    length = math.ceil(K / bands)
    # The last band is moved back to end at the last subcarrier.
    starts = [min(band * length, K - length) for band in range(bands)]
    y = torch.cat([observation[:, start : start + length] for start in starts], -1)
    delays = 2 * length
    sample = y @ y.mH / y.shape[-1]
    index = torch.arange(length, device=y.device)
    lags = (index.unsqueeze(-1) - index) % delays
    noise = noise[:, None] + 1e-4 * sample.diagonal(0, 1, 2).real.mean(1, keepdim=True)

    def spectrum(matrix: torch.Tensor) -> torch.Tensor:
        sums = y.new_zeros(len(y), delays).index_add(1, lags.flatten(), matrix.flatten(1))
        return torch.fft.fft(sums).real.abs() + 1e-20

    def inverse_for(profile: torch.Tensor) -> torch.Tensor:
        correlation = torch.fft.ifft(profile + noise / delays, norm="forward")
        return torch.linalg.inv_ex(correlation[:, lags]).inverse

    profile = spectrum(sample) / (delays * length)
    for _ in range(_PROFILE_STEPS):
        inverse = inverse_for(profile)
        profile = profile * spectrum(inverse @ sample @ inverse) / spectrum(inverse)
    parts = (y - noise.unsqueeze(-1) * inverse_for(profile) @ y).chunk(bands, -1)
    last = parts[-1][:, bands * length - K :]
    return torch.cat([*parts[:-1], last], 1)
