"""The outcome of a fit."""

import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tncorr.common.arrays import Array
from tncorr.fitting import storage
from tncorr.fitting.parameters import labels
from tncorr.fitting.plotting import plot_fit
from tncorr.records.estimation.measured import Measured
from tncorr.results.result import load_result

if TYPE_CHECKING:
    import xarray

_MOST_SHOWN = 8
"""Of an array with more entries, only the first three and the last are printed."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` returns.

    Attributes:
        parameters: The best value of each parameter, shaped like its guess.
        errors: Their standard errors, from the data's covariance and not rescaled by χ².
            Infinite for a parameter that can change and leave χ² as it is.
        covariance: Of the parameters, in the order of `guess`, with arrays flattened.
        chi2: χ² at the minimum. Its mean is `dof` if the model is right.
        dof: The independent values in the data, less the parameters that they determine.
        p_value: The chance of so large a χ² if the model is right.
        converged: Whether this is a minimum, with the theory accurate enough for the data.
        undetermined: The names of the parameters that the data do not determine, such
            as `rate` or `J[3]`.
        data: What was fitted.
        prediction: The theory at the best parameters, like `data.values`.
    """

    parameters: dict[str, Any]
    errors: dict[str, Any]
    covariance: Array
    chi2: float
    dof: int
    p_value: float
    converged: bool
    undetermined: tuple[str, ...]
    data: Measured
    prediction: Array
    _diagonal: bool = False

    def plot(self) -> Any:
        """Draw the data and the fit above the residuals, and any array parameters.

        Returns:
            The matplotlib `Figure`.
        """
        arrays = {
            name: (values, self.errors[name])
            for name, values in self.parameters.items()
            if np.ndim(values) > 0
        }
        return plot_fit(self.data, self.prediction, arrays, title=f"χ² = {self._quality()}")

    def to_xarray(self) -> "xarray.Dataset":
        """Return the fit as a dataset.

        It has `values` and `error` along `parameter`, and `chi2`, `dof`, `p_value` and `converged`.
        """
        import xarray

        names = labels({name: np.shape(value) for name, value in self.parameters.items()})
        variables = {
            "values": ("parameter", np.concatenate(list(self.parameters.values()), axis=None)),
            "error": ("parameter", np.concatenate(list(self.errors.values()), axis=None)),
            "chi2": self.chi2,
            "dof": self.dof,
            "p_value": self.p_value,
            "converged": self.converged,
        }
        return xarray.Dataset(variables, {"parameter": names})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit with its data, for `load`. A file is replaced only by a whole one."""
        storage.write(path, vars(self))

    def __repr__(self) -> str:
        # Windows writes text files in cp1252, which has ± and … but no Greek letters.
        rows = [row for name in self.parameters for row in self._printed_rows(name)]
        width = max(len(label) for label, _ in rows)
        lines = [f"  {label:<{width}} {text}".rstrip() for label, text in rows]
        return "\n".join([f"Fit(chi2 = {self._quality()})", *lines])

    def _printed_rows(self, name: str) -> list[tuple[str, str]]:
        """Return a label and a text for each number of one parameter."""
        values = self.parameters[name]
        entry_labels = labels({name: np.shape(values)})
        errors = np.ravel(self.errors[name])
        rows = []
        for label, value, error in zip(entry_labels, np.ravel(values), errors, strict=True):
            text = f"= {_with_error(value, error)}"
            if label in self.undetermined:
                text += "  (undetermined)"
            rows.append((label, text))
        if len(rows) > _MOST_SHOWN:
            return [*rows[:3], ("…", ""), rows[-1]]
        return rows

    def _quality(self) -> str:
        """Return the value of χ², with all that a reader needs to judge it."""
        chi2 = f"{self.chi2:.1f}" if self.chi2 >= 10 else f"{self.chi2:.3g}"
        degrees = "degree" if self.dof == 1 else "degrees"
        remarks = [f"{chi2} for {self.dof} {degrees} of freedom"]
        if self._diagonal:
            remarks.append("diagonal weights")
        if not self.converged:
            remarks.append("not converged")
        return ", ".join(remarks)


def load(path: str | os.PathLike[str]) -> Any:
    """Read the `Result` or the `Fit` that its `save` wrote, with this or any earlier version.

    Raises:
        ValueError: If the file is damaged, is neither of the two, or has a newer format.
    """
    if storage.is_archive(path):
        return Fit(**storage.read(path))
    return load_result(path)


def _with_error(value: float, error: float) -> str:
    """Write a value and its error, both down to the error's second digit."""
    if not 0 < error < math.inf:
        return f"{value:.6g} ± {error:g}"
    decimals = 1 - math.floor(math.log10(error))
    if 0 <= decimals <= 8:
        return f"{value:.{decimals}f} ± {error:.{decimals}f}"
    exponent = math.floor(math.log10(max(abs(value), error)))
    return f"{value:.{exponent + decimals}e} ± {error:.1e}"
