"""Equation text to expression trees, by recursive descent. Nothing is ever run as Python.

relation = sum (("=" | "<=" | ">=") sum)+
sum      = product (("+" | "-") product)*
product  = signed (("*" | "/") signed)*
signed   = ("+" | "-") signed | atom (("**" | "^") signed)?
atom     = number | name | 'name' | function "(" sum ("," sum)* ")" | "(" sum ")"
"""

import re
from typing import NamedTuple, Protocol

from rdr_stream.plant.expression import Call, Expression, add, fold, multiply

MAX_LENGTH = 200_000
MAX_DEPTH = 64

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*(?:\.\w+)*)
      | (?P<quoted>'[^']+'|"[^"]+"|`[^`]+`)
      | (?P<sign>\*\*|[<>=]=|\S)""",
    re.VERBOSE,
)
_SPELLINGS = {
    "==": "=",
    "<": "<=",
    ">": ">=",
    "≤": "<=",
    "≥": ">=",
    "^": "**",
    "×": "*",
    "÷": "/",
    "·": "*",
    "−": "-",
    "\N{EN DASH}": "-",
}
_HINTS = {
    ",": ". Write numbers with a decimal point and no separators",
    "%": ". Write 5% as 0.05",
    "[": ". Use round brackets",
    "#": ". Put a comment after the closing quote",
}
_RELATIONS = ("=", "<=", ">=")


class Relation(NamedTuple):
    """left = right, or for an inequality left >= right."""

    left: Expression
    right: Expression
    inequality: bool


class Meanings(Protocol):
    def resolve(self, name: str, text: str) -> Expression:
        """Return a name's number or symbol. `text` is all that is being parsed."""
        ...

    def check_function(self, name: str) -> None: ...

    def call(self, name: str, arguments: list[Expression]) -> Expression: ...


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def parse(text: str, meanings: Meanings) -> list[Relation]:
    """Return each link of a chain such as "a = b = c". Raises ValueError with cause and remedy."""
    return _Parser(text, meanings).relations()


def parse_expression(text: str, meanings: Meanings) -> Expression:
    return _Parser(text, meanings).expression()


class _Parser:
    def __init__(self, text: str, meanings: Meanings) -> None:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"is over the limit of {MAX_LENGTH:,} characters. Split it")
        self._tokens = [
            _Token(str(found.lastgroup), _SPELLINGS.get(found[0], found[0]), found.start() + 1)
            for found in _TOKEN.finditer(text)
        ]
        self._tokens.append(_Token("end", "", len(text) + 1))
        self._position = 0
        self._depth = 0
        self._text, self._meanings = text, meanings

    def expression(self) -> Expression:
        found = self._sum()
        if self._next.text in _RELATIONS:
            raise ValueError(f'holds "{self._next.text}". Write one side only, as in "F1 / F2"')
        if self._next.kind != "end":
            raise self._unexpected("an operator such as * or +")
        return found

    def relations(self) -> list[Relation]:
        links = []
        left = self._sum()
        while sign := self._take(*_RELATIONS):
            right = self._sum()
            sides = (right, left) if sign == "<=" else (left, right)
            links.append(Relation(*sides, inequality=sign != "="))
            left = right
        if self._next.kind != "end":
            raise self._unexpected("an operator such as * or +")
        if not links:
            raise ValueError('has no "=". Write both sides, as in "F1 = F2 + F3"')
        return links

    @property
    def _next(self) -> _Token:
        return self._tokens[self._position]

    def _take(self, *signs: str) -> str | None:
        token = self._next
        if token.text not in signs:
            return None
        self._position += 1
        return token.text

    def _unexpected(self, wanted: str) -> ValueError:
        token = self._next
        found = "the end" if token.kind == "end" else f"{token.text!r:.40}"
        hint = _HINTS.get(token.text, "")
        return ValueError(f"expected {wanted} at character {token.column}, but found {found}{hint}")

    def _sum(self) -> Expression:
        terms = [(1.0, self._product())]
        while sign := self._take("+", "-"):
            terms.append((1.0 if sign == "+" else -1.0, self._product()))
        return terms[0][1] if len(terms) == 1 else add(terms)

    def _product(self) -> Expression:
        factors = [self._signed()]
        divisors: list[Expression] = []
        while sign := self._take("*", "/"):
            (factors if sign == "*" else divisors).append(self._signed())
        return multiply(factors, divisors) if divisors or len(factors) > 1 else factors[0]

    def _signed(self) -> Expression:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise ValueError(f"is nested more than {MAX_DEPTH} deep. Name a part of it")
        if sign := self._take("+", "-"):
            value = add([(1.0 if sign == "+" else -1.0, self._signed())])
        else:
            value = self._atom()
            if self._take("**"):
                value = fold(Call("pow", (value, self._signed())))
        self._depth -= 1
        return value

    def _atom(self) -> Expression:
        if self._take("("):
            inner = self._sum()
            self._close()
            return inner
        token = self._next
        if token.kind in ("sign", "end"):
            raise self._unexpected('a name, a number or "("')
        self._position += 1
        if token.kind == "number":
            return add([(1.0, float(token.text))])
        if token.kind == "quoted":
            return self._meanings.resolve(token.text[1:-1], self._text)
        if self._take("("):
            return self._call(token.text)
        return self._meanings.resolve(token.text, self._text)

    def _close(self) -> None:
        if not self._take(")"):
            raise self._unexpected('an operator or ")"')

    def _call(self, name: str) -> Expression:
        self._meanings.check_function(name)
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        self._close()
        return self._meanings.call(name, arguments)
