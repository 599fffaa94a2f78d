"""A seeded search for results that lie outside their error bar, or miss their tolerance.

    make search                     # 1,000 cases
    make search ARGS="--first 731 --count 1"
    make search ARGS="--part long --only bloch --unit 1e9 --log bloch.jsonl"

Each seed fixes a family of models, a quantity, the size, the state, the tolerance and the unit.
"""

import argparse
import os
import signal
import sys
import time
import warnings
from concurrent.futures import as_completed
from contextlib import contextmanager
from functools import partial

import numpy as np
import parts
import report
from loky import get_reusable_executor
from threadpoolctl import threadpool_limits

import tncorr as tc

ATOL_PER_RTOL = 1e-3
METHODS = {"Trotter": tc.Trotter(), "Exact": tc.Exact()}
MOST_EXACT_SITES = 8
MOST_EXACT_SITES_OF = {"one_magnon": 100, "two_magnons": 20, "scars": 12}
"""These families reach few states, so the exact engine takes them on longer chains."""


def planned(seed, part=None, unit=None):
    """The name, the plan and the unit of a case. With a part, the seed counts within that part."""
    label = f"{part} {seed}"
    if part is None:
        part, own_seed = parts.address(seed)
        label = f"seed {seed} ({part} {own_seed})"
        seed = own_seed
    plan = parts.plan(part, seed)
    unit = unit or parts.unit_of(part, seed)
    subject = f"{plan.quantity} of {plan.family}({plan.sites})"
    return f"{label}: {subject}, rtol={plan.rtol:g}, unit={unit:g}", plan, unit


def question(seed, part=None, unit=None):
    """The name of a case, its question, and the `rtol` at which to ask it."""
    name, plan, unit = planned(seed, part, unit)
    return name, plan.question(unit), plan.rtol


def judge(name, asked, rtol, engine):
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = asked.ask(method=METHODS[engine], rtol=rtol, atol=ATOL_PER_RTOL * rtol)
    expected = np.asarray(asked.expected)
    largest = np.abs(expected).max()
    deviation = (np.abs(result.values - expected) - asked.known_to * max(largest, 1)).clip(0)
    size = largest if asked.signal is None else asked.signal
    allowed = rtol * (ATOL_PER_RTOL * asked.unit + size)
    return report.Finding(
        name,
        warned=any(issubclass(each.category, tc.ConvergenceWarning) for each in caught),
        of_error=float(np.max(deviation / (result.error + 1e-300))),
        of_tolerance=float(np.max(deviation / allowed)),
        seconds=time.perf_counter() - started,
        assumes=result.stats.get("assumes"),
        error_terms=result.stats.get("error_terms"),
    )


class OutOfTime(BaseException):
    pass


@contextmanager
def time_limit(seconds):
    def stop(*_):
        raise OutOfTime

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def compile_kernels():
    """Fill Numba's cache, so that compiling does not count against a case's time."""
    model = tc.Model(
        8, hamiltonian=sum(tc.X(i) * tc.X(i + 1) + 2 * tc.Z(i + 1) for i in range(7)) + tc.Z(0)
    )
    for state in (tc.maximally_mixed(8), tc.ground_state(model)):
        tc.operator_correlator(model, state, (tc.Z(3), 1), (tc.Z(3), 0), method=tc.Trotter())


def outcome_of(options, seed):
    name, plan, unit = planned(seed, options.part, options.unit)
    started = time.perf_counter()
    finding = exception = None
    try:
        with time_limit(options.limit):
            finding = judge(name, plan.question(unit), plan.rtol, options.engine)
    except OutOfTime:
        pass
    except Exception as error:
        exception = f"{type(error).__name__}: {error}"
    seconds = time.perf_counter() - started
    return report.Outcome(
        seed, name, plan.family, plan.quantity, plan.sites, seconds, finding, exception
    )


def is_wanted(options, seed):
    _, plan, _ = planned(seed, options.part)
    most_exact_sites = MOST_EXACT_SITES_OF.get(plan.family, MOST_EXACT_SITES)
    if options.engine == "Exact" and plan.sites > most_exact_sites:
        return False
    return options.only in plan.family or options.only in plan.quantity


def outcomes_as_they_finish(options, seeds):
    run = partial(outcome_of, options)
    compile_kernels()
    if options.workers == 1:
        with threadpool_limits(1):
            yield from map(run, seeds)
        return
    one_thread = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    workers = get_reusable_executor(options.workers, env=one_thread)
    for future in as_completed([workers.submit(run, seed) for seed in seeds]):
        yield future.result()


def parse(arguments):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--part", choices=parts.PARTS, help="count the seeds within this part")
    parser.add_argument("--only", default="", help="text in the name of the family or quantity")
    parser.add_argument("--unit", type=float, help="the factor on all rates; else the seed's own")
    parser.add_argument("--engine", choices=METHODS, default="Trotter")
    parser.add_argument("--limit", type=float, default=15, help="seconds for one case; 0 for none")
    parser.add_argument("--workers", type=int, help="processes; by default one for each core")
    parser.add_argument("--log", default=os.devnull, help="a file for one JSON line for each case")
    return parser.parse_args(arguments)


def main(arguments=None):
    options = parse(arguments)
    candidates = range(options.first, options.first + options.count)
    seeds = [seed for seed in candidates if is_wanted(options, seed)]
    if not seeds:
        print("None of these seeds matches the options.")
        return 1
    outcomes = []
    with open(options.log, "w") as log:
        for outcome in outcomes_as_they_finish(options, seeds):
            outcomes.append(outcome)
            print(report.log_line(outcome), file=log, flush=True)
            if remark := report.remark(outcome):
                print(remark, flush=True)
    print("\n" + report.summary(outcomes))
    return int(report.failed(outcomes))


if __name__ == "__main__":
    sys.exit(main())
