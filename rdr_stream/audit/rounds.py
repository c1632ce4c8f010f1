"""Which meters can be left out together, and which are twins, from what is joined to what."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rdr_stream.arrays import Ints
from rdr_stream.plant.model import Plant

MOST_ROUNDS = 32


def rounds(plant: Plant, chosen: Sequence[int]) -> list[list[int]]:
    """Group the chosen sensors into rounds, each of which is left out in one run.

    Each has its own if there is room, since even unconnected tags help to tell a move from a spike.
    Otherwise sensors in unconnected parts share one, and then those that share no balance. Those
    that still find no room are in none.
    """
    if len(chosen) <= MOST_ROUNDS:
        return [[sensor] for sensor in chosen]
    variables, uses = _variables(plant), _uses(plant)
    parts = _parts(uses)
    found = _pack({sensor: [parts[variables[sensor]]] for sensor in chosen})
    if sum(map(len, found)) == len(chosen):
        return found
    # Balances that an unmeasured variable joins check their meters only as one.
    unmeasured = np.setdiff1d(np.arange(len(plant.variables)), variables)
    envelopes, by_variable = _parts(uses[:, unmeasured].T), uses.tocsc()
    claims = {}
    for sensor in chosen:
        variable = variables[sensor]
        rows = by_variable.indices[by_variable.indptr[variable] : by_variable.indptr[variable + 1]]
        claims[sensor] = [-1 - variable, *envelopes[rows]]
    return _pack(claims)


def twins(plant: Plant, checked: Sequence[int]) -> list[list[int]]:
    """Return the sets of sensors that each tell the same quantity by themselves: those of one
    variable, and pairs that have a part of the plant to themselves."""
    variables, parts = _variables(plant), _parts(_uses(plant))
    in_part = np.bincount(parts[variables])
    sets = defaultdict(list)
    for sensor in checked:
        part = parts[variables[sensor]]
        sets[-1 - part if in_part[part] == 2 else variables[sensor]].append(sensor)
    return [sensors for sensors in sets.values() if len(sensors) > 1]


def _pack(claims: dict[int, list[int]]) -> list[list[int]]:
    """Put each sensor into the first round in which nothing that it claims is taken."""
    members: list[list[int]] = [[] for _ in range(MOST_ROUNDS)]
    taken: list[set[int]] = [set() for _ in members]
    for sensor, claim in claims.items():
        for own, used in zip(members, taken, strict=True):
            if used.isdisjoint(claim):
                own.append(sensor)
                used.update(claim)
                break
    return [own for own in members if own]


def _variables(plant: Plant) -> Ints:
    return np.array([sensor.variable for sensor in plant.sensors])


def _uses(plant: Plant) -> sparse.csr_array:
    """Return which variables each balance and differential equation holds."""
    balances, count = plant.balances, len(plant.variables)
    pattern = (np.ones(len(balances.indices)), balances.indices, balances.indptr)
    uses = sparse.csc_array(pattern, (len(balances.names), len(balances.lower)))[:, :count]
    if dynamics := plant.dynamics:
        rows, columns = dynamics.residual.jac_sparsity(0, 0).get_triplet()
        rate_rows, states = dynamics.residual.jac_sparsity(0, 1).get_triplet()
        places = (rows + rate_rows, columns + [dynamics.states[state] for state in states])
        shape = (len(dynamics.names), len(balances.lower))
        moving = sparse.csc_array((np.ones(len(places[0])), places), shape)
        uses = sparse.vstack([uses, moving[:, :count]])
    return sparse.csr_array(uses)


def _parts(uses: sparse.csr_array) -> Ints:
    """Label the columns: those that a chain of rows joins share a label."""
    rows, columns = uses.shape
    entries = uses.tocoo()
    links = (entries.data, (entries.col, columns + entries.row))
    graph = sparse.coo_array(links, (rows + columns, rows + columns))
    return connected_components(graph, directed=False)[1][:columns].astype(np.int64)
