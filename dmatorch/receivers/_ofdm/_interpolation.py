"""Where a grid has its pilots, and the channels `(B, n, U, D)` on the n subcarriers between."""

import torch

from dmatorch._core.checks import is_eager
from dmatorch._core.linalg import energy, nonzero, power
from dmatorch.system import Factorisation, ResourceGrid, nearest_of, subcarriers_of

# Holds back a slope that the neighbours hardly determine, as far outside the pilots' span.
_SLOPE_RIDGE = 0.02
_WIENER_NEIGHBOURS, _WIENER_RIDGE = 6, 0.03
# A line that misses this share of the signal is a sign of long echoes.
_LONG_ECHOES = 0.01


class Layout:
    """A grid's `pilots (K, T, U)`, `is_data (K, T, 1)` and `Subcarriers`, as tensors like `y`.

    A channel step is `shown` the span of the active subcarriers, or else the whole band, with the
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

    def over_data(self, values: torch.Tensor) -> torch.Tensor:
        """The mean `(B, K, 1, U)` of `values (B, K, T, U)` over each subcarrier's data."""
        count = self.is_data.sum(1, keepdim=True).clamp_min(1)
        return (values * self.is_data).sum(2, keepdim=True) / count


class Interpolator:
    """Channels for `y (B, K, T, D)` on the subcarriers whose own pilots do not suffice.

    `factors` are those that y was projected with, if they differ by subcarrier.
    """

    def __init__(
        self, y: torch.Tensor, noise: torch.Tensor, layout: Layout, factors: Factorisation | None
    ) -> None:
        self._y, self._noise, self._layout, self._factors = y, noise, layout, factors
        self._long_echoes: torch.Tensor | None = None

    def __call__(self, pilots: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The channels from `pilots (B, K, T, U)` as they arrived, and their noise `(B, n, U)`."""
        line, line_noise = self._interpolate(pilots, wiener=False)
        if self._long_echoes is None:
            return line, line_noise
        channels, noise = self._interpolate(pilots, wiener=True)
        long = self._long_echoes[:, None, None]
        return channels.where(long.unsqueeze(-1), line), noise.where(long, line_noise)

    def choose(self, pilots: torch.Tensor) -> torch.Tensor:
        """Let each frame's data choose between a line and the Wiener filter. Returns the share
        `(B,)` of the data's signal that the chosen one misses."""
        if self._y.shape[-1] <= pilots.shape[-1]:  # Any U channels explain all the samples.
            return torch.zeros_like(self._noise)
        missed = self._missed(*self._interpolate(pilots, wiener=False))
        hard = missed > _LONG_ECHOES
        if min(map(len, self._layout.resolved)) < 3 or (is_eager(hard) and not hard.any()):
            return missed
        other = self._missed(*self._interpolate(pilots, wiener=True))
        self._long_echoes = hard & (other < 1.5 * missed)
        return other.where(self._long_echoes, missed)

    def _interpolate(self, pilots: torch.Tensor, wiener: bool) -> tuple[torch.Tensor, torch.Tensor]:
        layout, factors, between = self._layout, self._factors, self._layout.interpolated
        gram, cross = pilots.mH @ pilots, pilots.mH @ self._y
        if factors is not None:  # G is smooth over frequency, and A need not be.
            cross = factors.solve(cross.movedim(2, 0)).movedim(0, 2)
        if wiener:
            channels, gains = _wiener(gram, cross, layout)
        else:
            level = nonzero(gram.diagonal(dim1=-2, dim2=-1).real).unsqueeze(-1)
            channels, _ = _line(gram, cross, layout, torch.zeros_like(level[:, 0, :, 0]))
            turn = _delay_turn((cross / level).index_copy(1, between, channels), layout.adjacent)
            channels, gains = _line(gram, cross, layout, turn)
        if factors is not None:
            every = cross.index_copy(1, between, channels)
            channels = factors.expand(every.movedim(2, 0)).movedim(0, 2)[:, between]
        return channels, self._noise[:, None, None] * gains

    def _missed(self, channels: torch.Tensor, error: torch.Tensor) -> torch.Tensor:
        """The share `(B,)` of the data's signal outside the span of the users' `channels`.

        Their own noise, of variance `error`, is allowed for, and only what stands out from the
        data's noise counts.
        """
        (U, D), noise, between = channels.shape[2:], self._noise, self._layout.interpolated
        is_data = self._layout.is_data[between]
        data, count = self._y[:, between] * is_data, is_data.sum()
        gram = channels.conj() @ channels.mT
        level = gram.diagonal(dim1=-2, dim2=-1).real
        ridge = torch.diag_embed(1e-5 * nonzero(level))
        filtered = channels.conj() @ data.mT
        inside = (filtered.conj() * torch.linalg.solve_ex(gram + ridge, filtered).result).real
        signal = energy(data, 3) - noise * count * D
        outside = energy(data, 3) - inside.sum((1, 2, 3)) - noise * count * (D - U)
        expected = (D * error.sum((1, 2)) / nonzero(level.sum((1, 2)))).clamp_max(1)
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
    level = normal.diagonal(dim1=-2, dim2=-1)[..., :U]
    ridge = torch.diag_embed(torch.cat([torch.zeros_like(level), _SLOPE_RIDGE * level], -1))
    inverse = torch.linalg.inv_ex(normal + ridge).inverse[..., :U, :]
    return inverse @ right, inverse.diagonal(dim1=-2, dim2=-1).real


def _wiener(
    gram: torch.Tensor, cross: torch.Tensor, layout: Layout
) -> tuple[torch.Tensor, torch.Tensor]:
    """As `_line`, for delays so long that a line fails.

    It is the Wiener filter for echoes that begin at the start of the symbol and decay
    exponentially, over as long a time as that user's pilots resolve.
    """
    level, between = gram.diagonal(dim1=-2, dim2=-1).real, layout.interpolated.cpu()
    inverse = torch.linalg.inv_ex(gram + torch.diag_embed(1e-4 * nonzero(level))).inverse
    own, own_gains = inverse @ cross, inverse.diagonal(dim1=-2, dim2=-1).real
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


def _delay_turn(channels: torch.Tensor, adjacent: torch.Tensor) -> torch.Tensor:
    """The mean turn `(B, U)` of `channels (B, K, U, D)` from subcarriers `adjacent` to the next."""
    step = (channels[:, adjacent + 1] * channels[:, adjacent].conj()).sum((1, 3))
    return torch.where(power(step) > torch.finfo(step.dtype).tiny ** 0.5, step, 1).angle()
