"""What the run loop asks of a bus: a Source to read from, and a Store that commits the work.

Only the run loop's thread calls these. No call waits without limit. A call that the bus cannot
serve raises BusError; the loop then drops its uncommitted work, backs off, loads the last commit
and calls the same objects again, so each must reconnect by itself.
"""

import zlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import msgspec


class BusError(Exception):
    """The bus is away or refused. The message stands alone in a log, and holds no secret."""


class NotYet(BusError):
    """Nothing is wrong, but the bus needs a moment, as while a group shares out the shards."""


class TooLarge(BusError):
    """The bus will never take the output with this key. The other plants can go on."""

    def __init__(self, message: str, key: str) -> None:
        super().__init__(message)
        self.key = key


UNKNOWN = -1
"""The end of a log that cannot be asked just now, while the others can."""


def shard_of(plant: str, shards: int) -> int:
    """Never change this: it says where a plant's stored checkpoint is."""
    return zlib.crc32(plant.encode()) % shards


class Message(msgspec.Struct, frozen=True, gc=False):
    """`received` is the Unix time that the bus gave the message; a second reading repeats it."""

    offset: int
    topic: str
    key: bytes | None
    payload: bytes
    received: float
    source: int
    """Which of the settings' sources it belongs to, by its place in the list."""


@dataclass(frozen=True, slots=True)
class Batch:
    """Messages of one log, in order. Offsets may have gaps, so `next` says where to go on."""

    log: str
    messages: list[Message]
    next: int
    lost: int = 0
    """How many of the offsets asked for had already been deleted."""


class Source(Protocol):
    """Ordered logs that can be read again from any offset: Kafka partitions, or a journal.

    A log is named "topic:partition", where the topic is what the lag metric calls it.
    """

    def ends(self) -> Mapping[str, int]:
        """Return every log's next offset to be written, as of now. Called up to once a `read`."""
        ...

    def read(self, positions: Mapping[str, int], timeout: float) -> list[Batch]:
        """Return some thousand messages at most, from these logs only, at or past these offsets.

        Offset -1 means the oldest message kept. Wait up to `timeout` seconds if there is none.
        """
        ...

    def release(self, positions: Mapping[str, int], running: Mapping[str, int]) -> None:
        """Learn that a commit has made all before these offsets unneeded. Ignore foreign logs.

        Only halted plants need what lies between these and `running`, so a log that is short of
        room may drop that too.
        """
        ...

    def close(self) -> None: ...


@runtime_checkable
class Selective(Protocol):
    """A Source that can be spared the topics which only other workers need."""

    def leave_out(self, topics: Collection[str]) -> None: ...


class Output(msgspec.Struct, frozen=True, gc=False):
    """A message to publish. `key` is "plant", "plant/variable", or None for a dead letter."""

    topic: str
    key: str | None
    payload: bytes


class Sink(Protocol):
    largest_message: float
    """The bytes that the broker takes at most, as far as is known since the last `publish`."""

    def publish(self, outputs: Sequence[Output]) -> None:
        """Return once the broker has all of them, in order."""
        ...

    def close(self) -> None: ...


@dataclass(frozen=True, slots=True)
class Commit:
    """One shard's work since its last commit. All of it takes effect, or none."""

    shard: int
    outputs: list[Output]
    records: dict[str, bytes]
    """Checkpoints that changed, by name. The others stay as they are."""
    positions: dict[str, int]
    """For lag tools only: the records hold the positions that count."""
    followed: frozenset[str] = frozenset()
    """The logs among them whose lag another shard shows first."""


class Store(Protocol):
    """Keeps checkpoints and publishes outputs, in step.

    Plants are hashed to shards, and each shard has one worker at a time. A store that serves a
    single worker has one shard, number 0.
    """

    def shards(self) -> tuple[int, frozenset[int]]:
        """Return how many shards there are, and which are this worker's. Called each round.

        Raises NotYet until that is first settled. A shard may be taken away at any moment: its
        next commit then fails.
        """
        ...

    def load(self, shards: Sequence[int]) -> dict[int, dict[str, bytes]]:
        """Shut out any former owner of these shards, and return each one's committed records."""
        ...

    def commit(self, commits: Sequence[Commit]) -> None:
        """Return once the records are durable and the outputs are published."""
        ...

    def close(self) -> None: ...
