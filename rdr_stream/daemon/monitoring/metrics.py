"""A worker's Prometheus metrics. docs/metrics.md lists them.

The run loop pays nothing for a reading and a few additions for a result: all else is worked out
when Prometheus asks, on the HTTP thread, from the engine's own counts and each plant's newest
result. The run loop alone writes; the HTTP thread copies a container before it walks it.
Every label value comes from the settings or a plant file, never from a message.
"""

import time
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from itertools import accumulate
from typing import TYPE_CHECKING, get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Metric,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from rdr_stream.engine.reading import OUTCOMES, Outcome
from rdr_stream.engine.result import STATUSES, FaultKind, Result, SensorState, Status
from rdr_stream.engine.results import Results
from rdr_stream.times import parse_time
from rdr_stream.web.refusal import Refusal

if TYPE_CHECKING:
    from rdr_stream.engine.reconciler import Reconciler

_SMALL_BLOCK = 4
_SOLVE_BOUNDS = (5e-5, 1e-4, 2.5e-4, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0)
_WAIT_BOUNDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 300.0)

# A name that ends in _total is a counter, and any other a gauge.
_PLANT_SERIES = {
    "rdr_plant_up": "0 from a plant's failure until its next result, else 1.",
    "rdr_plant_stalled": "1 while a plant gets readings and publishes nothing.",
    "rdr_sensor_refused_readings": "A sensor's readings refused of late, by cause.",
    "rdr_plant_failures_total": "Errors that stopped a plant.",
    "rdr_plant_busy_seconds_total": "Time that the engine has spent on a plant.",
    "rdr_readings_total": "Readings given to a plant, by what became of them.",
    "rdr_scans_total": "Results, by status.",
    "rdr_outliers_total": "Samples that lay past the cutoff.",
    "rdr_global_test_failures_total": "Results whose global test did not pass.",
    "rdr_last_result_timestamp_seconds": "When this worker last made a result; 0 before the first.",
    "rdr_last_scan_timestamp_seconds": "The newest result's own time, by the plant's clocks.",
    "rdr_global_test_statistic": "The global test's statistic in the newest result.",
    "rdr_global_test_limit": "The global test's limit in the newest result.",
    "rdr_steady": "1 if the newest result calls the plant steady, 0 if it is moving.",
    "rdr_kpi": "A KPI in the newest result, in its own unit.",
    "rdr_kpi_sigma": "A KPI's standard uncertainty in the newest result.",
    "rdr_faults": "Faults in force, by kind.",
    "rdr_sensors": "Sensors in each state in the newest result.",
    "rdr_sensor_state": "1 for the state that a sensor is in.",
    "rdr_sensor_measured": "A sensor's newest sample, in its variable's unit.",
    "rdr_sensor_reconciled": "The reconciled value of a sensor's variable.",
    "rdr_sensor_outliers_total": "A sensor's samples that lay past the cutoff.",
}

_Sample = tuple[str, dict[str, str], float]


class _Histogram:
    """Unlike the library's, it takes no lock and can count a whole batch at once."""

    def __init__(self, name: str, summary: str, bounds: tuple[float, ...]) -> None:
        self._name, self._summary, self._bounds = name, summary, bounds
        self._counts = [0] * (len(bounds) + 1)
        self._sum = 0.0

    def observe(self, seconds: float, times: int = 1) -> None:
        self._counts[bisect_left(self._bounds, seconds)] += times
        self._sum += seconds * times

    def family(self) -> Metric:
        edges = [*map(floatToGoString, self._bounds), "+Inf"]
        buckets = list(zip(edges, accumulate(self._counts.copy()), strict=True))
        return HistogramMetricFamily(self._name, self._summary, buckets, self._sum)


class PlantMetrics:
    """The series of one plant. `Metrics.watch` makes them."""

    def __init__(self, reconciler: "Reconciler", solve_time: _Histogram) -> None:
        self.refusals: list[Refusal] = []
        self.is_stalled = False
        self._solve_time = solve_time
        # One tuple, so that a scrape never pairs a new engine with the old one's offsets.
        self._source = reconciler, {outcome: -reconciler.counts[outcome] for outcome in OUTCOMES}
        self._scans = dict.fromkeys(get_args(Status), 0)
        self._outliers: dict[str, int] = {}
        self._newest: Results | list[Result] | None = None
        self._recorded_at = self._busy = 0.0
        self._tests_failed = self._failures = 0
        self._up = True

    def record(self, results: Results) -> None:
        """Count a block of results, which is not empty."""
        for code in results.status.tolist():
            self._scans[STATUSES[code]] += 1
        for sensor in results.outlier_sensors.tolist():
            tag = results.names.tags[sensor]
            self._outliers[tag] = self._outliers.get(tag, 0) + 1
        self._tests_failed += int((results.statistic > results.limits).sum())
        # To make a Result costs as much as a scan, and to keep a large block costs memory.
        self._newest = results if len(results) <= _SMALL_BLOCK else [results[-1]]
        self._recorded_at, self._up = time.time(), True

    @property
    def _latest(self) -> Result | None:
        return None if self._newest is None else self._newest[-1]

    def solved(self, seconds: float, scans: int = 1) -> None:
        """Count time in the engine, shared evenly among the `scans` that it closed, if any."""
        self._busy += seconds
        if scans:
            self._solve_time.observe(seconds / scans, scans)

    def failed(self) -> None:
        """Count an error that stopped the plant. It is down until its next result."""
        self._failures += 1
        self._up = False

    def follow(self, reconciler: "Reconciler") -> None:
        """Count on from another engine, as after a reload, with no jump in any counter."""
        offsets = {outcome: n - reconciler.counts[outcome] for outcome, n in self.readings()}
        self._source = reconciler, offsets

    def readings(self) -> list[tuple[Outcome, int]]:
        reconciler, offsets = self._source
        return [(outcome, reconciler.counts[outcome] + n) for outcome, n in offsets.items()]

    def samples(self) -> Iterator[_Sample]:
        yield "rdr_plant_up", {}, self._up
        yield "rdr_plant_stalled", {}, self.is_stalled
        for refusal in self.refusals:
            for tag, count in refusal.readings.items():
                yield "rdr_sensor_refused_readings", {"tag": tag, "cause": refusal.cause}, count
        yield "rdr_plant_failures_total", {}, self._failures
        yield "rdr_plant_busy_seconds_total", {}, self._busy
        for outcome, count in self.readings():
            yield "rdr_readings_total", {"outcome": outcome}, count
        for status, count in self._scans.items():
            yield "rdr_scans_total", {"status": status}, count
        yield "rdr_outliers_total", {}, sum(self._outliers.copy().values())
        yield "rdr_global_test_failures_total", {}, self._tests_failed
        yield "rdr_last_result_timestamp_seconds", {}, self._recorded_at
        if (latest := self._latest) is not None:
            yield from _result_samples(latest)

    @property
    def sensor_count(self) -> int:
        return len(self._source[0].plant.sensors)

    def sensor_samples(self, limit: int) -> Iterator[_Sample]:
        """Yield the series of the plant file's first `limit` sensors."""
        plant, result = self._source[0].plant, self._latest if limit else None
        for sensor in plant.sensors[:limit]:
            labels = {"tag": sensor.tag}
            yield "rdr_sensor_outliers_total", labels, self._outliers.get(sensor.tag, 0)
            # Just after a reload, the newest result may know neither the tag nor its variable.
            if result is None or (report := result.sensors.get(sensor.tag)) is None:
                continue
            yield "rdr_sensor_state", {**labels, "state": report.state}, 1
            if report.measured is not None:
                yield "rdr_sensor_measured", labels, report.measured
            estimate = result.variables.get(plant.variables[sensor.variable].name)
            if estimate is not None and estimate.value is not None:
                yield "rdr_sensor_reconciled", labels, estimate.value


def _result_samples(result: Result) -> Iterator[_Sample]:
    yield "rdr_last_scan_timestamp_seconds", {}, parse_time(result.time)
    if result.global_test is not None:
        yield "rdr_global_test_statistic", {}, result.global_test.statistic
        yield "rdr_global_test_limit", {}, result.global_test.limit
    if result.steady is not None:
        yield "rdr_steady", {}, result.steady
    for name, kpi in result.kpis.items():
        if kpi.value is not None and kpi.sigma is not None:
            yield "rdr_kpi", {"kpi": name}, kpi.value
            yield "rdr_kpi_sigma", {"kpi": name}, kpi.sigma
    kinds = [fault.kind for fault in result.faults]
    for kind in _FAULT_KINDS:
        yield "rdr_faults", {"kind": kind}, kinds.count(kind)
    states = [sensor.state for sensor in result.sensors.values()]
    for state in _SENSOR_STATES:
        yield "rdr_sensors", {"state": state}, states.count(state)


_FAULT_KINDS = get_args(FaultKind)
_SENSOR_STATES = get_args(SensorState)


class Metrics(Collector):
    """All of a worker's metrics, in a registry of their own.

    At most `max_sensors` sensors get series of their own: plants in the order of their names,
    and a plant's sensors in the order of its file.
    """

    def __init__(self, max_sensors: int = 0) -> None:
        disable_created_metrics()
        self.registry = registry = CollectorRegistry()
        self._max_sensors = max_sensors
        self._plants: dict[str, PlantMetrics] = {}
        self._lag: dict[str, int] = {}
        self._solve_time = _Histogram(
            "rdr_solve_duration_seconds", "Time in the engine for one scan.", _SOLVE_BOUNDS
        )
        self._delay = _Histogram(
            "rdr_result_delay_seconds",
            "Time from the message that closed a scan to the commit of its result.",
            _WAIT_BOUNDS,
        )
        self._commit_time = _Histogram(
            "rdr_commit_duration_seconds", "Time for a commit that succeeded.", _WAIT_BOUNDS
        )

        def counter(name: str, summary: str, *labels: str) -> Counter:
            return Counter(name, summary, labels, registry=registry)

        def gauge(name: str, summary: str, *labels: str) -> Gauge:
            return Gauge(name, summary, labels, registry=registry)

        self.ready = gauge("rdr_ready", "1 while /readyz answers 200, else 0.")
        self.dead_letters = counter("rdr_dead_letters_total", "Messages that could not be used.")
        self.unrouted = counter("rdr_unrouted_readings_total", "Readings that fit no plant.")
        self.offsets_lost = counter(
            "rdr_offsets_lost_total", "Input offsets that the broker deleted before they were read."
        )
        self.commit_failures = counter("rdr_commit_failures_total", "Commits that failed.")
        reloads = counter("rdr_reloads_total", "Reloads of the plant files.", "outcome")
        self._reloads = {True: reloads.labels("ok"), False: reloads.labels("failed")}
        self._reload_ok = gauge(
            "rdr_last_reload_successful", "0 if the last reload failed, else 1."
        )
        self._reload_ok.set(1)
        build = gauge("rdr_build_info", "1, with the version as a label.", "version")
        build.labels(version("rdr-stream")).set(1)
        ProcessCollector(registry=registry)
        registry.register(self)

    def watch(self, reconciler: "Reconciler") -> PlantMetrics:
        """Start a plant's series, or carry them on if it has some. Call it after `restore`."""
        name = reconciler.plant.name
        if name in self._plants:
            self._plants[name].follow(reconciler)
        else:
            self._plants[name] = PlantMetrics(reconciler, self._solve_time)
        return self._plants[name]

    def forget(self, name: str) -> None:
        """Remove the series of a plant that this worker no longer runs."""
        self._plants.pop(name, None)

    def set_lag(self, lag: Mapping[str, int]) -> None:
        """Give the unread messages of every input topic that this worker reads."""
        self._lag = dict(lag)

    def delayed(self, seconds: float) -> None:
        """Count a result that was committed `seconds` after the message that closed its scan."""
        # A producer's clock may be ahead of ours, and a histogram's sum must never fall.
        self._delay.observe(max(seconds, 0.0))

    def committed(self, seconds: float) -> None:
        """Count a commit that succeeded."""
        self._commit_time.observe(seconds)

    def reloaded(self, ok: bool) -> None:
        """Count a reload, which is `ok` if every file was taken."""
        self._reloads[ok].inc()
        self._reload_ok.set(ok)

    def collect(self) -> Iterator[Metric]:
        plants = sorted(self._plants.copy().items())
        yield GaugeMetricFamily("rdr_plants", "Plants that this worker runs.", len(plants))
        lag = GaugeMetricFamily(
            "rdr_consumer_lag_messages", "Input messages not yet read.", labels=["topic"]
        )
        for topic, messages in self._lag.items():
            lag.add_metric([topic], messages)
        yield lag
        for histogram in (self._solve_time, self._delay, self._commit_time):
            yield histogram.family()
        yield from self._plant_families(plants)

    def _plant_families(self, plants: list[tuple[str, PlantMetrics]]) -> Iterator[Metric]:
        families = {
            name: Metric(
                name.removesuffix("_total"),
                summary,
                "counter" if name.endswith("_total") else "gauge",
            )
            for name, summary in _PLANT_SERIES.items()
        }
        room = self._max_sensors
        for plant_name, plant in plants:
            for name, labels, value in (*plant.samples(), *plant.sensor_samples(max(room, 0))):
                families[name].add_sample(name, {"plant": plant_name, **labels}, value)
            room -= plant.sensor_count
        yield from families.values()
        yield GaugeMetricFamily(
            "rdr_sensors_over_cap", "Sensors that the cap leaves without series.", max(-room, 0)
        )
