"""The transform ∫₀^∞ e^{iωτ} C(τ) dτ of a stationary correlator, from the lags up to some T.

The lags are cut into panels. On each, C is a polynomial, whose transform is exact. Four snapshots
of the evolving observable are kept for each panel, and C between two neighbouring snapshots is
called a piece. Beyond T the observable is a sum of modes, each of which is multiplied by a factor μ
from one snapshot to the next. So the pieces of a mode form a geometric series, and with the spacing
h the tail is

    e^{iωT} Σ (the transform of the mode's first piece) / (1 − μ e^{iωh}).
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.errors import NEAR_SITES, TAIL_SHARE
from tncorr.engines.protocol import Engine, is_unresolved
from tncorr.engines.trotter.stationary.tail import Snapshots
from tncorr.engines.trotter.vector import Vector
from tncorr.numerics.polynomials import (
    SCALED_PANEL,
    chebyshev_basis,
    degree_for,
    fourier_moments,
    lobatto_nodes,
    to_chebyshev,
)
from tncorr.physics.superoperators import Superoperator

NOISE_MARGIN = 10.0
"""The modes must explain the observable up to this multiple of the noise. A flat correlator is not
enough, since the observable may be on its way to an echo. Empirical."""
_MOST_SNAPSHOTS = 25
"""Each new one costs an inner product with all the others, about as much as a step."""


class Extrapolation(NamedTuple):
    """The transform as it looks from the lags up to `lag`."""

    lag: float
    values: Array
    """Shape (frequency, earlier insertion)."""
    plateaus: Array
    lifetimes: Array
    """For each frequency, the time over which an error in C adds up."""
    tail_error: Array
    """For each frequency, what truncation may have done to the tail through the modes' rates."""
    is_explained: bool
    """Whether modes that decay or are constant account for the observable."""


class GrowingTransform:
    """The extrapolations after one panel and another, for the pairs that end in one insertion."""

    def __init__(
        self,
        engine: Engine[Vector],
        later: Superoperator,
        earlier: list[Superoperator],
        omega: Array,
    ) -> None:
        self._engine = engine
        self._earlier = earlier
        self._omega = omega
        self._rate = engine.planner.rate or 1.0
        # The nodes of a degree that 6 divides include the panel's quarters.
        self._degree = 6 * round(degree_for(SCALED_PANEL, engine.accuracy) / 6)
        self._nodes = lobatto_nodes(self._degree)
        self._moments = cache(lambda width: width * fourier_moments(omega * width, self._degree))
        """For a width, the transform of each Chebyshev polynomial on a panel of that width."""

        self._state = engine.initial(None, [], 0.0)
        self._means = engine.overlaps([engine.identity()], earlier, 0, self._state)[0]
        self._observable = engine.insert(engine.identity(), later, 0)
        self._width = SCALED_PANEL / self._rate
        self._lag = 0.0
        self._integral = np.zeros((len(omega), len(earlier)), dtype=complex)
        self._integral_of_one = np.zeros(len(omega), dtype=complex)
        self._restart_snapshots()

    def __iter__(self) -> Iterator[Extrapolation]:
        while True:
            vectors, series = self._next_panel()
            is_unsmooth = is_unresolved(self._engine, np.abs(series[-2:]).max())
            if is_unsmooth and self._width * self._rate > SCALED_PANEL / 4:
                self._width /= 2
                self._restart_snapshots()
                continue
            self._integrate(series)
            has_new_weight = vectors[-1].weight != self._observable.weight
            self._observable = vectors[-1]
            if has_new_weight:
                # Snapshots with different weights have no inner product.
                self._restart_snapshots()
                continue
            self._keep_snapshots(vectors, series)
            noise = self._engine.accuracy + self._engine.diagnostics.noise
            yield self._extrapolation(noise)

            needs_half_the_degree = np.abs(series[self._degree // 2 :]).max() <= noise
            if needs_half_the_degree and len(self._snapshots) == _MOST_SNAPSHOTS:
                self._double_width()

    def _next_panel(self) -> tuple[list[Vector], Array]:
        """Return the observable at the panel's nodes, and the Chebyshev series of C on it."""
        times = (-self._width * self._nodes).tolist()
        vectors = list(self._engine.propagate(self._observable, 0.0, times))
        overlaps = self._engine.overlaps(vectors, [*self._earlier, None], 0, self._state)
        connected = overlaps[:, :-1] - overlaps[:, -1:] * self._means
        return vectors, to_chebyshev(self._degree) @ connected

    def _integrate(self, series: Array) -> None:
        transforms = np.exp(1j * self._omega * self._lag)[:, None] * self._moments(self._width)
        self._integral += transforms @ series
        self._integral_of_one += transforms[:, 0]
        self._lag += self._width

    def _restart_snapshots(self) -> None:
        self._snapshots = Snapshots(self._observable.mps)
        self._pieces = np.zeros((0, self._degree + 1, len(self._earlier)))
        """Shape (snapshot, degree, earlier insertion): the series of the piece after each."""

    def _keep_snapshots(self, vectors: list[Vector], series: Array) -> None:
        degree = self._degree
        # These nodes lie at ¼, ½, ¾ and the end of the panel.
        for node in (degree // 3, degree // 2, 2 * degree // 3, degree):
            self._snapshots.append(vectors[node].mps)
        self._snapshots.keep(slice(-_MOST_SNAPSHOTS, None))
        nodes_of_quarters = (np.arange(4)[:, None] + self._nodes) / 4
        pieces = to_chebyshev(degree) @ chebyshev_basis(nodes_of_quarters, degree) @ series
        self._pieces = np.concatenate([self._pieces, pieces])[1 - _MOST_SNAPSHOTS :]

    def _double_width(self) -> None:
        """Drop every other snapshot, and join each two neighbouring pieces."""
        self._width *= 2
        self._snapshots.keep(slice(None, None, 2))
        half_of_node, within_half = np.divmod(self._nodes * (2 - 1e-15), 1)
        pairs = self._pieces.reshape(-1, 2, *self._pieces.shape[1:])
        series_at_node = pairs[:, half_of_node.astype(int)]
        basis = chebyshev_basis(within_half, self._degree)
        values = np.einsum("xn,pxnc->pxc", basis, series_at_node)
        self._pieces = to_chebyshev(self._degree) @ values

    def _extrapolation(self, noise: float) -> Extrapolation:
        spacing = self._width / 4
        count = len(self._snapshots)
        modes = self._snapshots.modes(self._engine.accuracy)
        first_pieces = np.tensordot(modes.combinations.T, self._pieces, 1)
        # A mode counts as changing, or as damped, only if the snapshots show that above the noise.
        moves = np.abs(modes.factors - 1) * modes.sizes * count > noise
        is_constant = ~moves & (modes.sizes > NOISE_MARGIN * noise)
        is_damped = ~is_constant & ((1 - np.abs(modes.factors)) * count > noise)
        unexplained = modes.residual + modes.sizes[~is_constant & ~is_damped].sum()

        plateaus = first_pieces[is_constant, 0].sum(axis=0).real
        plateaus[np.abs(plateaus) <= NOISE_MARGIN * noise] = 0
        # These have the axes (frequency, mode), and the tails the earlier insertion besides.
        phases = np.exp(1j * self._omega * spacing)[:, None]
        geometric_sums = 1 / (1 - phases * modes.factors[is_damped])
        transforms = np.tensordot(self._moments(spacing), first_pieces[is_damped], (1, 1))
        tails = geometric_sums[:, :, None] * transforms
        tail = np.exp(1j * self._omega * self._lag)[:, None] * tails.sum(axis=1)

        is_significant = modes.sizes[is_damped] > noise
        mode_lifetimes = spacing * np.abs(geometric_sums) * is_significant
        lifetimes = self._lag + mode_lifetimes.max(axis=1, initial=0)
        # An error δγ in its rate changes a mode's tail by the fraction δγ times its lifetime.
        sensitivity = np.abs((mode_lifetimes[:, :, None] * tails).sum(axis=1)).max(axis=1)
        return Extrapolation(
            lag=self._lag,
            values=self._integral - self._integral_of_one[:, None] * plateaus + tail,
            plateaus=plateaus,
            lifetimes=TAIL_SHARE * coherent_times(lifetimes, self._omega, self._rate),
            tail_error=sensitivity * self._rate_error,
            is_explained=bool(unexplained <= NOISE_MARGIN * noise),
        )

    @property
    def _rate_error(self) -> float:
        """The error that truncation may have made in the rate of a slow mode.

        Such a mode looks the same at every step, so the same part of it is dropped each time, in
        both runs. Those parts add up in proportion to their number, and not to its root.
        """
        observable = self._observable
        visible = self._engine.diagnostics.errors.truncation
        dropped = min(math.sqrt(observable.mps.discarded), visible)
        if not dropped:
            return 0.0
        steps = self._lag / (observable.longest_step or self._lag)
        return dropped * math.sqrt(steps / NEAR_SITES) / self._lag


def coherent_times(lifetimes: Array, omega: Array, rate: float) -> Array:
    """Shorten lifetimes beyond the model's own frequencies, where errors oscillate away."""
    return np.asarray(1 / np.maximum(np.abs(omega) / 2 - rate, 1 / lifetimes))
