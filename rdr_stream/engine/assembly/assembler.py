"""Drives assembly's kernels over readings, and hands over the scans that closed."""

import math
from typing import Any, NamedTuple

import numpy as np

from rdr_stream.arrays import Codes, Floats, Ints, Records
from rdr_stream.engine.assembly import storage
from rdr_stream.engine.assembly.closing import (
    JUST_AFTER,
    close_due,
    count_reporting,
    drain,
    is_due,
    may_be_due,
    survey,
)
from rdr_stream.engine.assembly.queues import (
    ACCEPTED,
    BAD_QUALITY,
    INVALID,
    NO_CAUSE,
    NO_NUMBER,
    UNKNOWN_TAG,
    write,
)
from rdr_stream.engine.assembly.stamps import WAITING, is_ordinary, take, take_ordinary
from rdr_stream.engine.assembly.state import (
    BY_EXCEPTION,
    ENTRY,
    NONE,
    READING,
    SCAN,
    Memory,
    split,
)
from rdr_stream.engine.assembly.values import void_cause
from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.reading import Readings
from rdr_stream.engine.roster import BAD, LOST, UNCERTAIN, Closed
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant
from rdr_stream.times import LATEST

_MARKS = (math.nan, UNCERTAIN, BAD, LOST)
"""By the number of a quality. A good reading has none."""
_NO_READINGS = Readings(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros(0, np.int8))
_START, _ADD, _CLOSE, _SILENCE, _FLUSH = range(5)
_Log = tuple[Ints, Ints, Ints, Ints, Floats, int, Records, bool]


class Assembled(NamedTuple):
    closed: Closed
    accepted: int
    refused: Records
    """ENTRY records. The index is negative for a reading that was held, and refused later."""


class Assembler:
    def __init__(self, plant: Plant) -> None:
        self._memory = Memory(plant)
        self.buffer = self._memory.buffer
        self._run(_START)

    def add(self, readings: Readings) -> Assembled:
        self._memory.reserve(len(readings.tags))
        self.buffer = self._memory.buffer
        return self._run(_ADD, readings)

    def close(self) -> Assembled:
        return self._run(_CLOSE)

    def drain(self, quiet: float | None) -> Assembled:
        """Close the scans that have waited out their grace in a silence, or with None all."""
        if quiet is not None:
            clock = self._memory.clock
            clock["quiet"] = max(clock["quiet"].item(), round(min(quiet, LATEST) * SECOND))
        return self._run(_FLUSH if quiet is None else _SILENCE)

    def doubt_time(self) -> None:
        self._memory.clock["origin"] = self._memory.clock["now"]

    def _run(self, action: int, readings: Readings = _NO_READINGS) -> Assembled:
        *columns, accepted, refused, shuffled = _act(self.buffer, action, *readings)
        closed = Closed._make(columns)
        if shuffled:
            scan = np.repeat(np.arange(len(closed.time)), np.diff(closed.start))
            order = np.lexsort((closed.times, scan))
            closed = Closed._make([*columns[:2], *(column[order] for column in columns[2:])])
        return Assembled(closed, accepted, refused)

    @property
    def now(self) -> float:
        return self._memory.clock["now"].item() / SECOND

    @property
    def wait(self) -> float:
        """How far the clock must pass a scan's time to close it."""
        return self._memory.clock["wait"].item() / SECOND

    def offset(self, tag: int) -> float:
        """Return how fast a tag's clock is, once it is known to be off."""
        return self._memory.tags["offset"].item(tag) / SECOND

    def stale_at(self, quiet: float) -> int | None:
        """Return the time for a result that says so, if every sensor is stale after `quiet`."""
        clock, tags = self._memory.clock[0], self._memory.tags
        patience = np.maximum(tags["stale_after"], tags["intervals"] * tags["interval"])
        if clock["last_scan"] < 0 or quiet * SECOND <= patience[tags["kind"] <= BY_EXCEPTION].max():
            return None
        return int(clock["last_scan"] + (clock["period"] or JUST_AFTER))

    def state(self) -> dict[str, Any]:
        return storage.state(self._memory)

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        """`moved` gives the present index of each stored tag that the plant still has."""
        storage.restore(self._memory, state, moved)
        self.buffer = self._memory.buffer
        self._run(_START)


NOT_TAKEN, TAKEN, SCAN_DUE = range(3)
"""What `add_quickly` says. After the last, `Assembler.close` must be called."""


@kernel
def add_quickly(memory: Codes, i: int, seconds: float, value: float) -> int:
    """Take a good reading if it is an ordinary one, which spares `push` the making of a block."""
    clocks, tags, nodes, _ = split(memory)
    clock = clocks[0]
    if not (0 <= i < len(tags) and 0 <= seconds < LATEST and clock.used < clock.capacity):
        return NOT_TAKEN
    tag, time = tags[i], round(seconds * SECOND)
    if void_cause(tag, value) != NO_CAUSE or not is_ordinary(clock, tag, time):
        return NOT_TAKEN
    tag.level = tag.uttered = value
    take_ordinary(clock, nodes, tag, time, value)
    if not may_be_due(clock):
        return TAKEN
    if is_due(clock):
        return SCAN_DUE
    clock.checked = clock.now
    return TAKEN


@kernel
def _add_block(memory: Codes, who: Ints, times: Floats, values: Floats, qualities: Codes) -> None:
    clocks, tags, nodes, log = split(memory)
    clock = clocks[0]
    for k in range(len(who)):
        i, value, quality, known = who[k], values[k], qualities[k], 0 <= who[k] < len(tags)
        if not (known and 0 <= times[k] < LATEST and 0 <= quality < len(_MARKS)):
            write(clock, log, INVALID if known else UNKNOWN_TAG, NO_CAUSE, i, NONE, value, k)
            continue
        tag, time = tags[i], round(times[k] * SECOND)
        void = void_cause(tag, value) if quality == 0 else NO_CAUSE
        said = BAD if void != NO_CAUSE else _MARKS[quality] if quality else value
        if math.isfinite(said):
            tag.level = said
        elif void != NO_CAUSE:
            tag.voided = time
        if is_ordinary(clock, tag, time):
            take_ordinary(clock, nodes, tag, time, said)
            outcome, cause = ACCEPTED, NO_CAUSE
        else:
            outcome, cause = take(clock, tags, nodes, log, i, time, said)
        if time == tag.previous:
            tag.uttered = said
        if void != NO_CAUSE:
            outcome, cause = INVALID if void == NO_NUMBER else BAD_QUALITY, void
        elif quality and outcome in (ACCEPTED, WAITING):
            outcome = BAD_QUALITY
        if outcome == ACCEPTED:
            clock.accepted += 1
        elif outcome != WAITING:
            write(clock, log, outcome, cause, i, time, value, k)
        if may_be_due(clock):
            close_due(clock, tags, nodes, log)


@kernel
def _act(
    memory: Codes, action: int, who: Ints, times: Floats, values: Floats, qualities: Codes
) -> _Log:
    """Behind one entry, the code that the actions share is loaded once."""
    clocks, tags, nodes, log = split(memory)
    clock = clocks[0]
    if action == _START:
        count_reporting(clock, tags)
        survey(clock, tags, nodes)
    elif action == _ADD:
        _add_block(memory, who, times, values, qualities)
    elif action == _CLOSE:
        close_due(clock, tags, nodes, log)
    else:
        drain(clock, tags, nodes, log, action == _FLUSH)
    return _read_log(memory)


@kernel
def _read_log(memory: Codes) -> _Log:
    """Return a Closed's columns, the accepted and the refused, and whether some scan's readings
    are not in time order. The log is empty afterwards."""
    clocks, _, _, log = split(memory)
    clock = clocks[0]
    scans = readings = 0
    for k in range(clock.logged):
        scans += log[k].what == SCAN
        readings += log[k].what == READING
    time, start = np.empty(scans, np.int64), np.empty(scans + 1, np.int64)
    tags, times = np.empty(readings, np.int64), np.empty(readings, np.int64)
    values, refused = np.empty(readings), np.empty(clock.logged - scans - readings, ENTRY)
    start[0] = s = r = 0
    shuffled = False
    for k in range(clock.logged):
        entry = log[k]
        if entry.what == READING:
            shuffled |= r > start[s] and entry.time < times[r - 1]
            tags[r], times[r], values[r] = entry.tag, entry.time, entry.value
            r += 1
        elif entry.what == SCAN:
            time[s], start[s + 1] = entry.time, r
            s += 1
        else:
            refused[k - r - s] = entry
    accepted, clock.accepted, clock.logged = clock.accepted, 0, 0
    return time, start, tags, times, values, accepted, refused, shuffled
