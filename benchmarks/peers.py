"""The benchmark chain in TeNPy, quimb and QuTiP, each used as an expert would.

The tensor-network peers work on the vectorized chain in the real Pauli basis. They evolve the
state forward to t₁ and the later detector backward, so one run gives every lag. Each function
returns K(z_s at t₁, z_s at t₁ + lag) for the middle site s, set-up included.
"""

import logging
import warnings

import numpy as np
from scipy.linalg import expm

DECAY, MEASUREMENT, FIELD = 0.1, 0.05, 0.15
COUPLINGS = (0.25, 0.25, 0.125)

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
LOWER = np.array([[0, 0], [1, 0]])


def _in_pauli_basis(action, basis):
    return np.array([[np.trace(p @ action(q)).real / len(p) for q in basis] for p in basis])


def _bond_generators(n):
    one, x, _, z = PAULI

    def on_site(rho):
        total = -1j * FIELD * (x @ rho - rho @ x)
        for c in (DECAY**0.5 * LOWER, MEASUREMENT**0.5 * z):
            loss = c.conj().T @ c
            total += c @ rho @ c.conj().T - (loss @ rho + rho @ loss) / 2
        return total

    h = sum(j * np.kron(p, p) for j, p in zip(COUPLINGS, PAULI[1:], strict=True))
    pairs = [np.kron(p, q) for p in PAULI for q in PAULI]
    bond = _in_pauli_basis(lambda rho: -1j * (h @ rho - rho @ h), pairs)
    site, unit = _in_pauli_basis(on_site, PAULI), np.eye(len(one) ** 2)
    shares = [1.0] + [0.5] * (n - 2) + [1.0]
    return [
        bond + shares[i] * np.kron(site, unit) + shares[i + 1] * np.kron(unit, site)
        for i in range(n - 1)
    ]


def _insertion():
    z = MEASUREMENT**0.5 * PAULI[3]
    return _in_pauli_basis(lambda rho: (z @ rho + rho @ z) / 2, PAULI)


def _product_vectors(n):
    """The Néel state and the later detector, scaled so that their overlap is the trace."""
    state = [np.array([1.0, 0, 0, (-1) ** i]) for i in range(n)]
    observable = [np.eye(4)[0] for _ in range(n)]
    observable[n // 2] = _insertion()[0]
    return state, observable


def tenpy_curve(n, t1, lags, dt, cutoff, order="4_opt"):
    from tenpy.algorithms.tebd import TEBDEngine
    from tenpy.linalg import np_conserved as npc
    from tenpy.models.lattice import Chain
    from tenpy.models.model import NearestNeighborModel
    from tenpy.networks.mps import MPS
    from tenpy.networks.site import Site

    logging.getLogger("tenpy").setLevel(logging.ERROR)
    site = Site(npc.LegCharge.from_trivial(4))
    lattice = Chain(n, site, bc="open", bc_MPS="finite")
    legs = [site.leg, site.leg, site.leg.conj(), site.leg.conj()]

    def evolver(vectors, generators):
        # TeNPy's imaginary step is exp(−dt·H), which keeps everything real with H = −𝓛.
        bonds = [
            npc.Array.from_ndarray(-g.reshape(4, 4, 4, 4), legs, labels=["p0", "p1", "p0*", "p1*"])
            for g in generators
        ]
        norms = [np.linalg.norm(vector) for vector in vectors]
        tensors = [(v / norm).reshape(4, 1, 1) for v, norm in zip(vectors, norms, strict=True)]
        psi = MPS.from_Bflat([site] * n, tensors, unit_cell_width=n)
        psi.norm = np.prod(norms)
        truncation = {"chi_max": 2000, "svd_min": 1e-14, "trunc_cut": cutoff}
        model = NearestNeighborModel(lattice, [None, *bonds])
        engine = TEBDEngine(psi, model, {"trunc_params": truncation, "max_trunc_err": None})
        engine.options.touch("max_trunc_err")
        engine._calc_U_bond = lambda i, step, *_: _tenpy_gate(npc, legs, generators, i, step)

        def advance(duration):
            steps = int(np.ceil(duration / dt - 1e-9))
            for _ in range(steps):
                engine.calc_U(order, duration / steps, type_evo="imag")
                engine.evolve(1, duration / steps)
                psi.canonical_form(renormalize=False)
            return psi

        return advance

    state, observable = _product_vectors(n)
    generators = _bond_generators(n)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rho = evolver(state, generators)(t1)
        trace = evolver([np.eye(4)[0]] * n, generators)(0).overlap(rho)
        insertion = npc.Array.from_ndarray(_insertion(), legs[1:3], labels=["p", "p*"])
        rho.apply_local_op(n // 2, insertion, unitary=False, renormalize=False)
        backward = evolver(observable, [g.T for g in generators])
        return np.array([backward(step).overlap(rho) / trace for step in np.diff([0, *lags])]).real


def _tenpy_gate(npc, legs, generators, bond, step):
    """TeNPy's own bond exponential, kept real."""
    if bond == 0:
        return None
    gate = expm(step * generators[bond - 1]).reshape(4, 4, 4, 4)
    return npc.Array.from_ndarray(gate, legs, labels=["p0", "p1", "p0*", "p1*"])


def quimb_curve(n, t1, lags, dt, cutoff):
    """Gates in canonical gauge, with Suzuki's fourth-order scheme as in quimb's own TEBD."""
    import quimb.tensor as qtn

    outer = 1 / (4 - 4 ** (1 / 3))
    stages = [outer, outer, 1 - 4 * outer, outer, outer]
    halves = np.convolve(stages, [0.5, 0.5])
    layers = [(0, halves[0])]
    for stage, half in zip(stages, halves[1:], strict=True):
        layers += [(1, stage), (0, half)]

    def evolver(vectors, generators):
        psi, info, gates = qtn.MPS_product_state(vectors), {"cur_orthog": "calc"}, {}

        def advance(duration):
            steps = int(np.ceil(duration / dt - 1e-9))
            for parity, fraction in layers * steps:
                for i in range(parity, n - 1, 2)[:: -1 if parity else 1]:
                    key = (min(i, 1) + (i == n - 2), fraction * duration / steps)
                    if key not in gates:
                        gates[key] = expm(key[1] * generators[i])
                    psi.gate_with_auto_swap_(
                        gates[key], (i, i + 1), info=info, cutoff=cutoff**2, cutoff_mode="rsum2"
                    )
            return psi

        return advance

    state, observable = _product_vectors(n)
    generators = _bond_generators(n)
    rho = evolver(state, generators)(t1)
    rho = rho.gate(_insertion() / (qtn.MPS_product_state([np.eye(4)[0]] * n) @ rho), n // 2, True)
    backward = evolver(observable, [g.T for g in generators])
    return np.array([backward(step) @ rho for step in np.diff([0, *lags])])


def qutip_curve(n, t1, lags, rtol, atol, method="adams", matrix_form=False):
    """One solver, run to t₁ and then on from the state with the insertion applied."""
    import qutip

    def at(operator, site):
        return qutip.expand_operator(operator, [2] * n, site).to("csr")

    paulis = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
    bond = sum(j * qutip.tensor(p, p) for j, p in zip(COUPLINGS, paulis, strict=True))
    hamiltonian = sum(at(bond, [i, i + 1]) for i in range(n - 1))
    hamiltonian += sum(at(FIELD * paulis[0], i) for i in range(n))
    detectors = [at(MEASUREMENT**0.5 * paulis[2], i) for i in range(n)]
    jumps = [at(DECAY**0.5 * qutip.sigmam(), i) for i in range(n)] + detectors
    options = {"rtol": rtol, "atol": atol, "normalize_output": False, "method": method}
    solver = qutip.MESolver(hamiltonian, jumps, options=options | {"matrix_form": matrix_form})
    rho = solver.run(qutip.basis([2] * n, [i % 2 for i in range(n)]).proj(), [0, t1]).final_state
    z = detectors[n // 2]
    return np.real(solver.run((z @ rho + rho @ z) / 2, lags, e_ops=[z]).expect[0])
