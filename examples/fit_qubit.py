"""The experiment of Tilloy's paper (arXiv:1712.05725): a qubit's rates from one long record.

A qubit is watched by two detectors, of √γ_x X and of √γ₋ σ₋. One simulated record of length 1e4
gives their correlators behind amplifiers of bandwidth 10, and a fit gives back γ_x, γ₋ and η.
"""

import argparse
from pathlib import Path

import numpy as np

import tncorr as tc

TRUTH = {"gamma_x": 0.5, "gamma_minus": 1.0, "eta": 0.6}


def build(gamma_x: float, gamma_minus: float, eta: float) -> tuple[tc.Model, tc.State]:
    detectors = {
        "x": tc.Homodyne(np.sqrt(gamma_x) * tc.X(0), eta),
        "m": tc.Homodyne(np.sqrt(gamma_minus) * tc.Sm(0), eta),
    }
    model = tc.Model(1, detectors=detectors)
    return model, tc.steady_state(model)


def measure_and_fit(duration: float, seed: int) -> tc.Fit:
    record = tc.simulate(*build(**TRUTH), duration=duration, dt=0.02, seed=seed)
    amplifier, lags = tc.LowPass(10), np.linspace(-2, 2, 41)
    data = tc.estimate(
        record,
        [("x", lags, amplifier), ("m", 0, amplifier)],
        [("x", lags, amplifier), ("x", 0, amplifier)],
        stationary=True,
    )
    return tc.fit(
        build,
        data,
        guess={"gamma_x": 1.0, "gamma_minus": 0.5, "eta": 0.9},
        bounds={"gamma_x": (0, None), "gamma_minus": (0, None), "eta": (0, 1)},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a shorter record")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    options = parser.parse_args()
    duration = 5e3 if options.quick else 1e4

    best = measure_and_fit(duration, seed=1)
    print(f"{best}\nTrue values: {TRUTH}")

    figure = best.plot()
    figure.suptitle(f"A qubit, from one simulated record of length {duration:g}")
    # Each request has two axes, and the first holds its curves.
    for axes, legs in zip(figure.axes[::2], best.data.requests, strict=True):
        theory = tc.correlator(*build(**TRUTH), *legs, stationary=True)
        axes.plot(legs[0][1], theory.values, "k--", linewidth=1, label="theory, true values")
        axes.legend(fontsize="small", loc="upper right")
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "fit_qubit.png", dpi=130)


if __name__ == "__main__":
    main()
