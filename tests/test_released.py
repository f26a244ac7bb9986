"""A program written against a release keeps working. Never regenerate a surface fixture."""

import json
from pathlib import Path

import pytest

from tests import surface

RECORDS = sorted((Path(__file__).parent / "fixtures").glob("surface_*.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def broken_calls(old, new):
    """Why a call that fitted the parameters `old` might not fit `new`, or mean something else."""
    now = {name: (index, kind, default) for index, (name, kind, default) in enumerate(new)}
    for index, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
            continue
        place, new_kind, new_default = now.pop(name)
        if kind in POSITIONAL and (place, new_kind) != (index, kind):
            yield f"{name} has moved"
        if default is not None and new_default != default:
            yield f"{name} defaults to {new_default}, not {default}"
    for name, (_, kind, default) in now.items():
        if default is None and not kind.startswith("VAR"):
            yield f"{name} is new and has no default"


def test_a_changed_signature_is_noticed():
    old = surface.parameters(lambda a, b=1, *, c=2, d=3: None)
    new = surface.parameters(lambda b, a, *, c=5, e, f=0: None)
    assert len(list(broken_calls(old, new))) == 6
    assert not list(broken_calls(old, surface.parameters(lambda a, b=1, *, f=0, d=3, c=2: None)))


def test_names_and_parameters(released):
    for name, old in released["names"].items():
        new = surface.describe(name)
        assert not list(broken_calls(old["parameters"], new["parameters"])), name
        for member, parameters in old["members"].items():
            assert member in new["members"], f"{name}.{member}"
            broken = list(broken_calls(parameters or [], new["members"][member] or []))
            assert not broken, f"{name}.{member}"


def test_flags(released):
    now = surface.flags()
    for command, flags in released["flags"].items():
        for flag, old in flags.items():
            new, where = now[command][flag], f"{command} {flag}"
            assert new["nargs"] == old["nargs"], where
            assert new["required"] <= old["required"], where
            # None stands for a default that the command works out, and the command's tests hold.
            assert new["default"] in (old["default"], "None"), where
            assert not new["choices"] or set(old["choices"]) <= set(new["choices"]), where
        assert not [f for f, new in now[command].items() if new["required"] and f not in flags]


def test_configuration_keys(released):
    assert set(released["configuration_keys"]) <= set(surface.configuration_keys())
