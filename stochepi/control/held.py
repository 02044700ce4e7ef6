"""Gains that are held at one value for each replicate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

import stochepi._checks as checks
from stochepi.control.controller import Controller, Steering
from stochepi.engines.clock import Clock, Routine
from stochepi.engines.engine import Settings
from stochepi.engines.plant import Plant
from stochepi.errors import InputError
from stochepi.model.model import Model, system_of


@dataclass(frozen=True, repr=False)
class HeldGains(Controller):
    """Holds replicate `replicates[k]` at `values[gain][k]`, and the mean field at their mean.

    Without `replicates`, each gain has one value for all. `Result.at_mean_gains` makes these.
    """

    values: Mapping[str, Sequence[float]]
    replicates: Sequence[int] | None = None

    def __post_init__(self) -> None:
        given = checks.mapping("HeldGains: values", self.values, '{"kV": [0.1, 0.2]}')
        values = {k: tuple(checks.number_list(k, v).tolist()) for k, v in given.items()}
        object.__setattr__(self, "values", values)
        if self.replicates is not None:
            numbers = checks.increasing("HeldGains: replicates", self.replicates)
            object.__setattr__(self, "replicates", tuple(numbers.astype(int).tolist()))
        count = 1 if self.replicates is None else len(self.replicates)
        if any(len(column) != count for column in values.values()):
            raise InputError(f"HeldGains: values must hold {count} number(s) for each gain.")

    def _prepare(self, model: Model, settings: Settings) -> Steering:
        gains = tuple(system_of(model).gain("HeldGains", name) for name in self.values)
        columns = {name: np.array(column) for name, column in self.values.items()}
        known = None if self.replicates is None else np.array(self.replicates)

        def hold(clock: Clock, plant: Plant) -> Routine:
            rows = np.zeros(len(plant), dtype=int)
            if known is not None:
                for number in np.setdiff1d(plant.replicates, known)[:1]:
                    raise InputError(
                        f"The held gains have no row for replicate {number}. "
                        "Run as many replicates as the result that they came from."
                    )
                rows = np.searchsorted(known, plant.replicates)
            plant.set({name: column[rows] for name, column in columns.items()})
            yield from ()

        return Steering(hold, gains)

    def _noise_free(self) -> HeldGains:
        if self.replicates is None:
            return self
        return HeldGains({name: [float(np.mean(column))] for name, column in self.values.items()})

    def __repr__(self) -> str:
        return f"<HeldGains: {', '.join(self.values)}>"
