"""Balances that are all linear: a sparse matrix, with no need of CasADi."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.plant.expression import Linear


class LinearBalances:
    """f(x) = A x + b."""

    linear, roots = True, 0

    def __init__(
        self, names: tuple[str, ...], rows: Sequence[Linear], lower: Floats, upper: Floats
    ) -> None:
        self.names, self.lower, self.upper = names, lower, upper
        columns = np.array([each.index for row in rows for each in row.coefficients], np.int64)
        entries = np.array([c for row in rows for c in row.coefficients.values()], float)
        lengths = np.array([len(row.coefficients) for row in rows], np.int64)
        order = np.argsort(columns, kind="stable")
        self.indices = np.repeat(np.arange(len(rows), dtype=np.int64), lengths)[order]
        self._columns = columns[order]
        self.indptr = np.searchsorted(self._columns, np.arange(len(lower) + 1)).astype(np.int64)
        self._entries = entries[order]
        self._constants = np.array([row.constant for row in rows], float)

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        terms = self._entries * x[self._columns]
        return np.bincount(self.indices, terms, len(self.names)) + self._constants, self._entries

    def symbolic(self) -> Any:
        import casadi

        x = casadi.SX.sym("x", len(self.lower))
        pattern = casadi.Sparsity(
            len(self.names), len(self.lower), self.indptr.tolist(), self.indices.tolist()
        )
        matrix = casadi.DM(pattern, self._entries.tolist())
        constants = casadi.DM(self._constants.reshape(-1, 1))
        return casadi.Function("balances", [x], [casadi.mtimes(matrix, x) + constants])
