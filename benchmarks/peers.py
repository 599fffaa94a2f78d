"""The benchmark chains in TeNPy, quimb and QuTiP, each used as an expert would.

The tensor-network peers work on the vectorized chain in the real Pauli basis. They evolve the
state forward to t₁ and the later detector backward, so one run gives every lag. Each function
returns K(z_s at t₁, z_s at t₁ + lag) for the middle site s, set-up included. The Heisenberg chain
is at infinite temperature, so it needs only the backward evolution.
"""

import logging
import warnings
from functools import partial, reduce

import numpy as np
from scipy.linalg import expm

DECAY, MEASUREMENT, FIELD = 0.1, 0.05, 0.15
COUPLINGS = (0.25, 0.25, 0.125)

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
LOWER = np.array([[0, 0], [1, 0]])


CHARGED = np.array([PAULI[0], 2**0.5 * LOWER.T, 2**0.5 * LOWER, PAULI[3]])
"""A basis in which Σ Z is a charge. The generator is complex in it."""


def _in_basis(action, basis):
    matrix = [[np.vdot(p, action(q)) / len(p) for q in basis] for p in basis]
    return np.real_if_close(matrix)


def _bond_generators(n, couplings=COUPLINGS, field=FIELD, decay=DECAY, basis=PAULI):
    _, x, _, z = PAULI

    def on_site(rho):
        total = -1j * field * (x @ rho - rho @ x)
        for c in (decay**0.5 * LOWER, MEASUREMENT**0.5 * z):
            loss = c.conj().T @ c
            total += c @ rho @ c.conj().T - (loss @ rho + rho @ loss) / 2
        return total

    h = sum(j * np.kron(p, p) for j, p in zip(couplings, PAULI[1:], strict=True))
    pairs = [np.kron(p, q) for p in basis for q in basis]
    bond = _in_basis(lambda rho: -1j * (h @ rho - rho @ h), pairs)
    site, unit = _in_basis(on_site, basis), np.eye(4)
    shares = [1.0] + [0.5] * (n - 2) + [1.0]
    return [
        bond + shares[i] * np.kron(site, unit) + shares[i + 1] * np.kron(unit, site)
        for i in range(n - 1)
    ]


def _insertion():
    z = MEASUREMENT**0.5 * PAULI[3]
    return _in_basis(lambda rho: (z @ rho + rho @ z) / 2, PAULI)


def _product_vectors(n):
    """The Néel state and the later detector, scaled so that their overlap is the trace."""
    state = [np.array([1.0, 0, 0, (-1) ** i]) for i in range(n)]
    observable = [np.eye(4)[0] for _ in range(n)]
    observable[n // 2] = _insertion()[0]
    return state, observable


def _tenpy_evolver(vectors, generators, dt, truncation, charged=False):
    """A function that advances the vector by some time, and returns it."""
    from tenpy.algorithms.tebd import TEBDEngine
    from tenpy.linalg import np_conserved as npc
    from tenpy.models.lattice import Chain
    from tenpy.models.model import NearestNeighborModel
    from tenpy.networks.mps import MPS
    from tenpy.networks.site import Site

    logging.getLogger("tenpy").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="tenpy")
    n, leg = len(vectors), npc.LegCharge.from_trivial(4)
    if charged:
        leg = npc.LegCharge.from_qflat(npc.ChargeInfo([1]), [0, 1, -1, 0])
    site = Site(leg, sort_charge=False)

    def two_sites(matrix):
        legs, labels = [leg, leg, leg.conj(), leg.conj()], ["p0", "p1", "p0*", "p1*"]
        return npc.Array.from_ndarray(matrix.reshape(4, 4, 4, 4), legs, labels=labels, cutoff=1e-14)

    norms = [np.linalg.norm(vector) for vector in vectors]
    tensors = [(v / norm).reshape(4, 1, 1) for v, norm in zip(vectors, norms, strict=True)]
    psi = MPS.from_Bflat([site] * n, tensors, unit_cell_width=n)
    psi.norm = np.prod(norms)
    # TeNPy's imaginary step is exp(−dt·H), which keeps everything real with H = −𝓛.
    bonds = [None, *(two_sites(-g) for g in generators)]
    model = NearestNeighborModel(Chain(n, site, bc="open", bc_MPS="finite"), bonds)
    options = {"trunc_params": {"chi_max": 2000, "svd_min": 1e-14} | truncation}
    engine = TEBDEngine(psi, model, options | {"max_trunc_err": None, "max_delta_t": 2})
    engine.options.touch("max_trunc_err")
    engine._calc_U_bond = lambda i, h, *_: two_sites(expm(h * generators[i - 1])) if i else None

    def advance(duration):
        steps = int(np.ceil(duration / dt - 1e-9))
        for _ in range(steps):
            engine.calc_U("4_opt", duration / steps, type_evo="imag")
            engine.evolve(1, duration / steps)
            psi.canonical_form(renormalize=False)
        return psi

    return advance


def tenpy_curve(n, t1, lags, dt, cutoff):
    from tenpy.linalg import np_conserved as npc

    (state, observable), generators = _product_vectors(n), _bond_generators(n)
    evolver = partial(_tenpy_evolver, dt=dt, truncation={"trunc_cut": cutoff})
    rho = evolver(state, generators)(t1)
    trace, leg = evolver([np.eye(4)[0]] * n, generators)(0).overlap(rho), rho.sites[0].leg
    insertion = npc.Array.from_ndarray(_insertion(), [leg, leg.conj()], labels=["p", "p*"])
    rho.apply_local_op(n // 2, insertion, unitary=False, renormalize=False)
    backward = evolver(observable, [g.T for g in generators])
    return np.array([backward(step).overlap(rho) / trace for step in np.diff([0, *lags])]).real


def tenpy_heisenberg(n, lags, dt, cutoff, bond, charged):
    generators = _bond_generators(n, (0.25,) * 3, 0, 0, CHARGED if charged else PAULI)
    truncation = {"trunc_cut": cutoff, "chi_max": bond}
    evolver = partial(_tenpy_evolver, _product_vectors(n)[1], generators, dt, truncation, charged)
    start, advance = evolver()(0), evolver()
    return np.array([start.overlap(advance(step)) for step in np.diff([0, *lags])]).real


def _quimb_evolver(vectors, generators, dt, cutoff, bond=None):
    """Gates in canonical gauge, with Suzuki's fourth-order scheme as in quimb's own TEBD."""
    import quimb.tensor as qtn

    n, outer = len(vectors), 1 / (4 - 4 ** (1 / 3))
    stages = [outer, outer, 1 - 4 * outer, outer, outer]
    halves = np.convolve(stages, [0.5, 0.5])
    layers = [(0, halves[0])]
    for stage, half in zip(stages, halves[1:], strict=True):
        layers += [(1, stage), (0, half)]
    psi, info, gates = qtn.MPS_product_state(vectors), {"cur_orthog": "calc"}, {}
    options = {"info": info, "cutoff": cutoff**2, "cutoff_mode": "rsum2", "max_bond": bond}
    # Singular vectors from the Gram matrix are faster than from an SVD.
    options["method"] = "svd:eig"

    def advance(duration):
        steps = int(np.ceil(duration / dt - 1e-9))
        for parity, fraction in layers * steps:
            for i in range(parity, n - 1, 2)[:: -1 if parity else 1]:
                key = (min(i, 1) + (i == n - 2), fraction * duration / steps)
                if key not in gates:
                    gates[key] = expm(key[1] * generators[i])
                psi.gate_with_auto_swap_(gates[key], (i, i + 1), **options)
        return psi

    return advance


def quimb_curve(n, t1, lags, dt, cutoff):
    import quimb.tensor as qtn

    (state, observable), generators = _product_vectors(n), _bond_generators(n)
    rho = _quimb_evolver(state, generators, dt, cutoff)(t1)
    rho = rho.gate(_insertion() / (qtn.MPS_product_state([np.eye(4)[0]] * n) @ rho), n // 2, True)
    backward = _quimb_evolver(observable, [g.T for g in generators], dt, cutoff)
    return np.array([backward(step) @ rho for step in np.diff([0, *lags])])


def quimb_heisenberg(n, lags, dt, cutoff, bond):
    observable, generators = _product_vectors(n)[1], _bond_generators(n, (0.25,) * 3, 0, 0)
    advance, values = _quimb_evolver(observable, generators, dt, cutoff, bond), []
    for step in np.diff([0, *lags]):
        psi = advance(step).copy()
        psi.permute_arrays("lrp")
        values.append(reduce(np.dot, map(np.dot, psi.arrays, observable)))
    return np.array(values)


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
