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
"""What netCDF leaves in floats that were never written."""

Variables = Iterator[dict[str, Variable]]


def _flattened(key: str, value: Any) -> dict[str, Variable]:
    """With each field of a structure as a variable of its own."""
    if isinstance(value, Mapping):
        parts = dict(value)
    elif (array := np.asanyarray(value)).dtype.names:
        parts = {name: array[name] for name in array.dtype.names}
    else:
        return {key: Variable(array)}
    return {
        k: v for name, part in parts.items() for k, v in _flattened(f"{key}/{name}", part).items()
    }


@contextmanager
def npy_variables(path: Path) -> Variables:
    try:
        mapped = path.stat().st_size >= MAPPED_FROM
        array = np.load(path, mmap_mode="r" if mapped else None, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"it is damaged or holds objects ({error}). {_NO_OBJECTS}") from None
    yield _flattened("data", array)


@contextmanager
def npz_variables(path: Path) -> Variables:
    variables: dict[str, Variable] = {}
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        if not all(member.endswith(".npy") for member in archive.zip.namelist()):
            raise ValueError("it is an archive, but no .npz or .xlsx: save the table as CSV")
        size = sum(member.file_size for member in archive.zip.infolist())
        require_memory(size, "this archive", "save it as .npy, which is memory-mapped")
        for key in archive.files:
            try:
                variables |= _flattened(key, archive[key])
            except ValueError as error:
                message = f"{key!r} is damaged or holds objects ({error}). {_NO_OBJECTS}"
                raise ValueError(message) from None
    yield variables


@contextmanager
def matlab_variables(path: Path) -> Variables:
    """Of the versions before 7.3."""
    from scipy.io import loadmat

    require_memory(4 * path.stat().st_size, "this file", "save it with -v7.3")
    with open(path, "rb") as file:
        found = {k: v for k, v in loadmat(file, simplify_cells=True).items() if k[:2] != "__"}
    if "names" in found:
        found["names"] = [str(name).rstrip() for name in np.ravel(found["names"])]
    # A cell array holds no samples, and may be ragged.
    yield _flattened(
        "",
        {
            key: value
            for key, value in found.items()
            if key == "names" or not isinstance(value, list)
        },
    )


@contextmanager
def netcdf_variables(path: Path, engine: str) -> Variables:
    """xarray undoes their packing, and turns their fill values into NaN."""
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
def tdms_variables(path: Path) -> Variables:
    """npTDMS applies their scaling."""
    nptdms = require("nptdms", extra="files", purpose="reading a TDMS file")
    require_memory(5 * path.stat().st_size, "this file", "split it")
    file = nptdms.TdmsFile.read(path)
    if file.file_status.incomplete_final_segment:
        raise ValueError("it is cut short, or still being written")
    variables = {}
    for group in file.groups():
        for channel in group.channels():
            values = channel[:]
            given = {**file.properties, **group.properties, **channel.properties}
            if values.dtype.kind == "M" and len(values):
                values = (values - values[0]) / np.timedelta64(1, "s")
                given = {"unit": "s"}
            kept = {k: v for k, v in given.items() if not k.startswith("NI_")}
            variables[f"{group.name}/{channel.name}"] = Variable(values, kept)
    yield variables
