"""Imports the packages that only some calls need."""

import importlib
from typing import Any


def optional_import(module: str, needed_by: str, extra: str = "plot") -> Any:
    """Import a module, or say which call needs it and which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{needed_by} needs {module.partition('.')[0]}. Install it, or install qutip-fcs with "
            f'its extra: pip install ".[{extra}]" in a clone.'
        ) from error
