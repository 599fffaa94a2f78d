"""Rough costs of tensor-network evolutions, from which a correlator is planned."""

import math
from collections.abc import Sequence

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.chain_system import ChainSystem
from tncorr.engines.forms import Chain, Product, Pure
from tncorr.engines.protocol import Probe
from tncorr.engines.translation import Translations
from tncorr.engines.tuning import Tuning


def effort(
    system: ChainSystem, tuning: Tuning, backward: bool, ages: Array, durations: Array, stops: Array
) -> float:
    """See `Engine.effort`."""
    count, spread = len(system.dims), system.coupling * ages
    sites = np.minimum(count, 3 + 2.4 * spread) if system.has_gates() else count
    bond = 4 + 6 * spread
    initial, penalty = _moving_bond(system, tuning.cutoff), 1
    if backward and not initial and system.polarised(count // 2):
        # A polarised state at rest has simple excitations, but magnifies an observable's errors.
        penalty = 100
    if not backward and initial:
        # Long-range terms correlate all of a state at once, but not all of a local observable.
        growth = 2 if system.has_gates() else 10
        sites, bond = np.minimum(count, sites + 20), growth * bond + initial
    bond = np.minimum(bond, min(2 * tuning.max_bond, 4.0 ** min(count // 2, 10)))
    steps = float(system.timeline.rates.max()) * durations / tuning.phase + 0.7 * stops
    return penalty * float((sites * (1 + (bond / 20) ** 2.5) * steps * (durations > 0)).sum())


def _moving_bond(system: ChainSystem, cutoff: float) -> float:
    """About the bond dimension that the state starts with; 0 if it is a product at rest."""
    form, middle = system.form, len(system.dims) // 2
    if isinstance(form, Product):
        sample = range(len(system.dims))[max(middle - 4, 0) : middle + 4]
        return 4.0 * bool(system.moving_sites(form.sites, sample, slack=1e-5))
    if isinstance(form, Pure):
        schmidt = form.ket.schmidt[middle]
        return float((np.outer(schmidt, schmidt) >= cutoff / 30).sum())
    return form.vector.bond if isinstance(form, Chain) else 4.0 ** min(middle, 10)


def distinct_evolutions(system: ChainSystem, probes: Sequence[Probe], duration: float) -> int:
    """See `Engine.distinct`."""
    if len(probes) < 3 or system.lindbladian.driven or not system.has_gates():
        return len(probes)
    margin, translations = math.ceil(system.cone(duration) / 2) + 2, Translations(system.row)
    kinds = {translations.surroundings(system.mpo(p, 0), margin) for p in filter(None, probes)}
    return max(1, len(kinds))
