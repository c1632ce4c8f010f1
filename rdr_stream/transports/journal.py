"""MQTT and OPC UA forget what they have delivered. The journal makes it a log to read again."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence

from rdr_stream.transports.base import Batch, Message
from rdr_stream.transports.state_file import StateFile

MAX_JOURNAL_BYTES = 1024**3

_COLUMNS = """
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    topic TEXT NOT NULL, payload BLOB NOT NULL, received REAL NOT NULL
"""
_ROW_OVERHEAD = 24
_SIZE = f"coalesce(sum(length(payload) + length(topic) + {_ROW_OVERHEAD}), 0)"
_READ_MESSAGES = 4000
_DROP_MESSAGES = 100
_READ_BYTES = 1024 * 1024

Arrival = tuple[str, bytes, float]
"""Topic, payload and the time of arrival."""


class Journal:
    """Offsets run from `start` up to `end` without a gap, and are never used twice."""

    def __init__(self, state: StateFile, table: str = "journal") -> None:
        self._state, self._table = state, table
        self.grown = threading.Condition()
        with state.transaction() as db:
            db.execute(f"CREATE TABLE IF NOT EXISTS {table} ({_COLUMNS})")
            last = db.execute("SELECT seq FROM sqlite_sequence WHERE name = ?", (table,)).fetchone()
            first, size = db.execute(f"SELECT min(id), {_SIZE} FROM {table}").fetchone()
        self.end: int = last[0] if last else 0
        # Row ids count from one and offsets from zero.
        self.start: int = first - 1 if first else self.end
        # One counter for each of the two threads.
        self._bytes_added: int = size
        self._bytes_dropped = 0

    @property
    def is_full(self) -> bool:
        return self._size >= MAX_JOURNAL_BYTES

    @property
    def _size(self) -> int:
        return self._bytes_added - self._bytes_dropped

    def append(self, arrivals: Sequence[Arrival]) -> None:
        """Return once the messages are on disk."""
        with self._state.transaction(durable=True) as db:
            db.executemany(f"INSERT INTO {self._table} VALUES (NULL, ?, ?, ?)", arrivals)
        self._bytes_added += sum(len(t) + len(p) + _ROW_OVERHEAD for t, p, _ in arrivals)
        with self.grown:
            self.end += len(arrivals)
            self.grown.notify()

    def read(self, offset: int) -> list[Arrival]:
        """Return a bounded run of messages from `offset`, which is at least `start`."""
        arrivals: list[Arrival] = []
        size = 0
        with self._state.transaction() as db:
            rows = db.execute(
                f"SELECT topic, payload, received FROM {self._table} "
                "WHERE id > ? AND id <= ? ORDER BY id",
                (offset, min(self.end, offset + _READ_MESSAGES)),
            )
            for arrival in rows:
                arrivals.append(arrival)
                size += len(arrival[1])
                if size > _READ_BYTES:
                    break
            rows.close()
        return arrivals

    def drop_before(self, offset: int) -> None:
        offset = min(offset, self.end)
        if offset <= self.start:
            return
        with self._state.transaction() as db:
            rows = f"FROM {self._table} WHERE id <= ?"
            (size,) = db.execute(f"SELECT {_SIZE} {rows}", (offset,)).fetchone()
            db.execute(f"DELETE {rows}", (offset,))
        self._bytes_dropped += size
        self.start = offset

    def make_room(self, offset: int) -> None:
        """Drop the oldest messages, though none from `offset` on, until half is free."""
        while self._size > MAX_JOURNAL_BYTES // 2 and self.start < min(offset, self.end):
            self.drop_before(min(offset, self.start + _DROP_MESSAGES))

    def filters(self) -> set[str]:
        """Return the subscriptions that the broker's session may hold."""
        with self._state.transaction() as db:
            return {text for (text,) in db.execute("SELECT filter FROM filters")}

    def set_filters(self, filters: Iterable[str]) -> None:
        with self._state.transaction() as db:
            db.execute("DELETE FROM filters")
            db.executemany("REPLACE INTO filters VALUES (?)", [(text,) for text in filters])


class JournalSource(ABC):
    """A Source whose own thread fills a journal. The run loop reads only the journal."""

    def __init__(self, log: str, journal: Journal) -> None:
        self._log, self._journal = log, journal

    @abstractmethod
    def _check_connected(self) -> None:
        """Raise BusError while the bus is away."""

    @abstractmethod
    def _source_of(self, topic: str) -> int | None:
        """Return None for a topic that the settings no longer have."""

    def ends(self) -> Mapping[str, int]:
        self._check_connected()
        return {self._log: self._journal.end}

    def read(self, positions: Mapping[str, int], timeout: float) -> list[Batch]:
        self._check_connected()
        wanted, journal = positions.get(self._log), self._journal
        start = max(wanted or 0, journal.start)
        with journal.grown:
            if not journal.grown.wait_for(
                lambda: wanted is not None and (journal.end > start or 0 <= wanted < start), timeout
            ):
                return []
        arrivals = journal.read(start)
        messages = [
            Message(offset, topic, None, payload, received, source)
            for offset, (topic, payload, received) in enumerate(arrivals, start)
            if (source := self._source_of(topic)) is not None
        ]
        lost = start - wanted if wanted is not None and wanted >= 0 else 0
        return [Batch(self._log, messages, start + len(arrivals), lost)]

    def release(self, positions: Mapping[str, int], running: Mapping[str, int]) -> None:
        self._journal.drop_before(positions.get(self._log, 0))
        self._journal.make_room(running.get(self._log, 0))
