"""Compile hot loops with numba, and keep the machine code on disk wherever that is allowed."""

import hashlib
import inspect
import logging
import sys
from collections.abc import Callable
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.extending import overload

from rdr_stream.collector import collector_paused

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives infinity, as in NumPy. There is no fastmath: results must repeat exactly.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_compiled_in: dict[str, bytes] = {}
"""The modules that have something which numba compiles into its users, with a hash of each."""
_entries: dict[tuple[Any, ...], Any] = {}
_undeclared: list[tuple[Any, Any, Any]] = []
"""The kernels of which the compiler has yet to hear. Most processes never need it."""


class _Compiles(event.Listener):
    """Wakes the compiler, and says once why nothing seems to happen. A cached load is no event."""

    told = False

    def on_start(self, started: Any) -> None:
        _wake_compiler()
        while _undeclared:
            call, options, body = _undeclared.pop()
            overload(call, jit_options=options, strict=False)(body)
        if not self.told and started.data["dispatcher"].py_func.__module__ in _compiled_in:
            self.told = True
            logging.getLogger(__name__).info(
                "Compiling the solvers. It takes a few minutes, and later runs are spared it."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Compiles())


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
        if not compiled:
            _load(function, arguments)
            compiled = _compiled(function)
        return compiled(*arguments)

    inner = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": inline}
    _undeclared.append((call, inner, lambda *types, **named: function))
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
        _entries[key] = _load(inspect.unwrap(function), arguments)
    return _entries[key]


def _load(function: Any, arguments: tuple[Any, ...]) -> Any:
    """Return the code for arguments like these, from the cache if it is there.

    Before it looks in its cache, numba imports all that it would need to compile. That adds 22% to
    30% to a short run (benchmarks/start.py), and cached code needs only the allocator. So the
    compiler is left asleep until it is called for.
    """
    with collector_paused(), global_compiler_lock:
        context = cpu_target.target_context
        context.refresh = partial(rtsys.initialize, context)
        try:
            return _compiled(function).compile(tuple(map(numba.typeof, arguments)))
        finally:
            _wake_compiler()


def _wake_compiler() -> None:
    vars(cpu_target.target_context).pop("refresh", None)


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
