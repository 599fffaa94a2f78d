"""The integrated signal whose statistics the user asks for."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.dynamics.stationarity import relaxation_time
from tncorr.engines.protocol import Tilt
from tncorr.numerics.power_series import Algebra
from tncorr.physics.insertions import Signal
from tncorr.physics.model import Model, compiled
from tncorr.results.axes import Axes, detector_axes
from tncorr.signals.measurement import Measurement, Settings
from tncorr.signals.spectra.ingredients import endless_measurement
from tncorr.signals.statistics.tilt import DetectorGroup, tilt_of

Weight = float | Callable[[float], float]
Weights = str | Mapping[str, Weight]

_MOST_NAMES_IN_LABEL = 4


class IntegratedSignal:
    """This is Q = ∫₀ᵀ Σ_d weight_d I_d dt, with all of its arguments checked.

    A duration of None stands for T → ∞, and the state must then be stationary. Weights may be
    functions of time only if `allow_functions` is set.
    """

    def __init__(
        self, model: Model, state: Any, signal: Any, duration: Any, allow_functions: bool = False
    ) -> None:
        given = {signal: 1.0} if isinstance(signal, str) else signal
        if not isinstance(given, Mapping) or not given:
            raise TypeError(
                "signal must be a detector's name or a dict of weights such as "
                f'{{"out": 1, "in": -1}}, not {signal!r:.60}'
            )
        if duration is not None:
            duration = checks.nonnegative_number(duration, "duration")
        self.duration: float | None = duration
        self.names = list(given)
        weights = [_checked_weight(given[name], name, allow_functions) for name in self.names]

        if duration is None:
            self.measurement = endless_measurement(model, state, self.names)
        else:
            self.measurement = Measurement(model, state, self.names, duration, stationary=False)
        lindbladian = compiled(model).lindbladian
        self.relaxation = relaxation_time(lindbladian, self.measurement.timeline.peak)
        """Correlations are guessed to last this long."""

        grouped = _grouped(weights, self.measurement.signals)
        self.groups = [group for _, group in grouped]
        self.weights: list[Any] = [weight for weight, _ in grouped]
        """Each group has one weight."""
        self.insertions = [group.insertion for group in self.groups]

    def tilt(self, j: Array, algebra: Algebra) -> tuple[Tilt, Array]:
        """Return the tilt and the scalar b for a series j. The weights must be numbers."""
        return tilt_of(self.groups, [weight * j for weight in self.weights], algebra)

    @property
    def axes(self) -> Axes:
        """Return the coordinate that names the signal in a result."""
        label = ", ".join(self.names) if len(self.names) <= _MOST_NAMES_IN_LABEL else "sum"
        return detector_axes([((label,), False)])

    def describe(self, settings: Settings, quantity: str) -> dict[str, Any]:
        """Return the `settings` of a result: the quantity, or its growth without a duration."""
        if self.duration is None:
            return settings.describe(f"growth of the {quantity}", stationary=True, duration=None)
        return settings.describe(quantity, stationary=False, duration=self.duration)


def _checked_weight(weight: Any, name: str, allow_functions: bool) -> Any:
    if allow_functions and callable(weight):
        return weight
    return checks.real_number(weight, f"the weight of {name!r}")


def _grouped(
    weights: Sequence[Weight], signals: Sequence[Signal]
) -> list[tuple[Weight, DetectorGroup]]:
    """Join the detectors of one kind and one weight, since they share their coefficient."""
    weight_of: dict[Hashable, Weight] = {}
    members: dict[Hashable, list[Signal]] = {}
    for weight, signal in zip(weights, signals, strict=True):
        # A user's function need not be hashable.
        same_weight = ("function", id(weight)) if callable(weight) else weight
        key = (same_weight, signal.counts)
        weight_of.setdefault(key, weight)
        members.setdefault(key, []).append(signal)
    return [(weight_of[key], DetectorGroup.of(members[key])) for key in members]
