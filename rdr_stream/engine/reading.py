"""What goes into the engine, and what can become of it."""

from typing import Literal, get_args

import msgspec

Quality = Literal["good", "uncertain", "bad", "stale"]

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
