"""Fit files of format 1, which are archives as `common/files.py` describes them.

The header holds `tncorr_fit_format`, `tncorr_version` and the `fit`. In that, a number or string
stands for itself, and any other object is a pair of its kind and its parts. An array's part is
the name of a further member of the archive.
"""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.files import ArchiveWriter, open_archive
from tncorr.common.version import __version__
from tncorr.numerics.piecewise import Piecewise
from tncorr.physics.filters import Boxcar, Kernel, LowPass, Staircase
from tncorr.records.estimation.measured import Measured
from tncorr.records.estimation.spectra import MeasuredSpectrum

FORMAT = 1


def write(path: str | os.PathLike[str], fields: Mapping[str, Any]) -> None:
    """Write a fit, given as the values of its fields."""
    archive = ArchiveWriter()
    header = {
        "tncorr_fit_format": FORMAT,
        "tncorr_version": __version__,
        "fit": _encode(fields, archive),
    }
    archive.write(path, header)


def is_archive(path: str | os.PathLike[str]) -> bool:
    """Tell whether the file starts as a zip archive does, and so is no result file."""
    with Path(path).expanduser().open("rb") as file:
        return file.read(2) == b"PK"


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the values of a stored fit's fields."""
    complaint = f"{path} is cut short, damaged or not a tncorr result or fit"
    with open_archive(path, if_damaged=complaint) as (header, arrays):
        version = header["tncorr_fit_format"]
        if version <= FORMAT:
            return dict(_decode(header["fit"], arrays))
    raise ValueError(
        f"{path} has the newer format {version}, and this tncorr reads fits up to format {FORMAT}: "
        f"upgrade to tncorr {header.get('tncorr_version')} or later"
    )


def _encode(value: Any, archive: ArchiveWriter) -> Any:
    """Return the value as the header holds it, and add its arrays to the archive."""
    if isinstance(value, np.ndarray):
        return ["array", archive.add(value)]
    for base in type(value).__mro__:
        kind = base.__name__
        if kind in _CODECS:
            parts = _CODECS[kind].take_apart(value)
            return [kind, [_encode(part, archive) for part in parts]]
    return value.item() if isinstance(value, np.generic) else value


def _decode(encoded: Any, arrays: Mapping[str, Array]) -> Any:
    if not isinstance(encoded, list):
        return encoded
    kind, parts = encoded
    if kind == "array":
        return arrays[parts]
    return _CODECS[kind].build(*[_decode(part, arrays) for part in parts])


def _kernel_parts(kernel: Kernel) -> list[Any]:
    return [kernel._label, kernel.duration, kernel._shape.edges, kernel._shape.coefficients]


def _build_kernel(label: str, duration: float, edges: Array, coefficients: Array) -> Kernel:
    """Build a kernel from its polynomial pieces, since the user's function is not stored."""
    kernel = Kernel([0, 0], duration)
    kernel._label = label
    kernel._response = Piecewise(edges, coefficients)
    return kernel


def _measured_parts(data: Measured) -> list[Any]:
    return [
        data.requests,
        data.values,
        data.error,
        data._covariance,
        data.stationary,
        data.connected,
        data._freedom,
    ]


def _build_measured(
    requests: Any,
    values: Array,
    error: Array,
    covariance: Array | None,
    stationary: bool,
    connected: bool,
    freedom: float,
) -> Measured:
    data = Measured(
        requests,
        values,
        error=error if covariance is None else None,
        covariance=covariance,
        stationary=stationary,
        connected=connected,
    )
    data._freedom = freedom
    return data


def _spectrum_parts(data: MeasuredSpectrum) -> list[Any]:
    return [data._names, data.omega, data._shapes[0], data._window, data._dt, data._groups]


class _Codec(NamedTuple):
    """The way from one kind of object to its parts, and back."""

    take_apart: Callable[[Any], Any]
    build: Callable[..., Any]


_CODECS = {
    "list": _Codec(iter, lambda *items: list(items)),
    "tuple": _Codec(iter, lambda *items: items),
    "dict": _Codec(dict.items, lambda *pairs: dict(pairs)),
    "LowPass": _Codec(lambda filter: [filter.bandwidth], LowPass),
    "Boxcar": _Codec(lambda filter: [filter.width], Boxcar),
    "Staircase": _Codec(lambda filter: [filter.heights, filter.width], Staircase),
    "Kernel": _Codec(_kernel_parts, _build_kernel),
    "Measured": _Codec(_measured_parts, _build_measured),
    "MeasuredSpectrum": _Codec(_spectrum_parts, MeasuredSpectrum),
}
"""Each key is the name of a class, and also the kind under which files store its objects."""
