"""The layout that docs/architecture.md describes."""

import ast
import re
from collections import Counter
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest

import tncorr as tc

ROOT = Path(tc.__file__).parent
TESTS = Path(__file__).parent
PAGE = (TESTS.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
LAYERS = re.findall(r"^\| `(\w+)/`", PAGE, re.M)
FILES = list(ROOT.glob("*/**/*.py"))


def imports(path):
    """The package's modules that a file imports, without the package's name."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            modules = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (module.split(".")[1:] for module in modules if module.startswith("tncorr."))


def test_imports_point_only_to_earlier_layers():
    assert {path.relative_to(ROOT).parts[0] for path in FILES} == set(LAYERS)
    for path in FILES:
        allowed = LAYERS[: LAYERS.index(path.relative_to(ROOT).parts[0]) + 1]
        assert {module[0] for module in imports(path)} <= set(allowed), path


@pytest.mark.parametrize("engine", ["exact", "kets", "trotter"])
def test_only_the_choice_of_method_sees_inside_an_engine(engine):
    users = {p for p in FILES if any(m[:2] == ["engines", engine] for m in imports(p))}
    assert {p for p in users if engine not in p.parts[-3:]} == {ROOT / "engines" / "choice.py"}


def test_no_folder_is_crowded_and_the_tests_mirror_the_layers():
    assert max(Counter(p.parent for p in FILES if p.stem != "__init__").values()) <= 14
    assert {path.parent.name for path in TESTS.glob("*/test_*.py")} == set(LAYERS)


def test_the_functions_that_the_page_names_exist():
    named = re.findall(r"`((?:\w+/)+\w+)\.(?!py)([\w.]+)`", PAGE)
    assert len(named) > 10
    for path, name in named:
        attrgetter(name)(import_module(f"tncorr.{path.replace('/', '.')}"))


def test_every_public_name_is_in_the_reference():
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = {line.removeprefix("::: tncorr.") for line in page.splitlines() if ":::" in line}
    assert listed == set(tc.__all__) - {"__version__"}
