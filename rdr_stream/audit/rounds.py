"""Which meters can be left out together, and which are twins, from what is joined to what."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from rdr_stream.arrays import Ints
from rdr_stream.plant.model import Plant, entry_columns

MOST_ROUNDS = 32


def rounds(plant: Plant, chosen: Sequence[int]) -> list[list[int]]:
    """Group the chosen sensors into rounds, each of which is left out in one run.

    Each has its own if there is room, since even unconnected tags help to tell a move from a spike.
    Otherwise sensors in unconnected parts share one, and then those that share no balance. Those
    that still find no room are in none.
    """
    if len(chosen) <= MOST_ROUNDS:
        return [[sensor] for sensor in chosen]
    variables, (rows, columns) = _variables(plant), _uses(plant)
    parts = _parts(columns, rows, len(plant.variables))
    found = _pack({sensor: [parts[variables[sensor]]] for sensor in chosen})
    if sum(map(len, found)) == len(chosen):
        return found
    # Balances that an unmeasured variable joins check their meters only as one.
    unmeasured = ~np.isin(columns, variables)
    envelopes = _parts(rows[unmeasured], columns[unmeasured], rows.max(initial=0) + 1)
    claims = {variable: [-1 - variable] for variable in variables.tolist()}
    measured = columns[~unmeasured].tolist(), envelopes[rows[~unmeasured]].tolist()
    for variable, envelope in zip(*measured, strict=True):
        claims[variable].append(envelope)
    return _pack({sensor: claims[variables[sensor]] for sensor in chosen})


def twins(plant: Plant, checked: Sequence[int]) -> list[list[int]]:
    """Return the sets of sensors that each tell the same quantity by themselves: those of one
    variable, and pairs that have a part of the plant to themselves."""
    variables, (rows, columns) = _variables(plant), _uses(plant)
    parts = _parts(columns, rows, len(plant.variables))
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


def _uses(plant: Plant) -> tuple[Ints, Ints]:
    """Return the pairs of a balance or differential equation and a variable that it holds."""
    balances = plant.balances
    rows = balances.indices
    columns = entry_columns(balances)
    if dynamics := plant.dynamics:
        own_rows, own = dynamics.residual.jac_sparsity(0, 0).get_triplet()
        rate_rows, states = dynamics.residual.jac_sparsity(0, 1).get_triplet()
        rows = np.r_[rows, len(balances.names) + np.array(own_rows + rate_rows, np.int64)]
        columns = np.r_[columns, own + [dynamics.states[state] for state in states]]
    return rows[columns < len(plant.variables)], columns[columns < len(plant.variables)]


def _parts(members: Ints, groups: Ints, count: int) -> Ints:
    """Label so many things: those that a chain of groups joins share a label.

    SciPy's graph module would take longer to import than a short file's audit takes.
    """
    labels = np.arange(count)
    while True:
        least = np.full(groups.max(initial=0) + 1, count)
        np.minimum.at(least, groups, labels[members])
        if (least[groups] == labels[members]).all():
            return labels
        np.minimum.at(labels, labels[members], least[groups])
        while (labels != labels[labels]).any():
            labels = labels[labels]
