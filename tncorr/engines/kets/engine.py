"""The engine that evolves kets.

Without dissipation an outer product stays one: Φ(|k⟩⟨b|) = |Uk⟩⟨Ub|, and an insertion only acts
on the two kets. So a state is held as the Hermitian part of Σ coefficient |k⟩⟨b|, and a trace is a
sum of matrix elements. A purification is a ket too, whose ancillas no insertion touches.

A ket is known by its history, and is computed only when a matrix element needs it. The real and
the imaginary part of a correlator have the same histories, and so share all their work.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Generic, NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.engines.kets.histories import Histories, History
from tncorr.engines.kets.space import K, KetSpace
from tncorr.engines.protocol import Insertion, Planner
from tncorr.physics.functions import product_at
from tncorr.physics.sources import Source
from tncorr.physics.superoperators import Channel, Superoperator, left_factor
from tncorr.physics.terms import Term, Terms, collect, product, scaled
from tncorr.states.representations import Representation

_IDENTITY = (Term(1 + 0j),)

Pair = tuple[History, History]
"""The ket and the bra of an outer product."""


class _Stretch(NamedTuple):
    start: float
    stop: float


class _Inserted(NamedTuple):
    insertion: Superoperator
    time: float


class KetVector(NamedTuple):
    """A state is a sum of outer products. An observable only lists what it does to a state."""

    products: dict[Pair, complex] | None
    actions: tuple[_Stretch | _Inserted, ...] = ()
    """Those of an observable, in the order of time."""

    @property
    def nbytes(self) -> int:
        return 0


class KetEngine(Generic[K]):
    """An `Engine` that can also export a state.

    With `two_sided`, the initial ket must not change in time. A ket's last evolution is then
    shared with the operator that reads it: ⟨ψ|A U(t)|k⟩ = ⟨U(−t/2) Aψ | U(t/2) k⟩.
    """

    def __init__(
        self,
        space: KetSpace[K],
        planner: Planner,
        accuracy: float,
        neglected: RunDiagnostics,
        two_sided: bool = False,
    ) -> None:
        self.accuracy = accuracy
        self.planner = planner
        self._space = space
        self._neglected = neglected
        self._two_sided = two_sided
        self._histories = Histories(space)
        self._elements: dict[tuple[Pair, Terms], complex] = {}

    @property
    def diagnostics(self) -> RunDiagnostics:
        return self._space.diagnostics | self._neglected

    def identity(self, accuracy_factor: float = 1.0) -> KetVector:
        return KetVector(None)

    def initial(
        self,
        observables: Sequence[KetVector] | None,
        insertions: Sequence[Insertion],
        duration: float,
    ) -> KetVector:
        read = None
        if observables is not None:
            actions = [action for observable in observables for action in observable.actions]
            read = [action.insertion for action in actions if isinstance(action, _Inserted)]
            read += [insertion for insertion in insertions if insertion]
        start = self._histories.starting_from(self._space.initial(read))
        return KetVector({(start, start): 1 + 0j})

    def propagate(
        self,
        vector: KetVector,
        start: float,
        times: Sequence[float],
        sources: Sequence[Source] = (),
    ) -> Iterator[KetVector]:
        assert not sources, "kets carry no ancillas of sources"
        for time in times:
            if time != start and vector.products is None:
                vector = KetVector(None, (_Stretch(time, start), *vector.actions))
            elif time != start:
                vector = self._after(vector, _Stretch(start, time))
            start = time
            yield vector

    def insert(self, vector: KetVector, insertion: Insertion, time: float) -> KetVector:
        if insertion is None:
            return vector
        if vector.products is None:
            return KetVector(None, (_Inserted(insertion, time), *vector.actions))
        return self._after(vector, _Inserted(insertion, time))

    def overlaps(
        self,
        observables: Sequence[KetVector],
        insertions: Sequence[Insertion],
        time: float,
        state: KetVector,
    ) -> Array:
        rows = []
        for observable in observables:
            if not observable.actions:
                rows.append(self._traces(state, insertions, time))
                continue
            row = []
            for insertion in insertions:
                vector = self.insert(state, insertion, time)
                for action in observable.actions:
                    vector = self._after(vector, action)
                row.append(self._traces(vector, [None], time)[0])
            rows.append(np.array(row))
        return np.array(rows)

    def export(self, state: KetVector) -> Representation:
        assert state.products is not None
        ((ket, _),) = state.products
        return self._space.export(self._histories.ket(ket))

    def _after(self, state: KetVector, action: _Stretch | _Inserted) -> KetVector:
        assert state.products is not None
        products: dict[Pair, complex] = defaultdict(complex)
        for (ket, bra), coefficient in state.products.items():
            if isinstance(action, _Stretch):
                products[self._evolved(ket, action), self._evolved(bra, action)] += coefficient
                continue
            for left, right in _two_sided_terms(*action):
                # The state is half of this outer product plus half of its adjoint.
                self._add(products, coefficient / 2, (left, ket), (right, bra))
                self._add(products, coefficient.conjugate() / 2, (left, bra), (right, ket))
        return KetVector(dict(products))

    def _evolved(self, history: History, stretch: _Stretch) -> History:
        if self._two_sided and history.parent is None:
            return history
        return self._histories.evolved(history, *stretch)

    def _add(
        self,
        products: dict[Pair, complex],
        coefficient: complex,
        left: tuple[Terms, History],
        right: tuple[Terms, History],
    ) -> None:
        """Add coefficient |operator ket⟩⟨operator bra|, or its adjoint if that is listed."""
        ket_factor, ket = self._histories.applied(*left)
        bra_factor, bra = self._histories.applied(*right)
        coefficient *= ket_factor * bra_factor.conjugate()
        if ket.number >= bra.number:
            products[ket, bra] += coefficient
        else:
            products[bra, ket] += coefficient.conjugate()

    def _traces(self, state: KetVector, insertions: Sequence[Insertion], time: float) -> Array:
        assert state.products is not None
        operators = [_traced_operator(insertion, time) for insertion in insertions]
        traces = np.zeros(len(operators))
        for pair, coefficient in state.products.items():
            missing = [each for each in operators if (pair, each) not in self._elements]
            if missing:
                found = self._matrix_elements(pair, missing).tolist()
                self._elements |= {(pair, each): x for each, x in zip(missing, found, strict=True)}
            traces += [(coefficient * self._elements[pair, each]).real for each in operators]
        return traces

    def _matrix_elements(self, pair: Pair, operators: list[Terms]) -> Array:
        """Return ⟨bra| operator |ket⟩ for some Hermitian operators."""
        ket, bra = pair
        histories = self._histories
        if not (self._two_sided and bra.parent is None and ket.last_stretches):
            return self._space.elements(histories.ket(bra), operators, histories.ket(ket))
        halfway = histories.ket(histories.retimed(ket, ket.before_last_stretches, 0.5))
        values = []
        for operator in operators:
            factor, reader = histories.applied(operator, bra)
            reader_halfway = histories.ket(histories.retimed(ket, reader, -0.5))
            (overlap,) = self._space.elements(reader_halfway, [_IDENTITY], halfway)
            values.append(factor.conjugate() * overlap)
        return np.array(values)


def _static_channels(insertion: Superoperator, time: float) -> list[Channel]:
    return [channel.times(product_at(channel.drives, time)) for channel in insertion.channels]


def _two_sided_terms(insertion: Superoperator, time: float) -> list[tuple[Terms, Terms]]:
    """Return pairs (a, b) such that the insertion is the Hermitian part of ρ ↦ Σ aρb†."""
    channels = _static_channels(insertion, time)
    one_sided = collect(term for channel in channels for term in left_factor(channel))
    pairs = [(one_sided, _IDENTITY), *((channel.a, channel.b) for channel in channels)]
    return [(a, b) for a, b in pairs if collect(a) and b]


def _traced_operator(insertion: Insertion, time: float) -> Terms:
    """Return the Hermitian O with tr[insertion ρ] = tr[Oρ]."""
    if insertion is None:
        return _IDENTITY
    terms: list[Term] = []
    for a, b in _two_sided_terms(insertion, time):
        terms += a if b == _IDENTITY else product(tuple(term.dag() for term in b), a)
    return scaled(collect([*terms, *(term.dag() for term in terms)]), 0.5)
