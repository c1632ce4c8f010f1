"""Equations to the rows of the balances and of the differential equations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from rdr_stream.plant.expression import Call, Expression, Linear, Sum, Symbol, linear_form, symbols
from rdr_stream.plant.model import Variable
from rdr_stream.plant.parser import Relation
from rdr_stream.plant.steam.catalogue import STEAM
from rdr_stream.plant.units import conversion, rate_of


@dataclass(frozen=True, slots=True)
class Row:
    """expression = 0. `form` is None unless it is linear."""

    name: str
    expression: Expression
    form: Linear | None
    subject: int | None = None
    """The variable that stands alone on the left, or the inequality's slack."""


class Rows:
    """Gathers a plant's rows. Its methods raise ValueError with cause and remedy."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.algebraic: list[Row] = []
        self.differential: list[Row] = []
        self.outflows: list[int] = []
        self.size = len(variables)
        """The variables and the slacks so far."""
        self._variables = variables

    def add(self, name: str, expression: Expression, subject: int | None = None) -> None:
        states = [self._variables[symbol.index] for symbol in symbols(expression) if symbol.rate]
        for state in states:
            if state.constant:
                raise ValueError(f"{state.name} is under der() but has constant = true. Drop one")
        form = linear_form(expression)
        changes = any(symbol.rate for symbol in form.coefficients) if form else states
        rows = self.differential if changes else self.algebraic
        rows.append(Row(name, expression, form, subject))

    def add_equation(self, name: str, relations: list[Relation]) -> None:
        for number, relation in enumerate(relations, 1):
            self._add_relation(name if len(relations) == 1 else f"{name}[{number}]", relation)

    def _add_relation(self, name: str, relation: Relation) -> None:
        left = relation.left
        expression = Sum(((1.0, left), (-1.0, relation.right)))
        form = linear_form(expression)
        held = list(form.coefficients if form else symbols(expression))
        if not held:
            raise ValueError("depends on no variable. Correct it or remove it")
        if form:
            if not all(map(math.isfinite, [form.constant, *form.coefficients.values()])):
                raise ValueError("a number is too large. Rescale the equation")
            self._check_units(form)
        self._check_result(left, relation.right)
        self._check_result(relation.right, left)
        subject = left.index if isinstance(left, Symbol) else None
        if relation.inequality:
            if any(symbol.rate for symbol in held):
                raise ValueError(
                    'an inequality cannot hold der(). Name the rate, as in "v = der(x)", and'
                    " bound that"
                )
            subject = self.size
            self.size += 1
            expression = Sum((*expression.terms, (-1.0, Symbol(subject))))
        self.add(name, expression, subject)

    def _check_result(self, named: Expression, call: Expression) -> None:
        """Refuse a variable that is set equal to a steam function with another unit."""
        if not (isinstance(named, Symbol) and isinstance(call, Call) and call.name in STEAM):
            return
        variable, gives = self._variables[named.index], STEAM[call.name].gives.unit
        try:
            scale, offset = conversion(gives, variable.unit or gives)
        except ValueError:
            return
        if scale != 1 or offset:
            remedy = f"{call.name}(...)" if scale == 1 else f"{scale:.10g} * {call.name}(...)"
            remedy += f" {'-+'[offset > 0]} {abs(offset):.10g}" if offset else ""
            raise ValueError(
                f"{call.name}() gives {gives} but {variable.name} is in {variable.unit}, and"
                f" equations convert nothing. Write {remedy}"
            )

    def _check_units(self, form: Linear) -> None:
        """Refuse a plain sum of kg/h and t/h, or of m3/s and m3/h: its factor was forgotten."""
        plain = len({abs(c) for c in form.coefficients.values()}) == 1
        terms = [
            (f"der({variable.name})", rate_of(variable.unit), abs(c))
            if symbol.rate
            else (variable.name, variable.unit, abs(c))
            for symbol, c in form.coefficients.items()
            if (variable := self._variables[symbol.index]).unit
        ]
        if not (plain or any(symbol.rate for symbol in form.coefficients)):
            return
        for name, unit, size in terms[1:]:
            first, common, own = terms[0]
            try:
                scale, offset = conversion(common, unit)
            except ValueError:
                continue  # The equation may imply a constant of one that has a unit.
            # Among more terms, one may be a difference, which has no zero.
            shifted = plain and offset and len(form.coefficients) == 2 and not form.constant
            inverted = math.isclose(own * scale, size)
            if shifted or (scale != 1 and (plain or inverted)):
                remedy = first if scale == 1 else f"{scale:.10g} * {first}"
                remedy += f" {'-+'[offset > 0]} {abs(offset):.10g}" if shifted else ""
                raise ValueError(
                    f"{first} is in {common} but {name} is in {unit}, and equations convert"
                    f" nothing. Write {remedy}"
                )
