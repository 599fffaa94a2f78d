"""A warning when a boson site is cut too low for its dynamics."""

from collections.abc import Iterable

import numpy as np

from tncorr.common.alerts import BosonCutWarning, warn
from tncorr.common.arrays import Array
from tncorr.common.progress import Progress
from tncorr.common.resources import one_blas_thread
from tncorr.engines.choice import make_solver
from tncorr.engines.protocol import AnyEngine, Problem, Solver, Target
from tncorr.physics.model import Model, compiled
from tncorr.physics.operators import Monomial, Operator, monomials, op
from tncorr.physics.superoperators import Superoperator, norm_bound, one_sided
from tncorr.physics.terms import resolve, scaled
from tncorr.physics.timeline import timeline
from tncorr.states.state import State

FILLED = 1e-3
_SITES_WATCHED = 6
_RAISING = {"create": 1, "destroy": -1}


def watch_state(model: Model, state: State, duration: float | None) -> None:
    """Watch the middle of the chain as a state evolves from time 0, or for None as it is."""
    if max(model.dims) > 2:
        span = duration or 0.0
        quiet = Progress(False)
        lindbladian = compiled(model).lindbladian
        line = timeline(model, 0, span)
        with one_blas_thread():
            solver = make_solver(
                Problem(lindbladian, line, state._density, span, quiet), None, FILLED
            )
            warn_if_filled(model, solver, [len(model.dims) // 2], duration)


def warn_if_filled(
    model: Model, solver: Solver[AnyEngine], near: Iterable[int], duration: float | None
) -> None:
    """Watch the boson sites closest to `near` from time 0 on, or in the state itself for None.

    A full top level does no harm if nothing could raise it further, as when the excitations are
    conserved and the cut holds them all. So a partner that could supply one must be there too.
    """
    partners = _partners(model) if max(model.dims) > 2 else {}
    if not partners:
        return
    centres = np.array(list(near))
    sites = sorted(partners, key=lambda site: np.abs(centres - site).min())[:_SITES_WATCHED]
    moments = [0.0] if duration is None else np.linspace(0, duration, 12).tolist()

    def history(observables: list[Operator], accuracy: float) -> Array:
        """Shape (observable, moment)."""
        engine = solver.engine(Target(accuracy))
        insertions = [_insertion(model, observable) for observable in observables]
        states = engine.propagate(engine.initial([], insertions, moments[-1]), 0.0, moments)
        pairs = zip(moments, states, strict=True)
        return np.vstack([engine.overlaps([engine.identity()], insertions, *p) for p in pairs]).T

    tops = [op(np.diag(np.eye(model.dims[site])[-1]), site) for site in sites]
    for site, top, populations in zip(sites, tops, history(tops, FILLED / 3), strict=True):
        if populations.max() - (0 if duration is None else populations[0]) <= FILLED:
            continue
        if history([top * sum(b.dag() * b for b in partners[site])], 1e-5).max() <= FILLED / 30:
            continue
        warn(
            f"the top level of the boson on site {site} reaches the population "
            f"{populations.max():.2g}, and the reported error does not cover that cut: "
            f"raise the site's dimension above {model.dims[site]}",
            BosonCutWarning,
        )
        return


def _partners(model: Model) -> dict[int, list[Operator]]:
    """For each boson site, what multiplies it in the terms that raise it."""
    partners: dict[int, list[Operator]] = {}
    for operator in (
        model.hamiltonian,
        *model.dissipators,
        *(d.c for d in model.detectors.values()),
    ):
        for term in monomials(operator):
            ladder = [factor for factor in term.factors if factor.name in _RAISING]
            for site in {factor.sites[0] for factor in ladder if model.dims[factor.sites[0]] > 2}:
                if (
                    term.coefficient
                    and sum(_RAISING[f.name] for f in ladder if f.sites == (site,)) > 0
                ):
                    others = tuple(factor for factor in term.factors if site not in factor.sites)
                    partners.setdefault(site, []).append(Operator([Monomial(1 + 0j, others)]))
    return partners


def _insertion(model: Model, observable: Operator) -> Superoperator:
    terms = resolve(observable, model.dims, "the top level")
    return Superoperator(model.dims, tuple(one_sided(scaled(terms, 1 / norm_bound(terms)))))
