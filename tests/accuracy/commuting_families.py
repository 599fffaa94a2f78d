"""Seeded families of long Ising chains whose terms all commute."""

import numpy as np
from chain_case import FAINT, ChainCase, between, homodyne, local_strings, near, pick
from commuting_truth import PAULI, CommutingTruth
from units import Experiment

import tncorr as tc


def _tilted_spin(rng):
    angle = pick(rng, [np.pi / 2, rng.uniform(0.2, 3)])
    length = pick(rng, [1, 1, rng.uniform(0.3, 1)])
    return (np.eye(2) + length * (np.sin(angle) * PAULI["X"] + np.cos(angle) * PAULI["Z"])) / 2


def _case(rng, couplings, **limits):
    """The couplings are given above the diagonal."""
    n = len(couplings)
    fields = pick(rng, [0, 1]) * rng.uniform(-1, 1, n)
    loss = pick(rng, [0, 1, 1]) * between(rng, 0.003, 0.3)
    gain = pick(rng, [0, rng.uniform(0, 1)]) * loss
    dephasing = pick(rng, [0, 1]) * between(rng, 0.001, 0.1)
    initial = np.array([_tilted_spin(rng)] * n)
    truth = CommutingTruth(couplings + couplings.T, fields, loss, gain, dephasing, initial)

    hamiltonian = sum(float(h) * tc.Z(site) for site, h in enumerate(fields))
    for i, j in np.argwhere(couplings).tolist():
        hamiltonian += float(couplings[i, j]) * tc.Z(i) * tc.Z(j)
    channels = (loss, tc.destroy), (gain, tc.create), (dephasing, tc.Z)
    jumps = [rate**0.5 * jump(site) for rate, jump in channels if rate for site in range(n)]
    centre = n // 2
    watched = {"a": (("X", centre),), "b": ((pick(rng, "XY"), near(rng, centre, n)),)}
    detectors = {name: homodyne(string, FAINT) for name, string in watched.items()}
    return ChainCase(
        Experiment([2] * n, hamiltonian, jumps, detectors),
        tc.product_state(list(initial)),
        truth,
        local_strings(n, centre, "XYZ", ["XX", "YZ"]),
        watched,
        [watched["a"], (("X", centre), ("Y", centre + 1))],
        late_start=False,
        **limits,
    )


def ising(rng, n):
    """With uniform couplings of 1/2, the coherence revives at every multiple of π."""
    couplings = pick(rng, [np.full(n - 1, 0.5), rng.uniform(0.2, 0.8, n - 1)])
    duration = pick(rng, [np.pi, 2 * np.pi, between(rng, 1, 15)])
    return _case(rng, np.diag(couplings, 1), duration=duration)


def long_range_ising(rng, n):
    power = pick(rng, [1, 2, 3, 6])
    distances = range(1, min(n, pick(rng, [2, 3, 5]) + 1))
    couplings = sum(0.5 / distance**power * np.eye(n, k=distance) for distance in distances)
    return _case(rng, couplings, duration=between(rng, 0.7, 4), state_duration=0.4)
