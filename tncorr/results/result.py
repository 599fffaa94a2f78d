"""Values with their errors."""

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from tncorr.accuracy.tolerance import E, Outcome
from tncorr.common.alerts import ConvergenceWarning, assumptions, warn
from tncorr.common.arrays import Array
from tncorr.common.deadline import TimeLimit
from tncorr.common.version import __version__
from tncorr.results import plotting, storage
from tncorr.results.axes import Axes

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """`correlator`, `spectrum` and the other quantities return their values in this form.

    Attributes:
        values: The results. One that a `time_limit` left no time for is NaN, and so is its error.
        error: An estimate of each value's absolute error, which errs on the large side. It is
            NaN if `dt` and `cutoff` were both fixed.
        converged: Whether the tolerance was met; None if no error was estimated.
        stats: Figures of the last run: `engine`, `step`, `bond_dimension`, `discarded_weight`
            and `trace_drift`; and of all runs together, `runs` and `seconds`.
            `error_terms` splits the largest entry of `error` by its sources, and `assumes` lists
            what that error rests on without a check. `within_atol_only` is there if the error
            exceeds `rtol` times the largest value, and `out_of_time` if the `time_limit` ran out.
        settings: What was asked for: the quantity, method, tolerances and filters.
        version: The version of tncorr that computed it.
    """

    values: Array
    error: Array
    converged: bool | None
    stats: dict[str, Any]
    settings: dict[str, Any]
    _axes: Axes
    version: str = __version__

    def to_xarray(self) -> "xarray.Dataset":
        """Return a dataset of `values` and `error`.

        Its coordinates are `detector1`, `detector2`, … and `t1`, `t2`, …, `omega` and the like.
        """
        import xarray

        names = self._axes.names
        figures = self.settings | self.stats | {"converged": str(self.converged)}
        # netCDF takes only these types as attributes.
        attributes = {
            key: value if type(value) in (str, int, float) else str(value)
            for key, value in figures.items()
        }
        attributes["tncorr_version"] = self.version
        variables = {"values": (names, self.values), "error": (names, self.error)}
        dataset = xarray.Dataset(variables, self._axes.coordinates, attributes)
        return dataset.copy(deep=True)

    def plot(self, ax: Any = None, *, label: str | None = None) -> Any:
        """Draw a curve with its error band, or a heat map if there are two axes.

        Args:
            ax: The matplotlib `Axes` to draw on; a new figure by default.
            label: The curve's entry in the legend.

        Returns:
            The `Axes`.
        """
        quantity = self.settings["quantity"]
        ax = plotting.plot(self.values, self.error, self._axes, quantity, ax, label)
        if self.converged is False:
            ax.set_title("not converged", color="tab:red")
        return ax

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `load` reads back. A failed save leaves an old file whole."""
        notes = {"converged": self.converged, "stats": self.stats, "settings": self.settings}
        stored = storage.StoredResult(self.values, self.error, self._axes, notes, self.version)
        storage.write(path, stored)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        # Windows prints into files in cp1252, which has ± but no ≤.
        if self.values.ndim == 0:
            body = f"{self.values.item():.8g} ± {self.error.item():.1e}"
        else:
            sizes = ", ".join(f"{name}: {size}" for name, size in self._axes.sizes.items())
            is_missing = np.isnan(self.values)
            body = f"({sizes}), error <= {self.error[~is_missing].max(initial=0):.1e}"
            if is_missing.any():
                found = f"({sizes})" if is_missing.all() else body
                body = f"{found}, {is_missing.sum()} of {is_missing.size} not reached"
        summary = f"{self.settings['quantity']} {body}, converged={self.converged}"
        if self.stats.get("within_atol_only"):
            summary += " within atol only: lower it for a relative accuracy"
        return f"Result({summary}){assumptions(self.stats)}"


def result_of(
    outcome: Outcome[E],
    unit: Array | float,
    settings: dict[str, Any],
    axes: Axes,
    more_stats: dict[str, Any] | None = None,
) -> Result:
    """Turn the outcome of error control into a result, by multiplying it by `unit`.

    An estimate with two axes has the shape (time or frequency, choice of detectors), whereas the
    result has the detectors first. An array of units runs along the estimate's last axis.
    """
    values = (outcome.estimate.values * unit).T.reshape(axes.shape)
    error = (outcome.error * np.abs(unit)).T.reshape(axes.shape)
    stats = outcome.stats(unit) | (more_stats or {})
    return Result(values, error, outcome.converged, stats, settings, axes)


def with_numpy_scalars(result: Result) -> Result:
    """Give a result without axes NumPy scalars as its value and error, in place of 0-d arrays."""
    return replace(result, values=result.values[()], error=result.error[()])


def empty_result(settings: dict[str, Any], axes: Axes) -> Result:
    """Return the result of a request without entries."""
    return Result(np.zeros(axes.shape), np.zeros(axes.shape), True, {}, settings, axes)


def unreached_result(
    limit: TimeLimit, settings: dict[str, Any], axes: Axes, dtype: type = float
) -> Result:
    """Warn that the time ran out before any run had ended, and return a result of NaN."""
    advice = limit.advice("all entries are NaN")
    warn(f"no run of the {settings['quantity']} has ended: {advice}", ConvergenceWarning)
    stats = {"runs": 0, "assumes": [], "error_terms": None, **limit.stats()}
    error = np.full(axes.shape, np.nan)
    return Result(error.astype(dtype), error, False, stats, settings, axes)


def load_result(path: str | os.PathLike[str]) -> Result:
    stored = storage.read(path)
    return Result(
        values=stored.values,
        error=stored.error,
        converged=stored.notes["converged"],
        stats=stored.notes["stats"],
        settings=stored.notes["settings"],
        _axes=stored.axes,
        version=stored.version,
    )
