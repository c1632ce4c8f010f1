"""What the daemon tells of readings that it does not use."""

import msgspec


class Refusal(msgspec.Struct, frozen=True):
    """The sensors of one plant whose readings are being refused for one cause."""

    cause: str
    readings: dict[str, int]
    """How many of each tag, for the tags with the most."""
    sensors: int
    """How many tags there are in all."""
    text: str
    remedy: str
    command: str | None = None
    """What recovers the readings."""
