"""The SI(RC) model of De la Sen, Ibeas, Nistal, Alonso-Quesada and Garrido, Appl. Sci. 10 (2020)."""

from typing import Any

import numpy as np

import stochepi._checks as checks
from stochepi.control.banks import Grid
from stochepi.control.supervisor import Supervisor
from stochepi.model.model import Model
from stochepi.scenario import Scenario

GAINS = (0, 0.01, 0.035, 0.075, 0.1)
PRESETS: dict[str, dict[str, Any]] = {
    "paper": {"memory": "cumulative", "resync": "switch"},
    "sliding": {"memory": "window", "resync": "test"},
}
LOSSES = {
    "entropy": "weight * entropy(I / N) + (1 - weight) * entropy(S / N)",
    "linear": "weight * I / N + (1 - weight) * S / N",
}


def sirc(
    *, population: float = 1000, preset: str = "paper", loss: str = "entropy", **parameters: Any
) -> Scenario:
    """SI(RC) under Algorithm 1: a fixed grid of 25 vaccination and treatment gains.

    preset: "paper" (cumulative scores, resync at switches) or "sliding" (each window afresh).
    loss: "entropy", "linear" or an expression of your own.
    parameters: new values for beta, gamma, kV, kT, or the loss's `weight` on I.
    """
    model = Model(
        ["S", "I", "R"],
        {
            "infection": ("S -> I", "beta * S * I / N"),
            "recovery": ("I -> S", "gamma * I"),
            "vaccination": ("S -> R", "kV * S"),
            "treatment": ("I -> R", "kT * I"),
        },
        {"beta": 2.5, "gamma": 0.79, "N": population, "kV": 0.0, "kT": 0.0, "weight": 0.5},
    )
    supervisor = Supervisor(
        Grid(kV=GAINS, kT=GAINS),
        LOSSES.get(loss, loss),
        every=2.0,
        **PRESETS[checks.choice("preset", preset, PRESETS)],
    )
    return Scenario(
        model.with_parameters(**parameters),
        {"S": "0.95 * N", "I": "0.05 * N"},
        np.linspace(0, 40, 161),
        controller=supervisor,
        replicates=1000,
        title="SI(RC) under a supervisor with 25 candidates (Algorithm 1)",
    )
