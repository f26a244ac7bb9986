"""The largest sizes that dmatorch takes: far above real links, and refused before any work."""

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


def check_limit(name: str, value: object, quantity: str, *, minimum: int = 1) -> int:
    """A whole number from `minimum` to the limit for this `quantity`, a key of `LIMITS`."""
    count = check_count(name, value, minimum=minimum)
    if count > LIMITS[quantity]:
        raise ValueError(f"{name} is too large: the limit is {LIMITS[quantity]:,}, got {count:,}")
    return count
