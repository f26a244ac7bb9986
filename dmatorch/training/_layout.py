"""From the data module's plain arguments to the layout of a frame."""

import inspect
from typing import Any

from dmatorch._core.limits import check_limit
from dmatorch.system import QAM, ResourceGrid

_PATTERNS: dict[str, Any] = {"block": ResourceGrid.block, "comb": ResourceGrid.comb}


def frame_layout(
    num_subcarriers: int,
    *,
    num_symbols: int,
    qam_order: int,
    grid: str | ResourceGrid | None,
    num_users: int | None,
    grid_options: dict[str, Any] | None,
    **others: Any,
) -> dict[str, Any]:
    """The arguments of a `Scenario` but for its channels and waveguide."""
    T = check_limit("num_symbols", num_symbols, "symbols")
    if isinstance(grid, ResourceGrid):
        if grid_options or num_users not in (None, grid.num_users):
            raise ValueError(f"grid is a whole {grid}; leave out num_users and grid_options")
    elif (grid, num_users, grid_options) != (None, None, None):
        if (grid := grid or "block") not in _PATTERNS:
            raise ValueError(f"grid must be 'block', 'comb' or a ResourceGrid, got {grid!r}")
        known = list(inspect.signature(_PATTERNS[grid]).parameters)[3:]
        if unknown := sorted((grid_options or {}).keys() - known):
            raise ValueError(f"a {grid} grid has the options {known}, got {unknown[0]!r}")
        U = check_limit("num_users", 1 if num_users is None else num_users, "users")
        try:
            grid = _PATTERNS[grid](U, num_subcarriers, T, **grid_options or {})
        except TypeError as error:
            raise ValueError(f"grid_options {grid_options} cannot be used: {error}") from error
    return {"num_symbols": T, "constellation": QAM(qam_order), "grid": grid, **others}
