"""The truth for small systems: the paper's formulas on plain dense matrices.

Nothing here comes from the package. Density matrices are flattened row by row. Operators given as
sparse arrays stay sparse, which takes the same formulas to seven qubits.
"""

from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations, pairwise
from math import factorial, prod

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply


def place(matrix, sites, dims):
    """A matrix on some sites, in the order given, as a matrix on the whole chain."""
    others = [site for site in range(len(dims)) if site not in sites]
    full = np.kron(matrix, np.eye(prod(dims[site] for site in others)))
    order = [*sites, *others]
    back = list(np.argsort(order))
    tensor = full.reshape([dims[site] for site in order] * 2)
    return tensor.transpose(back + [len(dims) + axis for axis in back]).reshape(full.shape)


def sandwich(left, right):
    return sparse.kron(left, right.T, "csr") if sparse.issparse(left) else np.kron(left, right.T)


def identity_like(matrix):
    return (sparse.eye_array if sparse.issparse(matrix) else np.eye)(matrix.shape[0])


def exponential(generator, vector):
    return (
        expm_multiply(generator, vector) if sparse.issparse(generator) else expm(generator) @ vector
    )


def at(value, time):
    return value(time) if callable(value) else value


@dataclass
class Detector:
    c: object
    efficiency: float = 1.0
    phase: float = 0.0
    gain: float = 1.0
    offset: float = 0.0
    dark_rate: float | None = None
    """None for a homodyne detector."""

    def derivative(self, order, time=0.0):
        """That derivative of the generating functional's source term, at j = 0."""
        c = np.exp(-1j * self.phase) * at(self.c, time)
        one = identity_like(c)
        unit = sandwich(one, one)
        if self.dark_rate is not None:
            return self.efficiency * sandwich(c, c.conj().T) + self.dark_rate * unit
        if order == 1:
            plus = sandwich(c, one) + sandwich(one, c.conj().T)
            return self.gain * plus / 2 + self.offset * unit
        return unit * (self.gain**2 / (4 * self.efficiency) if order == 2 else 0)


@dataclass
class System:
    """Each operator is a matrix, or a function of time that gives one."""

    hamiltonian: object
    dissipators: list = field(default_factory=list)
    detectors: dict = field(default_factory=dict)

    def __post_init__(self):
        self.jumps = [*self.dissipators, *(detector.c for detector in self.detectors.values())]
        self.driven = any(map(callable, [self.hamiltonian, *self.jumps]))

    def liouvillian(self, time=0.0):
        h, jumps = at(self.hamiltonian, time), [at(c, time) for c in self.jumps]
        drift, one = -1j * h - sum(c.conj().T @ c for c in jumps) / 2, identity_like(h)
        total = sandwich(drift, one) + sandwich(one, drift.conj().T)
        return total + sum(sandwich(c, c.conj().T) for c in jumps)

    def propagate(self, vector, start, stop):
        if not self.driven:
            return exponential((stop - start) * self.liouvillian(), vector)
        return solve(lambda t, y: self.liouvillian(t) @ y, vector, start, stop)

    def evolve(self, rho, start, stop):
        return self.propagate(rho.ravel().astype(complex), start, stop).reshape(rho.shape)

    def sharp(self, rho, legs):
        """Legs are (name, time); of equal times the first written is the earlier."""
        vector, now = rho.ravel().astype(complex), 0.0
        for name, time in sorted(legs, key=lambda leg: leg[1]):
            vector = self.detectors[name].derivative(1, time) @ self.propagate(vector, now, time)
            now = time
        return vector.reshape(rho.shape).trace().real

    def filtered(self, rho, legs, start=0.0):
        """Legs are (name, time, h, kinks of h); a sharp leg has h = None.

        One vector for each subset of the legs holds that derivative of the functional.
        """
        everyone = range(len(legs))
        subsets = [frozenset(s) for k in range(len(legs) + 1) for s in combinations(everyone, k)]
        index = {subset: position for position, subset in enumerate(subsets)}
        sharp = {leg for leg in everyone if legs[leg][2] is None}
        blocks = [s for s in subsets if len({legs[leg][0] for leg in s}) == 1]
        generator = None if self.driven else self.liouvillian()

        def sourced(time, middle, vectors, chosen):
            change = np.zeros_like(vectors)
            for block in chosen:
                weights = [(legs[leg][1], legs[leg][2]) for leg in block - sharp]
                weight = prod(h(t - time) * (h(t - middle) != 0) * (middle < t) for t, h in weights)
                if weight:
                    matrix = self.detectors[legs[min(block)][0]].derivative(len(block), time)
                    for subset in subsets:
                        if block <= subset:
                            change[index[subset]] += weight * (
                                matrix @ vectors[index[subset - block]]
                            )
            return change

        vectors = np.zeros((len(subsets), rho.size), dtype=complex)
        vectors[0] = rho.ravel()
        edges = {start} | {
            t - age for _, t, _, kinks in legs for age in [0, *kinks] if t - age > start
        }
        smooth = [block for block in blocks if not block & sharp]
        for begin, end in pairwise(sorted(edges)):

            def slope(time, flat, begin=begin, end=end):
                stack, margin = flat.reshape(len(subsets), -1), 1e-13 * (end - begin)
                inside = min(max(time, begin + margin), end - margin)
                matrix = self.liouvillian(time) if generator is None else generator
                return (
                    (matrix @ stack.T).T + sourced(inside, (begin + end) / 2, stack, smooth)
                ).ravel()

            vectors = solve(slope, vectors.ravel(), begin, end).reshape(vectors.shape)
            for leg in sorted(leg for leg in sharp if legs[leg][1] == end):
                chosen = [block for block in blocks if block & sharp == {leg}]
                vectors = vectors + sourced(end, end, vectors, chosen)
        return vectors[-1].reshape(rho.shape).trace().real

    def steady(self):
        """The unique steady state."""
        vector = np.linalg.svd(self.liouvillian())[2][-1].conj()
        rho = vector.reshape(int(len(vector) ** 0.5), -1)
        return rho / rho.trace()

    def spectrum(self, a, b, omega):
        rho = self.steady()
        vector, trace = rho.ravel(), np.eye(len(rho)).ravel()
        shifted = self.liouvillian() - np.outer(vector, trace)

        def one_sided(first, second, frequency):
            source = self.detectors[first].derivative(1) @ vector
            source -= (trace @ source) * vector
            solved = np.linalg.solve(-shifted - 1j * frequency * np.eye(len(vector)), source)
            return trace @ self.detectors[second].derivative(1) @ solved

        floor = trace @ self.detectors[a].derivative(2) @ vector * (a == b)
        return np.array([floor + one_sided(a, b, w) + one_sided(b, a, -w) for w in omega])


def cumulant(moment, legs):
    """By the sum over partitions; `moment` takes a list of legs."""

    def partitions(items):
        if not items:
            yield []
            return
        for rest in partitions(items[1:]):
            yield [[items[0]], *rest]
            for k in range(len(rest)):
                yield [*rest[:k], [items[0], *rest[k]], *rest[k + 1 :]]

    return sum(
        (-1) ** (len(parts) - 1) * factorial(len(parts) - 1) * prod(map(moment, parts))
        for parts in partitions(list(legs))
    )


def hermitian_basis(dims):
    """The documented basis of the vectorized chain, one flattened element in each column."""

    def site(d):
        unit = np.eye(d)
        elements = [unit]
        for j, k in combinations(range(d), 2):
            pair = np.outer(unit[j], unit[k])
            elements += [pair + pair.T, -1j * pair + 1j * pair.T]
        elements += [np.diag([1] * k + [-k] + [0] * (d - k - 1)) for k in range(1, d)]
        return [element / np.linalg.norm(element) for element in elements]

    products = reduce(lambda xs, ys: [np.kron(x, y) for x in xs for y in ys], map(site, dims))
    return np.array([element.ravel() for element in products]).T


def solve(slope, vector, start, stop):
    if start == stop:
        return vector
    return solve_ivp(slope, (start, stop), vector, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
