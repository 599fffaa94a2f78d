"""The resolvent between pairs of insertions, in a stationary state."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from tncorr.common.arrays import Array, distinct
from tncorr.common.progress import Progress
from tncorr.engines.exact.stationary.limit import LongTimeProjection
from tncorr.engines.exact.stationary.reduction import solve_sources
from tncorr.engines.exact.stationary.sector import Sector
from tncorr.engines.exact.system import ExactSystem
from tncorr.engines.protocol import Insertion, Resolvent

NEGLIGIBLE_OSCILLATION = 1e-6
"""An oscillation below this counts as none, since so long an evolution is no more accurate."""
_SOLVE_LOOSENESS = 1e3
"""Each digit of a resolvent costs alike, unlike those of an exponential, so it aims at fewer."""


def resolvent(
    system: ExactSystem,
    insertions: Sequence[Insertion],
    pairs: Array,
    omega: Array,
    accuracy: float,
    progress: Progress,
) -> tuple[Resolvent, float]:
    """Return what `StationaryEngine.resolvent` asks for, and the norm of the largest source."""
    state = system.state[:, None]
    trace = np.eye(system.side).reshape(-1, 1)
    earlier, source_of_pair = distinct(pairs[:, 0])
    later, output_of_pair = distinct(pairs[:, 1])
    sources = np.hstack([system.applied(insertions[k], 0, state) for k in earlier])
    sources -= state * (trace.T @ sources)
    outputs = np.hstack([system.applied(insertions[k], 0, trace, backward=True) for k in later]).T
    if not sources.any():
        values = np.zeros((len(omega), len(pairs)))
        return Resolvent(values, np.zeros(len(pairs)), 0 * omega, 0 * omega), 0.0

    sector = Sector(system, sources)
    sources = sources[sector.entries]
    outputs = outputs[:, sector.entries]
    source_norm = float(np.linalg.norm(sources, axis=0).max())
    output_norm = float(np.linalg.norm(outputs, axis=1).max())
    constants, constants_error = _block_steady_parts(system, sector, sources)
    tolerance = _SOLVE_LOOSENESS * accuracy / system.side
    report = partial(progress.report, "solving")
    solved = solve_sources(sector, sources - constants, outputs, omega, tolerance, report)

    oscillation = solved.oscillation[output_of_pair, source_of_pair].max()
    if oscillation > NEGLIGIBLE_OSCILLATION * output_norm * source_norm:
        raise ValueError(
            "the correlation oscillates for ever, so the spectrum has δ lines away from ω = 0: "
            "add dissipation, or use correlator() at finite lags"
        )
    plateaus = (outputs @ (constants + solved.constant))[output_of_pair, source_of_pair]
    plateaus[np.abs(plateaus) <= output_norm * (tolerance * source_norm + constants_error)] = 0
    values = solved.values[:, output_of_pair, source_of_pair]
    error = output_norm * (solved.residual + constants_error) * solved.lifetimes
    return Resolvent(values, plateaus, solved.lifetimes, error), source_norm


def _block_steady_parts(system: ExactSystem, sector: Sector, sources: Array) -> tuple[Array, float]:
    """Return what the traces of several blocks keep of each source for ever, and its error."""
    if sector.traces.shape[0] <= 1:
        return np.zeros_like(sources), 0.0
    project = LongTimeProjection(system, sector)
    parts = [project(source) for source in sources.T]
    return np.array([part.vector for part in parts]).T, max(part.error for part in parts)
