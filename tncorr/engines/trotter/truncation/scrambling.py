"""Whether a Hamiltonian scrambles: turns local operators into long strings that never return.

Free, commuting and localised chains do not. Their strings can come back together, as they do after
a Bloch period. The test is on one-site operators, which in those chains keep most of their norm at
a small bond dimension.
"""

import math

import numpy as np

from tncorr.network.mps import Mps, Truncation
from tncorr.network.steps.gates import Exponentials, GateRow
from tncorr.network.steps.schemes import STRANG
from tncorr.network.steps.tebd import Bounds, trotter_steps
from tncorr.physics.superoperators import Superoperator
from tncorr.states.representations import identity_components

_TRIAL = Truncation(3e-3, 16)
"""The bond is four times what a free fermion needs."""
_FEWEST_HOPS = 20
_MOST_HOPS = 150
_DURATION_SHARE = 1 / 8
"""The trial lasts for this share of the evolution, within these multiples of the time that an
influence takes to cross a bond. The Heisenberg chain passes after 14 of those."""


def scrambles(hamiltonian: Superoperator, site: int, coupling: float, duration: float) -> bool:
    """Tell whether each of three operators on a site soon loses half of its norm² to truncation."""
    hops = _DURATION_SHARE * coupling * duration
    steps = round(min(max(hops, _FEWEST_HOPS), _MOST_HOPS))
    gates = Exponentials(GateRow(hamiltonian), backward=True, weight=1.0)
    identity = identity_components(hamiltonian.dims)
    everywhere = Bounds(range(len(identity)))

    def is_lost(component: int) -> bool:
        operator = Mps.product(identity, site, absolute=True)
        operator.set_centre(0, np.eye(len(identity[site]))[None, component, :, None])
        layers = trotter_steps(
            operator, gates, STRANG, steps / coupling, 0.0, steps, _TRIAL, everywhere
        )
        return any(2 * operator.log_scale < math.log(0.5) for _ in layers)

    # On a qubit these are Z, X and Y.
    return all(map(is_lost, (-1, 1, 2)))
