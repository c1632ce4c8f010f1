"""Equations rows(y, span) = 0, in which the head of y follows from its tail, the *givens*."""

from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy.linalg import lapack

from rdr_stream.arrays import Floats, Ints
from rdr_stream.plant.symbolic import BufferedFunction

NOT_CONVERGED = "the solver did not converge"
_REGULAR, _RANK, _NEGLIGIBLE = 1e-9, 1e-11, 1e-7


class Unsolvable(Exception):
    """Its message is the reason that the scan is published with."""


class Tangent(NamedTuple):
    """y = offset + slopes @ givens, for givens with ties @ givens = aims."""

    offset: Floats
    slopes: Floats
    ties: Floats
    aims: Floats


class Implicit:
    def __init__(
        self, rows: Any, y: Any, span: Any, names: list[str], heads: int, leaks: int
    ) -> None:
        """The last givens are so many leaks."""
        jacobian = casadi.jacobian(rows, y)
        outputs = [casadi.densify(rows), jacobian]
        self._function = BufferedFunction(casadi.Function("rows", [y, span], outputs))
        self._places = tuple(np.array(p, np.int64) for p in jacobian.sparsity().get_triplet())
        self._shape, self._names, self.heads = jacobian.shape, names, heads
        self._leaks = leaks
        self._symbols = jacobian, y, span
        self._slopes: tuple[Ints, Any, BufferedFunction] | None = None

    def evaluate(self, y: Floats, span: float) -> tuple[Floats, Floats]:
        function = self._function
        function.inputs[0][:], function.inputs[1][0] = y, span
        function.run()
        values, jacobian = function.outputs[0], np.zeros(self._shape)
        jacobian[self._places] = function.outputs[1]
        if not (sound := np.abs(values) + np.abs(jacobian).sum(axis=1) < 1e120).all():
            name = self._names[sound.argmin()]
            raise Unsolvable(f'equation "{name}" has no value at these readings')
        return values, jacobian

    def tangent(self, y: Floats, span: float) -> Tangent:
        values, jacobian = self.evaluate(y, span)
        heads, tail = self.heads, y[self.heads :]
        wanted = -np.concatenate((jacobian[:, heads:], values[:, None]), axis=1)
        found, spare = _solve(jacobian[:, :heads], wanted)
        slopes = np.concatenate((found[:, :-1], np.eye(len(tail))))
        offset = np.concatenate((y[:heads] + found[:, -1] - found[:, :-1] @ tail, 0 * tail))
        ties = spare @ wanted
        if len(ties):
            size = np.abs(spare) @ np.abs(wanted)
            size[:, -1] += np.abs(spare) @ np.abs(jacobian) @ np.abs(y)
            ties[np.abs(ties) <= _NEGLIGIBLE * size] = 0.0
            ties[:, len(tail) - self._leaks : -1] = 0.0  # A balance that repeats others leaks too.
            binding = ties[:, :-1].any(axis=1)
            for row in spare[~binding & (ties[:, -1] != 0)]:
                name = self._names[row.nonzero()[0][-1]]
                raise Unsolvable(f'balance "{name}" contradicts the other balances')
            ties = ties[binding]
        return Tangent(offset, slopes, ties[:, :-1], ties[:, :-1] @ tail - ties[:, -1])

    def clearness(self, y: Floats, span: float, columns: Ints, root: Floats) -> Floats:
        """Return how many times the rows' slopes in each column exceed the doubt about them, for
        errors in y that have this root. Every call is for the same columns."""
        if self._slopes is None:
            jacobian, *inputs = self._symbols
            own = jacobian[:, columns.tolist()]
            entries = casadi.vertcat(casadi.SX(0, 1), *own.nonzeros())
            outputs = [entries, casadi.densify(casadi.jacobian(entries, inputs[0]))]
            owner = np.array(own.sparsity().get_col(), np.int64)
            self._slopes = owner, own, BufferedFunction(casadi.Function("slopes", inputs, outputs))
        owner, _, function = self._slopes
        function.inputs[0][:], function.inputs[1][0] = y, span
        function.run()
        doubt = function.outputs[1].reshape(len(y), -1).T @ root
        signal = np.bincount(owner, function.outputs[0] ** 2, len(columns))
        return np.sqrt(signal / (np.bincount(owner, (doubt**2).sum(axis=1), len(columns)) + 1e-300))


def _solve(matrix: Floats, wanted: Floats) -> tuple[Floats, Floats]:
    """Return the shortest solution, and the combinations of rows that hold no unknown."""
    count, unknowns = matrix.shape
    if not matrix.size:
        return np.zeros((unknowns, wanted.shape[1])), np.eye(count)
    # So that units play no part.
    size = np.abs(matrix)
    across = size.max(axis=0)
    across[across == 0] = 1.0
    down = (size / across).max(axis=1, keepdims=True)
    down[down == 0] = 1.0
    matrix, wanted = matrix / across / down, wanted / down
    if count == unknowns:
        factors, _, found, singular = lapack.dgesv(matrix, wanted)
        if not singular and np.abs(factors.diagonal()).min() > _REGULAR:
            return found / across[:, None], np.zeros((0, count))
    left, sizes, _ = np.linalg.svd(matrix)
    spare = left[:, int((sizes > _RANK * sizes[0]).sum()) :].T.copy()
    kept = np.ones(count, bool)
    kept[_eliminate(spare, np.count_nonzero(matrix, axis=1) + np.count_nonzero(wanted, axis=1))] = (
        False
    )
    found = np.linalg.lstsq(matrix[kept], wanted[kept], _RANK)[0]
    return found / across[:, None], np.where(np.abs(spare) > _NEGLIGIBLE, spare, 0.0) / down.T


def _eliminate(combinations: Floats, widths: Ints) -> list[int]:
    """Give each combination a row that no other holds, its widest, and return those rows."""
    pivots = []
    for i, own in enumerate(combinations):
        pivots.append(int(((1 + widths) * (np.abs(own) > np.abs(own).max() / 10)).argmax()))
        own /= own[pivots[-1]]
        others = np.arange(len(combinations)) != i
        combinations[others] -= np.outer(combinations[others, pivots[-1]], own)
    return pivots
