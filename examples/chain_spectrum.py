"""A driven, damped Ising chain in its steady state, as seen through an amplifier.

One spin's fluorescence is detected. The left panel is the correlator of the amplified signal,
with the white noise's peak at zero lag; the right one is its spectrum.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import tncorr as tc
from tncorr import Sm, X, Z

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use 4 spins")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)

n = 4 if options.quick else 32
detector = tc.Homodyne(Sm(n // 2), efficiency=0.8, phase=np.pi / 2)
model = tc.Model(
    n,
    hamiltonian=sum(0.15 * Z(i) * Z(i + 1) for i in range(n - 1)) + sum(X(i) for i in range(n)),
    dissipators=[Sm(i) for i in range(n) if i != n // 2],
    detectors={"y": detector},
)
state = tc.steady_state(model)
print(f"{state}, with the residual {state.stats['residual']:.0e}")

amplifier, lags, omega = tc.LowPass(6), np.linspace(-5, 5, 201), np.linspace(-8, 8, 161)
K = tc.correlator(
    model, state, ("y", 0), ("y", lags), filter=amplifier, connected=True, stationary=True
)
sharp = tc.spectrum(model, state, "y", "y", omega, rtol=1e-3)
amplified = tc.spectrum(model, state, "y", "y", omega, filter=amplifier, rtol=1e-3)
print(K, sharp, amplified, sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
K.plot(left, label=f"{n} spins")
right.axhline(1 / (4 * detector.efficiency), color="grey", linestyle=":", label="white floor")
sharp.plot(right, label="sharp")
amplified.plot(right, label="bandwidth 6")
figure.savefig(picture := options.output / "chain_spectrum.png", dpi=110)
print(f"wrote {picture}")
