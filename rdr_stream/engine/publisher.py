"""Turns a block's estimates into its results, and notices the faults that start and end."""

import math
from itertools import groupby
from typing import Any

import msgspec
import numpy as np

from rdr_stream.arrays import Bools, Codes, Floats, Ints
from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.estimator import Estimates, Scans
from rdr_stream.engine.result import FAULT_KINDS, SENSOR_STATES, STATUSES, Event, Fault
from rdr_stream.engine.results import Names, Results
from rdr_stream.engine.roster import BAD
from rdr_stream.estimation.interface import UNOBSERVABLE
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant
from rdr_stream.times import format_time

_WARMING_UP, _OK, _DEGRADED, _NO_DATA, _FAILED = range(len(STATUSES))
_FINE, _OUTLIER, _BIAS, _BAD, _STALE = map(
    SENSOR_STATES.index, ("ok", "outlier", "bias", "bad", "stale")
)
_LEAK = FAULT_KINDS.index("leak")


class Publisher:
    def __init__(self, plant: Plant) -> None:
        tags = [sensor.tag for sensor in plant.sensors]
        self._names = Names(plant.name, [variable.name for variable in plant.variables], tags)
        self._causes = tags + [node.name for node in plant.nodes]
        self._causes += plant.dynamics.names if plant.dynamics else ()
        self.seq = 0
        self._faults: list[Fault] = []
        self._rows: list[bytes] = []
        """The rows that made `_faults`, by which a block knows them for its predecessor's."""

    def publish(self, time: Ints, scans: Scans, newest: Floats, found: Estimates) -> Results:
        """`newest` is BAD or LOST for a sensor that is out. It and `found` become the results."""
        count = len(time)
        status, states = np.zeros(count, np.int8), np.zeros(newest.shape, np.int8)
        for s in found.failures:
            status[s] = _FAILED
        _judge_scans(
            scans.live, newest, found.warm, found.values, found.sigmas, found.classes,
            found.statistic, found.dof, status,
        )  # fmt: skip
        if not scans.live.all():
            _blank_sensors(~scans.live, newest, found, states)
        outliers = _gather_outliers(
            scans.start, scans.sensors, scans.times, scans.values, found.residuals, found.outliers,
            states,
        )  # fmt: skip
        results = Results(
            self._names, self.seq, time, status, found.failures, found.steady,
            found.values, found.sigmas, found.classes,
            newest, found.locations, states, found.offsets, found.offset_sigmas, found.widenings,
            found.statistic, found.dof, *outliers,
            [[]], np.zeros(count, np.int64), np.zeros(count + 1, np.int64), found.fault_size, {},
        )  # fmt: skip
        if count and (self._faults or len(found.fault_scan)):
            self._add_faults(results, found)
        self.seq += count
        return results

    def _add_faults(self, results: Results, found: Estimates) -> None:
        """Only a scan whose faults differ from the last one's, sizes apart, costs any objects."""
        before = np.array([math.nan if f.size is None else f.size for f in self._faults])
        rows, changed, results.fault_sizes = _follow_faults(
            found.fault_scan, found.fault_id, found.fault_kind, found.fault_cause, found.fault_size,
            found.fault_since, before, results.status, results.states, results.fault_list,
            results.fault_start,
        )  # fmt: skip
        results.fault_lists = [self._faults]
        telling = found.fault_id, found.fault_kind, found.fault_cause, found.fault_since
        for s in changed.tolist():
            before_rows = self._rows
            self._rows = [column[rows[s] : rows[s + 1]].tobytes() for column in telling]
            if self._rows == before_rows:
                results.fault_lists.append(results.fault_lists[-1])
                continue
            groups = groupby(range(rows[s], rows[s + 1]), found.fault_id.item)
            faults = [self._fault(found, list(group)) for _, group in groups]
            results.fault_lists.append(faults)
            if {*map(_identity, faults)} != {*map(_identity, results.fault_lists[-2])}:
                results.events[s] = self._events(results, s)
        self._faults = results.faults(len(results) - 1)

    def _fault(self, found: Estimates, rows: list[int]) -> Fault:
        kind, sensors = FAULT_KINDS[found.fault_kind[rows[0]]], len(self._names.tags)
        causes = found.fault_cause[rows[0] : rows[-1] + 1].tolist()
        tags = [self._causes[cause] for cause in causes if cause < sensors]
        nodes = [self._causes[cause] for cause in causes if cause >= sensors]
        suspects, alternatives = (nodes, tags) if kind == "leak" else (tags, nodes)
        since = format_time(found.fault_since.item(rows[0]))
        return Fault(kind, suspects, None, since, alternatives)

    def _events(self, results: Results, s: int) -> list[Event]:
        """A fault that changes its kind or its suspects ends, and starts again as the new."""
        before = {_identity(f): f for f in (results.faults(s - 1) if s else self._faults)}
        after = {_identity(f): f for f in results.faults(s)}
        time = format_time(results.time.item(s) / SECOND)
        scan: dict[str, Any] = {"plant": self._names.plant, "seq": self.seq + s, "time": time}
        ended = [fault for key, fault in before.items() if key not in after]
        started = [fault for key, fault in after.items() if key not in before]
        return [Event(**scan, event="end", fault=fault) for fault in ended] + [
            Event(**scan, event="start", fault=fault) for fault in started
        ]

    def state(self) -> dict[str, Any]:
        return {"seq": self.seq, "faults": self._faults}

    def restore(self, state: dict[str, Any]) -> None:
        self.seq = state["seq"]
        self._faults = msgspec.convert(state["faults"], list[Fault])


def _blank_sensors(out: Bools, newest: Floats, found: Estimates, states: Codes) -> None:
    for column in (found.locations, found.offsets, found.offset_sigmas, found.widenings):
        column[out] = math.nan
    lost = out & np.isinf(newest)
    states[lost], newest[lost] = np.where(newest[lost] == BAD, _BAD, _STALE), math.nan


def _identity(fault: Fault) -> tuple[str, frozenset[str]]:
    return fault.kind, frozenset(fault.suspects)


# These kernels take columns one by one, and so two have more than eight parameters: numba needs
# longer to unpack a tuple of twenty than to publish a scan.


@kernel
def _judge_scans(  # noqa: PLR0913
    live: Bools, newest: Floats, warm: Bools, values: Floats, sigmas: Floats, classes: Codes,
    statistic: Floats, dof: Ints, status: Codes,
) -> None:  # fmt: skip
    """Give each scan its status, and blank what it does not know."""
    for s in range(len(status)):
        present = missing = 0
        for i in range(live.shape[1]):
            present += live[s, i]
            missing += math.isinf(newest[s, i])
        if present == 0:
            status[s] = _NO_DATA
        elif status[s] != _FAILED:
            status[s] = _WARMING_UP if not warm[s] else _DEGRADED if missing else _OK
        unsolved = status[s] >= _NO_DATA
        if unsolved:
            statistic[s], dof[s] = math.nan, 0
        elif dof[s] == 0:
            statistic[s] = 0.0
        for v in range(values.shape[1]):
            if present == 0:
                classes[s, v] = UNOBSERVABLE
            if unsolved or classes[s, v] == UNOBSERVABLE:
                values[s, v] = sigmas[s, v] = math.nan


@kernel
def _gather_outliers(
    start: Ints, sensors: Ints, times: Floats, values: Floats, residuals: Floats, flags: Bools,
    states: Codes,
) -> tuple[Ints, Ints, Floats, Floats, Floats]:  # fmt: skip
    count = 0
    for k in range(len(flags)):
        count += flags[k]
    first, who = np.empty(len(start), np.int64), np.empty(count, np.int64)
    when, read, far = np.empty(count), np.empty(count), np.empty(count)
    first[0] = count = 0
    for s in range(len(states)):
        for k in range(start[s], start[s + 1]):
            if flags[k]:
                who[count], when[count] = sensors[k], times[k]
                read[count], far[count] = values[k], residuals[k]
                states[s, sensors[k]] = _OUTLIER
                count += 1
        first[s + 1] = count
    return first, who, when, read, far


@kernel
def _follow_faults(  # noqa: PLR0913
    scan: Ints, ids: Ints, kinds: Codes, causes: Ints, sizes: Floats, since: Floats, before: Floats,
    status: Codes, states: Codes, fault_list: Ints, start: Ints,
) -> tuple[Ints, Ints, Floats]:  # fmt: skip
    """Mark the faults' scans and sensors. Return where each scan's rows start, the scans whose
    faults changed, and the sizes. Faults stay in force through scans without data."""
    count = len(status)
    rows, changed = np.empty(count + 1, np.int64), np.empty(count, np.int64)
    rows[0] = row = changes = total = 0
    last, faults = -1, len(before)
    for s in range(count):
        if status[s] != _NO_DATA:
            faults = head = 0
            while row < len(scan) and scan[row] == s:
                if row == rows[s] or ids[row] != ids[row - 1]:
                    faults, head = faults + 1, row
                i = causes[row]
                if (
                    kinds[head] != _LEAK
                    and i < states.shape[1]
                    and states[s, i] not in (_BAD, _STALE)
                ):
                    states[s, i] = _BIAS + kinds[head]
                row += 1
            same = last >= 0 and row - rows[s] == rows[last + 1] - rows[last]
            for k in range(row - rows[s] if same else 0):
                a, b = rows[last] + k, rows[s] + k
                same &= ids[a] == ids[b] and kinds[a] == kinds[b] and causes[a] == causes[b]
                same &= since[a] == since[b]
            if not same:
                changed[changes] = s
                changes += 1
            if faults and status[s] == _OK:
                status[s] = _DEGRADED
            last = s
        total += faults
        rows[s + 1], fault_list[s], start[s + 1] = row, changes, total
    kept = np.empty(total)
    for s in range(count):
        at = start[s]
        for row in range(rows[s], rows[s + 1]):
            if row == rows[s] or ids[row] != ids[row - 1]:
                kept[at] = sizes[row] if math.isfinite(sizes[row]) else math.nan
                at += 1
        for k in range(start[s + 1] - at):
            kept[at + k] = kept[start[s - 1] + k] if s else before[k]
    return rows, changed[:changes], kept
