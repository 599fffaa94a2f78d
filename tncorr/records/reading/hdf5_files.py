"""The arrays of an HDF5 file, as h5py, MATLAB, Labber and oscilloscopes write it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.records.reading.variables import Variable

MAPPED_FROM = 2**24
"""Smaller arrays are copied into memory, which leaves their files free to be overwritten."""


class _Lazy:
    """A dataset or one of its fields, read when needed and mapped if that changes no value."""

    def __init__(self, dataset: Any, field: str | None = None) -> None:
        self._dataset = dataset
        self._field = field
        kind = dataset.dtype[field] if field else dataset.dtype
        self.dtype = kind.base
        self.shape = dataset.shape + kind.shape
        self.size = int(np.prod(self.shape))

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, index: Any) -> Array:
        return np.asarray(
            (self._dataset.fields(self._field) if self._field else self._dataset)[index]
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        import h5py

        dataset = self._dataset
        # HDF5 converts some types as it reads, such as integers of 12 bits.
        if dataset.nbytes >= MAPPED_FROM and not (self._field or dataset.dtype.hasobject):
            offset = dataset.id.get_offset()
            if offset is not None and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype):
                return np.memmap(dataset.file.filename, dataset.dtype, "r", offset, dataset.shape)
        require_memory(
            self.size * self.dtype.itemsize, f"the dataset {dataset.name}", "save it without chunks"
        )
        return self[()]


@contextmanager
def hdf5_variables(path: Path, names: tuple[str, ...] | None) -> Iterator[dict[str, Variable]]:
    """By their paths."""
    import h5py

    with h5py.File(path, "r") as file:
        found: dict[str, Variable] = {}
        seen = set()
        # A second way to a dataset counts only if the user asks for it.
        for _, key, dataset, attributes in sorted(_walk(file, "", {}, []), key=lambda e: e[0]):
            asked = not {key, key.rpartition("/")[2]}.isdisjoint(names or ())
            if asked or dataset not in seen:
                found |= _variables(key, dataset, attributes)
            seen.add(dataset)
        yield _with_companions(found)


def _walk(
    group: Any, prefix: str, inherited: Mapping[str, Any], parents: list[Any], linked: bool = False
) -> Iterator[tuple[bool, str, Any, dict[str, Any]]]:
    """Whether a link leads to each dataset, its path, itself, and its attributes."""
    import h5py

    inherited = _merged(inherited, group.attrs)
    for name in group:
        if name == "#refs#":
            continue
        try:
            item = group[name]
        except (KeyError, RuntimeError):
            raise ValueError(
                f"its link {prefix + name!r} leads nowhere: put the file that it points to beside "
                "this one, or remove the link"
            ) from None
        by_link = linked or not isinstance(group.get(name, getlink=True), h5py.HardLink)
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            yield by_link, prefix + name, item, _merged(inherited, item.attrs)
        elif isinstance(item, h5py.Group) and item not in [*parents, group]:
            yield from _walk(item, f"{prefix}{name}/", inherited, [*parents, group], by_link)


def _merged(outer: Mapping[str, Any], inner: Mapping[str, Any]) -> dict[str, Any]:
    for key in ("dt", "names"):
        if key in outer and key in inner and not np.array_equal(outer[key], inner[key]):
            raise ValueError(f"its attributes {key!r} differ: keep one record in a file")
    return {**outer, **inner}


def _variables(key: str, dataset: Any, attributes: dict[str, Any]) -> dict[str, Variable]:
    if "MATLAB_class" in dataset.attrs:
        return {key: Variable(_from_matlab(dataset))}
    if dataset.dtype.names:
        fields = dataset.dtype.names
        return {f"{key}/{field}": Variable(_Lazy(dataset, field), attributes) for field in fields}
    axes = [(axis[0].name if len(axis) else axis.label).rpartition("/")[2] for axis in dataset.dims]
    return {key: Variable(_Lazy(dataset), attributes, axes if any(axes) else ())}


def _from_matlab(dataset: Any) -> Array:
    """As MATLAB shows it, which stores the axes in reverse. Rows and columns become lists."""
    if "MATLAB_empty" in dataset.attrs:
        return np.array("")
    array = np.asanyarray(_Lazy(dataset)).T
    kind = dataset.attrs["MATLAB_class"]
    if kind == b"char":
        return np.array(["".join(map(chr, row)).rstrip() for row in array]).squeeze()
    if kind == b"cell":
        cells = [dataset.file[cell] for cell in array.flat]
        words = [c for c in cells if c.attrs.get("MATLAB_class") == b"char"]
        return np.array([str(_from_matlab(cell)) for cell in words] or "")
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    return array.squeeze() if array.ndim == 2 else array


def _with_companions(variables: dict[str, Variable]) -> dict[str, Variable]:
    """Labber keeps a trace as (bins, parts, shots), beside `<name>_t0dt` and `<name>_N`."""
    for key in [key.removesuffix("_t0dt") for key in variables if key.endswith("_t0dt")]:
        if key in variables and len(variables[key].array.shape) == 3:
            steps = np.unique(np.asarray(variables.pop(f"{key}_t0dt").array)[..., 1])
            counts = np.asarray(variables.pop(f"{key}_N", Variable([np.inf])).array)
            trace = np.asarray(variables[key].array)
            trace = trace[: int(min(counts.min(), len(trace)))]
            trace = trace[:, 0] + 1j * trace[:, 1] if trace.shape[1] == 2 else trace[:, 0]
            attributes = {**variables[key].attributes, "dt": steps}
            variables[key] = replace(
                variables[key], array=trace, attributes=attributes, axes=["time", "shot"]
            )
    return variables
