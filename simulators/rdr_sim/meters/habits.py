"""A scenario's description of healthy meters."""

import re
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, model_validator

from rdr_stream.arrays import Floats
from rdr_stream.tomlfile import Duration

LONGEST_LINE = 1000
"""Scans that a historian's straight line may span. The simulator looks that far ahead."""

_SIZE = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(%|sigmas?)?\s*")


class Table(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )


class Size(NamedTuple):
    """One of three is given: an amount in the variable's unit, a share of the level, or sigmas."""

    amount: float | Floats = 0.0
    share: float | Floats = 0.0
    sigmas: float | Floats = 0.0

    def at(self, levels: Floats, sigmas: Floats) -> Floats:
        return self.amount + self.share * abs(levels) + self.sigmas * sigmas


def _signed_size(value: object) -> Size:
    if isinstance(value, Size):
        return value
    found = _SIZE.fullmatch(str(value))
    if not found or abs(number := float(found[1])) > 1e30:
        raise ValueError(
            f'must be a number, a share such as "0.5%" or a multiple such as "0.3 sigma", but is '
            f"{value!r:.60}"
        )
    if found[2] is None:
        return Size(amount=number)
    return Size(share=number / 100) if found[2] == "%" else Size(sigmas=number)


def _size(value: object) -> Size:
    size = _signed_size(value)
    if sum(size) < 0:
        raise ValueError(f"must not be negative, but is {value!r:.60}")
    return size


def _step(value: object) -> Size:
    size = _signed_size(value)
    if sum(size) < 1e-30:
        raise ValueError(f"must be above zero, but is {value!r:.60}")
    return size


def _gain(value: object) -> Size:
    size = _size(value)
    if size.amount:
        raise ValueError('a gain error is a share. Write it like "1%" or "0.9 sigma"')
    return size


def _both_ends(value: object) -> object:
    return value if isinstance(value, list | tuple) else (value, value)


Magnitude = Annotated[Size, PlainValidator(_size)]
Step = Annotated[Size, PlainValidator(_step)]
Memory = Annotated[float, Field(ge=0, le=1)]
"""The correlation between one scan's value and the next one's."""


class Spikes(Table):
    """Jumps to one side that die away."""

    rate: float = Field(ge=0, le=1)
    """The share of scans in which one starts."""
    size: Annotated[Size, PlainValidator(_signed_size)]
    scans: int = Field(default=7, ge=1, le=10**6)
    """After so many, a twentieth of it is left."""


class Habit(Table):
    """How a healthy sensor errs and reports. The first three are standard deviations."""

    noise: Magnitude | None = None
    gain: Annotated[Size, PlainValidator(_gain)] | None = None
    zero: Magnitude | None = None
    """Each sensor draws its own gain and zero error from the seed."""
    noise_memory: Memory = 0.0
    standing_memory: Memory = 1.0
    """Below 1, the gain and zero errors wander."""
    lag: Annotated[tuple[Duration, Duration], BeforeValidator(_both_ends)] | None = None
    """The time by which it trails a ramp, or the range from which that is drawn."""
    spikes: Spikes | None = None

    resolution: Step | None = None
    """Readings are multiples of this; a totaliser's, in the unit of its counts."""
    zero_below: Step | None = None
    """A smaller reading is exactly zero, as a flow meter's behind a closed valve."""
    deadband: Magnitude | None = None
    """It reports by exception: only when it is further than this from its last report."""
    every: Annotated[int, Field(ge=1)] | None = None
    """Scans between reports; with a deadband, the most that may pass."""
    fill: Literal["none", "hold", "line"] = "none"
    """What a historian gives between two reports."""
    delay: Duration | None = None
    """A reading arrives so long after the time that it bears."""
    count: float = Field(default=0.0, ge=0, le=1e30)
    """A totaliser's, at the start."""

    @model_validator(mode="after")
    def _lag_in_order(self) -> Self:
        if self.lag and self.lag[0] > self.lag[1]:
            raise ValueError("lag gives the shortest time and then the longest")
        return self

    def over(self, usual: "Habit") -> "Habit":
        """Return the usual habits, but for those that this one names."""
        return usual.model_copy(update={key: getattr(self, key) for key in self.model_fields_set})
