"""Answers without sampling, for any model: equilibria, thresholds, moments and distributions."""

from stochepi.theory._bifurcation import Bifurcation, bifurcation
from stochepi.theory._dwell import dwell_time
from stochepi.theory._equilibria import Equilibrium, disease_free, endemic, equilibria, jacobian
from stochepi.theory._invasion import (
    NextGeneration,
    extinction_probability,
    next_generation,
    reproduction_number,
)
from stochepi.theory._linear_noise import linear_noise
from stochepi.theory._master import MasterSolution, master_equation
from stochepi.theory._moments import Moments
from stochepi.theory._periodic import growth_factor
from stochepi.theory._threshold import critical_value

__all__ = [
    "Bifurcation",
    "Equilibrium",
    "MasterSolution",
    "Moments",
    "NextGeneration",
    "bifurcation",
    "critical_value",
    "disease_free",
    "dwell_time",
    "endemic",
    "equilibria",
    "extinction_probability",
    "growth_factor",
    "jacobian",
    "linear_noise",
    "master_equation",
    "next_generation",
    "reproduction_number",
]
