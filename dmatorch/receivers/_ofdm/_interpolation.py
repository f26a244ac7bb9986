"""Where a grid has its pilots, and the channels `(B, n, U, D)` on the n subcarriers between."""

import torch

from dmatorch._core.linalg import energy, nonzero, power
from dmatorch.receivers._ofdm._detection import diagonal, ridged_inverse
from dmatorch.system import Factorisation, ResourceGrid, nearest_of, subcarriers_of

# Holds back a slope that the neighbours hardly determine, as far outside the pilots' span.
_SLOPE_RIDGE = 0.02
_WIENER_NEIGHBOURS, _WIENER_RIDGE = 6, 0.03


class Layout:
    """A grid's `pilots (K, T, U)`, `is_data (K, T, 1)` and `Subcarriers`, as tensors like `y`.

    A prior is `shown` the span of the active subcarriers, or else the whole band, with the
    nearest active one in place of each empty one. `placed` indexes its answer for the whole band.
    `lags (T,)` count from the pilots' mean time, and `pilot_moment` is their mean t².
    """

    def __init__(self, grid: ResourceGrid, y: torch.Tensor, whole_band: bool) -> None:
        found, device, K = subcarriers_of(grid), y.device, grid.num_subcarriers
        self.pilots = grid.pilots.to(y).permute(1, 2, 0)
        self.is_data = ~grid.mask.to(device).unsqueeze(-1)
        self.is_active, self.active = grid.active.to(device), found.active.to(device)
        self.adjacent, self.data = found.adjacent.to(device), found.data.to(device)
        self.interpolated, self.pilot_span = found.interpolated.to(device), found.pilot_span
        self.neighbours, self.resolved = found.neighbours.to(device), found.resolved
        time = torch.arange(grid.num_symbols, device=device).to(y.real)
        weights = power(self.pilots).sum((0, 2)) / power(self.pilots).sum()
        self.lags, self.pilot_moment = time - weights @ time, weights @ time.square()
        self.span, every = slice(0, K) if whole_band else found.span, torch.arange(K, device=device)
        middles = self.active[1:] + self.active[:-1]
        self.shown = self.active[torch.bucketize(2 * every[self.span], middles)]
        self.placed = (every - self.span.start).clamp(0, len(self.shown) - 1)

    def of_data(self, values: torch.Tensor) -> torch.Tensor:
        """`(B, K, T, ...)` as `(B, data, ...)`."""
        return values.flatten(1, 2)[:, self.data]

    def on_grid(self, values: torch.Tensor) -> torch.Tensor:
        """`(B, data, ...)` as `(B, K, T, ...)`, with 0 elsewhere."""
        K, T, _ = self.pilots.shape
        empty = values.new_zeros(len(values), K * T, *values.shape[2:])
        return empty.index_copy(1, self.data, values).unflatten(1, (K, T))

    def over_data(self, values: torch.Tensor) -> torch.Tensor:
        """The mean `(B, K, U)` of `values (B, K, T, U)` over each subcarrier's data."""
        return (values * self.is_data).sum(2) / self.is_data.sum(1).clamp_min(1)


def interpolate(
    y: torch.Tensor,
    pilots: torch.Tensor,
    layout: Layout,
    factors: Factorisation | None,
    wiener: bool,
) -> tuple[torch.Tensor, torch.Tensor]:
    """The channels for `y (B, K, T, D)` on the subcarriers whose own pilots do not suffice, and
    their noise gains `(B, n, U)`, from the `pilots (B, K, T, U)` as they arrived.

    `factors` are those that y was projected with, if they differ by subcarrier.
    """
    gram, cross, between = pilots.mH @ pilots, pilots.mH @ y, layout.interpolated
    if factors is not None:  # G is smooth over frequency, and A need not be.
        cross = factors.solve(cross.movedim(2, 0)).movedim(0, 2)
    if wiener:
        channels, gains = _wiener(gram, cross, layout)
    else:
        level = nonzero(diagonal(gram)).unsqueeze(-1)
        channels, _ = _line(gram, cross, layout, torch.zeros_like(level[:, 0, :, 0]))
        # The mean turn from one subcarrier to the next, which a delay causes.
        every = (cross / level).index_copy(1, between, channels)
        step = (every[:, layout.adjacent + 1] * every[:, layout.adjacent].conj()).sum((1, 3))
        turn = step.where(power(step) > torch.finfo(step.dtype).tiny ** 0.5, 1).angle()
        channels, gains = _line(gram, cross, layout, turn)
    if factors is not None:
        every = cross.index_copy(1, between, channels)
        channels = factors.expand(every.movedim(2, 0)).movedim(0, 2)[:, between]
    return channels, gains


def missed_share(
    y: torch.Tensor,
    noise: torch.Tensor,
    layout: Layout,
    channels: torch.Tensor,
    gains: torch.Tensor,
) -> torch.Tensor:
    """The share `(B,)` of the data's signal outside the span of the interpolated `channels`.

    Their own noise is allowed for, and only what stands out from the data's `noise` counts.
    """
    (U, D), is_data = channels.shape[2:], layout.is_data[layout.interpolated]
    data, count = y[:, layout.interpolated] * is_data, is_data.sum()
    gram, filtered = channels.conj() @ channels.mT, channels.conj() @ data.mT
    inside = (filtered.conj() * (ridged_inverse(gram, 1e-5) @ filtered)).real.sum((1, 2, 3))
    signal = energy(data, 3) - noise * count * D
    outside = energy(data, 3) - inside - noise * count * (D - U)
    expected = (D * noise * gains.sum((1, 2)) / nonzero(energy(channels, 3))).clamp_max(1)
    scatter = noise * (count * D).sqrt()
    share = (outside - 2 * scatter) / nonzero(signal) * D / (D - U) - expected
    return torch.where(signal > 10 * scatter, share, 0).clamp(0, 1)


def _line(
    gram: torch.Tensor, cross: torch.Tensor, layout: Layout, turn: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """The channels, and their noise gains `(B, n, U)`.

    `gram (B, K, U, U)` and `cross (B, K, U, D)` are each subcarrier's normal equations. Each
    user's channel is fitted as a line through the neighbours, after taking out the `turn (B, U)`
    in radians a subcarrier that its delay causes.
    """
    U, neighbours = gram.shape[-1], layout.neighbours
    distances = (neighbours - layout.interpolated.unsqueeze(1)).to(turn)
    slopes = distances / distances.abs().amax(1, keepdim=True).clamp_min(1)
    normal, right = gram.new_zeros(()), gram.new_zeros(())
    for source, distance, slope in zip(neighbours.mT, distances.mT, slopes.mT, strict=True):
        angle = turn.unsqueeze(1) * distance.unsqueeze(1)
        ramp = torch.complex(angle.cos(), angle.sin())
        basis = torch.cat([ramp, ramp * slope.unsqueeze(1)], -1).unsqueeze(-1)
        normal = normal + basis.conj() * gram[:, source].tile(2, 2) * basis.mT
        right = right + basis.conj() * cross[:, source].tile(2, 1)
    level = diagonal(normal)[..., :U]
    ridge = torch.diag_embed(torch.cat([torch.zeros_like(level), _SLOPE_RIDGE * level], -1))
    inverse = torch.linalg.inv_ex(normal + ridge).inverse[..., :U, :]
    return inverse @ right, diagonal(inverse)


def _wiener(
    gram: torch.Tensor, cross: torch.Tensor, layout: Layout
) -> tuple[torch.Tensor, torch.Tensor]:
    """As `_line`, for delays so long that a line fails.

    It is the Wiener filter for echoes that begin at the start of the symbol and decay
    exponentially, over as long a time as that user's pilots resolve.
    """
    inverse, between = ridged_inverse(gram, 1e-4), layout.interpolated.cpu()
    own, own_gains = inverse @ cross, diagonal(inverse)
    channels, gains = [], []
    for user, carriers in enumerate(layout.resolved):
        sources = nearest_of(carriers, between, _WIENER_NEIGHBOURS)
        lags = (between.unsqueeze(1) - sources) / carriers.diff().double().median()
        ridge = _WIENER_RIDGE * torch.eye(sources.shape[1], device="cpu")
        system = _echo_correlation(lags.unsqueeze(2) - lags.unsqueeze(1)) + ridge
        weights = torch.linalg.solve(system, _echo_correlation(lags)).to(cross)
        channels.append((weights.unsqueeze(-1) * own[:, :, user][:, sources]).sum(2))
        gains.append((power(weights) * own_gains[:, :, user][:, sources]).sum(2))
    return torch.stack(channels, 2), torch.stack(gains, 2)


def _echo_correlation(lag: torch.Tensor) -> torch.Tensor:
    """Between subcarriers `lag` pilot spacings apart."""
    return torch.exp(0.1j * lag) / (1 + 0.5j * lag)
