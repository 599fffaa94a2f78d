"""Seeded families of interacting chains that are closed, constrained or nearly empty."""

import numpy as np
from chain_case import FAINT, ChainCase, homodyne, local_strings, near, pick, z_string
from families import Twice
from sector_truth import Sector, SectorTruth, blockaded, few_excitations
from units import Drive, Experiment

import tncorr as tc

MOST_MIXED_CONFIGURATIONS = 260
"""A density matrix on more configurations than these takes the truth too long."""


def _sector(rng, n, configurations=None):
    return Sector(rng, n, 0.0, configurations=configurations or list(range(2**n)))


def _case(s, hamiltonian, jumps, excited, centre, drive=None, **limits):
    """The detectors "a" and "b" are faint, and record Z at the centre and near it."""
    watched = {"a": z_string(centre), "b": z_string(near(s.rng, centre, s.n))}
    experiment = Experiment(
        [2] * s.n,
        hamiltonian.operator,
        [jump.operator for jump in jumps],
        {name: homodyne(string, FAINT) for name, string in watched.items()},
        drive and Drive(drive.term.operator, drive.shape),
    )
    matrix_drive = drive and Drive(drive.term.matrix, drive.shape)
    matrices = [jump.matrix for jump in jumps]
    levels = "".join("1" if site in excited else "0" for site in range(s.n))
    return ChainCase(
        experiment,
        tc.product_state(levels),
        SectorTruth(s, hamiltonian.matrix, matrices, matrix_drive, excited),
        local_strings(s.n, centre, "XZ", ["XY", "ZZ"]),
        watched,
        [z_string(centre), z_string(min(centre, s.n - 2), 2)],
        **limits,
    )


def _weak_damping(s, highest=0.03):
    """Decay or dephasing acts on every site, or nothing does."""
    if len(s.configurations) > MOST_MIXED_CONFIGURATIONS or s.rng.random() < 0.3:
        return []
    return s.damping(pick(s.rng, ["destroy", "Z"]), 1e-3, highest)


def _xxz(s, amplitudes, anisotropy):
    """The hopping lowers before it raises, and so stays within a sector of few excitations."""
    return sum(
        s.hopping("destroy", [(i, j)], float(amplitude))
        + float(amplitude * anisotropy / 2) * s("Z", i) * s("Z", j)
        for (i, j), amplitude in zip(s.bonds, amplitudes * np.ones(s.n - 1), strict=True)
    )


def _excited(s):
    """The start is a Néel state, a domain wall or a random configuration."""
    random = np.flatnonzero(s.rng.integers(2, size=s.n)).tolist()
    return pick(s.rng, [range(0, s.n, 2), range(s.n // 2), random])


def _magnons(rng, n, count, longest):
    s = _sector(rng, n, few_excitations(n, count))
    hamiltonian = _xxz(s, 0.5, pick(rng, [0, rng.uniform(0, 3)]))
    hamiltonian += s.field("number", pick(rng, [0, s.between(0.1, 1)]) * rng.uniform(-1, 1, n))
    excited = [n // 2, n // 2 - pick(rng, [1, 2])][:count]
    jumps = _weak_damping(s, 0.2)
    return _case(s, hamiltonian, jumps, excited, n // 2, duration=s.between(1.5, longest))


def one_magnon(rng, n):
    return _magnons(rng, n, 1, 12)


def two_magnons(rng, n):
    return _magnons(rng, n, 2, 6)


def scars(rng, n):
    """The Néel state of the PXP chain revives after about 4.7."""
    s = _sector(rng, n, blockaded(n))
    hamiltonian = 0
    for site in range(n):
        flip = s("X", site)
        for neighbour in {site - 1, site + 1} & set(range(n)):
            flip = _if_empty(flip, neighbour)
        hamiltonian += flip
    duration = pick(rng, [2.4, 4.7, rng.uniform(2, 5.5)])
    return _case(s, hamiltonian, _weak_damping(s), range(0, n, 2), n // 2, duration=duration)


def _if_empty(flip, site):
    """Within the blockaded sector, the matrix of a flip already has this condition."""
    return Twice(flip.operator * (1 - tc.number(site)), flip.matrix)


def quench(rng, n):
    s = _sector(rng, n)
    hamiltonian = _xxz(s, 0.5, rng.uniform(-1.5, 1.5)) + s.field("X", pick(rng, [0, 0.3]))
    hamiltonian += s.field("Z", s.between(0.1, 3) * rng.uniform(-1, 1, n))
    limits = {"duration": s.between(1, 3.5), "state_duration": 1.5}
    return _case(s, hamiltonian, _weak_damping(s), _excited(s), n // 2, **limits)


def echo(rng, n):
    """The Hamiltonian is multiplied by a cosine, whose second quarter undoes its first."""
    s = _sector(rng, n)
    duration = s.between(1.5, 4.5)
    reversed_part = _xxz(s, 0.5, rng.uniform(-1.5, 1.5)) + s.field("X", rng.uniform(0, 0.5))
    drive = Drive(reversed_part, lambda t: np.cos(np.pi * t / duration))
    imperfection = s.field("Z", pick(rng, [0, s.between(0.003, 0.1)]) * rng.uniform(-1, 1, n))
    return _case(s, imperfection, _weak_damping(s), _excited(s), n // 2, drive, duration=duration)


def pulses(rng, n):
    """Pulses of π/2, π and π/2 refocus the random fields of an Ising chain."""
    s = _sector(rng, n)
    width = s.between(0.05, 0.15)
    wait = s.between(0.6, 1.5)
    centres = 4 * width + wait * np.arange(3)
    heights = np.array([0.25, 0.5, 0.25]) * np.pi**0.5 / width

    def shape(t):
        return sum(
            height * np.exp(-(((t - centre) / width) ** 2))
            for height, centre in zip(heights, centres, strict=True)
        )

    hamiltonian = s.exchange(s.bonds, [0, 0, s.between(0.05, 0.5)])
    hamiltonian += s.field("Z", rng.uniform(-1.5, 1.5, n))
    drive = Drive(s.field("X", 1), shape)
    duration = centres[-1] + 4 * width
    return _case(s, hamiltonian, _weak_damping(s), _excited(s), n // 2, drive, duration=duration)


def weak_links(rng, n):
    """Clusters of two or three interacting sites slowly exchange their excitations."""
    s = _sector(rng, n)
    amplitudes = np.full(n - 1, 0.5)
    size = pick(rng, [2, 3])
    amplitudes[size - 1 :: size] = s.between(0.002, 0.05)
    hamiltonian = _xxz(s, amplitudes, rng.uniform(0, 1.5))
    jumps = _weak_damping(s, 0.01)
    duration = s.between(2, 5 if jumps else 15)
    return _case(s, hamiltonian, jumps, _excited(s), n // 2, duration=duration)


def interacting_cycle(rng, n):
    """A driven chain decays on all sites, of which the first may be slow and weakly linked."""
    s = _sector(rng, n)
    period = s.between(0.7, 3)
    slowness = pick(rng, [1, s.between(1e-4, 0.03)])
    amplitudes = np.full(n - 1, 0.4)
    amplitudes[0] *= slowness**0.5
    rates = np.full(n, s.between(0.5, 1.5))
    rates[0] *= slowness
    jumps = [float(rate) ** 0.5 * s("destroy", site) for site, rate in enumerate(rates)]
    strengths = rng.uniform(0.2, 1, n)
    strengths[0] *= slowness**0.5
    drive = Drive(s.field("X", strengths), lambda t: np.cos(2 * np.pi * t / period))
    hamiltonian = _xxz(s, amplitudes, rng.uniform(-1, 1)) + s.field("Z", rng.uniform(0, 1))
    return _case(s, hamiltonian, jumps, [], 0, drive, duration=period)
