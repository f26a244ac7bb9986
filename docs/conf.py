"""Sphinx's settings. The reference pages are filled in from the code as the site is built."""

import argparse
import importlib
import inspect
import re
import shutil
from pathlib import Path
from typing import Any

import dmatorch
from dmatorch.cli import _build_parser, fit

project, release, copyright = "dmatorch", dmatorch.__version__, "the dmatorch authors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "dmatorch"
html_show_copyright = html_show_sourcelink = False
myst_heading_anchors = 4
default_role = "code"
highlight_language = "text"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

# The notebooks run as the site is built, at small sizes if DMATORCH_SMALL is set.
_HERE = Path(__file__).parent
shutil.rmtree(_HERE / "notebooks", ignore_errors=True)
shutil.copytree(
    _HERE.parent / "notebooks", _HERE / "notebooks", ignore=shutil.ignore_patterns(".*")
)
nb_execution_mode, nb_execution_timeout, nb_output_stderr = "force", 1200, "remove"
nb_execution_in_temp = nb_execution_raise_on_error = True

# Members that are the framework's business and not the reader's.
_HIDDEN = re.compile(r"extra_repr|setup|configure_\w+|on_\w+|\w+_step|\w*state_dict|count|index")


def api(package: str) -> str:
    """Autodoc directives for the names that api.md promises in `package`."""
    page = (_HERE / "api.md").read_text(encoding="utf-8")
    row = re.search(rf"^\| `{re.escape(package)}` \| (.*)$", page, re.M)
    if row is None:
        raise ValueError(f"api.md lists no package {package}")
    module, lines = importlib.import_module(package), []
    for name in re.findall(r"`(\w+)`", row[1]):
        if not inspect.isclass(value := getattr(module, name)):
            lines.append(f".. autofunction:: {package}.{name}\n")
            continue
        own = [base for base in value.__mro__ if base.__module__.startswith("dmatorch")]
        members = dict.fromkeys(
            key
            for base in own
            for key, member in vars(base).items()
            if isinstance(member, property | classmethod) or inspect.isfunction(member)
            if not key.startswith("_") and not _HIDDEN.fullmatch(key)
        )
        listed = f"   :members: {', '.join(members)}\n" if members else ""
        lines.append(f".. autoclass:: {package}.{name}\n{listed}")
    return "```{eval-rst}\n" + "\n".join(lines) + "```"


def commands(_: str) -> str:
    """Each command's own help."""
    parsers = next(
        action.choices
        for action in _build_parser()._actions
        if isinstance(action, argparse._SubParsersAction)
    )
    pages = (f"## {name}\n\n```text\n{parser.format_help()}```" for name, parser in parsers.items())
    return "\n\n".join(pages)


def keys(part: str) -> str:
    """A table of the configuration keys under `part`."""
    source = {"model": ("_recipe.py", "Recipe"), "data": ("_data.py", "FrameDataModule")}
    rows = (
        f"| `{flag.removeprefix('--')}` | {text.replace('|', '&#124;')} |"
        for flag, text in fit._options(part, *source[part]).items()
    )
    return "\n".join(["| key | meaning |", "|---|---|", *rows])


def fill_in(_: Any, __: str, source: list[str]) -> None:
    """Replace each `<!-- generated: FUNCTION ARGUMENT -->` by what that function returns."""
    source[0] = re.sub(
        r"<!-- generated: (\w+) ?([\w.]*) -->",
        lambda match: globals()[match[1]](match[2]),
        source[0],
    )


def formulas(*event: Any) -> None:
    """Docstrings are plain text: an indented paragraph is a formula, and bars are bars."""
    lines = event[-1]
    paragraphs = "\n".join(lines).split("\n\n")
    for index, paragraph in enumerate(paragraphs):
        if paragraph.startswith("    "):
            paragraphs[index] = f"::\n\n{paragraph}"
        elif not paragraph.startswith(">>>"):
            paragraphs[index] = re.sub(r"(`[^`]*`)|\|", lambda m: m[1] or r"\|", paragraph)
    lines[:] = "\n\n".join(paragraphs).split("\n")


def setup(app: Any) -> None:
    app.connect("source-read", fill_in)
    app.connect("autodoc-process-docstring", formulas, priority=400)  # Before Napoleon.
