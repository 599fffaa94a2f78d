"""Records from files."""

import json
import math
import os
import struct
import traceback
import zipfile
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

from tncorr.common import checks
from tncorr.records.reading import array_files
from tncorr.records.reading.contents import Contents
from tncorr.records.reading.hdf5_files import hdf5_variables
from tncorr.records.reading.tags import binned
from tncorr.records.reading.text_files import Table, read_table, read_workbook, table_contents
from tncorr.records.reading.variables import Variable, as_series, as_text, assembled
from tncorr.records.record import FORMAT, Record, detector_names

_FOREIGN = {
    b"\x80": "a pickle, which could run code",
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the old kind",
    b"\x1f\x8b": "compressed with gzip",
    b"CDF\x05": "netCDF of the kind CDF-5",
}


def read_record(
    path: str | os.PathLike[str],
    dt: float | None = None,
    names: str | Sequence[str] | None = None,
    *,
    decimal: str | None = None,
    tags: bool = False,
) -> Record:
    """Read a record from a text table, or a NumPy, HDF5, netCDF, MATLAB, TDMS or Excel file.

    A table holds one shot, with a row for each bin and a column for each detector. The others
    hold one array as `Record` takes it, or one for each detector, and perhaps the times or their
    step. Large .npy and HDF5 arrays are memory-mapped. Nothing is unpickled.

    Args:
        path: The file. Its format is told from its content.
        dt: The width of a bin, unless the file gives it or has a time column. Units are never
            converted, and the record starts with the first row.
        names: The detectors. Names that the file has select its columns or arrays. Names that
            are unlike all of the file's relabel its columns, in order. A complex array takes two.
        decimal: "." or ",", for a table in which a number such as 1,234 could be read either way.
        tags: The file lists the times of clicks, and perhaps their channels. They are binned from
            time 0 into clicks per unit time.

    Raises:
        ValueError: If the file is damaged or ambiguous, or has a gap, a NaN or an uneven time
            column. The message names the place, and any argument that settles it.
        ImportError: For TDMS and Excel files, without the extra "files".

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "run.csv")
    ...     _ = path.write_text("Run 7\\ntime;x\\n0,1;1,5\\n0,2;-0,5\\n0,3;0,25\\n")
    ...     read_record(path)
    Record(1 shot, detectors=['x'], 3 bins, dt=0.1)
    """
    dt = None if dt is None else checks.positive_number(dt, "dt")
    wanted = None if names is None else detector_names(names)
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be ".", "," or None, not {decimal!r}')
    if checks.flag(tags, "tags") and dt is None:
        raise ValueError("tags=True needs dt, the width of the bins, in the file's unit of time")
    file = Path(path).expanduser()
    with open(file, "rb") as opened:
        start = opened.read(4096)
    try:
        contents = _contents(file, start, wanted, decimal, dt if tags else None)
        if contents.names is None:
            raise ValueError("the file does not name its detectors: pass names=[...]")
        record = Record(contents.data, _bin_width(dt, contents), contents.names)
    except (ImportError, MemoryError, Warning):
        raise
    except Exception as error:  # The formats' libraries report damage under many types.
        *_, (origin, _) = traceback.walk_tb(error.__traceback__)
        if isinstance(error, ValueError) and origin.f_globals["__name__"].startswith("tncorr."):
            raise ValueError(f"cannot read {path}: {error}") from None
        raise ValueError(
            f"cannot read {path}: it is damaged or still being written ({error!r:.200})"
        ) from error
    vars(record).update({"_stats": contents.stats} if contents.stats else {})
    return record


def _contents(
    path: Path,
    start: bytes,
    names: tuple[str, ...] | None,
    decimal: str | None,
    tag_dt: float | None,
) -> Contents:
    opened = _opened(path, start, names, decimal)
    if isinstance(opened, Table):
        return binned(opened.series(), names, tag_dt) if tag_dt else table_contents(opened, names)
    with opened as by_path:
        variables = _by_name(by_path)
        if tag_dt:
            return binned(as_series(variables), names, tag_dt)
        notes = variables["data"].attributes if "data" in variables else {}
        if (version := notes.get("tncorr_record_format", FORMAT)) > FORMAT:
            raise ValueError(f"it has the newer format {version}: upgrade tncorr")
        contents = assembled(variables, names, ordered=start.startswith(b"TDSm"))
        return contents._replace(stats=json.loads(as_text(notes.get("tncorr_stats", "null"))))


def _opened(
    path: Path, start: bytes, names: tuple[str, ...] | None, decimal: str | None
) -> Table | AbstractContextManager[dict[str, Variable]]:
    if start.startswith(b"\x93NUMPY"):
        return array_files.npy_variables(path)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            workbook = "xl/workbook.xml" in archive.namelist()
        return read_workbook(path, names) if workbook else array_files.npz_variables(path)
    # HDF5 allows a block of the user's before its signature, which MATLAB makes use of.
    if any(start.startswith(b"\x89HDF", offset) for offset in (0, 512, 1024, 2048)):
        import h5py

        with h5py.File(path, "r") as file:
            netcdf = "_NCProperties" in file.attrs
        return (
            array_files.netcdf_variables(path, "h5netcdf")
            if netcdf
            else hdf5_variables(path, names)
        )
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return array_files.netcdf_variables(path, "scipy")
    if start.startswith(b"TDSm"):
        return array_files.tdms_variables(path)
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or _is_matlab_4(start):
        return array_files.matlab_variables(path)
    for signature, kind in _FOREIGN.items():
        if start.startswith(signature):
            raise ValueError(f"it is {kind}: save it as plain CSV, .npy, .npz or HDF5")
    return read_table(path, names, decimal)


def _is_matlab_4(start: bytes) -> bool:
    """It has no signature, but starts with a type, a shape, a flag and the length of a name."""
    heads = [struct.unpack(f"{order}5I", start[:20].ljust(20, b"?")) for order in "<>"]
    return any(kind < 1100 and flag < 2 and 0 < length <= 64 for kind, _, _, flag, length in heads)


def _by_name(by_path: dict[str, Variable]) -> dict[str, Variable]:
    """Each goes by its own name where that is clear, and otherwise by its path."""
    paths = [path.lstrip("/") for path in by_path]
    short = [path.rpartition("/")[2] for path in paths]
    return {
        name if short.count(name) == 1 else path: replace(variable, path=path)
        for name, path, variable in zip(short, paths, by_path.values(), strict=True)
    }


def _bin_width(given: float | None, contents: Contents) -> float:
    found = contents.dt
    if given is None:
        if found is None:
            raise ValueError("the file has no time column and no dt: pass dt=...")
        return found
    if found is not None and contents.stated:
        found *= 1000.0 ** round(math.log(given / found, 1000))
    if found is not None and not math.isclose(given, found, rel_tol=1e-3):
        raise ValueError(
            f"dt={given:g} contradicts the file's own {contents.dt:g}: leave dt out, or change "
            "the unit afterwards with Record(record.data, dt, record.names)"
        )
    return given
