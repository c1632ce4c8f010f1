"""Compile hot loops with numba, and keep the machine code on disk wherever that is allowed."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives infinity, as in NumPy. There is no fastmath: results must repeat exactly.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile `function` at its first call.

    numba caches under NUMBA_CACHE_DIR, beside the source or in the user's cache directory,
    whichever it can write to first. With none of them, each process compiles for itself.
    """
    # numba names a cache after the function, and checks it against the function's own file only.
    function.__qualname__ += _imported_digest(function.__module__)
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


@cache
def _imported_digest(module: str) -> str:
    """Fingerprint the other modules whose kernels and bundles get compiled into this one's."""
    imported = {
        value.__module__
        for value in vars(sys.modules[module]).values()
        if numba.extending.is_jitted(value) or (inspect.isclass(value) and _is_bundle(value))
    } - {module}
    sources = [_source(name) + _imported_digest(name) for name in sorted(imported)]
    return "_" + hashlib.sha256("".join(sources).encode()).hexdigest()[:8] if sources else ""


def _is_bundle(cls: type) -> bool:
    return hasattr(cls, "_numba_type_")


def _source(module: str) -> str:
    try:
        return inspect.getsource(sys.modules[module])
    except OSError:  # Shipped without source, so it cannot have been edited.
        return ""
