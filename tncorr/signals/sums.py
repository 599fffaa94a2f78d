"""What a leg reads: one detector, or a weighted sum of several.

Moments and cumulants are linear in each leg. So an entry whose legs are sums is a sum over single
detectors, each term with its own white noise and coinciding clicks.
"""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tncorr.common import checks
from tncorr.common.arrays import Array

NameLike = str | Mapping[str, float]
Names = NameLike | Sequence[NameLike]


@dataclass(frozen=True)
class WeightedSum:
    """Σ weight × signal, as pairs of a detector's name and its weight."""

    terms: tuple[tuple[str, float], ...]

    def __str__(self) -> str:
        return " + ".join(f"{weight:g}*{name}" for name, weight in self.terms).replace("+ -", "- ")


Name = str | WeightedSum


def weights_of(name: Name) -> dict[str, float]:
    return {name: 1.0} if isinstance(name, str) else dict(name.terms)


def written(name: Name) -> NameLike:
    """As the user gives it."""
    return name if isinstance(name, str) else weights_of(name)


def parse_name(given: Any, label: str) -> Name:
    if isinstance(given, str):
        return str(given)
    if not _is_weighted(given) or not all(isinstance(name, str) for name in given):
        raise TypeError(
            f"{label} must be a detector's name or a dict of weights such as "
            f'{{"a": 1, "b": -1}}, not {given!r:.60}'
        )
    weights = [checks.real_number(w, f"the weight of {name!r}") for name, w in given.items()]
    return WeightedSum(tuple(zip(map(str, given), weights, strict=True)))


def parse_names(given: Any, label: str) -> tuple[tuple[Name, ...], bool]:
    """Names or weighted sums, and whether they came as a list.

    A mapping to anything but weights, such as `model.detectors`, is the list of its keys.
    """
    if isinstance(given, str) or _is_weighted(given):
        return (parse_name(given, label),), False
    if hasattr(given, "__iter__") and not isinstance(given, set | frozenset):
        names = tuple(given)
        if all(isinstance(name, str | Mapping) for name in names):
            return tuple(parse_name(name, label) for name in names), True
    raise TypeError(
        f"{label} must be a detector's name or a list of names, or a dict of weights in place "
        f"of a name, not {given!r:.60}"
    )


def _is_weighted(given: Any) -> bool:
    """Arrays and functions count too, so that they are refused as weights and not dropped."""
    return isinstance(given, Mapping) and any(
        isinstance(value, numbers.Number | np.ndarray | np.generic) or callable(value)
        for value in given.values()
    )


class Sums(NamedTuple):
    """Entries, each a weighted sum of consecutive terms."""

    weights: Array
    """One for each term."""
    counts: Array
    """How many terms each entry has."""

    @property
    def entries(self) -> Array:
        """The entry of each term."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def of(self, values: Array) -> Array:
        """The entries, from values whose last axis runs over the terms."""
        return self._added(values * self.weights)

    def bound(self, errors: Array) -> Array:
        """The most that the terms' errors can add up to."""
        return self._added(errors * np.abs(self.weights))

    def scaled(self, scales: Array) -> tuple["Sums", Array]:
        """For terms in units of `scales`: the same sums in units of their own, and those."""
        own = self.bound(np.abs(scales))
        own[own == 0] = 1
        return Sums(self.weights * scales / own[self.entries], self.counts), own

    def _added(self, terms: Array) -> Array:
        return np.add.reduceat(terms, np.cumsum(self.counts) - self.counts, axis=-1)


def count_terms(names: Sequence[Name]) -> int:
    return sum(len(weights_of(name)) for name in names)


def detectors_in(legs: Sequence[Sequence[Name]]) -> tuple[str, ...]:
    """Each detector once, in the order in which they appear."""
    return tuple(dict.fromkeys(d for leg in legs for name in leg for d in weights_of(name)))


def multiplied_out(legs: Sequence[Sequence[Name]], detectors: Sequence[str]) -> tuple[Array, Sums]:
    """Every choice of one name from each leg, as a sum over products of single detectors.

    The products have the shape (term, leg), and index `detectors`.
    """
    position = {name: index for index, name in enumerate(detectors)}
    products = np.zeros((1, 0), dtype=int)
    weights = np.ones(1)
    entries = np.zeros(1, dtype=int)
    for leg in legs:
        sums = [weights_of(name) for name in leg]
        own_detectors = np.array([position[name] for each in sums for name in each], dtype=int)
        own_weights = np.array([weight for each in sums for weight in each.values()])
        own_entries = np.array([k for k, each in enumerate(sums) for _ in each], dtype=int)
        old, new = np.indices((len(products), len(own_detectors))).reshape(2, -1)
        products = np.column_stack([products[old], own_detectors[new]])
        weights = weights[old] * own_weights[new]
        entries = entries[old] * len(leg) + own_entries[new]
    order = np.argsort(entries, kind="stable")
    return products[order], Sums(weights[order], np.bincount(entries))
