"""One generator and one state, from which engines are made at any accuracy."""

import math

from tncorr.common.progress import Progress
from tncorr.common.resources import memory_limit
from tncorr.engines.chain_system import ChainSystem
from tncorr.engines.exact import ExactEngine, ExactSystem
from tncorr.engines.forms import Form
from tncorr.engines.liouvillian import typical_entries
from tncorr.engines.methods import Exact, Method, Trotter
from tncorr.engines.protocol import Engine
from tncorr.engines.trotter import TrotterEngine
from tncorr.engines.tuning import Target, tune
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.timeline import Timeline

_EXACT_ACCURACY = 1e-11


class Problem:
    """`duration` is about how long the evolutions are; it only guides the first settings."""

    def __init__(
        self,
        lindbladian: Superoperator,
        timeline: Timeline,
        form: Form,
        method: Method | None,
        duration: float,
        accuracy: float,
        progress: Progress,
    ) -> None:
        self._duration, self._progress = duration, progress
        self.method = method or _cheaper(lindbladian, timeline, form, duration, accuracy)
        kind = ExactSystem if isinstance(self.method, Exact) else ChainSystem
        self.system: ExactSystem | ChainSystem = kind(lindbladian, timeline, form)

    def first_accuracy(self, needed: float) -> float:
        """What to aim at: lower than is needed, where further digits cost little."""
        if isinstance(self.system, ExactSystem):
            return min(needed, _EXACT_ACCURACY)
        return needed

    def engine(self, target: Target | float, rough: bool = False) -> Engine:
        """A fresh run, or its rough twin. A number stands for a target of that accuracy."""
        system, target = self.system, target if isinstance(target, Target) else Target(target)
        if isinstance(system, ExactSystem):
            accuracy = min(target.accuracy, _EXACT_ACCURACY) * (30 if rough else 1)
            return ExactEngine(system, accuracy, self._progress)
        assert isinstance(self.method, Trotter)
        return TrotterEngine(
            system, tune(self.method, target, rough, system, self._duration), self._progress
        )


def _cheaper(
    lindbladian: Superoperator, timeline: Timeline, form: Form, duration: float, accuracy: float
) -> Method:
    """The engine that should take less time, by estimates in seconds fitted on spin chains."""
    dims = lindbladian.dims
    if len(dims) > 16 or 48 * typical_entries(dims) > memory_limit() / 2:
        return Trotter()
    entries = typical_entries(dims)
    if entries <= 200_000 or len(dims) <= 2:
        return Exact()
    phase = float(timeline.rates.max()) * duration
    exact = entries * (6e-8 + 1.5e-9 * (30 + 4 * phase))
    chain = ChainSystem(lindbladian, timeline, form)
    digits = max(-math.log10(accuracy), 3)
    side = max(dims) ** 2
    bond = min(math.prod(dims), side * (1 + chain.coupling * duration) * (digits / 4) ** 2)
    splits = 12 * len(dims) * (2 + phase * 10 ** (digits / 4) / 50)
    trotter = splits * (8e-5 + 1e-10 * (side * bond) ** 3 * (1 if digits < 6 else 8))
    trotter *= (chain.row.width - 1) ** 2 if chain.has_gates() else 10
    return Exact() if exact < trotter else Trotter()
