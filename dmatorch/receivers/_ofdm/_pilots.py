"""What a frame says before any data are decided: its noise, and its channels from the pilots."""

import torch

from dmatorch._core.linalg import energy, nonzero, power
from dmatorch.system import Neighbours, nearest_of

# The noise is measured on at most this many subcarriers, spread over the band.
_NOISE_SUBCARRIERS = 32
# Holds back a slope that the neighbours hardly determine, as far outside the pilots' span.
_SLOPE_RIDGE = 0.02
_LONG_NEIGHBOURS, _LONG_RIDGE = 6, 0.03


def measure_noise(y: torch.Tensor, active: torch.Tensor, num_users: int) -> torch.Tensor:
    """The noise variance `(B,)` of `y (B, K, T, M)`, from its `active` subcarriers.

    Each is of rank U plus noise, whatever the symbols and the frequency offsets are.
    """
    T, M = y.shape[2:]
    if min(T, M) <= num_users:
        raise ValueError(
            f"give noise_variance=: with {num_users} users, T = {T} symbols of M = {M} samples "
            "cannot tell noise from signal"
        )
    chosen = active[:: -(-len(active) // _NOISE_SUBCARRIERS)]
    rest = torch.linalg.svdvals(y[:, chosen])[..., num_users:]
    return rest.square().sum(-1).mean(-1) / ((T - num_users) * (M - num_users))


def interpolate(
    gram: torch.Tensor, cross: torch.Tensor, neighbours: Neighbours, turn: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """The channels `(B, n, U, D)` on the needy subcarriers, and their noise gains `(B, n, U)`.

    `gram (B, K, U, U)` and `cross (B, K, U, D)` are each subcarrier's normal equations. Each
    user's channel is fitted as a line through the neighbours, after taking out the `turn (B, U)`
    in radians a subcarrier that its delay causes.
    """
    needy, sources = neighbours
    U = gram.shape[-1]
    distances = (sources - needy.unsqueeze(1)).to(turn)
    slopes = distances / distances.abs().amax(1, keepdim=True).clamp_min(1)
    normal, right = gram.new_zeros(()), gram.new_zeros(())
    for source, distance, slope in zip(sources.mT, distances.mT, slopes.mT, strict=True):
        angle = turn.unsqueeze(1) * distance.unsqueeze(1)
        ramp = torch.complex(angle.cos(), angle.sin())
        basis = torch.cat([ramp, ramp * slope.unsqueeze(1)], -1).unsqueeze(-1)
        normal = normal + basis.conj() * gram[:, source].tile(2, 2) * basis.mT
        right = right + basis.conj() * cross[:, source].tile(2, 1)
    level = normal.diagonal(dim1=-2, dim2=-1)[..., :U]
    ridge = torch.diag_embed(torch.cat([torch.zeros_like(level), _SLOPE_RIDGE * level], -1))
    inverse = torch.linalg.inv_ex(normal + ridge).inverse[..., :U, :]
    return inverse @ right, inverse.diagonal(dim1=-2, dim2=-1).real


def interpolate_long(
    gram: torch.Tensor, cross: torch.Tensor, needy: torch.Tensor, heard: list[torch.Tensor]
) -> tuple[torch.Tensor, torch.Tensor]:
    """As `interpolate`, for delays so long that a line fails, from the subcarriers on which each
    user is `heard` apart from the others.

    It is the Wiener filter for echoes that begin at the start of the symbol and decay
    exponentially, over as long a time as that user's pilots resolve.
    """
    level = gram.diagonal(dim1=-2, dim2=-1).real
    inverse = torch.linalg.inv_ex(gram + torch.diag_embed(1e-4 * nonzero(level))).inverse
    own, own_gains = inverse @ cross, inverse.diagonal(dim1=-2, dim2=-1).real
    channels, gains = [], []
    for user, carriers in enumerate(heard):
        sources = nearest_of(carriers, needy.cpu(), _LONG_NEIGHBOURS)
        lags = (needy.cpu().unsqueeze(1) - sources) / carriers.diff().double().median()
        ridge = _LONG_RIDGE * torch.eye(sources.shape[1], device="cpu")
        system = _echo_correlation(lags.unsqueeze(2) - lags.unsqueeze(1)) + ridge
        weights = torch.linalg.solve(system, _echo_correlation(lags)).to(cross)
        channels.append((weights.unsqueeze(-1) * own[:, :, user][:, sources]).sum(2))
        gains.append((power(weights) * own_gains[:, :, user][:, sources]).sum(2))
    return torch.stack(channels, 2), torch.stack(gains, 2)


def _echo_correlation(lag: torch.Tensor) -> torch.Tensor:
    """Between subcarriers `lag` pilot spacings apart."""
    return torch.exp(0.1j * lag) / (1 + 0.5j * lag)


def delay_turn(channels: torch.Tensor, adjacent: torch.Tensor) -> torch.Tensor:
    """The mean turn `(B, U)` of `channels (B, K, U, D)` from subcarriers `adjacent` to the next."""
    step = (channels[:, adjacent + 1] * channels[:, adjacent].conj()).sum((1, 3))
    return torch.where(power(step) > torch.finfo(step.dtype).tiny ** 0.5, step, 1).angle()


def missed_share(
    y: torch.Tensor,
    is_data: torch.Tensor,
    noise: torch.Tensor,
    channels: torch.Tensor,
    error: torch.Tensor,
) -> torch.Tensor:
    """The share `(B,)` of the data's energy that interpolated `channels (B, n, U, D)` miss.

    `y (B, n, T, D)` holds data where `is_data (n, T)`. The channels' own noise, of variance
    `error (B, n, U)`, is allowed for, and only what stands out from the data's noise counts.
    """
    U, D = channels.shape[2:]
    count = is_data.sum()
    gram = channels.conj() @ channels.mT
    level = gram.diagonal(dim1=-2, dim2=-1).real
    ridge = torch.diag_embed(1e-5 * nonzero(level))
    data = y * is_data.unsqueeze(-1)
    filtered = channels.conj() @ data.mT
    inside = (filtered.conj() * torch.linalg.solve_ex(gram + ridge, filtered).result).real
    signal = energy(data, 3) - noise * count * D
    outside = energy(data, 3) - inside.sum((1, 2, 3)) - noise * count * (D - U)
    expected = (D * error.sum((1, 2)) / nonzero(level.sum((1, 2)))).clamp_max(1)
    scatter = noise * (count * D).sqrt()
    share = (outside - 2 * scatter) / nonzero(signal) * D / (D - U) - expected
    return torch.where(signal > 10 * scatter, share, 0).clamp(0, 1)
