"""A correlator as a tensor network: drawn for a chain, and contracted on a square lattice.

On the lattice, opt_einsum contracts a few steps exactly. The Taylor series in the lag checks them.
"""

import argparse
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import opt_einsum

import tncorr as tc
from tncorr import X, Z

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use 2 × 3 sites")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)

COLOURS = {"STATE": "tab:green", "GATE": "tab:blue", "INSERTION": "tab:red", "TRACE": "tab:gray"}


def monitored_ising(n, bonds):
    """Return the transverse-field Ising model on these bonds, with Z measured on every site."""
    coupling = sum(0.5 * Z(i) * Z(j) for i, j in bonds)
    field = sum(0.7 * X(i) for i in range(n))
    detectors = {f"z{i}": tc.Homodyne(0.3 * Z(i)) for i in range(n)}
    return tc.Model(n, hamiltonian=coupling + field, detectors=detectors)


def numbers(tensor, prefix):
    """Return the numbers in a tensor's tags of one kind, such as [3, 4] for I3 and I4."""
    endings = [tag.removeprefix(prefix) for tag in tensor.tags]
    return [int(ending) for ending in endings if ending.isdigit()]


def draw(network, axes):
    """Draw each tensor as a bar across its sites, at the height of its layer."""
    for index in network.inner_inds():
        ends = [network.tensor_map[key] for key in network.ind_map[index]]
        shared_sites = set(numbers(ends[0], "I")) & set(numbers(ends[1], "I"))
        layers = [numbers(end, "LAYER")[0] for end in ends]
        for site in shared_sites:
            axes.plot([site, site], layers, color="black", linewidth=0.8, zorder=0)
    for kind, colour in COLOURS.items():
        tensors = network.select_tensors(kind)
        layers = [numbers(tensor, "LAYER")[0] for tensor in tensors]
        firsts = np.array([min(numbers(tensor, "I")) for tensor in tensors])
        lasts = np.array([max(numbers(tensor, "I")) for tensor in tensors])
        axes.barh(layers, lasts - firsts + 0.5, 0.5, firsts - 0.25, color=colour, label=kind)
    axes.use_sticky_edges = False
    axes.locator_params(integer=True)
    axes.set(xlabel="site", ylabel="layer")
    axes.legend()


figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")

chain = monitored_ising(1000, pairwise(range(1000)))
legs = ("z498", 0.2), ("z500", 0.4)
network = tc.correlator_network(chain, tc.product_state("0" * len(chain.dims)), *legs, dt=0.1)
print(f"On 1,000 sites, {network.num_tensors} tensors contract to {network.contract():.6f}")
draw(network, left)
left.set_title("K(z498 at 0.2, z500 at 0.4) on 1,000 sites")

rows, columns = (2, 3) if options.quick else (3, 4)
grid = np.arange(rows * columns).reshape(rows, columns)
bonds = [bond for line in [*grid.tolist(), *grid.T.tolist()] for bond in pairwise(line)]
lattice = monitored_ising(grid.size, bonds)
state = tc.product_state("0" * len(lattice.dims))
earlier = f"z{grid[1, 1]}"
later = f"z{grid[1, 2]}"

dt = 0.2
lags = dt * np.arange(4)
values = []
for lag in lags:
    network = tc.correlator_network(lattice, state, (earlier, 0), (later, lag), dt=dt)
    values.append(opt_einsum.contract(network.get_equation(), *network.arrays, optimize="greedy"))

series = np.polynomial.Polynomial(tc.short_time_series(lattice, state, earlier, later, 6))
print(f"On {rows} × {columns} sites:\n lag   network    series")
for lag, value in zip(lags, values, strict=True):
    print(f"{lag:4.1f}  {value:.6f}  {series(lag):.6f}")

fine = np.linspace(0, lags[-1], 100)
for order in (2, 4, 6):
    right.plot(fine, series.cutdeg(order)(fine), label=f"series to order {order}")
right.plot(lags, values, "ko", label=f"network, dt = {dt}")
right.set(xlabel="lag", ylabel="K", title=f"Two neighbours on {rows} × {columns} sites")
right.legend()

picture = options.output / "trace_network.png"
figure.savefig(picture, dpi=110)
print(f"wrote {picture}")
