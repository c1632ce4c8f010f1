"""What the names and functions in a plant's equations mean."""

import math
import re
from collections.abc import Sequence

from rdr_stream.errors import did_you_mean
from rdr_stream.plant.expression import (
    FUNCTIONS,
    Call,
    Expression,
    Sum,
    Symbol,
    Table,
    derivative,
    fold,
    symbols,
    value_of,
)
from rdr_stream.plant.model import Variable
from rdr_stream.plant.parser import MAX_LENGTH, Relation, parse, parse_expression
from rdr_stream.plant.schema import PlantFile, PointsTable
from rdr_stream.plant.steam.catalogue import STEAM, Quantity, Side
from rdr_stream.plant.units import DimensionError, conversion

_WORD = re.compile(r"[\w.]+(?:-[\w.]+)*")
_PLAIN_NAME = re.compile(r"[^\W\d][\w.]*")


class Scope:
    """Its methods raise ValueError with cause and remedy."""

    def __init__(self, file: PlantFile, variables: Sequence[Variable]) -> None:
        self.variables = variables
        self._file = file
        self._guesses = [variable.guess for variable in variables]
        self._names: dict[str, Expression] = {
            "pi": math.pi,
            **file.parameters,
            **{variable.name: Symbol(i) for i, variable in enumerate(variables)},
        }
        self._tables: dict[str, Table] = {}
        self._arities = {
            "der": 1,
            **{name: function.arity for name, function in FUNCTIONS.items()},
            **{name: len(signature.takes) for name, signature in STEAM.items()},
        }
        self._lengths: dict[str, int] = {}
        """Of each KPI's text, with the KPIs in it written out."""
        self._length = 0

    def add_table(self, name: str, points: PointsTable) -> None:
        if name in self._arities:
            raise ValueError(f"{name}() is a function already. Rename the table")
        if not _PLAIN_NAME.fullmatch(name):
            raise ValueError("cannot be called in an equation. Name it with letters, digits and _")
        x, y = zip(*sorted(zip(points.x, points.y, strict=True)), strict=True)
        self._tables[name], self._arities[name] = Table(x, y), 1

    def add_kpi(self, name: str, text: str) -> Expression:
        if name in self._names or name in self._file.sensors:
            raise ValueError("is also a variable, a tag or a parameter. Rename one of them")
        self._begin(text)
        expression = parse_expression(text, self)
        held = list(symbols(expression))
        if not held:
            raise ValueError("depends on no variable. Correct it or remove it")
        if any(symbol.rate for symbol in held):
            raise ValueError('cannot hold der(). Name the rate in an equation, as in "v = der(x)"')
        self._names[name], self._lengths[name] = expression, self._length
        return expression

    def relations(self, text: str) -> list[Relation]:
        self._begin(text)
        return parse(text, self)

    def _begin(self, text: str) -> None:
        """A name such as 101 or F1-2 reads as arithmetic. Whoever quotes any name knows that."""
        self._length = len(text)
        if "'" in text or '"' in text or "`" in text:
            return
        for word in _WORD.findall(text):
            if word in self._names and not _PLAIN_NAME.fullmatch(word):
                raise ValueError(
                    f"{word} would be read as arithmetic. Put the name in single quotes: '{word}'."
                    " If arithmetic is meant, write it another way, with spaces or a decimal point"
                )

    def resolve(self, name: str, text: str = "") -> Expression:
        if name in self._lengths:
            self._length += self._lengths[name]
            if not text:
                raise ValueError(f'"{name}" is a KPI. Name a variable')
            if self._length > MAX_LENGTH:
                raise ValueError("is too long with its KPIs written out. Use fewer of them")
        if name in self._names:
            return self._names[name]
        if name in self._file.kpis:
            raise ValueError(f'the KPI "{name}" is not defined yet. Use only the KPIs above this')
        if name in self._file.signals:
            raise ValueError(f'"{name}" is a signal. Use it in zero_when or out_when')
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

    def check_function(self, name: str) -> None:
        if name not in self._arities:
            raise ValueError(
                f'unknown function "{name:.60}"{did_you_mean(name, self._arities)} Write * to'
                f" multiply. The functions are {', '.join(self._arities):.500}"
            )

    def call(self, name: str, arguments: list[Expression]) -> Expression:
        if len(arguments) != self._arities[name]:
            wanted = "one argument" if self._arities[name] == 1 else "two arguments"
            raise ValueError(f"{name}() takes {wanted}, not {len(arguments)}")
        if name == "der":
            return derivative(arguments[0])
        if name not in STEAM:
            return fold(Call(name, tuple(arguments), self._tables.get(name)))
        pairs = zip(arguments, STEAM[name].takes, strict=True)
        converted = tuple(self._converted(name, *pair) for pair in pairs)
        if any(symbol.rate for argument in converted for symbol in symbols(argument)):
            raise ValueError(f'{name}() cannot hold der(). Name the rate, as in "v = der(x)"')
        side = Side.EITHER
        if name.endswith("_pT"):
            from rdr_stream.plant.steam.functions import side_of

            side = side_of(*(value_of(argument, self._guesses) for argument in converted))
        return fold(Call(name, converted, side=side))

    def _converted(self, function: str, argument: Expression, wanted: Quantity) -> Expression:
        name, unit = "", None
        if isinstance(argument, Symbol):
            name, unit = self.variables[argument.index].name, self.variables[argument.index].unit
        elif isinstance(argument, Call) and argument.name in STEAM:
            name, unit = f"{argument.name}()", STEAM[argument.name].gives.unit
        try:
            scale, offset = conversion(unit or wanted.unit, wanted.unit)
        except DimensionError:
            order = " and then ".join(each.noun for each in STEAM[function].takes)
            raise ValueError(
                f"{function}() takes {order}, but {name} is in {unit}, which is not"
                f" {wanted.noun}. Check the order of the arguments, and the unit"
            ) from None
        except ValueError as error:
            raise ValueError(f"{function}() must convert {name}: {error}") from None
        return argument if (scale, offset) == (1, 0) else Sum(((scale, argument), (1.0, offset)))
