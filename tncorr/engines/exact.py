"""The engine on the full Liouvillian."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from tncorr.common.arrays import EPSILON, Array, kron
from tncorr.common.progress import Progress
from tncorr.engines.forms import Dense, Form
from tncorr.engines.krylov import DIMENSION, exponential_action
from tncorr.engines.liouvillian import (
    as_dense,
    full_matrix,
    require_room,
    typical_entries,
    unvectorize,
    vectorize,
)
from tncorr.engines.protocol import Ledger, Probe
from tncorr.network.sources import FIRE, PENDING, Source
from tncorr.physics.superoperators import Realised, Superoperator
from tncorr.physics.timeline import Timeline

LARGEST_EXPM = 4096
_STIFF_PHASE = 2e4
"""Damping times duration beyond which an explicit integrator is too slow."""


class Vector(NamedTuple):
    columns: Array
    """One column for each level of the sources' ancillas."""
    backward: bool


class ExactSystem:
    """The matrices of one problem, shared by its runs."""

    def __init__(self, lindbladian: Superoperator, timeline: Timeline, form: Form) -> None:
        self.lindbladian, self.timeline, self.dims = lindbladian, timeline, lindbladian.dims
        require_room(self.dims, typical_entries(self.dims))
        self.side = math.prod(self.dims)
        self._form = form
        self._matrices: dict[Superoperator, Realised[Any]] = {}

    @cached_property
    def state(self) -> Array:
        return vectorize(self._form.matrix())

    def matrices(self, superoperator: Superoperator) -> Realised[Any]:
        if superoperator not in self._matrices:
            realise = partial(full_matrix, dims=self.dims)
            self._matrices[superoperator] = Realised(superoperator.channels, realise)
        return self._matrices[superoperator]

    def parts(
        self, superoperator: Superoperator, time: float, backward: bool
    ) -> list[tuple[float, Any]]:
        """Coefficients and matrices whose sum is the superoperator, or its transpose."""
        realised = self.matrices(superoperator)
        parts = [(1.0, realised.static), *realised.corrections(time)]
        return [(c, matrix.T) for c, matrix in parts] if backward else parts


class _Generator:
    """The Lindbladian with its sources at one time: a sum of matrices ⊗ ancilla matrices."""

    def __init__(
        self, system: ExactSystem, time: float, backward: bool, sources: Sequence[Source]
    ) -> None:
        self.levels = 2 ** len(sources)
        self.size = self.levels * system.side**2
        self._terms: list[tuple[Any, Array]] = [
            (matrix, c * np.eye(self.levels))
            for c, matrix in system.parts(system.lindbladian, time, backward)
        ]
        self._decay = np.zeros(self.levels)
        for index, source in enumerate(sources):
            before, after = np.eye(2**index), np.eye(self.levels >> (index + 1))
            fire = source.amplitude_at(time) * kron(kron(before, FIRE), after)
            self._terms += [
                (matrix, c * fire) for c, matrix in system.parts(source.insertion, time, backward)
            ]
            self._decay += source.decay * kron(kron(before, PENDING), after).diagonal()

    def __call__(self, flat: Array) -> Array:
        if self.levels == 1 and len(self._terms) == 1:
            return np.asarray(self._terms[0][0] @ flat)
        columns = flat.reshape(-1, self.levels)
        total = sum(
            (matrix @ columns @ ancilla for matrix, ancilla in self._terms), -columns * self._decay
        )
        return np.asarray(total).ravel()

    def dense(self) -> Array:
        decay = np.diag(np.tile(-self._decay, self.size // self.levels))
        return sum((kron(as_dense(matrix), ancilla.T) for matrix, ancilla in self._terms), decay)

    def sparse(self) -> Any:
        decay = sparse.diags_array(np.tile(-self._decay, self.size // self.levels))
        return sum((sparse.kron(sparse.csr_array(m), a.T) for m, a in self._terms), decay).tocsc()

    @property
    def seconds(self) -> float:
        """About how long one Arnoldi iteration takes."""
        entries = sum(matrix.size for matrix, _ in self._terms) * self.levels
        return float(2e-5 + 1e-9 * (entries + DIMENSION * self.size))


class ExactEngine:
    outputs_per_node = 12.0

    def __init__(self, system: ExactSystem, accuracy: float, progress: Progress) -> None:
        self.system, self.accuracy, self._progress = system, accuracy, progress
        self.ledger = Ledger(floor=50 * EPSILON)
        self.rate = float(system.timeline.rates.max())
        self.driven = system.lindbladian.driven
        self._exponentials: dict[tuple[bool, float], Array] = {}

    def hasty(self) -> "ExactEngine":
        return self

    def identity(self, care: float = 1.0) -> Vector:
        return Vector(np.eye(self.system.side).reshape(-1, 1), backward=True)

    def initial(
        self, observables: Sequence[Vector] | None, probes: Sequence[Probe], duration: float
    ) -> Vector:
        return Vector(self.system.state[:, None], backward=False)

    def adopt(self, vector: Vector) -> Vector:
        return vector

    def propagate(
        self, vector: Vector, start: float, times: Sequence[float], sources: Sequence[Source] = ()
    ) -> Iterator[Vector]:
        duration = abs(times[-1] - start)
        if duration == 0:
            yield from [vector] * len(times)
            return
        generator = partial(_Generator, self.system, backward=vector.backward, sources=sources)
        rate = self.rate * len(self.system.dims) ** 0.5 + sum(source.decay for source in sources)
        self.ledger.floor = max(self.ledger.floor, EPSILON * rate * duration)
        flat = vector.columns.ravel()
        if self.driven or any(source.driven for source in sources):
            moved = self._integrate(generator, flat, start, times, sum(s.decay for s in sources))
        else:
            offsets = [abs(time - start) for time in times]
            moved = self._exponentiate(generator(start), flat, offsets, rate, vector.backward)
        for flat in moved:
            yield Vector(flat.reshape(vector.columns.shape), vector.backward)

    def _exponentiate(
        self, generator: _Generator, flat: Array, offsets: list[float], rate: float, backward: bool
    ) -> Iterator[Array]:
        steps = np.diff([0.0, *offsets])
        # Steps that differ only by rounding share an exponential.
        keys = [float(f"{step:.13e}") for step in steps]
        known = self._exponentials if generator.levels == 1 else {}
        missing = {key for key in keys if key and (backward, key) not in known}
        products = 8 + math.log2(1 + rate * steps.max())
        dense_seconds = len(missing) * (3e-5 + products * 5e-11 * generator.size**3)
        krylov_seconds = (20 + 3 * rate * offsets[-1]) * generator.seconds + 4e-5 * len(offsets)
        if generator.size > LARGEST_EXPM or krylov_seconds < dense_seconds:
            tolerance = self.accuracy / self.system.side**0.5
            self.ledger.floor = max(self.ledger.floor, self.accuracy)
            report = partial(self._progress.report, "evolving", total=offsets[-1])
            yield from exponential_action(generator, flat, offsets, tolerance, report)
            return
        matrix = generator.dense()
        for key, step in zip(keys, steps, strict=True):
            if key:
                if (backward, key) not in known:
                    if len(known) * matrix.nbytes > 2**28:
                        known.clear()
                    known[backward, key] = expm(step * matrix)
                flat = known[backward, key] @ flat
            yield flat

    def _integrate(
        self,
        generator: Callable[[float], _Generator],
        flat: Array,
        start: float,
        times: Sequence[float],
        decay: float,
    ) -> Iterator[Array]:
        from scipy.integrate import solve_ivp

        self.ledger.approximate = True
        lindbladian, origin = self.system.lindbladian, start
        damping = decay + lindbladian.channel_rates[lindbladian.dissipative].max(initial=0)
        for time in times:
            for begin, end, _ in self.system.timeline.stretches(start, time):
                span = end - begin
                margin = min(4 * EPSILON * max(abs(begin), abs(end)) / abs(span), 0.5)

                # In the variable x from 0 to 1, so that the units of time do not matter.
                def at(
                    x: float, begin: float = begin, span: float = span, margin: float = margin
                ) -> _Generator:
                    return generator(begin + span * min(max(x, margin), 1 - margin))

                size = abs(span)
                stiff = {"method": "Radau", "jac": lambda x, _, s=size: s * at(x).sparse()}
                solution = solve_ivp(
                    lambda x, y, s=size: s * at(x)(y),
                    (0, 1),
                    flat,
                    t_eval=[1],
                    rtol=max(self.accuracy, 3e-14),
                    atol=self.accuracy / self.system.side,
                    **(stiff if damping * size > _STIFF_PHASE else {"method": "DOP853"}),
                )
                if not solution.success:
                    raise FloatingPointError(
                        f"the integration failed after t = {begin:g} ({solution.message}): "
                        "declare the drives' jumps as breaks"
                    )
                flat = solution.y[:, -1]
                self._progress.report("evolving", abs(end - origin), abs(times[-1] - origin))
            start = time
            yield flat

    def insert(self, vector: Vector, probe: Probe, time: float) -> Vector:
        if probe is None:
            return vector
        parts = self.system.parts(probe, time, vector.backward)
        return Vector(np.asarray(sum(c * (m @ vector.columns) for c, m in parts)), vector.backward)

    def overlaps(
        self, observables: Sequence[Vector], probes: Sequence[Probe], time: float, state: Vector
    ) -> Array:
        inserted = np.hstack([self.insert(state, probe, time).columns for probe in probes])
        return np.array([observable.columns[:, 0] @ inserted for observable in observables])

    def open(self, observable: Vector, sources: Sequence[Source]) -> Vector:
        return Vector(kron(observable.columns, np.array([[0.0, 1.0]])), backward=True)

    def close(self, observable: Vector, sources: Sequence[Source], index: int) -> Vector:
        size = len(observable.columns)
        fired = observable.columns.reshape(size, 2**index, 2, -1)[:, :, 0]
        return Vector(fired.reshape(size, -1), backward=True)

    def distance(self, a: Vector, b: Vector) -> float:
        return self._norm(a.columns - b.columns, a.backward)

    def fluctuation(self, observable: Vector) -> float:
        return float(np.ptp(np.linalg.eigvalsh(unvectorize(observable.columns)))) / 2

    def drift(self, state: Vector) -> float:
        return self._norm(self.insert(state, self.system.lindbladian, 0).columns, backward=False)

    def _norm(self, columns: Array, backward: bool) -> float:
        """The operator norm of an observable, or the trace norm of a state."""
        return float(
            np.linalg.norm(np.linalg.eigvalsh(unvectorize(columns)), np.inf if backward else 1)
        )

    def eigenvalue(self, probe: Probe) -> float | None:
        return None

    def vanishing(self, insertions: Sequence[Superoperator], labels: Array) -> Array:
        return np.zeros(len(labels), dtype=bool)

    def export(self, state: Vector) -> Form:
        matrix = unvectorize(state.columns)
        self.ledger.trace_drift = abs(matrix.trace().real - 1)
        return Dense(matrix / matrix.trace().real, self.system.dims)

    def size(self, vector: Vector) -> int:
        return vector.columns.nbytes

    def effort(self, backward: bool, ages: Array, durations: Array, stops: Array) -> float:
        return float((3 + self.rate * durations + 0.3 * stops).sum())

    def distinct(self, probes: Sequence[Probe], duration: float) -> int:
        return len(probes)
