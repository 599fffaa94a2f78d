"""64 spins that hop, decay and are all watched: the signal's correlation in time and in space."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import tncorr as tc
from tncorr import Sm, X, Y, Z

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use 12 spins")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)

n = 12 if options.quick else 64
model = tc.Model(
    n,
    hamiltonian=sum(0.25 * (X(i) * X(i + 1) + Y(i) * Y(i + 1)) for i in range(n - 1)),
    dissipators=[0.3 * Sm(i) for i in range(n)],
    detectors={f"z{i}": tc.Homodyne(0.2 * Z(i), efficiency=0.6) for i in range(n)},
)
neel, middle, lags = tc.product_state("01" * (n // 2)), f"z{n // 2}", np.linspace(0, 4, 41)

K = tc.correlator(model, neel, (middle, 1.0), (middle, 1.0 + lags))
print(f"{K}, in {K.stats['seconds']:.1f} s with bond dimension {K.stats['bond_dimension']}")
for lag, value, error in zip(lags[::5], K.values[::5], K.error[::5], strict=True):
    print(f"  K(1, 1 + {lag:.1f}) = {value:+.6f} ± {error:.0e}")

near = [f"z{i}" for i in range(n // 2 - 5, n // 2 + 6)]
cone = tc.correlator(model, neel, (near, 1.0), (middle, 1.0 + lags), connected=True, rtol=1e-3)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
K.plot(left, label=f"{n} spins")
cone.plot(right)
left.set_title(f"{middle} at $t_1 = 1$ and again at $t_2$")
right.set_title("The connected part, for nearby detectors")
figure.savefig(picture := options.output / "monitored_chain.png", dpi=110)
print(f"wrote {picture}")
