"""The linearised links: their scales, the elimination of their inner values, and the way back."""

import math
from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.dynamic.moving.rotations import EXACT, insert, substitute
from rdr_stream.jit import kernel

_VAGUE = 1e5
"""In scales: the doubt about a state at the start. It is finite so that a stable state that
nothing measures becomes known, as its start is forgotten."""
_CONTRADICTION = 1e-3 / EXACT
_INSIDE = 1e-6


class Linearised(NamedTuple):
    """The links' rows. They share one pattern, in compressed sparse rows."""

    indptr: Ints
    indices: Ints
    values: Floats
    entries: Floats
    slack: Floats
    """Each row's standard deviation, or zero if it is exact."""


class Box(NamedTuple):
    """Of a node's columns."""

    lower: Floats
    upper: Floats
    scale: Floats


class Trajectory(NamedTuple):
    nodes: Floats
    inner: Floats


@kernel
def spread_scales(
    indptr: Ints, columns: Ints, entries: Floats, scale: Floats, found: Floats
) -> None:
    """Give each column whose scale is zero the least change that one of its rows would notice."""
    changed = True
    while changed:
        for j in range(len(found)):
            found[j] = math.inf
        for i in range(len(indptr) - 1):
            size = 0.0
            for e in range(indptr[i], indptr[i + 1]):
                size = max(size, abs(entries[e]) * scale[columns[e]])
            for e in range(indptr[i], indptr[i + 1]):
                change = size / abs(entries[e])
                if 0 < change < found[columns[e]]:
                    found[columns[e]] = change
        changed = False
        for j in range(len(found)):
            if scale[j] == 0 and found[j] < math.inf:
                scale[j], changed = found[j], True


@kernel
def condense(
    rows: Linearised, scale: Floats, broken: Bools, node_row: int, states: Ints, links: Floats
) -> tuple[int, int]:
    """Make each link's triangle.

    A broken link has only the rows from `node_row` on. Returns a row that has no finite value and
    one that contradicts the others, each -1 if there is none.
    """
    (indptr, indices, values, entries, slack), row = rows, np.zeros(links.shape[2])
    last, contradicted = len(row) - 1, -1
    for k in range(len(links)):
        for i in range(node_row if broken[k] else 0, len(indptr) - 1):
            size = check = 0.0
            for e in range(indptr[i], indptr[i + 1]):
                size = max(size, abs(entries[k, e]) * scale[indices[e]])
                check += entries[k, e]
            if not abs(check) + abs(values[k, i]) + size < 1e120:
                return i, -1
            weight = 1 / max(slack[k, i], EXACT * size, 1e-120)
            for e in range(indptr[i], indptr[i + 1]):
                row[indices[e]] = weight * entries[k, e]
            row[last] = -weight * values[k, i]
            insert(links[k], row, scale)
            if abs(row[last]) > _CONTRADICTION:
                contradicted = i
        for j in range(len(states) if broken[k] else 0):
            row[states[j]], row[last] = 1 / (_VAGUE * scale[states[j]]), 0.0
            insert(links[k], row, scale)
    return -1, contradicted


@kernel
def _move(value: float, change: float, lower: float, upper: float, margin: float) -> float:
    if upper - lower <= 2 * margin:
        return lower
    return min(max(value + change, lower + margin), upper - margin)


@kernel
def advance(
    links: Floats, step: Floats, share: float, origin: Ints, box: Box, old: Trajectory,
    new: Trajectory,
) -> float:  # fmt: skip
    """Go `share` of the way along the nodes' step, and return the longest move, in scales.

    The new values stay just inside their bounds, where a root or a logarithm has a slope.
    """
    (lower, upper, scale), (nodes, inner), (new_nodes, new_inner) = box, old, new
    count, longest, x = inner.shape[1], 0.0, np.empty(links.shape[1])
    width = (len(x) - count) // 2
    for k in range(len(nodes)):
        for j in range(nodes.shape[1]):
            to = _move(nodes[k, j], share * step[k, j], lower[j], upper[j], _INSIDE * scale[j])
            new_nodes[k, j], moved = to, abs(to - nodes[k, j]) / scale[j]
            longest = longest if moved <= longest else moved
        if k == 0:
            continue
        for j in range(width):
            x[count + j], x[count + width + j] = step[k - 1, j], step[k, j]
        substitute(links[k - 1], count, x)
        for i in range(count):
            j = origin[i]
            to = _move(inner[k, i], share * x[i], lower[j], upper[j], _INSIDE * scale[j])
            new_inner[k, i], moved = to, abs(to - inner[k, i]) / scale[j]
            longest = longest if moved <= longest else moved
    return longest
