"""Seeded random models, each written twice: for the package and as dense matrices."""

from dataclasses import dataclass
from functools import reduce
from math import prod

import dense
import numpy as np

import tncorr as tc

SHAPES = [(2, 2, 2), (2, 2, 2), (2, 2, 2, 2), (2, 2, 2, 2), (2, 3, 2), (3, 2, 2), (2, 2), (3,)]


@dataclass
class Case:
    model: tc.Model
    state: object
    truth: dense.System
    rho: np.ndarray
    rng: np.random.Generator


def random_matrix(rng, size):
    matrix = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    return matrix / np.linalg.norm(matrix, 2)


def random_density(rng, size):
    root = random_matrix(rng, size)[:, : rng.integers(1, size + 1)]
    return root @ root.conj().T / np.vdot(root, root).real


def random_case(seed, dims=None, reach=1, driven=False, damping=None):
    """Detectors "a" and "b" are homodyne and "n" counts. Terms span up to `reach` bonds."""
    rng = np.random.default_rng(seed)
    dims = dims or SHAPES[rng.integers(len(SHAPES))]
    n = len(dims)

    def term(sites, strength, hermitian=False):
        matrix = strength * random_matrix(rng, prod(dims[site] for site in sites))
        matrix = (matrix + matrix.conj().T) / 2 if hermitian else matrix
        return tc.op(matrix, *sites), dense.place(matrix, sites, dims)

    def somewhere():
        first = int(rng.integers(n))
        near = [site for site in range(n) if 0 < abs(site - first) <= reach]
        return [first, int(rng.choice(near))] if near and rng.random() < 0.4 else [first]

    def modulate(pair, function):
        if not driven:
            return pair
        return tc.modulated(pair[0], function), lambda t: function(t) * pair[1]

    supports = [[i] for i in range(n)] + [[i, i + 1] for i in range(n - 1)]
    supports += [[i + hop, i] for hop in range(2, reach + 1) for i in range(n - hop)]
    supports += [[1, 0, 2]] * (reach > 1)
    terms = [
        term(sites, rng.uniform(0.2, 1.5) / np.ptp([*sites, sites[0] + 1]), True)
        for sites in supports
    ]
    hamiltonian, matrix = sum(t[0] for t in terms), sum(t[1] for t in terms)
    drive = modulate(term(somewhere(), 1.5, True), lambda t: np.sin(2 * t + 0.4))
    jumps = [term([i], damping or rng.uniform(0.05, 0.7)) for i in range(n)]
    jumps.append(modulate(term(somewhere(), 0.5), lambda t: 1 + 0.5j * t))

    detectors, dense_detectors = {}, {}
    for name in "abn":
        pair = term(somewhere(), rng.uniform(0.3, 0.9))
        c, full = modulate(pair, lambda t: np.exp(1j * t) / (1 + t)) if name == "a" else pair
        efficiency = rng.uniform(0.2, 1)
        if name == "n":
            options, kind = {"dark_rate": rng.choice([0, 0.05])}, tc.PhotonCounter
        else:
            options = {"phase": rng.uniform(0, 6), "gain": rng.choice([1, -2.5])}
            options, kind = options | {"offset": rng.choice([0, 0, 0.3])}, tc.Homodyne
        detectors[name] = kind(c, efficiency, **options)
        dense_detectors[name] = dense.Detector(full, efficiency, **options)

    if rng.random() < 0.7:
        sites = [random_density(rng, dim) for dim in dims]
        state, rho = tc.product_state(sites), reduce(np.kron, sites)
    else:
        state = rho = random_density(rng, prod(dims))
    model = tc.Model(
        dims,
        hamiltonian=hamiltonian + drive[0],
        dissipators=[jump[0] for jump in jumps],
        detectors=detectors,
    )
    full = (lambda t: matrix + drive[1](t)) if driven else matrix + drive[1]
    truth = dense.System(full, [jump[1] for jump in jumps], dense_detectors)
    return Case(model, state, truth, rho, rng)


def random_filter(rng):
    """A filter, and the same as (h, kinks) for the dense calculation."""
    size, kind = rng.uniform(0.2, 1.2), rng.integers(4)
    if kind == 0:
        return tc.LowPass(2 / size), (lambda age: 2 / size * np.exp(-2 * age / size), [])
    if kind == 1:
        return tc.Boxcar(size), (lambda age: (age < size) / size, [size])
    if kind == 2:
        ages, samples = np.linspace(0, size, 4), rng.normal(size=4)
        return tc.Kernel(samples, size), (lambda age: np.interp(age, ages, samples, right=0), ages)

    def ringing(age):
        return (age <= size) * np.cos(5 * age) * np.exp(-age)

    return tc.Kernel(ringing, size), (ringing, [size])


def without_constants(case):
    """The dense system with no offsets or dark counts, whose values set the tolerance."""
    detectors = {
        name: dense.Detector(d.c, d.efficiency, d.phase, d.gain, 0, d.dark_rate and 0)
        for name, d in case.truth.detectors.items()
    }
    return dense.System(case.truth.hamiltonian, case.truth.dissipators, detectors)
