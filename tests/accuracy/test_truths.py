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
    # Odd operators and narrow lines have tests of their own, against dense matrices.
    if quantity not in parts.ODD and family.build is not stationary_families.hot_cluster
}


@pytest.mark.parametrize("name", REQUESTS)
@pytest.mark.parametrize(("seed", "sites"), [(1, 5), (2, 4)])
def test_a_truth_agrees_with_the_exact_engine(name, seed, sites):
    rng = np.random.default_rng([seed, *name.encode()])
    asked = parts.chain_question(*REQUESTS[name], sites, rng, unit=3.0)
    found = search.judge(name, asked, 1e-6, "Exact")
    assert found.of_tolerance <= 1, found


def dense_wire(wire):
    """The wire as a dense system, and its lowering operators.

    A fermion's jump times the parity acts on even operators as before, and on odd ones with the
    sign that the bath's own fermions bring.
    """
    s = Lattice(None, wire.n, 0.0)
    lower = "fermion" if wire.fermionic else "destroy"
    hamiltonian = s.field("number", wire.energies)
    for bond, amplitude in zip(s.bonds, wire.hopping, strict=True):
        hamiltonian += s.hopping(lower, [bond], float(amplitude))
    c = [s(lower, site).matrix.toarray() for site in range(wire.n)]
    z = [s("Z", site).matrix.toarray() for site in range(wire.n)]
    parity = np.linalg.multi_dot(z) if wire.fermionic else np.eye(2**wire.n)
    jumps = []
    for site in range(wire.n):
        jumps.append(wire.loss[site] ** 0.5 * c[site] @ parity)
        jumps.append(wire.gain[site] ** 0.5 * c[site].T @ parity)
        jumps.append(wire.dephasing[site] ** 0.5 * z[site])
    return dense.System(hamiltonian.matrix.toarray(), jumps), c


def dense_emission(system, c, omega):
    """The spectrum of an operator whose mean is zero, at a frequency that is not."""
    shifted = 1j * omega * np.eye(c.size) - system.liouvillian()
    response = np.linalg.solve(shifted, (c @ system.steady()).ravel()).reshape(c.shape)
    return 2 * (c.conj().T @ response).trace().real


def test_the_green_function_agrees_with_dense_matrices():
    truth = stationary_families.quantum_dots(np.random.default_rng(0), 4).truth
    wire = truth.wire
    system, c = dense_wire(wire)
    ket = np.eye(16)[int(wire.occupations @ [8, 4, 2, 1])]
    rho = system.evolve(np.outer(ket, ket), 0, 0.7)
    expected = (c[2].T @ system.evolve(c[1] @ rho, 0, 1.3)).trace()
    found = truth.green_function(truth.lowering(2).conj(), truth.lowering(1), 0.7, np.array([1.3]))
    assert found == pytest.approx([expected], abs=1e-10)
    expected = dense_emission(system, c[1], 0.4)
    assert truth.emission(truth.lowering(1), 0.4) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_a_narrow_line_agrees_with_dense_matrices(seed):
    truth = stationary_families.narrow_line(np.random.default_rng(seed), 4).truth
    system, c = dense_wire(truth.wire)
    line = max(np.linalg.eigvals(truth.odd_generator), key=np.real).imag
    for omega in (line + 1e-5, -line + 1e-5, 0.7):
        expected = dense_emission(system, c[1].T, omega)
        found = truth.emission(truth.lowering(1).conj(), omega)
        assert found == pytest.approx(expected, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_the_spectrum_of_a_hot_cluster_agrees_with_dense_matrices(seed):
    truth = stationary_families.hot_cluster(np.random.default_rng(seed), 4).truth
    system, c = dense_wire(truth.wire)
    z = np.eye(16) - 2 * c[0].T @ c[0]
    for omega in (1e-4, 0.7):
        assert truth.z_spectrum(0, omega) == pytest.approx(dense_emission(system, z, omega))
