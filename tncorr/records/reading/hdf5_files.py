"""The arrays of an HDF5 file, as h5py, MATLAB, Labber and oscilloscopes write it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.records.reading.variables import Variable

MAPPED_FROM = 2**24
"""Smaller arrays are copied into memory, which leaves their files free to be overwritten."""


class _LazyDataset:
    """A dataset or one of its fields, read when needed and mapped if that changes no value."""

    def __init__(self, dataset: Any, field: str | None = None) -> None:
        self._dataset = dataset
        self._field = field
        # A field may itself be an array, whose axes follow the dataset's.
        entry_type = dataset.dtype[field] if field else dataset.dtype
        self.dtype = entry_type.base
        self.shape = dataset.shape + entry_type.shape
        self.size = int(np.prod(self.shape))

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, index: Any) -> Array:
        source = self._dataset.fields(self._field) if self._field else self._dataset
        return np.asarray(source[index])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        dataset = self._dataset
        if dataset.nbytes >= MAPPED_FROM and self._can_be_mapped():
            offset = dataset.id.get_offset()
            return np.memmap(dataset.file.filename, dataset.dtype, "r", offset, dataset.shape)
        size = self.size * self.dtype.itemsize
        require_memory(size, f"the dataset {dataset.name}", "save it without chunks")
        return self[()]

    def _can_be_mapped(self) -> bool:
        """Tell whether the file holds the array in one piece, and just as NumPy lays it out."""
        import h5py

        dataset = self._dataset
        if self._field or dataset.dtype.hasobject or dataset.id.get_offset() is None:
            return False
        # HDF5 converts some types as it reads, such as integers of 12 bits.
        return bool(dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype))


class _FoundDataset(NamedTuple):
    """A dataset with one path to it, and its attributes over those of the groups on that path."""

    path: str
    dataset: Any
    attributes: dict[str, Any]
    via_link: bool


@contextmanager
def hdf5_variables(path: Path, names: tuple[str, ...] | None) -> Iterator[dict[str, Variable]]:
    """Give the file's variables by their paths. They can be read while the block lasts."""
    import h5py

    wanted = names or ()
    with h5py.File(path, "r") as file:
        variables: dict[str, Variable] = {}
        seen = set()
        datasets = _find_datasets(file, prefix="", inherited={}, ancestors=[], via_link=False)
        # Direct paths come first. A second way to a dataset counts only if the user asks for it.
        for found in sorted(datasets, key=lambda found: found.via_link):
            name = found.path.rpartition("/")[2]
            if found.dataset not in seen or found.path in wanted or name in wanted:
                variables |= _as_variables(found)
            seen.add(found.dataset)
        _convert_labber_traces(variables)
        yield variables


def _find_datasets(
    group: Any, prefix: str, inherited: Mapping[str, Any], ancestors: list[Any], via_link: bool
) -> Iterator[_FoundDataset]:
    """Yield the datasets in a group and below it, without following links that form a loop."""
    import h5py

    attributes = _merge_attributes(inherited, group.attrs)
    ancestors = [*ancestors, group]
    for name in group:
        if name == "#refs#":
            continue  # MATLAB keeps the contents of its cell arrays here.
        path = prefix + name
        try:
            item = group[name]
        except (KeyError, RuntimeError):
            raise ValueError(
                f"its link {path!r} leads nowhere: put the file that it points to beside "
                "this one, or remove the link"
            ) from None
        is_link = not isinstance(group.get(name, getlink=True), h5py.HardLink)
        item_via_link = via_link or is_link
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            yield _FoundDataset(
                path, item, _merge_attributes(attributes, item.attrs), item_via_link
            )
        elif isinstance(item, h5py.Group) and item not in ancestors:
            yield from _find_datasets(item, f"{path}/", attributes, ancestors, item_via_link)


def _merge_attributes(outer: Mapping[str, Any], inner: Mapping[str, Any]) -> dict[str, Any]:
    for key in ("dt", "names"):
        if key in outer and key in inner and not np.array_equal(outer[key], inner[key]):
            raise ValueError(f"its attributes {key!r} differ: keep one record in a file")
    return {**outer, **inner}


def _as_variables(found: _FoundDataset) -> dict[str, Variable]:
    """Return a dataset as one variable, or as one for each of its fields."""
    dataset = found.dataset
    if "MATLAB_class" in dataset.attrs:
        return {found.path: Variable(_from_matlab(dataset))}
    if dataset.dtype.names:
        return {
            f"{found.path}/{field}": Variable(_LazyDataset(dataset, field), found.attributes)
            for field in dataset.dtype.names
        }
    axes = [_axis_name(axis) for axis in dataset.dims]
    if not any(axes):
        axes = []
    return {found.path: Variable(_LazyDataset(dataset), found.attributes, axes)}


def _axis_name(axis: Any) -> str:
    """Return the name of the axis's first dimension scale, or else its label."""
    path: str = axis[0].name if len(axis) else axis.label
    return path.rpartition("/")[2]


def _from_matlab(dataset: Any) -> Array:
    """Return the array as MATLAB shows it, except that rows and columns have only one axis."""
    if "MATLAB_empty" in dataset.attrs:
        return np.array("")
    # MATLAB stores the axes in reverse.
    array = np.asanyarray(_LazyDataset(dataset)).T
    matlab_class = dataset.attrs["MATLAB_class"]
    if matlab_class == b"char":
        rows = ["".join(map(chr, row)).rstrip() for row in array]
        return np.array(rows).squeeze()
    if matlab_class == b"cell":
        cells = [dataset.file[reference] for reference in array.flat]
        text_cells = [cell for cell in cells if cell.attrs.get("MATLAB_class") == b"char"]
        words = [str(_from_matlab(cell)) for cell in text_cells]
        return np.array(words) if words else np.array("")
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    return array.squeeze() if array.ndim == 2 else array


def _convert_labber_traces(variables: dict[str, Variable]) -> None:
    """Replace each of Labber's traces, and the two arrays that describe it, by one variable.

    A trace has the shape (bins, parts, shots), with two parts if it is complex. Beside it,
    `<name>_t0dt` holds the start and the step, and `<name>_N` the number of bins that are filled.
    """
    names = [key.removesuffix("_t0dt") for key in variables if key.endswith("_t0dt")]
    for name in names:
        if name not in variables or len(variables[name].array.shape) != 3:
            continue
        starts_and_steps = np.asarray(variables.pop(f"{name}_t0dt").array)
        trace = np.asarray(variables[name].array)
        if f"{name}_N" in variables:
            filled_bins = np.asarray(variables.pop(f"{name}_N").array)
            trace = trace[: int(min(filled_bins.min(), len(trace)))]
        is_complex = trace.shape[1] == 2
        samples = trace[:, 0] + 1j * trace[:, 1] if is_complex else trace[:, 0]
        attributes = {**variables[name].attributes, "dt": np.unique(starts_and_steps[..., 1])}
        variables[name] = Variable(samples, attributes, axes=["time", "shot"])
