"""Ready scenarios. Each is a function that returns a `Scenario`, open to change.

se.catalog.sirc(population=10_000, beta=3).replace(replicates=200, seed=1).run()
"""

from collections.abc import Callable
from typing import Any

import stochepi._checks as _checks
from stochepi.catalog._sirc import sirc
from stochepi.scenario import Scenario as _Scenario

__all__ = ["get", "names", "sirc"]

_ENTRIES: dict[str, Callable[..., _Scenario]] = {
    "sirc": sirc,
}


def names() -> list[str]:
    """The names that `get` and `stochepi run` accept."""
    return list(_ENTRIES)


def get(name: str, /, **options: Any) -> _Scenario:
    """The scenario of that name. `options` go to its function."""
    return _ENTRIES[_checks.known_name("catalogue", name, _ENTRIES, "scenario")](**options)
