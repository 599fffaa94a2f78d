"""How the anisotropy of an XXZ chain shapes the correlations of one detector's signal.

The chain starts in the Néel state, and its middle spin is weakly measured along z. The points
run in parallel and are stored, so that a second run, or one after Ctrl-C, does only what is
missing.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import tncorr as tc
from tncorr import Sm, X, Y, Z

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="short chains and few anisotropies")
parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
options = parser.parse_args()

lags = np.linspace(0, 4, 41)
if options.quick:
    grid = {"delta": [0.0, 0.75, 1.5], "n": [4, 6]}
else:
    grid = {"delta": np.linspace(0, 1.5, 7), "n": [4, 32]}


def autocorrelation(delta, n):
    bonds = (X(i) * X(i + 1) + Y(i) * Y(i + 1) + delta * Z(i) * Z(i + 1) for i in range(n - 1))
    model = tc.Model(
        n,
        hamiltonian=0.25 * sum(bonds),
        dissipators=[np.sqrt(0.1) * Sm(i) for i in range(n)],
        detectors={"z": tc.Homodyne(np.sqrt(0.05) * Z(n // 2), efficiency=0.6)},
    )
    neel = tc.product_state("01" * (n // 2))
    return tc.correlator(model, neel, ("z", 1.0), ("z", 1.0 + lags), rtol=1e-3)


name = "sweep_anisotropy_quick" if options.quick else "sweep_anisotropy"
table = tc.sweep(autocorrelation, grid, store=options.output / name)

print("K(1, 5):")
print(table["values"].isel(t2=-1).to_pandas())
print(f"largest error {table['error'].max():.1e}; all converged: {table['converged'].all().item()}")

figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
colours = plt.get_cmap("viridis")(np.linspace(0, 0.9, table.sizes["delta"]))
for panel, n in zip(panels, grid["n"], strict=True):
    for delta, colour in zip(grid["delta"], colours, strict=True):
        panel.plot(lags, table["values"].sel(delta=delta, n=n), c=colour, label=f"Δ = {delta:g}")
    panel.set(title=f"{n} spins", xlabel="lag τ")
panels[0].set_ylabel("K(1, 1 + τ)")
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
picture = options.output / f"{name}.png"
figure.savefig(picture, dpi=150)
print(f"wrote {picture}")
