"""Names for the array types in signatures, and the moving of stored rows into an edited plant."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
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
    return np.dtype(fields, align=True)


def words(records: Records) -> Ints:
    """View records whose fields are all eight bytes wide as a table, which a snapshot can hold."""
    return records.view(np.int64).reshape(len(records), -1)
