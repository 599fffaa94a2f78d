"""A seeded search for results that lie outside their error bar, or miss their tolerance.

    make search                     # 2,000 cases
    make search ARGS="--first 731 --count 1"

Each seed fixes a family of models, a quantity, the size, the state and the tolerance.
"""

import argparse
import re
import signal
import sys
import time
import warnings
from collections import defaultdict
from functools import partial
from typing import NamedTuple

import families
import numpy as np
import quantities
from loky import get_reusable_executor

import tncorr as tc

ATOL_PER_RTOL = 1e-3
KNOWN_TO = 1e-11
"""The truth's own error, relative to the larger of 1 and its size."""
LEAST_INSIDE = 0.99
METHODS = {"Trotter": tc.Trotter(), "Exact": tc.Exact()}


class Finding(NamedTuple):
    """How one question was answered."""

    case: str
    warned: bool
    of_error: float
    """The largest deviation from the truth, in units of `error`."""
    of_tolerance: float
    seconds: float

    @property
    def silent_miss(self):
        return not (self.of_tolerance <= 1 or self.warned)


def drawn(seed):
    """The seed's generator, once it has chosen the family and the quantity that follow."""
    rng, family = np.random.default_rng(seed), families.FAMILIES[seed % len(families.FAMILIES)]
    choices = [
        quantity
        for quantity, asked in quantities.QUANTITIES.items()
        if family is not families.driven
        or not (asked.stationary or quantity is quantities.thermal_state)
        for _ in range(asked.weight)
    ]
    return rng, family, choices[rng.integers(len(choices))]


def question(seed):
    """Its description, the question, and the `rtol` at which to ask it."""
    rng, family, quantity = drawn(seed)
    _, most_sites, stationary = quantities.QUANTITIES[quantity]
    sites = int(rng.choice([n for n in (4, 4, 5, 5, 6, 6, 7) if n <= most_sites]))
    # The tightest tolerances would take most of the time on the largest systems.
    tight = [1e-5, 1e-6] * (sites < 6 and not stationary)
    rtol = float(rng.choice([1e-2, 1e-3, 1e-3, 1e-4, 1e-4, 1e-4, *tight]))
    case = families.build(family, rng, sites, least_damping=0.5 * stationary)
    if stationary:
        case.state, case.rho = None, case.truth.steady()
    name = f"seed {seed}: {quantity.__name__} of {family.__name__}({case.lattice.n}), rtol={rtol:g}"
    return name, quantity(case, rng), rtol


def judge(name, asked, rtol, engine):
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = asked.ask(method=METHODS[engine], rtol=rtol, atol=ATOL_PER_RTOL * rtol)
    warned = any(issubclass(each.category, tc.ConvergenceWarning) for each in caught)
    expected = np.asarray(asked.expected)
    largest = np.abs(expected).max()
    deviation = (np.abs(result.values - expected) - KNOWN_TO * max(largest, 1)).clip(0)
    allowed = rtol * (
        ATOL_PER_RTOL * asked.unit + (largest if asked.signal is None else asked.signal)
    )
    ratios = (float(np.max(deviation / size)) for size in (result.error + 1e-300, allowed))
    return Finding(name, warned, *ratios, time.perf_counter() - started)


class OutOfTime(BaseException):
    pass


def judged_in_time(engine, limit, seed):
    """The case's description, and its finding unless that takes more than `limit` seconds."""

    def stop(*_):
        raise OutOfTime

    name, asked, rtol = question(seed)
    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, limit)
    try:
        return name, judge(name, asked, rtol, engine)
    except OutOfTime:
        return name, None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def summary(label, findings):
    done = [each for each in findings if each]
    counts = (
        len(findings),
        len(findings) - len(done),
        sum(each.warned for each in done),
        sum(each.silent_miss for each in done),
        sum(not each.of_error <= 1 for each in done),
    )
    worst = max((each.of_error for each in done), default=0)
    return f"{label:20}" + "".join(f"{count:14}" for count in counts) + f"{worst:14.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--engine", choices=METHODS, default="Trotter")
    parser.add_argument("--limit", type=float, default=60, help="seconds for one case; 0 for none")
    options = parser.parse_args()

    workers = get_reusable_executor(env={"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"})
    seeds, groups = range(options.first, options.first + options.count), defaultdict(list)
    for name, found in workers.map(partial(judged_in_time, options.engine, options.limit), seeds):
        if not found:
            print(f"{name}: unfinished", flush=True)
        elif found.warned or not found.of_error <= 1:
            sizes = f"{found.of_error:.2f} of its error, {found.of_tolerance:.2f} of the tolerance"
            print(f"{name}: {sizes}{', warned' * found.warned}", flush=True)
        quantity, family = re.search(r"(\w+) of (\w+)", name).groups()
        for group in ((0, family), (1, quantity), (2, "all")):
            groups[group].append(found)

    columns = "cases", "unfinished", "warned", "silent misses", "outside error", "worst / error"
    print("\n" + " " * 20 + "".join(f"{column:>14}" for column in columns))
    for (_, label), findings in sorted(groups.items()):
        print(summary(label, findings))
    findings = groups[2, "all"]
    inside = sum(each.of_error <= 1 for each in findings if each) / len(findings)
    print(f"{inside:.2%} of all cases finished inside their error.")
    return inside < LEAST_INSIDE or any(each.silent_miss for each in findings if each)


if __name__ == "__main__":
    sys.exit(main())
