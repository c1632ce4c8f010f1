"""How far each log has been read, and up to what moment nothing in it is left unread."""

import math
from collections import Counter
from collections.abc import Mapping

from rdr_stream.transports.base import UNKNOWN


class Progress:
    """`drained_at` is the monotonic time before which all that was written has been read.

    An empty read proves nothing, as a fetch may be slow or the broker away. The only proof is to
    ask for a log's end, and then to reach it.
    """

    def __init__(self, positions: Mapping[str, int]) -> None:
        self.positions: dict[str, int] = {}
        self.ends: dict[str, int] = {}
        self.drained_at: dict[str, float] = {}
        self.received: dict[str, float] = {}
        """When the bus took the last message read."""
        self.readings = Counter[str]()
        """How many readings each log has given."""
        self._start = positions
        self._goals: dict[str, tuple[int, float]] = {}

    def learn_ends(self, ends: Mapping[str, int], asked_at: float) -> None:
        for log, end in ends.items():
            if log not in self.positions:
                self.positions[log] = self._start.get(log, -1)
                self.drained_at[log] = self.received[log] = -math.inf
            if end == UNKNOWN:
                # More may be on its way, so the log is not at its end.
                self.ends[log] = max(self.ends.get(log, 0), self.positions[log] + 1, 1)
                continue
            self.ends[log] = end
            if self.at_end(log):
                self.drained_at[log] = asked_at
                self._goals.pop(log, None)
            else:
                # Keep an older goal: under a steady flow the newest is never reached.
                self._goals.setdefault(log, (end, asked_at))

    def advance(self, log: str, position: int) -> None:
        self.positions[log] = position
        if log in self._goals and position >= self._goals[log][0]:
            self.drained_at[log] = self._goals.pop(log)[1]

    def at_end(self, log: str) -> bool:
        return max(self.positions[log], 0) >= self.ends[log]

    def unread(self, log: str) -> int:
        return max(self.ends[log] - max(self.positions[log], 0), 0)
