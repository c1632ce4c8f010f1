"""Expression trees to CasADi, for the plants that are nonlinear or dynamic."""

import threading
from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.plant.expression import (
    FUNCTIONS,
    Call,
    Expression,
    Product,
    Sum,
    Symbol,
    Table,
    symbols,
)
from rdr_stream.plant.steam.catalogue import STEAM


class BufferedFunction:
    """A CasADi function bound to arrays: fill `inputs`, call `run()`, read `outputs`.

    An ordinary call spends tens of microseconds converting its arguments. Each array holds a
    matrix's nonzeros, column by column.
    """

    def __init__(self, function: Any) -> None:
        self.function = function
        self.inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        self._buffer, self.run = function.buffer()
        for i, array in enumerate(self.inputs):
            self._buffer.set_arg(i, array.data)
        for i, array in enumerate(self.outputs):
            self._buffer.set_res(i, array.data)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy must bind arrays of its own.
        return BufferedFunction, (self.function,)


class _PerThread(threading.local):
    """Gives each thread buffers of its own, so that threads may share a plant."""

    def __init__(self, function: Any) -> None:
        self.buffered = BufferedFunction(function)

    def __reduce__(self) -> tuple[Any, ...]:
        return _PerThread, (self.buffered.function,)


class NonlinearBalances:
    """f(x) and its exact sparse Jacobian."""

    linear = False

    def __init__(
        self,
        names: tuple[str, ...],
        rows: Sequence[Expression],
        lower: Floats,
        upper: Floats,
        roots: int,
    ) -> None:
        self.names, self.lower, self.upper, self.roots = names, lower, upper, roots
        translator = Translator(len(lower), ())
        x, f = translator.x, translator.column(rows)
        jacobian = casadi.jacobian(f, x)
        self.indptr = np.array(jacobian.sparsity().colind(), np.int64)
        self.indices = np.array(jacobian.sparsity().row(), np.int64)
        self._function = casadi.Function("balances", [x], [f])
        self._both = _PerThread(casadi.Function("linearised", [x], [f, jacobian]))

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        both = self._both.buffered
        both.inputs[0][:] = x
        both.run()
        return both.outputs[0], both.outputs[1]

    def symbolic(self) -> Any:
        return self._function


def differential_residual(rows: Sequence[Expression], size: int, states: Sequence[int]) -> Any:
    """Return the rows as a function of x and the states' rates."""
    translator = Translator(size, states)
    return casadi.Function("dynamics", [translator.x, translator.rates], [translator.column(rows)])


class Translator:
    def __init__(self, size: int, states: Sequence[int]) -> None:
        self.x = casadi.SX.sym("x", size)
        self.rates = casadi.SX.sym("rate", len(states))
        self._values = self.x.elements()
        self._rates = dict(zip(states, self.rates.elements(), strict=True))
        self._steam: dict[Call, Any] = {}

    def column(self, rows: Sequence[Expression]) -> Any:
        return casadi.densify(casadi.vertcat(*(self.translate(row) for row in rows)))

    def _steam_function(self, call: Call) -> Any:
        """A state that stands in several places is worked out only once."""
        from rdr_stream.plant.steam.functions import symbolic

        if call not in self._steam:
            arguments = [self.translate(argument) for argument in call.arguments]
            self._steam[call] = symbolic(call.name, call.side, arguments)
        return self._steam[call]

    def translate(self, expression: Expression) -> Any:
        match expression:
            case Symbol(index, rate):
                return self._rates[index] if rate else self._values[index]
            case Sum(terms):
                return sum((c * self.translate(term) for c, term in terms), casadi.SX(0))
            case Product(factors, divisors):
                product = casadi.SX(1)
                for factor in factors:
                    product = product * self.translate(factor)
                for divisor in divisors:
                    product = product / self.translate(divisor)
                return product
            case Call("der", (argument,)):
                inside = sorted({symbol.index for symbol in symbols(argument)})
                values = casadi.vertcat(*(self._values[i] for i in inside))
                rates = casadi.vertcat(*(self._rates[i] for i in inside))
                return casadi.jtimes(self.translate(argument), values, rates)
            case Call(_, (argument,), Table() as table):
                return _lines(table, self.translate(argument))
            case Call(name) if name in STEAM:
                return self._steam_function(expression)
            case Call(name, arguments):
                function = getattr(casadi, FUNCTIONS[name].casadi_name)
                return function(*(self.translate(argument) for argument in arguments))
        return casadi.SX(expression)


def _lines(table: Table, x: Any) -> Any:
    slopes = np.diff(table.y) / np.diff(table.x)
    line = table.y[0] + slopes.item(0) * (x - table.x[0])
    for corner, turn in zip(table.x[1:-1], np.diff(slopes).tolist(), strict=True):
        line += turn * casadi.fmax(x - corner, 0)
    return line
