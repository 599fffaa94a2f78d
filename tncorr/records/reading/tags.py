"""Records from the times of single clicks."""

import re
from collections.abc import Mapping

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.common.resources import require_memory
from tncorr.records.reading.contents import Contents
from tncorr.records.reading.labels import is_time, plain, select, suggests_time

_CHANNEL = re.compile(r"(ch|chn|chan|channel|det|detector|input|port)(s|id|ids|no|number)?")
_TAG = re.compile(r"tag|stamp|click|arrival", re.IGNORECASE)
_MOST_CHANNELS = 64
"""A series of whole numbers with more values than this is not taken for the channels."""


def binned(series: Mapping[str, Array], names: tuple[str, ...] | None, dt: float) -> Contents:
    """From a series of times and one of channels, or from a series of times for each detector."""
    if not series:
        raise ValueError("it holds no list of click times")
    if (channel := _channel(series)) is None:
        clicks = dict(series)
        ordered = False
    else:
        times = series[_time(series, channel)]
        channels = series[channel]
        if len(times) != len(channels) or (channels % 1).any():
            raise ValueError(f"{channel!r} must hold one whole number for each of the times")
        clicks = {str(int(c)): times[channels == c] for c in np.unique(channels)}
        ordered = True
        if names and all(name.lstrip("-").isdigit() for name in names) and set(names) - {*clicks}:
            raise ValueError(
                f"names={list(names)} has a channel without clicks: it has {[*clicks]}"
            )
    labels = list(clicks)
    chosen = [labels[k] for k in select(labels, names, ordered=ordered)]
    # A click on an edge belongs to the later bin, however its time was rounded.
    bins = {label: np.floor(times / dt * (1 + 4 * EPSILON)) for label, times in clicks.items()}
    everything = np.concatenate(list(bins.values()))
    if not len(everything) or not 0 <= everything.min() <= everything.max() < np.inf:
        raise ValueError(
            "the times of clicks must be finite and not negative, and there must be one"
        )
    count = int(everything.max()) + 1
    mend = "give dt in the file's unit of time, and count the times from the record's start"
    require_memory(24 * count * len(chosen), f"{count:.3g} bins", mend)
    counts = [np.bincount(bins[label].astype(int), minlength=count) for label in chosen]
    return Contents(
        np.array(counts)[None] / dt, dt, names or (tuple(chosen) if all(chosen) else None)
    )


def _channel(series: Mapping[str, Array]) -> str | None:
    found = [label for label in series if _CHANNEL.fullmatch(plain(label))]
    if len(series) > 1 and not found:
        found = [
            label
            for label, values in series.items()
            if not (values % 1).any()
            and len(np.unique(values)) <= min(_MOST_CHANNELS, len(values) / 2)
        ]
    if len(found) > 1:
        raise ValueError(f'each of {found} could be the channel: call only one "channel"')
    if (
        not found
        and len(series) > 1
        and any(is_time(label) or label[:7] == "column " for label in series)
    ):
        raise ValueError(f'none of {list(series)} is clearly the channel: call one "channel"')
    return found[0] if found else None


def _time(series: Mapping[str, Array], channel: str) -> str:
    others = [label for label in series if label != channel]
    found = [k for k in others if is_time(k) or suggests_time(k) or _TAG.search(k)] or others
    if len(found) != 1:
        raise ValueError(f'the times of the clicks must be one of {found}: keep one, as "time"')
    return found[0]
