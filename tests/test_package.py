import ast
import importlib
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
LEVELS = {"system": 1, "receivers": 2, "analysis": 3, "files": 3, "training": 4, "evaluation": 4}
LEVELS |= {"_core": 0, "workflows": 5, "cli": 6}


def test_imports_run_one_way():
    for path in ROOT.glob("dmatorch/*/**/*.py"):
        level = LEVELS[path.relative_to(ROOT).parts[1]]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom | ast.Import):
                for name in [getattr(node, "module", None) or alias.name for alias in node.names]:
                    top, package, *_ = [*name.split("."), ""]
                    needed = 4 if top in ("lightning", "matplotlib") else 0
                    needed = LEVELS.get(package, 0) if top == "dmatorch" else needed
                    assert needed <= level, f"{path} imports {name}"


def foreign_private_names(source, package):
    """What `source`, a module of `package`, imports from the private side of another."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom | ast.Import):
            assert not getattr(node, "level", 0), "imports are absolute"
            for alias in node.names:
                name = f"{getattr(node, 'module', '')}.{alias.name}".strip(".")
                top, home, *rest = [*name.split("."), ""]
                foreign = top == "dmatorch" and home not in (package, "_core", "_version")
                if foreign and any(re.match("_[a-z]", part, re.I) for part in (home, *rest)):
                    yield name


def test_no_package_imports_anothers_private_modules():
    bad = "import dmatorch.files._a\nfrom dmatorch.files import _b\nfrom dmatorch.files._c import d"
    assert len(list(foreign_private_names(bad, "cli"))) == 3
    for path in ROOT.glob("dmatorch/*/**/*.py"):
        package = path.relative_to(ROOT).parts[1]
        assert not list(foreign_private_names(path.read_text(), package)), path


def test_the_top_level_names_load_neither_lightning_nor_matplotlib():
    code = (
        "from dmatorch import *; import sys; print({'lightning', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_manual_lists_exactly_the_public_names():
    rows = re.findall(r"^\| `(dmatorch[\w.]*)` \| (.*)$", (ROOT / "docs/api.md").read_text(), re.M)
    listed = {package: set(re.findall(r"`(\w+)`", names)) for package, names in rows}
    assert len(listed) == 16
    for package, names in listed.items():
        module = importlib.import_module(package)
        public = {name for name in module.__all__ if callable(getattr(module, name))}
        assert public - listed["dmatorch"] <= names <= public, package


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.S)


def test_the_readmes_examples_do_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for example in blocks(PAGES[0]):
            exec(example, names)
    assert names["loss"] < -17  # The paper's ALS needs 256 states for -15.7 dB.
    assert names["error"] < -12  # Without memory, 4 states give about -4 dB.


@pytest.mark.parametrize("page", [p for p in PAGES[1:] if blocks(p)], ids=lambda page: page.name)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}  # A page's examples may build on each other.
    for example in blocks(page):
        exec(example, names)


def test_notebooks_are_stored_without_outputs_and_named_in_the_readme():
    notebooks = sorted(ROOT.glob("notebooks/*.ipynb"))
    assert notebooks
    for path in notebooks:
        assert not any(cell.get("outputs") for cell in json.loads(path.read_text())["cells"]), path
        assert path.name in PAGES[0].read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)$", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
