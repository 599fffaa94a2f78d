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
"""Each part has a label for messages and some digests. It is unchanged if any of them is."""

_BOOKKEEPING = ("__doc__", "__module__", "__firstlineno__", "__slotnames__", "_abc_impl")
"""Python adds these attributes to a class, and they do not change what it computes."""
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
"""These fields of an MPS count. Each key is the field's name in format 1."""


def fingerprint(function: Callable[..., Any], computed: bool = True) -> Fingerprint:
    """Return the digests of the function's code and of each value that it refers to.

    Without `computed`, the states and results that tncorr has computed count as all alike.
    """
    walk = _ReferenceWalk(function, computed)
    walk.parts["its name or bound arguments"] = [walk.digest(function)]
    return walk.parts


def differences(old: Fingerprint, new: Fingerprint) -> list[str]:
    """Return the labels of the parts that changed, appeared or vanished."""
    changed = []
    for label in new | old:
        old_digests = old.get(label, [])
        if not any(each in old_digests for each in new.get(label, [])):
            changed.append(label)
    return changed


class _ReferenceWalk:
    """Follows all that a function refers to, and collects the user's functions in `parts`."""

    def __init__(self, root: Any, computed: bool) -> None:
        self.parts: Fingerprint = {}
        while isinstance(root, partial):
            root = root.func
        self._root = root
        self._computed = computed
        # Holding each value beside its digest keeps its id from being used again.
        self._seen: dict[int, tuple[Any, str]] = {}

    def digest(self, value: Any) -> str:
        if isinstance(value, np.generic):
            return digest(value.item())
        if value is None or type(value) in (bool, int, float, complex, str, bytes):
            return digest(value)
        if id(value) not in self._seen:
            # A value that contains itself meets this placeholder on the way.
            placeholder = f"cycle {getattr(type(value), '__name__', '')}"
            self._seen[id(value)] = (value, placeholder)
            self._seen[id(value)] = (value, digest(self._describe(value)))
        _, known_digest = self._seen[id(value)]
        return known_digest

    def _describe(self, value: Any) -> Any:
        """Return strings, numbers and digests whose `repr` stands for the value."""
        if type(value) in (list, tuple):
            return type(value).__name__, [self.digest(item) for item in value]
        if isinstance(value, np.ndarray) and type(value) is not np.ma.MaskedArray:
            if value.dtype.hasobject:
                return value.shape, self.digest(value.tolist())
            return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        if type(value) in (set, frozenset):
            return sorted(map(self.digest, value))
        if isinstance(value, FunctionType):
            return self._describe_function(value)
        if isinstance(value, ModuleType):
            return value.__name__
        if isinstance(value, type) and not _is_users_module(value.__module__):
            return value.__name__
        if not self._computed and isinstance(value, State | Result) and value.stats:
            return "computed"
        return self.digest(_contents(value))

    def _describe_function(self, function: FunctionType) -> Any:
        if function is self._root or _is_users_module(function.__globals__.get("__name__")):
            return self._add_parts(function)
        # A library's closure or decorator may hold the user's values and functions.
        enclosed = dict(_enclosed_variables(function))
        enclosed_digest = self.digest(enclosed) if enclosed else None
        return function.__name__, enclosed_digest

    def _add_parts(self, function: FunctionType) -> str:
        """Add parts for the function's code and values, and return its name in their labels."""
        code = function.__code__
        name = self._unused_name(code.co_name)
        self.parts[f"the code of {name}"] = code_digests(code)

        values = _referenced_values(function, name)
        attributes = sorted(names_used(code, ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")))
        for key in sorted(values):
            for path, value in _with_module_attributes(key, values[key], attributes, set()):
                self.parts[f"{path}, used by {name}"] = [self.digest(value)]
        return name

    def _unused_name(self, own_name: str) -> str:
        """Number the functions that share a name, as all lambdas do."""
        name = own_name
        count = 1
        while f"the code of {name}" in self.parts:
            count += 1
            name = f"{own_name} #{count}"
        return name


def _referenced_values(function: FunctionType, name: str) -> dict[str, Any]:
    """Return the function's enclosed variables, defaults, globals, attributes and imports."""
    code = function.__code__
    values = dict(_enclosed_variables(function))

    # The defaults belong to the last of the positional arguments.
    positional = code.co_varnames[: code.co_argcount]
    defaults = function.__defaults__ or ()
    values.update(zip(reversed(positional), reversed(defaults), strict=False))
    values.update(function.__kwdefaults__ or {})

    for key in names_used(code, ("LOAD_GLOBAL", "LOAD_NAME")):
        if key in function.__globals__:
            values.setdefault(key, function.__globals__[key])
    for key, value in vars(function).items():
        values[f"{name}.{key}"] = value
    values.update(_imported_inside(function))
    return values


def _enclosed_variables(function: FunctionType) -> Iterator[tuple[str, Any]]:
    cells = function.__closure__ or ()
    for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
        with suppress(ValueError):  # The variable is not assigned yet.
            yield name, cell.cell_contents


def _imported_inside(function: FunctionType) -> Iterator[tuple[str, ModuleType]]:
    """Yield the user's modules that the function's body imports by their absolute names."""
    for name in sorted(names_used(function.__code__, ("IMPORT_NAME",))):
        with suppress(ImportError, ValueError):  # It may exist on the workers only.
            spec = importlib.util.find_spec(name.partition(".")[0])
            if spec is not None and _is_users_file(spec.name, spec.origin):
                yield f"import {name}", importlib.import_module(name)


def _with_module_attributes(
    path: str, value: Any, attributes: list[str], visited: Set[str]
) -> Iterator[tuple[str, Any]]:
    """Yield the value and, if it is a module of the user's, those of these attributes it has."""
    yield path, value
    if not isinstance(value, ModuleType):
        return
    if value.__name__ in visited or not _is_users_module(value.__name__):
        return
    visited = {*visited, value.__name__}
    for name in attributes:
        if name in vars(value):
            inner = vars(value)[name]
            yield from _with_module_attributes(f"{path}.{name}", inner, attributes, visited)


def _contents(value: Any) -> Any:
    """Return simpler values that determine this one, without timings and caches."""
    if isinstance(value, State):
        return "State", value.dims, value._density
    if isinstance(value, Mps):
        # Format 1 has the layout of `_pickled_contents` here.
        fields = [(stored, getattr(value, name)) for stored, name in _MPS_FIELDS.items()]
        return Mps, (Mps,), fields, [], []
    if isinstance(value, Result):
        return "Result", value.values, value.error
    if type(value).__module__.startswith("xarray.") and hasattr(value, "to_dict"):
        return value.to_dict(data="array")
    if type(value).__module__.startswith("quimb.") and hasattr(value, "ind_map"):
        return _quimb_contents(value)
    if type(value) is dict or type(value).__name__ == "mappingproxy":
        return "dict", list(value.items())
    if isinstance(value, partial):
        return value.func, value.args, sorted(value.keywords.items())
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, property):
        return value.fget
    if isinstance(value, cached_property):
        return value.func
    if isinstance(value, type):
        return _class_contents(value)
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    wrapped = inspect.getattr_static(value, "__wrapped__", None)
    if wrapped is not None and not _is_users_module(type(value).__module__):
        return wrapped
    if isinstance(value, BuiltinFunctionType | np.ufunc):
        owner = getattr(value, "__self__", None)
        return value.__name__, None if isinstance(owner, ModuleType) else owner
    return _pickled_contents(value)


def _quimb_contents(network: Any) -> Any:
    """Return a network's scale and tensors. Its bonds are numbered, as their names are random."""
    bond_numbers = {name: number for number, name in enumerate(network.inner_inds())}
    tensors = []
    for tensor in network.tensors:
        indices = [bond_numbers.get(name, name) for name in tensor.inds]
        tensors.append((tensor.data, indices))
    return network.exponent, tensors


def _class_contents(cls: type) -> Any:
    members = []
    for name, member in sorted(vars(cls).items()):
        is_special_data = name.startswith("__") and not isinstance(member, FunctionType)
        if name not in _BOOKKEEPING and not is_special_data:
            members.append((name, member))
    return cls.__name__, cls.__bases__, members


def _pickled_contents(value: Any) -> Any:
    """Return what `pickle` would rebuild the value from, without its cached properties."""
    cls = type(value)
    try:
        reducer = copyreg.dispatch_table.get(cls)
        recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # Locks, open files and the like have no contents to compare.
        return cls
    if isinstance(recipe, str):
        return recipe
    # Only the first two entries of a recipe are always there.
    padded = [*recipe, None, None, None]
    arguments, state, list_items, dict_items = padded[1:5]
    if isinstance(state, Mapping):
        keys = [key for key in sorted(state, key=str) if not _is_cached_property(cls, key)]
        state = [(key, state[key]) for key in keys]
    return cls, arguments, state, list(list_items or ()), list(dict_items or ())


def _is_cached_property(cls: type, key: Any) -> bool:
    return isinstance(getattr(cls, str(key), None), cached_property)


def _is_users_module(name: str | None) -> bool:
    name = name or ""
    file = getattr(sys.modules.get(name), "__file__", None)
    return _is_users_file(name, file)


def _is_users_file(module: str, file: str | None) -> bool:
    """Tell whether a module is neither Python's, nor tncorr's, nor installed."""
    package = module.partition(".")[0]
    if package == "__main__":
        return True
    if package == "tncorr":
        return False
    if file is None or file in ("built-in", "frozen"):
        return package not in sys.stdlib_module_names
    folders = Path(file).parts
    if "site-packages" in folders or "dist-packages" in folders:
        return False
    return not file.startswith(sysconfig.get_path("stdlib") + os.sep)
