"""The names that `stochepi` exports. Once released, each must keep working."""

from stochepi.errors import (
    InputError,
    RateError,
    SimulationError,
    StochepiError,
    StochepiWarning,
)
from stochepi.model.model import Model
from stochepi.model.moves import Pulse, Transition

__all__ = [
    "InputError",
    "Model",
    "Pulse",
    "RateError",
    "SimulationError",
    "StochepiError",
    "StochepiWarning",
    "Transition",
]
