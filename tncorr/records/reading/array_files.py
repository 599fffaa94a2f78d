"""The arrays of NumPy, MATLAB, netCDF and TDMS files, each through the format's own library."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tncorr.common.optional import require
from tncorr.common.resources import require_memory
from tncorr.records.reading.hdf5_files import MAPPED_FROM
from tncorr.records.reading.variables import Variable

_NO_OBJECTS = "Python objects are never unpickled, so save plain numbers"
_NETCDF_FILL = 9.969209968386869e36
"""netCDF leaves this value in floats that were never written."""

_YieldsVariables = Iterator[dict[str, Variable]]
"""Each reader is a context manager that gives the file's variables by their paths."""


def _flatten(path: str, value: Any) -> dict[str, Variable]:
    """Return an array as one variable, and a structure as one variable for each of its fields."""
    if isinstance(value, Mapping):
        fields = dict(value)
    else:
        array = np.asanyarray(value)
        if not array.dtype.names:
            return {path: Variable(array)}
        fields = {name: array[name] for name in array.dtype.names}
    variables: dict[str, Variable] = {}
    for name, field in fields.items():
        variables |= _flatten(f"{path}/{name}", field)
    return variables


@contextmanager
def npy_variables(path: Path) -> _YieldsVariables:
    try:
        mapped = path.stat().st_size >= MAPPED_FROM
        array = np.load(path, mmap_mode="r" if mapped else None, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"it is damaged or holds objects ({error}). {_NO_OBJECTS}") from None
    yield _flatten("data", array)


@contextmanager
def npz_variables(path: Path) -> _YieldsVariables:
    variables: dict[str, Variable] = {}
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        if not all(member.endswith(".npy") for member in archive.zip.namelist()):
            raise ValueError("it is an archive, but no .npz or .xlsx: save the table as CSV")
        size = sum(member.file_size for member in archive.zip.infolist())
        require_memory(size, "this archive", "save it as .npy, which is memory-mapped")
        for key in archive.files:
            try:
                variables |= _flatten(key, archive[key])
            except ValueError as error:
                message = f"{key!r} is damaged or holds objects ({error}). {_NO_OBJECTS}"
                raise ValueError(message) from None
    yield variables


@contextmanager
def matlab_variables(path: Path) -> _YieldsVariables:
    """Read a MATLAB file of a version before 7.3. Later ones are HDF5 files."""
    from scipy.io import loadmat

    require_memory(4 * path.stat().st_size, "this file", "save it with -v7.3")
    with open(path, "rb") as file:
        contents = loadmat(file, simplify_cells=True)
    kept = {}
    for key, value in contents.items():
        is_file_header = key.startswith("__")
        is_cell_array = isinstance(value, list)  # It holds no samples, and may be ragged.
        if key == "names":
            kept[key] = [str(name).rstrip() for name in np.ravel(value)]
        elif not (is_file_header or is_cell_array):
            kept[key] = value
    yield _flatten("", kept)


@contextmanager
def netcdf_variables(path: Path, engine: str) -> _YieldsVariables:
    """Read a netCDF file with xarray, which undoes packing and turns fill values into NaN."""
    import xarray

    options: Any = {"decode_times": False, "decode_timedelta": False, "engine": engine}
    if engine == "scipy":
        groups = {"/": xarray.open_dataset(path.absolute(), mmap=False, **options)}
    else:
        groups = xarray.open_groups(path.absolute(), phony_dims="sort", **options)
    try:
        variables = {}
        for prefix, group in groups.items():
            for name, variable in group.variables.items():
                require_memory(2 * variable.nbytes, f"the variable {name}", "split the file")
                attributes = groups["/"].attrs | group.attrs | variable.attrs
                if variable.dtype.kind == "f":
                    attributes["_FillValue"] = variable.dtype.type(_NETCDF_FILL)
                axes = list(map(str, variable.dims))
                variables[f"{prefix}/{name}"] = Variable(variable.to_numpy(), attributes, axes)
        yield variables
    finally:
        for group in groups.values():
            group.close()


@contextmanager
def tdms_variables(path: Path) -> _YieldsVariables:
    """Read a TDMS file with npTDMS, which applies the channels' scaling."""
    nptdms = require("nptdms", extra="files", purpose="reading a TDMS file")
    require_memory(5 * path.stat().st_size, "this file", "split it")
    file = nptdms.TdmsFile.read(path)
    if file.file_status.incomplete_final_segment:
        raise ValueError("it is cut short, or still being written")
    variables = {}
    for group in file.groups():
        for channel in group.channels():
            values = channel[:]
            properties = {**file.properties, **group.properties, **channel.properties}
            # The properties that start with NI_ describe the scaling, which is already applied.
            attributes = {
                key: item for key, item in properties.items() if not key.startswith("NI_")
            }
            holds_dates = values.dtype.kind == "M"
            if holds_dates and len(values):
                values = (values - values[0]) / np.timedelta64(1, "s")
                attributes = {"unit": "s"}
            variables[f"{group.name}/{channel.name}"] = Variable(values, attributes)
    yield variables
