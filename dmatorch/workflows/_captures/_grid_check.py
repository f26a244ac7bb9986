"""Whether OFDM frames fit their grid. Each subcarrier is of rank U plus noise, whatever is sent."""

import math
import warnings

import torch

from dmatorch.receivers import Estimate, OFDMEstimate, OFDMReceiver
from dmatorch.system import QAM, Constellation, ResourceGrid, Sensing
from dmatorch.workflows._captures._matrix_check import check_matrix
from dmatorch.workflows._captures._noise import Noise, energy, of_frames, of_subcarriers, spread

_TRIED_FRAMES, _TRIED_VALUES = 16, 2**18
_SYMBOL_MARGIN = 2.0  # Wrong decisions in noise leave somewhat more than the noise.


def beyond_users(values: torch.Tensor, T: int, M: int, U: int) -> Noise:
    """What rank U leaves of T × M matrices with the singular `values (B, K, ·)`."""
    freedom = values.shape[1] * max(T - U, 0) * max(M - U, 0)
    return Noise(values[..., U:].square().sum((1, 2)) / (freedom or math.nan), freedom)


def check_grid_frames(
    heard: torch.Tensor,
    live: torch.Tensor,
    sensing: Sensing,
    grid: ResourceGrid,
    constellation: Constellation,
    estimate: Estimate | None,
) -> tuple[list[str | None], Noise | None]:
    """The misfits of whitened frames on their `live` subcarriers, and the noise unless in doubt."""
    (B, _, T, M), U, active = heard.shape, grid.num_users, grid.active
    if (active & ~live).any():
        return [f"subcarriers {_listed(active & ~live)} are all zero, but the grid uses them"], None
    y, used = heard[:, active[live]], of_subcarriers(sensing, active[live])
    _, values, right = torch.linalg.svd(y, full_matrices=False)
    noise = beyond_users(values, T, M, U).floored(y)
    if not noise.freedom:
        return [], None
    level = (heard.abs().square().mean((2, 3)) / noise.variance[:, None]).median(0).values
    loud = live.masked_scatter(live, level > 2 + 8 / math.sqrt(T * M)) & ~active
    if loud.any():
        return [
            f"subcarriers {_listed(loud)} hold signal, but the grid leaves them empty; check that "
            "Y and the grid have their subcarriers in the same order"
        ], None
    edge = (math.sqrt(T - U) + math.sqrt(M - U) + 1) ** 2
    beyond = (values[..., U].square() / noise.variance[:, None]).median() / edge
    if beyond > 1:
        return [
            f"a subcarrier holds more symbol sequences than the grid has users ({U}); the data do "
            "not show why, but another user, an interferer, a channel that moves within a frame, "
            "unequal noise or swapped axes would do this"
        ], None
    # A user near the noise has no singular vector of its own, so F is tried on the strongest.
    w = values[..., :1, None] * right[..., :1, :]
    strong = values[..., 0].square().mean() > 2 * edge * noise.variance.mean()
    if strong and (misfit := check_matrix(w, used, noise)):
        return [misfit], noise

    frames = spread(B, min(_TRIED_FRAMES, _TRIED_VALUES // y[0].numel()))
    trial = _Trial(y[frames], of_frames(used, frames), grid, Noise(noise.variance[frames], 1e9))
    if isinstance(estimate, OFDMEstimate):
        found = estimate.symbols[frames], estimate.frequency_offset[frames]
        excess = trial.excess_db(*found, constellation, trial.y.new_ones(len(trial.y)).bool())
    else:
        excess = trial.received(constellation, offset=False)[0]
    return [trial.diagnosis(excess, constellation) if excess else None], noise


class _Trial:
    """A few frames on their active subcarriers, on which to try what else they might carry."""

    def __init__(self, y: torch.Tensor, sensing: Sensing, grid: ResourceGrid, noise: Noise) -> None:
        self.y, self._grid, self._noise, self._sensing = y, grid, noise, sensing

    def diagnosis(self, excess: float, constellation: Constellation) -> str:
        if math.isinf(excess):
            return "the pilots do not give the channel between them, as if they were too far apart"
        name = f"{constellation.order}-{type(constellation).__name__}"
        seen = (
            f"the symbols are {excess:.1f} dB further from the pilots and {name} than "
            "noise would put them"
        )
        left, turns = self.received(constellation, offset=True)
        if not left and turns > 0:
            return (
                f"{seen}, but fit with a carrier frequency offset of about {turns:.2g} of a turn "
                "a symbol; add --frequency-offset"
            )
        blur = float((self._noise.variance * self.y[0, :, :, 0].numel() / energy(self.y)).median())
        for other in map(QAM, (4, 16, 64, 256)):
            resolved = other.order * blur * self._grid.num_users < 0.5
            if resolved and other != constellation and not self.received(other, offset=False)[0]:
                return f"{seen}; they fit {other.order}-QAM, so check --qam"
        return (
            f"{seen}; the data do not show why, but wrong pilots, too few to tell the users or the "
            "subcarriers apart, another constellation or phase noise would do this"
        )

    def received(self, constellation: Constellation, *, offset: bool) -> tuple[float, float]:
        """`excess_db` of a receiver without a prior, and the largest offset that it finds."""
        active, sensing = self._grid.active, self._sensing
        y = self.y.new_zeros(len(self.y), len(active), *self.y.shape[2:])
        y[:, active] = self.y
        if sensing.num_samples < sensing.num_elements:  # The symbols do not depend on F.
            sensing = Sensing(torch.eye(sensing.num_samples, dtype=y.dtype, device="cpu"))
        else:
            sensing = of_subcarriers(sensing, (active.cumsum(0) - 1).clamp_min(0))
        options = {"constellation": constellation, "frequency_offset": offset}
        receiver = OFDMReceiver(y.new_ones(1, 1), self._grid, **options)  # type: ignore[arg-type]
        with warnings.catch_warnings(action="ignore"):
            found = receiver(y, noise_variance=self._noise.variance, training_matrix=sensing)
        if not found.valid.any():
            return math.inf, 0
        excess = self.excess_db(found.symbols, found.frequency_offset, constellation, found.valid)
        return excess, float(found.frequency_offset[found.valid].abs().median(0).values.max())

    def excess_db(
        self,
        s: torch.Tensor,
        turns: torch.Tensor,
        constellation: Constellation,
        valid: torch.Tensor,
    ) -> float:
        """What the decisions on `s (B, U, K, T)` leave along the channels, over the noise."""
        grid, y = self._grid, self.y[valid]
        (_, K, T, _), U = y.shape, grid.num_users
        s, time = s[valid].to(y), torch.arange(T, device="cpu")
        s = torch.where(grid.mask, s, constellation.nearest(s))[:, :, grid.active]
        s = s * torch.exp(1j * math.tau * turns[valid].double()[..., None, None] * time)
        sent = s.permute(0, 2, 3, 1)
        channels = torch.linalg.pinv(sent) @ y
        along = (y - sent @ channels) @ torch.linalg.qr(channels.mH).Q
        left = Noise(energy(along) / (K * (T - U) * U), K * (T - U) * U)
        return left.excess_db(Noise(self._noise.variance[valid], 1e9), margin=_SYMBOL_MARGIN)


def _listed(which: torch.Tensor) -> str:
    numbers = which.nonzero().flatten().tolist()
    return ", ".join(map(str, numbers[:6])) + " and more" * (len(numbers) > 6) + " (from 0)"
