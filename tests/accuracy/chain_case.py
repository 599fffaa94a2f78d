"""A model for the package beside a truth that does not need the whole Liouvillian.

An observable is a Pauli string, such as `(("X", 3), ("Y", 4))`. Every truth has
`means(strings, times)`, with one row for each string, and
`correlation(later, earlier, start, lags)`, which is ⟨later(start + lag) earlier(start)⟩.
"""

from dataclasses import dataclass, field
from math import prod

import numpy as np
from units import Experiment

import tncorr as tc

FAINT = 1e-14
"""The rate of a detector whose back-action lies below the truth's own error."""


@dataclass
class ChainCase:
    experiment: Experiment
    state: object
    """The state at time 0, or None for the steady state."""
    truth: object
    local: list
    """The strings by whose means a state is judged."""
    watched: dict = field(default_factory=dict)
    """The string that each homodyne detector records."""
    probes: list = field(default_factory=list)
    """The strings whose autocorrelation the truth knows."""
    duration: float = 0.0
    """The latest time that is asked, or the period of a limit cycle."""
    state_duration: float = np.inf
    """The latest time at which the whole state is affordable."""
    late_start: bool = True
    """Whether the truth knows correlations whose earlier time is not 0."""


def operator(string):
    return prod(getattr(tc, name)(site) for name, site in string)


def z_string(first, length=1):
    return tuple(("Z", site) for site in range(first, first + length))


def homodyne(string, rate):
    """A detector whose mean signal is the mean of the string."""
    return tc.Homodyne(rate**0.5 * operator(string), gain=rate**-0.5)


def between(rng, low, high):
    """A random number that is uniform in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def near(rng, site, n):
    """A random site at most two away from this one."""
    return int(np.clip(site + rng.integers(-2, 3), 0, n - 1))


def sampled_bonds(n, centre):
    """The left sites of the bonds at the ends, around the centre, and of a few in between."""
    chosen = {0, 1, 2, n - 3, n - 2, *range(centre - 4, centre + 4), *range(0, n, n // 6 + 1)}
    return sorted(site for site in chosen if 0 <= site < n - 1)


def local_strings(n, centre, on_sites, on_bonds):
    bonds = sampled_bonds(n, centre)
    sites = sorted({*bonds, n - 1})
    strings = [((name, site),) for site in sites for name in on_sites]
    return strings + [((a, site), (b, site + 1)) for site in bonds for a, b in on_bonds]


def diagonal_state(occupations):
    return tc.product_state([np.diag([1 - p, p]) for p in occupations])
