"""The records that assembly's kernels share, and the one buffer that holds them."""

import math

import numpy as np

from rdr_stream.arrays import Codes, Records, record
from rdr_stream.engine.clock import CLOCK_FIELDS, NEVER, SECOND, WATCH_FIELDS
from rdr_stream.engine.roster import stale_after, tracked
from rdr_stream.jit import kernel
from rdr_stream.plant.model import STALE_INTERVALS, Plant

NONE = -1
"""In place of a node's index."""
FAR = 2**62

CLOCK = record(
    "",
    CLOCK_FIELDS
    + " tags signals capacity"
    # Times below `closed` are closed. `checked` is the clock at the last look for scans to close.
    + " closed checked start last_scan scans"
    # The first time that would make a scan, and how many of the `awaited` tags have a reading at
    # it. `present` is negative while both must be looked for again.
    + " earliest present awaited"
    # The first free node, the nodes ever used, the log's length, and the readings accepted.
    + " free used logged accepted",
)

SAMPLED, BY_EXCEPTION, SIGNAL, LAB = range(4)
"""Kinds of tag. All but the first hold their value until the next. The last two make no scans."""

TAG = record(
    # Its range, its sigma, and its last good value or else its guess, in its own unit.
    "low high sigma level"
    # The value or mark at `latest`, and at `previous`.
    + " said uttered",
    WATCH_FIELDS
    # A lab's tag is of the kind LAB, unless the plant has no other sensors to make its scans.
    + " kind lab stale_after intervals"
    # Its queue: the oldest node, the first that is not closed, the newest; and two counts.
    + " oldest head tail held kept"
    # The newest time of a good reading that is not in doubt, and of a value that was none.
    + " stamp voided"
    # Values that came under a used stamp since then, and whether it was taken out for its stamps.
    + " conflicts out"
    # Its newest time in a closed scan, and its usual time between those.
    + " heard interval"
    # Whether it was stale, or out, when the last scan closed; so whether the next waits for it.
    + " silent excused awaited",
)

HELD, OPEN = -2, -1
NODE = record("value", "time before after state")
"""A reading in a queue. `state` is HELD while its time is in doubt, then OPEN, and then the number
of the scan that it left in."""

READING, SCAN = -2, -1
ENTRY = record("value", "time tag what cause index")
"""A line of the log that kernels leave. `what` is READING for one of a closed scan, SCAN after a
scan's last, or the outcome of a refused reading, whose place in the block is `index`."""

_CLOCK_BYTES, _TAG_BYTES, _NODE_BYTES = CLOCK.itemsize, TAG.itemsize, NODE.itemsize
_LOG_BYTES_A_NODE = 2 * ENTRY.itemsize
"""A node leaves once, and makes at most one scan. A reading's two cover its refusal too."""


@kernel
def split(memory: Codes) -> tuple[Records, Records, Records, Records]:
    """Return the clock (an array of one), the tags, the nodes and the log.

    They share a buffer because numba checks each argument at each call, and four arrays of records
    would make a single `push` three times as dear.
    """
    clock = memory[:_CLOCK_BYTES].view(CLOCK)
    nodes = _CLOCK_BYTES + clock[0].tags * _TAG_BYTES
    log = nodes + clock[0].capacity * _NODE_BYTES
    return (
        clock,
        memory[_CLOCK_BYTES:nodes].view(TAG),
        memory[nodes:log].view(NODE),
        memory[log:].view(ENTRY),
    )


class Memory:
    """The buffer, with Python's views of its parts. `clock` is an array of one record."""

    def __init__(self, plant: Plant) -> None:
        sensors = tracked(plant)
        self._allocate(len(sensors), 64)
        self.clock[:], self.tags[:] = 0, 0
        self.clock["tags"], self.clock["capacity"] = len(sensors), 64
        tags, count = self.tags, len(plant.sensors)
        tags["low"], tags["high"] = [s.low for s in sensors], [s.high for s in sensors]
        tags["sigma"] = [s.sigma / abs(s.scale) for s in sensors]
        guesses = [plant.variables[s.variable].guess for s in plant.sensors]
        tags["level"][:count] = [
            math.nan if guess is None or s.totaliser else (guess - s.offset) / s.scale
            for s, guess in zip(plant.sensors, guesses, strict=True)
        ]
        tags["kind"] = [BY_EXCEPTION if s.by_exception else SAMPLED for s in sensors]
        tags["kind"][count:] = SIGNAL
        tags["lab"] = [s.lab for s in sensors]
        if not all(s.lab for s in plant.sensors):
            tags["kind"][[s.lab for s in sensors]] = LAB
        tags["stale_after"] = [stale_after(s) for s in sensors]
        tags["intervals"] = [STALE_INTERVALS * s.stale_adapts for s in sensors]
        tags["said"] = tags["uttered"] = math.nan
        for name in ("oldest", "head", "tail"):
            tags[name] = NONE
        for name in ("latest", "stamp", "heard", "previous", "ahead", "back", "offset_since"):
            tags[name] = NEVER

        clock = self.clock[0]
        period, grace = round((plant.period or 0) * SECOND), round(plant.grace * SECOND)
        clock["period"], clock["grace"], clock["wait"] = period, grace, period + grace
        clock["step"] = period or SECOND
        shortest = tags["stale_after"][tags["kind"] <= BY_EXCEPTION].min()
        clock["patience"] = max(shortest, 4 * (period + grace))
        clock["sampled"] = np.count_nonzero(tags["kind"] == SAMPLED)
        clock["signals"] = len(sensors) - count
        for name in ("now", "checked", "start", "last_scan", "free"):
            clock[name] = -1

    def _allocate(self, tags: int, capacity: int) -> None:
        nodes = _CLOCK_BYTES + tags * _TAG_BYTES
        log = nodes + capacity * _NODE_BYTES
        self.buffer = np.empty(log + capacity * _LOG_BYTES_A_NODE, np.int8)
        self.clock = self.buffer[:_CLOCK_BYTES].view(CLOCK)
        self.tags = self.buffer[_CLOCK_BYTES:nodes].view(TAG)
        self.nodes = self.buffer[nodes:log].view(NODE)

    def reserve(self, readings: int) -> None:
        """Make room for so many more. Each can need a node, and one for a mark."""
        used = self.clock["used"].item()
        if (needed := used + 2 * readings + 2) > len(self.nodes):
            filled = self.buffer[: _CLOCK_BYTES + self.tags.nbytes + used * _NODE_BYTES]
            capacity = needed + used // 4
            self._allocate(len(self.tags), capacity)
            self.buffer[: len(filled)] = filled
            self.clock["capacity"] = capacity
