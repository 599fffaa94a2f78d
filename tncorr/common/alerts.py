"""The package's warnings."""

import sys
import warnings
from types import FrameType
from typing import Any


class ConvergenceWarning(UserWarning):
    """A result does not meet its tolerance. The message says what to change."""


class BosonCutWarning(UserWarning):
    """The dynamics fill the top level of a boson site, so its dimension is too small."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside the package, which is the one the user can change."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("tncorr."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def assumptions(stats: dict[str, Any]) -> str:
    """Return the lines that follow a printed result, one for each thing that its error assumes."""
    return "".join(f"\n  {sentence}" for sentence in stats.get("assumes", ()))
