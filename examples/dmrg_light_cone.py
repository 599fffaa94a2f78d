"""A Heisenberg ground state from quimb's DMRG, monitored at one site: the light cone.

The middle spin is measured from t = 0 on. Very weak probes on the other spins, which hardly
disturb them, show how their signals come to be correlated with its first reading.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import quimb.tensor as qtn

import tncorr as tc
from tncorr import Sx, Sy, Sz

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use 6 spins")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)

n = 6 if options.quick else 32
dmrg = qtn.DMRG2(qtn.MPO_ham_heis(n), bond_dims=[16, 32, 48], cutoffs=1e-10)
dmrg.solve(tol=1e-7)

middle, probe = n // 2, 1e-3
model = tc.Model(
    n,
    hamiltonian=sum(S(i) * S(i + 1) for i in range(n - 1) for S in (Sx, Sy, Sz)),
    detectors={str(i): tc.Homodyne(probe * Sz(i), gain=1 / probe) for i in range(n) if i != middle}
    | {str(middle): tc.Homodyne(0.5 * Sz(middle), gain=2)},
)
print(f"energy {tc.expect(model.hamiltonian, dmrg.state):.6f}; DMRG found {dmrg.energy:.6f}")

sites = [str(i) for i in range(max(middle - 7, 0), min(middle + 8, n))]
times = np.linspace(0, 3, 31)
K = tc.correlator(model, dmrg.state, (str(middle), 0), (sites, times), rtol=1e-2)
print(f"{K}, in {K.stats['seconds']:.0f} s")

# The ground state's own correlations reach everywhere, so the front shows best in their change.
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
K.plot(left).set(ylabel="site", title=f"Correlation with site {middle} at $t_1 = 0$")
change = right.pcolormesh(times, sites, np.abs(K.values - K.values[:, :1]), vmax=0.05)
figure.colorbar(change, label="absolute change", extend="max")
right.set(xlabel="time $t_2$", ylabel="site", title="Its change since $t_2 = 0$")
figure.savefig(picture := options.output / "dmrg_light_cone.png", dpi=110)
print(f"wrote {picture}")
