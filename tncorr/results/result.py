"""Values with their errors."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tncorr.common.alerts import assumptions
from tncorr.common.arrays import Array
from tncorr.common.version import __version__
from tncorr.results import plotting, storage
from tncorr.results.axes import Axes

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `correlator`, `spectrum` and the other quantities return.

    Attributes:
        values: The results.
        error: An estimate of each value's absolute error, which errs on the large side. It is
            NaN if `dt` and `cutoff` were both fixed.
        converged: Whether the tolerance was met; None if no error was estimated.
        stats: Figures of the last run: `engine`, `step`, `bond_dimension`, `discarded_weight`
            and `trace_drift`; and of all runs together, `runs` and `seconds`.
            `error_terms` splits the largest entry of `error` by its sources, and `assumes` lists
            what that error rests on without a check. `within_atol_only` is there if the error
            exceeds `rtol` times the largest value.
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
        """A dataset of `values` and `error`.

        Its coordinates are `detector1`, `detector2`, … and `t1`, `t2`, …, `omega` and the like.
        """
        import xarray

        names = self._axes.names
        figures = self.settings | self.stats | {"converged": str(self.converged)}
        attributes = {
            key: value if type(value) in (str, int, float) else str(value)
            for key, value in figures.items()
        }
        variables = {"values": (names, self.values), "error": (names, self.error)}
        dataset = xarray.Dataset(
            variables, self._axes.coordinates, attributes | {"tncorr_version": self.version}
        )
        return dataset.copy(deep=True)

    def plot(self, ax: Any = None, *, label: str | None = None) -> Any:
        """Draw a curve with its error band, or a heat map if there are two axes.

        Args:
            ax: The matplotlib `Axes` to draw on; a new figure by default.
            label: The curve's entry in the legend.

        Returns:
            The `Axes`.
        """
        return plotting.plot(
            self.values, self.error, self._axes, self.settings, self.converged, ax, label
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `load` reads back. A failed save leaves an old file whole."""
        notes = {"converged": self.converged, "stats": self.stats, "settings": self.settings}
        storage.write(
            path, storage.Contents(self.values, self.error, self._axes, notes, self.version)
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        if self.values.ndim == 0:
            body = f"{self.values.item():.8g} ± {self.error.item():.1e}"
        else:
            sizes = ", ".join(
                f"{n}: {s}" for n, s in zip(self._axes.names, self._axes.shape, strict=True)
            )
            body = f"({sizes}), error ≤ {self.error.max(initial=0):.1e}"
        remark = " within atol only: lower it for a relative accuracy"
        remark *= self.stats.get("within_atol_only", False)
        summary = f"{self.settings['quantity']} {body}, converged={self.converged}{remark}"
        return f"Result({summary}){assumptions(self.stats)}"


def empty_result(settings: dict[str, Any], axes: Axes) -> Result:
    """For a request without entries."""
    return Result(np.zeros(axes.shape), np.zeros(axes.shape), True, {}, settings, axes)


def load_result(path: str | os.PathLike[str]) -> Result:
    values, error, axes, notes, version = storage.read(path)
    return Result(
        values, error, notes["converged"], notes["stats"], notes["settings"], axes, version
    )
