"""SciPy distributions as settings: waiting times and differences in infectiousness."""

import math
from typing import Any

import numpy as np

import stochepi._checks as checks
from stochepi._checks import Floats, shown
from stochepi.errors import InputError

_GAMMA_FAMILIES = ("gamma", "erlang", "expon", "chi2")


def check_distribution(field: str, value: Any, example: str) -> None:
    """Accept one distribution, frozen or of SciPy's newer kind, that is never negative."""
    drawable = hasattr(value, "rvs") or hasattr(value, "sample")
    # A family such as scipy.stats.gamma can be drawn from too, but lacks its parameters.
    if not drawable or not hasattr(value, "support") or callable(value):
        raise InputError(
            f"{field} is {shown(value)}. Give a SciPy distribution with its parameters, "
            f"such as {example}."
        )
    lowest = value.support()[0]
    if np.ndim(lowest) or np.isnan(lowest):
        raise InputError(
            f"{field} is {describe(value)}, whose parameters are not valid. "
            "Give each one a single number within its range."
        )
    if lowest < 0:
        raise InputError(
            f"{field} is {describe(value)}, which can be negative. "
            f"Use a distribution that starts at 0 or above, such as {example}."
        )


def describe(value: Any) -> str:
    if checks.is_number(value):
        return f"{value:g}"
    if not hasattr(value, "dist"):
        return str(value)

    def text(number: Any) -> str:
        return f"{number:.6g}" if checks.is_number(number) else str(number)

    arguments = [*map(text, value.args), *(f"{k}={text(v)}" for k, v in value.kwds.items())]
    return f"{value.dist.name}({', '.join(arguments)})"


def mean_of(value: Any) -> float:
    return float(value if checks.is_number(value) else value.mean())


def whole_gamma_shape(value: Any) -> int | None:
    """The number of exponential stages that add up to exactly this distribution, if any do."""
    family = getattr(getattr(value, "dist", None), "name", None)
    if family not in _GAMMA_FAMILIES or value.support()[0] != 0:
        return None
    shape = float(value.mean() ** 2 / value.var())
    return round(shape) if math.isclose(shape, round(shape), rel_tol=1e-12) else None


def draw(distribution: Any, count: int, generator: np.random.Generator) -> Floats:
    if hasattr(distribution, "rvs"):
        return np.asarray(distribution.rvs(size=count, random_state=generator), dtype=float)
    return np.asarray(distribution.sample(count, rng=generator), dtype=float)
