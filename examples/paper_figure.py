"""The figure of Tilloy's paper (arXiv:1712.05725): a qubit's stationary, amplified signals.

The kink that the white noise leaves in K_xx at equal times depends on the efficiency. The cross
correlator does not, and it is not symmetric in time.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import tncorr as tc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use fewer times")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)

times = np.linspace(-2, 2, 21 if options.quick else 201)
figure, panels = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
for efficiency in (1.0, 0.6):
    x, m = tc.Homodyne(0.5**0.5 * tc.X(0), efficiency), tc.Homodyne(tc.Sm(0), efficiency)
    model = tc.Model(1, detectors={"x": x, "m": m})
    state = tc.steady_state(model)
    for panel, name in zip(panels, "mx", strict=True):
        legs = ("x", times), (name, 0)
        K = tc.correlator(model, state, *legs, filter=tc.LowPass(10), stationary=True)
        K.plot(panel, label=f"η = {efficiency}")
        print(f"η = {efficiency}: K_x{name}(0) = {K.values[len(times) // 2]:.9f}")
panels[0].lines[-1].set_linestyle("--")
panels[0].legend()
figure.savefig(picture := options.output / "paper_figure.png", dpi=110)
print(f"wrote {picture}")
