"""Signal correlators of continuously monitored quantum chains, by tensor networks."""

from tncorr.common.alerts import BosonCutWarning, ConvergenceWarning
from tncorr.common.version import __version__
from tncorr.dynamics.correlated_decay import dissipators_from_rates
from tncorr.dynamics.evolution import evolve, thermal_state
from tncorr.dynamics.ground.ground_state import ground_state
from tncorr.dynamics.steady import steady_state
from tncorr.engines.methods import Exact, Trotter
from tncorr.engines.trotter.mpos import insertion_mpo, lindbladian_mpo, propagator_mpo
from tncorr.fitting.fit import fit
from tncorr.fitting.result import Fit, load
from tncorr.physics.detectors import Homodyne, PhotonCounter, heterodyne
from tncorr.physics.filters import Boxcar, Kernel, LowPass
from tncorr.physics.model import Model
from tncorr.physics.named import Sm, Sp, Sx, Sy, Sz, X, Y, Z, create, destroy, fermion, number
from tncorr.physics.operators import Operator, modulated, op
from tncorr.records.estimation.estimate import estimate
from tncorr.records.estimation.measured import Measured
from tncorr.records.estimation.spectra import estimate_spectrum
from tncorr.records.reading.read_record import read_record
from tncorr.records.record import Record
from tncorr.records.simulation.simulate import simulate
from tncorr.results.result import Result
from tncorr.signals.correlators.correlator import correlator
from tncorr.signals.correlators.series import short_time_series
from tncorr.signals.quantum_regression.emission import emission_spectrum
from tncorr.signals.quantum_regression.operator_correlator import operator_correlator
from tncorr.signals.spectra.rates import relaxation_rates
from tncorr.signals.spectra.spectrum import spectrum
from tncorr.signals.spectra.structure_factor import structure_factor
from tncorr.signals.statistics.counting import count_distribution, waiting_times
from tncorr.signals.statistics.cumulants import cumulants
from tncorr.signals.statistics.generating import log_generating_function
from tncorr.signals.statistics.polyspectrum import polyspectrum
from tncorr.signals.trace_network.correlator_network import correlator_network
from tncorr.states.expectation import expect
from tncorr.states.state import State, maximally_mixed, product_state
from tncorr.sweeps.sweep import sweep

__all__ = [
    "BosonCutWarning",
    "Boxcar",
    "ConvergenceWarning",
    "Exact",
    "Fit",
    "Homodyne",
    "Kernel",
    "LowPass",
    "Measured",
    "Model",
    "Operator",
    "PhotonCounter",
    "Record",
    "Result",
    "Sm",
    "Sp",
    "State",
    "Sx",
    "Sy",
    "Sz",
    "Trotter",
    "X",
    "Y",
    "Z",
    "__version__",
    "correlator",
    "correlator_network",
    "count_distribution",
    "create",
    "cumulants",
    "destroy",
    "dissipators_from_rates",
    "emission_spectrum",
    "estimate",
    "estimate_spectrum",
    "evolve",
    "expect",
    "fermion",
    "fit",
    "ground_state",
    "heterodyne",
    "insertion_mpo",
    "lindbladian_mpo",
    "load",
    "log_generating_function",
    "maximally_mixed",
    "modulated",
    "number",
    "op",
    "operator_correlator",
    "polyspectrum",
    "product_state",
    "propagator_mpo",
    "read_record",
    "relaxation_rates",
    "short_time_series",
    "simulate",
    "spectrum",
    "steady_state",
    "structure_factor",
    "sweep",
    "thermal_state",
    "waiting_times",
]
