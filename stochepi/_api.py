"""The names that `stochepi` exports. Once released, each must keep working."""

from stochepi.control.caps.capacity import CapacityController
from stochepi.control.caps.precautions import Precaution, precautions_needed
from stochepi.control.held import HeldGains
from stochepi.control.observation import Observation
from stochepi.control.optimal.descent import PlanReport
from stochepi.control.optimal.plan import Plan
from stochepi.control.optimal.planner import Planner
from stochepi.control.supervisory.banks import Bank, Candidates, Grid, Tandem
from stochepi.control.supervisory.evaluation import Sampled
from stochepi.control.supervisory.moving_banks import (
    ConvergingBank,
    MovingGrid,
    Refinement,
    ScaledBank,
    SignSearch,
    SpacedBank,
)
from stochepi.control.supervisory.standings import Standings
from stochepi.control.supervisory.supervisor import Supervisor
from stochepi.engines.environment import Fluctuation
from stochepi.engines.plant import Plant
from stochepi.errors import (
    InputError,
    RateError,
    SimulationError,
    StochepiError,
    StochepiWarning,
)
from stochepi.explorer.entry import explore
from stochepi.files.storage import load
from stochepi.margins import Margin, find_margin
from stochepi.model.model import Model
from stochepi.model.moves import Pulse, Transition
from stochepi.optimization import optimize
from stochepi.results.convergence import Convergence, convergence
from stochepi.results.result import Result
from stochepi.scenario import Scenario, simulate
from stochepi.sweeps.outcome import Sweep
from stochepi.sweeps.running import sweep

__all__ = [
    "Bank",
    "Candidates",
    "CapacityController",
    "Convergence",
    "ConvergingBank",
    "Fluctuation",
    "Grid",
    "HeldGains",
    "InputError",
    "Margin",
    "Model",
    "MovingGrid",
    "Observation",
    "Plan",
    "PlanReport",
    "Planner",
    "Plant",
    "Precaution",
    "Pulse",
    "RateError",
    "Refinement",
    "Result",
    "Sampled",
    "ScaledBank",
    "Scenario",
    "SignSearch",
    "SimulationError",
    "SpacedBank",
    "Standings",
    "StochepiError",
    "StochepiWarning",
    "Supervisor",
    "Sweep",
    "Tandem",
    "Transition",
    "convergence",
    "explore",
    "find_margin",
    "load",
    "optimize",
    "precautions_needed",
    "simulate",
    "sweep",
]
