"""Signals at work: flows that are zero, and sensors that are passed over, while a condition holds.

When a flow starts or stops, what the meters around it read before says nothing of what they read
now. So each begins again from its next sample, and is passed over until that has come.
"""

from typing import Any, NamedTuple

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Records, record
from rdr_stream.engine.engineering.rows import load_rows, store_rows
from rdr_stream.engine.estimator import Scans
from rdr_stream.engine.result import SENSOR_STATES, STATUSES
from rdr_stream.engine.results import Results
from rdr_stream.estimation.interface import OBSERVABLE
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant, entry_columns
from rdr_stream.plant.signals import UNKNOWN

_OFF = SENSOR_STATES.index("off")
_OK, _DEGRADED, _NO_DATA = map(STATUSES.index, ("ok", "degraded", "stale"))
_SENSOR = record("", "waiting holds lab lags")
"""Whether it waits for a fresh sample; reports by exception; is a lab; gives the mean since its
last reading, so that its first sample after a switch is partly of the time before."""


class Switched(NamedTuple):
    zero: Bools
    """[S, the variables with zero_when]."""
    off: Bools
    """[S, n]. The sensor is passed over."""


class Switches:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self.variables = [v for v, variable in enumerate(plant.variables) if variable.zero_when]
        self._tags = [sensor.tag for sensor in plant.sensors]
        self._names = [plant.variables[v].name for v in self.variables]
        self._zero = np.zeros(len(self.variables), record("", "holds"))
        self._sensors = np.zeros(len(plant.sensors), _SENSOR)
        self._describe_sensors()
        measures = np.array([sensor.variable for sensor in plant.sensors])
        self._own = [np.flatnonzero(measures == v) for v in self.variables]
        self._near = [np.flatnonzero(np.isin(measures, _near(plant, v))) for v in self.variables]

    def _describe_sensors(self) -> None:
        sensors, steady = self._plant.sensors, self._plant.dynamics is None
        self._sensors["holds"] = [sensor.by_exception and not sensor.lab for sensor in sensors]
        self._sensors["lab"] = [sensor.lab for sensor in sensors]
        self._sensors["lags"] = [sensor.totaliser and steady for sensor in sensors]

    def steer(self, scans: Scans, newest: Floats) -> tuple[Scans, Floats, Switched]:
        """Take the signals out of the scans and the newest values, and apply them."""
        plant, count = self._plant, len(self._sensors)
        signals, newest = newest[:, count:], newest[:, :count].copy()
        states = np.where((signals == 0) | (signals == 1), signals, UNKNOWN)
        zero = np.zeros((len(states), len(self.variables)), bool)
        off, stirred = np.zeros((2, len(states), count), bool)
        for i, sensor in enumerate(plant.sensors):
            if sensor.out_when:
                off[:, i] = sensor.out_when.holds(states)
        for z, v in enumerate(self.variables):
            condition = plant.variables[v].zero_when
            assert condition
            zero[:, z] = holds = condition.holds(states)
            off[:, self._own[z]] |= holds[:, None]
            changed = holds != np.append(self._zero["holds"][z], holds[:-1])[: len(holds)]
            stirred[:, self._near[z]] |= changed[:, None]
        if len(zero):
            self._zero["holds"] = zero[-1]
        live, resumed = scans.live[:, :count].copy(), scans.resumed[:, :count].copy()
        samples = scans.start, scans.sensors, scans.times, scans.values, scans.blur
        start, sensors, times, values, blur = _pass_over(
            scans.time, samples, newest, self._sensors, stirred, off, live, resumed
        )
        first = len(plant.nodes)
        scans.suspended[:, first : first + len(self.variables)] = ~zero
        scans = Scans(
            scans.time, start, sensors, times, values, live, resumed, scans.suspended, blur
        )
        # A meter that is switched off with its pump is not missing.
        newest[off & np.isinf(newest)] = np.nan
        return scans, newest, Switched(zero, off)

    def mark(self, results: Results, switched: Switched) -> None:
        """Publish exact zeros, and the sensors that were passed over as off."""
        results.states[switched.off] = _OFF
        rows, places = switched.zero.nonzero()
        at = rows, np.array(self.variables, np.int64)[places]
        results.values[at], results.sigmas[at], results.classes[at] = 0.0, 0.0, OBSERVABLE
        heard = (switched.off & ~np.isnan(results.measured)).any(axis=1)
        idle = (results.status == _NO_DATA) & (heard | switched.zero.any(axis=1))
        results.status[idle] = np.where(switched.off[idle].all(axis=1), _OK, _DEGRADED)

    def state(self) -> dict[str, Any]:
        waiting = store_rows(self._sensors[["waiting"]], self._tags)
        return {"zero": store_rows(self._zero, self._names), "sensors": waiting}

    def restore(self, state: dict[str, Any] | None) -> None:
        if state:
            load_rows(state["zero"], self._zero, self._names)
            load_rows(state["sensors"], self._sensors, self._tags)


def _near(plant: Plant, variable: int) -> list[int]:
    """Return the variables whose past a start or stop of this one makes worthless.

    Those in its balances must start again at once. Diagnosis follows the others' moves, and without
    it the whole network starts again. A dynamic plant's estimator needs the past to follow them.
    """
    if plant.dynamics:
        return []
    balances, reached = plant.balances, np.array([variable])
    columns = entry_columns(balances)
    while True:
        rows = balances.indices[np.isin(columns, reached)]
        before, reached = reached, np.union1d(reached, columns[np.isin(balances.indices, rows)])
        if plant.diagnosis or len(reached) == len(before):
            return reached.tolist()


@kernel
def _pass_over(
    time: Floats, samples: tuple[Ints, Ints, Floats, Floats, Floats], newest: Floats,
    table: Records, stirred: Bools, off: Bools, live: Bools, resumed: Bools,
) -> tuple[Ints, Ints, Floats, Floats, Floats]:  # fmt: skip
    """Return the samples to keep, and bring `off`, `live` and `resumed` into line with them."""
    start, sensors, times, values, blur = samples
    count, room = len(table), len(sensors)
    for i in range(count):
        room += len(time) * table[i].holds
    first, who = np.zeros(len(start), np.int64), np.empty(room, np.int64)
    when, read, coarse = np.empty(room), np.empty(room), np.zeros(room)
    last, kept = np.empty(count, np.int64), 0
    for s in range(len(time)):
        last[:] = -1
        for k in range(start[s], start[s + 1]):
            if sensors[k] < count:
                last[sensors[k]] = k
        for i in range(count):
            sensor = table[i]
            if sensor.lab:
                sensor.waiting |= off[s, i] and last[i] >= 0
            elif off[s, i] or stirred[s, i]:
                sensor.waiting = 1 + (sensor.lags and stirred[s, i])
            if sensor.waiting == 2 and last[i] >= 0:
                sensor.waiting, last[i] = 1, -1
        latest = time[s]
        for k in range(start[s], start[s + 1]):
            i = sensors[k]
            if i < count and not off[s, i] and (k == last[i] or not table[i].waiting):
                who[kept], when[kept], read[kept], coarse[kept] = i, times[k], values[k], blur[k]
                latest, kept = max(latest, times[k]), kept + 1
        for i in range(count):
            sensor = table[i]
            if sensor.waiting and live[s, i] and not off[s, i]:
                if last[i] < 0 and sensor.holds:
                    who[kept], when[kept], read[kept] = i, latest, newest[s, i]
                    kept += 1
                elif last[i] < 0:
                    off[s, i] = True
                if not off[s, i]:
                    sensor.waiting, resumed[s, i] = 0, not sensor.lab
            if off[s, i]:
                live[s, i] = resumed[s, i] = False
        first[s + 1] = kept
    return first, who[:kept], when[:kept], read[:kept], coarse[:kept]
