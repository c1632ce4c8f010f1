"""Checkpoints in SQLite, for every pair of buses that cannot share a transaction.

A result leaves only after it is on disk together with the checkpoint that follows it. So no `seq`
is ever computed twice: after a crash the same bytes are sent again, even for results that the wall
clock brought about.
"""

import logging
from collections.abc import Mapping, Sequence

import msgspec

from rdr_stream.transports.base import BusError, Commit, Output, Sink, TooLarge
from rdr_stream.transports.state_file import StateFile

log = logging.getLogger(__name__)

_HEADER_BYTES = 100

_decode_rows = msgspec.msgpack.Decoder(list[tuple[str, str | None, bytes]]).decode


class SqliteStore:
    def __init__(self, state: StateFile, sink: Sink, topics: Mapping[str, str]) -> None:
        """`topics` holds each output topic under its key in the settings.

        The outbox names that key, so what waits for a wrong topic leaves once that is put right.
        """
        self._state, self._sink, self._topics = state, sink, topics
        self._uses = {topic: use for use, topic in topics.items()}
        self._is_emptied = False

    def shards(self) -> tuple[int, frozenset[int]]:
        return 1, frozenset({0})

    def load(self, shards: Sequence[int]) -> dict[int, dict[str, bytes]]:
        # No new work starts until the old has left, so the outbox holds one commit at most.
        self._empty_outbox()
        with self._state.transaction() as db:
            records = dict(db.execute("SELECT name, record FROM records"))
        return dict.fromkeys(shards, records)

    def commit(self, commits: Sequence[Commit]) -> None:
        outputs = [out for commit in commits for out in commit.outputs if self._fits(out)]
        rows = [(self._uses[out.topic], out.key, out.payload) for out in outputs]
        with self._state.transaction(durable=True) as db:
            for commit in commits:
                db.executemany("REPLACE INTO records VALUES (?, ?)", commit.records.items())
            if rows:
                db.execute("INSERT INTO outbox VALUES (NULL, ?)", (msgspec.msgpack.encode(rows),))
        self._empty_outbox(outputs if self._is_emptied else None)

    def close(self) -> None:
        self._sink.close()

    def _fits(self, output: Output) -> bool:
        """Keep out of the outbox what could never leave it, and so would hold up every plant."""
        # Percent-encoding can make a key three times as long.
        address = len(output.topic.encode()) + 3 * len((output.key or "").encode())
        size, limit = len(output.payload) + address + _HEADER_BYTES, self._sink.largest_message
        if size <= limit:
            return True
        cause = f"needs up to {size:,} bytes, and the broker takes {limit:,}"
        if output.key is None:
            log.warning("A dead letter is not published: it %s.", cause)
            return False
        raise TooLarge(
            f'A message for "{output.topic}" {cause}. '
            'Raise that limit, or set output.layout = "flat".',
            output.key,
        )

    def _read_outbox(self) -> list[Output]:
        with self._state.transaction() as db:
            waiting = db.execute("SELECT outputs FROM outbox ORDER BY id").fetchall()
        rows = (row for (packed,) in waiting for row in _decode_rows(packed))
        return [Output(self._topics[use], key, payload) for use, key, payload in rows]

    def _empty_outbox(self, known: list[Output] | None = None) -> None:
        """`known` is all that it holds, which spares reading it back."""
        self._is_emptied, outputs = False, self._read_outbox() if known is None else known
        try:
            self._sink.publish(outputs)
        except TooLarge as error:
            # It is committed, so halting its plant would not get it out of the way.
            raise BusError(f"{error} What is already committed needs the higher limit.") from None
        if outputs:
            with self._state.transaction() as db:
                db.execute("DELETE FROM outbox")
        self._is_emptied = True
