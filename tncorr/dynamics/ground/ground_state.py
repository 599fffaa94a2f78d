"""The public function, which chooses the eigensolver and makes a `State` of what it finds."""

import math
import time
from dataclasses import replace
from functools import partial

from tncorr.common import checks
from tncorr.common.alerts import ConvergenceWarning, warn
from tncorr.common.blas import one_blas_thread
from tncorr.common.deadline import NO_LIMIT, TimeLimit
from tncorr.common.progress import Progress
from tncorr.dynamics.boson_cut import watch_state
from tncorr.dynamics.ground.diagonalisation import diagonalised
from tncorr.dynamics.ground.problem import Hamiltonian, LowestLevel
from tncorr.dynamics.recipe import unreached
from tncorr.engines.errors import TERM_NAMES
from tncorr.engines.methods import Exact, Method, Trotter, as_method
from tncorr.network.pure import PureMps
from tncorr.physics.model import Model, compiled
from tncorr.states.representations import Pure, Reordered, ReorderedModes
from tncorr.states.state import State, maximally_mixed

_DEFAULT_RTOL = 3e-4
_LARGEST_DIAGONALISED = 2**13
"""Up to this dimension, diagonalising is faster than importing quimb."""


def ground_state(
    model: Model,
    *,
    method: Method | None = None,
    rtol: float | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> State:
    """The lowest eigenstate of the model's Hamiltonian. Dissipators and detectors play no part.

    It is the lowest among all values of any conserved charge, and `stats["energy"]` is its energy.
    If it is degenerate, a warning says so, and the result is one state of that level.

    Args:
        model: The chain. Its Hamiltonian must not depend on time.
        method: `Exact()` to diagonalise, `Trotter(...)` for DMRG with its `cutoff` and `max_bond`,
            or None for the one that should be faster.
        rtol: The error allowed in a mean or a correlator of local operators of unit norm. By
            default it is 3e-4, and a correlator that needs a more accurate state computes it again.
        progress: As in `correlator`.
        time_limit: The call ends soon after so many seconds, with a warning and the error 2. The
            state is then that of the last sweep, or before the first the maximally mixed one.

    >>> import tncorr as tc
    >>> singlet = tc.ground_state(tc.Model(2, hamiltonian=tc.X(0) * tc.X(1) + tc.Z(0) * tc.Z(1)))
    >>> round(singlet.stats["energy"], 12)
    -2.0
    """
    limit = TimeLimit(time_limit)
    method = as_method(method)
    tolerance = _DEFAULT_RTOL if rtol is None else checks.positive_number(rtol, "rtol")
    with one_blas_thread():
        hamiltonian = Hamiltonian.of(model)
    with limit.enforced():
        state, level = _computed(hamiltonian, method, None, tolerance, progress, limit)
        if level.diagnostics.abandoned:
            return unreached(state, "the ground state", "the state of the last sweep", limit)
        _announce(state, level, hamiltonian, method, tolerance)
        watch_state(model, state, None)
        if not compiled(model).lindbladian.dissipative.any():
            state = replace(state, _steady_under=model)
        if rtol is None:
            return replace(state, _recompute=partial(_recomputed, hamiltonian, method, level.ket))
        return state
    mixed = replace(maximally_mixed(model.dims), stats={"energy": math.nan})
    return unreached(mixed, "the ground state", "the maximally mixed state", limit)


def _announce(
    state: State,
    level: LowestLevel,
    hamiltonian: Hamiltonian,
    method: Method | None,
    tolerance: float,
) -> None:
    """Warn of a degenerate level, and of a missed tolerance."""
    if level.degenerate_within is not None:
        warn(
            "the ground state is degenerate: another level lies within "
            f"{level.degenerate_within * hamiltonian.unit:.1g} of it, and this is an arbitrary "
            "state of the two or more. To choose one, add a field to the hamiltonian that "
            "splits them by about 1e-2 of its couplings",
            UserWarning,
        )
    if not state.converged:
        warn(
            f"the ground state did not meet its tolerance (the estimated error is "
            f"{state.error / tolerance:.2g} times that): {_advice(level, method)}",
            ConvergenceWarning,
        )


def _recomputed(
    hamiltonian: Hamiltonian, method: Method | None, start: PureMps, rtol: float
) -> State:
    state, _ = _computed(hamiltonian, method, start, rtol, None)
    return state


def _computed(
    hamiltonian: Hamiltonian,
    method: Method | None,
    start: PureMps | None,
    rtol: float,
    progress: bool | None,
    limit: TimeLimit = NO_LIMIT,
) -> tuple[State, LowestLevel]:
    """Compute the state without a warning. DMRG begins at `start`, if there is one."""
    started = time.perf_counter()
    is_exact = _diagonalises(hamiltonian.dims, method)
    with Progress(progress) as bar, one_blas_thread():
        if is_exact:
            level = diagonalised(hamiltonian)
        else:
            from tncorr.dynamics.ground.search import GroundSearch

            settings = method if isinstance(method, Trotter) else Trotter()
            search = GroundSearch(hamiltonian, settings, rtol, bar)
            with limit.enforced() as sweeping:
                level = search.lowest_level(start)
            if sweeping.was_stopped:
                level = search.present_level()
    errors = level.diagnostics.errors
    stats = {
        "engine": "Exact" if is_exact else "DMRG",
        **level.diagnostics.stats(),
        "step": None,
        "assumes": _assumptions(level),
        "runs": level.runs,
        "seconds": time.perf_counter() - started,
        "error_terms": dict(zip(TERM_NAMES, map(float, errors), strict=True)),
        "energy": hamiltonian.offset + hamiltonian.unit * level.energy,
    }
    order = hamiltonian.order
    dims = tuple(dim for _, dim in sorted(zip(order, hamiltonian.dims, strict=True)))
    pure = Pure(level.ket)
    reordered = ReorderedModes if hamiltonian.as_modes else Reordered
    density = pure if order == tuple(sorted(order)) else reordered(pure, order)
    return State(dims, density, errors.total, errors.total <= rtol, stats), level


def _diagonalises(dims: list[int], method: Method | None) -> bool:
    # On two sites, a step of DMRG is a diagonalisation.
    if isinstance(method, Exact) or len(dims) <= 2:
        return True
    return method is None and math.prod(dims[:64]) <= _LARGEST_DIAGONALISED


def _assumptions(level: LowestLevel) -> list[str]:
    if level.degenerate_within is not None:
        return [
            "The ground state is degenerate, and the error assumes that any such state will do."
        ]
    return []


def _advice(level: LowestLevel, method: Method | None) -> str:
    """Say what kept the search from its tolerance, and what to change."""
    largest = level.diagnostics.errors.largest
    if level.diagnostics.capped:
        return "a bond needs more than max_bond: raise that, or loosen rtol"
    if largest == "rounding":
        return "rounding limits it: loosen rtol"
    if largest == "truncation" and isinstance(method, Trotter) and method.cutoff is not None:
        return "lower the cutoff, or leave it at None"
    return (
        "the sweeps have not separated it from the levels just above: loosen rtol, or use Exact()"
    )
