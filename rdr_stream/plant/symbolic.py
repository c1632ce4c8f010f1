"""Expression trees to CasADi, for the plants that are nonlinear or dynamic."""

import threading
from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.plant.expression import FUNCTIONS, Call, Expression, Product, Sum, Symbol, symbols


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
        translator = _Translator(len(lower), ())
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
    translator = _Translator(size, states)
    return casadi.Function("dynamics", [translator.x, translator.rates], [translator.column(rows)])


class _Translator:
    def __init__(self, size: int, states: Sequence[int]) -> None:
        self.x = casadi.SX.sym("x", size)
        self.rates = casadi.SX.sym("rate", len(states))
        self._values = self.x.elements()
        self._rates = dict(zip(states, self.rates.elements(), strict=True))

    def column(self, rows: Sequence[Expression]) -> Any:
        return casadi.densify(casadi.vertcat(*(self._translate(row) for row in rows)))

    def _translate(self, expression: Expression) -> Any:
        match expression:
            case Symbol(index, rate):
                return self._rates[index] if rate else self._values[index]
            case Sum(terms):
                return sum((c * self._translate(term) for c, term in terms), casadi.SX(0))
            case Product(factors, divisors):
                product = casadi.SX(1)
                for factor in factors:
                    product = product * self._translate(factor)
                for divisor in divisors:
                    product = product / self._translate(divisor)
                return product
            case Call("der", (argument,)):
                inside = sorted({symbol.index for symbol in symbols(argument)})
                values = casadi.vertcat(*(self._values[i] for i in inside))
                rates = casadi.vertcat(*(self._rates[i] for i in inside))
                return casadi.jtimes(self._translate(argument), values, rates)
            case Call(name, arguments):
                function = getattr(casadi, FUNCTIONS[name].casadi_name)
                return function(*(self._translate(argument) for argument in arguments))
        return casadi.SX(expression)
