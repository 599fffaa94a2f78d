"""The two-spinon continuum of the Heisenberg chain, and what measurement does to it.

Both panels start from the ground state. On the right every spin is watched from t = 0 on. The
dashed lines are the edges of the continuum, (π/2)|sin k| and π|sin(k/2)|.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import tncorr as tc
from tncorr import Sx, Sy, Sz

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use 6 spins")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)

n = 6 if options.quick else 24
rate = 0.4
exchange = sum(S(i) * S(i + 1) for i in range(n - 1) for S in (Sx, Sy, Sz))
detectors = {f"z{i}": tc.Homodyne(rate**0.5 * Sz(i)) for i in range(n)}
models = {
    "Left alone": tc.Model(n, hamiltonian=exchange),
    f"Every spin watched at the rate {rate}": tc.Model(
        n, hamiltonian=exchange, detectors=detectors
    ),
}
ground = tc.ground_state(models["Left alone"])
print(f"the energy is {ground.stats['energy']:.5f}")

spins = [Sz(i) for i in range(n)]
k = np.linspace(0, 2 * np.pi, 121)
omega = np.linspace(-1, 4, 126)
figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for panel, (title, model) in zip(panels, models.items(), strict=True):
    S = tc.structure_factor(model, ground, spins, k[:, None], omega, broadening=0.3, rtol=1e-2)
    print(f"{title}: {S.stats['seconds']:.1f} s, by {S.stats['evolved']}")
    S.plot(panel).set(title=title)
    for edge in (np.pi / 2 * np.abs(np.sin(k)), np.pi * np.sin(k / 2)):
        panel.plot(k, edge, "w--", linewidth=0.8)
figure.savefig(picture := options.output / "spinon_continuum.png", dpi=110)
print(f"wrote {picture}")
