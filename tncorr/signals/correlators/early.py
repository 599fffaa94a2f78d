"""The early times of a correlator, for a call that has no time for all of them."""

from collections.abc import Sequence

from tncorr.accuracy.reserve import EarlyTimes
from tncorr.accuracy.tolerance import Estimate
from tncorr.common.arrays import Array
from tncorr.engines.protocol import AnyEngine
from tncorr.physics.insertions import Signal
from tncorr.signals.correlators.wick import Expansion
from tncorr.signals.legs import Request


def early_rows(request: Request, signals: Sequence[Signal]) -> EarlyTimes[Estimate]:
    """Return the way to compute a request up to some time, as a request of its own."""

    def of_rows(is_chosen: Array, engine: AnyEngine) -> Estimate:
        return Expansion(request.in_rows(is_chosen), signals).evaluate(engine)

    return EarlyTimes.by_rows(request.spans, of_rows)
