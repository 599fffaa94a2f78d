"""What the label of a column, an array or a setting says."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_TIME_UNIT = r"([mµμunpf]?s(ec)?|(milli|micro|nano|pico)?seconds?)"
_TIME = re.compile(
    r"(t|times?|time[ _]?stamps?|tlist|tsave|seconds?|zeit|temps|tiempo|tempo|x_value)"
    rf"\s*(\(.*\)|\[.*\]|(/|_|\s|in\s)\s*{_TIME_UNIT})?",
    re.IGNORECASE,
)
_UNIT = re.compile(
    rf"\(.*\)|\[.*\]|[kmµμunp]?(V|A|W|Hz)|{_TIME_UNIT}|volts?|amp(ere)?s?|watts?|dBm?|counts?"
    r"|a\.u\.|arb\.?( ?u.*)?|sequence|-?",
    re.IGNORECASE,
)
_UNIT_SUFFIX = re.compile(r"\s*(?:\((.*)\)|\[(.*)\]|\bin (\w+)|/(\w{1,3})|(?<=\d)Data)$")
"""This matches the ends of `x (V)`, `x [V]`, `x in V`, `x/V` and `Channel 1Data`."""
_STEPS = re.compile(
    r"dt|delta[xt]|[xt]delta|(x|t|wf|time)?inc(r|rement)?|time(step|interval)|binwidth|tstep"
    r"|(sampl(e|ing)|horiz(ontal)?)(interval|period)"
)
_RATES = re.compile(r"fs|sampl(e|ing)(rate|frequency|freq)|samplespersecond")


def plain(label: str) -> str:
    """Return only the label's letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", label)).casefold()


def _without_unit(label: str) -> str:
    return _UNIT_SUFFIX.sub("", label)


def _unit_of(label: str) -> str:
    match = _UNIT_SUFFIX.search(label)
    if match is None or match.lastindex is None:
        return ""
    return match[match.lastindex]


def is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(cell) is not None


def is_time(label: str) -> bool:
    return _TIME.fullmatch(unicodedata.normalize("NFKC", label)) is not None


def suggests_time(label: str, unit: str = "") -> bool:
    """Tell whether a word in the label, or its unit, is one of time.

    Such a series is the time only if it also rises.
    """
    if re.search(r"(?<![a-z])time", label, re.IGNORECASE):
        return True
    unit = (unit or _unit_of(label)).strip("()[] ")
    # netCDF has units such as "seconds since 1970-01-01".
    unit = unit.partition(" since ")[0]
    is_siemens = unit == "S"
    return not is_siemens and re.fullmatch(_TIME_UNIT, unit, re.IGNORECASE) is not None


def is_setting(label: str) -> bool:
    """Tell whether the label names the step between samples, or their rate."""
    key = plain(re.sub(r"[(\[](s|Hz|Sa?/s)[)\]]$", "", label))
    return bool(_STEPS.fullmatch(key) or _RATES.fullmatch(key))


def stated_step(settings: Mapping[str, Any]) -> float | None:
    """Return the bin width that some settings give, a step counting before a rate."""
    steps = _positive_settings(settings, _STEPS)
    if not steps:
        rates = _positive_settings(settings, _RATES)
        steps = {label: rate**-1 for label, rate in rates.items()}
    if not steps:
        return None
    values = list(steps.values())
    if max(values) > 1.001 * min(values):
        raise ValueError(f"it states several steps, {steps}: keep one record in a file")
    return values[0]


def _positive_settings(settings: Mapping[str, Any], kind: re.Pattern[str]) -> dict[str, float]:
    """Return the settings of this kind whose value is one positive number."""
    found = {}
    for label, value in settings.items():
        if not (is_setting(label) and kind.match(plain(label))):
            continue
        numbers = np.ravel(value)
        if numbers.size == 1 and numbers.dtype.kind in "iuf" and 0 < numbers[0] < np.inf:
            # By way of its digits, so that 0.1 in single precision stays 0.1.
            found[label] = float(str(numbers[0]))
        elif label == "dt":
            raise ValueError(f"its dt must be one positive number, not {value!r:.60}")
    return found


def _position(name: str, labels: Sequence[str]) -> int | None:
    """Return the position of the one label that is this name, with or without its unit."""
    found = [k for k, label in enumerate(labels) if name == label]
    if not found:
        found = [k for k, label in enumerate(labels) if name == _without_unit(label)]
    return found[0] if len(found) == 1 else None


def names_select(names: Sequence[str] | None, labels: Sequence[str]) -> bool:
    """Tell whether the user has given names, each of which is one of the file's labels."""
    if not names:
        return False
    return all(_position(name, labels) is not None for name in names)


def resembles(name: str, label: str) -> bool:
    """Tell whether the two are the same apart from units, case and punctuation."""
    if name == label:
        return True
    plain_name = plain(_without_unit(name))
    return plain_name != "" and plain_name == plain(_without_unit(label))


def select(labels: Sequence[str], names: Sequence[str] | None, *, ordered: bool) -> list[int]:
    """Return the positions of the file's series that the names stand for, or of all for None.

    Names that are unlike all labels relabel the series, if the file keeps those `ordered`.
    """
    wanted = names or labels
    positions = [_position(name, labels) for name in wanted]
    found = [position for position in positions if position is not None]
    if len(found) == len(wanted) and (names or all(labels)):
        return found
    if names is None or set(names) <= set(labels):
        raise ValueError(
            f"the series {list(labels)} need a name each, and no two the same: "
            "mend the header, or pass new names"
        )
    if len(names) == len(labels):
        respelt = all(map(resembles, names, labels))
        all_new = not any(resembles(name, label) for name in names for label in labels)
        order_is_known = ordered or len(labels) == 1
        if respelt or (all_new and order_is_known):
            return list(range(len(labels)))
    advice = "choose among those, spelt as they are"
    if ordered:
        advice += ", or give each a new name that is unlike all of them"
    raise ValueError(f"names={list(names)} does not fit the file's {list(labels)}: {advice}")
