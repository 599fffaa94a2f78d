"""The covariance of a sum over a series that is correlated in time.

It is the series' spectrum at zero frequency, taken by Welch's method: the scatter of its sums
over overlapping segments. That is never indefinite, and with a sine taper its bias falls as the
square of the correlation time over the segment's length.
"""

import math

import numpy as np

from tncorr.common.alerts import ConvergenceWarning, warn
from tncorr.common.arrays import Array

BLOCKS_PER_FREEDOM = 10
"""A series is cut so finely that the first segment to be tried is about 16 blocks long."""

_OVERLAP = 0.587
"""This is the integral of the taper's squared autocorrelation, in units of the segment's length.

A series thus has (its length) / (_OVERLAP × the segment's length) degrees of freedom.
"""
_LEAST_FREEDOM = 16
"""With fewer degrees of freedom, an error bar is itself uncertain by a fifth."""
_LEAST_GROWTH = 1.3
"""A variance that rises by less than this factor counts as settled."""


def long_run_covariance(series: Array, span: float, freedom: float) -> tuple[Array, float]:
    """Return the covariance of `series.sum(axis=1)`, and the degrees of freedom behind it.

    Args:
        series: Shape (entry, block), with zero mean.
        span: The number of blocks that one entry's legs and filters reach over.
        freedom: The degrees of freedom to aim at. The segments are as long as they allow, and
            longer if the variance still grows with their length.
    """
    blocks = series.shape[1]
    longest = blocks / (_OVERLAP * _LEAST_FREEDOM)
    wanted = max(blocks / (_OVERLAP * freedom), 8 * span)
    length = min(wanted, longest)
    growing = _variance_grows(series, length)
    while growing and length < longest:
        length = min(2 * length, longest)
        growing = _variance_grows(series, length)
    if growing or length < 4 * span:
        warn(
            "the record is too short for its lags or its correlation time, or it drifts, so the "
            "errors may be too small: use a longer record, more shots or shorter lags",
            ConvergenceWarning,
        )
    sums = _segment_sums(series, length)
    independent_segments = min(blocks / (_OVERLAP * length), blocks)
    return sums @ sums.T, independent_segments - 1


def _variance_grows(series: Array, length: float) -> bool:
    """Tell whether some entry's variance rises beyond chance, up to this length or after it."""
    entries, blocks = series.shape
    lengths = [each for each in (length / 4, length, 4 * length) if each < blocks / 4]
    variances = [(_segment_sums(series, each) ** 2).sum(axis=1) for each in lengths]
    # Among many entries, one is likelier to rise by chance.
    standard_deviations = 3.5 + math.log10(entries) / 2
    for k in range(1, len(lengths)):
        relative_scatter = math.sqrt(1.5 * _OVERLAP * lengths[k] / blocks)
        allowed_growth = max(_LEAST_GROWTH, 1 + standard_deviations * relative_scatter)
        if (variances[k] > variances[k - 1] * allowed_growth).any():
            return True
    return False


def _segment_sums(series: Array, length: float) -> Array:
    """Return the tapered sums over segments of about this length, of shape (entry, segment).

    Neighbouring segments overlap by three quarters. The squares add up to the variance.
    """
    from scipy.signal import upfirdn

    hop = max(1, round(length / 4))
    taper_length = 4 * hop if length >= 4 else max(1, round(length))
    taper = np.sin(np.pi * (np.arange(taper_length) + 0.5) / taper_length)
    lost_with_mean = taper.sum() ** 2 / series.shape[1]
    norm = (taper @ taper - lost_with_mean) / hop
    return np.asarray(upfirdn(taper, series, down=hop, axis=1) / math.sqrt(norm))
