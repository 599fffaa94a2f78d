"""Parameters from measured correlators."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from tncorr.common import checks
from tncorr.common.blas import one_blas_thread
from tncorr.common.deadline import TimeLimit
from tncorr.common.executors import Executor, as_executor
from tncorr.common.progress import Progress
from tncorr.engines.methods import Method, as_method
from tncorr.fitting.assessment import Assessment, unfinished_fit
from tncorr.fitting.objective import Objective
from tncorr.fitting.parameters import Parameters
from tncorr.fitting.prediction import Build
from tncorr.fitting.result import Fit
from tncorr.fitting.search import minimise
from tncorr.records.estimation.measured import Measured

_ATTEMPTS = 3
"""Each further search has a more accurate theory, or more accurate derivatives."""


def fit(
    build: Build,
    data: Measured,
    guess: Mapping[str, ArrayLike],
    bounds: Mapping[str, tuple[ArrayLike | None, ArrayLike | None]] | None = None,
    *,
    method: Method | None = None,
    max_iterations: int = 50,
    executor: Executor | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Fit:
    """Find the parameters θ that minimise χ² = (K(θ) − y)ᵀ C⁻¹ (K(θ) − y).

    y and C are the data's values and covariance, and K is `correlator` for the same legs, filters
    and flags. Equal-point terms are included, so efficiencies can be fitted. The theory's
    tolerance follows from the data's errors. The search is local.

    Args:
        build: `build(**parameters)` returns `(model, state)`.
        data: From `estimate`, `estimate_spectrum` or `Measured`.
        guess: The first value of each parameter: a number, or an array of any shape. It also
            sets the scale, so avoid 0 unless 1 or the width of the bounds is a natural size.
        bounds: `(low, high)` for some parameters, with None for no limit. For an array they
            hold for each entry, and may be arrays themselves.
        method: As in `correlator`.
        max_iterations: The most steps to take.
        executor: Spreads finite differences over a `concurrent.futures` executor or a Dask
            client. The result does not depend on it.
        progress: As in `correlator`.
        time_limit: The call ends soon after so many seconds, with a warning and the best point
            so far. Its errors are NaN.

    Warns:
        ConvergenceWarning: If the fit did not converge, or has stalled.
        UserWarning: If the data do not determine a parameter, one ends on its bound, or χ² is
            too large for the model to be right.

    >>> import tncorr as tc
    >>> def build(rate):
    ...     detector = tc.PhotonCounter(rate**0.5 * tc.Sm(0))
    ...     return tc.Model(1, detectors={"n": detector}), tc.product_state("0")
    >>> data = tc.Measured([[("n", [0.0, 1.0, 2.0])]], [0.50, 0.30, 0.18], error=0.01)
    >>> tc.fit(build, data, guess={"rate": 1.0}, bounds={"rate": (0, None)})
    Fit(chi2 = 0.253 for 2 degrees of freedom)
      rate = 0.4991 ± 0.0096
    """
    limit = TimeLimit(time_limit)
    if not callable(build):
        raise TypeError("build must be a function of the parameters that returns (model, state)")
    if not isinstance(data, Measured):
        raise TypeError(
            f"data must come from estimate() or Measured(), but is a {type(data).__name__}"
        )
    parameters = Parameters.checked(guess, bounds)
    max_iterations = checks.integer(max_iterations, "max_iterations", minimum=1)
    method = as_method(method)
    executor = as_executor(executor)
    with one_blas_thread(), Progress(progress) as bar:
        objective = Objective(build, data, parameters, method, executor, bar)
        if objective.weighting.rank < len(parameters.guess):
            raise ValueError(
                f"the data have {objective.weighting.rank} independent values, which cannot "
                f"determine {len(parameters.guess)} parameters: add times or requests"
            )
        with limit.enforced() as search:
            assessment = _search_until_accurate(objective, max_iterations)
    if search.was_stopped:
        return unfinished_fit(objective, data, limit)
    return assessment.announce(data)


def _search_until_accurate(objective: Objective, iterations: int) -> Assessment:
    """Search, and go on from the minimum while numerical errors are seen to matter there."""
    point = objective.parameters.guess
    for _ in range(_ATTEMPTS):
        minimum = minimise(objective, point, iterations)
        assessment = Assessment(objective, minimum)
        point = minimum.point
        iterations = minimum.iterations_left
        if iterations == 0:
            break
        has_tightened = objective.tighten(
            theory=assessment.needs_better_theory, derivatives=assessment.needs_better_derivatives
        )
        if not has_tightened:
            break
    return assessment
