"""The one reader of the YAML that people write: training recipes and descriptions of arrays."""

import json
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from dmatorch._core.paths import StrPath

_MOST_BYTES = 2**24
_MOST_VALUES = 2**21  # With every alias spelt out.


class _Constructor(SafeConstructor):
    """Leaves a date as text, since here it names a folder."""


_Constructor.add_constructor("tag:yaml.org,2002:timestamp", SafeConstructor.construct_yaml_str)


def read_recipe(path: StrPath) -> dict[Any, Any]:
    """The keys and values of a YAML 1.2 or JSON file. A key given twice is refused."""
    with Path(path).expanduser().open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise ValueError(f"{path} is too large for a YAML file: the limit is {_MOST_BYTES:,} bytes")
    found = parse_yaml(decode_text(data), str(path))
    if found is not None and not isinstance(found, dict):
        raise ValueError(f"{path} must hold lines of 'key: value', got {str(found)[:40]!r}")
    return found or {}


def parse_yaml(text: str, origin: str) -> Any:
    """The plain value that `text` stands for; `origin` names it in errors."""
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = _Constructor
    try:
        found = yaml.load(text)
        count = _count(found, {})
    except MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cause = ", ".join(filter(None, (error.context, error.problem)))
        raise ValueError(f"{origin}{line}: {cause:.200}") from error
    except YAMLError as error:
        raise ValueError(f"{origin} is not text") from error
    except RecursionError as error:
        raise ValueError(f"{origin} is nested too deeply, or contains itself") from error
    except (ValueError, TypeError) as error:
        raise ValueError(f"{origin}: {error}") from error
    if count > _MOST_VALUES:
        raise ValueError(f"{origin} holds too many values: the limit is {_MOST_VALUES:,}")
    return found


def decode_text(data: bytes) -> str:
    """Unicode text, with or without a byte order mark; or else Windows-1252, as Excel saves it."""
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _count(value: Any, known: dict[int, int]) -> int:
    if isinstance(value, dict | list) and id(value) not in known:
        children = value.values() if isinstance(value, dict) else value
        known[id(value)] = sum(_count(child, known) for child in children)
    return known.get(id(value), 1)
