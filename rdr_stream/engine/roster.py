"""Which sensors are alive, and what each said last."""

import math
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, copy_rows
from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.estimator import Scan
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant

BAD, LOST, UNCERTAIN = math.inf, -math.inf, math.nan
"""What stands for the value of a reading that is not good. A good one is always finite."""

_NEVER = -(2**62)


class Roster:
    def __init__(self, plant: Plant) -> None:
        sensors = plant.sensors
        self.stale_after = np.array([min(s.stale_after, 1e11) * SECOND for s in sensors], np.int64)
        self._scale = np.array([s.scale for s in sensors], float)
        self._offset = np.array([s.offset for s in sensors], float)
        self.heard = np.full(len(sensors), _NEVER)
        """The time of each sensor's newest reading, of any quality, in a closed scan."""
        self.sampled = np.full(len(sensors), _NEVER)
        """The time of its newest good one."""
        self.newest = np.full(len(sensors), LOST)
        """That reading's value in the variable's unit, or BAD or LOST if such a one came after."""
        self.live: Bools = np.zeros(len(sensors), bool)

    def admit(self, time: int, sensors: Ints, times: Ints, values: Floats) -> Scan:
        """Take the readings of a closed scan, and keep the good samples of the live sensors."""
        sensors, seconds, values = _admit(
            time, sensors, times, values, self._scale, self._offset, self.stale_after,
            self.heard, self.sampled, self.newest, self.live,
        )  # fmt: skip
        return Scan(time / SECOND, sensors, seconds, values, self.live)

    def reporting(self, time: int, start: int) -> Bools:
        """Tell the sensors that are not yet stale at `time`, bad ones too."""
        return np.maximum(self.heard, start) + self.stale_after >= time

    def state(self) -> dict[str, Any]:
        return {"heard": self.heard, "sampled": self.sampled, "newest": self.newest}

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        for name, array in self.state().items():
            copy_rows(state[name], array, moved)


@kernel
def _admit(
    time: int,
    sensors: Ints,
    times: Ints,
    values: Floats,
    scale: Floats,
    offset: Floats,
    stale_after: Ints,
    heard: Ints,
    sampled: Ints,
    newest: Floats,
    live: Bools,
) -> tuple[Ints, Floats, Floats]:
    for k in range(len(sensors)):
        i = sensors[k]
        heard[i] = max(heard[i], times[k])
        if math.isfinite(values[k]):
            values[k] = values[k] * scale[i] + offset[i]
            sampled[i] = times[k]
        if not math.isnan(values[k]):
            newest[i] = values[k]
    for i in range(len(live)):
        live[i] = math.isfinite(newest[i]) and time - sampled[i] <= stale_after[i]
    kept = 0
    good_sensors, seconds = np.empty(len(sensors), np.int64), np.empty(len(sensors))
    for k in range(len(sensors)):
        if math.isfinite(values[k]) and live[sensors[k]]:
            good_sensors[kept], seconds[kept] = sensors[k], times[k] / SECOND
            values[kept] = values[k]
            kept += 1
    return good_sensors[:kept], seconds[:kept], values[:kept]
