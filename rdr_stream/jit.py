"""Compile hot loops with numba, and keep the machine code on disk wherever that is allowed."""

import hashlib
import inspect
import logging
import sys
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import overload

from rdr_stream.collector import collector_paused

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives infinity, as in NumPy. There is no fastmath: results must repeat exactly.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_compiled_in: dict[str, bytes] = {}
"""The modules that have something which numba compiles into its users, with a hash of each."""
_entries: dict[tuple[Any, ...], Any] = {}


class _Notice(event.Listener):
    """Says once why nothing seems to happen. numba tells of a compile, but not of a cached load."""

    told = False

    def on_start(self, started: Any) -> None:
        if not self.told and started.data["dispatcher"].py_func.__module__ in _compiled_in:
            self.told = True
            logging.getLogger(__name__).info(
                "Compiling the solvers. It takes a few minutes, and later runs are spared it."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: Function, inline: bool = False) -> Function:
    """Compile `function` at its first call, from Python or from another kernel.

    A kernel that only others call needs no wrapper for Python and no file in the cache, and is
    compiled once whichever constants it is given. So they see it as an overload.
    """
    if numba.config.DISABLE_JIT:
        return function
    note_compiled(function.__module__)
    compiled = None

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled:
            return compiled(*arguments)
        compiled = _compiled(function)
        with collector_paused():
            return compiled(*arguments)

    inner = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": inline}
    overload(call, jit_options=inner, strict=False)(lambda *types, **named: function)
    return cast(Function, call)


def inlined(function: Function) -> Function:
    """A kernel that is compiled into its callers, which spares counting its arrays' references."""
    return kernel(function, inline=True)


def entry(function: Function, *arguments: Any) -> Function:
    """Return a kernel's code for arguments of these types. Calling it checks no types.

    Finding a bundle's type takes numba longer than a small plant takes to solve, so it is done
    once. The arrays inside a tuple must be of the same types in every call.
    """
    if numba.config.DISABLE_JIT:
        return function
    key = function, *map(_kind, arguments)
    if key not in _entries:
        with collector_paused():
            types = tuple(map(numba.typeof, arguments))
            _entries[key] = _compiled(inspect.unwrap(function)).compile(types)
    return _entries[key]


def _kind(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return argument.dtype, argument.ndim, argument.flags.c_contiguous, argument.flags.writeable
    return type(argument)


def note_compiled(module: str) -> None:
    """Let an edit of this module outdate the cached code of those that import from it.

    It is read at its import: a process that outlives an upgrade still compiles the old code.
    """
    if module not in _compiled_in:
        try:
            source = Path(inspect.getfile(sys.modules[module])).read_bytes()
        except OSError:  # Shipped in an archive, so it cannot have been edited.
            source = b""
        _compiled_in[module] = hashlib.sha256(source).digest()


@cache
def _compiled(function: Any) -> Any:
    """numba caches under NUMBA_CACHE_DIR, beside the source or in the user's cache directory,
    whichever it can write to first. With none of them, each process compiles for itself."""
    # numba names a cache after the function, and checks it against the function's own file only.
    function.__qualname__ += "_" + _digest(function.__module__).hex()[:8]
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


@cache
def _digest(module: str) -> bytes:
    """Fingerprint a module, and the others whose kernels and bundles get compiled into it."""
    imported = {
        value.__name__ if inspect.ismodule(value) else value.__module__
        for value in vars(sys.modules[module]).values()
        if inspect.ismodule(value) or inspect.isfunction(value) or inspect.isclass(value)
    } & _compiled_in.keys() - {module}
    parts = [_compiled_in[module], *map(_digest, sorted(imported))]
    return hashlib.sha256(b"".join(parts)).digest()
