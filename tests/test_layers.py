"""The layout that docs/architecture.md describes."""

import ast
from pathlib import Path

import tncorr as tc

LAYERS = ["common", "physics", "network", "engines", "results", "signals", "records", "scans"]
ROOT = Path(tc.__file__).parent


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            modules = [node.module]
        else:
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (f"{module}.".split(".")[1] for module in modules if module.startswith("tncorr"))


def test_imports_point_only_to_earlier_layers():
    files = list(ROOT.glob("*/*.py"))
    assert {path.parent.name for path in files} == set(LAYERS)
    for path in files:
        allowed = LAYERS[: LAYERS.index(path.parent.name) + 1]
        assert set(imported_layers(path)) <= set(allowed), path


def test_every_public_name_is_in_the_reference():
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = {line.removeprefix("::: tncorr.") for line in page.splitlines() if ":::" in line}
    assert listed == set(tc.__all__) - {"__version__"}
