"""Names for the array types in signatures, and the moving of stored rows into an edited plant."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Places = NDArray[np.uint32]
"""Indices for hot loops. numba tests a signed one for being negative at every use."""
Bools = NDArray[np.bool_]
Codes = NDArray[np.int8]
Records = Any
"""A structured array, or one of its records. Kernels read the fields as attributes."""


def copy_rows(stored: NDArray[Any], target: NDArray[Any], moved: dict[int, int]) -> None:
    """Copy each stored sensor's row to the place that `moved` gives it."""
    target[list(moved.values())] = stored[list(moved)]


def record(floats: str, ints: str = "") -> np.dtype[np.void]:
    """Return a record type with these fields, named with spaces between."""
    fields = [(name, "f8") for name in floats.split()] + [(name, "i8") for name in ints.split()]
    # Uncompiled kernels need fields as attributes, which makes Python's own access slower.
    uncompiled = os.environ.get("NUMBA_DISABLE_JIT", "0") != "0"
    return np.dtype((np.record if uncompiled else np.void, np.dtype(fields, align=True)))


def store_columns(records: Records, names: Iterable[str] | None = None) -> dict[str, Any]:
    """Return fields of an array of records as named arrays, which a snapshot can hold."""
    return {name: np.asarray(records[name]) for name in names or records.dtype.names}


def load_columns(stored: dict[str, Any], records: Records, moved: dict[int, int]) -> None:
    """Copy what `store_columns` gave to the rows that `moved` gives. A missing field is kept,
    and one that is no longer there is passed over."""
    old, new = np.fromiter(moved, np.int64), np.fromiter(moved.values(), np.int64)
    for name in stored.keys() & set(records.dtype.names):
        records[name][new] = stored[name][old]


def records(count: int, **fields: Any) -> Records:
    """Return a record for each of `count` things. A field takes its type and shape from the value
    that it starts with."""
    starts = {name: np.asarray(value) for name, value in fields.items()}
    kinds = [(name, value.dtype, value.shape) for name, value in starts.items()]
    table = np.zeros(count, np.dtype(kinds, align=True))
    for name, value in starts.items():
        table[name] = value
    return table.view(np.recarray)
