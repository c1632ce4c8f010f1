"""One pass through the logs on behalf of some plants: read, decode, route, and let them work."""

import logging
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from rdr_stream.daemon.checkpoint import Mark, offsets_of
from rdr_stream.daemon.decoding import source_decoder
from rdr_stream.daemon.job import Job
from rdr_stream.daemon.merge import Room
from rdr_stream.daemon.progress import Progress
from rdr_stream.daemon.refusals import Refusals
from rdr_stream.daemon.settings import LoopSettings
from rdr_stream.engine.reading import Reading
from rdr_stream.formats.messages.decoders import DecodeError, Decoder
from rdr_stream.transports.base import Batch, BusError, Message

log = logging.getLogger(__name__)

MOST_WAITING = 200_000
"""How many readings may wait for their turn: about 70 MB. Twice as many is the hard limit."""

_ROUND = 0.2
"""The seconds that all plants together get before the next read."""
_LEAST_SHARE = 0.01


class Intake:
    """Every worker reads every message, and keeps the readings of its own plants."""

    def __init__(
        self,
        settings: LoopSettings,
        jobs: Iterable[Job],
        start: Mapping[str, Mark],
        refusals: Refusals | None,
        only_plant: str | None,
    ) -> None:
        """`only_plant` is set if the settings have no other, so that every reading is its own."""
        self.progress = Progress(offsets_of(start))
        self.jobs: dict[str, Job] = {}
        self.overworked: list[Job] = []
        """The plants that the last round left with readings that they could have taken."""
        self._settings, self._refusals, self._only_plant = settings, refusals, only_plant
        self._by_tag: dict[str, list[Job]] = {}
        self._sensors: set[str] = set()
        self._holding: dict[Job, None] = {}
        self._waiting: Counter[str] = Counter()
        self._decoders: dict[str, dict[int, Decoder]] = {}
        self._start = dict(start)
        for job in jobs:
            self.add(job)

    def add(self, job: Job) -> None:
        self.jobs[job.name] = job
        self._holding[job] = None
        self._sensors.update(sensor.tag for sensor in job.plant.sensors)
        for tag in job.tags:
            self._by_tag.setdefault(tag, []).append(job)

    def remove(self, job: Job) -> None:
        del self.jobs[job.name]
        self._holding.pop(job, None)
        for tag in job.tags:
            self._by_tag[tag].remove(job)
        self.overworked = [each for each in self.overworked if each is not job]

    @property
    def is_crowded(self) -> bool:
        return self._waiting.total() >= MOST_WAITING

    @property
    def is_behind(self) -> bool:
        """Whether input is known to be there that a round has not got through."""
        return bool(self.overworked) or not all(map(self.progress.at_end, self.progress.positions))

    def has_reached(self, positions: Mapping[str, int]) -> bool:
        return all(self.progress.positions[name] >= at for name, at in positions.items())

    def wanted(self) -> dict[str, int]:
        """Return the logs that are worth reading now, with their positions."""
        positions = self.progress.positions
        if self._waiting.total() >= 2 * MOST_WAITING:
            return {}
        if len(self._holding) < len(self.jobs) and not self.is_crowded:
            return dict(positions)
        needed = set().union(*(job.merge.waits_for for job in self._holding))
        share = MOST_WAITING // (8 * len(positions))
        return {
            name: at
            for name, at in positions.items()
            if name in needed or self._waiting[name] < share
        }

    def take(self, batch: Batch) -> None:
        name, seen = batch.log, time.monotonic()
        latest = time.time() + self._settings.max_ahead
        decoders = self._decoders_of(name)
        named = [source.plant for source in self._settings.sources]
        jobs, holding, count = self.jobs, self._holding, 0
        for message in batch.messages:
            decoder = decoders.get(message.source) or self._new_decoder(name, message.source)
            offset, received = message.offset, message.received
            try:
                readings = decoder.decode(message.payload, message.topic, message.key, received)
            except BusError:
                raise
            except Exception as error:
                readings = self._salvage(name, message, error)
            count += len(readings)
            for index, reading in enumerate(readings):
                plant = reading.plant or named[message.source]
                job = jobs.get(plant or self._only_plant or "")
                takers = (job,) if job else self._takers(name, message, reading, plant)
                for job in takers:
                    done = job.done.get(name)
                    if done is not None and offset <= done[0] and (offset, index) < done:
                        continue
                    if reading.tag not in job.tags:
                        job.refuse(reading, "unknown_tag")
                    elif reading.time > latest:
                        job.refuse(reading, "future")
                    else:
                        job.merge.add(name, (reading, offset, index, received, seen))
                        holding[job] = None
        if batch.messages:
            self.progress.received[name] = batch.messages[-1].received
        self.progress.readings[name] += count
        self.progress.advance(name, batch.next)

    def _takers(
        self, name: str, message: Message, reading: Reading, plant: str | None
    ) -> Sequence[Job]:
        takers = () if plant else self._by_tag.get(reading.tag, ())
        if not takers and self._refusals is not None:
            self._refusals.check_route(name, message, reading.tag, plant or self._only_plant)
        return takers

    def _salvage(self, name: str, message: Message, error: Exception) -> list[Reading]:
        if not isinstance(error, DecodeError):
            log.error("A decoder failed, which is an error in rdr-stream.", exc_info=error)
            error = DecodeError(f"the decoder failed with {type(error).__name__}")
        if self._refusals is not None:
            self._refusals.unreadable(name, message, error.reason)
        return error.readings

    def _decoders_of(self, name: str) -> dict[int, Decoder]:
        """Each log has its own, since only within a log is there an order to replay."""
        return self._decoders.setdefault(name, {})

    def _new_decoder(self, name: str, source: int) -> Decoder:
        decoder = source_decoder(self._settings, source, self._sensors)
        self._decoders[name][source] = decoder
        if (state := self._start.get(name, Mark()).decoders.get(source)) is not None:
            decoder.restore(state)
        return decoder

    def work(self) -> None:
        """Give each plant that has readings its share of a round."""
        fill = self._waiting.total() // MOST_WAITING
        room = (Room.PLENTY, Room.SHORT, Room.NONE)[min(fill, 2)]
        jobs, self.overworked, waiting = list(self._holding), [], Counter[str]()
        for job in jobs:
            if not job.work(self.progress, room, max(_ROUND / len(jobs), _LEAST_SHARE)):
                self.overworked.append(job)
            idle = True
            for name, lane in job.merge.lanes.items():
                if lane.entries:
                    waiting[name] += len(lane.entries)
                    idle = False
            if idle:
                del self._holding[job]
        self._waiting = waiting

    def notice_silence(self, since: float) -> None:
        """Tell each plant how long its logs are known to have held nothing for it."""
        drained_at = min(self.progress.drained_at.values())
        for job in self.jobs.values():
            quiet = drained_at - max(job.merge.heard_at, since)
            if quiet >= 1.0 and job not in self._holding:
                job.notice_silence(quiet)

    def marks(self) -> dict[str, Mark]:
        """Return the marks of the present positions."""
        marks = {}
        for name, offset in self.progress.positions.items():
            states = dict(self._start.get(name, Mark()).decoders)
            states.update({n: each.state() for n, each in self._decoders_of(name).items()})
            marks[name] = Mark(offset, {n: s for n, s in states.items() if s is not None})
        return marks

    def low(self, jobs: Iterable[Job]) -> dict[str, int]:
        """Return the offsets before which these plants need nothing more."""
        low = dict(self.progress.positions)
        for job in jobs:
            if job in self._holding:
                for name, lane in job.merge.lanes.items():
                    if lane.entries:
                        low[name] = min(low[name], lane.entries[0][1])
        return low
