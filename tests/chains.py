"""The models for which reference values are known."""

from itertools import pairwise
from math import sqrt

import numpy as np
from scipy import sparse
from scipy.linalg import solve_continuous_lyapunov
from scipy.sparse.linalg import expm_multiply, spsolve

import tncorr as tc
from tncorr import Sm, Sp, X, Y, Z, create, destroy, number


def paper_qubit(efficiency=1.0):
    return tc.Model(
        1,
        detectors={
            "x": tc.Homodyne(sqrt(0.5) * X(0), efficiency),
            "m": tc.Homodyne(Sm(0), efficiency),
        },
    )


def four_qubits(extra=0):
    bonds = sum(
        0.5 * X(i) * X(i + 1) + 0.3 * Y(i) * Y(i + 1) + 0.2 * Z(i) * Z(i + 1) for i in range(3)
    )
    return tc.Model(
        4,
        hamiltonian=bonds + 0.4 * sum(X(i) for i in range(4)) + 0.25 * Y(1) + extra,
        dissipators=[0.3 * Sm(i) for i in range(4)],
        detectors={
            "a": tc.Homodyne((0.5 + 0.3j) * Sm(1), 0.7),
            "b": tc.Homodyne(0.6 * Z(2) * Z(3), 0.4),
            "n": tc.PhotonCounter(0.8 * Sm(0), 0.5, dark_rate=0.02),
        },
    )


def mixed_dimensions():
    hopping = 0.4 * Sp(0) * destroy(1) + 0.3 * destroy(1) * create(2)
    return tc.Model(
        [2, 4, 3],
        hamiltonian=0.5 * Z(0) + 1.1 * number(1) + hopping + hopping.dag() + 0.25 * number(2) ** 2,
        dissipators=[0.2 * Sm(0)],
        detectors={"a": tc.Homodyne(sqrt(0.5) * destroy(2), 0.8)},
    )


def xxz(n, unit=1.0):
    bonds = sum(
        0.25 * X(i) * X(i + 1) + 0.25 * Y(i) * Y(i + 1) + 0.125 * Z(i) * Z(i + 1)
        for i in range(n - 1)
    )
    return tc.Model(
        n,
        hamiltonian=unit * (bonds + 0.15 * sum(X(i) for i in range(n))),
        dissipators=[sqrt(0.1 * unit) * Sm(i) for i in range(n)],
        detectors={f"z{i}": tc.Homodyne(sqrt(0.05 * unit) * Z(i), 0.6) for i in range(n)},
    )


def neel(n):
    return tc.product_state(("01" * n)[:n])


def monitored_xx(n, coupling, rate, dissipators=()):
    return tc.Model(
        n,
        hamiltonian=coupling * sum(X(i) * X(i + 1) + Y(i) * Y(i + 1) for i in range(n - 1)),
        dissipators=dissipators,
        detectors={f"z{i}": tc.Homodyne(sqrt(rate) * Z(i)) for i in range(n)},
    )


def monitored_xx_spectrum(n, coupling, rate, site, omega):
    """Of one detector at infinite temperature, from the closed equations of free fermions."""
    hopping, unit = 2 * coupling * (np.eye(n, k=1) + np.eye(n, k=-1)), np.eye(n)
    generator = -1j * (sparse.kron(hopping, unit) - sparse.kron(unit, hopping))
    # The outer product damps the conserved total, of which the start has none.
    total = sparse.csr_array(unit.reshape(1, -1))
    generator -= sparse.diags(4 * rate * (1 - unit.ravel())) + total.T @ total
    start = (np.diag(unit[site]) - unit / n).ravel()
    solved = [spsolve((-generator - 1j * w * sparse.eye(n * n)).tocsc(), start) for w in omega]
    return 2 * rate * np.real(solved)[:, site * (n + 1)] + 0.25


def monitored_xx_decay(n, coupling, rate, duration, points):
    """The middle detector's autocorrelation at infinite temperature, likewise."""
    hopping, unit = 2 * coupling * (np.eye(n, k=1) + np.eye(n, k=-1)), np.eye(n)
    generator = -1j * (sparse.kron(hopping, unit) - sparse.kron(unit, hopping))
    generator -= sparse.diags(4 * rate * (1 - unit.ravel()))
    spread = expm_multiply(generator.tocsc(), np.diag(unit[n // 2]).ravel(), 0, duration, points)
    return rate * spread[:, n // 2 * (n + 1)].real


def hot_heisenberg(n, rate, lags, rtol):
    """The same for a Heisenberg chain, by the package."""
    bonds = sum(0.25 * p(i) * p(i + 1) for i in range(n - 1) for p in (X, Y, Z))
    detectors = {f"z{i}": tc.Homodyne(sqrt(rate) * Z(i)) for i in range(n)}
    model, z = tc.Model(n, hamiltonian=bonds, detectors=detectors), f"z{n // 2}"
    return tc.correlator(model, tc.maximally_mixed(n), (z, 0), (z, lags), rtol=rtol)


HOT_HEISENBERG = 0.05 * np.array([1, 0.14422, 0.10055, 0.08, 0.0685])
"""At the rate 0.05 and the lags 0, 5, … 20; from a plain TEBD, converged in its bond dimension."""


def blockaded(n, interaction):
    up = [Sp(i) * Sm(i) for i in range(n)]
    h = sum(0.5 * X(i) for i in range(n)) + interaction * sum(a * b for a, b in pairwise(up))
    return tc.Model(n, hamiltonian=h, detectors={"n": tc.PhotonCounter(0.5 * Sm(n // 2))})


def boundary_driven(n, strength=1.0, bias=0.4, rate=0.25):
    low, high = sqrt(2 * strength * (1 - bias)), sqrt(2 * strength * (1 + bias))
    baths = [low * Sp(0), high * Sm(0), high * Sp(n - 1), low * Sm(n - 1)]
    return monitored_xx(n, 1.0, rate, baths)


def boundary_driven_profile(n, strength=1.0, bias=0.4, rate=0.25):
    """The mean signals of that chain, from Žnidarič, arXiv:1005.1271."""
    slope = bias / (strength + 1 / strength + (n - 1) * rate)
    steps = 1 / strength + strength * np.r_[0, np.ones(n - 2), 2] + 2 * rate * np.arange(n)
    return sqrt(rate) * (slope * steps - bias)


def pumped_heisenberg(n):
    bonds = sum(X(i) * X(i + 1) + Y(i) * Y(i + 1) + Z(i) * Z(i + 1) for i in range(n - 1))
    drain = {"out": tc.PhotonCounter(sqrt(2) * Sm(n - 1))}
    return tc.Model(n, hamiltonian=bonds, dissipators=[sqrt(2) * Sp(0)], detectors=drain)


def weak_leak(n, up=2e-4, down=6e-4):
    """Only a bath at one end breaks the conservation of Σ Z. Each ⟨Z⟩ ends at the bath's value."""
    chain = monitored_xx(n, 0.25, 0.09)
    h = exchange(pairwise(range(n)), 0.25, 0.2)
    bath = [sqrt(up) * Sp(0), sqrt(down) * Sm(0)]
    return tc.Model(n, hamiltonian=h, dissipators=bath, detectors=chain.detectors)


XY_BATHS = (0.5, 0.3), (0.5, 0.1)
"""The rates down and up, at each end."""


def driven_xy(n, field=0.9, anisotropy=0.5):
    """The XY chain between two baths, from Prosen and Pižorn, arXiv:0805.2878."""
    h = field * sum(map(Z, range(n)))
    for i, j in pairwise(range(n)):
        h += (1 + anisotropy) / 2 * X(i) * X(j) + (1 - anisotropy) / 2 * Y(i) * Y(j)
    baths = []
    for site, (down, up) in zip((0, n - 1), XY_BATHS, strict=True):
        baths += [sqrt(down) * Sm(site), sqrt(up) * Sp(site)]
    return tc.Model(n, hamiltonian=h, dissipators=baths)


def driven_xy_profile(n, field=0.9, anisotropy=0.5):
    """Each ⟨Z⟩ of that chain, from the Lyapunov equation of its Majorana operators."""
    coupling, damping, source = np.zeros((3, 2 * n, 2 * n))
    even = 2 * np.arange(n)
    coupling[even, even + 1] = -2 * field
    coupling[even[1:] - 1, even[1:]] = -1 - anisotropy
    coupling[even[:-1], even[1:] + 1] = 1 - anisotropy
    for k, (down, up) in zip(even[[0, -1]], XY_BATHS, strict=True):
        damping[[k, k + 1], [k, k + 1]] = (down + up) / 2
        source[k, k + 1] = up - down
    covariance = solve_continuous_lyapunov(coupling - coupling.T - damping, source.T - source)
    return np.diag(covariance, 1)[::2]


def ballistic(n):
    """An XX chain between two baths, with counters for both directions at one end."""
    counters = {
        "out": tc.PhotonCounter(sqrt(1.6) * Sm(n - 1)),
        "back": tc.PhotonCounter(sqrt(0.4) * Sp(n - 1)),
    }
    bath = [sqrt(1.5) * Sp(0), sqrt(0.5) * Sm(0)]
    h = exchange(pairwise(range(n)), 0.5)
    return tc.Model(n, hamiltonian=h, dissipators=bath, detectors=counters)


BALLISTIC_CUMULANTS = [0.275, 0.19265625, -0.06163867]
"""Those of the net current. The dense Liouvillian gives the same from 4 sites on."""


def fluorescent_ising(n, coupling=0.5):
    bonds = sum(coupling * Z(i) * Z(i + 1) for i in range(n - 1))
    counters = {f"n{i}": tc.PhotonCounter(Sm(i)) for i in range(n)}
    return tc.Model(n, hamiltonian=bonds + sum(0.75 * X(i) for i in range(n)), detectors=counters)


FLUORESCENT_G2 = [
    [0, 0.0660301, 0.0813329, 0.0696054],
    [0.0915676, 0.0716621, 0.0682388, 0.0692147],
]
"""In its bulk, on one site and on neighbours, at the lags 0, 1, 2 and 4; from a plain TEBD."""


def long_range_ising(n):
    pairs = sum(0.3 * Z(i) * Z(j) / (j - i) ** 1.5 for i in range(n) for j in range(i + 1, n))
    detectors = {f"f{i}": tc.Homodyne(sqrt(0.2) * Sm(i)) for i in range(n)}
    return tc.Model(n, hamiltonian=pairs, detectors=detectors)


def collective(n):
    return tc.Model(
        n,
        hamiltonian=0.5 * sum(X(i) for i in range(n)),
        detectors={"out": tc.Homodyne(sqrt(0.1) * sum(Sm(i) for i in range(n)))},
    )


def exchange(bonds, xy=0.25, zz=0.0):
    return sum(xy * (X(i) * X(j) + Y(i) * Y(j)) + zz * Z(i) * Z(j) for i, j in bonds)


def xxz_on(n, bonds):
    """The benchmark model on any lattice."""
    chain, field = xxz(n), 0.15 * sum(X(i) for i in range(n))
    h = exchange(bonds, 0.25, 0.125) + field
    return tc.Model(n, hamiltonian=h, dissipators=chain.dissipators, detectors=chain.detectors)


def ring(n):
    return [(i, (i + 1) % n) for i in range(n)]


def ladder(rungs):
    """Numbered leg after leg."""
    legs = [(i + k, i + k + 1) for k in (0, rungs) for i in range(rungs - 1)]
    return legs + [(i, i + rungs) for i in range(rungs)]


def rydberg(n, power=6):
    up = [Sp(i) * Sm(i) for i in range(n)]
    h = sum(2 * up[i] * up[j] / (j - i) ** power for j in range(n) for i in range(j))
    counters = {f"n{i}": tc.PhotonCounter(sqrt(0.2) * Sm(i)) for i in range(n)}
    return tc.Model(n, hamiltonian=h + sum(0.5 * X(i) for i in range(n)), detectors=counters)


def rydberg_coincidences(model, **options):
    n = len(model.dims)
    legs = (f"n{n // 2}", 2), (f"n{n // 2 + 1}", [2, 3, 4, 5])
    return tc.correlator(model, tc.product_state("1" * n), *legs, **options)


RYDBERG = [0.00275629, 0.00307398, 0.00373934, 0.00362897]
"""For 40 sites, by Taylor steps of the whole Lindbladian at a tighter tolerance."""


def kerr_array_coincidences(n):
    a = [destroy(i) for i in range(n)]
    h = sum(0.3 * (b.dag() * c + c.dag() * b) for b, c in pairwise(a))
    h += sum(b.dag() * b.dag() * b * b + 0.15 * (b + b.dag()) for b in a)
    counters = {f"n{i}": tc.PhotonCounter(sqrt(0.5) * a[i]) for i in range(n)}
    model, name = tc.Model([4] * n, hamiltonian=h, detectors=counters), f"n{n // 2}"
    legs = (name, 3), (name, [3, 4, 5, 6])
    return tc.correlator(model, tc.product_state("0" * n, 4), *legs, rtol=1e-3)


KERR_ARRAY = [0.00054199, 0.00076195, 0.00110554, 0.00127696]
"""For 20 cavities, from a plain TEBD; to about 1e-7."""


def cavity_and_spins(levels, n, collective):
    a, spins = destroy(0), range(1, n + 1)
    absorption = a * (0.1 * sum(map(Sp, spins)) if collective else 0.5 * Sp(1))
    h = exchange(pairwise(spins), 0.25, 0.125) + absorption + absorption.dag()
    return tc.Model(
        [levels] + [2] * n,
        hamiltonian=h + 0.8 * (a + a.dag()) + 0.3 * number(0),
        dissipators=[sqrt(0.1) * Sm(i) for i in spins],
        detectors={"n": tc.PhotonCounter(a)},
    )


def dot(gain=1.0, loss=2.0, back=(0.0, 0.0), **counter):
    """One level between two leads; `back` holds the rates against the current, left and right."""
    jumps = {"in": (gain, Sp), "out": (loss, Sm), "left": (back[0], Sm), "right": (back[1], Sp)}
    return tc.Model(
        1,
        detectors={
            name: tc.PhotonCounter(sqrt(rate) * jump(0), **counter)
            for name, (rate, jump) in jumps.items()
        },
    )


def held_waveform():
    """A Kerr cavity's photons under 2,000 held samples, and a product of exponentials for them."""
    a, k = tc.destroy(0), np.arange(2000)
    samples = 0.15 * np.sin(0.011 * k) * np.exp(-k / 1500)
    held = tc.modulated(a + a.dag(), lambda t: samples[np.int64(t / 0.05).clip(0, 1999)])
    h = 0.2 * a.dag() * a - 0.1 * a.dag() ** 2 * a**2 + held
    model = tc.Model([8], hamiltonian=h, dissipators=[0.3 * a])
    leg = tc.number(0), [25, 50, 75, 100]
    photons = tc.operator_correlator(model, tc.product_state("0", dims=[8]), leg)
    return photons, [0.78542441, 0.31091665, 0.18848195, 0.17172992]


def telegraph_through_kernel(samples=211):
    """A telegraph signal's correlator behind a sampled response, and a fine sum for it."""
    model = tc.Model(1, dissipators=[sqrt(0.2) * X(0)], detectors={"z": tc.Homodyne(Z(0), 0.35)})
    ages, lags = np.linspace(0, 0.6, samples), 0.031 * np.arange(60)
    response = 400 * ages * np.exp(-20 * ages)
    h = np.interp(np.linspace(0, 0.6, 6001), ages, response)
    overlap, shift = np.correlate(h, h, "full") * 1e-4, np.linspace(-0.6, 0.6, 12001)
    smooth = np.exp(-0.4 * abs(lags[:, None] - shift)) @ overlap * 1e-4
    legs, kernel = [("z", 0), ("z", lags)], tc.Kernel(response, 0.6)
    result = tc.correlator(model, tc.maximally_mixed(1), *legs, filter=kernel, stationary=True)
    return result, smooth + np.interp(lags, shift, overlap, right=0) / 1.4


def blockade_breakdown():
    """Three cumulants of a bistable Jaynes-Cummings system, and those of QuantumFCS.jl's manual."""
    a = tc.destroy(0)
    h = -0.55 * (a.dag() * a + Sp(1) * Sm(1)) + 14 * (a.dag() * Sm(1) + a * Sp(1))
    h -= 4.2 * (a + a.dag())
    model = tc.Model([151, 2], hamiltonian=h, detectors={"n": tc.PhotonCounter(a)})
    result = tc.cumulants(model, tc.steady_state(model), "n", 3)
    return result, np.array([0.10854147, 2.4960907, 181.04067])
