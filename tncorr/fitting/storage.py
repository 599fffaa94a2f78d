"""Fit files, format 1: a NumPy `.npz` archive without pickles, whose CRC-32 sums reveal damage.

`header` is JSON in UTF-8, with `tncorr_fit_format`, `tncorr_version` and the `fit`. In that, a
number or string stands for itself, and any other object is a pair of its kind and its parts.
An array's part is the name of a further member of the archive.
"""

import io
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.files import replacing
from tncorr.common.version import __version__
from tncorr.numerics.piecewise import Piecewise
from tncorr.physics.filters import Boxcar, Kernel, LowPass, Staircase
from tncorr.records.estimation.measured import Measured
from tncorr.records.estimation.spectra import MeasuredSpectrum

FORMAT = 1


def _kernel(label: str, duration: float, edges: Array, coefficients: Array) -> Kernel:
    kernel = Kernel([0, 0], duration)
    kernel._label = label
    kernel._response = Piecewise(edges, coefficients)
    return kernel


def _measured(
    requests: Any, values: Array, error: Array, covariance: Array | None, *others: Any
) -> Measured:
    stationary, connected, freedom = others
    given = error if covariance is None else None
    data = Measured(
        requests, values, given, covariance=covariance, stationary=stationary, connected=connected
    )
    data._freedom = freedom
    return data


_KINDS: dict[str, tuple[Callable[..., Any], Callable[[Any], Any]]] = {
    "list": (lambda *parts: list(parts), iter),
    "tuple": (lambda *parts: parts, iter),
    "dict": (lambda *parts: dict(parts), dict.items),
    "LowPass": (LowPass, lambda f: [f.bandwidth]),
    "Boxcar": (Boxcar, lambda f: [f.width]),
    "Staircase": (Staircase, lambda f: [f.heights, f.width]),
    "Kernel": (_kernel, lambda f: [f._label, f.duration, f._shape.edges, f._shape.coefficients]),
    "Measured": (
        _measured,
        lambda d: [
            d.requests,
            d.values,
            d.error,
            d._covariance,
            d.stationary,
            d.connected,
            d._freedom,
        ],
    ),
    "MeasuredSpectrum": (
        MeasuredSpectrum,
        lambda d: [d._names, d.omega, d._shapes[0], d._window, d._dt, d._groups],
    ),
}
"""For each kind, the way from its parts to an object, and back."""


def write(path: str | os.PathLike[str], fields: Mapping[str, Any]) -> None:
    arrays: dict[str, Any] = {}

    def encoded(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[member := f"array{len(arrays)}"] = value
            return ["array", member]
        for kind in type(value).__mro__:
            if kind.__name__ in _KINDS:
                return [kind.__name__, list(map(encoded, _KINDS[kind.__name__][1](value)))]
        return value.item() if isinstance(value, np.generic) else value

    header = {"tncorr_fit_format": FORMAT, "tncorr_version": __version__, "fit": encoded(fields)}
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def is_archive(path: str | os.PathLike[str]) -> bool:
    with Path(path).expanduser().open("rb") as file:
        return file.read(2) == b"PK"


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    contents = io.BytesIO(Path(path).expanduser().read_bytes())

    def decoded(value: Any) -> Any:
        if not isinstance(value, list):
            return value
        kind, parts = value
        return archive[parts] if kind == "array" else _KINDS[kind][0](*map(decoded, parts))

    try:
        with np.load(contents, allow_pickle=False) as archive:
            if archive.zip.testzip() is not None:
                raise ValueError("a checksum does not match")
            header = json.loads(archive["header"].tobytes())
            if (version := header["tncorr_fit_format"]) <= FORMAT:
                return dict(decoded(header["fit"]))
    except MemoryError:
        raise
    except Exception as error:  # Damage shows under many types.
        raise ValueError(f"{path} is cut short, damaged or not a tncorr result or fit") from error
    raise ValueError(
        f"{path} has the newer format {version}, and this tncorr reads fits up to format {FORMAT}: "
        f"upgrade to tncorr {header.get('tncorr_version')} or later"
    )
