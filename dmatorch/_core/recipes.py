"""The one reader of the YAML that people write: training recipes and descriptions of arrays."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from dmatorch._core.paths import StrPath

_MOST_BYTES = 2**24
_MOST_VALUES = 2**21  # With every alias spelt out.
_TAG = "tag:yaml.org,2002:"


def read_recipe(path: StrPath) -> dict[Any, Any]:
    """The keys and values of a YAML or JSON file, in whichever encoding an editor saved it.

    `28e9` is a number, `010` is ten, and a date stays text. A key given twice is refused.
    """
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
    try:
        loader = _Loader(text)
        if (node := loader.get_single_node()) is None:
            return None
        if _checked_size(node, {}) > _MOST_VALUES:
            raise ValueError(f"it holds too many values: the limit is {_MOST_VALUES:,}")
        return loader.construct_document(node)
    except yaml.reader.ReaderError as error:
        raise ValueError(f"{origin} is not text in UTF-8, UTF-16 or Windows-1252") from error
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cause = ", ".join(filter(None, (error.context, error.problem)))
        raise ValueError(f"{origin}{line}: {cause}") from error
    except RecursionError as error:
        raise ValueError(f"{origin} is nested too deeply, or contains itself") from error
    except ValueError as error:
        raise ValueError(f"{origin}: {error}") from error


def decode_text(data: bytes) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with or without a byte order mark, or in Windows-1252."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if data[:4].count(0) == 2:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def _checked_size(node: yaml.Node, sizes: dict[int, int]) -> int:
    """How many values `node` stands for. Refuses a repeated key, of which YAML keeps the last."""
    if id(node) not in sizes:
        children = node.value if isinstance(node, yaml.SequenceNode) else []
        if isinstance(node, yaml.MappingNode):
            children, lines = [value for _, value in node.value], dict[str, int]()
            for key, _ in node.value:
                name, line = str(key.value), key.start_mark.line + 1
                if name in lines:
                    raise ValueError(
                        f"the key {name!r} is given twice, in lines {lines[name]} and {line}; "
                        "put what belongs to it in one place"
                    )
                lines[name] = line
        sizes[id(node)] = 1 + sum(_checked_size(child, sizes) for child in children)
    return sizes[id(node)]


class _Loader(yaml.SafeLoader):
    """With numbers as people mean them, and not as YAML 1.1 does."""


_Loader.yaml_implicit_resolvers = {
    first: [pair for pair in pairs if pair[0].removeprefix(_TAG) in ("bool", "null", "merge")]
    for first, pairs in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_DIGITS = r"\d+(_\d+)*"
for _kind, _pattern in {
    "int": rf"[-+]?{_DIGITS}$",
    "float": rf"[-+]?(({_DIGITS}\.?\d*|\.\d+)(e[-+]?\d+)?|\.inf|\.nan)$",
}.items():
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(_pattern, re.I), list("-+.0123456789"))
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value))
