"""Imports of the packages that come with an extra."""

import importlib
from types import ModuleType


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}: install tncorr with the extra "
            f'"{extra}", as in pip install ".[{extra}]"'
        ) from error
