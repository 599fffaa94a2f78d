"""A warning when a boson site has too few levels for its dynamics.

A full top level does no harm if nothing could raise it further, as when the excitations are
conserved and the cut holds them all. So for each term a†B of the model that raises the site, a
warning also needs ⟨P B†B⟩ > 0, where P projects on the top level. B is called the site's partner.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from tncorr.common import deadline
from tncorr.common.alerts import BosonCutWarning, warn
from tncorr.common.arrays import Array
from tncorr.common.blas import one_blas_thread
from tncorr.common.progress import Progress
from tncorr.engines.choice import make_solver
from tncorr.engines.protocol import Engine, Excursions, Problem, Solver, Target, V
from tncorr.physics.model import Model, compiled
from tncorr.physics.operators import Monomial, Operator, monomials, op
from tncorr.physics.superoperators import Superoperator, norm_bound, one_sided
from tncorr.physics.terms import resolve, scaled
from tncorr.physics.timeline import timeline
from tncorr.states.state import State

FILLED = 1e-3
"""A top level counts as filled once it has gained this population."""
_RAISABLE = FILLED / 30
"""It could be raised further if ⟨P B†B⟩, at unit norm, exceeds this."""
_RAISABLE_ACCURACY = 1e-5
_SITES_WATCHED = 6
_TIMES_WATCHED = 12
_QUANTA_ADDED = {"create": 1, "destroy": -1}


def watch_state(model: Model, state: State, duration: float | None) -> None:
    """Check the middle of the chain as a state evolves from time 0, or for None as it is."""
    if not _has_bosons(model):
        return
    stop = 0.0 if duration is None else duration
    lindbladian = compiled(model).lindbladian
    problem = Problem(lindbladian, timeline(model, 0, stop), state._density, stop, Progress(False))
    with _in_overtime(), one_blas_thread():
        solver = make_solver(problem._replace(excursions=Excursions()), None, FILLED)
        warn_if_filled(model, solver, [len(model.dims) // 2], duration)


def warn_if_filled(
    model: Model, solver: Solver[Engine[V]], near: Iterable[int], duration: float | None
) -> None:
    """Check the boson sites closest to `near` from time 0 on, or in the state itself for None."""
    partners = _partners(model) if _has_bosons(model) else {}
    if partners:
        with _in_overtime():
            _check_sites(model, solver, partners, near, duration)


@contextmanager
def _in_overtime() -> Iterator[None]:
    """Give a check some time beyond the limit, and warn if that is not enough."""
    with deadline.overtime() as check:
        yield
    if check.was_stopped:
        warn(
            "time_limit ran out before it was checked that the boson sites have enough levels",
            BosonCutWarning,
        )


def _check_sites(
    model: Model,
    solver: Solver[Engine[V]],
    partners: dict[int, list[Operator]],
    near: Iterable[int],
    duration: float | None,
) -> None:
    centres = np.array(list(near))
    sites = sorted(partners, key=lambda site: np.abs(centres - site).min())[:_SITES_WATCHED]
    times = [0.0] if duration is None else np.linspace(0, duration, _TIMES_WATCHED).tolist()
    projectors = [_top_level(model, site) for site in sites]
    histories = _means(model, solver.engine(Target(FILLED / 3)), projectors, times)
    for site, projector, populations in zip(sites, projectors, histories, strict=True):
        at_start = 0.0 if duration is None else populations[0]
        if populations.max() - at_start <= FILLED:
            continue
        raisable = projector * sum(partner.dag() * partner for partner in partners[site])
        engine = solver.engine(Target(_RAISABLE_ACCURACY))
        if _means(model, engine, [raisable], times).max() <= _RAISABLE:
            continue
        warn(
            f"the top level of the boson on site {site} reaches the population "
            f"{populations.max():.2g}, and the reported error does not cover that cut: "
            f"raise the site's dimension above {model.dims[site]}",
            BosonCutWarning,
        )
        return


def _has_bosons(model: Model) -> bool:
    return max(model.dims) > 2


def _top_level(model: Model, site: int) -> Operator:
    """Return the projector on the highest level of a site."""
    projector = np.zeros((model.dims[site], model.dims[site]))
    projector[-1, -1] = 1
    return op(projector, site)


def _means(
    model: Model, engine: Engine[V], observables: list[Operator], times: list[float]
) -> Array:
    """Return the means of the observables, scaled to unit norm, in the shape (observable, time)."""
    insertions = [_insertion(model, observable) for observable in observables]
    states = engine.propagate(engine.initial([], insertions, times[-1]), 0.0, times)
    rows = [
        engine.overlaps([engine.identity()], insertions, time, state)
        for time, state in zip(times, states, strict=True)
    ]
    return np.vstack(rows).T


def _insertion(model: Model, observable: Operator) -> Superoperator:
    terms = resolve(observable, model.dims, "the top level")
    unit_terms = scaled(terms, 1 / norm_bound(terms))
    return Superoperator(model.dims, tuple(one_sided(unit_terms)))


def _partners(model: Model) -> dict[int, list[Operator]]:
    """Return, for each boson site, what multiplies it in the terms that raise it."""
    detected = [detector.c for detector in model.detectors.values()]
    partners: dict[int, list[Operator]] = {}
    for operator in (model.hamiltonian, *model.dissipators, *detected):
        for term in monomials(operator):
            for site in _raised_sites(term, model.dims):
                others = tuple(factor for factor in term.factors if site not in factor.sites)
                partners.setdefault(site, []).append(Operator([Monomial(1 + 0j, others)]))
    return partners


def _raised_sites(term: Monomial, dims: tuple[int, ...]) -> list[int]:
    """Return the boson sites to which a term adds more quanta than it takes."""
    if term.coefficient == 0:
        return []
    ladder = [factor for factor in term.factors if factor.name in _QUANTA_ADDED]
    bosons = {factor.sites[0] for factor in ladder if dims[factor.sites[0]] > 2}

    def quanta_added(site: int) -> int:
        return sum(_QUANTA_ADDED[factor.name] for factor in ladder if factor.sites == (site,))

    return [site for site in bosons if quanta_added(site) > 0]
