"""What goes into the engine, and what can become of it."""

from typing import TYPE_CHECKING, Literal, NamedTuple, get_args

import msgspec

if TYPE_CHECKING:
    from rdr_stream.arrays import Codes, Floats, Ints

Quality = Literal["good", "uncertain", "bad", "stale"]
QUALITIES: tuple[Quality, ...] = get_args(Quality)

Outcome = Literal[
    "accepted", "duplicate", "late", "future", "bad_quality", "invalid", "unknown_tag"
]
OUTCOMES: tuple[Outcome, ...] = get_args(Outcome)


class Reading(msgspec.Struct, frozen=True, gc=False):
    """One value of one tag, in the sensor's unit, at `time` in Unix seconds.

    Only a good reading's value is used. A bad one takes the sensor out until its next good one,
    and so does a stale one, by which a source says that it has lost the device. An uncertain one
    is passed over.
    """

    tag: str
    time: float
    value: float
    quality: Quality = "good"
    plant: str | None = None


class Readings(NamedTuple):
    """A block of readings in the order of their arrival, as contiguous columns of one length."""

    tags: "Ints"
    """Indices into `Reconciler.tags`. Any other number is an unknown tag."""
    times: "Floats"
    values: "Floats"
    qualities: "Codes"
    """Indices into QUALITIES, so 0 is good."""
