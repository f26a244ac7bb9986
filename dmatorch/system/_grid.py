"""Where an OFDM frame holds its pilots, its data and nothing at all."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch

from dmatorch._core.checks import check_complex, check_count
from dmatorch._core.limits import check_limit, check_size
from dmatorch._core.linalg import nonzero, phase_ramp, power

# Pilots tell users apart if their Gram matrix, at unit diagonal, has no eigenvalue below this.
_LEAST_EIGENVALUE = 1e-3
# A subcarrier may draw on this many subcarriers with pilots for each user.
_MOST_NEIGHBOURS = 4


class Subcarriers(NamedTuple):
    """What a receiver needs to know of a grid's subcarriers, as indices on the CPU."""

    active: torch.Tensor
    span: slice  # from the first active one to the last
    data: torch.Tensor  # the places k·T + t of the data
    pilot_span: int  # the symbols from the first pilot to the last
    adjacent: torch.Tensor  # active, and so is the next
    interpolated: torch.Tensor  # (n,): active, with too few pilots to tell the users apart
    neighbours: torch.Tensor  # (n, J): those whose pilots they are interpolated from
    resolved: list[torch.Tensor]  # for each user, those whose own pilots give its channel


class ResourceGrid:
    """The frame of U users on K subcarriers and T symbols, as sender and receiver both know it.

    `block` and `comb` make the usual patterns. Pilots that cannot tell the users apart are refused.

    Args:
        pilots: `(U, K, T)`, complex. They count where `mask` is true, and 0 is silence.
        mask: `(K, T)`, boolean. Everywhere else, every user sends data. A guard or DC subcarrier
            is masked on all symbols, with all pilots 0.

    Attributes:
        num_users: U.
        num_subcarriers: K.
        num_symbols: T.
        num_data: how many data symbols each user sends in a frame.
        shows_offsets: whether the pilots alone show each user's frequency offset.

    >>> grid = ResourceGrid.comb(2, 12, 14, pilot_symbols=(2, 11), guard=(1, 1))
    >>> grid.num_data, int(grid.active.sum())
    (120, 10)
    """

    def __init__(self, pilots: torch.Tensor, mask: torch.Tensor) -> None:
        if check_complex("pilots", pilots, "UKT").ndim != 3:
            raise ValueError(f"pilots must have shape (U, K, T), got {tuple(pilots.shape)}")
        _check_sizes(*pilots.shape)
        if not isinstance(mask, torch.Tensor) or mask.dtype != torch.bool:
            kind = mask.dtype if isinstance(mask, torch.Tensor) else type(mask).__name__
            raise TypeError(f"mask must be a boolean tensor (K, T), got {kind}")
        if mask.shape != pilots.shape[1:]:
            raise ValueError(
                f"mask must have the pilots' (K, T) = {tuple(pilots.shape[1:])}, "
                f"got {tuple(mask.shape)}"
            )
        self._mask = mask.to("cpu", copy=True)
        self._pilots = torch.where(self._mask, pilots.detach().cpu(), 0)
        if not self._pilots.isfinite().all():
            raise ValueError("pilots must be finite where mask is true")
        self.num_users, self.num_subcarriers, self.num_symbols = pilots.shape
        self.num_data = int((~self._mask).sum())
        with torch.device("cpu"):
            self._subcarriers = _find_subcarriers(self)
            self.shows_offsets = _show_offsets(self._pilots)

    @classmethod
    def block(
        cls,
        num_users: int,
        num_subcarriers: int,
        num_symbols: int = 14,
        *,
        pilot_symbols: Sequence[int] | None = None,
        in_turn: bool = False,
        guard: tuple[int, int] = (0, 0),
        dc: bool = False,
    ) -> Self:
        """Pilots on all subcarriers of some symbols, by default the first U.

        Args:
            pilot_symbols: which symbols carry pilots; at least U of them.
            in_turn: one user sends in each of them. By default all send orthogonal sequences.
            guard: how many subcarriers stay empty at the lower and the upper edge.
            dc: subcarrier K // 2 stays empty.
        """
        chosen = range(num_users) if pilot_symbols is None else pilot_symbols
        pilots, mask, symbols = _empty(num_users, num_subcarriers, num_symbols, chosen)
        users = torch.arange(num_users, device="cpu")
        if in_turn:
            sequences = torch.arange(len(symbols), device="cpu") % num_users == users[:, None]
        else:
            sequences = phase_ramp(users.double() / len(symbols), len(symbols))
        pilots[:, :, symbols] = sequences.to(pilots).unsqueeze(1)
        mask[:, symbols] = True
        return cls(*_with_guards(pilots, mask, guard, dc))

    @classmethod
    def comb(
        cls,
        num_users: int,
        num_subcarriers: int,
        num_symbols: int = 14,
        *,
        pilot_symbols: Sequence[int] = (2, 11),
        spacing: int | None = None,
        guard: tuple[int, int] = (0, 0),
        dc: bool = False,
    ) -> Self:
        """In `pilot_symbols`, user u sends pilots on subcarriers u, u + `spacing`, and so on.

        The others are silent there. `spacing` is at least U, and by default U or 2, whichever is
        larger. `guard` and `dc` are as in `block`.
        """
        pilots, mask, symbols = _empty(num_users, num_subcarriers, num_symbols, pilot_symbols)
        spacing = max(num_users, 2) if spacing is None else spacing
        check_count("spacing", spacing, minimum=num_users)
        for user in range(num_users):
            pilots[user, user::spacing, symbols] = 1
            mask[user::spacing, symbols] = True
        return cls(*_with_guards(pilots, mask, guard, dc))

    @property
    def pilots(self) -> torch.Tensor:
        """`(U, K, T)` on the CPU, and 0 outside the mask."""
        return self._pilots.clone()

    @property
    def mask(self) -> torch.Tensor:
        """`(K, T)` on the CPU: true where there are no data."""
        return self._mask.clone()

    @property
    def active(self) -> torch.Tensor:
        """`(K,)` on the CPU: false on guard and DC subcarriers, which carry nothing."""
        return (~self._mask | (self._pilots != 0).any(0)).any(1)

    def place(self, data: torch.Tensor) -> torch.Tensor:
        """Frames `(..., U, K, T)` of the pilots and `data (..., U, num_data)`.

        The data fill one subcarrier after another, so `frames[..., ~grid.mask]` gives them back.
        """
        if check_complex("data", data, "").shape[-2:] != (self.num_users, self.num_data):
            raise ValueError(
                f"data must have shape (..., {self.num_users}, {self.num_data}) for this grid, "
                f"got {tuple(data.shape)}"
            )
        frames = self._pilots.to(data).repeat(*data.shape[:-2], 1, 1, 1)
        frames[..., ~self._mask] = data
        return frames

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, ResourceGrid)
            and self._pilots.shape == other._pilots.shape
            and torch.equal(self._mask, other._mask)
            and torch.allclose(self._pilots, other._pilots.to(self._pilots), atol=1e-6)
        )

    def __hash__(self) -> int:
        return hash(self._pilots.shape)

    def __repr__(self) -> str:
        return (
            f"ResourceGrid({self.num_users} users, {self.num_subcarriers} subcarriers, "
            f"{self.num_symbols} symbols, {self.num_data} data symbols a user)"
        )


def subcarriers_of(grid: ResourceGrid) -> Subcarriers:
    """Which subcarriers carry what, and get their first estimate from which others."""
    return grid._subcarriers


def nearest_of(carriers: torch.Tensor, targets: torch.Tensor, count: int) -> torch.Tensor:
    """For each of `targets`, up to `count` of the ascending `carriers`, the nearest first."""
    width = min(2 * count, len(carriers))
    first = (torch.searchsorted(carriers, targets) - count).clamp(0, len(carriers) - width)
    near = carriers[first[:, None] + torch.arange(width, device=first.device)]
    return near.gather(1, (near - targets[:, None]).abs().argsort(stable=True))[:, :count]


def _check_sizes(num_users: int, num_subcarriers: int, num_symbols: int) -> None:
    check_limit("num_users", num_users, "users")
    check_limit("num_subcarriers", num_subcarriers, "subcarriers")
    check_limit("num_symbols", num_symbols, "symbols")
    check_size("the grid", users=num_users, subcarriers=num_subcarriers, symbols=num_symbols)


def _empty(
    U: int, K: int, T: int, pilot_symbols: Sequence[int]
) -> tuple[torch.Tensor, torch.Tensor, list[int]]:
    _check_sizes(U, K, T)
    symbols = [check_count("a pilot symbol", symbol, minimum=0) for symbol in pilot_symbols]
    if not symbols or max(symbols) >= T or len(set(symbols)) < len(symbols):
        raise ValueError(
            f"pilot_symbols must be different symbols from 0 to {T - 1}, got {symbols}"
        )
    pilots = torch.zeros(U, K, T, dtype=torch.complex64, device="cpu")
    return pilots, pilots.new_zeros(K, T, dtype=torch.bool), symbols


def _with_guards(
    pilots: torch.Tensor, mask: torch.Tensor, guard: tuple[int, int], dc: bool
) -> tuple[torch.Tensor, torch.Tensor]:
    K = len(mask)
    if not isinstance(guard, Sequence) or len(guard) != 2:
        raise ValueError(f"guard must be the pair (lower edge, upper edge), got {guard!r}")
    low, high = (check_count("guard", count, minimum=0) for count in guard)
    if low + high >= K:
        raise ValueError(f"guard = {guard} leaves none of the {K} subcarriers")
    empty = [*range(low), *range(K - high, K)]
    if dc:
        empty.append(K // 2)
    pilots[:, empty], mask[empty] = 0, True
    return pilots, mask


def _find_subcarriers(grid: ResourceGrid) -> Subcarriers:
    pilots, is_active = grid.pilots, grid.active
    active = is_active.nonzero().flatten()
    times = (pilots != 0).any(0).any(0).nonzero().flatten()
    interpolated, neighbours = _find_neighbours(pilots, is_active)
    sent = pilots.permute(1, 2, 0)
    resolution = (torch.linalg.pinv(sent, rtol=1e-3) @ sent).diagonal(dim1=-2, dim2=-1).real
    return Subcarriers(
        active=active,
        span=slice(int(active[0]), int(active[-1]) + 1),
        data=(~grid.mask).flatten().nonzero().flatten(),
        pilot_span=int(times[-1] - times[0]) + 1,
        adjacent=(is_active[1:] & is_active[:-1]).nonzero().flatten(),
        interpolated=interpolated,
        neighbours=neighbours,
        resolved=[(user > 0.99).nonzero().flatten() for user in resolution.mT],
    )


def _find_neighbours(
    pilots: torch.Tensor, active: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    U = len(pilots)
    if silent := (pilots == 0).flatten(1).all(1).nonzero().flatten().tolist():
        raise ValueError(f"users {silent} send no pilot, so nothing fixes their channels' phases")
    wide = pilots.to(torch.complex128)
    grams = torch.einsum("ukt,vkt->kuv", wide.conj(), wide)
    if not _separable(grams.sum(0)):
        raise ValueError(
            f"the pilots cannot tell the {U} users apart: their sequences are linearly dependent. "
            f"Give them at least {U} pilots, in turn or as orthogonal sequences"
        )
    gaps = (active & ~_separable(grams)).nonzero().flatten()
    carriers = (pilots != 0).any(2).any(0).nonzero().flatten()
    near = nearest_of(carriers, gaps, 2 * _MOST_NEIGHBOURS * U)
    total = grams.new_zeros(len(gaps), U, U)
    for count in range(1, min(_MOST_NEIGHBOURS * U, len(carriers)) + 1):
        total += grams[near[:, count - 1]]
        if (enough := _separable(total)).all():  # Twice as many also give each channel's slope.
            return gaps, near[:, : 2 * count]
    raise ValueError(
        f"the pilots cannot tell the users apart near subcarrier {int(gaps[~enough][0])}: not on "
        f"the {count} nearest subcarriers that have pilots. Spread each user's pilots over the band"
    )


def _show_offsets(pilots: torch.Tensor) -> bool:
    """An offset shows if what it adds to a user's pilots cannot be taken for other channels."""
    sent = pilots.permute(1, 2, 0).to(torch.complex128)
    added = sent * torch.arange(sent.shape[1]).unsqueeze(-1)
    rest = added - sent @ (torch.linalg.pinv(sent, rtol=1e-3) @ added)
    return bool((power(rest).sum((0, 1)) > 1e-3 * power(sent).sum((0, 1))).all())


def _separable(grams: torch.Tensor) -> torch.Tensor:
    scale = nonzero(grams.diagonal(dim1=-2, dim2=-1).real).rsqrt()
    values = torch.linalg.eigvalsh(grams * scale.unsqueeze(-1) * scale.unsqueeze(-2))
    return values[..., 0] > _LEAST_EIGENVALUE
