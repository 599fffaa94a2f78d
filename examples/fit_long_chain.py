"""A chain of 32 sites, fitted to SYNTHETIC data: the model's own correlators plus noise.

No record is simulated, since 32 sites are beyond trajectories. This shows that a fit works and
what it costs at this size. It is no independent test of the correlators.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

import tncorr as tc
from tncorr import Sm, X, Y, Z

TRUTH = {"coupling": 0.25, "field": 0.15, "decay": 0.1, "eta": 0.6}
NOISE = 5e-4


def build(
    sites: int, coupling: float, field: float, decay: float, eta: float
) -> tuple[tc.Model, tc.State]:
    bonds = sum(X(i) * X(i + 1) + Y(i) * Y(i + 1) + 0.5 * Z(i) * Z(i + 1) for i in range(sites - 1))
    model = tc.Model(
        sites,
        hamiltonian=coupling * bonds + field * sum(X(i) for i in range(sites)),
        dissipators=[np.sqrt(decay) * Sm(i) for i in range(sites)],
        detectors={f"z{i}": tc.Homodyne(np.sqrt(0.05) * Z(i), eta) for i in range(sites)},
    )
    return model, tc.product_state("01" * (sites // 2))


def synthesise_and_fit(sites: int, seed: int) -> tc.Fit:
    near = [f"z{sites // 2 + distance}" for distance in (-1, 0, 1)]
    one_bin, times = tc.Boxcar(0.25), 0.25 * np.arange(1, 13)
    requests = [
        [(near[:2], times, one_bin)],
        [(near[1:], 0.5, one_bin), (near[0], times[1:], one_bin)],
        [(near[0], 0.5, one_bin), (near[0], times[2:], one_bin)],
        # Two legs in one bin share its white noise, which tells the efficiency.
        [(near[0], times[:4], one_bin), (near[0], times[:4], one_bin)],
    ]
    model, state = build(sites, **TRUTH)
    exact = np.concatenate([tc.correlator(model, state, *legs).values.ravel() for legs in requests])
    noisy = exact + np.random.default_rng(seed).normal(0, NOISE, len(exact))
    return tc.fit(
        partial(build, sites),
        tc.Measured(requests, noisy, error=NOISE),
        guess={"coupling": 0.3, "field": 0.1, "decay": 0.15, "eta": 0.8},
        bounds={"decay": (0, None), "eta": (0, 1)},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use 4 sites")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    options = parser.parse_args()

    sites = 4 if options.quick else 32
    best = synthesise_and_fit(sites, seed=1)
    title = f"{sites} sites, synthetic data: the model's own correlators plus noise"
    print(f"{title}\n{best}\nTrue values: {TRUTH}")

    figure = best.plot()
    figure.suptitle(title)
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "fit_long_chain.png", dpi=130)


if __name__ == "__main__":
    main()
