"""What follows from which variables stand in which equations."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import (
    breadth_first_order,
    connected_components,
    maximum_bipartite_matching,
)

from rdr_stream.arrays import Bools, Ints
from rdr_stream.estimation.interface import NONREDUNDANT, OBSERVABLE, REDUNDANT, UNOBSERVABLE
from rdr_stream.plant.model import Plant, entry_columns


def switches(plant: Plant) -> dict[int, int]:
    """Return the hidden nodes that stop a flow, each with its flow."""
    nodes = enumerate(plant.nodes)
    return {i: node.inflows[0] for i, node in nodes if node.inflows and not node.leaks}


def incidence(plant: Plant) -> sparse.csr_array:
    """Return the balances and then the differential equations, by the unknowns that they hold."""
    assert plant.dynamics is not None
    balances, residual = plant.balances, plant.dynamics.residual
    count, size = len(balances.names), len(balances.lower)
    rows, columns = [balances.indices], [entry_columns(balances)]
    for which, places in enumerate((np.arange(size), np.array(plant.dynamics.states))):
        row, column = np.array(residual.jac_sparsity(0, which).get_triplet(), np.int64)
        rows.append(count + row)
        columns.append(places[column])
    where = np.concatenate(rows), np.concatenate(columns)
    shape = count + len(plant.dynamics.names), size
    return sparse.csr_array((np.ones(len(where[0])), where), shape).sign()


def levels(plant: Plant) -> Ints:
    """Return the variables whose level nothing checks: a stock that stands only under der(), and
    what is only tied to it, as a depth is by a table."""
    assert plant.dynamics is not None
    balances = incidence(plant)[: len(plant.balances.names)]
    circuit = connected_components(balances.T @ balances)[1]
    driving = circuit[plant.dynamics.residual.jac_sparsity(0, 0).get_col()]
    return np.flatnonzero(
        np.isin(circuit, np.setdiff1d(circuit[list(plant.dynamics.states)], driving))
    )


def checked(rows: sparse.csr_array, known: Bools) -> Bools:
    """Tell which of the known unknowns stand in a row that is not needed to fix the others.

    These rows are the overdetermined part of Dulmage and Mendelsohn's decomposition.
    """
    count, open_ = rows.shape[0], sparse.csr_array(rows[:, ~known])
    fixer = maximum_bipartite_matching(open_, "row") if open_.nnz else np.full(open_.shape[1], -1)
    row, column = open_.nonzero()
    spare = np.setdiff1d(np.arange(count), fixer)
    # A spare row can take the place of any row that fixes one of its unknowns.
    tails = np.r_[row[fixer[column] >= 0], np.full(len(spare), count)]
    heads = np.r_[fixer[column][fixer[column] >= 0], spare]
    steps = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (count + 1, count + 1))
    reached = breadth_first_order(steps, count, return_predecessors=False)[1:]
    return known & (rows[reached].sum(axis=0) > 0)


def solved(rows: sparse.csr_array, known: Bools) -> Bools:
    """Tell which unknowns follow from the known ones, each from a row in which it is the last."""
    while (last := rows @ (1.0 * ~known) == 1).any():
        known = known | (last @ rows > 0)
    return known


def classify(variables: Ints, used: Bools, checked: Bools, vague: Bools) -> Ints:
    """Return each variable's class. `variables`, `used` and `checked` are by sensor."""
    classes = np.full(len(vague), OBSERVABLE)
    classes[variables[used]] = NONREDUNDANT
    classes[variables[used & checked]] = REDUNDANT
    classes[vague] = UNOBSERVABLE
    return classes


class Classifier:
    """Classes a plant's variables. A measured state is checked by its own past."""

    def __init__(self, plant: Plant) -> None:
        assert plant.dynamics is not None
        self._rows, self._states = incidence(plant), list(plant.dynamics.states)
        self._variables = np.array([sensor.variable for sensor in plant.sensors], np.int64)
        self._constants = np.flatnonzero([variable.constant for variable in plant.variables])
        self._known: tuple[bytes, Bools] | None = None

    def classes(self, used: Bools, suspended: Bools, vague: Bools) -> Ints:
        key = used.tobytes() + suspended.tobytes()
        if self._known is None or self._known[0] != key:
            sensors = np.bincount(self._variables, used, self._rows.shape[1])
            known, rows = sensors > 0, np.arange(self._rows.shape[0])
            known[self._constants] = True
            found = checked(self._rows[np.delete(rows, suspended.nonzero()[0])], known)
            found[self._states] = True
            self._known = key, (found | (sensors > 1))[self._variables]
        return classify(self._variables, used, self._known[1], vague)
