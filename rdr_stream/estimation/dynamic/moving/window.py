"""The moving window: the last scans' samples, and the trajectory that was fitted to them.

Node 0 has no samples: it only starts the first link. Each scan adds a node at the time
of its newest sample. Row k of `inner` and its like is for the link that ends at node k.
"""

import math
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.dynamic.moving.collocation import Collocation
from rdr_stream.estimation.dynamic.pace import GAP
from rdr_stream.estimation.sigma import SigmaModel
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant

_ABSURD = 1e6
"""In sigmas."""
_NODE_ARRAYS = ("time", "broken", "nodes", "inner", "excited")
_SAMPLE_ARRAYS = ("node", "sensor", "value", "lag", "level")

_SAMPLED, _INTERVAL, _LAST, _EARLIER, _LEVEL = range(5)


class MovingWindow:
    def __init__(self, plant: Plant, model: Collocation, start: Floats) -> None:
        """`start` is a node to begin from."""
        self._inner, self._period = model.inner, plant.period
        self._sigmas = SigmaModel(plant)
        self.variables = np.array([sensor.variable for sensor in plant.sensors], np.int64)
        self.by_exception = np.array([sensor.by_exception for sensor in plant.sensors])
        self._any_by_exception = bool(self.by_exception.any())
        self._sensors = np.full((len(plant.sensors), 5), math.nan)
        """Each sensor's last sample time, usual interval, last two values and level."""
        self.pace = plant.period or 1.0
        """The usual interval of the quickest sensor."""
        self.time, self.broken = np.full(1, -math.inf), np.ones(1, bool)
        self.nodes, self.inner = start[None].copy(), start[self._inner][None]
        self.excited = np.zeros((1, len(model.constants)), bool)
        """Whether each link says anything about each constant."""
        self.node, self.sensor = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self.value, self.lag = np.zeros(0), np.zeros(0)
        self.level = np.zeros(0)
        """The median of each sample and its neighbours, which a relative sigma follows."""

    @property
    def newest(self) -> Floats:
        return self._sensors[:, _LAST]

    def levels(self) -> Floats:
        """Return the median of each sensor's last three samples."""
        return self._sensors[:, _LEVEL].copy()

    def sigma_at_newest(self) -> Floats:
        model = self._sigmas
        return model.at(self.levels()) if model.relative else model.floor

    def spans(self) -> Floats:
        """Return the length of the link that ends at each node from node 1 on."""
        return np.where(self.broken[1:], self.pace, self.time[1:] - self.time[:-1])

    def sigma(self) -> Floats:
        """Return each sample's sigma."""
        model, sensor = self._sigmas, self.sensor
        if not model.relative:
            return model.floor[sensor]
        relative = model.share[sensor] * np.abs(self.level - model.offset[sensor])
        return np.maximum(model.floor[sensor], relative)

    def has_run_off(self, live: Bools) -> bool:
        """Whether an estimate is absurdly large beside its sensor's level, as after a start on
        absurd readings. No sample could then bring it back."""
        excess = np.abs(self.nodes[-1, self.variables]) - 2 * np.abs(self._sensors[:, _LEVEL])
        if not np.count_nonzero(live & (excess > _ABSURD * self._sigmas.floor)):
            return False
        sigma = self.sigma_at_newest().copy()
        np.maximum.at(sigma, self.sensor, self.sigma())
        return bool((live & (excess > _ABSURD * sigma)).any())

    def append(self, sensors: Ints, times: Floats, values: Floats, live: Bools, at: float) -> bool:
        """Add a scan, whose samples then come last, and return whether the trajectory starts anew.

        `at` is the scan's time if it has no sample.
        """
        before, known, level = self.time.item(-1), self.pace, np.empty(len(values))
        time = max(times.item(-1) if len(times) else at, before + 1e-6)
        pace = _note(sensors, times, values, live, self.by_exception, self._sensors, level)
        timed = pace < math.inf
        broken = len(self.time) == 1 or (timed and time - before > GAP * max(known, pace))
        self.pace = max(pace, self._period or 0.0) if timed else known
        if self._sigmas.relative:
            _revise(self.sensor, self.level, sensors, level)
        if self._any_by_exception:
            # Silence says that the last report still holds.
            held = self.by_exception & live
            held[sensors] = False
            still, first = self.newest[held], times[0] if broken and len(times) else time
            sensors, times = (
                np.r_[np.flatnonzero(held), sensors],
                np.r_[[first] * len(still), times],
            )
            values, level = np.r_[still, values], np.r_[still, level]
        if broken:
            # The trajectory starts at the first samples, and the later ones get a link to lie on.
            first = max(times[0], before + 1e-6) if len(times) else time
            early = times.searchsorted(first, "right")
            self._add(first, sensors[:early], times[:early], values[:early], level[:early])
            self.break_newest_link()
            sensors, times = sensors[early:], times[early:]
            values, level = values[early:], level[early:]
        if len(times) or not broken:
            self._add(time, sensors, times, values, level)
        return broken

    def _add(
        self, time: float, sensors: Ints, times: Floats, values: Floats, level: Floats
    ) -> None:
        lag = np.minimum((time - times) / (time - self.time.item(-1)), 1.0)
        node = self.nodes[-1:]
        inner = node.take(self._inner, 1)
        rows: tuple[Any, ...] = [time], [False], node, inner, self.excited[-1:]
        samples = np.full(len(sensors), len(self.time)), sensors, values, lag, level
        for name, new in zip(_NODE_ARRAYS + _SAMPLE_ARRAYS, rows + samples, strict=True):
            setattr(self, name, np.concatenate((getattr(self, name), new)))

    def drop_oldest(self, count: int) -> None:
        """Make node `count` the new node 0."""
        self._keep(slice(count, None), slice(self.node.searchsorted(count + 1), None))
        self.node = self.node - count

    def drop_newest(self) -> None:
        self._keep(slice(-1), slice(self.node.searchsorted(len(self.time) - 1)))

    def _keep(self, nodes: slice, samples: slice | Ints | Bools) -> None:
        for names, part in ((_NODE_ARRAYS, nodes), (_SAMPLE_ARRAYS, samples)):
            for name in names:
                setattr(self, name, getattr(self, name)[part])

    def forget_oldest(self, steady: Bools) -> None:
        """Drop the oldest scan and all that it told.

        A sensor that is `steady`, and would be left with no sample, keeps its last one.
        """
        first = self.node.searchsorted(2)
        lonely = steady.copy()
        lonely[self.sensor[first:]] = False
        if np.count_nonzero(lonely):
            self.node[:first] += lonely[self.sensor[:first]]
            self._keep(slice(None), np.argsort(self.node, kind="stable"))
        self.drop_oldest(1)
        self.break_first_link()

    def break_first_link(self) -> None:
        """Cut node 1 off from the past. Its samples slide along the link to its end."""
        own = slice(self.node.searchsorted(2))
        if np.count_nonzero(self.lag[own]):
            rise = self.nodes[1] - self.nodes[0]
            self.value[own] += self.lag[own] * rise[self.variables[self.sensor[own]]]
            self.lag[own] = 0.0
        self.broken[:2] = True

    def keep_newest(self, start: Floats, samples: int) -> None:
        """Drop all but the newest scan, which has so many samples, and begin it from `start`."""
        self.node[len(self.node) - samples :] = len(self.time) - 1
        self.drop_oldest(len(self.time) - 2)
        self.nodes, self.inner = np.tile(start, (2, 1)), np.tile(start[self._inner], (2, 1))
        self.broken[0] = True
        self.break_newest_link()

    def break_newest_link(self) -> None:
        """Cut the newest node off from the past, and begin it from its samples."""
        own = slice(self.node.searchsorted(len(self.time) - 1), None)
        self.broken[-1], self.lag[own] = True, 0.0
        self.nodes[-1, self.variables[self.sensor[own]]] = self.value[own]

    def state(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in _NODE_ARRAYS + _SAMPLE_ARRAYS}
        return arrays | {"sensors": self._sensors, "pace": self.pace}

    def restore(self, state: dict[str, Any]) -> None:
        self._sensors, self.pace = state["sensors"], state["pace"]
        for name in _NODE_ARRAYS + _SAMPLE_ARRAYS:
            setattr(self, name, state[name])


@kernel
def _note(
    sensors: Ints, times: Floats, values: Floats, live: Bools, by_exception: Bools,
    records: Floats, level: Floats,
) -> float:  # fmt: skip
    """Set the new samples' levels, and return the least of the live sensors' usual intervals."""
    for a in range(len(sensors)):
        record, value = records[sensors[a]], values[a]
        interval, usual = times[a] - record[_SAMPLED], record[_INTERVAL]
        if not math.isnan(usual):
            interval = usual + (min(interval, 4 * usual) - usual) / 8
        last, earlier, level[a] = record[_LAST], record[_EARLIER], value
        if not (math.isnan(earlier) or by_exception[sensors[a]]):
            level[a] = max(min(last, earlier), min(max(last, earlier), value))
        record[_SAMPLED], record[_INTERVAL] = times[a], interval
        record[_LAST], record[_EARLIER], record[_LEVEL] = value, last, level[a]
    pace = math.inf
    for i in range(len(live)):
        if live[i] and not by_exception[i] and records[i, _INTERVAL] < pace:
            pace = records[i, _INTERVAL]
    return pace


@kernel
def _revise(sensor: Ints, level: Floats, new_sensors: Ints, new_level: Floats) -> None:
    """The median of a sensor's last three samples is the better level for the middle one."""
    for a in range(len(new_sensors)):
        for b in range(len(sensor) - 1, -1, -1):
            if sensor[b] == new_sensors[a]:
                level[b] = new_level[a]
                break
