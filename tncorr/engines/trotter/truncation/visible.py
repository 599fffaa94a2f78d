"""The error of truncation that comparing two runs could miss, since both may drop the same."""

import math

from tncorr.engines import errors
from tncorr.engines.diagnostics import WORST_ERROR, RunDiagnostics, expecting
from tncorr.engines.errors import ErrorTerms
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.settings import RunSettings
from tncorr.engines.trotter.system import ChainSystem
from tncorr.engines.trotter.truncation.long_strings import seen_by_polarisation
from tncorr.engines.trotter.truncation.polarisation import BlochLengths
from tncorr.engines.trotter.vector import Vector

_NO_RETURN = (
    "The error assumes that the long operator strings that were dropped do not come back, since "
    "the Hamiltonian scrambled them in a trial."
)


class TruncationErrors:
    """What the weight that one run has discarded from its vectors can do to a local overlap."""

    def __init__(self, system: ChainSystem, settings: RunSettings) -> None:
        self._system = system
        self._settings = settings

    def in_any_state(self, vector: Vector) -> RunDiagnostics:
        """The part that does not depend on what the vector will meet."""
        mps = vector.mps
        dropped = self._dropped(vector) * math.sqrt(self._near_share(vector))
        few = min(dropped, errors.FEW_CUTOFFS * self._cutoff)
        visible = max(errors.VISIBLE_SHARE * dropped, few) * self._coherence(vector)
        visible = max(visible, math.sqrt(mps.overlap_error))
        failure = ""
        if mps.capped:
            visible = max(visible, math.sqrt(mps.discarded))
            failure = (
                f"the bond dimension reached max_bond={self._settings.method.max_bond}. Pass a "
                "larger one with method=Trotter(max_bond=...), loosen rtol, or shorten the times"
            )
        return RunDiagnostics(
            ErrorTerms(truncation=min(visible, WORST_ERROR), light_cone=mps.left_out),
            bond=mps.largest_bond,
            discarded=mps.discarded,
            capped=mps.capped,
            failure=failure,
        )

    def when_read(self, vector: Vector, time: float, lengths: BlochLengths) -> RunDiagnostics:
        """The part that depends on long strings, and on the state's polarisation."""
        if not vector.backward:
            return self._in_state(vector, time, lengths.now)
        # An observable has come through all later times, of which the most polarised counts.
        found = self._in_state(vector, time, max(lengths))
        loses_polarisation = lengths.later <= constants.HOT < lengths.now
        matters = found.expected.total > self._settings.accuracy
        if loses_polarisation and matters and self._system.scrambles:
            # Such a state has no special relation to the strings, and sees them at random.
            found = self._in_state(vector, time, lengths.later)
            return found._replace(assumes=frozenset([_NO_RETURN]))
        return found

    def _in_state(self, vector: Vector, time: float, length: float) -> RunDiagnostics:
        """For a state whose Bloch vectors have this mean length."""
        mps = vector.mps
        if vector.scrambled:
            return RunDiagnostics(assumes=frozenset([_NO_RETURN]))
        if not mps.discarded:
            return RunDiagnostics()
        window = range(mps.first, mps.stop)
        coherence = self._coherence(vector)
        dropped = self._dropped(vector)
        plain = math.sqrt(vector.lost.plain(mps))
        seen = 0.0
        if vector.backward:
            seen = seen_by_polarisation(dropped, plain, vector.weight, length)
        else:
            plain /= vector.cutoff_share
            dropped *= math.sqrt(self._reaching_share(window, time))
        share = max(min(length, 1.0) ** errors.NEAR_SITES, errors.VISIBLE_SHARE)
        found = expecting(truncation=min(share * coherence * dropped, WORST_ERROR))
        if vector.weight == 1:
            return found
        # In a revival the other side consists of the very strings that were lost.
        returning = (coherence * plain) ** 2 * self._near_share(vector)
        if returning > self._settings.accuracy and not seen and self._system.scrambles:
            return found._replace(assumes=frozenset([_NO_RETURN]))
        return found._replace(long_strings=min(coherence * seen + returning, WORST_ERROR))

    @property
    def _cutoff(self) -> float:
        truncations = 1 if self._system.mostly_gates else constants.SERIES_TRUNCATIONS
        return truncations * self._settings.truncation.cutoff

    def _dropped(self, vector: Vector) -> float:
        """The discarded norm. That of a state is relative to what its insertions have left."""
        return math.sqrt(vector.mps.discarded) / (1 if vector.backward else vector.cutoff_share)

    def _near_share(self, vector: Vector) -> float:
        """Of what is discarded all along a window, a local overlap sees only the part near it."""
        evenly = vector.scrambled or (self._system.mostly_gates and not vector.mps.absolute)
        return min(1.0, errors.NEAR_SITES / len(vector.mps.tensors)) if evenly else 1.0

    def _reaching_share(self, window: range, time: float) -> float:
        """Of what a state has lost, the part in a reading's light cone that damping has spared."""
        dampings = self._system.ranges.site_dampings[window.start : window.stop]
        memories = max(time * float(dampings.min()), 1.0)
        return min(1.0, self._system.cone(time / memories) / len(window)) / memories

    def _coherence(self, vector: Vector) -> float:
        """By how much the discarded parts add up to more than independent ones would.

        A weak bond or a short step makes the same small part again and again, and it is dropped
        each time, for as many steps as the bond takes to act. It is one of several near bonds.
        """
        rates = self._system.ranges.bond_rates[vector.mps.first : vector.mps.stop + 1]
        rates = rates[rates * vector.elapsed > self._settings.accuracy]
        if not len(rates):
            return 1.0
        steps = min(vector.elapsed, 1 / rates.min()) / vector.longest_step
        return math.sqrt(max(steps / errors.NEAR_SITES, 1.0))
