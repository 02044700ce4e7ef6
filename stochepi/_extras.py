"""The error for a library that is not installed."""

import sys

from stochepi.errors import InputError


def missing_extra(feature: str, library: str, extra: str) -> InputError:
    """Name this interpreter's pip, which reads the extra from the copy that it has installed."""
    command = f'"{sys.executable}" -m pip install "stochepi[{extra}]"'
    return InputError(f"{feature} needs {library}. Install it with: {command}")
