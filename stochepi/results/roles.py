"""The parts that compartments and flows play, read from the model's structure."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

import stochepi._checks as checks
from stochepi._checks import Floats, Mask
from stochepi.model.nodes import evaluate
from stochepi.model.system import System


def infected_names(system: System, times: Floats, given: Sequence[str] | None) -> tuple[str, ...]:
    """The compartments `given`, or else those on a chain of transmission; there may be none."""
    if given is None:
        return tuple(np.array(system.compartments)[_on_chains(system, times)].tolist())
    names = checks.name_list("infected", given)
    for name in names or [None]:
        checks.known_name("infected", name, system.compartments, "compartment")
    return tuple(name for name in system.compartments if name in names)


def effort_names(system: System, gains: Collection[str]) -> list[str]:
    """The transitions whose rate, and the pulses whose size, holds a gain."""
    sizes = [*system.written_rates, *(impulse.size for impulse in system.impulses)]
    return [name for name, size in zip(system.flows, sizes, strict=True) if size.names & set(gains)]


def _on_chains(system: System, times: Floats) -> Mask:
    """Compartments on a cycle "leads to or causes" that passes through an infection.

    An infection is a move that another compartment speeds up. It links that compartment, and not
    the susceptible source, to the move's target.
    """
    takes, gives, drives = system.change < 0, system.change > 0, _drivers(system, times)
    infections = drives.any(axis=1) & takes.any(axis=1) & gives.any(axis=1)
    if not infections.any():
        infections = drives.any(axis=1)  # a branching model, such as "I -> 2 I"
    susceptible = takes[infections].any(axis=0) & ~drives[infections].any(axis=0)
    causes = np.where(drives.any(axis=1, keepdims=True), drives, takes & ~susceptible)
    reach = (causes.T @ gives) | np.eye(len(system.compartments), dtype=bool)
    for impulse in system.impulses:
        reach |= np.outer((impulse.change < 0) & ~susceptible, impulse.change > 0)
    for _ in range(len(reach).bit_length()):
        reach = reach.astype(float) @ reach > 0
    closes_a_cycle = (drives[infections].T @ gives[infections]) & reach.T
    return (reach & reach.T)[closes_a_cycle.any(axis=1)].any(axis=0)


def _drivers(system: System, times: Floats) -> Mask:
    """Whether a compartment speeds up a transition that does not draw on it."""
    size = len(system.compartments)
    # A parameter that happens to be zero must not hide the structure.
    values: dict[str, object] = {k: v or 0.5 for k, v in system.values_at(times[-1]).items()}
    values["t"] = np.linspace(times[0], times[-1], 23)
    found = (system.needs > 0) & (system.change >= 0)
    for j, rate in enumerate(system.written_rates):
        takes = system.change[j] < 0
        states = 100.0 * takes + np.vstack([np.zeros(size), np.eye(size)])
        counts = dict(zip(system.compartments, states.T[..., None], strict=True))
        rates = np.broadcast_to(
            evaluate([rate], dict.fromkeys(rate.names, 0) | values | counts)[0], (size + 1, 23)
        )
        found[j] |= (rates[1:] > np.nan_to_num(rates[0]) * (1 + 1e-12)).any(axis=1) & ~takes
    return found
