"""Which case each seed stands for.

The search has several parts, each with its own sequence of seeds. The combined sequence takes its
cases from them in the order of `ROTATION`, so that half of the seeds have more than 7 sites.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import chain_quantities as asked
import cold_families as cold
import commuting_families as commuting
import families
import ground_families as ground
import numpy as np
import quantities
import rate_families as rates
import sector_families as sectors
import stationary_families as stationary
import structure_factors
import wire_families as wires
from chain_case import pick


class Plan(NamedTuple):
    """What is known of a case before its truth is computed."""

    family: str
    quantity: str
    sites: int
    rtol: float
    question: Callable
    """From the unit to the `Question`. It uses up the random numbers, and so serves once."""


class Family(NamedTuple):
    """A family with the sizes, quantities and tolerances from which a seed draws."""

    build: Callable
    sizes: tuple
    quantities: tuple
    rtols: tuple = (1e-2, 1e-3, 1e-3, 1e-4, 1e-4, 1e-5)


LOOSE = (1e-2, 1e-2, 1e-3, 1e-3, 1e-4)
LOOSEST = (1e-2, 1e-2, 1e-3)
LONG = (20, 20, 30, 30, 40, 60, 100, 200)
SIGNALS = (asked.mean, asked.pair, asked.operators)
DYNAMICS = (*SIGNALS, *SIGNALS, asked.evolved_state)
ODD = (asked.green_function, asked.emission)
GROUND = (ground.ground_means, ground.ground_correlation)
NOISE = (asked.spectrum, asked.cumulant_rates)

CHAIN_PARTS = {
    "small": [
        Family(stationary.quantum_dots, (2, 3, 4), (*ODD, *ODD, asked.cumulant_rates), LOOSE),
        Family(wires.lossy_fermions, (4, 5, 6, 7), (asked.green_function,)),
        Family(stationary.driven_wire, (3, 4, 5), (asked.limit_cycle,), LOOSE),
        Family(sectors.interacting_cycle, (2, 3, 4), (asked.limit_cycle,), LOOSE),
        Family(stationary.hot_cluster, (3, 4, 5), NOISE, LOOSE),
        Family(stationary.transport, (2, 3, 4), (asked.cumulant_rates,), LOOSE),
        Family(stationary.narrow_line, (3, 4, 6), (asked.emission,), LOOSE),
    ],
    "long": [
        Family(wires.closed_xy, LONG, DYNAMICS),
        Family(wires.dephased_xx, LONG, DYNAMICS, LOOSE),
        Family(wires.boundary_driven, LONG, DYNAMICS),
        Family(wires.lossy_fermions, (20, 24, 30, 60), (*DYNAMICS, asked.green_function), LOOSE),
        Family(wires.driven_xx, LONG, DYNAMICS, LOOSE),
        Family(wires.bloch_oscillation, (20, 30, 40, 80), SIGNALS, LOOSE),
        Family(wires.state_transfer, (20, 20, 24), (*SIGNALS, asked.mean, asked.pair), LOOSEST),
        Family(wires.melting_wall, LONG, DYNAMICS, LOOSE),
        Family(commuting.ising, LONG, DYNAMICS),
        Family(commuting.long_range_ising, (20, 30, 60), DYNAMICS, LOOSE),
        Family(sectors.one_magnon, (20, 30, 40, 60, 100), DYNAMICS, LOOSE),
        Family(sectors.two_magnons, (20, 20, 30), DYNAMICS, LOOSE),
    ],
    "medium": [
        Family(sectors.scars, (8, 8, 10, 12), DYNAMICS, LOOSEST),
        Family(sectors.quench, (8, 9, 10, 12, 14), DYNAMICS, LOOSE),
        Family(sectors.echo, (8, 9, 10, 12), DYNAMICS, LOOSE),
        Family(sectors.pulses, (8, 9, 10, 12), DYNAMICS, LOOSE),
        Family(sectors.weak_links, (8, 9, 10, 12), DYNAMICS, LOOSE),
    ],
    "stationary": [
        Family(stationary.narrow_line, (8, 12, 20, 30), (asked.emission,), LOOSE),
        Family(stationary.hot_cluster, (8, 12, 20, 30), NOISE, LOOSE),
        Family(stationary.pumped_cluster, (8, 12, 20, 30), (asked.steady_state,), LOOSE),
        Family(stationary.repeated_bulk, (56, 64, 80), (asked.steady_state,), LOOSE),
        Family(stationary.driven_wire, (8, 10, 12), (asked.limit_cycle,), LOOSEST),
        Family(
            stationary.quantum_dots, (8,), (*ODD, asked.steady_state, asked.cumulant_rates), LOOSEST
        ),
    ],
    "ground": [
        Family(ground.free_ground, (20, 20, 30, 40, 60), GROUND, LOOSE),
        Family(ground.interacting_ground, (6, 8, 9, 10), GROUND),
    ],
    "rates": [
        Family(rates.diffusive_wire, (8, 12, 20, 30), (rates.gap,), LOOSE),
        Family(rates.boundary_driven_xxz, (4, 5), (rates.gap,), LOOSE),
        Family(rates.protected_qubit, (3, 4, 5), (rates.gap,), LOOSE),
    ],
    "cold": [
        Family(cold.free_chain, (20, 20, 30, 40, 60), (cold.correlation,), LOOSEST),
        Family(cold.interacting_chain, (8, 9, 10), (cold.correlation, cold.evolved_state)),
    ],
}
PARTS = ["short", *CHAIN_PARTS, "structure"]
ROTATION = [
    "short", "long", "short", "medium", "small", "long", "short", "long", "short", "medium",
    "short", "long", "short", "stationary", "small", "long", "short", "medium", "short", "long",
    "structure", "long", "short", "cold", "short", "ground", "short", "cold", "rates", "long",
]  # fmt: skip


def address(seed):
    """The part that a seed of the combined sequence belongs to, and its seed within that part."""
    rounds, position = divmod(seed, len(ROTATION))
    part = ROTATION[position]
    return part, rounds * ROTATION.count(part) + ROTATION[:position].count(part)


def unit_of(part, seed):
    """A third of the cases are scaled. The choice leaves the case's own random numbers alone."""
    rng = np.random.default_rng([seed, PARTS.index(part), 1])
    return pick(rng, [1.0, 1.0, 1.0, 1.0, 1e9, 1e-9])


def plan(part, seed):
    if part == "structure":
        return Plan(*structure_factors.plan(seed))
    return _short_plan(seed) if part == "short" else _chain_plan(part, seed)


def _short_plan(seed):
    rng = np.random.default_rng(seed)
    family = families.FAMILIES[seed % len(families.FAMILIES)]
    choices = [
        quantity
        for quantity, how in quantities.QUANTITIES.items()
        if family is not families.driven
        or not (how.stationary or quantity is quantities.thermal_state)
        for _ in range(how.weight)
    ]
    quantity = pick(rng, choices)
    how = quantities.QUANTITIES[quantity]
    size = int(rng.choice([n for n in (4, 4, 5, 5, 6, 6, 7) if n <= how.most_sites]))
    rtols = [1e-2, 1e-3, 1e-3, 1e-4, 1e-4, 1e-4]
    # The tightest tolerances would take most of the time on the largest systems.
    if size < 6 and not how.stationary:
        rtols += [1e-5, 1e-6]
    rtol = float(rng.choice(rtols))

    def question(unit):
        case = families.build(family, rng, size, 0.5 if how.stationary else 0.0, unit)
        if how.stationary:
            case.state = None
            case.rho = case.truth.steady()
        return quantity(case, rng)

    sites = families.BOSON_MODES[size] if family is families.bosons else size
    return Plan(family.__name__, quantity.__name__, sites, rtol, question)


def _chain_plan(part, seed):
    rng = np.random.default_rng([seed, PARTS.index(part)])
    family = CHAIN_PARTS[part][seed % len(CHAIN_PARTS[part])]
    quantity = pick(rng, family.quantities)
    sites = pick(rng, family.sizes)
    rtol = pick(rng, family.rtols)
    question = partial(chain_question, family.build, quantity, sites, rng)
    return Plan(family.build.__name__, quantity.__name__, sites, rtol, question)


def chain_question(build, quantity, sites, rng, unit):
    case = build(rng, sites)
    case.experiment = replace(case.experiment, unit=unit)
    return quantity(case, rng)
