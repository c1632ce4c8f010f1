"""When each scan is sent. No reading is ever stamped later than the clock."""

import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import takewhile

import numpy as np

from rdr_sim.simulation import START
from rdr_sim.truth import Truths
from rdr_stream.errors import InputError
from rdr_stream.times import format_time, parse_time


def first_time(start: str | None, speed: float | None, duration: float) -> float:
    """Choose the first scan's time. With no `speed`, all of `duration` must lie in the past."""
    now = time.time()
    latest = now if speed else now - duration
    if latest < 0:
        raise InputError("--scans: so many scans would begin before 1970. Ask for fewer.")
    if start is None:
        return now if speed and speed <= 1 else min(START, latest)
    if start == "now":
        # A replay that outruns the clock starts early enough to end at the present.
        return max(now - duration * (1 - 1 / speed), 0.0) if speed and speed > 1 else latest
    try:
        chosen = parse_time(start)
    except ValueError as error:
        raise InputError(f"--start: {error}. Write it like 2025-03-01T08:00:00Z, or now.") from None
    if chosen > latest:
        raise InputError(
            f"--start: readings would be stamped in the future. Start at {format_time(int(latest))}"
            " or before."
        )
    return chosen


def unpaced(blocks: Iterable[Truths], stop: threading.Event) -> Iterator[Truths]:
    return takewhile(lambda _: not stop.is_set(), blocks)


def paced(blocks: Iterable[Truths], speed: float, stop: threading.Event) -> Iterator[Truths]:
    """Yield each scan when it is due. A fast replay slows down as it catches up with the clock."""
    began, first = time.monotonic(), None
    for scan in (block.take(np.array([row])) for block in blocks for row in range(len(block))):
        stamp = scan.times.item(0)
        first = stamp if first is None else first
        wait = max(began + (stamp - first) / speed - time.monotonic(), stamp - time.time())
        if stop.wait(min(wait, threading.TIMEOUT_MAX)):
            return
        yield scan


@contextmanager
def stopping() -> Iterator[threading.Event]:
    """Let Ctrl-C or SIGTERM end a replay between scans. A second one acts at once."""
    stop = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield stop
        return

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def on_signal(*_: object) -> None:
        restore()
        # Setting it here could deadlock: the interrupted code may hold the event's lock.
        threading.Thread(target=stop.set).start()

    before = {each: signal.signal(each, on_signal) for each in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        restore()
