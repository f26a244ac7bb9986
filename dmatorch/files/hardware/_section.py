"""One block of a description: its keys, and the numbers, arrays and files under them."""

import difflib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from dmatorch.files._array_file import read_array
from dmatorch.files._columns import parse_number


class Section:
    """A mapping that may hold only `keys`. Errors name a key in full, as `elements.bits`.

    `files` starts with the description's own path, and gains each file that is referred to.
    """

    def __init__(self, name: str, content: Any, keys: Sequence[str], files: list[Path]) -> None:
        self._prefix, self.files = (f"{name}." if name else ""), files
        if not isinstance(content, dict):
            raise ValueError(f"{name} must hold the keys {', '.join(keys)}, got {content!r:.40}")
        for key in content:
            if key not in keys:
                close = difflib.get_close_matches(str(key), keys, 1)
                hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(keys)}"
                raise ValueError(f"there is no key {self.name(key)}; {hint}")
            if content[key] is None:
                raise ValueError(f"{self.name(key)} has no value; give one, or delete the key")
        self._content = content

    def __contains__(self, key: str) -> bool:
        return key in self._content

    def __getitem__(self, key: str) -> Any:
        if key not in self._content:
            raise ValueError(f"{self.name(key)} is missing")
        return self._content[key]

    def get(self, key: str, default: Any) -> Any:
        """The value under `key`, as the file has it."""
        return self._content.get(key, default)

    def name(self, key: str) -> str:
        """The key with the blocks around it."""
        return f"{self._prefix}{key}"

    def section(self, key: str, keys: Sequence[str]) -> "Section":
        """The block under `key`, which is empty if there is none."""
        return Section(self.name(key), self.get(key, {}), keys, self.files)

    def choice(self, *groups: Sequence[str] | str) -> str | None:
        """The first key of the one of `groups` that is used, since they exclude each other."""
        lists = [[group] if isinstance(group, str) else group for group in groups]
        used = {keys[0]: key for keys in lists for key in keys if key in self}
        if len(used) > 1:
            raise ValueError(f"give {' or '.join(map(self.name, used.values()))}, not both")
        return next(iter(used), None)

    def number(self, key: str, default: float | None = None) -> float:
        """A finite real number; without a `default` it must be there."""
        value = self[key] if default is None else self.get(key, default)
        if type(value) not in (int, float) or not abs(value) < 1e300:
            raise ValueError(f"{self.name(key)} must be a number with no unit, got {value!r:.40}")
        return value

    def path(self, key: str, value: Any) -> Path:
        """The file that `value` names, from the description's folder."""
        if not isinstance(value, str):
            raise ValueError(f"{self.name(key)} must name a file, got {value!r:.40}")
        self.files.append(self.files[0].parent / Path(value.replace("\\", "/")).expanduser())
        if not self.files[-1].is_file():
            raise FileNotFoundError(f"cannot read {self.files[-1]}: there is no such file")
        return self.files[-1]

    def reference(self, key: str, *options: str) -> tuple[Path, dict[str, str]] | None:
        """The file under `key`, written `NAME` or `{file: NAME, variable: …}`; None for numbers."""
        value = self[key]
        if isinstance(value, str) and parse_number(value) is None:
            return self.path(key, value), {}
        if not isinstance(value, dict):
            return None
        block = self.section(key, ("file", "variable", *options))
        given = {name: str(block[name]) for name in ("variable", *options) if name in block}
        return block.path("file", block["file"]), given

    def array(self, key: str, *variables: str, ndim: int | None = None) -> torch.Tensor:
        """Numbers that stand in the description, or in the file that it names."""
        if (reference := self.reference(key)) is not None:
            path, options = reference
            return read_array(path, options.get("variable", (*variables, key)), ndim=ndim)
        numbers = self._numbers(key, self[key], depth=3)
        try:
            values = torch.tensor(numbers, dtype=torch.complex128, device="cpu")
        except (ValueError, TypeError) as error:
            raise ValueError(f"{self.name(key)} must have rows of one length") from error
        return values if "j" in str(numbers) else values.real

    def _numbers(self, key: str, value: Any, depth: int) -> Any:
        if isinstance(value, list) and value and depth:
            return [self._numbers(key, item, depth - 1) for item in value]
        number = parse_number(str(value)) if type(value) in (str, int, float) else None
        if number is None or not math.isfinite(abs(number)):
            raise ValueError(
                f"{self.name(key)} must hold finite numbers, such as 0.5 or 0.1+0.9j, "
                f"got {value!r:.40}"
            )
        return number
