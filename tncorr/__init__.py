"""Signal correlators of continuously monitored quantum chains, by tensor networks."""

from tncorr.common.alerts import BosonCutWarning, ConvergenceWarning
from tncorr.common.version import __version__
from tncorr.physics.detectors import Homodyne, PhotonCounter, heterodyne
from tncorr.physics.filters import Boxcar, Kernel, LowPass
from tncorr.physics.model import Model
from tncorr.physics.named import Sm, Sp, Sx, Sy, Sz, X, Y, Z, create, destroy, number
from tncorr.physics.operators import Operator, modulated, op

__all__ = [
    "BosonCutWarning",
    "Boxcar",
    "ConvergenceWarning",
    "Homodyne",
    "Kernel",
    "LowPass",
    "Model",
    "Operator",
    "PhotonCounter",
    "Sm",
    "Sp",
    "Sx",
    "Sy",
    "Sz",
    "X",
    "Y",
    "Z",
    "__version__",
    "create",
    "destroy",
    "heterodyne",
    "modulated",
    "number",
    "op",
]
