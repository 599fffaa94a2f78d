"""Records from the times of single clicks."""

import re
from collections.abc import Mapping

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.common.resources import require_memory
from tncorr.records.reading.contents import RecordContents
from tncorr.records.reading.labels import is_time, plain, select, suggests_time

_CHANNEL = re.compile(r"(ch|chn|chan|channel|det|detector|input|port)(s|id|ids|no|number)?")
_TAG = re.compile(r"tag|stamp|click|arrival", re.IGNORECASE)
_MOST_CHANNELS = 64
"""A series of whole numbers with more values than this is not taken for the channels."""


def bin_clicks(
    series: Mapping[str, Array], names: tuple[str, ...] | None, dt: float
) -> RecordContents:
    """Bin a series of times and one of channels, or a series of times for each detector."""
    if not series:
        raise ValueError("it holds no list of click times")
    channel_label = _find_channels(series)
    if channel_label is None:
        clicks = dict(series)
    else:
        clicks = _clicks_by_channel(series, channel_label, names)
    labels = list(clicks)
    chosen = [labels[k] for k in select(labels, names, ordered=channel_label is not None)]
    counts = _count_in_bins(clicks, chosen, dt)
    if names is None and all(chosen):
        names = tuple(chosen)
    return RecordContents(counts[None] / dt, dt, names)


def _clicks_by_channel(
    series: Mapping[str, Array], channel_label: str, names: tuple[str, ...] | None
) -> dict[str, Array]:
    """Return the times of each channel's clicks, under the channel's number as text."""
    times = series[_find_times(series, channel_label)]
    channels = series[channel_label]
    if len(times) != len(channels) or not _are_whole(channels):
        raise ValueError(f"{channel_label!r} must hold one whole number for each of the times")
    clicks = {str(int(channel)): times[channels == channel] for channel in np.unique(channels)}
    # Numbers select channels, and must not be taken for new names of other channels.
    if names and all(map(_is_channel_number, names)) and not set(names) <= set(clicks):
        raise ValueError(f"names={list(names)} has a channel without clicks: it has {list(clicks)}")
    return clicks


def _count_in_bins(clicks: dict[str, Array], chosen: list[str], dt: float) -> Array:
    """Return the counts, of shape (chosen, bin), up to the last click of any detector."""
    # A click on an edge belongs to the later bin, however its time was rounded.
    bins = {label: np.floor(times / dt * (1 + 4 * EPSILON)) for label, times in clicks.items()}
    all_bins = np.concatenate(list(bins.values()))
    if not len(all_bins) or not 0 <= all_bins.min() <= all_bins.max() < np.inf:
        raise ValueError(
            "the times of clicks must be finite and not negative, and there must be one"
        )
    bin_count = int(all_bins.max()) + 1
    advice = "give dt in the file's unit of time, and count the times from the record's start"
    require_memory(24 * bin_count * len(chosen), f"{bin_count:.3g} bins", advice)
    return np.array([np.bincount(bins[label].astype(int), minlength=bin_count) for label in chosen])


def _find_channels(series: Mapping[str, Array]) -> str | None:
    """Return the label of the series of channels, or None if each series is one detector's."""
    found = [label for label in series if _CHANNEL.fullmatch(plain(label))]
    if not found and len(series) > 1:
        found = [label for label, values in series.items() if _could_be_channels(values)]
    if len(found) > 1:
        raise ValueError(f'each of {found} could be the channel: call only one "channel"')
    if found:
        return found[0]
    lacks_detector_name = any(is_time(label) or label.startswith("column ") for label in series)
    if len(series) > 1 and lacks_detector_name:
        raise ValueError(f'none of {list(series)} is clearly the channel: call one "channel"')
    return None


def _find_times(series: Mapping[str, Array], channel_label: str) -> str:
    """Return the label of the series that holds the times of the clicks."""
    others = [label for label in series if label != channel_label]
    found = [
        label for label in others if is_time(label) or suggests_time(label) or _TAG.search(label)
    ]
    if not found:
        found = others
    if len(found) != 1:
        raise ValueError(f'the times of the clicks must be one of {found}: keep one, as "time"')
    return found[0]


def _could_be_channels(values: Array) -> bool:
    """Channels are a few whole numbers, which repeat."""
    return _are_whole(values) and len(np.unique(values)) <= min(_MOST_CHANNELS, len(values) / 2)


def _are_whole(values: Array) -> bool:
    return not (values % 1).any()


def _is_channel_number(name: str) -> bool:
    return name.lstrip("-").isdigit()
