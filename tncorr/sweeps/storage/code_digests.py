"""Digests of a function's code that ignore its comments, docstring, layout and place.

Bytecode is always at hand, but changes with Python's version. The syntax tree does not, but
needs source that still matches the running code. So there are up to two digests, and code is the
same if either is.
"""

import ast
import dis
import hashlib
import linecache
import sys
import warnings
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

_FIELDS_WITHOUT_EFFECT = ("annotation", "returns", "type_comment", "kind", "ctx")
"""These fields of a syntax tree do not change what the code computes."""


class _Location(NamedTuple):
    """Where a function is defined within its file."""

    first_line: int
    name: str


class _ParsedSource(NamedTuple):
    """The functions of a source file."""

    definitions: dict[_Location, list[Any]]
    """These are their syntax trees."""
    bytecodes: set[tuple[_Location, str]]
    """These are the digests of the bytecode that they compile to."""


def digest(*parts: Any) -> str:
    """Hash the parts' `repr`, which must therefore be the same in every process."""
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


def code_digests(code: CodeType) -> list[str]:
    """Return the digest of the bytecode and, if its source is known, that of its syntax tree."""
    source = _parse("".join(linecache.getlines(code.co_filename)))
    bytecode = _bytecode_digest(code)
    location = _location_of(code)
    definitions = source.definitions.get(location, [])
    # The file may have been edited since it was imported, and a line may hold two lambdas.
    if len(definitions) != 1 or (location, bytecode) not in source.bytecodes:
        return [bytecode]
    definition = definitions[0]
    return [bytecode, digest(_plain_tree(definition.args), _plain_tree(definition.body))]


def names_used(code: CodeType, operations: tuple[str, ...]) -> set[str]:
    """Return the operands of these bytecode operations, in the code and in what it nests."""
    return {
        instruction.argval
        for inner in _with_nested(code)
        for instruction in dis.get_instructions(inner)
        if instruction.opname in operations
    }


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    """Yield the code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


def _location_of(code: CodeType) -> _Location:
    return _Location(code.co_firstlineno, code.co_name)


def _bytecode_digest(code: CodeType) -> str:
    instructions = []
    for instruction in dis.get_instructions(code):
        operand: Any = instruction.arg
        if instruction.opcode in dis.hasconst:
            # A constant counts by its value, because a docstring shifts its index.
            operand = _plain_constant(code.co_consts[operand])
        instructions.append((instruction.opname, operand))
    names = (code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars)
    return digest(sys.implementation.cache_tag, instructions, names, code.co_exceptiontable)


def _plain_constant(value: Any) -> Any:
    """Return the constant in a form whose `repr` is the same in every process."""
    if isinstance(value, CodeType):
        return _bytecode_digest(value)
    if isinstance(value, frozenset):
        # The order of a set of strings differs between processes.
        return sorted(map(repr, value))
    return value


@lru_cache(maxsize=16)
def _parse(source: str) -> _ParsedSource:
    """Find the functions of a source file. One that does not compile has none."""
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
            module = compile(tree, "<source>", "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return _ParsedSource({}, set())
    definitions: dict[_Location, list[Any]] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Lambda):
            location = _Location(node.lineno, "<lambda>")
        elif isinstance(node, ast.FunctionDef):
            decorator_lines = [decorator.lineno for decorator in node.decorator_list]
            location = _Location(min([node.lineno, *decorator_lines]), node.name)
        else:
            continue
        definitions.setdefault(location, []).append(node)
    bytecodes = {(_location_of(code), _bytecode_digest(code)) for code in _with_nested(module)}
    return _ParsedSource(definitions, bytecodes)


def _plain_tree(node: Any) -> Any:
    """Turn a syntax tree into nested lists, without empty fields: newer Pythons have more."""
    if isinstance(node, list):
        return [_plain_tree(item) for item in node if not _is_docstring(item)]
    if not isinstance(node, ast.AST):
        return node
    fields = sorted(
        (name, _plain_tree(value))
        for name, value in ast.iter_fields(node)
        if name not in _FIELDS_WITHOUT_EFFECT and value is not None and value != []
    )
    return type(node).__name__, fields


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
