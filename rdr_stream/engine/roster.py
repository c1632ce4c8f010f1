"""Which tags are alive, and what each said last."""

import math
from typing import Any, NamedTuple

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Records, copy_rows, record, words
from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.estimator import Scans
from rdr_stream.jit import kernel
from rdr_stream.plant.model import STALE_INTERVALS, Plant

BAD, LOST, UNCERTAIN = math.inf, -math.inf, math.nan
"""What stands for the value of a reading that is not good. A good one is always finite."""

_NEVER = -(2**62)
_SETUP = record("scale offset", "stale_after intervals")
_ENTRY = record("newest", "heard sampled interval")
"""A sensor's newest good value in the variable's unit, or BAD or LOST if such a reading came after;
the times of its newest reading and of its newest good one; its usual time between good ones."""


class Closed(NamedTuple):
    """Closed scans with their readings as they came. Times are whole microseconds."""

    time: Ints
    start: Ints
    """Scan s has the readings from `start[s]` up to `start[s + 1]`, by time and then tag."""
    tags: Ints
    times: Ints
    values: Floats
    """In the tag's own unit, or BAD, LOST or UNCERTAIN."""


class Roster:
    def __init__(self, plant: Plant) -> None:
        self._setups = np.array(
            [
                (
                    s.scale,
                    s.offset,
                    min(s.stale_after, 1e11) * SECOND,
                    STALE_INTERVALS * s.stale_adapts,
                )
                for s in plant.sensors
            ],
            _SETUP,
        )
        self._entries = np.array([(LOST, _NEVER, _NEVER, 0)] * len(plant.sensors), _ENTRY)
        self.heard: Ints = self._entries["heard"]
        self.newest: Floats = self._entries["newest"]
        self._nodes = len(plant.nodes)

    @property
    def stale_after(self) -> Ints:
        setups = self._setups
        return np.maximum(setups["stale_after"], setups["intervals"] * self._entries["interval"])

    def admit(self, closed: Closed) -> tuple[Scans, Floats]:
        """Keep the good samples of the live tags.

        Also return each tag's newest value at each scan: BAD or LOST while it is not live.
        """
        *columns, newest = _admit(*closed, self._setups, self._entries)
        suspended, blur = np.zeros((len(newest), self._nodes), bool), np.zeros(len(columns[2]))
        return Scans._make([*columns, suspended, blur]), newest

    def reporting(self, time: int, start: int) -> Bools:
        """Tell the sensors that are not yet stale at `time`, bad ones too."""
        return np.maximum(self.heard, start) + self.stale_after >= time

    def state(self) -> dict[str, Any]:
        return {"entries": words(self._entries)}

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        copy_rows(state["entries"], words(self._entries), moved)


@kernel
def _admit(
    time: Ints, start: Ints, tags: Ints, times: Ints, values: Floats, setups: Records,
    entries: Records,
) -> tuple[Floats, Ints, Ints, Floats, Floats, Bools, Bools, Floats]:  # fmt: skip
    shape = len(time), len(entries)
    live, resumed, newest = np.empty(shape, np.bool_), np.empty(shape, np.bool_), np.empty(shape)
    scan_seconds, first = np.empty(len(time)), np.empty(len(start), np.int64)
    sensors, seconds, good = np.empty(len(tags), np.int64), np.empty(len(tags)), np.empty(len(tags))
    first[0] = kept = 0
    for s in range(len(time)):
        for i in range(len(entries)):
            resumed[s, i] = False
        for k in range(start[s], start[s + 1]):
            if _note(entries[tags[k]], setups[tags[k]], times[k], values[k]):
                resumed[s, tags[k]] = True
        for i in range(len(entries)):
            entry = entries[i]
            patience = max(setups[i].stale_after, setups[i].intervals * entry.interval)
            live[s, i] = math.isfinite(entry.newest) and time[s] - entry.sampled <= patience
            newest[s, i] = entry.newest if live[s, i] or entry.newest == BAD else LOST
        for k in range(start[s], start[s + 1]):
            if math.isfinite(values[k]) and live[s, tags[k]]:
                setup = setups[tags[k]]
                sensors[kept], seconds[kept] = tags[k], times[k] / SECOND
                good[kept] = values[k] * setup.scale + setup.offset
                kept += 1
        scan_seconds[s], first[s + 1] = time[s] / SECOND, kept
    return scan_seconds, first, sensors[:kept], seconds[:kept], good[:kept], live, resumed, newest


@kernel
def _note(entry: Records, setup: Records, time: int, value: float) -> bool:
    """Enter a reading, and tell whether its tag is back from being stale or long bad."""
    entry.heard = max(entry.heard, time)
    back = False
    if math.isfinite(value):
        if entry.sampled != _NEVER:
            gap, usual = time - entry.sampled, entry.interval
            # It grows by degrees, so that one outage is not taken for the sensor's habit.
            entry.interval = usual + (min(gap, 4 * usual) - usual) // 4 if usual else gap
            stale = gap > max(setup.stale_after, setup.intervals * entry.interval)
            back = stale or (math.isinf(entry.newest) and gap > STALE_INTERVALS * usual)
        entry.sampled, entry.newest = time, value * setup.scale + setup.offset
    elif not math.isnan(value):
        entry.newest = value
    return back
