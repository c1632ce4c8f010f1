"""A block of results as columns, from which objects and text are made only on demand."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import msgspec
import numpy as np

from rdr_stream.arrays import Bools, Codes, Floats, Ints
from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.json_tables import JsonTable
from rdr_stream.engine.result import (
    SENSOR_STATES,
    STATUSES,
    VARIABLE_CLASSES,
    Estimate,
    Event,
    Fault,
    GlobalTest,
    KpiResult,
    Outlier,
    Result,
    SensorResult,
    Totals,
)
from rdr_stream.estimation.chi_squared import chi_squared_limit
from rdr_stream.times import format_time

_encode_lines = msgspec.json.Encoder().encode_lines
_CELLS = 4096
"""So many variables and sensors are made JSON at a time, which keeps the work in the cache."""
_stamp = lru_cache(maxsize=16)(format_time)
_STEADY = (False, True, None)
_CLASS_WORDS = np.array(VARIABLE_CLASSES, object)
_STATE_WORDS = np.array(SENSOR_STATES, object)


@dataclass(frozen=True)
class Names:
    """What the columns of a plant's results stand for."""

    plant: str
    variables: list[str]
    tags: list[str]
    """Of the sensors."""

    @cached_property
    def json(self) -> tuple[JsonTable, JsonTable]:
        return (
            JsonTable(self.variables, [Estimate(None, None, word) for word in VARIABLE_CLASSES]),
            JsonTable(self.tags, [SensorResult(None, None, word) for word in SENSOR_STATES]),
        )


@dataclass(frozen=True, slots=True)
class KpiColumns:
    names: list[str]
    values: Floats
    """[S, KPIs], like `sigmas`."""
    sigmas: Floats
    sensors: Ints
    """[S, KPIs, places]. The sensors with the largest `shares`, and then -1."""
    shares: Floats
    reasons: dict[tuple[int, int], str]
    """By the row and the KPI of each null."""

    def at(self, s: int, tags: list[str]) -> dict[str, KpiResult]:
        sensors, shares = self.sensors[s].tolist(), self.shares[s].round(4).tolist()
        values, sigmas = _nullable(self.values[s]), _nullable(self.sigmas[s])
        return {
            name: KpiResult(
                values[k],
                sigmas[k],
                {tags[i]: share for i, share in zip(sensors[k], shares[k], strict=True) if i >= 0},
                self.reasons.get((s, k)),
            )
            for k, name in enumerate(self.names)
        }


@dataclass(slots=True)
class Results:
    """S scans of a plant with V variables and n sensors. NaN stands for null.

    Iterating gives `Result` objects. Codes are places in the tuples of words in result.py.
    """

    names: Names
    first_seq: int
    time: Ints
    """[S], in microseconds."""
    status: Codes
    reasons: dict[int, str]
    """By the row of each scan that failed, or has a steam function in trouble."""
    steady: Codes
    """[S]. 1, 0, or -1 for null."""
    values: Floats
    """[S, V], like `sigmas` and `classes`."""
    sigmas: Floats
    classes: Codes
    measured: Floats
    """[S, n], like the next five."""
    locations: Floats
    states: Codes
    offsets: Floats
    offset_sigmas: Floats
    widenings: Floats
    statistic: Floats
    """[S]. NaN where there is no global test."""
    dof: Ints
    outlier_start: Ints
    """[S + 1]. Scan s has the outliers from `outlier_start[s]` up to `outlier_start[s + 1]`."""
    outlier_sensors: Ints
    outlier_times: Floats
    """In seconds."""
    outlier_values: Floats
    outlier_residuals: Floats
    fault_lists: list[list[Fault]]
    """Each list of faults that is in force at some scan. Their sizes mean nothing."""
    fault_list: Ints
    """[S]. An index into `fault_lists`."""
    fault_start: Ints
    """[S + 1]. Where each scan's part of `fault_sizes` starts."""
    fault_sizes: Floats
    events: dict[int, list[Event]]
    """By the row of each scan that has any."""
    kpis: KpiColumns | None = None
    totals: dict[int, list[Totals]] = field(default_factory=dict)
    """By the row of each scan that ends a period."""

    def __len__(self) -> int:
        return len(self.time)

    def __iter__(self) -> Iterator[Result]:
        return map(self.__getitem__, range(len(self.time)))

    @property
    def seq(self) -> Ints:
        return np.arange(self.first_seq, self.first_seq + len(self.time))

    @property
    def limits(self) -> Floats:
        """The global test's limit at each scan."""
        distinct, places = np.unique(self.dof, return_inverse=True)
        return np.array([chi_squared_limit(dof) for dof in distinct.tolist()])[places]

    @property
    def passed(self) -> Bools:
        """Whether each global test passed. It is false where there is none."""
        return self.statistic <= self.limits

    def __getitem__(self, row: int) -> Result:
        s, names = range(len(self.time))[row], self.names
        estimates = map(
            Estimate,
            _nullable(self.values[s]),
            _nullable(self.sigmas[s]),
            _CLASS_WORDS.take(self.classes[s]).tolist(),
        )
        sensors = map(
            SensorResult,
            _nullable(self.measured[s]),
            _nullable(self.locations[s]),
            _STATE_WORDS.take(self.states[s]).tolist(),
            _nullable(self.offsets[s]),
            _nullable(self.offset_sigmas[s]),
            _nullable(self.widenings[s]),
        )
        variables = dict(zip(names.variables, estimates, strict=True))
        return self._result(s, variables, dict(zip(names.tags, sensors, strict=True)))

    def _result(self, s: int, variables: Any, sensors: Any) -> Result:
        names, time = self.names, _stamp(self.time.item(s) / SECOND)
        statistic, dof = self.statistic.item(s), self.dof.item(s)
        test = GlobalTest(statistic, dof, limit := chi_squared_limit(dof), statistic <= limit)
        return Result(
            plant=names.plant,
            seq=self.first_seq + s,
            time=time,
            status=STATUSES[self.status.item(s)],
            reason=self.reasons.get(s),
            steady=_STEADY[self.steady.item(s)],
            variables=variables,
            sensors=sensors,
            outliers=self.outliers(s),
            faults=self.faults(s),
            events=self.events.get(s, []),
            global_test=None if math.isnan(statistic) else test,
            kpis=self.kpis.at(s, names.tags) if self.kpis else {},
            totals=self.totals.get(s, []),
        )

    def outliers(self, s: int) -> list[Outlier]:
        return [
            Outlier(
                self.names.tags[self.outlier_sensors.item(k)],
                _stamp(self.outlier_times.item(k)),
                self.outlier_values.item(k),
                self.outlier_residuals.item(k),
            )
            for k in range(self.outlier_start.item(s), self.outlier_start.item(s + 1))
        ]

    def faults(self, s: int) -> list[Fault]:
        if not (faults := self.fault_lists[self.fault_list.item(s)]):
            return []
        sizes = _nullable(self.fault_sizes[self.fault_start[s] : self.fault_start[s + 1]])
        return [
            Fault(f.kind, list(f.suspects), size, f.since, list(f.alternatives))
            for f, size in zip(faults, sizes, strict=False)
        ]

    def json_lines(self) -> bytes:
        """Return each result's `to_json()`, with a newline after each."""
        variables, sensors = self.names.json
        step = _CELLS // (self.classes.shape[1] + self.states.shape[1]) + 1
        texts = []
        for start in range(0, len(self), step):
            rows = slice(start, start + step)
            estimates = self.values[rows], self.sigmas[rows]
            meters = self.measured, self.locations, self.offsets, self.offset_sigmas, self.widenings
            results = map(
                self._result,
                range(start, len(self)),
                variables.rows(estimates, self.classes[rows]),
                sensors.rows([column[rows] for column in meters], self.states[rows]),
            )
            texts.append(_encode_lines(results))
        return b"".join(texts)


def _nullable(row: Floats) -> Any:
    numbers = row.tolist()
    if not math.isnan(sum(numbers)):
        return numbers
    return [number if number == number else None for number in numbers]
