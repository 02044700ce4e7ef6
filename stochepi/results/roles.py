"""The parts that compartments and flows play, read from the model's structure."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

import stochepi._checks as checks
from stochepi._checks import Floats
from stochepi.model.contagion import Contagion
from stochepi.model.nodes import Node, evaluate
from stochepi.model.system import System


def infected_names(system: System, given: Sequence[str] | None) -> tuple[str, ...]:
    """The compartments `given`, or else those on a chain of transmission; there may be none."""
    if given is None:
        found = Contagion(system).infected
        return tuple(name for name in system.compartments if name in found)
    names = checks.name_list("infected", given)
    for name in names or [None]:
        checks.known_name("infected", name, system.compartments, "compartment")
    return tuple(name for name in system.compartments if name in names)


def steered_flows(system: System, gains: Collection[str]) -> dict[str, Node]:
    """The transitions whose rate, and the pulses whose size, holds a gain; with that expression."""
    sizes = [*system.written_rates, *(impulse.size for impulse in system.impulses)]
    return {k: size for k, size in zip(system.flows, sizes, strict=True) if size.names & set(gains)}


def effort_names(system: System, gains: Collection[str], times: Floats) -> list[str]:
    """The steered flows that are all control: none at zero gains, and no infection."""
    infections = {system.transitions[j] for j in Contagion(system).shares}
    # Counts from one to a billion, in a different order in each compartment.
    counts = 10 ** np.random.default_rng(0).uniform(0, 9, (len(system.compartments), 200))
    values: dict[str, object] = {
        **system.values_at(times[-1]),
        **dict.fromkeys([*system.series], 1.0),
        **dict.fromkeys(gains, 0.0),
        **dict(zip(system.compartments, counts, strict=True)),
        "t": np.linspace(times[0], times[-1], 200),
    }
    return [
        name
        for name, size in steered_flows(system, gains).items()
        if name not in infections
        and not np.any(evaluate([size], dict.fromkeys(size.names, 0) | values)[0] > 0)
    ]
