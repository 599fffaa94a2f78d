"""The user's choice of engine."""

from dataclasses import dataclass, replace

from tncorr.common import checks


@dataclass(frozen=True)
class Exact:
    """The sparse Liouvillian on the basis states that the start can reach: up to about 1,000.

    That is 10 qubits, or a long chain with few excitations, a blockade or a conserved number.

    >>> Exact()
    Exact()
    """

    @property
    def _truncates(self) -> bool:
        """Tell whether runs drop small parts, so that their values jump as the model changes."""
        return False

    def _with_defaults(
        self, *, dt: float | None = None, cutoff: float | None = None, order: int | None = None
    ) -> "Exact":
        """Return the method with these settings, where it has them and the user left them open."""
        return self


@dataclass(frozen=True)
class Trotter:
    """Tensor networks on the vectorized chain, for any length.

    What is left at `None` is chosen and refined until the tolerance is met. With both `dt`
    and `cutoff` fixed there is one run and no error estimate.

    Args:
        dt: The longest step. Steps are shortened to land on every time that is asked for.
        cutoff: The relative 2-norm that one split may drop, in [0, 1).
        order: 2 or 4, the order of the steps in `dt`.
        max_bond: The largest bond dimension. A run that needs more says so.

    >>> Trotter(max_bond=128)
    Trotter(dt=None, cutoff=None, order=None, max_bond=128)
    """

    dt: float | None = None
    cutoff: float | None = None
    order: int | None = None
    max_bond: int = 512

    def __post_init__(self) -> None:
        if self.dt is not None:
            object.__setattr__(self, "dt", checks.positive_number(self.dt, "dt"))
        if self.cutoff is not None:
            object.__setattr__(self, "cutoff", checks.nonnegative_number(self.cutoff, "cutoff"))
            if self.cutoff >= 1:
                raise ValueError(f"cutoff is a relative norm and must be below 1: {self.cutoff}")
        if self.order not in (None, 2, 4):
            raise ValueError(f"order must be 2, 4 or None, not {self.order!r}")
        object.__setattr__(self, "max_bond", checks.integer(self.max_bond, "max_bond", minimum=1))

    @property
    def _truncates(self) -> bool:
        return True

    def _with_defaults(
        self, *, dt: float | None = None, cutoff: float | None = None, order: int | None = None
    ) -> "Trotter":
        return replace(
            self,
            dt=dt if self.dt is None else self.dt,
            cutoff=cutoff if self.cutoff is None else self.cutoff,
            order=order if self.order is None else self.order,
        )


Method = Exact | Trotter


def as_method(value: object) -> Method | None:
    if value is None or isinstance(value, Method):
        return value
    raise TypeError(f"method must be Exact(), Trotter() or None, not {value!r:.60}")


def method_named(name: str) -> Method:
    """Return the method, with nothing fixed, that selects the solver of this `Controls.name`."""
    methods: dict[str, Method] = {"Exact": Exact(), "Trotter": Trotter()}
    return methods[name]
