"""A record from a table: which column is the time, and which are signals."""

from collections.abc import Sequence

import numpy as np

from tncorr.common.arrays import Array
from tncorr.records.reading.contents import (
    RecordContents,
    find_time,
    is_ramp,
    require_signal,
    step_of,
)
from tncorr.records.reading.labels import names_select, select, stated_step
from tncorr.records.reading.text_files import TextTable


def contents_of_table(table: TextTable, names: tuple[str, ...] | None) -> RecordContents:
    """Return the table as one shot, with a detector for each chosen column of signals."""
    series = table.values.T
    stated_dt = stated_step(table.settings)
    by_name = table.header is not None and names_select(names, table.header.labels)
    time = _time_column(table, names, by_name, stated_dt)

    columns = table.columns
    if time is not None:
        # Some instruments repeat the time for each channel.
        columns = [column for column in columns if not np.array_equal(series[column], series[time])]
    has_clock = stated_dt is not None or time is not None
    if has_clock and len(columns) > 1 and not by_name:
        # Others number the samples in the first column.
        first = table.columns[0]
        if first in columns and _counts_samples(series[first]):
            columns.remove(first)
    if not columns:
        raise ValueError("the table has a time column but no signal. For clicks, pass tags=True")

    if time is None:
        dt = stated_dt
    else:
        dt = step_of(series[time], lambda row: f"line {table.line_numbers[row]}")
    chosen, names = _choose_columns(table, columns, names)
    for column in chosen:
        require_signal(table.label(column), series[column], named=by_name, alone=len(columns) == 1)
    return RecordContents(series[None, chosen], dt, names, dt_is_setting=time is None)


def _time_column(
    table: TextTable, names: Sequence[str] | None, by_name: bool, stated_dt: float | None
) -> int | None:
    """Find the time by its label, or else see whether it is the first column.

    That is the time if it moves by the stated step, or if the names are one too few for it.
    """
    header = table.header
    if header is not None:
        labelled = find_time(header.labels, header.units, list(table.values.T), names)
        if labelled is not None:
            return labelled
    columns = table.columns
    if len(columns) < 2:
        return None
    first = table.values[:, columns[0]]
    if stated_dt is not None and is_ramp(first, stated_dt):
        return columns[0]
    has_header = header is not None and not header.commented
    if names is None or by_name or has_header or len(names) != len(columns) - 1:
        return None
    # Beside a stated step, a column that moves by 1 counts the samples.
    if stated_dt is not None and is_ramp(first, 1):
        return None
    return columns[0]


def _counts_samples(values: Array) -> bool:
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _choose_columns(
    table: TextTable, columns: list[int], names: tuple[str, ...] | None
) -> tuple[list[int], tuple[str, ...] | None]:
    """Return those of the signals' columns that the names ask for, and the detectors' names."""
    if table.header is None:
        labels = table.settings.get("source", [])
    else:
        labels = [table.header.labels[column] for column in columns]
    if len(labels) != len(columns):
        if names is not None and len(names) != len(columns):
            raise ValueError(
                f"line {table.line_numbers[0]} has {len(columns)} columns of signals, and no "
                f"header that fits them, but names lists {len(names)}"
            )
        return columns, names
    if names is None and "\N{REPLACEMENT CHARACTER}" in "".join(labels):
        raise ValueError(f"the header {labels} is not in UTF-8: save it so, or pass names")
    chosen = [columns[k] for k in select(labels, names, ordered=True)]
    return chosen, names or tuple(labels)
