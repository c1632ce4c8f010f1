"""What every decoder is: bytes in, readings out, and one error for all that it cannot read."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

from rdr_stream.engine.reading import Reading

MAX_MESSAGE_BYTES = 8 * 1024 * 1024
MAX_DEPTH = 64
MAX_TAG_LENGTH = 1024
MAX_ENTRIES = 200_000

Entry = TypeVar("Entry")


class DecodeError(Exception):
    """A message, or a part of it, is unreadable. `readings` holds the entries that were fine."""

    def __init__(self, reason: str, readings: Sequence[Reading] = ()) -> None:
        super().__init__(reason)
        self.reason = reason
        self.readings = list(readings)


class Schema(NamedTuple):
    """What a schema registry holds under one id."""

    kind: str
    """AVRO, JSON or PROTOBUF."""
    texts: Sequence[str]
    """The schemas that it refers to, and then its own."""


class Context(NamedTuple):
    """What a decoder knows beyond its source's settings."""

    sensors: Container[str] = ()
    """The tags that measure a quantity, for which a word such as OFF is no value."""
    find_schema: Callable[[int], Schema | None] | None = None
    """Asks the registry. What it raises passes through, since the message is not at fault."""


class Decoder(ABC):
    """Decodes the messages of one source, in the order in which they arrive."""

    @abstractmethod
    def decode(
        self, payload: bytes, topic: str, key: bytes | None, received: float
    ) -> list[Reading]:
        """Return a message's readings, or raise DecodeError.

        `received` is when the bus took the message. It dates readings that carry no time.
        """

    def state(self) -> Any:
        """Return what earlier messages have taught the decoder, fit for JSON; None if nothing."""
        return None

    def restore(self, state: Any) -> None:  # noqa: B027 (most formats have no state)
        """Take up what `state` returned."""


def check_size(payload: bytes) -> None:
    if len(payload) > MAX_MESSAGE_BYTES:
        raise DecodeError(f"the message is larger than the limit of {MAX_MESSAGE_BYTES:,} bytes")


def read_each(entries: Iterable[Entry], read: Callable[[Entry], Reading | None]) -> list[Reading]:
    """Read a batch so that an entry which raises ValueError costs only itself."""
    readings: list[Reading] = []
    first_problem, problems, count = "", 0, 0
    for count, entry in enumerate(entries, start=1):
        if count > MAX_ENTRIES:
            raise DecodeError(f"the message has more than the limit of {MAX_ENTRIES:,} entries")
        try:
            reading = read(entry)
        except ValueError as error:
            problems += 1
            first_problem = first_problem or f"entry {count}: {error}"
        else:
            if reading is not None:
                readings.append(reading)
    if not problems:
        return readings
    if count == 1:
        raise DecodeError(first_problem.removeprefix("entry 1: "))
    raise DecodeError(f"{first_problem} ({problems} of {count} entries unreadable)", readings)
