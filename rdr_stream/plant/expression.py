"""The forms that an equation may hold, as a tree, and their reduction to linear forms."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import msgspec

from rdr_stream.plant.steam.catalogue import STEAM, Side


class Function(NamedTuple):
    arity: int
    compute: Callable[..., float]
    casadi_name: str


_SAME_NAME = "exp expm1 log log10 log1p sqrt sin cos tan asin acos atan sinh cosh tanh erf"
FUNCTIONS = {
    **{name: Function(1, getattr(math, name), name) for name in _SAME_NAME.split()},
    "ln": Function(1, math.log, "log"),
    "abs": Function(1, abs, "fabs"),
    "min": Function(2, min, "fmin"),
    "max": Function(2, max, "fmax"),
    "pow": Function(2, math.pow, "power"),
}


class Symbol(msgspec.Struct, frozen=True):
    """A variable, or with `rate` its derivative."""

    index: int
    rate: bool = False


class Sum(msgspec.Struct, frozen=True):
    """Weighted terms. Sums and products are flat, so that a long one is not deep."""

    terms: tuple[tuple[float, "Expression"], ...]


class Product(msgspec.Struct, frozen=True):
    factors: tuple["Expression", ...]
    divisors: tuple["Expression", ...]


class Table(msgspec.Struct, frozen=True):
    """Straight lines between points, and beyond the ends. x rises."""

    x: tuple[float, ...]
    y: tuple[float, ...]

    def at(self, x: float) -> float:
        k = bisect_right(self.x, x, 1, len(self.x) - 1)
        share = (x - self.x[k - 1]) / (self.x[k] - self.x[k - 1])
        return self.y[k - 1] + share * (self.y[k] - self.y[k - 1])


class Call(msgspec.Struct, frozen=True):
    """One of FUNCTIONS or STEAM, a table, or "der"."""

    name: str
    arguments: tuple["Expression", ...]
    table: Table | None = None
    side: Side = Side.EITHER

    def compute(self, *numbers: float) -> float:
        """Raises ValueError with the cause where the function has no value."""
        if self.table:
            return self.table.at(*numbers)
        if self.name in STEAM:
            from rdr_stream.plant.steam.functions import compute

            return compute(self.name, *numbers)
        try:
            return float(FUNCTIONS[self.name].compute(*numbers))
        except (ValueError, OverflowError):
            shown = ", ".join(f"{number:g}" for number in numbers)
            raise ValueError(f"{self.name}({shown}) has no value. Check the numbers") from None


Expression = float | Symbol | Sum | Product | Call


class Linear(NamedTuple):
    coefficients: dict[Symbol, float]
    constant: float


def symbols(expression: Expression) -> Iterator[Symbol]:
    """Yield every variable and rate that the expression depends on, with repeats."""
    match expression:
        case Symbol():
            yield expression
        case Sum(terms):
            for _, term in terms:
                yield from symbols(term)
        case Product(factors, divisors):
            for part in factors + divisors:
                yield from symbols(part)
        case Call(name, arguments):
            for argument in arguments:
                for symbol in symbols(argument):
                    yield symbol
                    if name == "der":
                        yield Symbol(symbol.index, rate=True)


def steam_calls(expression: Expression) -> Iterator[Call]:
    """Yield every call of a steam function, the inner ones first."""
    match expression:
        case Sum(terms):
            for _, term in terms:
                yield from steam_calls(term)
        case Product(factors, divisors):
            for part in factors + divisors:
                yield from steam_calls(part)
        case Call(name, arguments):
            for argument in arguments:
                yield from steam_calls(argument)
            if name in STEAM:
                yield expression


def value_of(expression: Expression, values: Sequence[float | None]) -> float:
    """Work an expression out from the variables' values. It is NaN where it has none."""
    try:
        match expression:
            case Symbol(index, rate):
                value = values[index]
                return math.nan if rate or value is None else value
            case Sum(terms):
                return sum(c * value_of(term, values) for c, term in terms)
            case Product(factors, divisors):
                above = math.prod(value_of(part, values) for part in factors)
                return above / math.prod(value_of(part, values) for part in divisors)
            case Call(name, arguments):
                numbers = [value_of(argument, values) for argument in arguments]
                unknown = name == "der" or math.isnan(sum(numbers))
                return math.nan if unknown else expression.compute(*numbers)
    except (ValueError, ArithmeticError):
        return math.nan
    return expression


def linear_form(expression: Expression) -> Linear | None:
    """Return the expression as coefficients and a constant, or None if it is not linear."""
    coefficients: dict[Symbol, float] = {}
    constant = 0.0
    pending = [(1.0, expression)]
    while pending:
        weight, part = pending.pop()
        if isinstance(part, float):
            constant += weight * part
        elif isinstance(part, Symbol):
            coefficients[part] = coefficients.get(part, 0.0) + weight
        elif isinstance(part, Sum):
            pending.extend((weight * inner, term) for inner, term in reversed(part.terms))
        else:
            return None
    return Linear({symbol: c for symbol, c in coefficients.items() if c}, constant)


# The constructors below fold constants, so that whatever is linear ends as sums of symbols.


def add(terms: list[tuple[float, Expression]]) -> Expression:
    numbers = [weight * term for weight, term in terms if isinstance(term, float)]
    return _finite(sum(numbers)) if len(numbers) == len(terms) else Sum(tuple(terms))


def multiply(factors: list[Expression], divisors: list[Expression]) -> Expression:
    weight = math.prod((part for part in factors if isinstance(part, float)), start=1.0)
    for part in divisors:
        if isinstance(part, float):
            if part == 0:
                raise ValueError("division by zero. Check the numbers and parameters")
            weight /= part
    above = tuple(part for part in factors if not isinstance(part, float))
    below = tuple(part for part in divisors if not isinstance(part, float))
    if not above and not below:
        return _finite(weight)
    core = above[0] if len(above) == 1 and not below else Product(above, below)
    return Sum(((_finite(weight), core),))


def fold(call: Call) -> Expression:
    numbers = [argument for argument in call.arguments if isinstance(argument, float)]
    if len(numbers) == len(call.arguments):
        return _finite(call.compute(*numbers))
    return call.arguments[0] if call.name == "pow" and call.arguments[1] == 1.0 else call


def derivative(argument: Expression) -> Expression:
    inside = list(symbols(argument))
    if not inside:
        raise ValueError("der() holds no variable. Put one inside it")
    if any(symbol.rate for symbol in inside):
        raise ValueError('der() holds a der(). Name the first derivative, as in "v = der(x)"')
    form = linear_form(argument)
    if form is None:
        return Call("der", (argument,))
    return Sum(tuple((c, Symbol(each.index, rate=True)) for each, c in form.coefficients.items()))


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise ValueError("a number is too large. Rescale the equation")
    return number
