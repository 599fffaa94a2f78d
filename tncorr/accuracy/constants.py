"""The constants that steer error control. They choose its speed, and none enters an error.

The numbers that do are in `engines/errors.py`. "Empirical" means set by trial, for the least time.
"""

AIM = 0.2
"""A run aims at this fraction of the tolerance, so that most first attempts pass. Empirical."""
LOOSEST_ACCURACY = 2e-3
"""Beyond this a reference run, five times looser, no longer errs in proportion. Empirical."""
BEST_ACCURACY = 1e-14
"""About fifty times the machine's epsilon."""

# Setting the target by the first reference run.

MOST_FIRST_CORRECTION = 300.0
"""A signal far below the run's own error is noise, so the target approaches it in stages."""
FLOOR_SHARE = 0.55
"""The part of the tolerance that the main run's expected error may take. Empirical."""
FLOOR_EXPONENT = 1.2
MOST_FLOOR_CORRECTION = 0.2
"""That error falls a little slower than the target, and may be of a kind that does not fall at all.
Empirical."""
SAME_TARGET = 0.7
"""A milder correction is not made, so that a main run started early can be used. `AIM` and
`FLOOR_SHARE` leave room for that."""
REUSE_REFERENCE = 0.35, 0.8
"""The tightening of the target that a reference run still serves: with every approximation
following the target, and with one fixed. Empirical."""

# After a miss.

RETRY_AIM = 0.6
"""The next run aims at this fraction of the tolerance, given the miss. Empirical."""
RETRY_FACTORS = 0.02, 0.4
"""The least and greatest factor on the target: one round must gain, and not overshoot."""
MOST_ROUNDS = 8
"""So many of the largest factors span the whole range of accuracies."""
PATIENCE = 3
PROGRESS = 0.7
"""Refinement has stalled if so many rounds leave this fraction of the miss. Empirical."""
UNEXPLAINED = 10.0
"""An error this many times the expected one is not from what was discarded, so the weights go."""
LONG_STRINGS = 3.0
"""They also go once the long strings may cost so many times as much as all else. Empirical."""

# The error of a computed state.

STATE_SHARES = 0.4, 0.2
"""A state that takes more than the first part of the tolerance is computed again, to the second."""
LEAST_ROOM = 0.2
"""With less of the tolerance left by the state's error, a tighter run is not worth its time."""
