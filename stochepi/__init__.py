"""What noise does to an epidemic under feedback control.

The public interface is what `__all__` lists here, in `stochepi.theory` and in `stochepi.catalog`.
Every other module is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stochepi._version import __version__ as __version__

if TYPE_CHECKING:
    from stochepi._api import *  # noqa: F403

_SUBPACKAGES = ("catalog", "theory")


# Loading on first use keeps `stochepi --help` quick.
def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"stochepi.{name}")
    if name == "__all__" or not name.startswith("_"):
        api = import_module("stochepi._api")
        if name == "__all__":
            return [*api.__all__, *_SUBPACKAGES, "__version__"]
        if name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'stochepi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__getattr__("__all__"))
