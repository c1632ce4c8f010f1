"""Least squares by Givens rotations, one row at a time, into an upper triangle.

An exact equation is a row of great weight, which rotations bear without loss. An empty row of the
triangle is a direction that no row has fixed, so dependent equations and unobservable variables
need no case of their own. Columns to the right of the triangle are right-hand sides.
"""

import math

from scipy.linalg.lapack import dtrtri

from rdr_stream.arrays import Floats
from rdr_stream.jit import kernel

EXACT = 1e-6
"""The standard deviation of an exact equation, as a share of its variables' scales."""
NEGLIGIBLE = 1e-7
"""An entry this small, times its column's scale, is what rounding left of a zero."""


@kernel
def insert(triangle: Floats, row: Floats, scale: Floats) -> float:
    """Rotate `row` in, and leave in it the part of its right-hand sides that nothing explains.

    Returns the row's own standard deviation over that of its innovation: zero if it fixed a
    new direction, and one if it was known already.
    """
    kept, width = 1.0, len(row)
    for j in range(len(triangle)):
        entry, pivot = row[j], triangle[j, j]
        if entry == 0:
            continue
        if pivot == 0 and abs(entry) * scale[j] <= NEGLIGIBLE:
            row[j] = 0.0
            continue
        length = math.sqrt(pivot * pivot + entry * entry)
        cosine, sine = pivot / length, entry / length
        for i in range(j, width):
            first, second = triangle[j, i], row[i]
            triangle[j, i] = cosine * first + sine * second
            row[i] = cosine * second - sine * first
        row[j] = 0.0
        kept *= cosine
        if pivot == 0:
            break
    return kept


@kernel
def substitute(triangle: Floats, rows: int, x: Floats) -> None:
    """Solve the first `rows` rows for the head of x, given its tail. A free value is left at 0."""
    for j in range(rows - 1, -1, -1):
        total = triangle[j, len(x)]
        for i in range(j + 1, len(x)):
            total -= triangle[j, i] * x[i]
        x[j] = total / triangle[j, j] if triangle[j, j] != 0 else 0.0


def invert(triangle: Floats, scale: Floats) -> Floats:
    """Return a triangle's inverse, which is a root of the covariance.

    A free direction gets a standard deviation far beyond any that a row could give.
    """
    square = triangle[:, : len(scale)] * scale
    diagonal = square.reshape(-1)[:: len(scale) + 1]
    diagonal[diagonal == 0] = NEGLIGIBLE**2
    return scale[:, None] * dtrtri(square)[0]
