"""Results against the truth."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import Any

import msgspec
import numpy as np

from rdr_sim.fault_scoring import FaultScore, FaultScorer
from rdr_sim.meters.gateway import Sent, SimulatedScan
from rdr_sim.scenario import Scenario
from rdr_sim.simulation import simulate_blocks
from rdr_sim.truth import TrueFault, Truth, Truths
from rdr_stream.arrays import Bools, Floats
from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.reading import QUALITIES, Readings
from rdr_stream.engine.reconciler import Reconciler
from rdr_stream.engine.result import SENSOR_STATES, STATUSES, Result
from rdr_stream.engine.results import Results
from rdr_stream.plant.model import Plant
from rdr_stream.times import parse_time
from rdr_stream.web.rows import Z95

_SAME_TIME = 5e-4
_CELLS_PENDING = 20_000
_SCANS_A_PUSH = 32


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
        self._outliers = self._flagged = self._false_flags = 0
        # Rows: raw squared errors; reconciled ones where there is a sample; all reconciled ones.
        self._squares = np.zeros((3, len(self._tags)))
        self._counts = np.zeros(3)
        self._faults = FaultScorer(plant.horizon)
        self._index = {tag: index for index, tag in enumerate(self._tags)}
        self._pending: list[tuple[Any, ...]] = []

    def record(self, result: Result) -> Truth | None:
        """Score a result against an expected truth, and return that."""
        if truth := self.match(result):
            self.add(result, truth)
        return truth

    def add(self, result: Result, truth: Truth) -> None:
        def state_of(tag: str) -> str | None:
            return result.sensors[tag].state if tag in result.sensors else None

        self._faults.add(truth.scan, truth.faults, result.faults, state_of, result.events)
        if truth.scan < self._first_scan:
            return
        self._failed += result.status == "failed"
        estimates = [result.variables[variable.name] for variable in self._plant.variables]
        published = [each.value for each in estimates], [each.sigma for each in estimates]
        self._pending.append((*published, truth.values, truth.sigmas, truth.measured))
        if len(self._pending) * len(estimates) > _CELLS_PENDING:
            self._settle()
        flagged = np.zeros((1, len(self._tags)), bool)
        flagged[
            0, [self._index[each.tag] for each in result.outliers if each.tag in self._index]
        ] = 1
        self._score_flags(flagged, truth.outliers[None], [truth.faults])

    def add_block(self, results: Results, truths: Truths) -> None:
        """Each result has its truth in the same row."""

        def state_of(tag: str) -> str:
            return SENSOR_STATES[results.states.item(row, self._index[tag])]

        for row, (scan, faults) in enumerate(
            zip(truths.scans.tolist(), truths.faults, strict=True)
        ):
            if faults or row in results.events:
                events = results.events.get(row, [])
                self._faults.add(scan, faults, results.faults(row), state_of, events)
        rows = slice(int(np.searchsorted(truths.scans, self._first_scan)), None)
        self._failed += int(np.count_nonzero(results.status[rows] == STATUSES.index("failed")))
        columns = results.values, results.sigmas, truths.values, truths.sigmas, truths.measured
        self._tally(*(column[rows] for column in columns))
        flagged = np.zeros(truths.outliers.shape, bool)
        scans = np.repeat(np.arange(len(results)), np.diff(results.outlier_start))
        flagged[scans, results.outlier_sensors] = True
        self._score_flags(flagged[rows], truths.outliers[rows], truths.faults[rows])

    def score(self) -> Score:
        self._settle()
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
            faults=list(self._faults.scores.values()),
            false_faults=self._faults.false,
        )

    def _settle(self) -> None:
        """Score the results that came one by one."""
        if self._pending:
            rows, self._pending = self._pending, []
            self._tally(*(np.array(column, float) for column in zip(*rows, strict=True)))

    def _tally(self, *columns: Floats) -> None:
        """Take the values and sigmas that were published, then the true values, the sensors' sigmas
        and their samples, each with a row a scan."""
        values, sigmas, true_values, true_sigmas, measured = columns
        errors = values - true_values
        self._scans += len(values)
        self._intervals += int(np.count_nonzero(sigmas > 0))
        self._covered += int(np.count_nonzero((sigmas > 0) & (np.abs(errors) <= Z95 * sigmas)))

        raw, reconciled = measured - true_values[:, self._variables], errors[:, self._variables]
        # Adding zero times the other carries its NaN over, so both cover the same samples.
        compared = np.array([raw + 0 * reconciled, reconciled + 0 * raw, reconciled])
        # Summed scan after scan, so that the rounding does not depend on how the blocks fall.
        terms = np.concatenate([self._squares[:, None], (compared / true_sigmas) ** 2], axis=1)
        self._squares = np.nancumsum(terms, axis=1)[:, -1].copy()
        self._counts += np.count_nonzero(~np.isnan(compared), axis=(1, 2))

    def _score_flags(self, flagged: Bools, injected: Bools, faults: list[list[TrueFault]]) -> None:
        self._outliers += int(injected.sum())
        self._flagged += int((injected & flagged).sum())
        self._false_flags += sum(
            all(fault.name != self._tags[sensor] for fault in faults[row])
            for row, sensor in np.argwhere(flagged & ~injected).tolist()
        )


def _ratio(total: float, count: float) -> float | None:
    return float(total / count) if count else None


def reconcile(plant: Plant, scans: Iterable[SimulatedScan]) -> Iterator[tuple[Result, Truth]]:
    """Pass scans through the product's engine, and yield each result with its truth."""
    reconciler, pairing = Reconciler(plant), Pairing()

    def results() -> Iterator[Result]:
        stream = iter(scans)
        while some := list(islice(stream, _SCANS_A_PUSH)):
            for scan in some:
                pairing.expect(scan.truth)
            readings = [reading for scan in some for reading in scan.readings]
            yield from reconciler.push_block(
                Readings(
                    np.array([reconciler.tags.get(each.tag, -1) for each in readings], np.int64),
                    np.array([each.time for each in readings], float),
                    np.array([each.value for each in readings], float),
                    np.array([QUALITIES.index(each.quality) for each in readings], np.int8),
                )
            )
        yield from reconciler.flush_block()

    for result in results():
        if truth := pairing.match(result):
            yield result, truth


def reconcile_blocks(plant: Plant, blocks: Iterable[Sent]) -> Iterator[tuple[Results, Truths]]:
    """The same for blocks. A scan that sent nothing has no result, and its truth is dropped."""
    reconciler, waiting = Reconciler(plant), None
    for sent in chain(blocks, [None]):
        results = reconciler.push_block(sent.readings) if sent else reconciler.flush_block()
        if sent:
            waiting = waiting.joined(sent.truths) if waiting else sent.truths
        if waiting and len(results):
            rows = np.searchsorted(waiting.times, results.time / SECOND - _SAME_TIME)
            yield results, waiting.take(rows)
            waiting = waiting.take(np.arange(rows[-1] + 1, len(waiting)))


def score_run(
    plant: Plant, scenario: Scenario | Mapping[str, Any], seed: int = 0, first_scan: int = 0
) -> Score:
    """Simulate a scenario that has an end, reconcile it and score the results."""
    scorer = Scorer(plant, first_scan)
    for results, truths in reconcile_blocks(plant, simulate_blocks(plant, scenario, seed)):
        scorer.add_block(results, truths)
    return scorer.score()
