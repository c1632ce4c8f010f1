"""Each tag's readings, as a linked list in time order, and the log of what became of them.

A queue starts with the readings of the last few closed scans, by which a redelivered reading is
told from a late one. No result depends on those, except that a lab result is used only once.
"""

import math

from rdr_stream.arrays import Records
from rdr_stream.engine.assembly.state import HELD, LAB, NONE, OPEN, SIGNAL
from rdr_stream.engine.reading import OUTCOMES
from rdr_stream.engine.troubles import CAUSES
from rdr_stream.jit import kernel

ACCEPTED, DUPLICATE, LATE, FUTURE, BAD_QUALITY, INVALID, UNKNOWN_TAG = range(len(OUTCOMES))
CONFLICT = INVALID
"""Another value under the time of an earlier one is no duplicate: its time is unusable."""
NO_CAUSE, TOO_LATE, TOO_EARLY, AHEAD, BEHIND, STUCK, NO_NUMBER, OUT_OF_RANGE, SENTINEL = range(
    -1, len(CAUSES)
)

_REMEMBERED_SCANS = 16
_REMEMBERED_ASSAYS = 64


@kernel
def write(
    clock: Records, log: Records, what: int, cause: int, tag: int, time: int, value: float,
    index: int,
) -> None:  # fmt: skip
    entry = log[clock.logged]
    entry.what, entry.cause, entry.index = what, cause, index
    entry.tag, entry.time, entry.value = tag, time, value
    clock.logged += 1


@kernel
def find(nodes: Records, tag: Records, time: int) -> int:
    """Return the node that the tag has at this time, closed or not, or NONE."""
    at = tag.tail
    while at != NONE and nodes[at].time != time:
        # Lab results close in the order of their arrival, so all must be looked at.
        if nodes[at].time < time and not tag.lab:
            return NONE
        at = nodes[at].before
    return at


@kernel
def put(clock: Records, nodes: Records, tag: Records, time: int, value: float, state: int) -> None:
    """Queue a reading, in place of any that waits at the same time."""
    before, after = tag.tail, NONE
    while before != NONE and nodes[before].state < 0 and nodes[before].time > time:
        before, after = nodes[before].before, before
    if before != NONE and nodes[before].state < 0 and nodes[before].time == time:
        node = nodes[before]
        if node.state == HELD:
            settle(clock, tag, node)
    else:
        node = nodes[_link(clock, nodes, tag, before, after)]
        if time >= clock.closed and tag.kind != LAB:
            if time < clock.earliest and tag.kind != SIGNAL:
                # A signal may be waiting at this time already.
                clock.earliest, clock.present = time, tag.awaited if not clock.signals else -1
            elif time == clock.earliest and clock.present >= 0:
                clock.present += tag.awaited
    node.time, node.value, node.state = time, value, state
    if state == HELD:
        tag.held += 1
    else:
        adopt(tag, time, value)


@kernel
def _link(clock: Records, nodes: Records, tag: Records, before: int, after: int) -> int:
    at = clock.free
    if at == NONE:
        at = clock.used
        clock.used += 1
    else:
        clock.free = nodes[at].after
    nodes[at].before, nodes[at].after = before, after
    if before == NONE:
        tag.oldest = at
    else:
        nodes[before].after = at
    if after == NONE:
        tag.tail = at
    else:
        nodes[after].before = at
    if after == tag.head:
        tag.head = at
    return at


@kernel
def remove(clock: Records, nodes: Records, tag: Records, at: int) -> None:
    before, after = nodes[at].before, nodes[at].after
    if before == NONE:
        tag.oldest = after
    else:
        nodes[before].after = after
    if after == NONE:
        tag.tail = before
    else:
        nodes[after].before = before
    if at == tag.head:
        tag.head = after
    nodes[at].after, clock.free = clock.free, at


@kernel
def adopt(tag: Records, time: int, value: float) -> None:
    """Note a reading whose time is not in doubt."""
    if time >= tag.latest and not math.isnan(value):
        tag.latest, tag.said = time, value
    if time > tag.stamp and math.isfinite(value):
        tag.stamp, tag.conflicts = time, 0


@kernel
def settle(clock: Records, tag: Records, node: Records) -> None:
    """Believe a held reading. One that is not good was counted when it came."""
    node.state = OPEN
    tag.held -= 1
    clock.accepted += math.isfinite(node.value)
    adopt(tag, node.time, node.value)


@kernel
def settle_until(clock: Records, nodes: Records, tag: Records, time: int) -> None:
    at = tag.head
    while tag.held and at != NONE and nodes[at].time <= time:
        if nodes[at].state == HELD:
            settle(clock, tag, nodes[at])
        at = nodes[at].after


@kernel
def drop_after(
    clock: Records, nodes: Records, log: Records, tag: Records, i: int, time: int, cause: int,
    state: int,
) -> None:  # fmt: skip
    """Refuse as `future` the readings of tag `i` past this time: the HELD, or also the OPEN."""
    at = tag.tail
    while at != NONE and nodes[at].state < 0 and nodes[at].time > time:
        node, before = nodes[at], nodes[at].before
        if node.state <= state:
            tag.held -= node.state == HELD
            if math.isfinite(node.value):
                write(clock, log, FUTURE, cause, i, node.time, node.value, NONE)
            if node.time == clock.earliest:
                clock.present = -1
            remove(clock, nodes, tag, at)
        at = before


@kernel
def forget(clock: Records, nodes: Records, tag: Records) -> None:
    """Free the closed readings that need not be remembered any longer."""
    while tag.kept:
        if tag.lab:
            if tag.kept <= _REMEMBERED_ASSAYS:
                return
        elif clock.scans - nodes[tag.oldest].state <= _REMEMBERED_SCANS:
            return
        remove(clock, nodes, tag, tag.oldest)
        tag.kept -= 1
