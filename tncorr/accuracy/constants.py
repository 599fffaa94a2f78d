"""The tuned constants of error control.

"Empirical" means set by trial on the random models of the tests, for the least time at which all
of them meet their tolerance, and 99 % of those of `make search` lie within their error.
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
"""The part of the tolerance that the main run's error floor may take. Empirical."""
FLOOR_EXPONENT, MOST_FLOOR_CORRECTION = 1.2, 0.2
"""The floor falls a little slower than the target, and may be of a kind that does not fall at all.
Empirical."""
SAME_TARGET = 0.7
"""A milder correction is not made, so that a main run started early can be used. `AIM` and
`FLOOR_SHARE` leave room for that."""
REUSE_REFERENCE = 0.35, 0.8
"""The tightening of the target that a reference run still serves: with every approximation
following the target, and with one fixed. Empirical."""
REUSE_EXPONENT = 0.6
"""The main run's error then falls as this power of the tightening. It would be 1 if the error
followed the target exactly. Empirical."""

# From the difference of two runs to an error.

DIFFERENCE_SHARE, CHANCE_SHARE = 0.5, 0.3
"""The difference is about four times the main run's error. It counts twice that much, and more
where few entries can agree by chance: 0.5 + 0.3/√entries. Empirical."""
FEW_AND_MANY_CUTOFFS = 3.0, 7.0
"""Up to the first discarded norm the error floor adds to the difference. From the second on so many
parts were dropped that the difference shows them, and the larger of the two counts. Empirical."""
FIXED_STEP_SHARE = 2.0
"""With `dt` fixed the reference has half the step, so the difference is ¾ of the error or more."""

# After a miss.

RETRY_AIM = 0.6
"""The next run aims at this fraction of the tolerance, given the miss. Empirical."""
RETRY_FACTORS = 0.02, 0.4
"""The least and greatest factor on the target: one round must gain, and not overshoot."""
MOST_ROUNDS = 8
"""So many of the largest factors span the whole range of accuracies."""
PATIENCE, PROGRESS = 3, 0.7
"""Refinement has stalled if so many rounds leave this fraction of the miss. Empirical."""
UNEXPLAINED = 10.0
"""An error this many times the floor is not from what was discarded, so weights must go."""

# The error of a computed state.

STATE_SHARES = 0.4, 0.2
"""A state that takes more than the first part of the tolerance is computed again, to the second."""
LEAST_ROOM = 0.2
"""With less of the tolerance left by the state's error, a tighter run is not worth its time."""
LEAST_EFFECT = 0.1
"""The part of a truncated state's error that counts even if its reference gives the same signal."""
