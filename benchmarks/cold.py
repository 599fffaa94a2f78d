"""Ground states and cold chains: beside TeNPy, and under weak measurement."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from itertools import takewhile
from unittest.mock import patch

import numpy as np
from chains import exchange
from measuring import Row, isolated, timed
from speed import fastest

import tncorr as tc
from tncorr import Sz, Z
from tncorr.engines import choice
from tncorr.signals.correlators import contraction
from tncorr.signals.correlators.meeting import TraceCut, TraceTable

DISTANCES = 0, 1, 6
TIMES = 4, 8, 12, 16
HEISENBERG_48 = np.array(
    [
        [0.038008 - 0.017369j, 0.020744 - 0.011113j, 0.014779 - 0.008926j, 0.012058 - 0.008397j],
        [
            -0.007744 + 0.013464j,
            -0.006150 + 0.004506j,
            -0.005864 + 0.001937j,
            -0.006133 + 0.001129j,
        ],
        [0.043820 - 0.016898j, -0.003872 + 0.006158j, -0.007768 + 0.000212j, -0.006956 - 0.002835j],
    ]
)
"""⟨Sz(24 + distance, time) Sz(24, 0)⟩, from TeNPy at tighter settings. They hold to 2e-5."""
ERROR = 2.5e-4
"""This is `rtol=1e-3` of the value at equal times."""
TENPY_SETTINGS = [(0.5, 3e-4), (0.5, 1.5e-4)]
"""Steps of fourth order, and the norm that one truncation discards."""


def heisenberg(n: int, rate: float = 0.0) -> tc.Model:
    detectors = {f"z{i}": tc.Homodyne(rate**0.5 * Z(i)) for i in range(n) if rate}
    bonds = [(i, i + 1) for i in range(n - 1)]
    return tc.Model(n, hamiltonian=exchange(bonds, 0.25, 0.25), detectors=detectors)


def ours(n: int) -> np.ndarray:
    model = heisenberg(n)
    legs = ([Sz(n // 2 + r) for r in DISTANCES], [0, *TIMES]), (Sz(n // 2), 0)
    result = tc.operator_correlator(model, tc.ground_state(model), *legs, rtol=1e-3)
    assert result.converged
    return result.values[:, 1:]


def tenpy(dt: float, cutoff: float, n: int) -> np.ndarray:
    """DMRG and TEBD with the conserved Sz. Only Sz|ground⟩ is evolved, since the bra is known."""
    from tenpy.algorithms import dmrg, tebd
    from tenpy.models.xxz_chain import XXZChain
    from tenpy.networks.mps import MPS, MPSEnvironment

    logging.getLogger("tenpy").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="tenpy")
    model = XXZChain({"L": n, "Jxx": 1, "Jz": 1, "hz": 0, "bc_MPS": "finite"})
    ground = MPS.from_product_state(
        model.lat.mps_sites(), ["up", "down"] * (n // 2), unit_cell_width=n
    )
    search = {"trunc_params": {"chi_max": 500, "trunc_cut": cutoff / 3}, "max_E_err": 1e-6}
    energy = dmrg.run(ground, model, search | {"max_S_err": 1e-3})["E"]
    ket = ground.copy()
    ket.apply_local_op(n // 2, 2 * ket.sites[n // 2].Sz, unitary=True)
    options = {"order": "4_opt", "dt": dt, "N_steps": round(TIMES[0] / dt), "max_trunc_err": None}
    truncation = {"trunc_params": {"chi_max": 2000, "trunc_cut": cutoff}}
    engine = tebd.TEBDEngine(ket, model, options | truncation | {"max_delta_t": 4})
    columns = []
    for time in TIMES:
        engine.run()
        values = MPSEnvironment(ground, ket).expectation_value(
            "Sz", [n // 2 + r for r in DISTANCES]
        )
        columns.append(np.exp(1j * energy * time) * values / 2)
    return np.transpose(columns)


def warm(run: partial, n: int) -> tuple[np.ndarray, float]:
    run(14)
    return timed(partial(run, n))


def against_tenpy(quick: bool) -> Iterator[Row]:
    n = 14 if quick else 48
    own = isolated(partial(warm, partial(ours), n))[0]
    truth = own[0] if quick else HEISENBERG_48
    seconds, own_text = fastest({"defaults": own}, truth, ERROR)
    attempts = {
        f"dt {dt}, cutoff {cutoff:g}": isolated(partial(warm, partial(tenpy, dt, cutoff), n))[0]
        for dt, cutoff in TENPY_SETTINGS
    }
    best, text = fastest(attempts, truth, ERROR)
    yield Row(
        f"The ground state of {n} Heisenberg spins to t = 16, 1 core: no slower than TeNPy",
        f"{best / seconds:.1f} times: {own_text} against {text}",
        bool(best >= seconds),
    )


WAYS = "default", "kets", "observables", "density matrix"
LAGS = 1, 2, 4, 6, 8, 12, 16, 32
SECONDS = 5


def is_reached(way: str, model: tc.Model, ground: tc.State, lag: float) -> bool:
    """Compute the middle detector's autocorrelation to `rtol=1e-2`, in one of the `WAYS`."""
    legs = ("z16", 0), ("z16", np.linspace(0, lag, 5))
    patches = {
        "kets": patch.object(choice, "_fastest", lambda alternatives: alternatives[-1]),
        "observables": patch.object(choice, "_may_evolve_kets", lambda *_: False),
        "density matrix": patch.object(contraction, "best_cut", _cut_at_last_leg),
    }
    with patches.get(way, nullcontext()):
        result = tc.correlator(model, ground, *legs, rtol=1e-2, time_limit=SECONDS)
    return bool(result.converged) and (way != "kets" or result.stats["evolved"] == "kets")


def _cut_at_last_leg(planner: object, insertions: object, table: TraceTable) -> TraceCut:
    return TraceCut(table.labels.shape[1] - 1, 1.0)


def reach_under_measurement(quick: bool) -> Iterator[Row]:
    """Find the longest lag that each way reaches, at each rate of measurement."""
    ground = tc.ground_state(heisenberg(32))
    warnings.simplefilter("ignore", tc.ConvergenceWarning)
    for rate in [0.1] if quick else [1e-6, 1e-4, 1e-3, 1e-2, 0.1]:
        model = heisenberg(32, rate)
        longest = {}
        for way in WAYS:
            reached = takewhile(
                partial(is_reached, way, model, ground), LAGS[:1] if quick else LAGS
            )
            longest[way] = max(reached, default=0)
        yield Row(
            f"32 Heisenberg spins watched at the rate {rate:g}: the default reaches furthest",
            ", ".join(f"{way} {lag}" for way, lag in longest.items()),
            longest["default"] == max(longest.values()),
        )


BENCHMARKS = against_tenpy, reach_under_measurement
