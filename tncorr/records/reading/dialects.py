"""How a text table is written: its encoding, its separator and its decimal mark."""

import codecs
import csv
import re
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_MISSING = re.compile(r"|[+-]?(nan|inf|infinity)|n/?a|#.*|null|none|-+", re.IGNORECASE)
_SAMPLE = 200
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|###+\s*[,;\t])|%|//)+")
FILLER = ' \t,;|"'


class Dialect(NamedTuple):
    separator: str
    """A space stands for any run of blanks."""
    width: int = 0
    notes: frozenset[int] = frozenset()
    """The columns that are empty or hold only words."""

    def raw(self, line: str) -> list[str]:
        text = " ".join(line.split()) if self.separator == " " else line
        try:
            row = next(csv.reader([text], delimiter=self.separator, skipinitialspace=True), [])
        except csv.Error:
            row = [text]
        return list(map(str.strip, row))

    def cells(self, line: str) -> list[str]:
        """The line's cells, without notes, settings beside the data, and empty ones at its end."""
        cells: list[str] = []
        row = self.raw(line)
        notes = self.notes
        for column, cell in enumerate(row):
            value = column - 1 in notes and row[column - 1] and not is_number(row[column - 1])
            title = cell and not cells and not {0, 1} <= notes
            if column not in notes or (is_number(cell) and not value) or title:
                cells.append(cell)
        while cells and not cells[-1]:
            cells.pop()
        return cells


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def decoded(content: bytes) -> str:
    """The text. Bytes of a legacy code page become U+FFFD, since the page cannot be told."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and (zeros := content[:400].count(0)) > len(content[:400]) / 4:
        encoding = "utf-16-le" if content[1:400:2].count(0) > zeros / 2 else "utf-16-be"
    text = content.decode(encoding, errors="replace").rstrip("\x00\x1a")
    if "\x00" in text:
        raise ValueError("it is in no format that read_record knows, and no text either")
    for odd, plain in [
        ("\r\n", "\n"),
        ("\r", "\n"),
        ("\u2212", "-"),
        ("\xa0", " "),
        ("\ufeff", ""),
    ]:
        text = text.replace(odd, plain)
    return text


def candidates(lines: Sequence[str], decimal: str | None) -> list[Dialect]:
    """The dialects under which most of the last lines are numbers: one, or two for `1,25`."""
    sample = lines[-_SAMPLE:]
    scores = {}
    for separator in "\t;|, ":
        if not any(separator in line.strip() for line in sample) and separator != " ":
            continue
        notes = _notes(sample, separator)
        rows = map(Dialect(separator, 0, notes).cells, sample)
        widths = [len(row) for row in rows if _is_numeric(row, separator, decimal)]
        if widths:
            width = max(set(widths), key=lambda width: (widths.count(width), width))
            scores[Dialect(separator, width, notes)] = widths.count(width)
    best = [dialect for dialect, score in scores.items() if score == max(scores.values())]
    if Dialect(",", 2) in best and Dialect(" ", 1) in best:
        return [Dialect(",", 2), Dialect(" ", 1)]
    return best[:1]


def decimal_mark(lines: Sequence[str], numbers: Sequence[int], dialect: Dialect) -> str:
    """The decimal mark of the table's body, unless it could as well group thousands."""
    body = "\n".join(lines)
    if dialect.separator == ",":
        body = " ".join(re.findall(r'"([^"\n]*)"', body))
    if "," not in body and (dialect.separator == "," or "." not in body):
        return "."
    mark = "," if body.count(",") > body.count(".") else "."
    grouped = re.compile(rf"(?<![\d.,])[1-9]\d{{0,2}}[{mark}]\d{{3}}(?![\d.,eE])")
    marks = body.count(mark)
    # Points with three decimals are common: suspect them only beside whole numbers, or semicolons.
    usual = mark == "." and dialect.separator != ";" and marks % len(lines) == 0 and marks
    if usual or len(grouped.findall(body)) < marks:
        return mark
    number, found = next(
        (number, match[0])
        for number, line in zip(numbers, lines, strict=True)
        if (match := grouped.search(" ".join(dialect.cells(line))))
    )
    raise ValueError(
        f"line {number}: {found} is ambiguous, as {mark!r} could be a decimal mark or group "
        f"thousands. Pass decimal={mark!r}, or save the table without grouping"
    )


def _notes(sample: Sequence[str], separator: str) -> frozenset[int]:
    """The columns of the later lines without any number, valid or not."""
    if separator == " ":
        return frozenset()
    rows = [Dialect(separator).cells(line) for line in sample[len(sample) // 2 :]]
    columns = list(zip_longest(*rows, fillvalue=""))
    notes = {
        column
        for column, cells in enumerate(columns)
        if not any(cell and (is_missing(cell) or re.search(r"\d", cell)) for cell in cells)
    }
    # In a short table, settings may stand beside most of the rows.
    if len(columns) > 3 and {0, 2} <= notes and any(columns[0]):
        notes.add(1)
    return frozenset(notes)


def _is_numeric(row: list[str], separator: str, decimal: str | None) -> bool:
    if decimal == "," and separator == "," and len(row) == 2 and "," not in "".join(row):
        return False
    if decimal == "." and separator == " " and "," in "".join(row):
        return False
    if separator == " " and any(cell.endswith(",") for cell in row):
        return False
    return any(map(is_number, row)) and all(is_number(c) or is_missing(c) for c in row)
