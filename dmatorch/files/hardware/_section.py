"""One block of a description: its keys, and the numbers, arrays and files under them."""

import cmath
import difflib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dmatorch.files._array_file import read_array
from dmatorch.files._columns import parse_number


class Section(dict[str, Any]):
    """A mapping that may hold only `keys`. Errors name a key in full, as `elements.bits`.

    `files` starts with the description's own path, and gains each file that is referred to.
    """

    def __init__(self, prefix: str, content: Any, keys: Sequence[str], files: list[Path]) -> None:
        if not isinstance(content, dict):
            raise ValueError(f"{prefix[:-1]} must hold the keys {', '.join(keys)}")
        for key, value in content.items():
            if key not in keys:
                close = difflib.get_close_matches(str(key), keys, 1)
                hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(keys)}"
                raise ValueError(f"there is no key {prefix}{key}; {hint}")
            if value is None:
                raise ValueError(f"{prefix}{key} has no value; give one, or delete the key")
        super().__init__(content)
        self.prefix, self.files = prefix, files

    def __missing__(self, key: str) -> Any:
        raise ValueError(f"{self.prefix}{key} is missing")

    def wrong(self, key: str, wanted: str) -> ValueError:
        """The error for a value that is not what is `wanted`."""
        return ValueError(f"{self.prefix}{key} must {wanted}, got {self[key]!r:.60}")

    def section(self, key: str, keys: Sequence[str]) -> "Section":
        """The block under `key`, which is empty if there is none."""
        return Section(f"{self.prefix}{key}.", self.get(key, {}), keys, self.files)

    def choice(self, *keys: str) -> str | None:
        """The one of `keys` that is given, since they exclude each other."""
        if len(used := [key for key in keys if key in self]) > 1:
            raise ValueError(f"give {' or '.join(self.prefix + key for key in used)}, not both")
        return used[0] if used else None

    def number(self, key: str, default: float | None = None) -> float:
        """A finite real number; without a `default` it must be there."""
        value = self[key] if default is None else self.get(key, default)
        if type(value) not in (int, float) or not abs(value) < 1e300:
            raise self.wrong(key, "be a number with no unit")
        return value

    def path(self, name: object) -> Path:
        """The file of this name, from the description's folder."""
        self.files.append(self.files[0].parent / Path(str(name).replace("\\", "/")).expanduser())
        if not self.files[-1].is_file():
            raise FileNotFoundError(f"cannot read {self.files[-1]}: there is no such file")
        return self.files[-1]

    def reference(self, key: str, *options: str) -> "Section | None":
        """`{file: NAME, variable: …}` under `key`, which may be just NAME; None for numbers."""
        if isinstance(value := self.get(key), str) and parse_number(value) is None:
            self[key] = value = {"file": value}
        return (
            self.section(key, ("file", "variable", *options)) if isinstance(value, dict) else None
        )

    def array(self, key: str, *variables: str, ndim: int | None = None) -> torch.Tensor:
        """Numbers that stand in the description, or in the file that it names."""
        if (named := self.reference(key)) is not None:
            variable = named.get("variable", (*variables, key))
            return read_array(self.path(named["file"]), variable, ndim=ndim)
        cells = np.array(self[key], dtype=object)  # Ragged rows stay lists, which are no numbers.
        numbers = [parse_number(str(cell)) for cell in cells.flat]
        if not numbers or not all(x is not None and cmath.isfinite(x) for x in numbers):
            raise self.wrong(key, "hold finite numbers like 0.5 or 0.1+0.9j, in rows of one length")
        return torch.from_numpy(np.array(numbers).reshape(cells.shape))
