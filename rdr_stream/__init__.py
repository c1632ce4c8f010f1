"""Robust online data reconciliation.

The names in `__all__` are the public API. Every submodule is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rdr_stream.engine.reading import Reading
    from rdr_stream.engine.reconciler import Reconciler
    from rdr_stream.engine.result import Result
    from rdr_stream.errors import InputError, UnusedReadingsWarning
    from rdr_stream.frames.call import reconcile
    from rdr_stream.frames.tables import Tables
    from rdr_stream.plant.load import load_plant

__all__ = [
    "InputError",
    "Reading",
    "Reconciler",
    "Result",
    "Tables",
    "UnusedReadingsWarning",
    "load_plant",
    "reconcile",
]

_HOMES = {
    "InputError": "errors",
    "Reading": "engine.reading",
    "Reconciler": "engine.reconciler",
    "Result": "engine.result",
    "Tables": "frames.tables",
    "UnusedReadingsWarning": "errors",
    "load_plant": "plant.load",
    "reconcile": "frames.call",
}


def __getattr__(name: str) -> Any:
    # Late imports keep the numerical libraries out of `rdr-stream --help`.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
