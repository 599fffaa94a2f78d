"""A picture of the cost against the chain's length, the lag and the tolerance."""

from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from chains import neel, xxz
from measuring import best_time

import tncorr as tc


def seconds(n: int = 64, lag: float = 4, rtol: float = 1e-4) -> float:
    name, lags = f"z{n // 2}", np.linspace(0, lag, 5)
    run = partial(tc.correlator, xxz(n), neel(n), (name, 1), (name, 1 + lags), rtol=rtol)
    result, best = best_time(run, budget=0.5)
    assert result.converged
    return best


def draw(path: Path, quick: bool) -> None:
    scans = [
        ("n", "sites", [2, 4, 6, 7, 8, 12, 16, 32, 64, 250, 1000, 4000]),
        ("lag", "longest lag", [1, 2, 3, 4, 6, 8, 10, 12]),
        ("rtol", "rtol", [1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7]),
    ]
    figure, panels = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
    for panel, (name, label, values) in zip(panels, scans, strict=True):
        values = values[:3] if quick else values
        panel.plot(values, [seconds(**{name: value}) for value in values], "o-")
        panel.set(xlabel=label, xscale="linear" if name == "lag" else "log", yscale="log")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("seconds")
    figure.suptitle("One curve of the xxz chain; unless varied, 64 sites, lag 4 and rtol = 1e-4")
    figure.savefig(path, dpi=110)
