"""Square roots as unknowns of their own.

A valve's sqrt(P1 - P2) has no slope when the flow stops, and no value if noise then makes the drop
negative. An unknown s >= 0 with s * s = P1 - P2 says the same, and has both everywhere.
"""

from collections.abc import Sequence
from dataclasses import replace

import msgspec

from rdr_stream.plant.equations import Row
from rdr_stream.plant.expression import Call, Expression, Product, Sum, Symbol, symbols


class Roots:
    def __init__(self, size: int, lower: Sequence[float]) -> None:
        """`size` counts the unknowns so far. `lower` holds the variables' lower bounds."""
        self.rows: list[Row] = []
        """A row for each new unknown, in their order."""
        self._size, self._lower = size, lower
        self._unknowns: dict[Expression, Symbol] = {}

    def take_from(self, rows: Sequence[Row]) -> list[Row]:
        """Return the rows with an unknown in the place of each root."""
        return [
            row if row.form else replace(row, expression=self._rewrite(row.expression, row.name))
            for row in rows
        ]

    def _rewrite(self, expression: Expression, name: str) -> Expression:
        def each(parts: tuple[Expression, ...]) -> tuple[Expression, ...]:
            return tuple(self._rewrite(part, name) for part in parts)

        match expression:
            case Sum(terms):
                return Sum(tuple((c, self._rewrite(term, name)) for c, term in terms))
            case Product(factors, divisors):
                return Product(each(factors), each(divisors))
            case Call("sqrt", (under,)) | Call("pow", (under, 0.5)) if self._is_unsafe(under):
                return self._unknown(self._rewrite(under, name), name)
            case Call(function, arguments) if function != "der":
                return msgspec.structs.replace(expression, arguments=each(arguments))
        return expression

    def _is_unsafe(self, under: Expression) -> bool:
        """Whether it may go negative. The solvers keep a bounded variable from that themselves."""
        if any(symbol.rate for symbol in symbols(under)):
            return False
        return not (isinstance(under, Symbol) and self._lower[under.index] >= 0)

    def _unknown(self, under: Expression, name: str) -> Symbol:
        if under not in self._unknowns:
            root = self._unknowns[under] = Symbol(self._size + len(self.rows))
            square = Product((root, root), ())
            self.rows.append(Row(name, Sum(((1.0, square), (-1.0, under))), None, root.index))
        return self._unknowns[under]
