"""Arrow's arrays from NumPy's, and back.

`pyarrow.array` and `to_numpy` would do, but they import pandas wherever that is installed, which
takes longer than reconciling a day's readings.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rdr_stream.arrays import Bools


def to_arrow(values: NDArray[Any], present: Bools | None = None, kind: Any = None) -> Any:
    """Wrap numbers or bools. Those that are not `present` are null."""
    data = _bits(values) if values.dtype == bool else pa.py_buffer(np.ascontiguousarray(values))
    validity = None if present is None or present.all() else _bits(present)
    kind = kind or pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [validity, data])


def to_numpy(array: Any, kind: type[np.generic]) -> NDArray[Any]:
    """View an array of this type. A null is NaN among floats, and false among bools."""
    validity, data = array.buffers()
    if not len(array):
        return np.zeros(0, kind)
    span = slice(array.offset, array.offset + len(array))
    values = _flags(data)[span] if kind is np.bool_ else np.frombuffer(data, kind, span.stop)[span]
    if array.null_count:
        return np.where(_flags(validity)[span], values, False if kind is np.bool_ else np.nan)
    return values


def texts_to_arrow(texts: Sequence[str]) -> Any:
    encoded = [text.encode() for text in texts]
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(texts), buffers)


def _bits(flags: Bools) -> Any:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def _flags(bits: Any) -> Bools:
    return np.unpackbits(np.frombuffer(bits, np.uint8), bitorder="little").view(bool)
