"""The truths of the long chains, and the change of units, held against exact small systems."""

import dense
import numpy as np
import parts
import pytest
import search
import stationary_families
from families import Lattice

REQUESTS = {
    f"{quantity.__name__} of {family.build.__name__}": (family.build, quantity)
    for families in parts.CHAIN_PARTS.values()
    for family in families
    for quantity in family.quantities
    # Odd operators have a test of their own, against dense matrices.
    if quantity not in parts.ODD or family.build is stationary_families.narrow_line
}


@pytest.mark.parametrize("name", REQUESTS)
@pytest.mark.parametrize(("seed", "sites"), [(0, 4), (1, 5)])
def test_a_truth_agrees_with_the_exact_engine(name, seed, sites):
    rng = np.random.default_rng([seed, *name.encode()])
    asked = parts.chain_question(*REQUESTS[name], sites, rng, unit=3.0)
    found = search.judge(name, asked, 1e-6, "Exact")
    assert found.of_tolerance <= 1, found


def test_the_green_function_agrees_with_dense_matrices():
    """A jump times the parity acts on even operators as before, and on odd ones with its sign."""
    rng = np.random.default_rng(0)
    truth = stationary_families.quantum_dots(rng, 4).truth
    wire = truth.wire
    s = Lattice(rng, 4, 0.0)
    hamiltonian = s.field("number", wire.energies)
    for bond, amplitude in zip(s.bonds, wire.hopping, strict=True):
        hamiltonian += s.hopping("fermion", [bond], float(amplitude))
    parity = (s("Z", 0) * s("Z", 1) * s("Z", 2) * s("Z", 3)).matrix.toarray()
    c = [s("fermion", site).matrix.toarray() for site in range(4)]
    jumps = [wire.loss[site] ** 0.5 * c[site] @ parity for site in range(4)]
    jumps += [wire.gain[site] ** 0.5 * c[site].T @ parity for site in range(4)]
    system = dense.System(hamiltonian.matrix.toarray(), jumps)

    ket = np.eye(16)[int(wire.occupations @ [8, 4, 2, 1])]
    rho = system.evolve(np.outer(ket, ket), 0, 0.7)
    expected = (c[2].T @ system.evolve(c[1] @ rho, 0, 1.3)).trace()
    found = truth.green_function(truth.lowering(2).conj(), truth.lowering(1), 0.7, np.array([1.3]))
    assert found == pytest.approx([expected], abs=1e-10)

    shifted = 0.4j * np.eye(256) - system.liouvillian()
    response = np.linalg.solve(shifted, (c[1] @ system.steady()).ravel()).reshape(16, 16)
    expected = 2 * (c[1].T @ response).trace().real
    assert truth.emission(truth.lowering(1), 0.4) == pytest.approx(expected, abs=1e-10)
