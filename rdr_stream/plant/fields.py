"""The kinds of value that a plant file's keys take: names, numbers and sizes of errors."""

import math
import re
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainValidator, WithJsonSchema

MAX_NAME = 500
SIGMAS_AT_95 = 1.96

_SPELLING = re.compile(r"\xa0|(?<=[^\0-\x7f])[\u200c\u200d]")
"""A no-break space, and the joiners that Persian, Indic scripts and emoji are spelt with."""


def _check_name(name: str) -> str:
    if not name.strip() or len(name) > MAX_NAME:
        raise ValueError(f"a name must have 1 to {MAX_NAME} characters")
    if not name.isprintable() and not _SPELLING.sub(" ", name).isprintable():
        raise ValueError(
            "the name holds a control character or an invisible one. Type it again, in single"
            " quotes if it has a backslash"
        )
    return name


def _read_sigma(value: object) -> tuple[float, bool]:
    """Return the number, and whether it is a share of the level."""
    relative = isinstance(value, str) and value.rstrip().endswith("%")
    number = math.nan
    try:
        if isinstance(value, str):
            number = float(value.strip().removesuffix("%").replace(",", "." if relative else ","))
        elif isinstance(value, int | float) and not isinstance(value, bool):
            number = float(value)
    except (ValueError, OverflowError):
        pass
    if not 1e-30 <= number <= (1000 if relative else 1e30):
        raise ValueError(
            f'must be a number above zero or a percentage such as "2.5%", but is {value!r:.60}'
        )
    return (number / 100 if relative else number), relative


def _plain(text: str) -> str:
    return " ".join(text.replace("\uff05", "%").lower().split())


def _read_accuracy(value: object) -> tuple[float, bool]:
    """Return the sigma of a data sheet's ± at 95%, and whether it is a share of the level."""
    figure, of, span = value, "", ""
    if isinstance(value, str):
        figure, of, span = re.sub(r"^\s*(±|\+/?-)", "", _plain(value)).partition(" of ")
    try:
        size, relative = _read_sigma(figure)
        if of and span.strip() != "reading":
            width, is_share = _read_sigma(span)
            if is_share or not relative:
                raise ValueError
            size, relative = size * width, False
    except ValueError:
        raise ValueError(
            'must be a number above zero, a share of the reading such as "1.5%", or a share of a'
            f' span such as "0.25% of 400", but is {value!r:.60}'
        ) from None
    return size / SIGMAS_AT_95, relative


_SIZE = WithJsonSchema(
    {"anyOf": [{"type": "number", "exclusiveMinimum": 0}, {"type": "string", "pattern": r"\d"}]}
)
Name = Annotated[str, AfterValidator(_check_name)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Bound = Annotated[float, Field(strict=True)]
Unit = Annotated[str, Field(max_length=60)]
Description = Annotated[str, Field(max_length=MAX_NAME)]
Sigma = Annotated[tuple[float, bool], PlainValidator(_read_sigma), _SIZE]
Accuracy = Annotated[tuple[float, bool], PlainValidator(_read_accuracy), _SIZE]


class Keys(BaseModel):
    """A table of the plant file. The text under each key describes it in the JSON Schema."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
