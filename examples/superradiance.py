"""Superradiance: excited atoms decay into one mode, whose photons a single counter records.

The burst grows faster than the number of atoms. An early click makes the next one come sooner,
which the normalised correlator g² shows.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import tncorr as tc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use at most 4 atoms")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)

times = np.linspace(0, 0.6, 31)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
for n in (2, 4) if options.quick else (4, 8, 12):
    counter = tc.PhotonCounter(sum(tc.Sm(i) for i in range(n)))
    model, excited = tc.Model(n, detectors={"out": counter}), tc.product_state("0" * n)
    rate = tc.correlator(model, excited, ("out", times), rtol=1e-3)
    pairs = tc.correlator(model, excited, ("out", 0), ("out", times), rtol=1e-3)
    print(f"{n} atoms: the rate peaks at {rate.values.max():.2f} ± {rate.error.max():.0e}")
    rate.plot(left, label=f"{n} atoms")
    right.plot(times, pairs.values / (rate.values[0] * rate.values), label=f"{n} atoms")
left.set(xlabel="time $t$", ylabel="clicks per unit time")
right.set(xlabel="time $t$", ylabel="$g^{(2)}(0, t)$")
right.legend()
figure.savefig(picture := options.output / "superradiance.png", dpi=110)
print(f"wrote {picture}")
