"""Lay a plant's variables and sensors out as the columns and rows of one sparse problem.

The plant's own come first. More are added, so that variances stay diagonal and factors sparse:

- A correlated sensor gets a column of its own, and a row that ties it to its variable. Each
  correlated pair gets a column in both of those rows, whose variance is the pair's covariance.
- A variable in very many balances would link them all to each other. It is cut into a chain of
  equal copies, each of which serves a few.
- So would a balance of very many variables. It is cut into a tree of unmeasured subtotals.
"""

from weakref import WeakKeyDictionary

import numpy as np

from rdr_stream.arrays import Floats, Ints, Places
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.estimation.sparse.factor import copy
from rdr_stream.estimation.sparse.pattern import Pattern
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Balances, Plant

_LONG = 48
_PIECE = 8


class Layout(Bundle):
    pattern: Pattern
    variable: Places
    column: Places
    """Each sensor's variable, and the column that takes its readings."""
    pair_first: Ints
    pair_second: Ints
    pair_column: Ints
    pair_r: Floats
    origin: Ints
    """The variable or slack that each column stands for; -1 for a pair or a subtotal."""
    balance: Ints
    """The row that each row was cut from, or else itself."""
    source: Ints
    """Which of the plant's Jacobian entries each entry is; -1 for one that is `constant`."""
    constant: Floats
    lower: Floats
    upper: Floats

    def __init__(self, plant: Plant) -> None:
        balances, pairs = plant.balances, plant.correlations
        self.names = balances.names
        self.variables, self.nodes = len(plant.variables), len(plant.nodes)
        self.variable = np.array([sensor.variable for sensor in plant.sensors], np.int64)
        self.column = self.variable.copy()
        self.pair_first = np.array([pair.first for pair in pairs], np.int64)
        self.pair_second = np.array([pair.second for pair in pairs], np.int64)
        self.pair_r = np.array([pair.r for pair in pairs], np.float64)

        draft = _Draft(len(balances.names), balances.indptr, balances.indices)
        ties = {}
        for sensor in sorted({sensor for pair in pairs for sensor in (pair.first, pair.second)}):
            ties[sensor] = draft.rows
            self.column[sensor] = draft.add_copy(self.variable.item(sensor))
        shared = [draft.add_pair(ties[pair.first], ties[pair.second]) for pair in pairs]
        self.pair_column = np.array(shared, np.int64)
        draft.cut_long_columns()
        self.balance = draft.cut_long_rows()

        row, column = np.array(draft.row, np.int64), np.array(draft.column, np.int64)
        order = np.lexsort((row, column))
        self.origin = np.array(draft.origin, np.int64)
        starts = np.searchsorted(column[order], np.arange(len(self.origin) + 1))
        self.pattern = Pattern(draft.rows, starts, row[order])
        self.source = np.where(order < len(balances.indices), order, -1)
        self.constant = np.array(draft.constant, np.float64)[order]
        added = np.full(len(self.origin) - len(balances.lower), np.inf)
        self.lower, self.upper = np.r_[balances.lower, -added], np.r_[balances.upper, added]

    def row_name(self, row: int) -> str:
        """Name a row's balance. For an added row, name one that its variable is in."""
        p, row = self.pattern, int(self.balance[row])
        if row >= len(self.names):
            variable = self.origin[p.column[p.by_row[p.row_start[row]]]]
            row = self.balance[p.row[self.origin[p.column] == variable]].min()
        return self.names[min(row, len(self.names) - 1)]


_layouts: WeakKeyDictionary[Balances, tuple[object, Layout]] = WeakKeyDictionary()


def layout_of(plant: Plant) -> Layout:
    """A layout never changes, so the many solvers that an audit makes of one plant share it."""
    rest = len(plant.nodes), [sensor.variable for sensor in plant.sensors], plant.correlations
    known = _layouts.get(plant.balances)
    if known is None or known[0] != rest:
        known = _layouts[plant.balances] = rest, Layout(plant)
    return known[1]


class _Draft:
    """The entries as lists, while rows and columns are added."""

    def __init__(self, rows: int, indptr: Ints, indices: Ints) -> None:
        self.rows = rows
        self.origin = list(range(len(indptr) - 1))
        self.row: list[int] = indices.tolist()
        self.column: list[int] = np.repeat(self.origin, np.diff(indptr)).tolist()
        self.constant = [0.0] * len(indices)

    def add_copy(self, column: int) -> int:
        copy = len(self.origin)
        self.origin.append(self.origin[column])
        self._add(self.rows, column, 1.0)
        self._add(self.rows, copy, -1.0)
        self.rows += 1
        return copy

    def add_pair(self, first_row: int, second_row: int) -> int:
        column = len(self.origin)
        self.origin.append(-1)
        self._add(first_row, column, -1.0)
        self._add(second_row, column, -1.0)
        return column

    def cut_long_columns(self) -> None:
        columns = np.array(self.column, np.int64)
        for long in np.flatnonzero(np.bincount(columns) > _LONG):
            holder = int(long)
            for count, entry in enumerate(np.flatnonzero(columns == long)):
                if count and count % _PIECE == 0:
                    holder = self.add_copy(holder)
                self.column[entry] = holder

    def cut_long_rows(self) -> Ints:
        """Return the row that each row came from."""
        rows, balance = np.array(self.row, np.int64), list(range(self.rows))
        for long in np.flatnonzero(np.bincount(rows) > _LONG).tolist():
            entries = np.flatnonzero(rows == long).tolist()
            while len(entries) > _PIECE:
                pieces = [entries[at : at + _PIECE] for at in range(0, len(entries), _PIECE)]
                entries = [self._add_subtotal(long, piece) for piece in pieces]
            balance += [long] * (self.rows - len(balance))
        return np.array(balance, np.int64)

    def _add_subtotal(self, row: int, entries: list[int]) -> int:
        """Move entries to a row of their own, and return the one that takes their place."""
        for entry in entries:
            self.row[entry] = self.rows
        self._add(self.rows, len(self.origin), -1.0)
        self._add(row, len(self.origin), 1.0)
        self.origin.append(-1)
        self.rows += 1
        return len(self.row) - 1

    def _add(self, row: int, column: int, constant: float) -> None:
        self.row.append(row)
        self.column.append(column)
        self.constant.append(constant)


class Linearisation(Bundle):
    """The balances as J x = b about a point, in the layout's rows and columns."""

    layout: Layout
    point: Floats
    jacobian: Floats
    rhs: Floats

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.jacobian = layout.constant.copy()
        self.allocate(layout.pattern.columns, "point")
        self.allocate(layout.pattern.rows, "rhs")


@kernel
def copy_line(source: Linearisation, destination: Linearisation) -> None:
    copy(source.point, destination.point)
    copy(source.jacobian, destination.jacobian)
    copy(source.rhs, destination.rhs)


@kernel
def linearise(line: Linearisation, x: Floats, residual: Floats, entries: Floats) -> bool:
    """Take the plant's f(x) and Jacobian. Return whether they are finite."""
    layout, p, finite = line.layout, line.layout.pattern, True
    for v in range(len(line.point)):
        line.point[v] = x[layout.origin[v]] if layout.origin[v] >= 0 else 0.0
    for i in range(len(line.rhs)):
        line.rhs[i] = -residual[i] if i < len(residual) else 0.0
    for e in range(len(layout.source)):
        if layout.source[e] >= 0:
            line.jacobian[e] = entries[layout.source[e]]
            line.rhs[p.row[e]] += line.jacobian[e] * line.point[p.column[e]]
    for i in range(len(line.rhs)):
        finite &= abs(line.rhs[i]) < 1e150
    return finite


@kernel
def pool(layout: Layout, variance: Floats, nominal: Floats, pooled: Floats, share: Floats) -> None:
    """Merge the sensors' variances into their columns', and note each sensor's share of the mean.

    Covariances follow from the `nominal` variances. So a sensor whose variance is raised above
    its nominal one fades out of its partners' estimates too.
    """
    for v in range(len(pooled)):
        pooled[v] = np.inf
    for s in range(len(variance)):
        held = pooled[layout.column[s]]
        if variance[s] < np.inf:
            alone = held == np.inf
            pooled[layout.column[s]] = variance[s] if alone else 1 / (1 / held + 1 / variance[s])
    for s in range(len(variance)):
        share[s] = pooled[layout.column[s]] / variance[s] if variance[s] < np.inf else 0.0
    for k in range(len(layout.pair_r)):
        first, second = layout.pair_first[k], layout.pair_second[k]
        covariance = 0.0
        if share[first] > 0 and share[second] > 0:
            covariance = layout.pair_r[k] * np.sqrt(nominal[first] * nominal[second])
        pooled[layout.pair_column[k]] = covariance
        pooled[layout.column[first]] -= covariance
        pooled[layout.column[second]] -= covariance


@kernel
def average(layout: Layout, share: Floats, values: Floats, point: Floats, target: Floats) -> None:
    """Set each measured column's target to its sensors' mean, and leave the others at `point`."""
    for v in range(len(target)):
        target[v] = point[v] if layout.origin[v] >= 0 else 0.0
    for s in range(len(share)):
        if share[s] > 0:
            target[layout.column[s]] = 0.0
    for s in range(len(share)):
        if share[s] > 0:
            target[layout.column[s]] += share[s] * values[s]
