"""MQTT forgets a message once it is acknowledged. The journal makes it a log to read again."""

from collections.abc import Iterable, Sequence

from rdr_stream.transports.state_file import StateFile

MAX_JOURNAL_BYTES = 1024**3

_ROW_OVERHEAD = 24
_SIZE = f"coalesce(sum(length(payload) + length(topic) + {_ROW_OVERHEAD}), 0)"
_READ_MESSAGES = 4000
_DROP_MESSAGES = 100
_READ_BYTES = 8 * 1024 * 1024

Arrival = tuple[str, bytes, float]
"""Topic, payload and the time of arrival."""


class Journal:
    """Offsets run from `start` up to `end` without a gap, and are never used twice."""

    def __init__(self, state: StateFile) -> None:
        self._state = state
        with state.transaction() as db:
            last = db.execute("SELECT seq FROM sqlite_sequence WHERE name = 'journal'").fetchone()
            first, size = db.execute(f"SELECT min(id), {_SIZE} FROM journal").fetchone()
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
            db.executemany("INSERT INTO journal VALUES (NULL, ?, ?, ?)", arrivals)
        self._bytes_added += sum(len(t) + len(p) + _ROW_OVERHEAD for t, p, _ in arrivals)
        self.end += len(arrivals)

    def read(self, offset: int) -> list[Arrival]:
        """Return a bounded run of messages from `offset`, which is at least `start`."""
        arrivals: list[Arrival] = []
        size = 0
        with self._state.transaction() as db:
            rows = db.execute(
                "SELECT topic, payload, received FROM journal WHERE id > ? AND id <= ? ORDER BY id",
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
            (size,) = db.execute(f"SELECT {_SIZE} FROM journal WHERE id <= ?", (offset,)).fetchone()
            db.execute("DELETE FROM journal WHERE id <= ?", (offset,))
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
