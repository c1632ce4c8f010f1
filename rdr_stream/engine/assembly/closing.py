"""When a scan closes, and what leaves with it."""

import math

from rdr_stream.arrays import Records
from rdr_stream.engine.assembly.queues import (
    AHEAD,
    NO_CAUSE,
    TOO_EARLY,
    drop_after,
    forget,
    settle,
    write,
)
from rdr_stream.engine.assembly.stamps import follow_jump
from rdr_stream.engine.assembly.state import (
    BY_EXCEPTION,
    FAR,
    HELD,
    LAB,
    NONE,
    READING,
    SAMPLED,
    SCAN,
    SIGNAL,
)
from rdr_stream.engine.clock import NEVER, believe, usual_step
from rdr_stream.jit import kernel

JUST_AFTER = 1000
"""Without a period, how long after the last scan one comes that no reading's time has made."""


@kernel
def may_be_due(clock: Records) -> bool:
    complete = clock.awaited > 0 and (clock.present < 0 or clock.present == clock.awaited)
    return clock.now != clock.checked or (complete and clock.now >= clock.earliest)


@kernel
def is_due(clock: Records) -> bool:
    """Tell whether `close_due` has anything to do."""
    if clock.now < clock.earliest:
        return False
    passed = clock.now >= _scan_of(clock, clock.earliest) + max(clock.wait, 1)
    return clock.present < 0 or _complete(clock) or (passed and clock.now != clock.checked)


@kernel
def close_due(clock: Records, tags: Records, nodes: Records, log: Records) -> None:
    """Close the scans that the clock has passed, or that are complete.

    A scan that opens behind the clock stays open until that moves again. If it closed at once, one
    tag that runs a little ahead would make all but the first of the others late.
    """
    while is_due(clock):
        if clock.present < 0:
            survey(clock, tags, nodes)
        else:
            _close(clock, tags, nodes, log, _scan_of(clock, clock.earliest))
    clock.checked = clock.now


@kernel
def drain(clock: Records, tags: Records, nodes: Records, log: Records, final: bool) -> None:
    """Close every scan up to the clock, without waiting. If `final`, leave nothing behind."""
    before = clock.now
    believe(clock, tags, final)
    if clock.now != before:
        follow_jump(clock, tags, nodes, before < 0)
    until = clock.now + min(clock.quiet - clock.wait, clock.patience) if clock.now >= 0 else -1
    if final:
        until = FAR - 1
        for i, tag in enumerate(tags):
            doubted, cause = (0, AHEAD) if tag.out else (clock.patience, TOO_EARLY)
            drop_after(clock, nodes, log, tag, i, clock.now + doubted, cause, HELD)
    survey(clock, tags, nodes)
    while True:
        time = (
            _next_assay(clock, tags, nodes) if final and clock.earliest == FAR else clock.earliest
        )
        if time > until:
            return
        _close(clock, tags, nodes, log, _scan_of(clock, time))


@kernel
def _next_assay(clock: Records, tags: Records, nodes: Records) -> int:
    """Return the time of the scan that a lab result needs, when no other is left to join."""
    time = FAR
    for tag in tags:
        if tag.lab and tag.head != NONE:
            time = min(time, nodes[tag.head].time)
    return time if time >= clock.closed else clock.closed + (0 if clock.period else JUST_AFTER - 1)


@kernel
def _scan_of(clock: Records, time: int) -> int:
    """Only after the plant's period was edited can a scan's start be closed already."""
    start = time - time % clock.period if clock.period else time
    return start if start > clock.last_scan else clock.closed


@kernel
def _complete(clock: Records) -> bool:
    return clock.awaited > 0 and clock.present == clock.awaited


@kernel
def _close(clock: Records, tags: Records, nodes: Records, log: Records, time: int) -> None:
    complete = _complete(clock)
    length = clock.period or 1
    clock.closed, clock.last_scan = time - time % length + length, time
    if clock.start < 0:
        clock.start = time
    for i in range(len(tags)):
        tag = tags[i]
        # Whether a returning sensor beat the scan's last awaited one must make no difference.
        end = time if complete and not tag.awaited and tag.kind != LAB else clock.closed
        while tag.head != NONE and nodes[tag.head].time < end:
            node = nodes[tag.head]
            if node.state == HELD:
                settle(clock, tag, node)
            node.state, tag.head = clock.scans, node.after
            tag.kept += 1
            when = node.time
            if tag.kind in (BY_EXCEPTION, SIGNAL) and when < time:
                # What it said last still holds at the start of this scan.
                after = tag.head != NONE and nodes[tag.head].time <= min(time, end - 1)
                if after and not math.isnan(nodes[tag.head].value):
                    continue
                when = time
            write(clock, log, READING, NO_CAUSE, i, when, node.value, NONE)
            if when > tag.heard:
                if tag.heard != NEVER:
                    tag.interval = usual_step(tag.interval, when - tag.heard)
                tag.heard = when
        forget(clock, nodes, tag)
        patience = max(tag.stale_after, tag.intervals * tag.interval)
        tag.silent, tag.excused = max(tag.heard, clock.start) + patience < time, tag.out
    clock.scans += 1
    write(clock, log, SCAN, NO_CAUSE, NONE, time, 0.0, NONE)
    count_reporting(clock, tags)
    survey(clock, tags, nodes)


@kernel
def count_reporting(clock: Records, tags: Records) -> None:
    """Count the sensors that are not yet stale, bad ones too: they vote, and scans wait for them.

    A stamp by exception may be old and still right, so the others must be able to do without it.
    """
    sampling = holding = clock.awaited = 0
    for tag in tags:
        reporting = not tag.silent
        sampling += reporting and tag.kind == SAMPLED
        holding += reporting and tag.kind == BY_EXCEPTION
        # A signal's change must not miss the scan that shares its stamp.
        wanted = tag.kind == SIGNAL or (reporting and tag.kind != LAB and not tag.excused)
        tag.awaited = 1 if wanted and not clock.period else 0
        clock.awaited += tag.awaited
    clock.voters, clock.reporting = sampling or holding, sampling + holding
    for tag in tags:
        if tag.kind == BY_EXCEPTION:
            tag.votes = 0 if sampling else 1
        else:
            tag.votes = 1 if tag.kind == SAMPLED else -1


@kernel
def survey(clock: Records, tags: Records, nodes: Records) -> None:
    """Find the first time that makes a scan, and the awaited tags that have a reading at it."""
    earliest, present = FAR, 0
    for tag in tags:
        if tag.kind <= BY_EXCEPTION:
            time = _first_open(nodes, tag, clock.closed)
            if time < earliest:
                earliest, present = time, 0
            present += tag.awaited and time == earliest
    for i in range(len(tags) - clock.signals, len(tags)):
        present += tags[i].awaited and _first_open(nodes, tags[i], earliest) == earliest
    clock.earliest, clock.present = earliest, present if earliest < FAR else 0


@kernel
def _first_open(nodes: Records, tag: Records, since: int) -> int:
    at = tag.head
    while at != NONE and nodes[at].time < since:
        at = nodes[at].after
    return FAR if at == NONE else nodes[at].time
