"""Argument types and flags that several commands share."""

import argparse
import math
from argparse import ArgumentTypeError
from collections.abc import Callable
from contextlib import suppress
from typing import Any


def positive_int(text: str) -> int:
    """A whole number of at least 1."""
    return _whole(text, 1, math.inf)


def seed(text: str) -> int:
    """A whole number that a random generator takes."""
    return _whole(text, 0, 2**32 - 1)


def limited(quantity: str, *, minimum: int = 1) -> Callable[[str], int]:
    """The type of a whole number from `minimum` to the limit on `quantity`, a key of `LIMITS`."""

    def count(text: str) -> int:
        from dmatorch._core.limits import LIMITS  # It loads torch, which --help does not wait for.

        return _whole(text, minimum, LIMITS[quantity])

    return count


def _whole(text: str, least: int, most: float) -> int:
    if not text.strip().isdecimal() or int(text) < least:
        raise ArgumentTypeError(f"expected a whole number of at least {least}, got {text!r}")
    if int(text) > most:
        raise ArgumentTypeError(f"{int(text):,} is too large: the limit is {most:,}")
    return int(text)


def finite_float(text: str) -> float:
    """A number that is neither NaN nor infinite."""
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise ArgumentTypeError(f"expected a finite number, got {text!r}")


def positive_float(text: str) -> float:
    """A finite number above 0."""
    if finite_float(text) <= 0:
        raise ArgumentTypeError(f"expected a number above 0, got {text!r}")
    return float(text)


def spacing(text: str) -> tuple[float, float]:
    """One spacing for both axes of an array, or BETWEEN,ALONG its waveguides."""
    parts = text.split(",")
    if len(parts) > 2:
        raise ArgumentTypeError(f"expected one number or BETWEEN,ALONG, got {text!r}")
    return positive_float(parts[0]), positive_float(parts[-1])


def add_device(parser: argparse._ActionsContainer) -> None:
    """Declare `--device`. Its value is a name that this machine was seen to compute on."""

    def device(text: str) -> str:
        from dmatorch._core.checks import check_device

        try:
            return str(check_device(text))
        except ValueError as error:
            raise ArgumentTypeError(error) from error

    parser.add_argument("--device", type=device, default="cpu", help="cpu (default), cuda:0, ...")


# The options of every flag that takes an array's D and L.
SHAPE: dict[str, Any] = {"nargs": 2, "type": limited("elements"), "metavar": ("D", "L")}
