"""Records from files."""

import json
import math
import os
import struct
import traceback
import zipfile
from collections import Counter
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

from tncorr.common import checks
from tncorr.records.reading import array_files
from tncorr.records.reading.contents import RecordContents
from tncorr.records.reading.from_table import contents_of_table
from tncorr.records.reading.from_variables import contents_of_variables
from tncorr.records.reading.hdf5_files import hdf5_variables
from tncorr.records.reading.tags import bin_clicks
from tncorr.records.reading.text_files import TextTable, read_table, read_workbook
from tncorr.records.reading.variables import Variable, as_series, as_text
from tncorr.records.record import FORMAT, Record, attach_stats, detector_names

_TDMS_SIGNATURE = b"TDSm"
_UNSUPPORTED = {
    b"\x80": "a pickle, which could run code",
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the old kind",
    b"\x1f\x8b": "compressed with gzip",
    b"CDF\x05": "netCDF of the kind CDF-5",
}
"""Files that start with these bytes are refused, with the name of what they are."""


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
    tags = checks.flag(tags, "tags")
    if tags and dt is None:
        raise ValueError("tags=True needs dt, the width of the bins, in the file's unit of time")
    tag_dt = dt if tags else None

    file = Path(path).expanduser()
    with open(file, "rb") as opened:
        start = opened.read(4096)
    try:
        contents = _read_contents(file, start, wanted, decimal, tag_dt)
        if contents.names is None:
            raise ValueError("the file does not name its detectors: pass names=[...]")
        record = Record(contents.data, _bin_width(dt, contents), contents.names)
    except (ImportError, MemoryError, Warning):
        raise
    except Exception as error:  # The formats' libraries report damage under many types.
        if _is_own_message(error):
            raise ValueError(f"cannot read {path}: {error}") from None
        raise ValueError(
            f"cannot read {path}: it is damaged or still being written ({error!r:.200})"
        ) from error
    attach_stats(record, contents.stats or {})
    return record


def _is_own_message(error: Exception) -> bool:
    """Tell whether tncorr itself raised the error, which then says what is wrong."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    raising_module: str = frames[-1].f_globals["__name__"]
    return isinstance(error, ValueError) and raising_module.startswith("tncorr.")


def _read_contents(
    path: Path,
    start: bytes,
    names: tuple[str, ...] | None,
    decimal: str | None,
    tag_dt: float | None,
) -> RecordContents:
    """Read the file, which begins with `start`. Given a `tag_dt`, it lists the times of clicks."""
    opened = _open_by_signature(path, start, names, decimal)
    if isinstance(opened, TextTable):
        if tag_dt is not None:
            return bin_clicks(opened.series(), names, tag_dt)
        return contents_of_table(opened, names)
    with opened as by_path:
        variables = _by_name(by_path)
        if tag_dt is not None:
            return bin_clicks(as_series(variables), names, tag_dt)
        # `Record.save` leaves its format and the record's stats in these attributes.
        attributes = variables["data"].attributes if "data" in variables else {}
        version = attributes.get("tncorr_record_format", FORMAT)
        if version > FORMAT:
            raise ValueError(f"it has the newer format {version}: upgrade tncorr")
        contents = contents_of_variables(
            variables, names, ordered=start.startswith(_TDMS_SIGNATURE)
        )
        if "tncorr_stats" in attributes:
            return contents._replace(stats=json.loads(as_text(attributes["tncorr_stats"])))
        return contents


def _open_by_signature(
    path: Path, start: bytes, names: tuple[str, ...] | None, decimal: str | None
) -> TextTable | AbstractContextManager[dict[str, Variable]]:
    """Return the file's table, or a context that gives its variables."""
    if start.startswith(b"\x93NUMPY"):
        return array_files.npy_variables(path)
    if start.startswith(b"PK\x03\x04"):
        if _is_workbook(path):
            return read_workbook(path, names)
        return array_files.npz_variables(path)
    if _is_hdf5(start):
        if _is_netcdf_4(path):
            return array_files.netcdf_variables(path, "h5netcdf")
        return hdf5_variables(path, names)
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return array_files.netcdf_variables(path, "scipy")
    if start.startswith(_TDMS_SIGNATURE):
        return array_files.tdms_variables(path)
    if _is_matlab_5(start) or _is_matlab_4(start):
        return array_files.matlab_variables(path)
    for signature, kind in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise ValueError(f"it is {kind}: save it as plain CSV, .npy, .npz or HDF5")
    return read_table(path, names, decimal)


def _is_workbook(zip_path: Path) -> bool:
    with zipfile.ZipFile(zip_path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _is_hdf5(start: bytes) -> bool:
    # HDF5 allows a block of the user's before its signature, which MATLAB makes use of.
    return any(start.startswith(b"\x89HDF", offset) for offset in (0, 512, 1024, 2048))


def _is_netcdf_4(hdf5_path: Path) -> bool:
    import h5py

    with h5py.File(hdf5_path, "r") as file:
        return "_NCProperties" in file.attrs


def _is_matlab_5(start: bytes) -> bool:
    """Its header ends with a version and the letters MI, in either byte order."""
    return start[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def _is_matlab_4(start: bytes) -> bool:
    """It has no signature, but starts with a type, a shape, a flag and the length of a name."""
    header = start[:20].ljust(20, b"?")
    for byte_order in "<>":
        type_code, _, _, complex_flag, name_length = struct.unpack(f"{byte_order}5I", header)
        if type_code < 1100 and complex_flag < 2 and 0 < name_length <= 64:
            return True
    return False


def _by_name(by_path: dict[str, Variable]) -> dict[str, Variable]:
    """Label each variable by its own name where no other shares that, and else by its path."""
    name_counts = Counter(path.rpartition("/")[2] for path in by_path)
    variables = {}
    for full_path, variable in by_path.items():
        path = full_path.lstrip("/")
        name = path.rpartition("/")[2]
        label = name if name_counts[name] == 1 else path
        variables[label] = replace(variable, path=path)
    return variables


def _bin_width(given: float | None, contents: RecordContents) -> float:
    """Return the user's dt if it agrees with the file's, or whichever of the two there is."""
    if given is None:
        if contents.dt is None:
            raise ValueError("the file has no time column and no dt: pass dt=...")
        return contents.dt
    if contents.dt is None:
        return given
    expected = contents.dt
    if contents.dt_is_setting:
        # The user's unit may differ from the instrument's by a prefix, such as micro.
        expected *= 1000.0 ** round(math.log(given / expected, 1000))
    if not math.isclose(given, expected, rel_tol=1e-3):
        raise ValueError(
            f"dt={given:g} contradicts the file's own {contents.dt:g}: leave dt out, or change "
            "the unit afterwards with Record(record.data, dt, record.names)"
        )
    return given
