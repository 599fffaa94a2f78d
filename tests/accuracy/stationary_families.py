"""Seeded families of quadratic chains in a steady state or a limit cycle, many with a slow mode."""

from dataclasses import replace

import numpy as np
from chain_case import ChainCase, between, diagonal_state, local_strings, pick
from quadratic_truth import BOND_INDICES, QuadraticTruth, Wire
from wire_families import experiment_of, watched_case

import tncorr as tc


def _case(wire, state=None, **limits):
    local = local_strings(wire.n, wire.n // 2, "Z", BOND_INDICES)
    return ChainCase(experiment_of(wire), state, QuadraticTruth(wire), local, **limits)


def _counted_case(wire):
    """The counter "n" records the loss of the last site."""
    last = wire.n - 1
    lower = tc.fermion if wire.fermionic else tc.destroy
    counter = tc.PhotonCounter(float(wire.loss[last]) ** 0.5 * lower(last))
    unobserved = replace(wire, loss=np.append(wire.loss[:last], 0))
    experiment = replace(experiment_of(unobserved), detectors={"n": counter})
    return replace(_case(wire), experiment=experiment)


def _with_cluster(rng, n, loss, gain):
    """A qubit, dimer or trimer without a bath is weakly linked to the left end of a damped wire."""
    size = min(pick(rng, [1, 1, 2, 3]), n - 2)
    wire = Wire(n, 0.5, loss=loss, gain=gain)
    wire.hopping[size - 1] = between(rng, 0.003, 0.2)
    wire.energies[:size] = pick(rng, [0, rng.uniform(0, 2)])
    wire.loss[:size] = 0
    wire.gain[:size] = 0
    return wire, size


def narrow_line(rng, n):
    """The steady state is the vacuum, in which one excitation moves as a free particle."""
    wire, _ = _with_cluster(rng, n, between(rng, 0.3, 1.5), 0)
    return _case(wire, diagonal_state(np.zeros(n)))


def hot_cluster(rng, n):
    """Equal loss and gain leave the maximally mixed state, in which Z is recorded near the link."""
    rate = between(rng, 0.2, 0.8)
    wire, size = _with_cluster(rng, n, rate, rate)
    return watched_case(wire, [size + pick(rng, [-1, 0, 0, 1])], between(rng, 0.03, 0.5))


def pumped_cluster(rng, n):
    """A slow pump on the first site competes with the cluster's leak into a hot wire."""
    rate = between(rng, 0.1, 0.8)
    wire, _ = _with_cluster(rng, n, rate, rate)
    wire.gain[0] = between(rng, 1e-5, 1e-1)
    wire.loss[-1] += rng.uniform(0, 1)
    return _case(wire)


def repeated_bulk(rng, n):
    """A uniform hot wire lies between two different ends, which may be weakly linked."""
    rate = between(rng, 0.03, 0.6)
    wire = Wire(n, 0.5, loss=rate, gain=rate, dephasing=pick(rng, [0, between(rng, 0.01, 0.3)]))
    wire.hopping[[0, -1]] = pick(rng, [0.5, between(rng, 0.005, 0.2)])
    wire.loss[[0, -1]] = [between(rng, 0.3, 1.5), pick(rng, [0, 1])]
    wire.gain[[0, -1]] = [0, between(rng, 0.1, 0.6)]
    return _case(wire)


def transport(rng, n):
    """Spins enter on the left and are counted on the right. One bond may be weak."""
    wire = Wire(n, 0.5, rng.uniform(-0.2, 0.2, n))
    wire.hopping[rng.integers(n - 1)] *= pick(rng, [1, between(rng, 0.1, 0.7)])
    wire.gain[[0, -1]] = [between(rng, 0.7, 1.5), rng.uniform(0, 0.5)]
    wire.loss[[0, -1]] = [rng.uniform(0, 0.5), between(rng, 0.7, 1.5)]
    return _counted_case(wire)


def quantum_dots(rng, n):
    """Fermions tunnel on and off every dot, and those that leave the last one are counted."""
    rates = between(rng, 0.5, 1.5) * rng.uniform(0.5, 1, n)
    filling = rng.uniform(0.1, 0.9, n)
    wire = Wire(
        n,
        rng.uniform(0.2, 0.6, n - 1),
        rng.uniform(-1, 1, n),
        loss=rates * (1 - filling),
        gain=rates * filling,
        occupations=rng.integers(2, size=n),
        fermionic=True,
    )
    return replace(_counted_case(wire), duration=between(rng, 0.5, 3))


def driven_wire(rng, n):
    """The energies oscillate in a hot wire whose first site is pumped, in some cases slowly."""
    period = between(rng, 0.7, 2)
    rate = between(rng, 0.4, 1)
    drive = rng.uniform(-1.5, 1.5, n), lambda t: np.cos(2 * np.pi * t / period)
    wire = Wire(n, 0.4, loss=rate, gain=rate, drive=drive)
    slowness = pick(rng, [1, between(rng, 1e-5, 0.03)])
    wire.hopping[0] *= slowness**0.5
    wire.gain[0] = slowness
    wire.loss[0] = 0
    wire.dephasing[0] = pick(rng, [0, 0.5])
    wire.loss[-1] += 0.5
    return _case(wire, duration=period)
