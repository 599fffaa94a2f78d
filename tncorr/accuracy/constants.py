"""The constants that steer error control. They choose its speed, and none enters an error.

The numbers that do are in `engines/errors.py`. "Empirical" means set by trial, for the least time.
The "target" is the accuracy that a run is asked for, and a "miss" is an error over its tolerance.
"""

AIM = 0.2
"""A run aims at this fraction of the tolerance, so that most first attempts pass. Empirical."""
LOOSEST_ACCURACY = 2e-3
"""Beyond this a reference run, five times looser, does not err in proportion. Empirical."""
BEST_ACCURACY = 1e-14
"""No target is lower than this, which is about fifty times the machine's epsilon."""

# Correcting the target by the first reference run.

MOST_FIRST_CORRECTION = 300.0
"""The target falls by at most this factor at once: a signal far below a run's error is noise."""
EXPECTED_SHARE = 0.55
"""The error that the main run expects of itself may take this part of the tolerance. Empirical."""
EXPECTED_EXPONENT = 1.2
"""That error falls a little slower than the target, so the target gets this power of the factor
that is wanted. Empirical."""
MOST_EXPECTED_CORRECTION = 0.2
"""It may also not fall at all, so it lowers the target by at most this factor. Empirical."""
SAME_TARGET = 0.7
"""A milder correction is not made, so that a main run started early can be used. `AIM` and
`EXPECTED_SHARE` leave room for that."""
REUSE_ADAPTIVE_REFERENCE = 0.35
"""A reference run still serves after the target has fallen by this factor. Empirical."""
REUSE_FIXED_REFERENCE = 0.8
"""This factor takes its place if the user has fixed the step or the cutoff. Empirical."""

# After a miss.

RETRY_AIM = 0.6
"""The next run aims at this fraction of the tolerance, given the miss. Empirical."""
LEAST_RETRY_FACTOR = 0.02
"""The factor on the target is at least this, so that a round does not overshoot."""
MOST_RETRY_FACTOR = 0.4
"""It is at most this, so that a round gains something."""
MOST_ROUNDS = 8
"""So many of the strongest corrections span the whole range of accuracies."""
PATIENCE = 3
PROGRESS = 0.7
"""Refinement has stalled if `PATIENCE` rounds leave this fraction of the miss. Empirical."""
UNEXPLAINED = 10.0
"""An error this many times the expected one does not come from what was discarded, so truncation
stops weighting long operator strings down."""
LONG_STRINGS = 3.0
"""It also stops once the long strings may cost so many times as much as all else. Empirical."""

# The error of a computed state.

MOST_STATE_SHARE = 0.4
"""A state whose error takes more than this part of the tolerance is computed again."""
STATE_AIM = 0.2
"""It then aims at this part."""
LEAST_ROOM = 0.2
"""If the state's error leaves less of the tolerance, a tighter run is not worth its time."""
