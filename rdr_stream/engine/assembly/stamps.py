"""What a reading's timestamp makes of it: a sample, a repeat, a late one, or one to doubt.

`value` is a good value or a mark (BAD, LOST, UNCERTAIN). The kernels return an outcome and a cause.
ACCEPTED stands for "queued" here, and WAITING for "queued, and counted when the doubt is settled".
"""

import math

from rdr_stream.arrays import Records
from rdr_stream.engine.assembly.queues import (
    ACCEPTED,
    AHEAD,
    BEHIND,
    CONFLICT,
    DUPLICATE,
    LATE,
    NO_CAUSE,
    STUCK,
    TOO_EARLY,
    TOO_LATE,
    adopt,
    drop_after,
    find,
    put,
    remove,
    settle_until,
    write,
)
from rdr_stream.engine.assembly.state import (
    BY_EXCEPTION,
    HELD,
    LAB,
    NONE,
    OPEN,
    SAMPLED,
    SIGNAL,
)
from rdr_stream.engine.clock import (
    NEVER,
    agree,
    comes_back,
    contradicted,
    go_back,
    is_off,
    keep_pace,
    lag,
    note_leap,
    reach,
    step,
    vote,
)
from rdr_stream.engine.roster import LOST
from rdr_stream.jit import kernel

WAITING = -1


@kernel
def is_ordinary(clock: Records, tag: Records, time: int) -> bool:
    """Tell a reading that needs no thought: its tag's newest, in time, and nothing amiss."""
    calm = tag.kind <= BY_EXCEPTION and tag.held == 0 and tag.back == NEVER and clock.now >= 0
    timely = max(clock.closed, clock.now - clock.wait) <= time <= reach(clock, tag)
    return calm and timely and time > tag.latest


@kernel
def take_ordinary(clock: Records, nodes: Records, tag: Records, time: int, value: float) -> None:
    agree(clock, tag)
    if tag.kind != SIGNAL:
        step(clock, time)
    keep_pace(tag, time)
    lone = clock.present == 1 and tag.awaited and tag.voided == clock.earliest == tag.latest
    if lone and math.isinf(tag.said) and math.isfinite(value) and tag.head == tag.tail != NONE:
        # A stray NaN between two samples is not worth a scan of its own.
        remove(clock, nodes, tag, tag.tail)
        clock.present = -1
    put(clock, nodes, tag, time, value, OPEN)
    tag.out = 0


@kernel
def take(
    clock: Records, tags: Records, nodes: Records, log: Records, i: int, time: int, value: float
) -> tuple[int, int]:
    tag = tags[i]
    if tag.kind == LAB or (tag.lab and time < clock.closed):
        return _take_assay(clock, nodes, tag, time, value), NO_CAUSE
    if comes_back(clock, tag, time):
        _start_again(clock, tags, nodes, log, time)
    if tag.kind != SAMPLED and time >= tag.stamp:
        at_start = clock.last_scan < 0 and time < clock.now - clock.patience
        if time < clock.closed or time == tag.stamp or at_start:
            return _hold(clock, nodes, log, tag, i, time, value), NO_CAUSE
    if time == tag.previous and _differ(value, tag.uttered):
        # One may be a correction. More, after a new stamp was due, and the stamp has stuck.
        tag.conflicts += 1
        if tag.conflicts > 1 and clock.now - tag.latest > tag.pace + clock.grace:
            _take_out(clock, nodes, tag)
        return CONFLICT, STUCK if tag.conflicts > 1 else NO_CAUSE
    if time < clock.closed:
        return _take_late(clock, tags, nodes, tag, time, value)
    at = find(nodes, tag, time)
    if at != NONE:
        return _take_again(clock, nodes, tag, nodes[at], value), NO_CAUSE
    if clock.now < 0 or time > reach(clock, tag):
        _take_leap(clock, tags, nodes, log, i, time, value)
        return WAITING, NO_CAUSE
    drop_after(clock, nodes, log, tag, i, max(time, reach(clock, tag)), TOO_EARLY, HELD)
    take_ordinary(clock, nodes, tag, time, value)
    return ACCEPTED, NO_CAUSE


@kernel
def _differ(one: float, other: float) -> bool:
    return math.isfinite(one) and math.isfinite(other) and one != other


@kernel
def _take_again(clock: Records, nodes: Records, tag: Records, node: Records, value: float) -> int:
    """Sources often mark a value bad, or good again, without giving it a new time."""
    if math.isfinite(value) and math.isfinite(node.value):
        return DUPLICATE if value == node.value else CONFLICT
    if math.isnan(value) or (math.isinf(value) and math.isinf(node.value)):
        return DUPLICATE
    state = node.state
    put(clock, nodes, tag, node.time, value, state)
    return WAITING if state == HELD else ACCEPTED


@kernel
def _take_leap(
    clock: Records, tags: Records, nodes: Records, log: Records, i: int, time: int, value: float
) -> None:
    tag = tags[i]
    # A sensor that reports at no set pace says nothing by its pace.
    pace = tag.pace if tag.kind == SAMPLED else clock.step
    opposed, before = contradicted(clock, tag), clock.now
    if before >= 0 and is_off(clock, tag, time, pace) and opposed:
        # Its samples are not of the times that they name, so they would look like a bias.
        drop_after(clock, nodes, log, tag, i, clock.now, AHEAD, HELD)
        _take_out(clock, nodes, tag)
    elif opposed:
        cause = AHEAD if tag.out else TOO_EARLY
        drop_after(clock, nodes, log, tag, i, clock.now + clock.patience, cause, HELD)
    note_leap(clock, tag, time)
    put(clock, nodes, tag, time, value, HELD)
    jumped = tag.kind != SIGNAL and vote(clock, tags, tag, time)
    keep_pace(tag, time)
    if jumped:
        follow_jump(clock, tags, nodes, before < 0)


@kernel
def follow_jump(clock: Records, tags: Records, nodes: Records, first: bool) -> None:
    """Believe the held readings that the clock has reached."""
    for tag in tags:
        settle_until(clock, nodes, tag, clock.now + clock.step)
        if tag.ahead == NEVER and tag.latest >= clock.now:
            tag.out = 0
        alone = tag.head != NONE and tag.head == tag.tail and tag.kind in (BY_EXCEPTION, SIGNAL)
        if first and alone and nodes[tag.head].time < clock.now - clock.patience:
            # It has held this value since long ago, and that is no scan.
            nodes[tag.head].time = tag.latest = clock.now
            clock.present = -1


@kernel
def _take_late(
    clock: Records, tags: Records, nodes: Records, tag: Records, time: int, value: float
) -> tuple[int, int]:
    if math.isinf(value) and time >= tag.heard and tag.kind == SAMPLED:
        put(clock, nodes, tag, time, value, OPEN)
        return ACCEPTED, NO_CAUSE
    if time > tag.heard and time == clock.last_scan and clock.awaited and not tag.awaited:
        # The scan did not wait for a sensor that was stale. Its sample joins the next one.
        if tag.head != NONE and nodes[tag.head].time == time:
            return DUPLICATE, NO_CAUSE
        keep_pace(tag, time)
        put(clock, nodes, tag, time, value, OPEN)
        tag.out = 0
        return ACCEPTED, NO_CAUSE
    off = tag.kind == SAMPLED and is_off(clock, tag, time, tag.pace)
    if off:
        _take_out(clock, nodes, tag)
    keep_pace(tag, time)
    if time > tag.latest:
        adopt(tag, time, value)
        if tag.kind == SAMPLED:
            lag(clock, tags, tag, time)
    if time == tag.heard and not off:
        return DUPLICATE, NO_CAUSE
    at = find(nodes, tag, time)
    if off or at == NONE:
        return LATE, BEHIND if off else TOO_LATE
    return CONFLICT if _differ(value, nodes[at].value) else DUPLICATE, NO_CAUSE


@kernel
def _hold(
    clock: Records, nodes: Records, log: Records, tag: Records, i: int, time: int, value: float
) -> int:
    """Take the current value of a tag that reports by exception, however old its stamp."""
    if math.isnan(value):
        return LATE
    if value == tag.said and time == tag.stamp and clock.now - time <= clock.wait:
        return DUPLICATE
    outcome, waiting = ACCEPTED, nodes[max(tag.tail, 0)]
    if math.isfinite(value):
        unused = tag.head != NONE and waiting.state == OPEN and math.isfinite(waiting.value)
        if unused and waiting.time == tag.stamp < time < clock.closed:
            # Of a backlog only the last change is used. It takes over the one before's acceptance.
            write(clock, log, LATE, TOO_LATE, i, waiting.time, waiting.value, NONE)
            remove(clock, nodes, tag, tag.tail)
            outcome = WAITING
        tag.stamp = time
    when = max(time, tag.latest)
    if clock.last_scan < 0 and when < clock.now - clock.patience:
        when = clock.now
    stamp = tag.stamp
    put(clock, nodes, tag, when, value, OPEN)
    tag.stamp = stamp
    return outcome


@kernel
def _take_assay(clock: Records, nodes: Records, tag: Records, time: int, value: float) -> int:
    """A lab result is never late. Another value for the same sample is a correction."""
    at = find(nodes, tag, time)
    if at != NONE and (nodes[at].value == value or math.isnan(value)):
        return DUPLICATE
    doubted = clock.now >= 0 and time > clock.now + clock.patience
    put(clock, nodes, tag, time, value, HELD if doubted else OPEN)
    return WAITING if doubted else ACCEPTED


@kernel
def _take_out(clock: Records, nodes: Records, tag: Records) -> None:
    """Keep a sensor whose stamps cannot be used from standing at its old value."""
    if not tag.out and tag.latest != NEVER:
        said = tag.said
        put(clock, nodes, tag, tag.latest, LOST, OPEN)
        tag.said = said
    tag.out = 1


@kernel
def _start_again(clock: Records, tags: Records, nodes: Records, log: Records, time: int) -> None:
    """Go back to `time`, and forget what was stamped by the clock that had leapt."""
    went_too_far = clock.closed > time
    go_back(clock, tags, time)
    if went_too_far:
        clock.closed = time - time % clock.period + clock.period if clock.period else time + 1
        clock.start = clock.last_scan = clock.closed - (clock.period or 1)
    for i, tag in enumerate(tags):
        if tag.kind == LAB:
            continue
        keep = NEVER if went_too_far else time + clock.wait
        drop_after(clock, nodes, log, tag, i, keep, TOO_EARLY, OPEN)
        while went_too_far and tag.kept:
            remove(clock, nodes, tag, tag.oldest)
            tag.kept -= 1
        if tag.latest > time + clock.wait:
            tag.latest = tag.stamp = NEVER if tag.head == NONE else nodes[tag.tail].time
        tag.heard, tag.previous = min(tag.heard, time), min(tag.previous, time)
    clock.earliest, clock.present = 0, -1
