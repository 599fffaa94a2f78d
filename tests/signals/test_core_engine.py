"""Sharp correlators on an engine that has nothing but the five core methods."""

import dense
import numpy as np
import pytest
from scipy.linalg import expm

from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.signals.correlators import contraction
from tncorr.signals.correlators.sharp import sharp_correlators

LOWER = np.array([[0, 0], [1, 0]], dtype=complex)
HAMILTONIAN = np.array([[0.4, 0.9], [0.9, -0.4]], dtype=complex)
DETECTORS = {
    "field": dense.Detector(0.7 * LOWER, phase=0.4),
    "clicks": dense.Detector(0.6 * LOWER, dark_rate=0.0),
}
SYSTEM = dense.System(HAMILTONIAN, [], DETECTORS)
RHO = np.array([[0.8, 0.3], [0.3, 0.2]], dtype=complex)
NAMES = list(DETECTORS)
INSERTIONS = [*NAMES, None]


class PlainPlanner:
    """It knows no shortcut, and charges an evolution its length."""

    rate = 4.0
    driven = False
    outputs_per_node = 2.0

    def __init__(self, backward_price):
        self.backward_price = backward_price

    def cost(self, backward, ages, durations, stops):
        return float(durations.sum()) * (self.backward_price if backward else 1.0)

    def distinct_evolutions(self, insertions, duration):
        return len(insertions)

    def eigenvalue(self, insertion):
        return None


class MatrixEngine:
    """A state is a column, an observable is a row, and an insertion is a detector's name."""

    accuracy = 1e-10
    diagnostics = RunDiagnostics()

    def __init__(self, backward_price=1.0):
        self.planner = PlainPlanner(backward_price)
        self.evolutions = 0

    def identity(self, accuracy_factor=1.0):
        return np.eye(2).reshape(1, 4)

    def initial(self, observables, insertions, duration):
        return RHO.reshape(4, 1)

    def propagate(self, vector, start, times, sources=()):
        assert not sources
        if times[-1] != start:
            self.evolutions += 1
        for time in times:
            yield apply(expm(abs(time - start) * SYSTEM.liouvillian()), vector)

    def insert(self, vector, insertion, time):
        return apply(matrix_of(insertion), vector)

    def overlaps(self, observables, insertions, time, state):
        states = np.hstack([matrix_of(insertion) @ state for insertion in insertions])
        return (np.vstack(observables) @ states).real


def matrix_of(insertion):
    return np.eye(4) if insertion is None else DETECTORS[insertion].derivative(1)


def apply(matrix, vector):
    is_observable = len(vector) == 1
    return vector @ matrix if is_observable else matrix @ vector


def assert_right(engine, labels, times):
    values, _ = sharp_correlators(engine, INSERTIONS, labels, times, False, False)
    expected = [
        [
            SYSTEM.sharp(RHO, [(NAMES[k], t) for k, t in zip(legs, row, strict=True)])
            for legs in labels
        ]
        for row in times
    ]
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(values, expected, atol=1e-9)


ALL_TRIPLES = np.array(list(np.ndindex(2, 2, 2)))
UNORDERED_TIMES = np.array([[0.2, 0.7, 1.5], [0.2, 0.7, 1.1], [1.3, 0.4, 0.9], [0.5, 0.5, 0.0]])


@pytest.mark.parametrize("backward_price", [1e-6, 1.0, 1e6])
def test_a_three_point_correlator_wherever_the_trace_is_cut(backward_price):
    assert_right(MatrixEngine(backward_price), ALL_TRIPLES, UNORDERED_TIMES)


def test_observables_that_do_not_fit_in_memory_together(monkeypatch):
    monkeypatch.setattr(contraction, "_STORED_BYTES", 200)
    assert_right(MatrixEngine(1e-6), ALL_TRIPLES, UNORDERED_TIMES)


def test_a_dense_curve_takes_one_evolution_for_each_leg():
    times = np.array([[0.2, 0.7, last] for last in np.linspace(0.7, 1.7, 100)])
    engine = MatrixEngine()
    assert_right(engine, np.array([[1, 0, 0]]), times)
    assert engine.evolutions == 3
