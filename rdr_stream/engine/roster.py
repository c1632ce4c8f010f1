"""Which tags are alive, and what each said last."""

import math
from typing import Any, NamedTuple

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Records, load_columns, record, store_columns
from rdr_stream.engine.clock import NEVER, SECOND, usual_step
from rdr_stream.engine.estimator import Scans
from rdr_stream.jit import kernel
from rdr_stream.plant.model import STALE_INTERVALS, Plant, Sensor

BAD, LOST, UNCERTAIN = math.inf, -math.inf, math.nan
"""What stands for the value of a reading that is not good. A good one is always finite."""

_SETUP = record("scale offset", "stale_after intervals holds lab signal")
_ENTRY = record("newest", "sampled interval fresh scan")
"""A tag's newest good value in the variable's unit, or BAD or LOST if such a reading came after;
the time of its newest good reading; its usual time between good ones; the time from which it
ages, which for a lab result is that of its arrival; and the time of the last scan."""
_FOREVER = 1e11
_NO_SAMPLE, _SAMPLE, _RESUMED = range(3)
"""The last is a sample of a tag that is back from being stale or long bad."""


class Closed(NamedTuple):
    """Closed scans with their readings as they came. Times are whole microseconds."""

    time: Ints
    start: Ints
    """Scan s has the readings from `start[s]` up to `start[s + 1]`, by time and then tag."""
    tags: Ints
    times: Ints
    values: Floats
    """In the tag's own unit, or BAD, LOST or UNCERTAIN."""


def tracked(plant: Plant) -> list[Sensor]:
    """Return the sensors, and then each signal as a sensor that reports by exception."""
    return [
        *plant.sensors,
        *(
            Sensor(
                s.tag, -1, 0.0, stale_after=s.stale_after, by_exception=True,
                stale_adapts=s.stale_adapts,
            )
            for s in plant.signals
        ),
    ]  # fmt: skip


def stale_after(sensor: Sensor) -> int:
    return round(min(sensor.stale_after, _FOREVER) * SECOND)


class Roster:
    def __init__(self, plant: Plant) -> None:
        setups = [
            (
                s.scale, s.offset, stale_after(s), STALE_INTERVALS * s.stale_adapts,
                s.by_exception and not s.lab, s.lab, s.variable < 0,
            )
            for s in tracked(plant)
        ]  # fmt: skip
        self._setups = np.array(setups, _SETUP)
        self._entries = np.array([(LOST, NEVER, 0, NEVER, NEVER)] * len(setups), _ENTRY)
        self.newest: Floats = self._entries["newest"]
        self._nodes = len(plant.nodes)

    def admit(self, closed: Closed) -> tuple[Scans, Floats]:
        """Keep the good samples of the live tags.

        Also return each tag's newest value at each scan: BAD or LOST while it is not live.
        """
        *columns, newest = _admit(*closed, self._setups, self._entries)
        suspended, blur = np.zeros((len(newest), self._nodes), bool), np.zeros(len(columns[2]))
        return Scans._make([*columns, suspended, blur]), newest

    def state(self) -> dict[str, Any]:
        return store_columns(self._entries)

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        load_columns(state, self._entries, moved)


@kernel
def _admit(
    time: Ints, start: Ints, tags: Ints, times: Ints, values: Floats, setups: Records,
    entries: Records,
) -> tuple[Floats, Ints, Ints, Floats, Floats, Bools, Bools, Floats]:  # fmt: skip
    shape = len(time), len(entries)
    live, resumed, newest = np.empty(shape, np.bool_), np.empty(shape, np.bool_), np.empty(shape)
    scan_seconds, first = np.empty(len(time)), np.empty(len(start), np.int64)
    sensors, seconds, good = np.empty(len(tags), np.int64), np.empty(len(tags)), np.empty(len(tags))
    usable = np.empty(len(tags), np.bool_)
    first[0] = kept = 0
    for s in range(len(time)):
        for i in range(len(entries)):
            entry, resumed[s, i] = entries[i], False
            if time[s] < entry.scan:
                # A clock that had leapt ahead is back, and the estimator starts again.
                entry.sampled, entry.interval, entry.fresh = NEVER, 0, time[s]
                entry.newest = entry.newest if setups[i].signal else LOST
            entry.scan = time[s]
        for k in range(start[s], start[s + 1]):
            verdict = _note(entries[tags[k]], setups[tags[k]], time[s], times[k], values[k])
            resumed[s, tags[k]] |= verdict == _RESUMED
            usable[k] = verdict != _NO_SAMPLE
        for i in range(len(entries)):
            entry = entries[i]
            patience = max(setups[i].stale_after, setups[i].intervals * entry.interval)
            live[s, i] = math.isfinite(entry.newest) and time[s] - entry.fresh <= patience
            newest[s, i] = entry.newest if live[s, i] or entry.newest == BAD else LOST
        for k in range(start[s], start[s + 1]):
            if usable[k] and live[s, tags[k]]:
                setup = setups[tags[k]]
                sensors[kept], seconds[kept] = tags[k], times[k] / SECOND
                good[kept] = values[k] * setup.scale + setup.offset
                kept += 1
        scan_seconds[s], first[s + 1] = time[s] / SECOND, kept
    return scan_seconds, first, sensors[:kept], seconds[:kept], good[:kept], live, resumed, newest


@kernel
def _note(entry: Records, setup: Records, scan: int, time: int, value: float) -> int:
    """Enter a reading, and tell what it is to the estimator."""
    if setup.lab and time < entry.sampled:
        # An older assay is passed on with its time, but is not what the lab said last.
        return _SAMPLE if math.isfinite(value) else _NO_SAMPLE
    if not math.isfinite(value):
        entry.newest = entry.newest if math.isnan(value) else value
        return _NO_SAMPLE
    value, verdict = value * setup.scale + setup.offset, _SAMPLE
    if entry.sampled != NEVER:
        gap, usual = time - entry.sampled, entry.interval
        entry.interval = usual_step(usual, gap) if gap > 0 else usual
        stale = gap > max(setup.stale_after, setup.intervals * entry.interval)
        if stale or (math.isinf(entry.newest) and gap > STALE_INTERVALS * usual):
            verdict = _RESUMED
        elif setup.holds and value == entry.newest:
            # Saying it again keeps it fresh, but is no more evidence.
            verdict = _NO_SAMPLE
    entry.sampled, entry.newest = time, value
    entry.fresh = max(time, scan) if setup.lab else time
    return verdict
