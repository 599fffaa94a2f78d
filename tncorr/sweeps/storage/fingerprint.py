"""What a function computes, as digests that are the same in every process.

A function is its code and the values it refers to: defaults, enclosed variables and globals,
followed through the user's other functions, classes and modules. Installed libraries count by
name only. A pickle would not do: it holds paths and line numbers, and names a function that can
be imported without its contents.

Stores keep these digests, so a change to how they are made needs a new store format.
"""

import copyreg
import hashlib
import importlib.util
import inspect
import os
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from tncorr.network.mps import Mps
from tncorr.results.result import Result
from tncorr.states.state import State
from tncorr.sweeps.storage.code_digests import code_digests, digest, names_used

Fingerprint = dict[str, list[str]]
"""Digests for each part, under a label for messages. A part is unchanged if any of them is."""

_BOOKKEEPING = ("__doc__", "__module__", "__firstlineno__", "__slotnames__", "_abc_impl")
_MPS_FIELDS = {
    "absolute": "absolute",
    "background": "outside",
    "centre": "centre",
    "discarded": "discarded",
    "first": "first",
    "log_scale": "log_scale",
    "tensors": "tensors",
    "witnessed": "overlap_error",
}
"""The fields of an MPS that count, under their names in format 1."""


def fingerprint(function: Callable[..., Any], computed: bool = True) -> Fingerprint:
    """Without `computed`, the states and results that tncorr has computed count as all alike."""
    walk = _Walk(function, computed)
    walk.parts["its name or bound arguments"] = [walk.digest(function)]
    return walk.parts


def differences(old: Fingerprint, new: Fingerprint) -> list[str]:
    """The labels of the parts that changed."""
    return [key for key in new | old if not any(d in old.get(key, ()) for d in new.get(key, ()))]


class _Walk:
    def __init__(self, root: Any, computed: bool) -> None:
        self.parts: Fingerprint = {}
        while isinstance(root, partial):
            root = root.func
        self._root = root
        self._computed = computed
        # Holding each value keeps its id from being used again.
        self._seen: dict[int, tuple[Any, str]] = {}

    def digest(self, value: Any) -> str:
        if isinstance(value, np.generic):
            return digest(value.item())
        if value is None or type(value) in (bool, int, float, complex, str, bytes):
            return digest(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, f"cycle {getattr(type(value), '__name__', '')}"
            self._seen[id(value)] = value, digest(self._describe(value))
        return self._seen[id(value)][1]

    def _describe(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value).__name__, [self.digest(item) for item in value]
        if isinstance(value, np.ndarray) and type(value) is not np.ma.MaskedArray:
            if value.dtype.hasobject:
                return value.shape, self.digest(value.tolist())
            return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        if type(value) in (set, frozenset):
            return sorted(map(self.digest, value))
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, ModuleType):
            return value.__name__
        if isinstance(value, type) and not _is_users(value.__module__):
            return value.__name__
        if not self._computed and isinstance(value, State | Result) and value.stats:
            return "computed"
        return self.digest(_contents(value))

    def _function(self, function: FunctionType) -> Any:
        code = function.__code__
        values = dict(_enclosed(function))
        if function is not self._root and not _is_users(function.__globals__.get("__name__")):
            # A library's closure or decorator may hold the user's values and functions.
            return function.__name__, self.digest(values) if values else None
        name = code.co_name
        count = 1
        while f"the code of {name}" in self.parts:
            count += 1
            name = f"{code.co_name} #{count}"
        self.parts[f"the code of {name}"] = code_digests(code)

        positional = reversed(code.co_varnames[: code.co_argcount])
        values.update(zip(positional, reversed(function.__defaults__ or ()), strict=False))
        values.update(function.__kwdefaults__ or {})
        for key in names_used(code, ("LOAD_GLOBAL", "LOAD_NAME")) & function.__globals__.keys():
            values.setdefault(key, function.__globals__[key])
        values.update({f"{name}.{key}": value for key, value in vars(function).items()})
        values.update(_imported_inside(function))
        attributes = sorted(names_used(code, ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")))
        for key in sorted(values):
            for path, value in _reached(key, values[key], attributes, set()):
                self.parts[f"{path}, used by {name}"] = [self.digest(value)]
        return name


def _enclosed(function: FunctionType) -> Iterator[tuple[str, Any]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable is not assigned yet.
            yield name, cell.cell_contents


def _imported_inside(function: FunctionType) -> Iterator[tuple[str, ModuleType]]:
    """The user's modules that the function's body imports by their absolute names."""
    for name in sorted(names_used(function.__code__, ("IMPORT_NAME",))):
        with suppress(ImportError, ValueError):  # It may exist on the workers only.
            spec = importlib.util.find_spec(name.partition(".")[0])
            if spec is not None and _is_users_file(spec.name, spec.origin):
                yield f"import {name}", importlib.import_module(name)


def _reached(path: str, value: Any, names: list[str], seen: Set[str]) -> Iterator[tuple[str, Any]]:
    """The value and, if it is a module of the user's, those of its attributes that are named."""
    yield path, value
    if isinstance(value, ModuleType) and value.__name__ not in seen and _is_users(value.__name__):
        for name in names:
            if name in vars(value):
                inner = vars(value)[name]
                yield from _reached(f"{path}.{name}", inner, names, {*seen, value.__name__})


def _contents(value: Any) -> Any:
    """Simpler values that determine this one, without timings and caches."""
    if isinstance(value, State):
        return "State", value.dims, value._density
    if isinstance(value, Mps):
        fields = [(stored, getattr(value, name)) for stored, name in _MPS_FIELDS.items()]
        return Mps, (Mps,), fields, [], []
    if isinstance(value, Result):
        return "Result", value.values, value.error
    if type(value).__module__.startswith("xarray.") and hasattr(value, "to_dict"):
        return value.to_dict(data="array")
    if type(value).__module__.startswith("quimb.") and hasattr(value, "ind_map"):
        # The names of bonds are random.
        bonds = {name: number for number, name in enumerate(value.inner_inds())}
        return value.exponent, [(t.data, [bonds.get(i, i) for i in t.inds]) for t in value.tensors]
    if type(value) is dict or type(value).__name__ == "mappingproxy":
        return "dict", list(value.items())
    if isinstance(value, partial):
        return value.func, value.args, sorted(value.keywords.items())
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, property | cached_property):
        return value.fget if isinstance(value, property) else value.func
    if isinstance(value, type):
        members = [
            (name, member)
            for name, member in sorted(vars(value).items())
            if name not in _BOOKKEEPING
            and (not name.startswith("__") or isinstance(member, FunctionType))
        ]
        return value.__name__, value.__bases__, members
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    wrapped = inspect.getattr_static(value, "__wrapped__", None)
    if wrapped is not None and not _is_users(type(value).__module__):
        return wrapped
    if isinstance(value, BuiltinFunctionType | np.ufunc):
        owner = getattr(value, "__self__", None)
        return value.__name__, None if isinstance(owner, ModuleType) else owner
    return _reduced(value)


def _reduced(value: Any) -> Any:
    try:
        registered = copyreg.dispatch_table.get(type(value))
        recipe = registered(value) if registered else value.__reduce_ex__(4)
    except Exception:  # Locks, open files and the like have no contents to compare.
        return type(value)
    if isinstance(recipe, str):
        return recipe
    _, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
    if isinstance(state, Mapping):
        cached = [k for k in state if isinstance(getattr(type(value), str(k), 0), cached_property)]
        state = [(key, state[key]) for key in sorted(state, key=str) if key not in cached]
    return type(value), arguments, state, list(items or ()), list(pairs or ())


def _is_users(module: str | None) -> bool:
    return _is_users_file(module or "", getattr(sys.modules.get(module or ""), "__file__", None))


def _is_users_file(module: str, file: str | None) -> bool:
    """Whether a module is neither Python's, nor tncorr's, nor installed."""
    top = module.partition(".")[0]
    if top in ("__main__", "tncorr"):
        return top == "__main__"
    if file is None or file in ("built-in", "frozen"):
        return top not in sys.stdlib_module_names
    installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
    return not installed and not file.startswith(sysconfig.get_path("stdlib") + os.sep)
