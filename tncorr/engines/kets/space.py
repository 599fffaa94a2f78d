"""What the ket engine asks of a way to store kets."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

from tncorr.common.arrays import Array
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.engines.protocol import Stored
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.terms import Terms
from tncorr.states.representations import Representation

K = TypeVar("K", bound=Stored)
"""The type of a space's kets. They need not be normalised, and no operation changes one."""


class KetSpace(Protocol[K]):
    """The kets of one run under a Hamiltonian. Operators are static, and in the user's sites."""

    @property
    def diagnostics(self) -> RunDiagnostics:
        """What the operations so far have done to the error of a matrix element."""

    def initial(self, read: Sequence[Superoperator] | None) -> K:
        """Return the initial ket, on at least the sites that these insertions can see.

        With None it holds all sites. The same sites always give the same object.
        """

    def applied(self, operator: Terms, ket: K) -> K:
        """Return operator |ket⟩."""

    def evolved(self, ket: K, start: float, stop: float) -> K:
        """Return U(stop, start) |ket⟩. All kets gain the same global phase in the same time."""

    def elements(self, bra: K, operators: Sequence[Terms], ket: K) -> Array:
        """Return the complex ⟨bra| operator |ket⟩ for each operator."""

    def export(self, ket: K) -> Representation:
        """Return a ket of all sites as a normalised state."""
