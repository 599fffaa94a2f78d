"""How a text table is written: its encoding, its separator and its decimal mark."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_PLAIN_CHARACTERS = {
    "\r\n": "\n",
    "\r": "\n",
    "\N{MINUS SIGN}": "-",
    "\N{NO-BREAK SPACE}": " ",
    "\N{ZERO WIDTH NO-BREAK SPACE}": "",
}
_SEPARATORS = "\t;|, "
"""Of separators that fit a table equally well, the first is taken."""
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_NUMBER_CHARACTERS = re.compile(r"[\d.,eE+\s-]*")
_MISSING = re.compile(r"|[+-]?(nan|inf|infinity)|n/?a|#.*|null|none|-+", re.IGNORECASE)
_SAMPLE_LINES = 200
"""The dialect is judged by so many of the last lines."""
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|###+\s*[,;\t])|%|//)+")
"""This matches the start of a comment, and not a spreadsheet's #N/A, #DIV/0! or ####."""
FILLER = ' \t,;|"'
"""A line of nothing but these characters counts as empty."""


class Dialect(NamedTuple):
    """How a table's lines divide into cells, and which of those hold its numbers."""

    separator: str
    """A space stands for any run of blanks."""
    width: int = 0
    """Each row has so many numbers."""
    note_columns: frozenset[int] = frozenset()
    """These columns are empty, or hold only words or settings."""

    def split(self, line: str) -> list[str]:
        """Return all of the line's cells, without quotes and surrounding blanks."""
        text = " ".join(line.split()) if self.separator == " " else line
        try:
            row = next(csv.reader([text], delimiter=self.separator, skipinitialspace=True), [])
        except csv.Error:
            row = [text]
        return list(map(str.strip, row))

    def cells(self, line: str) -> list[str]:
        """Return the line's cells, without notes, settings, and empty cells at its end."""
        cells: list[str] = []
        row = self.split(line)
        for column, cell in enumerate(row):
            if column not in self.note_columns or self._is_no_note(row, column, not cells):
                cells.append(cell)
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def _is_no_note(self, row: list[str], column: int, starts_row: bool) -> bool:
        """Tell whether a cell in a column of notes counts: as a title, or as a number too many."""
        has_settings_on_left = {0, 1} <= self.note_columns
        is_title = starts_row and row[column] != "" and not has_settings_on_left
        if is_title:
            return True
        previous = row[column - 1] if column - 1 in self.note_columns else ""
        is_value_of_setting = previous != "" and not is_number(previous)
        return is_number(row[column]) and not is_value_of_setting


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_number_or_missing(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


def decode(content: bytes) -> str:
    """Return the text. Bytes of a legacy code page become U+FFFD, as the page cannot be told."""
    text = content.decode(_encoding_of(content), errors="replace")
    # Some programs pad a file with zeros, or end it with Ctrl-Z.
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise ValueError("it is in no format that read_record knows, and no text either")
    for unusual, plain in _PLAIN_CHARACTERS.items():
        text = text.replace(unusual, plain)
    return text


def _encoding_of(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # In UTF-16, every other byte of a table is zero.
    start = content[:400]
    zeros = start.count(0)
    if zeros <= len(start) / 4:
        return "utf-8-sig"
    zeros_at_odd_positions = start[1::2].count(0)
    return "utf-16-le" if zeros_at_odd_positions > zeros / 2 else "utf-16-be"


def likely_dialects(lines: Sequence[str], decimal: str | None) -> list[Dialect]:
    """Return the dialect under which most of the last lines are numbers.

    There are two for lines such as `1,25`, and none if no line is numbers.
    """
    sample = lines[-_SAMPLE_LINES:]
    fitting_rows = {}
    for separator in _SEPARATORS:
        # A single column has no separator, and counts as separated by blanks.
        if separator != " " and not any(separator in line.strip() for line in sample):
            continue
        dialect = Dialect(separator, note_columns=_find_note_columns(sample, separator))
        rows = map(dialect.cells, sample)
        widths = Counter(len(row) for row in rows if _is_numeric(row, separator, decimal))
        if widths:
            count, width = max((count, width) for width, count in widths.items())
            fitting_rows[dialect._replace(width=width)] = count
    most = max(fitting_rows.values(), default=0)
    best = [dialect for dialect, count in fitting_rows.items() if count == most]
    two_columns = Dialect(",", width=2)
    one_column = Dialect(" ", width=1)
    if two_columns in best and one_column in best:
        return [two_columns, one_column]
    return best[:1]


def decimal_mark(lines: Sequence[str], line_numbers: Sequence[int], dialect: Dialect) -> str:
    """Return the decimal mark of the table's body, unless it could as well group thousands."""
    body = "\n".join(lines)
    if dialect.separator == ",":
        # Only in quotes can a comma be part of a number. Quoted words are notes.
        quoted = re.findall(r'"([^"\n]*)"', body)
        body = " ".join(cell for cell in quoted if _NUMBER_CHARACTERS.fullmatch(cell))
        if "," not in body:
            return "."
    mark = "," if body.count(",") > body.count(".") else "."
    marks = body.count(mark)
    if marks == 0:
        return "."
    # Points with three decimals are common: suspect them only beside whole numbers, or semicolons.
    fills_whole_columns = marks % len(lines) == 0
    if mark == "." and dialect.separator != ";" and fills_whole_columns:
        return mark
    grouped = re.compile(rf"(?<![\d.,])[1-9]\d{{0,2}}[{mark}]\d{{3}}(?![\d.,eE])")
    if len(grouped.findall(body)) < marks:
        return mark
    for line_number, line in zip(line_numbers, lines, strict=True):
        match = grouped.search(" ".join(dialect.cells(line)))
        if match:
            raise ValueError(
                f"line {line_number}: {match[0]} is ambiguous, as {mark!r} could be a decimal mark "
                f"or group thousands. Pass decimal={mark!r}, or save the table without grouping"
            )
    # All such numbers stand in notes.
    return mark


def _find_note_columns(sample: Sequence[str], separator: str) -> frozenset[int]:
    """Return the columns that hold no number, valid or not, in the later half of the lines."""
    if separator == " ":
        return frozenset()
    rows = [Dialect(separator).cells(line) for line in sample[len(sample) // 2 :]]
    columns = list(zip_longest(*rows, fillvalue=""))
    notes = {index for index, cells in enumerate(columns) if not any(map(_could_be_sample, cells))}
    # In a short table, settings may stand beside most of the rows: a name, a value and a unit.
    if len(columns) > 3 and {0, 2} <= notes and any(columns[0]):
        notes.add(1)
    return frozenset(notes)


def _could_be_sample(cell: str) -> bool:
    return cell != "" and (is_missing(cell) or re.search(r"\d", cell) is not None)


def _is_numeric(row: list[str], separator: str, decimal: str | None) -> bool:
    """Tell whether the cells are numbers, and agree with the user's decimal mark."""
    has_comma = "," in "".join(row)
    if decimal == "," and separator == "," and len(row) == 2 and not has_comma:
        return False  # The line `1,25` is one number.
    if decimal == "." and separator == " " and has_comma:
        return False  # The line `1,25` is two numbers.
    if separator == " " and any(cell.endswith(",") for cell in row):
        return False  # The line `1, 25` is separated by its comma.
    return any(map(is_number, row)) and all(map(is_number_or_missing, row))
