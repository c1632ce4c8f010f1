"""The run loop: one session after another, until it is told to stop.

Whatever goes wrong with the bus has one answer: drop the session, wait, and start the next from
the last commit. So an outage needs no memory, and recovery is the same code as a start.
"""

import gc
import logging
import math
import random
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rdr_stream.daemon.http import HttpServer
from rdr_stream.daemon.jobs.job import BlockFailure, PlantFailure
from rdr_stream.daemon.jobs.rehearsal import rehearse
from rdr_stream.daemon.jobs.resume import Orders, resume
from rdr_stream.daemon.jobs.troubles import Watches
from rdr_stream.daemon.monitoring.metrics import Metrics
from rdr_stream.daemon.outbox import Outbox
from rdr_stream.daemon.reading.feed import RECONNECT_ALLOWANCE, Feed
from rdr_stream.daemon.reading.refusals import Refusals
from rdr_stream.daemon.routes import Routes
from rdr_stream.daemon.session import Session, refused_offsets
from rdr_stream.daemon.settings import LoopSettings
from rdr_stream.engine.result import Result
from rdr_stream.engine.results import Results
from rdr_stream.errors import InputError
from rdr_stream.plant.model import Plant
from rdr_stream.transports.base import UNKNOWN, BusError, NotYet, Selective, Source, Store, TooLarge
from rdr_stream.web.board import Board

log = logging.getLogger(__name__)

_UNREADY_AFTER = 5.0
_UNHEALTHY_AFTER = 300.0
"""Longer than any wait for the bus, and than a first start that compiles the solvers."""
_FIRST_RETRY, _LONGEST_RETRY = 0.2, 5.0
_PROBATION = 1.5
_COLLECT_EVERY = 20.0
_NAP = 0.05

Reload = Callable[[], tuple[list[Plant], bool]]
"""Returns the plants to run from now on, and whether every file was taken."""


class Worker:
    """`run` takes the calling thread. Any thread or signal handler may call `stop` and `reload`."""

    def __init__(
        self,
        settings: LoopSettings,
        plants: Iterable[Plant],
        source: Source,
        store: Store,
        *,
        on_result: Callable[[Result], None] | None = None,
        orders: Orders | None = None,
        read_plants: Reload | None = None,
    ) -> None:
        """`on_result` hears each result after its commit, on the loop's thread."""
        self.metrics, self.board = Metrics(settings.metrics.max_sensors), Board()
        self.watches = Watches(self.board)
        self.metrics.ready.set_function(self.is_ready)
        self._settings, self._source, self._store = settings, source, store
        self._plants = {plant.name: plant for plant in plants}
        self._on_result, self._read_plants = on_result, read_plants
        self._orders = orders or Orders()
        self._session: Session | None = None
        self._assignment: tuple[int, frozenset[int]] | None = None
        self._running: dict[str, Plant] = {}
        self._rehearsed: dict[str, Plant] | None = None
        self._stopping = self._reloading = False
        self._stepped_at, self._answered_at = time.monotonic(), -math.inf
        self._began_at, self._retry = -math.inf, 0.0
        self._collected_at = time.monotonic()

    def stop(self) -> None:
        self._stopping = True

    def reload(self) -> None:
        self._reloading = True

    def is_healthy(self) -> bool:
        """Whether the loop turns. A restart would not help with a bus that is away."""
        return time.monotonic() - self._stepped_at < _UNHEALTHY_AFTER

    def is_ready(self) -> bool:
        return self.is_connected() and not self.watches.is_any_stalled

    def is_connected(self) -> bool:
        """Whether the bus has answered of late, and nothing has failed since."""
        return not self._stopping and time.monotonic() - self._answered_at < _UNREADY_AFTER

    @contextmanager
    def serving(self) -> Iterator[HttpServer]:
        """Serve the metrics, the probes and the live page for the length of the block."""
        http = self._settings.http
        token = http.token.get_secret_value() if http.token else None
        registry, probes = self.metrics.registry, (self.is_healthy, self.is_ready)
        server = HttpServer(http.host, http.port, token, registry, self.board, *probes)
        server.start()
        try:
            yield server
        finally:
            server.stop()

    def run(self) -> None:
        """Return after `stop`. Raises InputError if the stored state leaves nothing to run."""
        while not self._stopping:
            self._stepped_at = time.monotonic()
            with self._surviving():
                self._step()
        with self._surviving():
            self._end_session()

    def _step(self) -> None:
        if self._reloading:
            self._reload()
        self._collect_garbage()
        assignment = self._store.shards()
        if self._session is None or assignment != self._assignment:
            self._end_session(assignment[1])
            self._session, self._assignment = self._begin(*assignment), assignment
        self._session.step()
        self.watches.look(self._session.jobs())
        age = time.monotonic() - self._began_at
        # A bus that serves reads and refuses results fails each new session within moments.
        if not self._retry or age > _PROBATION:
            self._answered_at, self._retry = self._session.answered_at, 0.0

    def _collect_garbage(self) -> None:
        """Dropped sessions and clients, and the frames of the client's timeouts, are cycles.

        They are too few objects to rouse the collector, but hold arrays, sockets and messages.
        """
        gap = _COLLECT_EVERY if self._session else _COLLECT_EVERY / 10
        if time.monotonic() - self._collected_at > gap:
            gc.collect()
            self._collected_at = time.monotonic()

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
            return
        except NotYet:
            pause = _NAP
        except BlockFailure as failure:
            self._orders.careful.add(failure.plant)
            pause = 0.0
        except PlantFailure as failure:
            pause = self._halt(failure.plant, "This is an error in rdr-stream.", failure.__cause__)
        except BusError as error:
            plant = self._owner(error.key) if isinstance(error, TooLarge) else None
            pause = self._halt(plant, str(error)) if plant else self._back_off(error)
        self._session = None
        until = time.monotonic() + pause
        while time.monotonic() < until and not self._stopping:
            time.sleep(_NAP)

    def _owner(self, key: str) -> str | None:
        return next((name for name in (key, key.rpartition("/")[0]) if name in self._plants), None)

    def _halt(self, plant: str, why: str, cause: BaseException | None = None) -> float:
        message = 'Plant "%s" is halted until a reload or a restart, and the others go on. %s'
        log.error(message, plant, why, exc_info=cause)
        self._orders.halt.add(plant)
        return 0.0

    def _back_off(self, error: BusError) -> float:
        log.error("%s %s", error, "The next start goes on." if self._stopping else "Trying again.")
        self._answered_at = -math.inf
        self._retry = min(max(2 * self._retry, _FIRST_RETRY), _LONGEST_RETRY)
        # Workers that lost the broker together should not all come back together.
        return self._retry * random.uniform(0.7, 1.0)

    def _begin(self, shards: int, owned: frozenset[int]) -> Session:
        routes = Routes(self._settings, self._plants, shards)
        ours = {name: p for name, p in self._plants.items() if routes.shard(name) in owned}
        used = sorted(routes.busy_shards() & owned)
        if isinstance(self._source, Selective):
            self._source.leave_out(routes.foreign_topics(used))
        ends = self._source.ends()
        if self._orders.skip_backlog and UNKNOWN in ends.values():
            raise NotYet
        stored = self._store.load(used)
        resumed = resume(ours, routes, stored, ends, self._orders, self.metrics)
        if len(resumed.damage) == len(self._plants) > 0:
            raise InputError(next(iter(resumed.damage.values())))
        for message in resumed.damage.values():
            log.error("%s", message)
        self._show(ours)
        if trails := [
            job.trail for job in resumed.abreast + resumed.behind if not job.trail.is_empty
        ]:
            log.info("Replayed to the last commit in %.2f s.", sum(each.seconds for each in trails))
        running = [name for name in ours if name not in resumed.halted]
        log.info("Running %s.", _listed(running, len(self._plants)))
        if not ours and self._rehearsed is not self._plants:
            self._rehearsed = self._plants
            rehearse(self._plants.values())
        now = self._began_at = time.monotonic()
        output = self._settings.output
        done = refused_offsets(resumed.records)
        refusals = Refusals(output.dead_letters, self._plants, done, self.metrics)
        feed = Feed(self._settings, routes, resumed, ends, self._source, refusals, self.metrics)
        feed.listens_from = now + (RECONNECT_ALLOWANCE if self._retry else 0.0)
        outbox = Outbox(output, self.metrics, self._hear)
        return Session(routes, resumed, feed, outbox, self._store, self.metrics)

    def _show(self, plants: dict[str, Plant]) -> None:
        for name in self._running.keys() - plants.keys():
            self.metrics.forget(name)
            self.board.remove(name)
        for name, plant in plants.items():
            if self._running.get(name) is not plant:
                self.board.add(plant)
        self._running = plants

    def _hear(self, results: Results) -> None:
        self.board.record_block(results)
        if self._on_result is not None:
            for result in results:
                self._on_result(result)

    def _reload(self) -> None:
        self._reloading = False
        if self._read_plants is None:
            return
        listed, is_whole = self._read_plants()
        self.metrics.reloaded(is_whole)
        plants = {plant.name: plant for plant in listed}
        if plants != self._plants or self._orders.halt:
            self._plants = plants
            self._orders.halt.clear()
            self._orders.careful.clear()
            self._end_session()

    def _end_session(self, kept: frozenset[int] | None = None) -> None:
        """`kept` are the shards that are still ours, if not all are."""
        session, self._session = self._session, None
        if session is not None:
            session.finish(kept)


def _listed(names: list[str], total: int) -> str:
    shown = ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
    count = f"{len(names)} of {total}" if len(names) < total else str(total)
    return f"{count} plant{'' if total == 1 else 's'}{': ' if names else ''}{shown}"
