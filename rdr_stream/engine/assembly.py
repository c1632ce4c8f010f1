"""Scan assembly: readings in any order in, scans in time order out.

Invariants:
- A scan's content depends on which readings came in time for it, never on their order.
- Every time below `_closed` belongs to a closed scan, and no open moment lies below it.
- Only times that have readings make scans, so a gap in the data costs nothing.

Times are whole microseconds. A moment is the readings that share one timestamp, by sensor.
"""

import heapq
import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rdr_stream.arrays import Ints
from rdr_stream.engine.clock import SECOND, EventClock
from rdr_stream.engine.reading import Outcome
from rdr_stream.engine.roster import Closed, Roster
from rdr_stream.plant.model import Plant

Moment = dict[int, float]
Settle = Callable[[int, int, float, Outcome], None]

_REMEMBERED_SCANS = 16
"""How far back a redelivered sample is told from a late one. Neither changes a result."""


class Assembler:
    def __init__(self, plant: Plant, roster: Roster, settle: Settle) -> None:
        """`settle` hears what became of each reading that `add` held back."""
        self._roster = roster
        self._settle = settle
        self.period = round(plant.period * SECOND) if plant.period else None
        self._grace = round(plant.grace * SECOND)
        self.wait = (self.period or 0) + self._grace
        """How far the clock must pass a scan's time to close it."""
        patience = max(int(roster.stale_after.min()), 4 * self.wait)
        self.clock = EventClock(len(plant.sensors), self.period, self._grace, patience)
        self.moments: dict[int, Moment] = {}
        self.last_scan = -1
        self.awaited: frozenset[int] = frozenset(() if self.period else range(len(plant.sensors)))
        """Without a period, a scan is complete once these sensors have reported."""
        self._times: list[int] = []
        self._held: dict[int, list[tuple[int, float]]] = {}
        self._carried: list[tuple[int, int, float]] = []
        self._start = -1
        self._closed = 0
        self._checked = -1
        self._recent: deque[tuple[Ints, Ints]] = deque(maxlen=_REMEMBERED_SCANS)
        self._all_live = False

    def add(self, sensor: int, time: int, value: float) -> Outcome | None:
        """Take a reading, or hold it back (None) until the clock shows whether its time is true."""
        if time < self._closed:
            return self._add_late(sensor, time, value)
        clock = self.clock
        before, contradicted = clock.now, clock.contradicted(sensor)
        clock.observe(sensor, time)
        far = clock.now < 0 or time > clock.now + clock.patience
        if self._held and clock.now != before:
            for waiting in list(self._held):
                self._sort_out(waiting, disproved=False)
        if sensor in self._held and (contradicted or not far):
            self._sort_out(sensor, disproved=True)
        if far:
            self._held.setdefault(sensor, []).append((time, value))
            return None
        return self._place(sensor, time, value)

    def _place(self, sensor: int, time: int, value: float) -> Outcome:
        moment = self.moments.get(time)
        if moment is None:
            moment = self.moments[time] = {}
            heapq.heappush(self._times, time)
        # Sources often mark a value bad without giving it a new time.
        if sensor in moment and not (math.isinf(value) and math.isfinite(moment[sensor])):
            return "duplicate"
        moment[sensor] = value
        return "accepted" if math.isfinite(value) else "bad_quality"

    def _add_late(self, sensor: int, time: int, value: float) -> Outcome:
        heard = self._roster.heard[sensor]
        if time >= heard and math.isinf(value):
            self._carried = [entry for entry in self._carried if entry[1] != sensor]
            self._carried.append((time, sensor, value))
            return "bad_quality"
        if time <= heard:
            seen = time == heard or any(
                times[0] <= time <= times[-1] and ((times == time) & (sensors == sensor)).any()
                for sensors, times in self._recent
            )
            return "duplicate" if seen else "late"
        if self.awaited and time == self.last_scan and sensor not in self.awaited:
            # The scan did not wait for a sensor that was stale. Its sample joins the next one.
            if any(entry[:2] == (time, sensor) for entry in self._carried):
                return "duplicate"
            self._carried.append((time, sensor, value))
            return "accepted" if math.isfinite(value) else "bad_quality"
        self.clock.observe_late(sensor, time)
        return "late"

    def _sort_out(self, sensor: int, disproved: bool) -> None:
        """Place a sensor's held readings that the clock has neared. If disproved, drop the rest."""
        horizon = self.clock.now + self.clock.patience
        for time, value in self._held.pop(sensor):
            if time <= horizon:
                outcome = self._place(sensor, time, value) if time >= self._closed else "late"
                self._settle(sensor, time, value, outcome)
            elif disproved:
                self._settle(sensor, time, value, "future")
            else:
                self._held.setdefault(sensor, []).append((time, value))

    def due(self) -> Iterator[Closed]:
        """Close the scans that the clock has passed, or that are complete.

        A scan that opens behind the clock stays open until that moves again. If it closed at once,
        one tag that runs a little ahead would make all but the first of the others late.
        """
        moved, self._checked = self.clock.now != self._checked, self.clock.now
        while self._times:
            time = self._times[0]
            if self.period:
                time -= time % self.period
            passed = moved and self.clock.now >= time + max(self.wait, 1)
            if not passed and not (self.clock.now >= time and self._complete(time)):
                return
            yield self._close(time)

    def drain(self, final: bool) -> Iterator[Closed]:
        """Close every scan up to the clock, without waiting. If `final`, leave nothing behind."""
        clock = self.clock
        clock.believe(everyone=final)
        for sensor in list(self._held) if clock.now >= 0 else ():
            self._sort_out(sensor, disproved=final)
        while self._times and (final or self._times[0] <= clock.now + clock.quiet - self.wait):
            time = self._times[0]
            yield self._close(time - time % self.period if self.period else time)

    def _complete(self, time: int) -> bool:
        return bool(self.awaited) and self.moments[time].keys() >= self.awaited

    def _close(self, scan_time: int) -> Closed:
        carried, self._carried = sorted(self._carried), []
        if self.awaited and self._complete(scan_time):
            # Whether a returning sensor beat the scan's last awaited one must make no difference.
            moment = self.moments[scan_time]
            self._carried = [(scan_time, i, moment.pop(i)) for i in moment.keys() - self.awaited]
        times = [time for time, _, _ in carried]
        sensors = [sensor for _, sensor, _ in carried]
        values = [value for _, _, value in carried]
        self._closed = scan_time + (self.period or 1)
        while self._times and self._times[0] < self._closed:
            time = heapq.heappop(self._times)
            moment = self.moments.pop(time)
            order = sorted(moment)
            sensors += order
            times += [time] * len(order)
            values += map(moment.__getitem__, order)
        readings = np.array(sensors, np.int64), np.array(times, np.int64)
        self._recent.append(readings)
        self.last_scan = scan_time
        if self._start < 0:
            self._start = scan_time
        start = np.array([0, len(times)])
        scan = Closed(np.array([scan_time]), start, *readings, np.array(values, float))
        all_live = bool(self._roster.admit(scan)[0].live.all())
        if not (all_live and self._all_live):
            self._count_reporting()
        self._all_live = all_live
        return scan

    def _count_reporting(self) -> None:
        reporting = self._roster.reporting(self.last_scan, self._start)
        self.clock.voters = int(np.count_nonzero(reporting))
        if not self.period:
            self.awaited = frozenset(np.flatnonzero(reporting).tolist())

    def state(self) -> dict[str, Any]:
        return {
            "clock": self.clock.state(),
            "moments": self.moments,
            "held": self._held,
            "carried": self._carried,
            "start": self._start,
            "closed": self._closed,
            "checked": self._checked,
            "last_scan": self.last_scan,
        }

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        """`moved` gives the present index of each stored sensor that the plant still has."""
        self.clock.restore(state["clock"], moved)
        for time, stored in state["moments"].items():
            if moment := {moved[old]: value for old, value in stored.items() if old in moved}:
                self.moments[time] = moment
        self._times = sorted(self.moments)
        self._held = {
            moved[old]: [(time, value) for time, value in held]
            for old, held in state["held"].items()
            if old in moved
        }
        self._carried = [(t, moved[old], v) for t, old, v in state["carried"] if old in moved]
        self._start, self._closed = state["start"], state["closed"]
        self._checked, self.last_scan = state["checked"], state["last_scan"]
        self._count_reporting()
