"""One plant at work: its waiting readings, its engine, and the results not yet committed."""

import logging
import math
import time
from collections.abc import Iterable, Mapping

import numpy as np

from rdr_stream.daemon.jobs.checkpoint import Place, plant_record_name
from rdr_stream.daemon.jobs.merge import Entry, Merge, Room
from rdr_stream.daemon.jobs.progress import Progress
from rdr_stream.daemon.jobs.trail import Trail
from rdr_stream.daemon.monitoring.logs import REPORT_EVERY
from rdr_stream.daemon.monitoring.metrics import Metrics
from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.reading import QUALITIES, Outcome, Reading, Readings
from rdr_stream.engine.reconciler import Reconciler
from rdr_stream.engine.results import Results
from rdr_stream.engine.troubles import Trouble
from rdr_stream.plant.model import Plant
from rdr_stream.times import format_time, parse_time

log = logging.getLogger(__name__)

_LARGEST_BLOCK = 20_000
_QUALITY_CODES = {quality: code for code, quality in enumerate(QUALITIES)}
_LISTED_FOR = 300.0


class PlantFailure(Exception):
    """A plant cannot go on, and the others can. The cause is an error in rdr-stream."""

    def __init__(self, plant: str) -> None:
        super().__init__(plant)
        self.plant = plant


class BlockFailure(PlantFailure):
    """The same, but a reading at a time the plant may lose no more than a scan to it."""


class Job:
    def __init__(
        self,
        plant: Plant,
        shard: int,
        stored: Mapping[str, bytes],
        metrics: Metrics,
        is_careful: bool = False,
    ) -> None:
        """`stored` has the shard's records. Raises InputError if the plant's cannot be read."""
        self.plant, self.name, self.shard = plant, plant.name, shard
        self.merge = Merge(plant)
        self.results: list[tuple[Results, list[float]]] = []
        """Each block with when the bus took the messages that closed its scans, if any did."""
        self.scanned: str | None = None
        """The time of the newest result."""
        self._report_at = self._last_time = -math.inf
        self._ahead: dict[str, tuple[Trouble, float]] = {}
        self._reconciler = Reconciler(plant)
        self.tags = self._reconciler.tags
        self.trail = Trail(self._reconciler)
        self.changed = plant_record_name(self.name) not in stored
        if not self.changed:
            self.scanned = self.trail.restore(stored)
        self.done: dict[str, Place] = dict(self.trail.places)
        """Readings before these places are not queued: the engine or the merge has them."""
        self._largest = 1 if is_careful else _LARGEST_BLOCK
        self._block = min(len(self.tags), self._largest)
        self.metrics = metrics.watch(self._reconciler)

    def work(self, progress: Progress, room: Room, seconds: float) -> bool:
        """Reconcile what the merge lets through. Return False if the time ran out first."""
        until = time.perf_counter() + seconds
        while entries := self.merge.release(progress, room, self._block):
            self.changed, readings, started = True, self._columns(entries), time.perf_counter()
            self._last_time = entries[-1][0].time
            try:
                results = self.trail.push(readings)
            except Exception as error:
                if self._largest > 1:
                    raise BlockFailure(self.name) from error
                self._fail()
                continue
            spent, scans = time.perf_counter() - started, len(results)
            self.trail.seconds += spent
            self.metrics.solved(spent, scans)
            if scans:
                closers = (entries[(n + 1) * len(entries) // scans - 1] for n in range(scans))
                self._keep(results, [entry[3] for entry in closers])
            # The next block is as much as fits the time, and at least a scan.
            fitting = min(4 * self._block, int(len(entries) * seconds / max(spent, 1e-9)))
            self._block = min(max(fitting, len(self.tags)), self._largest)
            if scans and time.perf_counter() > until:
                return False
            if not self.merge.held():
                break
        return True

    def _columns(self, entries: list[Entry]) -> Readings:
        readings, tags = [entry[0] for entry in entries], self.tags
        return Readings(
            np.array([tags[each.tag] for each in readings], np.int64),
            np.array([each.time for each in readings], np.float64),
            np.array([each.value for each in readings], np.float64),
            np.array([_QUALITY_CODES[each.quality] for each in readings], np.int8),
        )

    def _keep(self, results: Results, received: list[float]) -> None:
        self.results.append((results, received))
        times = [each / SECOND for each in results.time[-2:].tolist()]
        self.scanned = format_time(times[-1])
        self.merge.scanned(times)

    def notice_silence(self, seconds: float) -> None:
        try:
            blocks = self.trail.silence(seconds)
        except Exception:
            self._fail()
            return
        for results in filter(len, blocks):
            self._keep(results, [])
            self.changed = True

    def check_time(self) -> None:
        """For a stalled plant. The engine cannot tell clocks that were put right from a redelivery.

        We can: the plant's time has not come yet, and its readings are nearer to ours.
        """
        now, plants, readings = time.time(), parse_time(self.scanned or 0), self._last_time
        if plants > now and abs(readings - now) < abs(readings - plants):
            self._reconciler.doubt_time()
            self.trail.end()

    def _fail(self) -> None:
        # Stopping would be for good, since a restart meets the same reading again.
        log.exception('Plant "%s" lost a scan to an error in rdr-stream, and goes on.', self.name)
        self.metrics.failed()
        self.trail.end()

    def refuse(self, reading: Reading, outcome: Outcome) -> None:
        """Count a reading that is kept from the engine: its tag is unknown, or past max_ahead."""
        self._reconciler.counts[outcome] += 1
        tag, stamp, now = reading.tag, reading.time, time.monotonic()
        if outcome == "future":
            old = self._ahead.get(tag, (Trouble(tag, "future", 0, stamp, stamp, None),))[0]
            span = min(old.first, stamp), max(old.last, stamp)
            self._ahead[tag] = Trouble(tag, "future", old.count + 1, *span, None), now
        elif now >= self._report_at:
            self._report_at = now + REPORT_EVERY
            log.warning(
                'Plant "%s": a reading has the tag "%.200s", which its file does not list. '
                "Metrics count the rest of its kind.",
                self.name,
                tag,
            )

    def troubles(self) -> list[Trouble]:
        """Return why readings of the plant's tags have been refused of late."""
        since = time.monotonic() - _LISTED_FOR
        self._ahead = {tag: spell for tag, spell in self._ahead.items() if spell[1] > since}
        return self._reconciler.troubles() + [spell for spell, _ in self._ahead.values()]

    def places(self, read: Mapping[str, int], logs: Iterable[str]) -> dict[str, Place]:
        """Return the first reading in each log that the engine has not had."""
        places = {}
        for name in logs:
            lane = self.merge.lanes.get(name)
            if lane is not None and lane.entries:
                places[name] = lane.entries[0][1:3]
            else:
                places[name] = max((read[name], 0), self.done.get(name, (-1, 0)))
        return places

    def record(self, read: Mapping[str, int]) -> tuple[str, bytes]:
        """Return the record that brings the stored state up to now, and its name."""
        self.changed = False
        try:
            # In a log that has shown nothing of this plant, the stored place is as good as any.
            return self.trail.extend(self.places(read, self.merge.lanes)) or self.trail.snapshot(
                self.done | self.places(read, self.merge.logs), self.scanned
            )
        except Exception as error:
            raise PlantFailure(self.name) from error

    def take_snapshot(self) -> None:
        """Make the next record a snapshot, unless the stored one is still the last word."""
        if self.changed or not self.trail.is_empty:
            self.changed = True
            self.trail.end()

    def drop_waiting(self, read: Mapping[str, int]) -> None:
        """Give back the waiting readings, to be read again later."""
        self.done |= self.places(read, self.merge.logs)
        self.merge.lanes.clear()
        self.trail.end()

    def forget(self, log: str) -> None:
        self.done.pop(log, None)
        self.changed = True
        self.trail.end()

    def skip_to(self, offsets: Mapping[str, int]) -> None:
        for name, offset in offsets.items():
            self.done[name] = max((offset, 0), self.done.get(name, (-1, 0)))
