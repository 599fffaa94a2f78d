"""Records in tables, as instruments and spreadsheets save them.

The layout is worked out here; `csv` splits single lines, and NumPy parses the body.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.optional import require
from tncorr.common.resources import require_memory
from tncorr.records.reading.contents import Contents, find_time, is_ramp, require_signal, step_of
from tncorr.records.reading.dialects import (
    COMMENT,
    FILLER,
    Dialect,
    candidates,
    decimal_mark,
    decoded,
    is_missing,
    is_number,
)
from tncorr.records.reading.headers import Header, find_header, settings_of
from tncorr.records.reading.labels import is_time, is_unit, position, select, stated_step

_SETTINGS_BESIDE = 100
"""Settings may stand beside so many of the first rows."""


class Table(NamedTuple):
    values: Array
    """Shape (row, column)."""
    numbers: list[int]
    """The line of each row."""
    header: Header | None
    settings: dict[str, Any]

    @property
    def columns(self) -> list[int]:
        """All but the index that pandas writes."""
        counts = np.array_equal(self.values[:, 0], range(len(self.values)))
        indexed = self.header and not self.header.labels[0] and counts
        return list(range(bool(indexed), self.values.shape[1]))

    def series(self) -> dict[str, Array]:
        labels = self.header.labels if self.header else None
        return {labels[k] if labels else f"column {k + 1}": self.values[:, k] for k in self.columns}


def read_table(path: Path, names: tuple[str, ...] | None, decimal: str | None) -> Table:
    require_memory(12 * path.stat().st_size, "this table", "convert it to .npy")
    return _table(decoded(path.read_bytes()).split("\n"), names, decimal)


def read_workbook(path: Path, names: tuple[str, ...] | None) -> Table:
    """The one sheet that holds a table, or that has these names. Its rows count as lines."""
    openpyxl = require("openpyxl", extra="files", purpose="reading an Excel workbook")
    require_memory(100 * path.stat().st_size, "this workbook", "convert it to .npy")
    sheets = {}
    with path.open("rb") as file:
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # Some writers state them wrongly.
            sheets[sheet.title] = [
                ["" if cell is None else " ".join(str(cell).split()) for cell in row]
                for row in sheet.iter_rows(values_only=True)
            ]
    tables = [k for k, rows in sheets.items() if sum(map(_mostly_numbers, rows[-1000:])) > 1]
    named = [k for k in tables if names and any({*names} <= {*row} for row in sheets[k])]
    if len(found := named or tables or list(sheets)[:1]) > 1:
        raise ValueError(
            f"its sheets with rows of numbers are {found}, and there must be one: pass names "
            "that only one of them has, or save that one alone"
        )
    return _table(["\t".join(row) for row in sheets[found[0]]], names, ".")


def _mostly_numbers(cells: list[str]) -> bool:
    """As in a table with a column of notes, and not in a list of settings."""
    return 2 * sum(map(is_number, cells)) > sum(map(bool, cells))


def table_contents(table: Table, names: tuple[str, ...] | None) -> Contents:
    columns = table.columns
    header = table.header
    series = table.values.T
    stated = stated_step(table.settings)
    time = None
    by_name = bool(header and names and all(position(n, header.labels) is not None for n in names))
    if header:
        time = find_time(header.labels, header.units, list(series), names)
    if time is None and len(columns) > 1:
        time = _unlabelled_time(table, columns, None if by_name else names, stated)
    # Some instruments repeat the time for each channel, or count the samples in its place.
    spare = [k for k in columns if time is not None and np.array_equal(series[k], series[time])]
    if (stated or time is not None) and len(columns) - len(spare) > 1 and not by_name:
        first = series[columns[0]]
        spare += columns[:1] * bool(first[0] in (0, 1) and (np.diff(first) == 1).all())
    columns = [column for column in columns if column not in spare and column != time]
    if not columns:
        raise ValueError("the table has a time column but no signal. For clicks, pass tags=True")
    labels = [header.labels[k] for k in columns] if header else table.settings.get("source", [])
    dt = stated if time is None else step_of(series[time], lambda row: f"line {table.numbers[row]}")
    alone = len(columns) == 1
    if len(labels) == len(columns):
        if names is None and "\ufffd" in "".join(labels):
            raise ValueError(f"the header {labels} is not in UTF-8: save it so, or pass names")
        columns = [columns[k] for k in select(labels, names, ordered=True)]
        names = names or tuple(labels)
    elif names and len(names) != len(columns):
        raise ValueError(
            f"line {table.numbers[0]} has {len(columns)} columns of signals, and no header that "
            f"fits them, but names lists {len(names)}"
        )
    for column in columns:
        label = header.labels[column] if header else f"column {column + 1}"
        require_signal(label, series[column], by_name, alone)
    return Contents(series[None, columns], dt, names, time is None)


def _unlabelled_time(
    table: Table, columns: list[int], names: Sequence[str] | None, stated: float | None
) -> int | None:
    """The first column, if it moves by the stated step, or is the one too many."""
    first = table.values[:, columns[0]]
    header = table.header
    if stated and is_ramp(first, stated):
        return columns[0]
    spare = names and len(names) == len(columns) - 1 and (not header or header.commented)
    return columns[0] if spare and not (stated and is_ramp(first, 1)) else None


def _table(lines: list[str], names: Sequence[str] | None, decimal: str | None) -> Table:
    filled = [k for k, line in enumerate(lines) if line.strip(FILLER) and not COMMENT.match(line)]
    tables = []
    for dialect in candidates([lines[k] for k in filled[-1000:]], decimal):
        start = next(n for n, k in enumerate(filled) if _is_row(dialect.cells(lines[k]), dialect))
        header = find_header(lines[: filled[start]], dialect, names)
        numbers = [k + 1 for k in filled[start:]]
        values = _body([lines[k] for k in filled[start:]], numbers, dialect, decimal)
        if not (header and any(is_time(label) for label in header.labels)):
            _require_no_empty_rows(lines, numbers, dialect)
        settings = settings_of(lines[: filled[start] + _SETTINGS_BESIDE], dialect)
        tables.append(Table(values, numbers, header, settings))
        if header and not header.commented:
            return tables[-1]
    if not tables:
        place = (
            f"line {filled[-1] + 1} reads {lines[filled[-1]]!r:.80}" if filled else "it is empty"
        )
        raise ValueError(f"it holds no rows of plain numbers: {place}")
    if len(tables) > 1 and len(names or ()) != 2:
        number = tables[0].numbers[0]
        raise ValueError(
            f"line {number}: {lines[number - 1].strip()} is ambiguous, as it could be one number "
            'or two. Pass decimal="," for one, or decimal="." for two'
        )
    return tables[0]


def _is_row(cells: list[str], dialect: Dialect) -> bool:
    units = all(map(is_unit, cells))
    numeric = all(is_number(cell) or is_missing(cell) for cell in cells)
    return len(cells) == dialect.width and numeric and not units


def _body(lines: list[str], numbers: list[int], dialect: Dialect, decimal: str | None) -> Array:
    mark = decimal or decimal_mark(lines, numbers, dialect)
    separator = dialect.separator
    if not dialect.notes and (separator != "," or mark == "."):
        other = "." if mark == "," else ","
        plain = [line.rstrip(separator + " ").replace(mark, ".") for line in lines]
        with suppress(ValueError):
            if separator == other or not any(other in line for line in lines):
                delimiter = separator if separator != " " else None
                values = np.loadtxt(plain, delimiter=delimiter, comments=None, ndmin=2)
                if np.isfinite(values).all():
                    return values
    # Line by line, for quoted cells and notes, and to find the fault.
    return np.array([_row(*pair, dialect, mark) for pair in zip(lines, numbers, strict=True)])


def _row(line: str, number: int, dialect: Dialect, mark: str) -> list[float]:
    cells = dialect.cells(line)
    values = []
    for column, cell in enumerate(cells, 1):
        place = f"line {number}, column {column}"
        if is_missing(cell) or (is_number(cell) and np.isinf(float(cell.replace(",", ".")))):
            fault = f"holds {cell}, a missing or infinite value" if cell else "is empty"
            raise ValueError(f"{place} {fault}: fill the gap, or cut the record there")
        if not is_number(cell) or ("." if mark == "," else ",") in cell:
            raise ValueError(
                f"{place} holds {cell!r:.40}, which is no number with the decimal mark {mark!r}: "
                "mend it, or comment the line out with #"
            )
        values.append(float(cell.replace(",", ".")))
    if len(cells) != dialect.width:
        cause = "fill the gap" if len(cells) < dialect.width else "remove the extra cells"
        raise ValueError(
            f"line {number} has {len(cells)} values where others have {dialect.width}: {cause}"
        )
    return values


def _require_no_empty_rows(lines: list[str], numbers: list[int], dialect: Dialect) -> None:
    """Without a time column, nothing tells a row of empty cells from a lost sample."""
    for number in np.setdiff1d(np.arange(numbers[0], numbers[-1]), numbers).tolist():
        line = lines[number - 1]
        if not COMMENT.match(line) and line.strip(" " if dialect.separator == "\t" else None):
            raise ValueError(f"line {number} has only empty cells: fill the gap, or remove it")
