"""What the search found, as lines of text and as a log."""

import json
from collections import defaultdict
from typing import NamedTuple

import numpy as np

MOST_SHORT_SITES = 7
LEAST_INSIDE = 0.99


class Finding(NamedTuple):
    """How one question was answered."""

    case: str
    warned: bool
    of_error: float
    """The largest deviation from the truth, in units of `error`."""
    of_tolerance: float
    seconds: float
    assumes: object = None
    error_terms: object = None

    @property
    def silent_miss(self):
        return not (self.of_tolerance <= 1 or self.warned)

    @property
    def outside_error(self):
        return not self.of_error <= 1


class Outcome(NamedTuple):
    """What became of one seed. It has no finding if it was stopped or raised an exception."""

    seed: int
    name: str
    family: str
    quantity: str
    sites: int
    seconds: float
    """The time for the truth and the package together."""
    finding: Finding | None
    exception: str | None

    @property
    def stopped(self):
        return not (self.finding or self.exception)


def remark(outcome):
    """The line to print about a case, or None if all is well."""
    found = outcome.finding
    if not found:
        return f"{outcome.name}: {outcome.exception or 'stopped'}"
    if not (found.warned or found.outside_error or found.silent_miss):
        return None
    sizes = f"{found.of_error:.3g} of its error, {found.of_tolerance:.3g} of the tolerance"
    if found.warned:
        return f"{outcome.name}: {sizes}, warned"
    if found.silent_miss:
        return f"{outcome.name}: {sizes}, silent miss"
    return f"{outcome.name}: {sizes}"


def _plain(value):
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def log_line(outcome):
    entry = outcome._asdict() | {"stopped": outcome.stopped, "error_terms": None}
    if outcome.finding:
        finding = outcome.finding._asdict() | {"silent_miss": outcome.finding.silent_miss}
        del finding["case"]
        entry["error_terms"] = finding.pop("error_terms")
        entry["finding"] = finding
    return json.dumps(entry, default=_plain)


def _findings(outcomes):
    return [outcome.finding for outcome in outcomes if outcome.finding]


def _columns(outcomes):
    findings = _findings(outcomes)
    return {
        "cases": len(outcomes),
        "stopped": sum(outcome.stopped for outcome in outcomes),
        "raised": sum(bool(outcome.exception) for outcome in outcomes),
        "warned": sum(found.warned for found in findings),
        "assumes": sum(bool(found.assumes) for found in findings),
        "silent misses": sum(found.silent_miss for found in findings),
        "outside error": sum(found.outside_error for found in findings),
        "worst/error": f"{max((found.of_error for found in findings), default=0):.3g}",
        "mean seconds": f"{np.mean([outcome.seconds for outcome in outcomes]):.2f}",
    }


def _share_inside(outcomes):
    findings = _findings(outcomes)
    return sum(not found.outside_error for found in findings) / max(len(findings), 1)


def summary(outcomes):
    """A table with a row for each family, each quantity, short and long chains, and all cases."""
    groups = defaultdict(list)
    for outcome in outcomes:
        length = "short" if outcome.sites <= MOST_SHORT_SITES else "long"
        for group in enumerate([outcome.family, outcome.quantity, length, "all"]):
            groups[group].append(outcome)
    lines = [" " * 20 + "".join(f"  {title:>7}" for title in _columns(outcomes))]
    for (_, label), members in sorted(groups.items()):
        cells = [f"  {cell:>{max(len(title), 7)}}" for title, cell in _columns(members).items()]
        lines.append(f"{label:20}" + "".join(cells))
    lines.append(
        f"{_share_inside(outcomes):.2%} of the cases that finished are inside their error."
    )
    return "\n".join(lines)


def failed(outcomes):
    raised = any(outcome.exception for outcome in outcomes)
    missed = any(found.silent_miss for found in _findings(outcomes))
    return raised or missed or _share_inside(outcomes) < LEAST_INSIDE
