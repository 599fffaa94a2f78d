"""A digitised record of the detectors' signals."""

import json
import mmap
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tncorr.common import checks
from tncorr.common.arrays import Array, frozen
from tncorr.common.files import replacing
from tncorr.common.version import __version__

SAMPLES_AT_ONCE = 2**20
FORMAT = 1
"""Of the files that `Record.save` writes."""


@dataclass(frozen=True, eq=False, init=False)
class Record:
    """Signals averaged over bins: `data[shot, detector, k]` is the mean over [k·dt, (k + 1)·dt].

    The array is neither copied nor converted, so it may be memory-mapped or hold an ADC's
    integers. A counter's signal is its clicks in the bin divided by `dt`.

    Args:
        data: Shape (shots, detectors, bins). One shot may be given as (detectors, bins), and
            one detector as (shots, bins) or (bins,).
        dt: The width of a bin.
        names: The name of each detector, as in the model.

    >>> Record(np.zeros((100, 2, 50)), dt=0.1, names=["x", "m"])
    Record(100 shots, detectors=['x', 'm'], 50 bins, dt=0.1)
    """

    data: Array
    dt: float
    names: tuple[str, ...]

    def __init__(self, data: ArrayLike, dt: float, names: str | Sequence[str]) -> None:
        names = detector_names(names)
        samples = frozen(_three_axes(_samples(data), names))
        vars(self).update(data=samples, dt=checks.positive_number(dt, "dt"), names=names)
        if samples.dtype.kind == "f":
            _require_finite(self)

    @property
    def times(self) -> Array:
        """The time at which each bin ends."""
        return self.dt * np.arange(1, self.data.shape[2] + 1)

    @property
    def stats(self) -> dict[str, Any]:
        """After MPS trajectories: `step`, `cutoff`, `bond_dimension` and `discarded_weight`.

        The last is summed over a shot at the bond that lost most. Other records have none.
        """
        return dict(vars(self).get("_stats", {}))

    def rebin(self, factor: int) -> "Record":
        """The record in bins `factor` times as wide. An incomplete last bin is left out.

        >>> Record([1, 3, 5, 7, 9], dt=0.5, names="x").rebin(2).data
        array([[[2., 6.]]])
        """
        shots, detectors, bins = self.data.shape
        if checks.integer(factor, "factor", minimum=1) > bins:
            raise ValueError(f"factor is {factor}, but the record has only {bins} bins")
        grouped = self.data[..., : bins - bins % factor].reshape(shots, detectors, -1, factor)
        return Record(grouped.mean(axis=3, dtype=float), self.dt * factor, self.names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an HDF5 file for `read_record`. A file is replaced only by a whole one."""
        import h5py

        with replacing(path) as temporary, h5py.File(temporary, "w") as file:
            data = file.create_dataset("data", self.data.shape, self.data.dtype)
            for shot, start, piece in pieces(self.data):
                data[shot : shot + len(piece), :, start : start + piece.shape[2]] = piece
            file.attrs.update(dt=self.dt, names=self.names, tncorr_stats=json.dumps(self.stats))
            file.attrs.update(tncorr_record_format=FORMAT, tncorr_version=__version__)

    def __repr__(self) -> str:
        shots, _, bins = self.data.shape
        return (
            f"Record({shots} shot{'s' * (shots != 1)}, detectors={list(self.names)}, "
            f"{bins} bin{'s' * (bins != 1)}, dt={self.dt:g})"
        )


def detector_names(given: Any) -> tuple[str, ...]:
    ordered = hasattr(given, "__iter__") and not isinstance(given, str | set | frozenset)
    listed = tuple(given) if ordered else (given,)
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(f"names must be a detector's name or a list of names, not {given!r:.60}")
    names = tuple(map(str, listed))
    if not names or len(set(names)) < len(names):
        raise ValueError(f"names must give each detector a name of its own, not {list(names)}")
    return names


def pieces(data: Array) -> Iterator[tuple[int, int, Array]]:
    """The whole of a record's array in small views, each with its first shot and first bin."""
    shots, detectors, bins = data.shape
    width = min(bins, max(1, SAMPLES_AT_ONCE // detectors))
    height = max(1, SAMPLES_AT_ONCE // (detectors * width))
    for shot in range(0, shots, height):
        for start in range(0, bins, width):
            yield shot, start, data[shot : shot + height, :, start : start + width]
            release(data)


def release(data: Array) -> None:
    """Hand back the pages of a read-only mapped file, which would count as memory in use."""
    owner: Any = data
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    if isinstance(owner, np.memmap) and owner.mode == "r" and hasattr(mmap, "MADV_DONTNEED"):
        mapping: Any = owner.base
        mapping.madvise(mmap.MADV_DONTNEED)


def _samples(data: Any) -> Array:
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError("data is ragged: give every shot and detector the same bins") from error
    if array.dtype.kind == "c":
        raise TypeError("data is complex: give its real and imaginary parts as two detectors")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"data must be real numbers, not of the type {array.dtype}")
    if np.ma.is_masked(data):
        raise ValueError("data has masked samples: cut the record at the gap, or drop that shot")
    if not array.size:
        raise ValueError(f"data is empty: it has the shape {array.shape}")
    return array


def _three_axes(array: Array, names: tuple[str, ...]) -> Array:
    if array.ndim == 3 and array.shape[1] == len(names):
        return array.view()
    if array.ndim == 2 and len(array) == len(names):
        return array[None]
    # A single column is more likely one shot on its side than many shots of one bin.
    if len(names) == 1 and (array.ndim == 1 or (array.ndim == 2 and array.shape[1] > 1)):
        return array[..., None, :] if array.ndim == 2 else array[None, None]
    sideways = array.ndim > 1 and array.shape[-1] == len(names)
    raise ValueError(
        f"data has the shape {array.shape}, but for the names {list(names)} it must be "
        f"(shots, {len(names)}, bins)" + (": swap its last two axes" if sideways else "")
    )


def _require_finite(record: Record) -> None:
    for first_shot, first_bin, piece in pieces(record.data):
        if not (finite := np.isfinite(piece)).all():
            shot, detector, position = np.argwhere(~finite)[0]
            raise ValueError(
                f"data holds {'NaN' if np.isnan(piece[shot, detector, position]) else 'infinity'} "
                f"in shot {first_shot + shot}, detector {record.names[detector]!r}, bin "
                f"{first_bin + position}: cut the record there, or drop that shot"
            )
