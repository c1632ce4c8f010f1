"""A result's `variables` or `sensors` as JSON, for many scans, without an object for each cell.

msgspec spells every number and name, so the text is that of `Result.to_json`. A kernel only
weaves the pieces together.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import msgspec
import numpy as np

from rdr_stream.arrays import Codes, Floats, Ints
from rdr_stream.jit import kernel

_encode = msgspec.json.Encoder().encode
_COMMA, _CLOSE_LIST, _CLOSE_OBJECT = b",]}"


class JsonTable:
    """`blanks` has a cell for each code, with None for each of its numbers."""

    def __init__(self, keys: Sequence[str], blanks: Sequence[msgspec.Struct]) -> None:
        glue = [piece for blank in blanks for piece in _encode(blank).split(b"null")]
        names = [(b"," if i else b"{") + _encode(key) + b":" for i, key in enumerate(keys)]
        self._pieces = np.frombuffer(b"".join(names + glue), np.int8)
        self._bounds = np.array([0, *accumulate(map(len, names + glue))])
        self._row_bytes = sum(map(len, names)) + len(keys) * max(len(_encode(b)) for b in blanks)

    def rows(self, columns: Sequence[Floats], codes: Codes) -> list[Any]:
        """Return each scan's object, to be put in a Result that is only encoded."""
        numbers = _encode(np.stack(columns, axis=-1).ravel().tolist())
        text = np.empty(len(codes) * (self._row_bytes + 1) + len(numbers), np.int8)
        ends = _weave(
            np.frombuffer(numbers, np.int8), len(columns), codes, self._pieces, self._bounds, text
        )
        view = text.data
        return [msgspec.Raw(view[start:end]) for start, end in pairwise(ends.tolist())]


@kernel
def _weave(
    numbers: Codes, fields: int, codes: Codes, pieces: Codes, bounds: Ints, text: Codes
) -> Ints:
    scans, cells = codes.shape
    ends = np.empty(scans + 1, np.int64)
    ends[0] = 0
    # Unsigned indices spare the test for a negative one at every byte.
    at, read, one = np.uint64(0), np.uint64(1), np.uint64(1)
    for s in range(scans):
        for i in range(cells):
            glue = cells + codes[s, i] * (fields + 1)
            for field in range(-1, fields + 1):
                piece = i if field < 0 else glue + field
                for k in range(np.uint64(bounds[piece]), np.uint64(bounds[piece + 1])):
                    text[at] = pieces[k]
                    at += one
                if 0 <= field < fields:
                    while numbers[read] != _COMMA and numbers[read] != _CLOSE_LIST:
                        text[at] = numbers[read]
                        at, read = at + one, read + one
                    read += one
        text[at] = _CLOSE_OBJECT
        at += one
        ends[s + 1] = at
    return ends
