"""Seeded families of long quadratic chains of spins or fermions, away from their steady state."""

from dataclasses import replace

import numpy as np
from chain_case import (
    FAINT,
    ChainCase,
    between,
    diagonal_state,
    homodyne,
    local_strings,
    near,
    pick,
    z_string,
)
from quadratic_truth import BOND_INDICES, QuadraticTruth, Wire
from units import Drive, Experiment

import tncorr as tc


def _on_site_energy(energies):
    return sum(float(energy) * tc.number(site) for site, energy in enumerate(energies))


def experiment_of(wire):
    """The same wire for the package, without detectors."""
    lower = tc.fermion if wire.fermionic else tc.destroy
    c = [lower(site) for site in range(wire.n)]
    hamiltonian = _on_site_energy(wire.energies)
    for site in range(wire.n - 1):
        bond = float(wire.hopping[site]) * c[site].dag() * c[site + 1]
        if wire.pairing[site]:
            bond += float(wire.pairing[site]) * c[site].dag() * c[site + 1].dag()
        hamiltonian += bond + bond.dag()
    jumps = []
    for site in range(wire.n):
        rates = wire.loss[site], wire.gain[site], wire.dephasing[site]
        channels = zip(rates, (c[site], c[site].dag(), tc.Z(site)), strict=True)
        jumps += [float(rate) ** 0.5 * jump for rate, jump in channels if rate]
    drive = wire.drive and Drive(_on_site_energy(wire.drive[0]), wire.drive[1])
    return Experiment([2] * wire.n, hamiltonian, jumps, drive=drive)


def watched_case(wire, sites, rate, **limits):
    """The detectors "a" and "b" record Z on these sites. The first is the centre of interest."""
    watched = {name: z_string(site) for name, site in zip("ab", sites, strict=False)}
    detectors = {name: homodyne(string, rate) for name, string in watched.items()}
    experiment = replace(experiment_of(wire), detectors=detectors)
    if rate > FAINT:
        back_action = rate * np.bincount(sites, minlength=wire.n)
        wire = replace(wire, dephasing=wire.dephasing + back_action)
    lengths = [1, 2, 3] if wire.gaussian else [1]
    on_bonds = [*BOND_INDICES, "ZZ"] if wire.gaussian else list(BOND_INDICES)
    return ChainCase(
        experiment,
        diagonal_state(wire.occupations),
        QuadraticTruth(wire),
        local_strings(wire.n, sites[0], "Z", on_bonds),
        watched,
        [z_string(min(sites[0], wire.n - k), k) for k in lengths if k <= wire.n],
        late_start=wire.gaussian,
        **limits,
    )


def _case(rng, wire, centre, rate=FAINT, **limits):
    return watched_case(wire, [centre, near(rng, centre, wire.n)], rate, **limits)


def _occupations(rng, n):
    sites = np.arange(n)
    starts = {
        "Néel": sites % 2,
        "domain wall": np.where(sites < n // 2, 1, 0),
        "random levels": rng.integers(2, size=n),
        "hot": np.full(n, 0.5),
        "partly polarised": np.full(n, rng.uniform(0.05, 0.45)),
        "weak domain wall": 0.5 + between(rng, 0.02, 0.4) * np.where(sites < n // 2, 1, -1),
    }
    return pick(rng, list(starts.values()))


def _energies(rng, n):
    """The chain is clean, disordered or tilted, or it has an impurity."""
    offsets = np.arange(n) - n // 2
    landscapes = [
        np.zeros(n),
        between(rng, 0.3, 4) * rng.uniform(-1, 1, n),
        between(rng, 0.05, 0.5) * offsets,
        np.where(offsets == 0, between(rng, 0.3, 4), 0),
    ]
    return pick(rng, landscapes)


def _wire(rng, n, **parts):
    return Wire(n, 0.5, _energies(rng, n), occupations=_occupations(rng, n), **parts)


def closed_xy(rng, n):
    wire = _wire(rng, n, pairing=pick(rng, [0, rng.uniform(0.1, 0.5), 0.5]))
    return _case(rng, wire, n // 2, duration=between(rng, 1, 5), state_duration=0.7)


def dephased_xx(rng, n):
    wire = _wire(rng, n, dephasing=pick(rng, [0, 1, 1]) * between(rng, 0.003, 0.5))
    rate = between(rng, 0.01, 1)
    return _case(rng, wire, n // 2, rate, duration=between(rng, 1, 8), state_duration=1.2)


def boundary_driven(rng, n):
    """The ends have unequal loss and gain, and the bulk has equal ones or none."""
    loss = np.full(n, pick(rng, [0, between(rng, 0.003, 0.2)]), dtype=float)
    gain = loss.copy()
    gain[0] += between(rng, 0.1, 2)
    loss[-1] += between(rng, 0.1, 2)
    wire = _wire(rng, n, loss=loss, gain=gain)
    centre = pick(rng, [0, 2, n // 2, n - 2])
    return _case(rng, wire, centre, duration=between(rng, 1, 7), state_duration=1.2)


def lossy_fermions(rng, n):
    """The loss is everywhere, or at a single impurity."""
    lossy = pick(rng, [np.ones(n), np.eye(n)[n // 2], np.eye(n)[n // 2]])
    loss = between(rng, 0.03, 1) * lossy
    gain = pick(rng, [0, rng.uniform(0, 1)]) * loss
    wire = _wire(rng, n, loss=loss, gain=gain, fermionic=True)
    return _case(rng, wire, n // 2, duration=between(rng, 0.5, 3), state_duration=1.0)


def driven_xx(rng, n):
    frequency = between(rng, 0.5, 6)
    width = between(rng, 0.1, 0.6)
    shapes = [lambda t: np.cos(frequency * t), lambda t: 2 * np.exp(-(((t - 1) / width) ** 2))]
    profiles = [(-1.0) ** np.arange(n), np.eye(n)[n // 2], rng.uniform(-1, 1, n)]
    drive = between(rng, 0.3, 2) * pick(rng, profiles), pick(rng, shapes)
    wire = _wire(rng, n, drive=drive, dephasing=pick(rng, [0, between(rng, 0.01, 0.3)]))
    return _case(rng, wire, n // 2, duration=between(rng, 1.5, 4), state_duration=1.0)


def bloch_oscillation(rng, n):
    """A tilted chain returns to itself after 2π over the force."""
    force = between(rng, 0.3, 1.5)
    energies = force * (np.arange(n) - n // 2)
    dephasing = pick(rng, [0, 0, 0, between(rng, 1e-4, 1e-2)])
    wire = Wire(n, 0.5, energies, dephasing=dephasing, occupations=_occupations(rng, n))
    return _case(rng, wire, n // 2, duration=2 * np.pi / force, state_duration=1.2)


def state_transfer(rng, n):
    """The hopping √(k(n − k))/n mirrors the chain after πn/2, and restores it after twice that."""
    bonds = np.arange(1, n)
    wire = Wire(n, np.sqrt(bonds * (n - bonds)) / n, occupations=_occupations(rng, n))
    site = pick(rng, [0, 0, 1, 2])
    duration = pick(rng, [0.5, 0.5, 1]) * np.pi * n
    return watched_case(wire, [site, n - 1 - site], FAINT, duration=duration)


def melting_wall(rng, n):
    """A domain wall melts at a weak bond, or at a detuned or monitored site."""
    centre = n // 2
    wire = Wire(n, 0.5, occupations=np.where(np.arange(n) < centre, 1, 0))
    wire.hopping[centre - 1] *= pick(rng, [1, between(rng, 0.02, 0.8)])
    wire.energies[centre] = pick(rng, [0, between(rng, 0.3, 3)])
    rate = pick(rng, [FAINT, between(rng, 0.01, 1)])
    return _case(rng, wire, centre, rate, duration=between(rng, 2, 12), state_duration=4.0)
