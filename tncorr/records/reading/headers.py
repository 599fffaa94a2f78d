"""The lines above a table's body: its labels and units among titles, settings and remarks."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

from tncorr.records.reading.dialects import (
    COMMENT,
    FILLER,
    Dialect,
    is_number,
    is_number_or_missing,
)
from tncorr.records.reading.labels import is_setting, is_time, is_unit, resembles, suggests_time

_SETTING = re.compile(
    r"([a-z][a-z _]*?(?: ?[(\[][a-z/]+[)\]])?)"  # The name, perhaps with a unit in brackets.
    r"\"?\s*[:=,;|\t ]\s*\"?(?:\w+:)?"  # A separator, and perhaps a channel as in "CH1:".
    r"([+-]?[\d.]+(?:,\d+)?(?:e[+-]?\d+)?)"  # The value.
    r" ?([^\s,;|\"]*)",  # Whatever follows it, which may be a unit.
    re.IGNORECASE,
)
_BASE_UNIT = re.compile(r"|s|sec|seconds?|Hz|Sa?/s|\w+:.*", re.IGNORECASE)
"""A setting counts only if no unit follows it, or one without a prefix, or the next channel."""
_NOTE_LABEL = re.compile(r"|comments?|notes?|remarks?|start|increment", re.IGNORECASE)
"""A header may end in these labels, which have no column of numbers below them."""
_STARTS_LIKE_NUMBER = re.compile(r"[+-]?\.?\d")


class Header(NamedTuple):
    """The label and the unit of each column of a table."""

    labels: list[str]
    units: list[str]
    commented: bool
    """The line is a comment, and so may be no header at all."""


class _PreambleLine(NamedTuple):
    """A line above the body that is not empty. Its `text` lacks any comment sign."""

    number: int
    text: str
    commented: bool
    labels: list[str]


class _HeaderEvidence(NamedTuple):
    """The signs that a line is the header. Lines compare by these, the first counting most."""

    has_users_name: bool
    below_all_numbers: bool
    """A line that stands above a row of numbers heads some settings, and not the table."""
    has_units_below: bool
    names_the_time: bool
    not_commented: bool
    labels_are_distinct: bool
    has_short_labels: bool
    """Some comments give both a short and a long name for each column."""
    position: int


def find_header(
    above: Sequence[str], dialect: Dialect, names: Sequence[str] | None
) -> Header | None:
    """Choose the header among the lines above the body that have a label for each column."""
    lines = _preamble(above, dialect)
    uncommented = [line for line in lines if not line.commented]
    if uncommented:
        _require_no_broken_row(uncommented[-1], dialect)
    header = _best_header(lines, dialect.width, names or ())
    if uncommented and (header is None or header.commented):
        _require_no_misfitting_header(uncommented[-1], dialect.width)
    return header


def _preamble(above: Sequence[str], dialect: Dialect) -> list[_PreambleLine]:
    lines = []
    for number, line in enumerate(above, start=1):
        comment = COMMENT.match(line)
        text = line[comment.end() :] if comment else line
        if text.strip(FILLER):
            lines.append(_PreambleLine(number, text, comment is not None, _labels(text, dialect)))
    return lines


def _best_header(lines: list[_PreambleLine], width: int, names: Sequence[str]) -> Header | None:
    last_numeric = -1
    for position, line in enumerate(lines):
        if len(line.labels) == width and all(map(is_number, line.labels)):
            last_numeric = position

    candidates = {}
    for position, line in enumerate(lines):
        labels = line.labels
        below = lines[position + 1].labels if position + 1 < len(lines) else []
        has_units = len(below) >= width - 1 and any(below) and all(map(is_unit, below))
        if not _could_be_header(labels, width, has_units):
            continue
        mentions_time = any(is_time(label) or suggests_time(label) for label in labels)
        is_one_word_each = not any(" " in label for label in labels)
        evidence = _HeaderEvidence(
            has_users_name=any(resembles(name, label) for name in names for label in labels),
            below_all_numbers=position > last_numeric,
            has_units_below=has_units,
            names_the_time=mentions_time and not all(map(is_unit, labels)),
            not_commented=not line.commented,
            labels_are_distinct=all(labels[1:]) and len(set(labels)) == len(labels),
            has_short_labels=line.commented and mentions_time and is_one_word_each,
            position=position,
        )
        # The last column's unit may be left out.
        units = [*below, ""][:width] if has_units else [""] * width
        candidates[evidence] = Header(labels, units, line.commented)
    return candidates[max(candidates)] if candidates else None


def _could_be_header(labels: list[str], width: int, has_units: bool) -> bool:
    if len(labels) != width or not any(labels):
        return False
    # Channels may have numbers for names, but then something else must mark the line.
    return has_units or is_time(labels[0]) or not any(map(is_number, labels))


def _require_no_broken_row(line: _PreambleLine, dialect: Dialect) -> None:
    """Refuse to skip the line above the body if it could be the body's first row."""
    cells = dialect.cells(line.text) or [line.text]
    if _is_broken_row(cells, dialect):
        raise ValueError(
            f"line {line.number} is neither a header nor a row of {dialect.width} numbers: "
            f"{line.text.strip()!r:.80}. Mend it, or comment it out with #"
        )


def _is_broken_row(cells: list[str], dialect: Dialect) -> bool:
    width = dialect.width
    if len(cells) != width:
        # Between blanks, numbers that words follow are more likely a title.
        is_row_with_note = dialect.separator != " " and all(map(is_number, cells[:width]))
        return is_row_with_note or all(map(is_number_or_missing, cells))
    heads_numbered_channels = is_time(cells[0]) and all(map(str.isdigit, cells[1:]))
    if is_setting(cells[0]) or heads_numbered_channels:
        return False
    return any(map(is_number, cells)) or all(map(_STARTS_LIKE_NUMBER.match, cells))


def _require_no_misfitting_header(line: _PreambleLine, width: int) -> None:
    """Refuse a line that starts like a header, although it was not taken for one."""
    if len(line.labels) > 1 and is_time(line.labels[0]):
        raise ValueError(
            f"line {line.number} heads {len(line.labels)} columns, but the rows have "
            f"{width}: look for a missing column, or for separators inside numbers"
        )


def _labels(line: str, dialect: Dialect) -> list[str]:
    """Return the cells above the body's columns, and any further ones that do not head notes."""
    all_cells = dialect.split(line)
    cells = [cell for column, cell in enumerate(all_cells) if column not in dialect.note_columns]
    if dialect.separator == " ":
        cells = _join_units(cells)
    while len(cells) > dialect.width and (_NOTE_LABEL.fullmatch(cells[-1]) or is_number(cells[-1])):
        cells.pop()
    return cells


def _join_units(words: list[str]) -> list[str]:
    """Join each unit in brackets to the word before it, as in `time (s)`."""
    labels: list[str] = []
    for word in words:
        if labels and word.startswith(("(", "[")) and not is_unit(labels[-1]):
            labels[-1] += f" {word}"
        else:
            labels.append(word)
    return labels


def settings_of(lines: Sequence[str], dialect: Dialect) -> dict[str, Any]:
    """Return the steps and rates that some lines state, and under "source" the channels' names."""
    settings: dict[str, Any] = {}
    for line, below in pairwise([*lines, ""]):
        for name, value in _named_values(line, below, dialect):
            if is_setting(name):
                with suppress(ValueError):
                    settings[name.strip()] = _setting_value(value, dialect)
        sources = [cell for left, cell in pairwise(dialect.split(line)) if left.lower() == "source"]
        if sources:
            settings["source"] = sources
    return settings


def _named_values(line: str, below: str, dialect: Dialect) -> list[tuple[str, str]]:
    """Return the line's names with their values: beside them or, right of the table, below."""
    pairs = [
        (name, value) for name, value, unit in _SETTING.findall(line) if _BASE_UNIT.fullmatch(unit)
    ]
    names_on_right = dialect.split(line)[dialect.width :]
    values_on_right = dialect.split(below)[dialect.width :]
    return pairs + list(zip(names_on_right, values_on_right, strict=False))


def _setting_value(text: str, dialect: Dialect) -> float:
    """Convert the text, in which a comma either ends the cell or is the decimal mark."""
    if dialect.separator == ",":
        return float(text.partition(",")[0])
    return float(text.replace(",", "."))
