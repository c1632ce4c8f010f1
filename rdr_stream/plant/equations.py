"""Nodes and equations to the rows of the balances and of the differential equations."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from rdr_stream.errors import did_you_mean
from rdr_stream.plant.expression import Expression, Linear, Sum, Symbol, linear_form, symbols
from rdr_stream.plant.model import Node, Variable
from rdr_stream.plant.parser import Relation, parse
from rdr_stream.plant.schema import NodeTable, PlantFile
from rdr_stream.plant.units import DimensionError, conversion, rate_of

_WORD = re.compile(r"[\w.]+(?:-[\w.]+)*")
_PLAIN_NAME = re.compile(r"[^\W\d][\w.]*")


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

    def __init__(self, file: PlantFile, variables: Sequence[Variable]) -> None:
        self.algebraic: list[Row] = []
        self.differential: list[Row] = []
        self.outflows: list[int] = []
        self.size = len(variables)
        """The variables and the slacks so far."""
        self._file = file
        self._variables = variables
        self._names: Mapping[str, Expression] = {
            "pi": math.pi,
            **file.parameters,
            **{variable.name: Symbol(i) for i, variable in enumerate(variables)},
        }

    def add_node(self, name: str, table: NodeTable) -> Node:
        seen: set[str] = set()
        for flow in table.inflows + table.out:
            if flow in seen:
                raise ValueError(f'"{flow}" stands twice. Name each flow once')
            seen.add(flow)
        terms = [(1.0, self._resolve(flow)) for flow in table.inflows]
        terms += [(-1.0, self._resolve(flow)) for flow in table.out]
        flows = [(sign, term.index) for sign, term in terms if isinstance(term, Symbol)]
        if not flows:
            raise ValueError("holds no variable. List its flows under in and out")
        unit, factors = self._common_unit([index for _, index in flows])
        expression = Sum(
            tuple(
                (sign * factors.get(term.index, 1.0) if isinstance(term, Symbol) else sign, term)
                for sign, term in terms
            )
        )
        self.algebraic.append(Row(name, expression, linear_form(expression)))
        inflows = tuple(index for sign, index in flows if sign > 0)
        outflows = tuple(index for sign, index in flows if sign < 0)
        self.outflows += outflows
        return Node(name, inflows, outflows, unit, table.description)

    def _common_unit(self, flows: list[int]) -> tuple[str | None, dict[int, float]]:
        """Return the first flow's unit, and the factors that bring the others to it."""
        units = {i: unit for i in flows if (unit := self._variables[i].unit)}
        if not units:
            return None, {}
        first, common = next(iter(units.items()))
        factors = {}
        for i, unit in units.items():
            try:
                factors[i], offset = conversion(unit, common)
                if offset:
                    raise DimensionError(f'"{unit}" and "{common}" have different zeros')
            except DimensionError as error:
                pair = f"{self._variables[i].name} to {self._variables[first].name}"
                raise ValueError(
                    f"cannot add {pair}: {error}. Correct the unit, or write an equation"
                ) from None
        if len(units) < len(flows) and any(factor != 1 for factor in factors.values()):
            bare = next(self._variables[i].name for i in flows if i not in units)
            raise ValueError(f"mixes units, and {bare} has none. Give it one under [variables]")
        return common, factors

    def add_equation(self, name: str, text: str) -> None:
        self._check_quotes(text)
        relations = parse(text, lambda word: self._resolve(word, text))
        for number, relation in enumerate(relations, 1):
            self._add_relation(name if len(relations) == 1 else f"{name}[{number}]", relation)

    def _check_quotes(self, text: str) -> None:
        """A name such as 101 or F1-2 reads as arithmetic. Whoever quotes any name knows that."""
        if "'" in text or '"' in text or "`" in text:
            return
        for word in _WORD.findall(text):
            if word in self._names and not _PLAIN_NAME.fullmatch(word):
                raise ValueError(
                    f"{word} would be read as arithmetic. Put the name in single quotes: '{word}'."
                    " If arithmetic is meant, write it another way, with spaces or a decimal point"
                )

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
        states = [self._variables[symbol.index] for symbol in held if symbol.rate]
        for state in states:
            if state.constant:
                raise ValueError(f"{state.name} is under der() but has constant = true. Drop one")
        subject = left.index if isinstance(left, Symbol) else None
        if relation.inequality:
            if states:
                raise ValueError(
                    'an inequality cannot hold der(). Name the rate, as in "v = der(x)", and'
                    " bound that"
                )
            subject = self.size
            self.size += 1
            expression = Sum((*expression.terms, (-1.0, Symbol(subject))))
            form = linear_form(expression)
        rows = self.differential if states else self.algebraic
        rows.append(Row(name, expression, form, subject))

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

    def _resolve(self, name: str, text: str = "") -> Expression:
        if name in self._names:
            return self._names[name]
        if name in self._file.sensors:
            variable = self._file.sensors[name].variable
            raise ValueError(f'"{name}" is a tag. Write its variable, "{variable}"')
        for known in (*self._names, *self._file.sensors):
            if name in known and known in text and not _PLAIN_NAME.fullmatch(known):
                raise ValueError(f"unknown name \"{name}\". Put '{known}' in single quotes")
        if name.startswith("d") and name[1:] in self._names and re.search(r"/ *dt\b", text):
            raise ValueError(f'unknown name "{name}". Write a derivative as der({name[1:]})')
        raise ValueError(
            f'unknown name "{name:.80}"{did_you_mean(name, self._names)}'
            " Declare it under [variables]"
        )
