"""Coupling, field, decay rate and efficiency of a chain of 8 sites, from simulated records.

Each shot starts from the Néel state, and every site is watched by a detector of Z. The mean
signals show the dynamics. The efficiency is in the noise, so in the two-point function.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

import tncorr as tc
from tncorr import Sm, X, Y, Z

TRUTH = {"coupling": 0.4, "field": 0.3, "decay": 0.2, "eta": 0.6}


def build(
    sites: int, coupling: float, field: float, decay: float, eta: float
) -> tuple[tc.Model, tc.State]:
    hopping = sum(X(i) * X(i + 1) + Y(i) * Y(i + 1) for i in range(sites - 1))
    model = tc.Model(
        sites,
        hamiltonian=coupling * hopping + field * sum(X(i) for i in range(sites)),
        dissipators=[np.sqrt(decay) * Sm(i) for i in range(sites)],
        detectors={f"z{i}": tc.Homodyne(0.5 * Z(i), eta) for i in range(sites)},
    )
    return model, tc.product_state("01" * (sites // 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use 4 sites and fewer shots")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    options = parser.parse_args()
    sites, shots = (4, 1000) if options.quick else (8, 5000)

    # A step this coarse is enough, since its bias is far below the noise of so few shots.
    record = tc.simulate(
        *build(sites, **TRUTH), duration=3, dt=0.25, shots=shots, seed=1, step=0.07
    )
    names, middle = record.names, sites // 2
    data = tc.estimate(
        record,
        [(names, record.times)],
        [(names[middle], 1.0), (names[middle : middle + 2], record.times)],
    )
    best = tc.fit(
        partial(build, sites),
        data,
        guess={"coupling": 0.5, "field": 0.2, "decay": 0.3, "eta": 0.8},
        bounds={"decay": (0, None), "eta": (0, 1)},
    )
    print(f"{record}\n{best}\nTrue values: {TRUTH}")

    figure = best.plot()
    figure.suptitle(f"A chain of {sites} sites, from {shots} simulated shots")
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "fit_chain.png", dpi=130)


if __name__ == "__main__":
    main()
