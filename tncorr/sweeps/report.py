"""The report of the points' warnings and failures at the end of a sweep."""

from collections.abc import Mapping

from tncorr.common.alerts import warn
from tncorr.sweeps.grid import Grid
from tncorr.sweeps.recording import category_named
from tncorr.sweeps.task import PointOutcome

_SHOWN = 5
"""A report spells out so many messages, and so many points for each."""


def repeat_warnings(grid: Grid, outcomes: Mapping[int, PointOutcome]) -> None:
    """Give each category's warnings as one, with the points that they came from."""
    categories: dict[str, dict[str, list[int]]] = {}
    for index, outcome in outcomes.items():
        for category, message in outcome.warnings:
            messages = categories.setdefault(category, {})
            messages.setdefault(message, []).append(index)
    for category, messages in categories.items():
        count = len({index for indices in messages.values() for index in indices})
        heading = f"{count} of the sweep's {len(grid.points)} points warned:"
        warn(f"{heading}\n{_listing(grid, messages)}", category_named(category))


def report_failures(grid: Grid, outcomes: Mapping[int, PointOutcome]) -> None:
    """Warn of failed points, or raise if there are no others."""
    failed = {index: outcome for index, outcome in outcomes.items() if outcome.failure}
    if not failed:
        return
    reasons: dict[str, list[int]] = {}
    for index, outcome in failed.items():
        reasons.setdefault(outcome.failure, []).append(index)
    details = _listing(grid, reasons)
    traced = [index for index, outcome in failed.items() if outcome.trace]
    if traced:
        first = traced[0]
        details += f"\nAt {grid.describe(first)}:\n{failed[first].trace.rstrip()}"
    if len(failed) == len(outcomes):
        raise RuntimeError(f"every point of the sweep failed:\n{details}")
    warn(
        f"{len(failed)} of the sweep's {len(outcomes)} points failed. Their entries are NaN, and "
        f'table["failure"] holds the reasons:\n{details}',
        UserWarning,
    )


def _listing(grid: Grid, messages: dict[str, list[int]]) -> str:
    """Return a line for each message, which names the points that gave it."""
    lines: list[str] = []
    other_points: set[int] = set()
    for message, indices in messages.items():
        if len(lines) < _SHOWN:
            lines.append(f"  at {_name_points(grid, indices)}: {message}")
        else:
            other_points.update(indices)
    if other_points:
        lines.append(f"  and other messages at {_name_points(grid, sorted(other_points))}")
    return "\n".join(lines)


def _name_points(grid: Grid, indices: list[int]) -> str:
    named = ", ".join(f"({grid.describe(index)})" for index in indices[:_SHOWN])
    if len(indices) > _SHOWN:
        named += f" and {len(indices) - _SHOWN} more"
    return named
