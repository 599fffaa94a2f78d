"""Result files: netCDF-4, format 1.

The variables are `values`, `error`, the coordinates, and `values_imag` for a complex result.
The attributes are `tncorr_format`, `tncorr_version`, `notes` (JSON: converged, stats,
settings) and `checksum` (SHA-256 of the numbers).
"""

import hashlib
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.files import replacing
from tncorr.results.axes import Axes, Coordinate

if TYPE_CHECKING:
    import xarray

FORMAT = 1


class StoredResult(NamedTuple):
    """A result file holds these."""

    values: Array
    error: Array
    axes: Axes
    notes: dict[str, Any]
    version: str


def write(path: str | os.PathLike[str], stored: StoredResult) -> None:
    import xarray

    names = stored.axes.names
    variables = {"values": (names, stored.values.real), "error": (names, stored.error)}
    if np.iscomplexobj(stored.values):
        variables["values_imag"] = (names, stored.values.imag)
    attributes = {
        "tncorr_format": FORMAT,
        "tncorr_version": stored.version,
        "notes": json.dumps(stored.notes),
        "checksum": _checksum(stored),
    }
    dataset = xarray.Dataset(variables, stored.axes.coordinates, attributes)
    with replacing(path) as temporary:
        dataset.to_netcdf(temporary, engine="h5netcdf")


def read(path: str | os.PathLike[str]) -> StoredResult:
    """Read a result file, and refuse one that is foreign, too new or damaged."""
    dataset = _load_dataset(path)
    _require_known_format(dataset, path)
    try:
        stored = _decoded(dataset)
        intact = _checksum(stored) == dataset.attrs["checksum"]
    except (KeyError, ValueError, TypeError) as error:
        raise _damaged(path, repr(error)) from error
    if not intact:
        raise _damaged(path, "its numbers do not match their checksum")
    return stored


def _damaged(path: str | os.PathLike[str], reason: str) -> ValueError:
    return ValueError(f"{path} is cut short, damaged or not a tncorr result: {reason}")


def _load_dataset(path: str | os.PathLike[str]) -> "xarray.Dataset":
    import xarray

    # The path is made absolute, since xarray takes a name such as "s3::x.nc" for a URL.
    file = Path(path).expanduser().absolute()
    # A missing or unreadable file raises its usual OSError here, and is not called damaged.
    file.open("rb").close()
    try:
        return xarray.load_dataset(file, engine="h5netcdf", decode_times=False, phony_dims="sort")
    except Exception as error:  # HDF5 reports damage under many types.
        raise _damaged(path, f"it cannot be read as netCDF-4 ({error})") from error


def _require_known_format(dataset: "xarray.Dataset", path: str | os.PathLike[str]) -> None:
    number = dataset.attrs.get("tncorr_format")
    if not isinstance(number, int | np.integer):
        raise ValueError(f"{path} is not a tncorr result: load() reads what Result.save() wrote")
    if number > FORMAT:
        raise ValueError(
            f"{path} has the newer format {number}, and this tncorr reads up to format {FORMAT}: "
            f"upgrade to tncorr {dataset.attrs.get('tncorr_version')} or later"
        )


def _decoded(dataset: "xarray.Dataset") -> StoredResult:
    values = dataset["values"].to_numpy()
    if "values_imag" in dataset:
        values = values.astype(complex)
        values.imag = dataset["values_imag"].to_numpy()
    names = tuple(map(str, dataset["values"].dims))
    coordinates = {str(name): _coordinate(array) for name, array in dataset.coords.items()}
    return StoredResult(
        values=values,
        error=dataset["error"].to_numpy(),
        axes=Axes(names, values.shape, coordinates),
        notes=json.loads(dataset.attrs["notes"]),
        version=dataset.attrs["tncorr_version"],
    )


def _coordinate(array: "xarray.DataArray") -> Coordinate:
    values = array.to_numpy()
    is_numeric = values.dtype.kind in "fi"
    return tuple(map(str, array.dims)), values if is_numeric else values.astype(str)


def _checksum(stored: StoredResult) -> str:
    """Hash all floating-point arrays. NaN counts as 0, since its bits need not survive a file."""
    digest = hashlib.sha256()
    coordinates = [array for _, (_, array) in sorted(stored.axes.coordinates.items())]
    for array in (stored.values.real, stored.values.imag, stored.error, *coordinates):
        if array.dtype.kind == "f":
            numbers = np.where(np.isnan(array), 0, array)
            digest.update(numbers.astype("<f8").tobytes())
    return digest.hexdigest()
