"""Turns a scan's estimation into its result, and notices the faults that start and end."""

import math
from functools import cache
from typing import Any, get_args

import msgspec
import numpy as np
from scipy.special import chdtri

from rdr_stream.diagnosis.finding import Finding
from rdr_stream.engine.estimator import Estimation, Scan
from rdr_stream.engine.result import (
    Estimate,
    Event,
    Fault,
    GlobalTest,
    Outlier,
    Result,
    SensorResult,
    SensorState,
    Status,
    VariableClass,
)
from rdr_stream.engine.roster import BAD, Roster
from rdr_stream.estimation.interface import UNOBSERVABLE, Solution
from rdr_stream.plant.model import Plant
from rdr_stream.times import format_time

_CLASSES: tuple[VariableClass, ...] = get_args(VariableClass)
_UNKNOWN = Estimate(None, None, "unobservable")
_BAD_SENSOR = SensorResult(None, None, "bad")
_STALE_SENSOR = SensorResult(None, None, "stale")


@cache
def _limit(dof: int) -> float:
    return float(chdtri(dof, 0.05)) if dof else 0.0


class Publisher:
    def __init__(self, plant: Plant, roster: Roster) -> None:
        self._plant = plant.name
        self._roster = roster
        self._variables = [variable.name for variable in plant.variables]
        self._tags = [sensor.tag for sensor in plant.sensors]
        self._causes = self._tags + [node.name for node in plant.nodes]
        self._causes += plant.dynamics.names if plant.dynamics else ()
        self._seq = 0
        self._faults: list[Fault] = []
        self._codes = b""
        self._classes: list[VariableClass] = []
        self._unobservable: list[int] = []

    def result(self, scan: Scan, estimation: Estimation) -> Result:
        time = format_time(scan.time)
        solution = estimation.solution
        status: Status = "ok"
        if solution.failure:
            status = "failed"
        elif not estimation.warm:
            status = "warming_up"
        elif scan.out or estimation.findings:
            status = "degraded"
        faults = [self._fault(finding) for finding in estimation.findings]
        events = self._events(faults, time) if faults or self._faults else []
        self._seq += 1
        flagged = estimation.outliers.nonzero()[0].tolist()
        return Result(
            plant=self._plant,
            seq=self._seq - 1,
            time=time,
            status=status,
            reason=solution.failure,
            steady=estimation.steady,
            variables=self._estimates(solution),
            sensors=self._sensors(scan, estimation, flagged),
            outliers=[self._outlier(scan, estimation, k, time) for k in flagged],
            faults=faults,
            events=events,
            global_test=None if solution.failure else _global_test(solution),
        )

    def stale(self, time: float) -> Result:
        """Return the result that says that there is no data. Faults stay in force."""
        self._seq += 1
        sensors = [_BAD_SENSOR if v == BAD else _STALE_SENSOR for v in self._roster.newest.tolist()]
        return Result(
            plant=self._plant,
            seq=self._seq - 1,
            time=format_time(time),
            status="stale",
            reason=None,
            steady=None,
            variables=dict.fromkeys(self._variables, _UNKNOWN),
            sensors=dict(zip(self._tags, sensors, strict=True)),
            outliers=[],
            faults=list(self._faults),
            events=[],
            global_test=None,
        )

    def _estimates(self, solution: Solution) -> dict[str, Estimate]:
        codes = solution.classes.tobytes()
        if codes != self._codes:
            self._codes = codes
            self._classes = [_CLASSES[code] for code in solution.classes.tolist()]
            self._unobservable = np.flatnonzero(solution.classes == UNOBSERVABLE).tolist()
        if solution.failure:
            estimates = [Estimate(None, None, name) for name in self._classes]
        else:
            values, sigmas = solution.values.tolist(), solution.sigmas.tolist()
            estimates = list(map(Estimate, values, sigmas, self._classes))
        for index in self._unobservable:
            estimates[index] = _UNKNOWN
        return dict(zip(self._variables, estimates, strict=True))

    def _sensors(
        self, scan: Scan, estimation: Estimation, flagged: list[int]
    ) -> dict[str, SensorResult]:
        states: list[SensorState] = ["ok"] * len(self._tags)
        for k in flagged:
            states[scan.sensors[k]] = "outlier"
        for finding in estimation.findings:
            if finding.kind != "leak":
                for cause in finding.causes:
                    if cause < len(states):
                        states[cause] = finding.kind
        newest = self._roster.newest.tolist()
        sensors = list(map(SensorResult, newest, estimation.locations.tolist(), states))
        for index in np.flatnonzero(~scan.live).tolist() if scan.out else ():
            sensors[index] = _BAD_SENSOR if newest[index] == BAD else _STALE_SENSOR
        return dict(zip(self._tags, sensors, strict=True))

    def _outlier(self, scan: Scan, estimation: Estimation, k: int, scan_time: str) -> Outlier:
        time = scan.times.item(k)
        return Outlier(
            self._tags[scan.sensors[k]],
            scan_time if time == scan.time else format_time(time),
            scan.values.item(k),
            estimation.residuals.item(k),
        )

    def _fault(self, finding: Finding) -> Fault:
        size = finding.size
        tags = [self._tags[cause] for cause in finding.causes if cause < len(self._tags)]
        nodes = [self._causes[cause] for cause in finding.causes if cause >= len(self._tags)]
        suspects, alternatives = (nodes, tags) if finding.kind == "leak" else (tags, nodes)
        return Fault(
            finding.kind,
            suspects,
            float(size) if size is not None and math.isfinite(size) else None,
            format_time(finding.since),
            alternatives,
        )

    def _events(self, faults: list[Fault], time: str) -> list[Event]:
        """A fault that changes its kind or its suspects ends, and starts again as the new."""
        before = {_identity(fault): fault for fault in self._faults}
        after = {_identity(fault): fault for fault in faults}
        self._faults = list(faults)
        scan: dict[str, Any] = {"plant": self._plant, "seq": self._seq, "time": time}
        return [
            *(Event(**scan, event="end", fault=f) for key, f in before.items() if key not in after),
            *(
                Event(**scan, event="start", fault=f)
                for key, f in after.items()
                if key not in before
            ),
        ]

    def state(self) -> dict[str, Any]:
        return {"seq": self._seq, "faults": self._faults}

    def restore(self, state: dict[str, Any]) -> None:
        self._seq = state["seq"]
        self._faults = msgspec.convert(state["faults"], list[Fault])


def _identity(fault: Fault) -> tuple[str, frozenset[str]]:
    return fault.kind, frozenset(fault.suspects)


def _global_test(solution: Solution) -> GlobalTest:
    dof = int(solution.dof)
    statistic = float(solution.statistic) if dof else 0.0
    return GlobalTest(statistic, dof, _limit(dof), statistic <= _limit(dof))
