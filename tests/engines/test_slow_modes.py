"""The estimate of the slowest rate, against closed forms and dense spectra."""

import dense
import numpy as np
import pytest
from chains import monitored_xx

import tncorr as tc
from tncorr import Sm, Sp, X, Z
from tncorr.common.progress import Progress
from tncorr.engines.choice import make_solver
from tncorr.engines.protocol import Problem, Target
from tncorr.physics.model import compiled
from tncorr.physics.timeline import timeline


def slow_modes(model, period=None, method=None):
    density = tc.maximally_mixed(model.dims)._density
    line = timeline(model, 0, 0, period)
    problem = Problem(compiled(model).lindbladian, line, density, 1.0, Progress(False), True)
    return make_solver(problem, method or tc.Trotter(), 1e-3).engine(Target(1e-3)).slow_modes()


def assert_close(estimate, truth, factor=2):
    assert truth / factor < estimate < truth * factor


@pytest.mark.parametrize("n", [20, 45])
def test_diffusion_is_slowest_across_the_whole_chain(n):
    hop, rate = 0.25, 0.25
    modes = slow_modes(monitored_xx(n, hop, rate))
    assert_close(modes.slowest, 2 * hop**2 / rate * (np.pi / n) ** 2)
    assert modes.conserves
    assert modes.reach == np.inf


@pytest.mark.parametrize(("n", "site"), [(8, 0), (300, 0), (300, 299)])
@pytest.mark.parametrize(("link", "detuning"), [(1e-2, 0), (1e-3, 20)])
def test_a_qubit_decays_through_its_neighbour_at_the_purcell_rate(n, site, link, detuning):
    neighbour = abs(site - 1)
    exchange = link * (Sp(site) * Sm(neighbour) + Sm(site) * Sp(neighbour))
    losses = [Sm(i) for i in range(n) if i != site]
    modes = slow_modes(
        tc.Model(n, hamiltonian=exchange + detuning / 2 * Z(site), dissipators=losses)
    )
    coherence = link**2 * 0.5 / (0.25 + detuning**2)
    assert_close(modes.slowest, coherence)
    assert_close(modes.lifetimes(np.array([float(detuning)]))[0], 1 / coherence, factor=100)
    assert modes.lifetimes(np.array([detuning + 3.0]))[0] < 10


def test_a_link_whose_rate_is_below_rounding_is_not_taken_for_a_conservation_law():
    exchange = 1e-9 * (Sp(0) * Sm(1) + Sm(0) * Sp(1))
    modes = slow_modes(tc.Model(4, hamiltonian=exchange, dissipators=[Sm(1), Sm(2), Sm(3)]))
    assert not modes.conserves
    assert modes.slowest < 1e-11


def test_a_drive_that_suppresses_tunnelling_slows_the_decay():
    """At the first zero of J₀, 2.405, the exchange averages to nothing."""

    def slowest(amplitude):
        drive = tc.modulated(amplitude * 10 * Z(0), lambda t: np.cos(20 * t))
        exchange = 0.1 * (Sp(0) * Sm(1) + Sm(0) * Sp(1))
        model = tc.Model(3, hamiltonian=exchange + drive, dissipators=[Sm(1), Sm(2)])
        return slow_modes(model, period=np.pi / 10).slowest

    assert slowest(2.405) < slowest(0.1) / 100


@pytest.mark.parametrize("method", [tc.Exact(), tc.Trotter()])
@pytest.mark.parametrize("field", [0.3, 0.01])
def test_a_weakly_broken_conservation_law(method, field):
    n, dims = 4, [2] * 4
    lower, z = np.diag([1.0], -1), np.diag([1.0, -1.0])
    hop = sum(dense.place(np.kron(lower, lower.T), [i, i + 1], dims) for i in range(n - 1))
    h = 0.5 * (hop + hop.T) + field * dense.place(lower + lower.T, [0], dims)
    truth = dense.System(h, [0.5 * dense.place(z, [i], dims) for i in range(n)])
    gap = np.sort(-np.linalg.eigvals(truth.liouvillian()).real)[1]
    chain = monitored_xx(n, 0.25, 0.25)
    model = tc.Model(n, hamiltonian=chain.hamiltonian + field * X(0), detectors=chain.detectors)
    assert_close(slow_modes(model, method=method).slowest, gap, factor=3)
