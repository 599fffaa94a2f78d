"""The habits that make code slow to read, which neither ruff nor mypy knows of."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

import tncorr as tc

ROOT = Path(tc.__file__).parent
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py")}


def is_condition(node):
    is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    is_cast = isinstance(node, ast.Call) and ast.unparse(node.func) == "bool"
    return isinstance(node, ast.Compare) or is_negation or is_cast


def is_text(node):
    is_literal = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return is_literal or isinstance(node, ast.JoinedStr)


def packs_assignments(node):
    """Tell `a, b = 1, 2` from a swap, whose values depend on its targets."""
    if not (isinstance(node, ast.Assign) and isinstance(node.value, ast.Tuple)):
        return False
    if not isinstance(node.targets[0], ast.Tuple):
        return False
    read = {ast.unparse(part) for part in ast.walk(node.value) if isinstance(part, ast.expr)}
    return not any(ast.unparse(target) in read for target in node.targets[0].elts)


def multiplies_text_by_a_condition(node):
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    sides = node.left, node.right
    return any(map(is_text, sides)) and any(map(is_condition, sides))


def indexes_constants_by_a_condition(node):
    if not isinstance(node, ast.Subscript):
        return False
    is_literal = isinstance(node.value, ast.Tuple | ast.List) or is_text(node.value)
    return is_literal and is_condition(node.slice)


@pytest.mark.parametrize(
    ("habit", "example"),
    [
        (packs_assignments, "now, stopped = start, False"),
        (multiplies_text_by_a_condition, "word + 's' * (count > 1)"),
        (indexes_constants_by_a_condition, "(0.1, 0.5)[order == 4]"),
    ],
)
def test_a_statement_holds_one_idea(habit, example):
    assert any(map(habit, ast.walk(ast.parse(example))))
    found = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if habit(node)
    ]
    assert found == []


def test_no_two_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in tree.body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_names_are_the_fields_own_words():
    metaphors = {"telling", "felt", "lean", "stray", "swing", "calm", "creeping", "hull", "lone"}
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            name = getattr(node, "id", None) or getattr(node, "name", None) or ""
            assert not metaphors & set(re.findall("[a-z]+", name.lower())), (path, name)
