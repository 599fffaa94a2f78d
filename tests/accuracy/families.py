"""Seeded families of physical models, each written twice: for the package and as matrices.

Every model has the homodyne detectors "a" and "b" and the counter "n".
"""

from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations, pairwise

import dense
import numpy as np
from scipy import sparse
from sparse_truth import Detector, Truth
from units import Drive, Experiment

import tncorr as tc

QUBIT = {
    "X": [[0, 1], [1, 0]],
    "Y": [[0, -1j], [1j, 0]],
    "Z": [[1, 0], [0, -1]],
    "Sp": [[0, 1], [0, 0]],
    "Sm": [[0, 0], [1, 0]],
}


@dataclass(frozen=True)
class Twice:
    """An operator of the package, and its matrix."""

    operator: tc.Operator
    matrix: sparse.sparray
    __array_ufunc__ = None

    def __add__(self, other):
        if other == 0:
            return self
        return Twice(self.operator + other.operator, self.matrix + other.matrix)

    __radd__ = __add__

    def __mul__(self, other):
        return Twice(self.operator * other.operator, self.matrix @ other.matrix)

    def __rmul__(self, number):
        return Twice(number * self.operator, number * self.matrix)

    def dag(self):
        return Twice(self.operator.dag(), self.matrix.conj().T)

    def plus_adjoint(self):
        return self + self.dag()


@dataclass
class Lattice:
    """The random numbers and the sites from which a family builds its model."""

    rng: np.random.Generator
    n: int
    least_damping: float
    """Steady states are only asked of models that relax within reach."""
    levels: int = 2

    def __call__(self, name, site):
        dims, lower = [self.levels] * self.n, np.diag(np.arange(1, self.levels) ** 0.5, 1)
        local = (QUBIT | {"destroy": lower, "fermion": lower, "number": lower.T @ lower})[name]
        matrix = dense.place(np.array(local, dtype=complex), [site], dims)
        for earlier in range(site if name == "fermion" else 0):
            matrix = matrix @ dense.place(np.array(QUBIT["Z"]), [earlier], dims)
        return Twice(getattr(tc, name)(site), sparse.csr_array(matrix))

    @property
    def bonds(self):
        return list(pairwise(range(self.n)))

    def between(self, low, high):
        """Uniform in the logarithm."""
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def site(self):
        return int(self.rng.integers(self.n))

    def field(self, name, strengths):
        return sum(float(h) * self(name, i) for i, h in enumerate(strengths * np.ones(self.n)))

    def exchange(self, bonds, strengths):
        return sum(
            float(strength) * self(name, i) * self(name, j)
            for i, j in bonds
            for name, strength in zip("XYZ", strengths, strict=True)
        )

    def hopping(self, name, bonds, amplitude):
        return sum(
            (amplitude * self(name, i).dag() * self(name, j)).plus_adjoint() for i, j in bonds
        )

    def damping(self, name, low, high):
        rate = self.between(max(low, self.least_damping), max(high, 2 * self.least_damping))
        return [rate**0.5 * self(name, i) for i in range(self.n)]


@dataclass
class Physics:
    """What a family states. Detectors watch the operator named `emitter`, or a Pauli matrix."""

    hamiltonian: Twice
    dissipators: list
    emitter: str = "Sm"
    starts: tuple = ("alternating", "aligned", "tilted", "warm", "entangled")
    drive: tuple | None = None
    detectors: dict = field(default_factory=dict)


def pumped(s):
    """A hot state that the pump polarises."""
    hamiltonian = s.exchange(s.bonds, [1, 1, s.rng.uniform(-1.5, 1.5)])
    hamiltonian = s.between(0.2, 1) * hamiltonian + s.field("X", s.between(0.03, 0.6))
    ends = [s.between(0.5, 1.5) * s("Sp", 0), s.between(0.5, 1.5) * s("Sm", s.n - 1)]
    everywhere = s.damping("Sp", 0.3, 3)
    return Physics(hamiltonian, [ends, everywhere][s.rng.random() < 0.7], starts=("mixed", "warm"))


def weakly_damped(s):
    hamiltonian = s.exchange(
        s.bonds, s.rng.uniform(-0.7, 0.7, 3) * (s.rng.random(3) < [0.6, 0.6, 1])
    )
    hamiltonian += s.field("X", s.rng.uniform(0.1, 1)) + s.field("Z", s.rng.uniform(-0.5, 0.5))
    return Physics(hamiltonian, s.damping("Sm", 1e-3, 3e-2))


def disordered(s):
    fields = s.between(0.5, 5) * s.rng.uniform(-1, 1, s.n)
    hamiltonian = sum(s.exchange([bond], [s.rng.uniform(0.15, 0.6)] * 3) for bond in s.bonds)
    hamiltonian += s.field("Z", fields) + s.field("X", s.between(0.05, 0.5))
    return Physics(hamiltonian, s.damping("Sm", 0.01, 0.3))


def ring(s):
    bonds = [*s.bonds, (s.n - 1, 0)]
    hamiltonian = s.hopping("Sm", bonds, complex(np.exp(1j * s.rng.uniform(0, 1))) * 0.6)
    hamiltonian += s.exchange(bonds, [0, 0, s.rng.uniform(-0.5, 0.5)])
    return Physics(hamiltonian + s.field("X", s.rng.uniform(0.1, 0.6)), s.damping("Sm", 0.02, 0.5))


def long_range(s):
    power = s.rng.choice([1.5, 3, 6])
    hamiltonian = sum(
        s.exchange([(i, j)], [0, 0, 0.7 / (j - i) ** power]) for i, j in combinations(range(s.n), 2)
    )
    return Physics(hamiltonian + s.field("X", s.rng.uniform(0.2, 1)), s.damping("Sm", 0.02, 0.5))


def blockade(s):
    strength, reach = s.between(4, 20), s.rng.choice([1, 1, 2])
    hamiltonian = sum(
        strength / (j - i) ** 6 * s("number", i) * s("number", j)
        for i, j in combinations(range(s.n), 2)
        if j - i <= reach
    )
    hamiltonian += s.field("X", s.rng.uniform(0.3, 1)) + s.field("number", s.rng.uniform(-1, 1))
    return Physics(
        hamiltonian, s.damping("destroy", 0.01, 0.3), "destroy", ("alternating", "aligned")
    )


def zeno(s):
    hamiltonian = s.exchange(s.bonds, [0.5, 0.5, s.rng.uniform(0, 0.5)])
    hamiltonian += s.field("X", s.rng.uniform(0.1, 1))
    strength, watched = s.between(2, 20) ** 0.5, s.site()
    others = [i for i in range(s.n) if i != watched and s.rng.random() < 0.6]
    dissipators = [strength * s("Z", i) for i in others] + s.damping("Sm", 0.01, 0.2)
    return Physics(
        hamiltonian, dissipators, detectors={"a": (strength * s("Z", watched), strength)}
    )


BOSON_MODES = {4: 3, 5: 3, 6: 3, 7: 4}
"""So many modes of three levels take the place of a number of qubits."""


def bosons(s):
    s.n = BOSON_MODES[s.n]
    s.levels = 3
    a = [s("destroy", i) for i in range(s.n)]
    hamiltonian = s.hopping("destroy", s.bonds, s.rng.uniform(0.2, 0.8))
    hamiltonian += s.between(0.2, 3) * sum(x.dag() * x.dag() * x * x for x in a)
    hamiltonian += s.between(0.05, 0.7) * a[0].plus_adjoint() + s.field(
        "number", s.rng.uniform(-1, 1)
    )
    return Physics(hamiltonian, s.damping("destroy", 0.05, 1), "destroy")


def fermions(s):
    bonds = s.bonds + [(s.n - 1, 0)] * (s.rng.random() < 0.3)
    hamiltonian = s.hopping("fermion", bonds, 0.7) + s.field("number", s.rng.uniform(-1, 1, s.n))
    hamiltonian += s.rng.uniform(0, 2) * sum(s("number", i) * s("number", j) for i, j in bonds)
    source = s.between(0.4, 1.2) * s("fermion", 0).dag()
    dissipators = [source, *s.damping("fermion", 0.02, 0.4)]
    return Physics(hamiltonian, dissipators, "fermion", ("alternating", "aligned", "mixed"))


def driven(s):
    frequency, width = s.between(1, 8), s.between(0.1, 0.6)
    shapes = [lambda t: np.cos(frequency * t), lambda t: 2 * np.exp(-(((t - 1) / width) ** 2))]
    hamiltonian = s.exchange(s.bonds, s.rng.uniform(-0.6, 0.6, 3)) + s.field("Z", 0.4)
    drive = s.field("X", s.rng.uniform(0, 1.2, s.n)), shapes[s.rng.integers(2)]
    return Physics(hamiltonian, s.damping("Sm", 0.01, 0.5), drive=drive)


FAMILIES = [
    pumped,
    weakly_damped,
    disordered,
    ring,
    long_range,
    blockade,
    zeno,
    bosons,
    fermions,
    driven,
]


@dataclass
class Case:
    """A model and a state for the package, the same for the truth, and the sites' operators."""

    experiment: Experiment
    state: object
    truth: Truth
    rho: np.ndarray
    lattice: Lattice
    emitter: str
    scales: dict


def build(family, rng, n, least_damping=0.0, unit=1.0):
    s = Lattice(rng, n, least_damping)
    physics, detectors, twins = family(s), {}, {}
    # A fermion's quadrature is odd, and so has no mean: its detectors watch the density.
    choices = {"Sm": ["X", "Z", "Z", "Sm"], "destroy": ["destroy", "number"], "fermion": ["number"]}
    for name in "ab":
        size, kind = s.between(0.05, 0.7), str(rng.choice(choices[physics.emitter]))
        c, size = physics.detectors.get(name, (size / (s.levels - 1) * s(kind, s.site()), size))
        phase = rng.uniform(0, 6) * (kind in ("Sm", "destroy") and name not in physics.detectors)
        options = {"efficiency": rng.uniform(0.3, 1), "phase": phase, "gain": 1 / size}
        detectors[name], twins[name] = (
            tc.Homodyne(c.operator, **options),
            Detector(c.matrix, **options),
        )
    c, efficiency = s.between(0.3, 0.7) * s(physics.emitter, s.site()), rng.uniform(0.3, 1)
    detectors["n"] = tc.PhotonCounter(c.operator, efficiency)
    twins["n"] = Detector(c.matrix, efficiency, dark_rate=0.0)

    operator_drive = matrix_drive = None
    if physics.drive:
        term, shape = physics.drive
        operator_drive = Drive(term.operator, shape)
        matrix_drive = Drive(term.matrix, shape)
    jumps = [c.operator for c in physics.dissipators]
    experiment = Experiment(
        [s.levels] * s.n, physics.hamiltonian.operator, jumps, detectors, operator_drive, unit
    )
    truth = Truth(
        physics.hamiltonian.matrix, [c.matrix for c in physics.dissipators], twins, matrix_drive
    )
    state, rho = _start(s, rng.choice(physics.starts))
    norms = {name: np.linalg.norm(twin.c.toarray(), 2) for name, twin in twins.items()}
    scales = {name: twins[name].gain * norms[name] for name in "ab"}
    scales["n"] = efficiency * norms["n"] ** 2
    return Case(experiment, state, truth, rho, s, physics.emitter, scales)


def _start(s, kind):
    def ket(size):
        vector = s.rng.normal(size=size) + 1j * s.rng.normal(size=size)
        return vector / np.linalg.norm(vector)

    def projector(vector):
        return np.outer(vector, vector.conj())

    basis, level = np.eye(s.levels), s.rng.integers(2)
    if kind == "entangled":
        vector = reduce(
            np.kron, [ket(s.levels**2) for _ in range(s.n // 2)] + [basis[0]] * (s.n % 2)
        )
        return vector, projector(vector)
    sites = {
        "alternating": [projector(basis[(level + i) % 2]) for i in range(s.n)],
        "aligned": [projector(basis[level])] * s.n,
        "tilted": [projector(ket(s.levels))] * s.n,
        "warm": [0.3 * projector(ket(s.levels)) + 0.7 * basis / s.levels for _ in range(s.n)],
        "mixed": [basis / s.levels] * s.n,
    }[kind]
    return tc.product_state(sites), reduce(np.kron, sites)
