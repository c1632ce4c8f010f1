"""One plant at work: its waiting readings, its engine, and the results not yet committed."""

import logging
import time
from collections.abc import Mapping

from rdr_stream.daemon.checkpoint import Place, PlantRecord
from rdr_stream.daemon.logs import REPORT_EVERY
from rdr_stream.daemon.merge import Merge, Room
from rdr_stream.daemon.metrics import Metrics
from rdr_stream.daemon.progress import Progress
from rdr_stream.engine.reading import Outcome, Reading
from rdr_stream.engine.reconciler import Reconciler
from rdr_stream.engine.result import Result
from rdr_stream.plant.model import Plant
from rdr_stream.times import format_time, parse_time

log = logging.getLogger(__name__)

_REFUSALS: dict[Outcome, str] = {
    "late": "came after its scan had closed; check the clock of its source, or raise scan.grace",
    "future": "is too far ahead of the other tags, or past max_ahead; check its source's clock",
    "invalid": "has a value that is no finite number of a usable size",
    "unknown_tag": "has a tag that the plant file does not list",
}


class PlantFailure(Exception):
    """A plant cannot go on, and the others can. The cause is an error in rdr-stream."""

    def __init__(self, plant: str) -> None:
        super().__init__(plant)
        self.plant = plant


class Job:
    def __init__(self, plant: Plant, shard: int, record: PlantRecord | None, metrics: Metrics):
        """Raises InputError if the record's snapshot cannot be read."""
        self.plant, self.name, self.shard = plant, plant.name, shard
        self.tags = frozenset(sensor.tag for sensor in plant.sensors)
        self.merge = Merge(plant)
        self.done: dict[str, Place] = dict(record.places) if record else {}
        """Readings before these places are not queued: the engine or the merge has them."""
        self.changed = record is None
        self.results: list[tuple[Result, float | None]] = []
        """Each with when the bus took the message that closed its scan, if a message did."""
        self._scanned = record.scanned if record else None
        self._reconciler = Reconciler(plant, self._report)
        if record:
            self._reconciler.restore(record.snapshot)
        self._reported_at: dict[Outcome, float] = {}
        self.metrics = metrics.watch(self._reconciler)

    def work(self, progress: Progress, room: Room, seconds: float) -> bool:
        """Reconcile what the merge lets through. Return False if the time ran out first."""
        push, results, merging = self._reconciler.push, self.results, len(progress.positions) > 1
        before, started, finished, entry = len(results), time.perf_counter(), True, None
        for entry in self.merge.release(progress, room):
            try:
                closed = push(entry[0])
            except Exception:
                self._fail()
                continue
            if closed:
                results += [(result, entry[3]) for result in closed]
                if merging:
                    self.merge.scanned(parse_time(closed[-1].time))
                if time.perf_counter() - started > seconds:
                    finished = False
                    break
        if entry is not None:
            self.changed = True
            self.metrics.solved(time.perf_counter() - started, len(results) - before)
        return finished

    def take_results(self) -> list[tuple[Result, float | None]]:
        """Hand over the results, of which there is at least one."""
        results, self.results = self.results, []
        self._scanned = results[-1][0].time
        return results

    def notice_silence(self, seconds: float) -> None:
        try:
            closed = self._reconciler.silence(seconds)
        except Exception:
            self._fail()
            return
        self.results += [(result, None) for result in closed]
        self.changed |= bool(closed)

    def _fail(self) -> None:
        # Stopping would be for good, since a restart meets the same reading again.
        log.exception('Plant "%s" lost a scan to an error in rdr-stream, and goes on.', self.name)
        self.metrics.failed()

    def refuse(self, reading: Reading, outcome: Outcome) -> None:
        """Count a reading that is kept from the engine."""
        self._reconciler.counts[outcome] += 1
        self._report(reading, outcome)

    def _report(self, reading: Reading, outcome: Outcome) -> None:
        now = time.monotonic()
        if outcome in _REFUSALS and now >= self._reported_at.get(outcome, now):
            self._reported_at[outcome] = now + REPORT_EVERY
            log.warning(
                'Plant "%s": a reading of "%.200s" at %s %s.%s Metrics count the rest of its kind.',
                self.name,
                reading.tag,
                format_time(reading.time),
                _REFUSALS[outcome],
                f" The last scan is of {self._scanned}." if self._scanned else "",
            )

    def places(self, read: Mapping[str, int]) -> dict[str, Place]:
        """Return the first reading in each log that the engine has not had."""
        places = {}
        for name, offset in read.items():
            lane = self.merge.lanes.get(name)
            if lane is not None and lane.entries:
                places[name] = lane.entries[0][1:3]
            else:
                places[name] = max((offset, 0), self.done.get(name, (-1, 0)))
        return places

    def record(self, read: Mapping[str, int]) -> PlantRecord:
        try:
            return PlantRecord(self._reconciler.snapshot(), self.places(read), self._scanned)
        except Exception as error:
            raise PlantFailure(self.name) from error

    def drop_waiting(self, read: Mapping[str, int]) -> None:
        """Give back the waiting readings, to be read again later."""
        self.done = self.places(read)
        self.merge.lanes.clear()

    def skip_to(self, offsets: Mapping[str, int]) -> None:
        for name, offset in offsets.items():
            self.done[name] = max((offset, 0), self.done.get(name, (-1, 0)))
