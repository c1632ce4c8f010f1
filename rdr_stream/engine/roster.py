"""Which sensors are alive, and what each said last."""

import math
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Records, copy_rows, record, words
from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.estimator import Scan
from rdr_stream.jit import kernel
from rdr_stream.plant.model import STALE_INTERVALS, Plant

BAD, LOST, UNCERTAIN = math.inf, -math.inf, math.nan
"""What stands for the value of a reading that is not good. A good one is always finite."""

_NEVER = -(2**62)
_SETUP = record("scale offset", "stale_after intervals")
_ENTRY = record("newest", "heard sampled interval")
"""A sensor's newest good value in the variable's unit, or BAD or LOST if such a reading came after;
the times of its newest reading and of its newest good one; its usual time between good ones."""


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
        self._live: Bools = np.zeros(len(plant.sensors), bool)

    @property
    def stale_after(self) -> Ints:
        setups = self._setups
        return np.maximum(setups["stale_after"], setups["intervals"] * self._entries["interval"])

    def admit(self, time: int, sensors: Ints, times: Ints, values: Floats) -> Scan:
        """Take the readings of a closed scan, and keep the good samples of the live sensors."""
        samples = _admit(time, sensors, times, values, self._setups, self._entries, self._live)
        return Scan(time / SECOND, *samples[:3], self._live, *samples[3:])

    def reporting(self, time: int, start: int) -> Bools:
        """Tell the sensors that are not yet stale at `time`, bad ones too."""
        return np.maximum(self.heard, start) + self.stale_after >= time

    def state(self) -> dict[str, Any]:
        return {"entries": words(self._entries)}

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        copy_rows(state["entries"], words(self._entries), moved)


@kernel
def _admit(
    time: int, sensors: Ints, times: Ints, values: Floats, setups: Records, entries: Records,
    live: Bools,
) -> tuple[Ints, Floats, Floats, Ints, int]:  # fmt: skip
    resumed, resuming = np.empty(len(sensors), np.int64), 0
    for k in range(len(sensors)):
        entry, setup = entries[sensors[k]], setups[sensors[k]]
        entry.heard = max(entry.heard, times[k])
        if math.isfinite(values[k]):
            values[k] = values[k] * setup.scale + setup.offset
            if entry.sampled != _NEVER:
                gap, usual = times[k] - entry.sampled, entry.interval
                # It grows by degrees, so that one outage is not taken for the sensor's habit.
                entry.interval = usual + (min(gap, 4 * usual) - usual) // 4 if usual else gap
                stale = gap > max(setup.stale_after, setup.intervals * entry.interval)
                if stale or (math.isinf(entry.newest) and gap > STALE_INTERVALS * usual):
                    resumed[resuming] = sensors[k]
                    resuming += 1
            entry.sampled = times[k]
        if not math.isnan(values[k]):
            entry.newest = values[k]
    out = 0
    for i in range(len(live)):
        entry = entries[i]
        patience = max(setups[i].stale_after, setups[i].intervals * entry.interval)
        live[i] = math.isfinite(entry.newest) and time - entry.sampled <= patience
        out += not live[i]
    kept = 0
    good_sensors, seconds = np.empty(len(sensors), np.int64), np.empty(len(sensors))
    for k in range(len(sensors)):
        if math.isfinite(values[k]) and live[sensors[k]]:
            good_sensors[kept], seconds[kept] = sensors[k], times[k] / SECOND
            values[kept] = values[k]
            kept += 1
    return good_sensors[:kept], seconds[:kept], values[:kept], resumed[:resuming], out
