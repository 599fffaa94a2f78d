"""Signal correlators of continuously monitored quantum chains, by tensor networks."""

from tncorr.common.alerts import BosonCutWarning, ConvergenceWarning
from tncorr.common.version import __version__
from tncorr.engines.expectation import expect
from tncorr.engines.methods import Exact, Trotter
from tncorr.engines.mpos import insertion_mpo, lindbladian_mpo, propagator_mpo
from tncorr.engines.states import State, maximally_mixed, product_state
from tncorr.physics.detectors import Homodyne, PhotonCounter, heterodyne
from tncorr.physics.filters import Boxcar, Kernel, LowPass
from tncorr.physics.model import Model
from tncorr.physics.named import Sm, Sp, Sx, Sy, Sz, X, Y, Z, create, destroy, number
from tncorr.physics.operators import Operator, modulated, op
from tncorr.records.estimation import estimate
from tncorr.records.fit_result import Fit
from tncorr.records.fitting import fit
from tncorr.records.measured import Measured
from tncorr.records.reading import read_record
from tncorr.records.record import Record
from tncorr.records.simulation import simulate
from tncorr.results.result import Result, load
from tncorr.scans.sweep import sweep
from tncorr.signals.correlator import correlator
from tncorr.signals.evolution import evolve, steady_state, thermal_state
from tncorr.signals.series import short_time_series
from tncorr.signals.spectrum import spectrum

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
    "create",
    "destroy",
    "estimate",
    "evolve",
    "expect",
    "fit",
    "heterodyne",
    "insertion_mpo",
    "lindbladian_mpo",
    "load",
    "maximally_mixed",
    "modulated",
    "number",
    "op",
    "product_state",
    "propagator_mpo",
    "read_record",
    "short_time_series",
    "simulate",
    "spectrum",
    "steady_state",
    "sweep",
    "thermal_state",
]
