"""The error for a library that is not installed."""

import sys
from pathlib import Path

from stochepi.errors import InputError


def missing_extra(feature: str, library: str, extra: str) -> InputError:
    """Name the command that installs an extra: by path, as the project is in no registry."""
    source = Path(__file__).parents[1]
    here = (source / "pyproject.toml").is_file()
    command = f'"{sys.executable}" -m pip install -e "{source if here else "."}[{extra}]"'
    where = "" if here else " in stochepi's source folder"
    return InputError(f"{feature} needs {library}. Install it{where} with: {command}")
