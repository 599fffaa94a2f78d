"""Structure factors of the short families, with their true values."""

import dense
import families
import numpy as np
import units
from chain_case import pick
from questions import Question, asking
from scipy import linalg, sparse


def _operator_probes(case, rng):
    """Return the operators, the map that acts first, the rows that read, and whether it is odd."""
    s = case.lattice
    name = pick(rng, [case.emitter, "Z" if case.emitter == "Sm" else "number"])
    probes = [s(name, site) for site in range(s.n)]
    if rng.random() < 0.5:
        probes = [probe.dag() for probe in probes]
    middle = probes[s.n // 2].matrix
    first = dense.sandwich(middle, dense.identity_like(middle))
    readings = np.array([probe.matrix.conj().toarray().ravel() for probe in probes])
    return [probe.operator for probe in probes], first, readings, name == "fermion"


def _signal_probes(case, rng):
    names = [str(name) for name in rng.choice(list("ab"), rng.integers(1, 4))]
    insertions = [case.truth.detectors[name].derivative(1) for name in names]
    readings = np.array([case.truth.trace @ insertion for insertion in insertions])
    return names, insertions[len(names) // 2], readings, False


def _odd_jumps(truth):
    """Between two odd operators, the term cρc† of each odd jump has the opposite sign."""
    return sum(dense.sandwich(c, c.conj().T) for c in [*truth.dissipators, truth.detectors["n"].c])


def _windowed(case, source, readings, odd, omega, broadening):
    """The transforms, as the solution of one differential equation for the state and for them."""
    truth, size = case.truth, len(source)
    flipped = 2 * _odd_jumps(truth) if odd else sparse.csr_array((size, size))

    def slope(time, both):
        vector = both[:size]
        window = np.exp(1j * omega * time - (broadening * time) ** 2 / 2)
        change = truth.liouvillian(time) @ vector - flipped @ vector
        return np.concatenate([change, np.outer(window, readings @ vector).ravel()])

    start = np.concatenate([source, np.zeros(len(omega) * len(readings))]) + 0j
    return dense.solve(slope, start, 0, 7.5 / broadening)[size:].reshape(len(omega), -1)


def _endless(case, source, readings, odd, omega):
    truth = case.truth
    if not odd:
        return np.array([readings @ truth.integral(source, w) for w in omega])
    generator = (truth.liouvillian() - 2 * _odd_jumps(truth)).toarray()
    one = np.eye(len(source))
    return np.array([readings @ linalg.solve(-generator - 1j * w * one, source) for w in omega])


def structure_factor(case, rng, broadening):
    probes, first, readings, odd = pick(rng, [_operator_probes] * 3 + [_signal_probes])(case, rng)
    k, omega = np.append(0, rng.uniform(-np.pi, np.pi, 3)), np.append(0, rng.uniform(-4, 4, 6))
    source = first @ case.rho.ravel()
    source = source - (case.truth.trace @ source) * case.rho.ravel()
    if broadening:
        transforms = _windowed(case, source, readings, odd, omega, broadening)
    else:
        transforms = _endless(case, source, readings, odd, omega)
    phases = np.exp(-1j * np.outer(k, np.arange(len(probes)) - len(probes) // 2))
    ask = asking(units.structure_factor, case, probes, k[:, None], omega, broadening)
    return Question(ask, 2 * (phases @ transforms.T).real, known_to=1e-10)


def plan(seed):
    """Return the fields of a `parts.Plan`."""
    rng = np.random.default_rng([seed, 23])
    family = families.FAMILIES[seed % len(families.FAMILIES)]
    stationary = family is not families.driven and rng.random() < 0.3
    broadening = pick(rng, [0, 0, 0.1, 1] if stationary else [0.3, 0.5, 1, 1, 3])
    size = 4 if stationary else pick(rng, [4, 4, 5, 5])
    rtol = pick(rng, [1e-2, 1e-3, 1e-3, 1e-4])

    def question(unit):
        case = families.build(family, rng, size, 0.5 if stationary else 0.0, unit)
        if stationary:
            case.state = None
            case.rho = case.truth.steady()
        return structure_factor(case, rng, broadening)

    sites = families.BOSON_MODES[size] if family is families.bosons else size
    return family.__name__, "structure_factor", sites, rtol, question
