"""Tables of numbers, as instruments and spreadsheets save them.

The layout is worked out here; `csv` splits single lines, and NumPy parses the body.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.optional import require
from tncorr.common.resources import require_memory
from tncorr.records.reading.dialects import (
    COMMENT,
    FILLER,
    Dialect,
    decimal_mark,
    decode,
    is_missing,
    is_number,
    is_number_or_missing,
    likely_dialects,
)
from tncorr.records.reading.headers import Header, find_header, settings_of
from tncorr.records.reading.labels import is_time, is_unit

_ROWS_WITH_SETTINGS = 100
"""Settings may stand beside so many of the first rows."""
_LAST_ROWS = 1000
"""A file or a sheet is judged by so many of its last rows."""


class TextTable(NamedTuple):
    """The numbers of a text file or a sheet, and what stands around them."""

    values: Array
    """These have the shape (row, column)."""
    line_numbers: list[int]
    """Each row stands in this line, counted from 1."""
    header: Header | None
    settings: dict[str, Any]

    @property
    def columns(self) -> list[int]:
        """All columns but the index that pandas writes, which has no label and counts the rows."""
        rows, width = self.values.shape
        first_is_unlabelled = self.header is not None and not self.header.labels[0]
        if first_is_unlabelled and np.array_equal(self.values[:, 0], np.arange(rows)):
            return list(range(1, width))
        return list(range(width))

    def label(self, column: int) -> str:
        return self.header.labels[column] if self.header else f"column {column + 1}"

    def series(self) -> dict[str, Array]:
        return {self.label(column): self.values[:, column] for column in self.columns}


def read_table(path: Path, names: tuple[str, ...] | None, decimal: str | None) -> TextTable:
    require_memory(12 * path.stat().st_size, "this table", "convert it to .npy")
    lines = decode(path.read_bytes()).split("\n")
    return _parse_table(lines, names, decimal)


def read_workbook(path: Path, names: tuple[str, ...] | None) -> TextTable:
    """Read the one sheet that holds a table, or that has these names. Its rows count as lines."""
    openpyxl = require("openpyxl", extra="files", purpose="reading an Excel workbook")
    require_memory(100 * path.stat().st_size, "this workbook", "convert it to .npy")
    sheets = {}
    with path.open("rb") as file:
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # Some writers state them wrongly.
            rows = sheet.iter_rows(values_only=True)
            sheets[sheet.title] = [[_cell_text(cell) for cell in row] for row in rows]
    title = _choose_sheet(sheets, names)
    lines = ["\t".join(row) for row in sheets[title]]
    return _parse_table(lines, names, decimal=".")


def _cell_text(cell: Any) -> str:
    """Return a sheet's cell as text without tabs and line breaks."""
    return "" if cell is None else " ".join(str(cell).split())


def _choose_sheet(sheets: dict[str, list[list[str]]], names: tuple[str, ...] | None) -> str:
    """Return the title of the sheet to read. If none holds a table, it is the first."""
    titles = [title for title, rows in sheets.items() if _holds_table(rows)]
    if names:
        with_names = [title for title in titles if _has_row_with(names, sheets[title])]
        titles = with_names or titles
    if len(titles) > 1:
        raise ValueError(
            f"its sheets with rows of numbers are {titles}, and there must be one: pass names "
            "that only one of them has, or save that one alone"
        )
    return titles[0] if titles else next(iter(sheets))


def _has_row_with(names: tuple[str, ...], rows: list[list[str]]) -> bool:
    return any(set(names) <= set(row) for row in rows)


def _holds_table(rows: list[list[str]]) -> bool:
    numeric_rows = [row for row in rows[-_LAST_ROWS:] if _is_mostly_numbers(row)]
    return len(numeric_rows) > 1


def _is_mostly_numbers(row: list[str]) -> bool:
    """This holds in a table with a column of notes, and not in a list of settings."""
    filled = [cell for cell in row if cell]
    numbers = [cell for cell in filled if is_number(cell)]
    return len(numbers) > len(filled) / 2


def _parse_table(lines: list[str], names: Sequence[str] | None, decimal: str | None) -> TextTable:
    """Find the dialect of the lines, and parse them in it."""
    filled = [k for k, line in enumerate(lines) if line.strip(FILLER) and not COMMENT.match(line)]
    if not filled:
        raise ValueError("it holds no rows of plain numbers: it is empty")
    dialects = likely_dialects([lines[k] for k in filled[-_LAST_ROWS:]], decimal)
    if not dialects:
        last = filled[-1]
        raise ValueError(
            f"it holds no rows of plain numbers: line {last + 1} reads {lines[last]!r:.80}"
        )
    tables = []
    for dialect in dialects:
        table = _parse_in_dialect(lines, filled, dialect, names, decimal)
        if table.header and not table.header.commented:
            return table
        tables.append(table)
    # Without a header, only two names can tell that `1,25` is two numbers.
    has_two_names = names is not None and len(names) == 2
    if len(tables) > 1 and not has_two_names:
        number = tables[0].line_numbers[0]
        raise ValueError(
            f"line {number}: {lines[number - 1].strip()} is ambiguous, as it could be one number "
            'or two. Pass decimal="," for one, or decimal="." for two'
        )
    return tables[0]


def _parse_in_dialect(
    lines: list[str],
    filled: list[int],
    dialect: Dialect,
    names: Sequence[str] | None,
    decimal: str | None,
) -> TextTable:
    """Parse the lines, of which those at the positions `filled` are neither empty nor comments."""
    body_start = next(k for k in filled if _is_row(dialect.cells(lines[k]), dialect.width))
    header = find_header(lines[:body_start], dialect, names)
    line_numbers = [k + 1 for k in filled if k >= body_start]
    body = [lines[number - 1] for number in line_numbers]
    values = _parse_body(body, line_numbers, dialect, decimal)
    has_time_column = header is not None and any(map(is_time, header.labels))
    if not has_time_column:
        _require_no_empty_rows(lines, line_numbers, dialect)
    settings = settings_of(lines[: body_start + _ROWS_WITH_SETTINGS], dialect)
    return TextTable(values, line_numbers, header, settings)


def _is_row(cells: list[str], width: int) -> bool:
    # A line of units such as `-,-` would pass for missing values.
    are_units = all(map(is_unit, cells))
    return len(cells) == width and all(map(is_number_or_missing, cells)) and not are_units


def _parse_body(
    lines: list[str], line_numbers: list[int], dialect: Dialect, decimal: str | None
) -> Array:
    mark = decimal or decimal_mark(lines, line_numbers, dialect)
    values = _parse_with_numpy(lines, dialect, mark)
    if values is not None:
        return values
    # Line by line, for quoted cells and notes, and to find the fault.
    rows = [
        _parse_row(line, number, dialect, mark)
        for line, number in zip(lines, line_numbers, strict=True)
    ]
    return np.array(rows)


def _parse_with_numpy(lines: list[str], dialect: Dialect, mark: str) -> Array | None:
    """Parse a body of nothing but finite numbers quickly, or return None for any other."""
    separator = dialect.separator
    if dialect.note_columns or separator == mark:
        return None
    wrong_mark = _other_mark(mark)
    if separator != wrong_mark and any(wrong_mark in line for line in lines):
        return None
    plain_lines = [line.rstrip(separator + " ").replace(mark, ".") for line in lines]
    delimiter = None if separator == " " else separator
    try:
        values = np.loadtxt(plain_lines, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _parse_row(line: str, line_number: int, dialect: Dialect, mark: str) -> list[float]:
    values = [
        _parse_cell(cell, mark, f"line {line_number}, column {column}")
        for column, cell in enumerate(dialect.cells(line), start=1)
    ]
    if len(values) != dialect.width:
        advice = "fill the gap" if len(values) < dialect.width else "remove the extra cells"
        raise ValueError(
            f"line {line_number} has {len(values)} values where others have {dialect.width}: "
            f"{advice}"
        )
    return values


def _parse_cell(cell: str, mark: str, place: str) -> float:
    value = float(cell.replace(",", ".")) if is_number(cell) else None
    overflows = value is not None and math.isinf(value)
    if is_missing(cell) or overflows:
        fault = f"holds {cell}, a missing or infinite value" if cell else "is empty"
        raise ValueError(f"{place} {fault}: fill the gap, or cut the record there")
    if value is None or _other_mark(mark) in cell:
        raise ValueError(
            f"{place} holds {cell!r:.40}, which is no number with the decimal mark {mark!r}: "
            "mend it, or comment the line out with #"
        )
    return value


def _other_mark(mark: str) -> str:
    return "." if mark == "," else ","


def _require_no_empty_rows(lines: list[str], line_numbers: list[int], dialect: Dialect) -> None:
    """Without a time column, nothing tells a row of empty cells from a lost sample."""
    skipped = np.setdiff1d(np.arange(line_numbers[0], line_numbers[-1]), line_numbers)
    # Tabs are blank, unless they separate cells.
    blanks = " " if dialect.separator == "\t" else None
    for number in skipped.tolist():
        line = lines[number - 1]
        if line.strip(blanks) and not COMMENT.match(line):
            raise ValueError(f"line {number} has only empty cells: fill the gap, or remove it")
