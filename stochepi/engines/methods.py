"""The engines by the names that users give them."""

import stochepi._checks as checks
from stochepi.engines.engine import Engine
from stochepi.engines.gillespie import Gillespie
from stochepi.engines.ode import Ode
from stochepi.engines.tau import Tau

METHODS: dict[str, type[Engine]] = {"ode": Ode, "gillespie": Gillespie, "tau": Tau}


def engine_class(method: str) -> type[Engine]:
    return METHODS[checks.choice("method", method, METHODS)]
