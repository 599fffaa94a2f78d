"""Correlators of a record, with their covariance."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.physics.filters import Filter, as_filter
from tncorr.records.estimation.binning import Binning
from tncorr.records.estimation.long_run import BLOCKS_PER_FREEDOM, long_run_covariance
from tncorr.records.estimation.measured import Measured, as_written, parse_requests, shape_of
from tncorr.records.record import Record
from tncorr.signals.legs import LegLike

if TYPE_CHECKING:
    from tncorr.records.estimation.moments import Polynomials
    from tncorr.records.estimation.products import FixedProducts, SlidingProducts

_MOST_CUMULANT_LEGS = 8
_LEAST_FREEDOM = 256
_FREEDOM_PER_ENTRY = 10
"""A fit inverts the covariance, which takes many more degrees of freedom than entries."""


class _SampleStatistics(NamedTuple):
    """The estimates of the entries, their covariance, and the degrees of freedom behind that."""

    values: Array
    covariance: Array
    freedom: float


def estimate(
    record: Record,
    *requests: Sequence[LegLike],
    filter: Filter | None = None,
    stationary: bool = False,
    connected: bool = False,
) -> Measured:
    """Estimate the correlators E[I_a(t₁) I_b(t₂) ⋯] of a record, with their covariance.

    A leg with no filter reads the bin that ends at its time, and a filter is averaged over each
    bin. Legs that share a bin keep their white noise, as they do in `correlator`.

    Args:
        record: The signals. A memory-mapped record is read piece by piece.
        requests: Each is a list of legs as in `correlator`, at multiples of the record's `dt`.
        filter: The filter of the legs that have none.
        stationary: Average along the record too. Only differences of times then matter, and
            the covariance accounts for correlation in time.
        connected: Give cumulants instead of moments.

    Returns:
        Flat values and errors in the order of the requests, their covariance, and the filters
        that were in effect.

    Warns:
        ConvergenceWarning: If a stationary record is too short to give reliable errors.

    >>> import tncorr as tc
    >>> record = tc.Record([[1, 2], [3, 4], [5, 9]], dt=0.5, names="x")
    >>> data = tc.estimate(record, [("x", [0.5, 1.0])], [("x", 0.5), ("x", 1.0)])
    >>> data.values.round(2), data.error.round(2)
    (array([ 3.  ,  5.  , 19.67]), array([ 1.15,  2.08, 12.99]))
    """
    if not isinstance(record, Record):
        raise TypeError(
            f"record must be a Record, not {type(record).__name__}: wrap an array in "
            "Record(data, dt, names), or open a file with read_record"
        )
    stationary = checks.flag(stationary, "stationary")
    connected = checks.flag(connected, "connected")
    parsed = parse_requests(requests, stationary, as_filter(filter, "filter"))
    if not stationary and len(record.data) < 2:
        raise ValueError(
            "the record has one shot, so there is nothing to average over: pass stationary=True "
            "to average along it"
        )
    if connected and max(map(len, parsed)) > _MOST_CUMULANT_LEGS:
        raise ValueError(f"a cumulant can have at most {_MOST_CUMULANT_LEGS} legs")
    size = sum(math.prod(shape_of(legs)) for legs in parsed)
    require_memory(48 * size**2, f"the covariance of {size} entries", "ask for fewer at once")

    binning = Binning(record, parsed, stationary)
    statistics = _statistics(record, binning, stationary, connected)
    data = Measured(
        [as_written(legs) for legs in binning.requests],
        statistics.values,
        covariance=statistics.covariance,
        stationary=stationary,
        connected=connected,
    )
    data._freedom = statistics.freedom
    return data


def _statistics(
    record: Record, binning: Binning, stationary: bool, connected: bool
) -> _SampleStatistics:
    from tncorr.records.estimation.moments import Polynomials
    from tncorr.records.estimation.products import FixedProducts, SlidingProducts

    polynomials = Polynomials(binning.entries, connected, stationary)
    products_class = SlidingProducts if stationary else FixedProducts
    products = products_class(record.data, binning.signals, polynomials.products, centred=connected)
    shots, _, bins = record.data.shape
    wanted_freedom = max(_LEAST_FREEDOM, _FREEDOM_PER_ENTRY * len(binning.entries))
    if isinstance(products, SlidingProducts) and shots < wanted_freedom:
        statistics = _from_blocks(polynomials, products, shots, bins, wanted_freedom)
    else:
        statistics = _from_shots(polynomials, products, shots)
    if connected:
        # Of the cumulants, only the first changes when the readings are centred.
        for row, entry in enumerate(binning.entries):
            if len(entry) == 1:
                statistics.values[row] += products.centres[polynomials.index(list(entry))]
    return statistics


def _from_shots(
    polynomials: "Polynomials", products: "FixedProducts | SlidingProducts", shots: int
) -> _SampleStatistics:
    """Take the covariance from the scatter of the shots, which are independent.

    With the products p_s of shot s, their mean m and the entries' Jacobian J, it is
    Σ_s u_s u_sᵀ / (n (n − 1)), where u_s = J (p_s − m) is the influence of that shot.
    """
    totals = sum(part.sum(axis=1) for part in products.by_shot())
    means = np.asarray(totals) / shots
    values, jacobian = polynomials.evaluate(means)
    scatter = np.zeros((len(values), len(values)))
    for part in products.by_shot():
        influence = jacobian @ (part - means[:, None])
        scatter += influence @ influence.T
    return _SampleStatistics(values, scatter / (shots * (shots - 1)), shots - 1)


def _from_blocks(
    polynomials: "Polynomials", products: "SlidingProducts", shots: int, bins: int, freedom: float
) -> _SampleStatistics:
    """Take the covariance from blocks of bins along the shots, which are correlated in time."""
    span = int(products.spans.max())
    # A long record affords more degrees of freedom than were asked for.
    freedom = max(freedom, math.sqrt(shots * bins / span) / 4)
    block_bins = min(bins, math.ceil(shots * bins / (BLOCKS_PER_FREEDOM * freedom)))
    require_memory(
        32 * len(polynomials.products) * shots * math.ceil(bins / block_bins),
        f"the averages of {len(polynomials.products)} products",
        "ask for fewer entries at once",
    )
    # These arrays broadcast to the shape (product, shot, block).
    sums = np.concatenate(list(products.by_block(block_bins)), axis=1)
    counts = products.counts(block_bins)[:, None]
    total_counts = shots * counts.sum(axis=2, keepdims=True)
    means = sums.sum(axis=(1, 2), keepdims=True) / total_counts
    deviations = (sums - counts * means) / total_counts

    values, jacobian = polynomials.evaluate(means.ravel())
    # Shots are joined end to end, since a segment may just as well hold independent parts.
    influence = jacobian @ deviations.reshape(len(sums), -1)
    covariance, freedom = long_run_covariance(influence, span / block_bins, freedom)
    return _SampleStatistics(values, covariance, freedom)
