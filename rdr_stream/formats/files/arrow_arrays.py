"""Arrow's arrays from NumPy's.

`pyarrow.array` would do, but it imports pandas wherever that is installed, which takes longer than
reconciling a day's readings.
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


def texts_to_arrow(texts: Sequence[str]) -> Any:
    encoded = [text.encode() for text in texts]
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(texts), buffers)


def _bits(flags: Bools) -> Any:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))
