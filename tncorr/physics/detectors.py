"""Continuous detectors. Each adds its own D[c] to the Lindbladian, whatever its efficiency."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

from tncorr.common import checks
from tncorr.physics.operators import Operator, as_jump_operator


@dataclass(frozen=True, eq=False)
class Homodyne:
    """A diffusive detector. It records gain·I + offset, where

        I dt = ½ tr[(c + c†)ρ] dt + dW / (2√efficiency)

    and c stands for e^{−i·phase} c. The white-noise floor is gain² / (4·efficiency).

    Args:
        c: The measured operator, in units of √rate.
        efficiency: The fraction of the emitted field that is detected, in (0, 1].
        phase: The phase of the local oscillator, in radians.
        gain: The amplifier's gain, not zero.
        offset: A constant added to the record.

    >>> from tncorr import Z
    >>> Homodyne(0.2 * Z(3), efficiency=0.6)
    Homodyne(c=0.2*Z(3), efficiency=0.6, phase=0.0, gain=1.0, offset=0.0)
    """

    c: Operator
    efficiency: float = 1
    _: KW_ONLY
    phase: float = 0
    gain: float = 1
    offset: float = 0

    def __post_init__(self) -> None:
        _set(self, "c", _measured_operator(self.c, "Homodyne"))
        _set(self, "efficiency", _efficiency(self.efficiency))
        for name in ("phase", "gain", "offset"):
            _set(self, name, checks.real_number(getattr(self, name), name))
        if self.gain == 0:
            raise ValueError("gain must not be zero: such a detector records nothing")


@dataclass(frozen=True, eq=False)
class PhotonCounter:
    """A counting detector. Its signal is clicks per unit time, of mean

        efficiency·tr[cρc†] + dark_rate.

    Args:
        c: The jump operator, in units of √rate.
        efficiency: The fraction of the jumps that give a click, in (0, 1].
        dark_rate: The rate of clicks that no jump caused.

    >>> from tncorr import Sm
    >>> PhotonCounter(0.8 * Sm(0), 0.5, dark_rate=0.02)
    PhotonCounter(c=0.8*Sm(0), efficiency=0.5, dark_rate=0.02)
    """

    c: Operator
    efficiency: float = 1
    _: KW_ONLY
    dark_rate: float = 0

    def __post_init__(self) -> None:
        _set(self, "c", _measured_operator(self.c, "PhotonCounter"))
        _set(self, "efficiency", _efficiency(self.efficiency))
        _set(self, "dark_rate", checks.nonnegative_number(self.dark_rate, "dark_rate"))


Detector = Homodyne | PhotonCounter


def heterodyne(
    c: Operator, efficiency: float = 1, *, phase: float = 0, gain: float = 1, offset: float = 0
) -> tuple[Homodyne, Homodyne]:
    """Return the quadratures (I, Q): two `Homodyne`s on c/√2, with Q a further π/2 in phase.

    Give both to the model, each under its own name; together they add D[c].

    >>> from tncorr import Model, Sm
    >>> i, q = heterodyne(Sm(0), 0.4)
    >>> list(Model(1, detectors={"I": i, "Q": q}).detectors)
    ['I', 'Q']
    """
    half = _measured_operator(c, "heterodyne") / math.sqrt(2)
    in_phase = Homodyne(half, efficiency, phase=phase, gain=gain, offset=offset)
    quadrature = Homodyne(half, efficiency, phase=phase + math.pi / 2, gain=gain, offset=offset)
    return in_phase, quadrature


def _measured_operator(value: Any, detector: str) -> Operator:
    several = "a detector measures one operator, so give each a detector of its own"
    return as_jump_operator(value, f"c of {detector}", several)


def _efficiency(value: Any) -> float:
    efficiency = checks.real_number(value, "efficiency")
    if not 0 < efficiency <= 1:
        raise ValueError(
            f"efficiency must be in (0, 1], not {value}; "
            "a channel that nobody observes belongs in dissipators"
        )
    return efficiency


def _set(detector: Detector, name: str, value: Any) -> None:
    """Store a checked value in a frozen detector."""
    object.__setattr__(detector, name, value)
