"""Merge one plant's readings from many logs by event time.

Invariants:
- Readings of one log leave in the log's order, so a position in each log says what is done.
- The earliest head leaves first, and only when no other log can still hold an earlier one. In a
  backlog the order therefore follows from the logs alone, however they were fetched.
- A log that has been read to its end holds the others up for SETTLE seconds at most.

Each plant has its own merge, because plants that share a topic need not share a time.
"""

import math
import time
from collections import deque
from collections.abc import Sequence
from enum import Enum
from heapq import heapify, heappop, heapreplace
from itertools import islice
from statistics import median_low

from rdr_stream.daemon.jobs.progress import Progress
from rdr_stream.engine.reading import Reading
from rdr_stream.plant.model import Plant

SETTLE = 1.0
"""A producer sends each partition's batch on its own. This is how far apart they may land."""

_ASLEEP_AFTER = 10.0
_SEARCHED = 50_000
"""How many readings of others a plant short of room reads past, in logs that it is known to use."""

Entry = tuple[Reading, int, int, float, float]
"""A reading, its offset, its place in the message, and when the bus took it and we read it."""


class Room(Enum):
    """How much memory is left for waiting readings, and so how strict the merge can be."""

    PLENTY = "wait until each log shows a later reading of this plant, or its end"
    SHORT = "in logs that the plant seems not to use, wait only for what the bus took earlier"
    NONE = "wait for nothing"


class Lane:
    """One plant's waiting readings from one log."""

    __slots__ = ("dip", "emptied", "entries", "key", "lead", "newest", "received", "seen")

    def __init__(self) -> None:
        self.entries: deque[Entry] = deque()
        self.key = -math.inf
        """The time by which the last reading left."""
        self.newest = self.received = self.seen = -math.inf
        """The last entry's event time, when the bus took it, and when we read it."""
        self.lead = (math.inf, math.inf)
        """How far its stamps are ahead of the bus's, and since when."""
        self.dip = -1
        """The offset at which time last ran backward."""
        self.emptied = 0
        """How many readings the log had given when the last entry left."""


class _Gate:
    """What may leave while some logs have shown nothing."""

    __slots__ = ("key", "received", "seen", "surely_seen", "unused")

    def __init__(self) -> None:
        self.key = self.received = self.seen = self.surely_seen = math.inf
        self.unused: list[str] = []
        """The logs that set `received`."""


class Merge:
    def __init__(self, plant: Plant) -> None:
        self.logs: list[str] = []
        """Those that may hold readings of this plant."""
        self.lanes: dict[str, Lane] = {}
        self.waits_for: set[str] = set()
        """The logs that the last `release` needed more of."""
        self.heard_at = self._woke_at = -math.inf
        self._period, self._grace = plant.period, plant.grace
        self._step = plant.period or 0.0
        self._window = min(2 * len(plant.sensors) + 16, 2000)
        self._closed = self._now = self._last_scan = -math.inf
        self._guessed_from: list[tuple[int, int]] = []

    def add(self, log: str, entry: Entry) -> None:
        lane = self.lanes.get(log) or self.lanes.setdefault(log, Lane())
        lane.entries.append(entry)
        when, seen = entry[0].time, entry[4]
        if when < lane.newest:
            lane.dip = entry[1]
        lane.newest, lane.received = when, entry[3]
        if seen != lane.seen:
            if seen - self.heard_at > _ASLEEP_AFTER:
                self._woke_at = seen
            self.heard_at = lane.seen = seen

    def add_message(self, log: str, entries: list[Entry], times: list[float]) -> None:
        """As `add` for each entry of one message. `times` are those of their readings."""
        self.add(log, entries[0])
        lane = self.lanes[log]
        lane.entries.extend(islice(entries, 1, None))
        lane.newest = times[-1]
        if times != sorted(times):
            lane.dip = entries[0][1]

    def held(self) -> int:
        return sum(len(lane.entries) for lane in self.lanes.values())

    def scanned(self, times: Sequence[float]) -> None:
        """Learn the times of the last one or two closed scans, which no wrong clock has set."""
        before = times[-2] if len(times) > 1 else self._last_scan
        if self._period is None and -math.inf < before < times[-1]:
            self._step = times[-1] - before
        self._closed = self._last_scan = times[-1]
        self._now = min(max(self._now, self._closed), self._closed + self._grace + 3 * self._step)

    def release(self, progress: Progress, room: Room, most: int) -> list[Entry]:
        """Return some of the entries whose turn has come. Call `scanned` before asking for more."""
        self.waits_for.clear()
        if len(self.logs) > 1:
            return self._in_time_order(progress, room, most)
        lanes = [lane.entries for lane in self.lanes.values()]
        return [each.popleft() for each in lanes for _ in range(min(most, len(each)))]

    def _in_time_order(self, progress: Progress, room: Room, most: int) -> list[Entry]:
        if self._last_scan == -math.inf:
            self._guess_the_time()
        gate = _Gate()
        heap = []
        for log in self.logs:
            lane = self.lanes.get(log)
            if lane is not None and lane.entries:
                heap.append((self._key(log, gate, progress, room), log, lane))
            else:
                self._wait_for(log, gate, progress, room)
        heapify(heap)
        released: list[Entry] = []
        while heap and len(released) < most:
            key, log, lane = heap[0]
            entries = lane.entries
            entry = entries[0]
            if entry[4] > gate.surely_seen and (
                key > gate.key or entry[4] > gate.seen or entry[3] >= gate.received
            ):
                self.waits_for.update(n for n in gate.unused if progress.received[n] <= entry[3])
                break
            released.append(entries.popleft())
            if key > self._closed:
                lane.key = key
                if key > self._now and not self._follow(key):
                    most = min(most, len(released) + self._window // 2)
            if not entries:
                heappop(heap)
                lane.emptied = progress.readings[log]
                self._wait_for(log, gate, progress, room)
            elif (when := entries[0][0].time) <= self._now + self._step:
                heapreplace(heap, (when, log, lane))
            else:
                heapreplace(heap, (self._key(log, gate, progress, room), log, lane))
        return released

    def _follow(self, key: float) -> bool:
        """Move with an ordinary step in time. Whether a leap is real, only the engine can say."""
        if key > max(self._now, self._closed + self._grace + self._step) + 2 * self._step:
            return False
        self._now, self._closed = key, max(self._closed, key - self._grace - self._step - 1e-6)
        return True

    def _guess_the_time(self) -> None:
        """Before the first scan, most tags are right about the time."""
        heads = [
            (lane.entries[0][1], min(len(lane.entries), self._window))
            for lane in self.lanes.values()
            if lane.entries
        ]
        if heads == self._guessed_from:  # Many plants may wait for many rounds.
            return
        self._guessed_from = heads
        firsts: dict[str, float] = {}
        for lane in self.lanes.values():
            for reading, *_ in islice(lane.entries, self._window):
                firsts.setdefault(reading.tag, reading.time)
        if firsts:
            self._now = median_low(firsts.values())
            self._closed = self._now - self._grace - self._step - 1e-6

    def _key(self, log: str, gate: _Gate, progress: Progress, room: Room) -> float:
        """Return the time by which a lane's head must leave.

        A head stamped by a fast clock would keep the readings behind it waiting until they were
        late. So a head that leaps leaves as early as the first of those that is still in time.
        """
        lane = self.lanes[log]
        reading, offset, _, received, _ = lane.entries[0]
        leap = max(self._step, self._grace / 2)
        if reading.time <= self._now + leap:
            return reading.time
        if reading.time - received > self._grace + SETTLE and self._has_fast_clock(lane):
            return received
        if lane.dip >= offset:
            for entry in islice(lane.entries, 1, self._window):
                if self._closed < entry[0].time < reading.time - leap:
                    return entry[0].time
        if len(lane.entries) < self._window:
            self._wait_for(log, gate, progress, room)
        return reading.time

    def _has_fast_clock(self, lane: Lane) -> bool:
        """Whether a lane's stamps keep one lead over the bus's, while another lane's have none.

        To sort it by its stamps would hide that clock from the engine, which would name a bias.
        """
        reading, _, _, received, _ = lane.entries[0]
        lead = reading.time - received
        if abs(lead - lane.lead[0]) > SETTLE:
            lane.lead = lead, received
        holds_on = abs(lane.newest - lane.received - lead) <= SETTLE
        lasted = (lane.received if holds_on else received) - lane.lead[1]
        lags = (each.received - each.newest for each in self.lanes.values())
        return lasted >= 2 * SETTLE and any(-SETTLE <= lag <= self._grace + SETTLE for lag in lags)

    def _wait_for(self, log: str, gate: _Gate, progress: Progress, room: Room) -> None:
        """Narrow the gate for a log whose next reading of this plant is unknown."""
        if room is Room.NONE:
            return
        lane, drained = self.lanes.get(log), progress.drained_at[log]
        is_idle = drained - max(self._woke_at, lane.seen if lane else 0.0) >= SETTLE
        gate.surely_seen = min(gate.surely_seen, drained if is_idle else drained - SETTLE)
        if room is Room.SHORT and not progress.at_end(log) and self._seems_unused(log, progress):
            gate.received = min(gate.received, progress.received[log])
            gate.unused.append(log)
            return
        self.waits_for.add(log)
        if is_idle:
            gate.seen = min(gate.seen, drained)
        else:
            is_live = time.monotonic() - drained < SETTLE
            gate.key = min(gate.key, lane.key if lane and is_live else -math.inf)

    def _seems_unused(self, log: str, progress: Progress) -> bool:
        if (lane := self.lanes.get(log)) is None:
            return True
        return progress.readings[log] - lane.emptied > _SEARCHED // len(self.logs)
