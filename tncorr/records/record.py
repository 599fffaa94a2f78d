"""A digitised record of the detectors' signals."""

import json
import mmap
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tncorr.common import checks
from tncorr.common.arrays import Array, frozen
from tncorr.common.files import replacing
from tncorr.common.version import __version__

SAMPLES_AT_ONCE = 2**20
"""A record is read in pieces of about so many samples, since it may not fit the memory."""
FORMAT = 1
"""`Record.save` writes files of this format."""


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
        samples = frozen(_with_three_axes(_as_samples(data), names))
        dt = checks.positive_number(dt, "dt")
        # The class is frozen, so its fields cannot be assigned to.
        vars(self).update(data=samples, dt=dt, names=names)
        if samples.dtype.kind == "f":
            _require_finite(self)

    @property
    def times(self) -> Array:
        """The time at which each bin ends."""
        return self.dt * np.arange(1, self.data.shape[2] + 1)

    @property
    def stats(self) -> dict[str, Any]:
        """What truncation did, if the record was drawn from MPS trajectories, and else nothing.

        The keys are `step`, `cutoff`, `bond_dimension` and `discarded_weight`. The last is summed
        over a shot at the bond that lost most. A record that a `time_limit` has cut short also has
        `out_of_time`, `seconds` and `converged`, which is False.
        """
        return dict(vars(self).get("_stats", {}))

    def rebin(self, factor: int) -> "Record":
        """Return the record in bins `factor` times as wide, without an incomplete last bin.

        >>> Record([1, 3, 5, 7, 9], dt=0.5, names="x").rebin(2).data
        array([[[2., 6.]]])
        """
        shots, detectors, bins = self.data.shape
        if checks.integer(factor, "factor", minimum=1) > bins:
            raise ValueError(f"factor is {factor}, but the record has only {bins} bins")
        used_bins = bins - bins % factor
        grouped = self.data[..., :used_bins].reshape(shots, detectors, -1, factor)
        return Record(grouped.mean(axis=3, dtype=float), self.dt * factor, self.names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an HDF5 file for `read_record`. A file is replaced only by a whole one."""
        import h5py

        with replacing(path) as temporary, h5py.File(temporary, "w") as file:
            data = file.create_dataset("data", self.data.shape, self.data.dtype)
            for piece in pieces(self.data):
                data[piece.shots, :, piece.bins] = piece.samples
            file.attrs.update(dt=self.dt, names=self.names, tncorr_stats=json.dumps(self.stats))
            file.attrs.update(tncorr_record_format=FORMAT, tncorr_version=__version__)

    def __repr__(self) -> str:
        shots, _, bins = self.data.shape
        return (
            f"Record({count_of(shots, 'shot')}, detectors={list(self.names)}, "
            f"{count_of(bins, 'bin')}, dt={self.dt:g})"
        )


class RecordPiece(NamedTuple):
    """A small part of a record's array: `samples` is the view `data[shots, :, bins]`."""

    shots: slice
    bins: slice
    samples: Array


def attach_stats(record: Record, stats: dict[str, Any]) -> None:
    """Set the `stats` of a record that has just been made."""
    # Sweep stores hash a record by its attributes, and know one without stats as lacking this.
    if stats:
        vars(record)["_stats"] = stats


def count_of(count: int, noun: str) -> str:
    """Return the number with its noun, such as "1 shot" or "2 shots"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def detector_names(given: Any) -> tuple[str, ...]:
    """Check the user's name or list of names, and return them as a tuple."""
    is_list = hasattr(given, "__iter__") and not isinstance(given, str | set | frozenset)
    listed = tuple(given) if is_list else (given,)
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(f"names must be a detector's name or a list of names, not {given!r:.60}")
    names = tuple(map(str, listed))
    if not names or len(set(names)) < len(names):
        raise ValueError(f"names must give each detector a name of its own, not {list(names)}")
    return names


def pieces(data: Array) -> Iterator[RecordPiece]:
    """Yield the whole of a record's array in small views."""
    shots, detectors, bins = data.shape
    bins_at_once = min(bins, max(1, SAMPLES_AT_ONCE // detectors))
    shots_at_once = max(1, SAMPLES_AT_ONCE // (detectors * bins_at_once))
    for first_shot in range(0, shots, shots_at_once):
        some_shots = slice(first_shot, min(first_shot + shots_at_once, shots))
        for first_bin in range(0, bins, bins_at_once):
            some_bins = slice(first_bin, min(first_bin + bins_at_once, bins))
            yield RecordPiece(some_shots, some_bins, data[some_shots, :, some_bins])
            release_pages(data)


def release_pages(data: Array) -> None:
    """Hand back the pages of a read-only mapped file, which would count as memory in use."""
    owner: Any = data
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    if isinstance(owner, np.memmap) and owner.mode == "r" and hasattr(mmap, "MADV_DONTNEED"):
        mapping: Any = owner.base
        mapping.madvise(mmap.MADV_DONTNEED)


def _as_samples(data: Any) -> Array:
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


def _with_three_axes(array: Array, names: tuple[str, ...]) -> Array:
    """Return a view of the shape (shots, detectors, bins)."""
    detectors = len(names)
    if array.ndim == 3 and array.shape[1] == detectors:
        return array.view()
    if array.ndim == 2 and len(array) == detectors:
        return array[None, :, :]
    if array.ndim == 1 and detectors == 1:
        return array[None, None, :]
    # A single column is more likely one shot on its side than many shots of one bin.
    if array.ndim == 2 and detectors == 1 and array.shape[1] > 1:
        return array[:, None, :]
    message = (
        f"data has the shape {array.shape}, but for the names {list(names)} it must be "
        f"(shots, {detectors}, bins)"
    )
    if array.ndim > 1 and array.shape[-1] == detectors:
        message += ": swap its last two axes"
    raise ValueError(message)


def _require_finite(record: Record) -> None:
    for piece in pieces(record.data):
        finite = np.isfinite(piece.samples)
        if finite.all():
            continue
        shot, detector, bin = np.argwhere(~finite)[0]
        fault = "NaN" if np.isnan(piece.samples[shot, detector, bin]) else "infinity"
        raise ValueError(
            f"data holds {fault} in shot {piece.shots.start + shot}, detector "
            f"{record.names[detector]!r}, bin {piece.bins.start + bin}: cut the record there, or "
            "drop that shot"
        )
