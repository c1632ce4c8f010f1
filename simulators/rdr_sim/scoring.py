"""Results against the truth."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import msgspec
import numpy as np

from rdr_sim.scenario import Scenario
from rdr_sim.simulation import SimulatedScan, simulate
from rdr_sim.truth import Truth
from rdr_stream.engine.reconciler import Reconciler
from rdr_stream.engine.result import Fault, Result
from rdr_stream.plant.model import Plant
from rdr_stream.times import parse_time
from rdr_stream.web.rows import Z95

_SAME_TIME = 5e-4
_AFTERMATH = 3
"""For this many horizons after a fault has ended, to name it is late rather than false."""


class FaultScore(msgspec.Struct):
    """An injected fault, and what the results made of it."""

    kind: str
    name: str
    start: int
    last: int
    """The last scan in which it was in force."""
    named_after: int | None = None
    """Scans from its start to the first result that named it."""
    called: str | None = None
    size: float | None = None
    true_size: float | None = None
    """These three are from the last scan in which it was both in force and named."""


class Score(msgspec.Struct, frozen=True):
    """Errors are in each sensor's sigmas. A figure is None where nothing went into it."""

    scans: int
    failed_scans: int
    raw_mse: float | None
    mse: float | None
    coverage: float | None
    """The share of the published 95% intervals that held the truth."""
    ter: dict[str, float | None]
    """Each tag's total error reduction."""
    outliers: int
    outliers_flagged: int
    good_samples_flagged: int
    faults: list[FaultScore]
    false_faults: int


class Pairing:
    """Holds each truth until its result comes."""

    def __init__(self) -> None:
        self._waiting: deque[Truth] = deque()

    def expect(self, truth: Truth) -> None:
        self._waiting.append(truth)

    def match(self, result: Result) -> Truth | None:
        """Return the truth at the result's time, if any, and forget the earlier ones."""
        time = parse_time(result.time)
        while self._waiting and self._waiting[0].time < time - _SAME_TIME:
            self._waiting.popleft()
        if self._waiting and self._waiting[0].time <= time + _SAME_TIME:
            return self._waiting.popleft()
        return None


class Scorer(Pairing):
    """Hand it each truth, and later the result of that scan. It keeps only sums."""

    def __init__(self, plant: Plant, first_scan: int = 0) -> None:
        """Scans before `first_scan` count towards the faults only."""
        super().__init__()
        self._plant = plant
        self._first_scan = first_scan
        self._tags = [sensor.tag for sensor in plant.sensors]
        self._variables = np.array([sensor.variable for sensor in plant.sensors])
        self._scans = self._failed = self._intervals = self._covered = 0
        self._outliers = self._flagged = self._false_flags = self._false_faults = 0
        # Rows: raw squared errors; reconciled ones where there is a sample; all reconciled ones.
        self._squares = np.zeros((3, len(self._tags)))
        self._counts = np.zeros(3)
        self._faults: dict[tuple[str, str, int], FaultScore] = {}
        self._last_faulty: dict[str, int] = {}

    def record(self, result: Result) -> Truth | None:
        """Score a result against an expected truth, and return that."""
        if truth := self.match(result):
            self.add(result, truth)
        return truth

    def add(self, result: Result, truth: Truth) -> None:
        self._score_faults(result, truth)
        if truth.scan >= self._first_scan:
            self._scans += 1
            self._failed += result.status == "failed"
            self._score_values(result, truth)
            self._score_flags(result, truth)

    def score(self) -> Score:
        raw, paired, reconciled = self._squares
        return Score(
            scans=self._scans,
            failed_scans=self._failed,
            raw_mse=_ratio(raw.sum(), self._counts[0]),
            mse=_ratio(reconciled.sum(), self._counts[2]),
            coverage=_ratio(self._covered, self._intervals),
            ter={
                tag: 1 - math.sqrt(after / before) if before else None
                for tag, before, after in zip(self._tags, raw, paired, strict=True)
            },
            outliers=self._outliers,
            outliers_flagged=self._flagged,
            good_samples_flagged=self._false_flags,
            faults=list(self._faults.values()),
            false_faults=self._false_faults,
        )

    def _score_values(self, result: Result, truth: Truth) -> None:
        estimates = [result.variables[variable.name] for variable in self._plant.variables]
        errors = np.array([estimate.value for estimate in estimates], dtype=float) - truth.values
        sigmas = np.array([estimate.sigma for estimate in estimates], dtype=float)
        self._intervals += int(np.count_nonzero(sigmas > 0))
        self._covered += int(np.count_nonzero((sigmas > 0) & (np.abs(errors) <= Z95 * sigmas)))

        raw, reconciled = truth.measured - truth.values[self._variables], errors[self._variables]
        # Adding zero times the other carries its NaN over, so both cover the same samples.
        squares = (
            np.array([raw + 0 * reconciled, reconciled + 0 * raw, reconciled]) / truth.sigmas
        ) ** 2
        known = ~np.isnan(squares)
        self._squares += np.where(known, squares, 0.0)
        self._counts += known.sum(axis=1)

    def _score_flags(self, result: Result, truth: Truth) -> None:
        injected = {self._tags[sensor] for sensor in np.flatnonzero(truth.outliers)}
        flagged = {outlier.tag for outlier in result.outliers}
        self._outliers += len(injected)
        self._flagged += len(injected & flagged)
        self._false_flags += len(flagged - injected - {fault.name for fault in truth.faults})

    def _score_faults(self, result: Result, truth: Truth) -> None:
        for fault in truth.faults:
            key = (fault.kind, fault.name, fault.start)
            entry = self._faults.setdefault(key, FaultScore(*key, truth.scan))
            entry.last = self._last_faulty[fault.name] = truth.scan
            if verdict := _verdict(result, fault.kind, fault.name):
                if entry.named_after is None:
                    entry.named_after = truth.scan - fault.start
                entry.called, entry.size = verdict
                entry.true_size = fault.size
        recent = truth.scan - _AFTERMATH * self._plant.horizon
        self._false_faults += sum(
            all(self._last_faulty.get(name, -math.inf) < recent for name in _causes(event.fault))
            for event in result.events
            if event.event == "start"
        )


def _verdict(result: Result, kind: str, name: str) -> tuple[str, float | None] | None:
    """Return the kind and size that a result gives to a faulty sensor or node."""
    if kind in ("dead", "bad"):
        sensor = result.sensors.get(name)
        return (sensor.state, None) if sensor and sensor.state in ("stale", "bad") else None
    fault = fault_naming(result, name)
    return (fault.kind, fault.size if name == fault.suspects[0] else None) if fault else None


def fault_naming(result: Result, name: str) -> Fault | None:
    """Return the fault in force that has this sensor or node among its possible causes."""
    return next((fault for fault in result.faults if name in _causes(fault)), None)


def _causes(fault: Fault) -> list[str]:
    return fault.suspects + fault.alternatives


def _ratio(total: float, count: float) -> float | None:
    return float(total / count) if count else None


def reconcile(plant: Plant, scans: Iterable[SimulatedScan]) -> Iterator[tuple[Result, Truth]]:
    """Pass scans through the product's engine, and yield each result with its truth."""
    reconciler, pairing = Reconciler(plant), Pairing()

    def results() -> Iterator[Result]:
        for readings, truth in scans:
            pairing.expect(truth)
            for reading in readings:
                yield from reconciler.push(reading)
        yield from reconciler.flush()

    for result in results():
        if truth := pairing.match(result):
            yield result, truth


def score_run(
    plant: Plant, scenario: Scenario | Mapping[str, Any], seed: int = 0, first_scan: int = 0
) -> Score:
    """Simulate a scenario that has an end, reconcile it and score the results."""
    scorer = Scorer(plant, first_scan)
    for result, truth in reconcile(plant, simulate(plant, scenario, seed)):
        scorer.add(result, truth)
    return scorer.score()
