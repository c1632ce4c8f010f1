"""Expressions that are worked out beside the solve: KPIs, and the states of steam functions."""

from collections.abc import Sequence

import casadi
import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.plant.expression import Call, Expression, steam_calls
from rdr_stream.plant.steam.catalogue import Side, Trouble, explain
from rdr_stream.plant.symbolic import BufferedFunction, Translator

_DECIDED = 2.0
"""Without guesses to tell water from steam, a state must lie this many sigmas from saturation."""


class Formulas:
    """Expressions with their gradients by the traced variables."""

    def __init__(self, expressions: Sequence[Expression], size: int, traced: Sequence[int]) -> None:
        translator, self._traced = Translator(size, ()), list(traced)
        x, values = translator.x[self._traced], translator.column(expressions)
        # One at a time, so that a slope without a value stays in its own gradient.
        slopes = [casadi.densify(casadi.gradient(value, x)) for value in values.elements()]
        function = casadi.Function("formulas", [x], [values, casadi.horzcat(*slopes)])
        self._function = BufferedFunction(function)

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """Return values [S, K] and gradients [S, K, traced] from all variables' values [S, V]."""
        function = self._function
        (x,), (value, gradient) = function.inputs, function.outputs
        values, gradients = (np.empty((len(points), len(each))) for each in (value, gradient))
        for s, point in enumerate(points[:, self._traced]):
            x[:] = point
            function.run()
            values[s], gradients[s] = value, gradient
        return values, gradients.reshape(*values.shape, len(x))


class SteamCheck:
    """Finds the steam functions in some expressions whose states they cannot take."""

    def __init__(self, expressions: Sequence[Expression], size: int) -> None:
        self._users: dict[Call, list[int]] = {}
        for number, expression in enumerate(expressions):
            for call in dict.fromkeys(steam_calls(expression)):
                self._users.setdefault(call, []).append(number)
        self._calls = list(self._users)
        if not self._calls:
            return
        from rdr_stream.plant.steam.functions import superheat, trouble_of

        translator, sigmas = Translator(size, ()), casadi.SX.sym("sigmas", size)
        troubles, states = [], []
        for call in self._calls:
            first, second = (*map(translator.translate, call.arguments), casadi.SX(0))[:2]
            trouble = trouble_of(call.name, call.side, first, second)
            if call.name.endswith("_pT") and call.side is Side.EITHER:
                margin = superheat(first, second)
                spread = casadi.sumsqr(casadi.jacobian(margin, translator.x).T * sigmas)
                near = (margin**2 < _DECIDED**2 * spread) * (trouble == 0)
                trouble = casadi.if_else(near, int(Trouble.UNDECIDED), trouble)
            troubles.append(casadi.if_else(casadi.fabs(first + second) < np.inf, trouble, 0))
            states += [first, second]
        outputs = [casadi.densify(casadi.vertcat(*each)) for each in (troubles, states)]
        self._function = BufferedFunction(casadi.Function("check", [translator.x, sigmas], outputs))

    def troubles(self, values: Floats, sigmas: Floats) -> dict[tuple[int, int], str]:
        """Return the cause for each scan and expression in trouble. NaN is no trouble."""
        found: dict[tuple[int, int], str] = {}
        if not self._calls:
            return found
        function, size = self._function, values.shape[1]
        (x, spread), (troubles, states) = function.inputs, function.outputs
        for s in range(len(values)):
            x[:size], spread[:size] = values[s], sigmas[s]
            function.run()
            for c in troubles.nonzero()[0].tolist():
                call = self._calls[c]
                why = explain(call.name, states[2 * c : 2 * c + 2].tolist(), int(troubles[c]))
                for user in self._users[call]:
                    found.setdefault((s, user), why)
        return found
