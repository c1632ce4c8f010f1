"""Cuts a large plant into overlapping parts, so that its cost grows with its size.

A part is a plant in its own right: some of the equations, and the sensors of their variables.
Leaving equations out loses information but adds no error, so its sigmas and tests stay true. It
publishes only its core, which the loss hardly reaches: the parts overlap by a few equations.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from rdr_stream.arrays import Bools, Ints
from rdr_stream.estimation.dynamic.structure import incidence
from rdr_stream.plant.excerpt import Excerpter
from rdr_stream.plant.model import Plant

_CORE, _MARGIN, _WIDE = 24, 8, 48
"""In variables: a core, what a part has around it, and the most that algebraic balances may join
and still stay together. A balance that is wider on its own is in no part."""


class Part(NamedTuple):
    plant: Plant
    variables: Ints
    sensors: Ints
    nodes: Ints
    causes: Ints
    """The whole plant's number for each of its sensors, nodes and differential equations."""
    owns: Bools
    """For each of its variables, whether it is the part to publish it."""
    blames: Bools
    """The same for its causes."""


def cut(plant: Plant, whole: int) -> tuple[list[Part], bool]:
    """Return the parts, and whether they share an algebraic balance, which is then left to close.

    A plant of at most `whole` unknowns is one part.
    """
    assert plant.dynamics is not None
    count, sensors, nodes = len(plant.variables), len(plant.sensors), len(plant.nodes)
    if len(plant.balances.lower) <= whole:
        causes = np.arange(sensors + nodes + len(plant.dynamics.names))
        numbers = np.arange(count), np.arange(sensors), np.arange(nodes), causes
        return [Part(plant, *numbers, np.ones(count, bool), causes >= 0)], False
    rows, algebraic = incidence(plant), len(plant.balances.names)
    members = _groups(rows, algebraic)
    held = sparse.csr_array(members @ rows)
    pieces = list(_pieces(held))
    owner, home = np.full(rows.shape[1], -1), np.full(rows.shape[0], -1)
    for number, (core, _) in enumerate(pieces):
        home[members[core].indices] = number
    # An algebraic balance closes only if one part publishes all of it.
    for row in np.flatnonzero(home >= 0):
        columns = rows.indices[rows.indptr[row] : rows.indptr[row + 1]]
        owner[columns[owner[columns] < 0]] = home[row]
    spare = np.flatnonzero(owner < 0)
    owner[spare] = len(pieces) + np.arange(len(spare)) // _CORE
    chosen = [np.sort(members[piece].indices) for _, piece in pieces]
    chosen += [spare[:0]] * (owner.max() + 1 - len(pieces))
    excerpter, parts = Excerpter(plant), []
    for number, some in enumerate(chosen):
        own, variables, its_sensors, some = excerpter.excerpt(some, np.flatnonzero(owner == number))
        places = np.r_[some[some < nodes], some[some >= algebraic]]
        causes = np.r_[
            its_sensors, sensors + np.where(places < nodes, places, places - algebraic + nodes)
        ]
        owns = owner[variables] == number
        blames = np.r_[owns[[sensor.variable for sensor in own.sensors]], home[places] == number]
        own = replace(own, traced=tuple(np.flatnonzero(np.isin(variables, plant.traced)).tolist()))
        parts.append(Part(own, variables, its_sensors, some[some < nodes], causes, owns, blames))
    row, column = rows[:algebraic].nonzero()
    return parts, bool((owner[column] != home[row]).any())


def _groups(rows: sparse.csr_array, algebraic: int) -> sparse.csr_array:
    """Return groups by rows. A group is a few algebraic balances that meet, or else one row."""
    labels, first = np.arange(rows.shape[0]), rows[:algebraic]
    if algebraic:
        both = sparse.block_array([[None, first], [first.T, None]])
        circuits = connected_components(both)[1]
        sizes = np.bincount(circuits[algebraic:], minlength=circuits.max() + 1)
        together = sizes[circuits[:algebraic]] <= _WIDE
        labels[:algebraic][together] = len(labels) + circuits[:algebraic][together]
    (kept,) = np.nonzero((np.diff(rows.indptr) <= _WIDE) | (np.arange(len(labels)) >= algebraic))
    groups = np.unique(labels[kept], return_inverse=True)[1]
    return sparse.csr_array((np.ones(len(kept)), (groups, kept)), (groups.max() + 1, len(labels)))


def _pieces(held: sparse.csr_array) -> Iterator[tuple[list[int], list[int]]]:
    """Yield the groups of each core, and of its part. `held` is groups by variables."""
    # A variable that stands everywhere, as the ambient temperature may, makes no neighbours.
    local = held[:, (held > 0).sum(axis=0) <= _WIDE]
    meet = sparse.csr_array(local @ local.T)
    columns = [set(each.tolist()) for each in np.split(held.indices, held.indptr[1:-1])]
    neighbours = [sorted(each.tolist()) for each in np.split(meet.indices, meet.indptr[1:-1])]
    waiting, taken = deque(reverse_cuthill_mckee(meet, True).tolist()), set[int]()

    def grow(groups: list[int], queue: deque[int], barred: set[int], size: int) -> None:
        variables = set[int]().union(*(columns[group] for group in groups))
        while queue and len(variables) < size:
            if (group := queue.popleft()) not in barred:
                barred.add(group)
                groups.append(group)
                variables |= columns[group]
                queue.extend(neighbours[group])

    def width(groups: list[int]) -> int:
        return len(set[int]().union(*(columns[group] for group in groups)))

    size = (
        held.shape[1] // max(round(held.shape[1] / _CORE), 1) + 2
    )  # So none is left nearly empty.
    while len(taken) < len(columns):
        core: list[int] = []
        while waiting and width(core) < size:
            grow(core, deque([waiting.popleft()]), taken, size)
        piece, around = list(core), deque(n for group in core for n in neighbours[group])
        grow(piece, around, set(core), width(core) + _MARGIN)
        yield core, piece
