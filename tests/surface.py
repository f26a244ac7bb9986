"""The surface that programs are written against: names, parameters, flags and configuration keys.

    python -m tests.surface > tests/fixtures/surface_COMMIT.json

records it for a release. `test_released.py` holds every later version to each such record.
"""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
from pathlib import Path

import yaml

from dmatorch import cli

COMMANDS = re.compile(r"^    (\w+)\s", re.M)


def parameters(function):
    """`[name, kind, default]` of each; the default is None if there is none."""
    return [
        [name, value.kind.name, None if value.default is value.empty else _plain(value.default)]
        for name, value in inspect.signature(function).parameters.items()
    ]


def members(cls):
    """The public members that dmatorch itself gives a class, with the parameters of methods."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("dmatorch")]
    names = {name for base in own for name in vars(base) if not name.startswith("_")}
    found = {
        name: parameters(value) if inspect.isroutine(value := getattr(cls, name)) else None
        for name in sorted(names)
    }
    if dataclasses.is_dataclass(cls):
        found |= {field.name: None for field in dataclasses.fields(cls)}
    return found


def describe(name):
    """What a program can rely on in the function or class with this dotted name."""
    package, _, attribute = name.rpartition(".")
    value = getattr(importlib.import_module(package), attribute)
    return {
        "parameters": parameters(value),
        "members": members(value) if inspect.isclass(value) else {},
    }


def flags():
    """For each command, each flag's count of values, default and choices."""
    found = {}
    for command in COMMANDS.findall(_printed("--help")):
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"dmatorch.cli.{command}").add_arguments(parser)
        found[command] = {
            flag: {
                "nargs": action.nargs,
                "required": action.required,
                "default": _plain(action.default),
                "choices": action.choices and list(action.choices),
            }
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
    return found


def configuration_keys():
    """The keys of `dmatorch fit`, but for those under `trainer`, which are Lightning's."""
    config = yaml.safe_load(_printed("fit", "--print_config"))
    return sorted(
        [*config, *(f"{part}.{key}" for part in ("model", "data") for key in config[part])]
    )


def _plain(value):
    return re.sub(r" at 0x\w+", "", repr(value))


def _printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        cli.main(arguments)
    return text.getvalue()


if __name__ == "__main__":
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    rows = re.findall(r"^\| `(dmatorch[\w.]*)` \| (.*)$", page, re.M)
    names = [f"{package}.{name}" for package, row in rows for name in re.findall(r"`(\w+)`", row)]
    surface = {
        "names": {name: describe(name) for name in names},
        "flags": flags(),
        "configuration_keys": configuration_keys(),
    }
    print(re.sub(r"\n {4,}|\n {3}(?=[]}])", "", json.dumps(surface, indent=1)))
