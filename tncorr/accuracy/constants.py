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

# Under a time limit. Each share is one of the time that is left, and all are empirical.

ROUGH_RUN_RATIO = 10.0
"""Each rough run aims at an error so many times smaller than the one before."""
QUICK_SHARE = 0.01
"""After a rough run that took less than this, the next one is left out."""
WHOLE_RUN_SHARE = 0.2
"""A rough run of all times may take this much, before the early times get their turn."""
EARLY_TIMES_SHARE = 0.65
"""The runs of the early times at one accuracy may take this much in all."""
ATTEMPT_AIM = 0.6
ATTEMPT_SHARE = 0.8
"""One of them is planned to take the first part of what they have, and stopped at the second."""
FIRST_SPAN_SHARE = 1 / 16
FIRST_SCALED_SPAN = 8.0
"""The first covers this part of the times, and at most so many times the inverse of the rate."""
SHORT_SOLVER_REACH = 8.0
"""A solver that is made for the early times also serves those that are so many times later."""
POWER_MARGIN = 1.0
"""While bonds grow, the cost should rise by a power of the span that is this much higher than the
last one."""
MOST_SPAN_GROWTH = 3.0
"""The span then also grows by at most this factor at once."""
LEAST_SPAN_GROWTH = 1.1
"""A smaller gain is not worth a run."""
FIRST_SPAN_GROWTH = 1.5
"""The second run goes at least so much further than the first."""
RETREAT_SHARE = 0.3
"""After a run that was stopped, the next goes this part of the way that it would have added."""
