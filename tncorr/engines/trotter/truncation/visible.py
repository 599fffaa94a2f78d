"""The error of truncation that comparing two runs could miss, since both may drop the same.

docs/accuracy.md lists its parts, under "The formula".
"""

import math
from collections.abc import Sequence

import numpy as np

from tncorr.engines import errors
from tncorr.engines.diagnostics import WORST_ERROR, RunDiagnostics, capped_bond, expecting
from tncorr.engines.errors import ErrorTerms
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.settings import RunSettings
from tncorr.engines.trotter.system import ChainSystem
from tncorr.engines.trotter.truncation.long_strings import seen_by_polarisation
from tncorr.engines.trotter.truncation.polarisation import BlochLengths
from tncorr.engines.trotter.vector import Vector
from tncorr.network.mps import Mps
from tncorr.physics.sources import Source

_NO_RETURN = (
    "The error assumes that the long operator strings that were dropped do not come back, since "
    "the Hamiltonian scrambled them in a trial."
)
_ASSUMING_NO_RETURN = RunDiagnostics(assumes=frozenset([_NO_RETURN]))


class TruncationErrors:
    """What the weight that one run has discarded from its vectors can do to a local overlap."""

    def __init__(self, system: ChainSystem, settings: RunSettings) -> None:
        self._system = system
        self._settings = settings

    def in_any_state(self, vector: Vector, sources: Sequence[Source] = ()) -> RunDiagnostics:
        """Return the part of the error that does not depend on what the vector will meet."""
        mps = vector.mps
        dropped = self._dropped(vector) * math.sqrt(self._near_share(vector))
        error = errors.visible(dropped, self._cutoff) * self._coherence(vector)
        if self._system.in_majorana_basis:
            # A coherence of two modes is a string of two sites at any distance, and fully visible.
            error /= vector.weight**2
        error = max(error, math.sqrt(mps.overlap_error))
        capped = RunDiagnostics()
        if mps.capped:
            error = max(error, math.sqrt(mps.discarded))
            capped = capped_bond(self._settings.method.max_bond)
        for source in sources:
            if source.commutes:
                # It counts once for the truncation, and once for the division by the trace.
                error *= _imbalance(mps, source) ** 2
        return capped | RunDiagnostics(
            ErrorTerms(truncation=min(error, WORST_ERROR), light_cone=mps.left_out),
            bond=mps.largest_bond,
            discarded=mps.discarded,
        )

    def when_read(self, vector: Vector, time: float, lengths: BlochLengths) -> RunDiagnostics:
        """Return the part that depends on long strings, and on the state's polarisation."""
        if not vector.backward:
            return self._in_state(vector, time, lengths.now)
        # An observable has come through all later times, of which the most polarised counts.
        diagnostics = self._in_state(vector, time, max(lengths))
        loses_polarisation = lengths.later <= constants.HOT < lengths.now
        matters = diagnostics.expected.total > self._settings.accuracy
        if loses_polarisation and matters and self._system.scrambles:
            # Such a state has no special relation to the strings, and sees them at random.
            return self._in_state(vector, time, lengths.later) | _ASSUMING_NO_RETURN
        return diagnostics

    def _in_state(self, vector: Vector, time: float, length: float) -> RunDiagnostics:
        """Return the error of `when_read`, if the state's Bloch vectors have this mean length."""
        mps = vector.mps
        if vector.scrambled:
            return _ASSUMING_NO_RETURN
        if not mps.discarded:
            return RunDiagnostics()
        # These are the weighted and the plain norm of what was discarded.
        dropped = self._dropped(vector)
        plain = math.sqrt(vector.lost.plain(mps))
        seen_strings = 0.0
        if vector.backward:
            seen_strings = seen_by_polarisation(dropped, plain, vector.weight, length)
        else:
            plain /= vector.cutoff_share
            dropped *= math.sqrt(self._reaching_share(range(mps.first, mps.stop), time))

        coherence = self._coherence(vector)
        share = max(min(length, 1.0) ** errors.NEAR_SITES, errors.VISIBLE_SHARE)
        if self._system.ranges.has_driven_links:
            share = 1.0
        diagnostics = expecting(truncation=min(share * coherence * dropped, WORST_ERROR))
        if vector.weight == 1:
            return diagnostics
        # In a revival the other side consists of the very strings that were lost.
        returning = (coherence * plain) ** 2 * self._near_share(vector)
        if returning > self._settings.accuracy and not seen_strings and self._system.scrambles:
            return diagnostics | _ASSUMING_NO_RETURN
        long_strings = min(coherence * seen_strings + returning, WORST_ERROR)
        return diagnostics._replace(long_strings=long_strings)

    @property
    def _cutoff(self) -> float:
        truncations = 1 if self._system.mostly_gates else constants.SERIES_TRUNCATIONS
        return truncations * self._settings.truncation.cutoff

    def _dropped(self, vector: Vector) -> float:
        """Return the discarded norm.

        A state records it relative to its present norm. Dividing by `cutoff_share` allows for how
        much insertions have shrunk that.
        """
        return math.sqrt(vector.mps.discarded) / (1 if vector.backward else vector.cutoff_share)

    def _near_share(self, vector: Vector) -> float:
        """Return the share of the discarded weight that lies near a local overlap."""
        is_local_state = self._system.mostly_gates and not vector.mps.absolute
        is_discarded_evenly = vector.scrambled or is_local_state
        return min(1.0, errors.NEAR_SITES / len(vector.mps.tensors)) if is_discarded_evenly else 1.0

    def _reaching_share(self, window: range, time: float) -> float:
        """Return the share of a state's discarded weight that can reach an overlap at `time`.

        That is what was dropped inside the overlap's light cone, within the last damping time.
        """
        dampings = self._system.ranges.site_dampings[window.start : window.stop]
        damping_times = max(time * float(dampings.min()), 1.0)
        cone = self._system.cone(time / damping_times)
        return min(1.0, cone / len(window)) / damping_times

    def _coherence(self, vector: Vector) -> float:
        """Return `errors.coherence` for the weakest bond in the vector's window."""
        if vector.elapsed and self._system.ranges.has_driven_links:
            # A drive may stop a bond or reverse it, and then the steps' losses are not independent.
            return math.sqrt(vector.elapsed / vector.longest_step)
        rates = self._system.ranges.bond_rates[vector.mps.first : vector.mps.stop + 1]
        rates = rates[rates * vector.elapsed > self._settings.accuracy]
        if not len(rates):
            return 1.0
        steps = min(vector.elapsed, 1 / rates.min()) / vector.longest_step
        return errors.coherence(steps)


def _imbalance(mps: Mps, source: Source) -> float:
    """Return the norm of all the ancilla's levels, over that of its two lowest.

    The levels hold the orders of a power series. Truncation is relative to the norm of all, so the
    relative error of the lowest orders is larger by this factor.
    """
    if source.levels <= 2:
        return 1.0
    mps = mps.copy()
    mps.move_centre(source.host - mps.first)
    centre = mps.tensors[mps.centre]
    lowest_levels = centre[:, : 2 * centre.shape[1] // source.levels]
    return 1 / max(float(np.linalg.norm(lowest_levels)), 1e-30)
