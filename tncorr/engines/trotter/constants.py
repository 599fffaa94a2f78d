"""The constants that set the speed of the tensor-network engine.

They choose steps, cutoffs and weights, whose effects error control then measures, so a poor value
costs time. The numbers that enter an error are in `engines/errors.py`. "Empirical" means set by
trial on the random chains of the tests and on the benchmark chain.
"""

# The step. A scaled time is a time multiplied by the fastest rate at one site.

SECOND_ORDER_STEP = 25.0
"""Strang's scheme errs by about (scaled step / this)². Empirical."""
MOST_DAMPING_PER_STEP = 8.0
"""If a fixed step times the damping rate exceeds this, the automatic order is 2. Fourth-order
schemes have substeps backward in time, in which damping amplifies errors exponentially."""
SHORT_STEP = 0.5
"""A step cut to this share of its length takes a cheaper scheme. That scheme errs 15 times more,
but half a step errs 16 times less."""
SERIES_STEP = 4.0
"""A Taylor series starts with this scaled step, and adapts. In longer ones most terms cancel."""
FIXED_SERIES_SHORTENING = 6.0
"""The steps of a series of fixed order are so many times shorter than a splitting's. Empirical."""
DRIVEN_SERIES_SHORTENING = 1.5
"""Those of a series under a drive are so many times shorter. Empirical."""
SERIES_TRUNCATIONS = 2
"""An MPO step truncates so many times for each term of its series, and so divides its cutoff."""
FAILED_SERIES_FACTOR = 0.6
"""A series that fails to converge shortens its step by this factor."""
EASY_SERIES = 0.55
EASY_SERIES_FACTOR = 1.3
"""A series that needs less than the first share of its terms lengthens its step by the factor. The
share is low enough that the longer step does not fail in turn. Empirical."""

# Near and far terms.

LARGEST_GATE = 256
LARGEST_NEIGHBOUR_GATE = 1296
"""Beyond these dimensions, applying the Lindbladian's MPO is cheaper than exponentiating gates."""
WEAK_COUPLING = 0.1
"""Gates are not widened for less than this part of a site's coupling: that triples their cost."""
STRONG_FAR_TERM = 2.0
"""A far term so many times stronger than all those of a typical site is not split off."""
KICK_SQUARE_ERROR = 0.002
"""A step h with kicks errs by this times (far rate × h)². Empirical."""
KICK_STEP = 17.0
"""It also errs by (rate × h / this)⁴ times the far terms' share of the rate. Empirical."""
KICK_CUTOFF_SHARE = 0.35
"""A kick truncates many times, and should add little to what the gates have dropped. Empirical."""
SHORTEST_KICK_STEP = 0.7
"""If kicks need a shorter scaled step than this, a series of all terms is cheaper. Empirical."""
WINDOW_GROWTH = 4
"""Under an MPO a window grows by so many sites at once, so that the MPO is seldom made anew."""

# Stiff chains.

STIFF = 30.0
"""A chain is stiff if the rate squared exceeds the commutator of neighbouring gates by this factor.
The ratio is 5 to 20 for terms of like strength."""
LONGEST_STIFF_STEP = 15.0
"""This is the longest scaled step on a stiff chain. The rate is at least twice the highest
frequency, so the six stages of such a step still sample the fastest oscillation."""
STIFF_MARGIN = 2.0
"""The chain may err so much more than three of its sites."""

# Long steps in the interaction picture, for stiff models.

MANY_STEPS = 200
"""From so many ordinary steps on, trying longer ones on three sites costs less than it can save."""
VERY_MANY_STEPS = 10_000
"""From here on ordinary steps take minutes, so long ones may use more of the tolerance."""
LONG_STEP_ERROR = 3.0
LARGEST_LONG_STEP_ERROR = 15.0
"""Long steps may err by these multiples of the accuracy, below and above `VERY_MANY_STEPS`. The
whole tolerance is 5 times the accuracy."""

# Truncation.

STRONGEST_WEIGHT = 0.72
"""An observable has at least this factor on each non-identity component. Empirical."""
STRONGEST_STATE_WEIGHT = 0.53
"""A state, which only local insertions read, can bear this stronger weight. Empirical."""
MOST_SUPPRESSION = 1e-3
"""Weights must leave this much of a string as long as the light cone. Such a string can
carry a whole signal, as a fermion's does in a polarised chain."""
SCRAMBLED_BOND = 40
SCRAMBLED_WEIGHT = 0.65
"""If the Hamiltonian scrambles and the state is hot, an observable that outgrows this bond has this
weight from there on, however wide its light cone. Empirical."""
SCRAMBLED_CUTOFF = 3.0
"""What is dropped from it is then so many times less visible, so more may go. Empirical."""
HOT = 0.5
"""A state counts as hot up to this length of its Bloch vectors, which is below every weight."""
CUTOFF_STEPS = 5.0
CUTOFF_EXPONENT = 0.4
MOST_CUTOFF_FACTOR = 10.0
"""The cutoff is the accuracy over min((steps / 5)^0.4, 10). Independent errors would give the
exponent ½, but damping forgets the early ones. Empirical."""
LEAST_CUTOFF_SHARE = 0.25
SHORT_CUTOFF_EXPONENT = 1.2
"""A short step makes small new components, so its cutoff falls with its length. Empirical."""
LEAST_LONG_STEP_SHARE = 0.03
"""Long steps divide the cutoff by the root of their number, down to this. Empirical."""
LEAST_TRACE = 0.2
"""If an insertion leaves this share of a state's ratio of trace to norm, the new trace is accurate
enough to be restored after each later truncation."""
LOOSEST_CUTOFF = 1e-3
"""A state that an insertion has made small is truncated more coarsely, but not beyond this."""
CONE_GROWTH = 2.4
"""A local operator gains so many sites, per unit of coupling rate times time. Empirical."""

# Following the state's polarisation.

POLARISED = 0.7
"""From this length of a Bloch vector on, evolving the state is the cheaper way. Empirical."""
LAYERS_PER_STEP = 12
"""The six-stage scheme has so many layers. What the state magnifies is measured once a step."""
ROUGH_ACCURACY = 1e-2
ROUGH_BOND = 8
MOST_ROUGH_STEPS = 150
ROUGH_TIMES = 6
"""These set the evolution that finds the later marginals. Draining a chain needs a bond of 4."""

# Long evolutions.

FIRST_CHUNK = 32
"""After so many steps an evolution is first checked for having come to rest. A check costs
about one step."""
PATIENCE = 2_000
MOST_STEPS = 50_000
"""An evolution that has made the first number of steps, and needs the second yet, is given up:
it would take from minutes to hours."""

# The trial that decides between observables and kets.

TRIAL_ACCURACY = 3e-3
TRIAL_TIMES = 24
"""It looks at the bond dimension at most so many times."""
COLD_SCHMIDT_VALUE = 0.97
"""A purification whose largest Schmidt value is below this sees long strings. Empirical."""
