"""The largest sizes that dmatorch takes: far above real links, and refused before any work."""

import math

from dmatorch._core.checks import check_count

LIMITS = {
    "elements": 16_384,
    "states": 65_536,
    "subcarriers": 65_536,
    "symbols": 65_536,
    "users": 64,
    "iterations": 100_000,  # of a receiver that runs until it converges
    "depth": 1_000,  # of a layer or a prior
    "width": 16_384,  # a prior's components, directions, delays or units
    "batch": 1_000_000,
    "frames": 100_000_000,
    "steps": 100_000_000,
}
MOST_ENTRIES = 2**29  # Of one tensor: 4 GiB in complex64.


def check_limit(name: str, value: object, quantity: str, *, minimum: int = 1) -> int:
    """A whole number from `minimum` to the limit for this `quantity`, a key of `LIMITS`."""
    count = check_count(name, value, minimum=minimum)
    if count > LIMITS[quantity]:
        raise ValueError(f"{name} is too large: the limit is {LIMITS[quantity]:,}, got {count:,}")
    return count


def check_size(what: str, **counts: int) -> None:
    """Refuse sizes that are each allowed, and whose product no machine of ours could hold."""
    if (total := math.prod(counts.values())) > MOST_ENTRIES:
        sizes = " by ".join(f"{count:,} {name}" for name, count in counts.items())
        raise ValueError(
            f"{what} would be too large: {sizes} make {total:,} numbers, and the limit is "
            f"{MOST_ENTRIES:,}"
        )
