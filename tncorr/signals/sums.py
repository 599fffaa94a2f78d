"""What a leg reads: one detector, or a weighted sum of several.

Moments and cumulants are linear in each leg. So an entry whose legs are sums is a sum over single
detectors, each term with its own white noise and coinciding clicks:

    E[(Σ_a u_a I_a)(Σ_b v_b I_b)] = Σ_ab u_a v_b E[I_a I_b].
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
    """This is Σ weight × signal, held as pairs of a detector's name and its weight."""

    terms: tuple[tuple[str, float], ...]

    def __str__(self) -> str:
        text = " + ".join(f"{weight:g}*{name}" for name, weight in self.terms)
        return text.replace("+ -", "- ")


Name = str | WeightedSum


def weights_of(name: Name) -> dict[str, float]:
    return {name: 1.0} if isinstance(name, str) else dict(name.terms)


def written(name: Name) -> NameLike:
    """Return a name in the form in which the user gives it."""
    return name if isinstance(name, str) else weights_of(name)


def parse_name(given: Any, label: str) -> Name:
    """Check one name or one dict of weights. `label` names the argument in a message."""
    if isinstance(given, str):
        return str(given)
    if not _is_weighted(given) or not all(isinstance(name, str) for name in given):
        raise TypeError(
            f"{label} must be a detector's name or a dict of weights such as "
            f'{{"a": 1, "b": -1}}, not {given!r:.60}'
        )
    terms = [
        (str(name), checks.real_number(weight, f"the weight of {name!r}"))
        for name, weight in given.items()
    ]
    return WeightedSum(tuple(terms))


def parse_names(given: Any, label: str) -> tuple[tuple[Name, ...], bool]:
    """Return the checked names or weighted sums, and whether they came as a list.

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
    """Tell whether this is meant as a dict of weights.

    Arrays and functions count too, so that they are refused as weights and not dropped.
    """
    if not isinstance(given, Mapping):
        return False
    numeric = numbers.Number | np.ndarray | np.generic
    return any(isinstance(value, numeric) or callable(value) for value in given.values())


class Sums(NamedTuple):
    """Each entry is a weighted sum of consecutive terms."""

    weights: Array
    """Each term has one weight."""
    counts: Array
    """Each entry has so many terms."""

    @property
    def entries(self) -> Array:
        """Return the entry that each term belongs to."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def of(self, values: Array) -> Array:
        """Return the entries, from values whose last axis runs over the terms."""
        return self._added(values * self.weights)

    def bound(self, errors: Array) -> Array:
        """Return the most that the terms' errors can add up to in each entry."""
        return self._added(errors * np.abs(self.weights))

    def scaled(self, scales: Array) -> tuple["Sums", Array]:
        """Return the sums for terms that are given in units of `scales`, and the entries' units.

        An entry's unit is Σ |weight × scale|, so that terms of size 1 give an entry of at most 1.
        """
        entry_scales = self.bound(np.abs(scales))
        entry_scales[entry_scales == 0] = 1
        weights = self.weights * scales / entry_scales[self.entries]
        return Sums(weights, self.counts), entry_scales

    def _added(self, terms: Array) -> Array:
        first_terms = np.cumsum(self.counts) - self.counts
        return np.add.reduceat(terms, first_terms, axis=-1)


def count_terms(names: Sequence[Name]) -> int:
    return sum(len(weights_of(name)) for name in names)


def detectors_in(legs: Sequence[Sequence[Name]]) -> tuple[str, ...]:
    """Return each detector once, in the order in which they appear."""
    detectors = [detector for leg in legs for name in leg for detector in weights_of(name)]
    return tuple(dict.fromkeys(detectors))


def multiplied_out(legs: Sequence[Sequence[Name]], detectors: Sequence[str]) -> tuple[Array, Sums]:
    """Write every choice of one name from each leg as a sum over products of single detectors.

    The products have the shape (term, leg), and index `detectors`. The choices are the entries of
    the sums, with the last leg running fastest.
    """
    position = {name: index for index, name in enumerate(detectors)}
    products = np.zeros((1, 0), dtype=int)
    weights = np.ones(1)
    entries = np.zeros(1, dtype=int)
    for leg in legs:
        sums = [weights_of(name) for name in leg]
        leg_detectors = np.array([position[name] for each in sums for name in each], dtype=int)
        leg_weights = np.array([weight for each in sums for weight in each.values()])
        leg_entries = np.array([k for k, each in enumerate(sums) for _ in each], dtype=int)
        # Each product so far is multiplied by each term of this leg.
        old, new = np.indices((len(products), len(leg_detectors))).reshape(2, -1)
        products = np.column_stack([products[old], leg_detectors[new]])
        weights = weights[old] * leg_weights[new]
        entries = entries[old] * len(leg) + leg_entries[new]
    by_entry = np.argsort(entries, kind="stable")
    return products[by_entry], Sums(weights[by_entry], np.bincount(entries))
