"""A bus inside the process, for the demo and for programs that embed the run loop."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence

from rdr_stream.transports.base import Batch, Commit, Message, Output

_LOG = "readings:0"


class MemoryBus:
    """Both a Source and a Store. It forgets each message once a commit has released it."""

    def __init__(self, on_output: Callable[[Output], None] | None = None) -> None:
        self._on_output = on_output
        self._messages: list[Message] = []
        self._first = 0
        self._records: dict[str, bytes] = {}
        self._arrival = threading.Condition()

    def send(self, payload: bytes) -> None:
        """Add a message to the first source's topic. Any thread may call this."""
        with self._arrival:
            offset = self._first + len(self._messages)
            self._messages.append(Message(offset, "readings", None, payload, time.time(), 0))
            self._arrival.notify()

    def ends(self) -> dict[str, int]:
        with self._arrival:
            return {_LOG: self._first + len(self._messages)}

    def read(self, positions: Mapping[str, int], timeout: float) -> list[Batch]:
        with self._arrival:
            start = max(positions[_LOG] - self._first, 0)
            self._arrival.wait_for(lambda: len(self._messages) > start, timeout)
            messages = self._messages[start : start + 4000]
        return [Batch(_LOG, messages, messages[-1].offset + 1)] if messages else []

    def release(self, positions: Mapping[str, int], running: Mapping[str, int]) -> None:
        with self._arrival:
            count = max(positions.get(_LOG, 0) - self._first, 0)
            del self._messages[:count]
            self._first += count

    def shards(self) -> tuple[int, frozenset[int]]:
        return 1, frozenset({0})

    def load(self, shards: Sequence[int]) -> dict[int, dict[str, bytes]]:
        return {0: dict(self._records)}

    def commit(self, commits: Sequence[Commit]) -> None:
        for commit in commits:
            self._records.update(commit.records)
            if self._on_output is not None:
                for output in commit.outputs:
                    self._on_output(output)

    def close(self) -> None:
        """There is nothing to let go of."""
