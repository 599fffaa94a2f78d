"""The transform ∫₀^∞ e^{iωt} g(t) C(t) dt with g(t) = e^{−(σt)²/2}, for correlators with |C| ≤ 1.

The times are cut into panels, on each of which C is the polynomial through its Chebyshev nodes.
Its product with g is a polynomial of a higher degree, whose transform is exact at any ω. So the
nodes depend on the model alone, and not on the frequencies.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Generic, NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.engines.diagnostics import RunDiagnostics, Values, expecting
from tncorr.engines.errors import STEP_SHARE
from tncorr.engines.protocol import Engine, V, is_unresolved
from tncorr.numerics.polynomials import (
    chebyshev_basis,
    degree_for,
    fourier_moments,
    lobatto_nodes,
    to_chebyshev,
)
from tncorr.physics.timeline import Timeline

_SCALED_PANEL = 64.0
"""A panel lasts at most this over the rate. Long panels need the fewest nodes per oscillation."""
_EVEN_PANELS = 8
"""Under damping the panels double in length after so many, since fast motion dies out."""
_SHORTEST_TO_SPLIT = 2.0
_LEAST_DEGREE = 4
"""The last two coefficients show the error, so they must not be the leading ones."""
_GAUSSIAN_DEGREE = 48
"""This resolves g to rounding, over all the times at which it exceeds rounding."""
_LEAST_SHARE = 1e-18
"""No window is longer than the one that leaves out this part of the Gaussian's area."""
_MOST_NODES = 10**6
_BYTES_PER_VALUE = 160


@dataclass(frozen=True)
class Gaussian:
    """This is the window g, for the broadening σ."""

    broadening: float

    def __call__(self, times: Array | float) -> Array:
        return np.asarray(np.exp(-((self.broadening * times) ** 2) / 2))

    def area(self, start: float = 0.0) -> float:
        """Return ∫ g dt from `start` to infinity."""
        share = math.erfc(self.broadening * start / math.sqrt(2))
        return share * math.sqrt(math.pi / 2) / self.broadening

    def end(self, share: float = 0.0) -> float:
        """Return the time beyond which this part of the area lies."""
        from scipy.special import erfcinv

        return math.sqrt(2) * float(erfcinv(np.clip(share, _LEAST_SHARE, 0.1))) / self.broadening


class _Panel(NamedTuple):
    start: float
    width: float
    degree: int
    rate: float

    @property
    def nodes(self) -> Array:
        return self.start + self.width * lobatto_nodes(self.degree)

    def split(self) -> list["_Panel"]:
        """Halve the panel, or cut it in more parts if it relied on fast motion having died out."""
        count = 8 if self.rate * self.width > 4 * _SCALED_PANEL else 2
        width = self.width / count
        return [self._replace(start=self.start + k * width, width=width) for k in range(count)]


class Continuation(NamedTuple):
    """Beyond the times that were reached, each correlator is taken to stay at its `level`."""

    levels: Array
    errors: Array
    """Each transform may err by this much as a result."""


class WindowedTransform(Generic[V]):
    """This follows some correlators in time, and adds up their transforms.

    `evaluate` takes ascending times, and returns the correlators in the shape (time, correlator).
    """

    def __init__(
        self,
        engine: Engine[V],
        evaluate: Callable[[Array], Values],
        count: int,
        window: Gaussian,
        omega: Array,
    ) -> None:
        self._engine = engine
        self._evaluate = evaluate
        self._window = window
        self._omega = omega
        self._moments = cache(partial(_panel_moments, omega))
        self.reached = 0.0
        self.values = np.zeros((len(omega), count), dtype=complex)
        """These are the integrals up to `reached`, in the shape (frequency, correlator)."""
        self.peaks = np.zeros(count)
        """This is the largest |g C| of each correlator."""
        self.diagnostics = RunDiagnostics(needs_reference=True)
        self._latest: list[tuple[_Panel, Array]] = []
        """These are the panels of the last call of `advance`, with the values at their nodes."""

    def advance(self, stop: float, timeline: Timeline, damped: bool) -> None:
        """Go on to the time `stop`. That takes one evolution, unless a panel must be split."""
        self._latest = []
        pending = list(self._panels(stop, timeline, damped))
        while pending:
            samples = self._sampled(pending)
            pending = [part for sample in samples for part in self._add_or_split(*sample)]
        self.reached = stop

    def continuation(self) -> Continuation:
        """Continue the correlators by zero or by their last value, whichever should err less.

        The second half of the times so far is the evidence. A correlator is taken not to grow
        beyond its size there, and not to drift faster than it did there. Both hold for a decaying
        mode, however slow it is.
        """
        times = np.concatenate([panel.nodes for panel, _ in self._latest])
        values = np.concatenate([values for _, values in self._latest])
        recent = values[times >= self.reached / 2]
        last = values[times.argmax()]
        area = self._window.area(self.reached)
        first_moment = self._window(self.reached) / self._window.broadening**2
        error_of_zero = np.abs(recent).max(axis=0) * area
        error_of_last = np.abs(recent - last).max(axis=0) * (area + 2 * first_moment / self.reached)
        levels = np.where(error_of_last < error_of_zero, last, 0)
        return Continuation(levels, np.minimum(error_of_zero, error_of_last))

    def continued(self, levels: Array) -> Array:
        """Return the transforms, if the correlators keep these levels from now on."""
        width = self._window.end() - self.reached
        return self.values + self._transform(self.reached, width, levels[None])

    def _panels(self, stop: float, timeline: Timeline, damped: bool) -> Iterator[_Panel]:
        """Cover the times up to `stop`. No panel crosses a kink of a drive."""
        nodes = 0
        for begin, end, rate in timeline.stretches(self.reached, stop):
            for start, width in _intervals(begin, end, rate, damped):
                # An error at a late time counts only with the weight of the window.
                accuracy = min(self._engine.accuracy / float(self._window(start)), 0.1)
                degree = degree_for(min(rate * width, _SCALED_PANEL), accuracy)
                nodes += degree
                _require_few(nodes)
                yield _Panel(start, width, max(degree, _LEAST_DEGREE), rate)

    def _sampled(self, panels: list[_Panel]) -> list[tuple[_Panel, Array]]:
        """Return each panel with the correlators at its nodes."""
        sizes = [panel.degree + 1 for panel in panels]
        _require_few(sum(sizes))
        memory = sum(sizes) * len(self.peaks) * _BYTES_PER_VALUE
        require_memory(memory, "so long a window", "raise the broadening")
        times = np.concatenate([panel.nodes for panel in panels])
        # Neighbours share a node, but for rounding.
        is_new = np.append(True, np.diff(times) > 8 * np.spacing(times[1:]))
        values, diagnostics = self._evaluate(times[is_new])
        self.diagnostics |= diagnostics
        at_nodes = np.split(values[is_new.cumsum() - 1], np.cumsum(sizes)[:-1])
        return list(zip(panels, at_nodes, strict=True))

    def _add_or_split(self, panel: _Panel, values: Array) -> list[_Panel]:
        """Add a panel's integral, or else return the shorter panels that must replace it."""
        engine = self._engine
        series = to_chebyshev(panel.degree) @ values
        missed = np.abs(series[-2:]).max() * self._window(panel.start)
        if not is_unresolved(engine, missed):
            # The last coefficients may be no more than the run's noise, which is counted already.
            missed = STEP_SHARE * min(missed, engine.accuracy)
        elif panel.rate * panel.width > _SHORTEST_TO_SPLIT and not engine.diagnostics.abandoned:
            return panel.split()
        self.diagnostics |= expecting(step=float(missed))
        self.values += self._transform(panel.start, panel.width, series)
        weighted = self._window(panel.nodes)[:, None] * np.abs(values)
        self.peaks = np.maximum(self.peaks, weighted.max(axis=0))
        self._latest.append((panel, values))
        return []

    def _transform(self, start: float, width: float, series: Array) -> Array:
        """Integrate e^{iωt} g(t) times Chebyshev series, of the shape (order, correlator)."""
        degree = len(series) - 1 + _GAUSSIAN_DEGREE
        nodes = lobatto_nodes(degree)
        correlators = chebyshev_basis(nodes, len(series) - 1) @ series
        product = to_chebyshev(degree) @ (
            self._window(start + width * nodes)[:, None] * correlators
        )
        phases = np.exp(1j * self._omega * start)
        return np.asarray(phases[:, None] * (self._moments(width, degree) @ product))


def _panel_moments(omega: Array, width: float, degree: int) -> Array:
    return width * fourier_moments(omega * width, degree)


def _intervals(
    begin: float, end: float, rate: float, damped: bool
) -> Iterator[tuple[float, float]]:
    """Yield the start and the width of each panel between two times."""
    count = max(math.ceil(rate * (end - begin) / _SCALED_PANEL), 1)
    shortest = (end - begin) / count
    done = 0
    while done < count:
        length = 1
        if damped and done >= 2 * _EVEN_PANELS:
            length = min(2 ** int(math.log2(done / _EVEN_PANELS)), count - done)
        yield begin + done * shortest, length * shortest
        done += length


def _require_few(nodes: int) -> None:
    if nodes > _MOST_NODES:
        raise ValueError(
            f"the correlator oscillates so often within the window that it needs more than "
            f"{_MOST_NODES:,} times: raise the broadening, or write the model in a rotating frame"
        )
