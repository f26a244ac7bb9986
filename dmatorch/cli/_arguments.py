"""Argument types and flags that several commands share."""

import argparse
import math
from collections.abc import Callable
from typing import Any


def positive_int(text: str) -> int:
    """A whole number of at least 1."""
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, got {text!r}")
    return int(text)


def seed(text: str) -> int:
    """A whole number that a random generator takes."""
    if not text.strip().isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"expected a whole number from 0 to 2^32-1, got {text!r}")
    return int(text)


def finite_float(text: str) -> float:
    """A number that is neither NaN nor infinite."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"expected a finite number, got {text!r}")
    return value


def positive_float(text: str) -> float:
    """A finite number above 0."""
    if finite_float(text) <= 0:
        raise argparse.ArgumentTypeError(f"expected a number above 0, got {text!r}")
    return float(text)


def spacing(text: str) -> tuple[float, float]:
    """One spacing for both axes of an array, or BETWEEN,ALONG its waveguides."""
    parts = text.split(",")
    if len(parts) > 2:
        raise argparse.ArgumentTypeError(f"expected one number or BETWEEN,ALONG, got {text!r}")
    return positive_float(parts[0]), positive_float(parts[-1])


def limited(quantity: str, *, minimum: int = 1) -> Callable[[str], int]:
    """The type of a whole number from `minimum` to the limit on `quantity`, a key of `LIMITS`."""

    def count(text: str) -> int:
        from dmatorch._core.limits import LIMITS  # It loads torch, which --help does not wait for.

        if not text.strip().isdecimal() or len(text) > 99 or int(text) < minimum:
            raise argparse.ArgumentTypeError(
                f"expected a whole number of at least {minimum}, got {text[:99]!r}"
            )
        if int(text) > LIMITS[quantity]:
            raise argparse.ArgumentTypeError(
                f"{int(text):,} is too large: the limit is {LIMITS[quantity]:,}"
            )
        return int(text)

    return count


class Shape(argparse.Action):
    """The action of `--shape D L`, which limits D·L too. Give it `nargs=2` and a `limited` type."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        try:
            limited("elements")(str(math.prod(values)))
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentError(self, f"D x L = {error}") from error
        setattr(namespace, self.dest, values)


def add_device(parser: argparse._ActionsContainer) -> None:
    """Declare `--device`. Its value is a name that this machine was seen to compute on."""
    parser.add_argument(
        "--device", action=_Device, default="cpu", help="such as cpu or cuda:0 (default: cpu)"
    )


class _Device(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        from dmatorch._core.checks import check_device

        try:
            setattr(namespace, self.dest, str(check_device(values)))
        except ValueError as error:
            raise argparse.ArgumentError(self, str(error)) from error


# The options of every flag that takes an array's D and L.
SHAPE: dict[str, Any] = {
    "nargs": 2,
    "type": limited("elements"),
    "action": Shape,
    "metavar": ("D", "L"),
}
