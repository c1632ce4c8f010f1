"""OPC UA servers as a log that the run loop can read again after a crash.

A thread keeps a session with each server and fills the journal with readings in our own format.
A server keeps nothing for an absent client, so what changes during an outage is not seen.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from rdr_stream.engine.reading import Reading
from rdr_stream.formats.messages.encoders import encode_readings
from rdr_stream.transports.base import BusError, NotYet
from rdr_stream.transports.journal import Journal, JournalSource
from rdr_stream.transports.opcua.connection import connected
from rdr_stream.transports.opcua.settings import OpcUaSettings
from rdr_stream.transports.opcua.subscription import Feed, Subscription
from rdr_stream.transports.opcua.values import Values
from rdr_stream.transports.state_file import StateFile

log = logging.getLogger(__name__)

LOG = "opcua:0"

_FIRST_RETRY, _LONGEST_RETRY = 0.2, 5.0
_REPORT_EVERY = 60.0
_STOP_WAIT = 4.0
_READINGS_A_MESSAGE = 5000


class OpcUaSource(JournalSource):
    """While one of several sources is away its sensors are stale, and the others go on."""

    def __init__(
        self, settings: OpcUaSettings, feeds: Sequence[Feed], state: StateFile, is_merged: bool
    ) -> None:
        super().__init__(LOG, Journal(state, "opcua_journal"))
        self._settings, self._is_merged = settings, is_merged
        self._feeds = {f"{feed.url} {feed.folder}".strip(): feed for feed in feeds}
        self._problems: dict[str, BusError | None] = dict.fromkeys(
            self._feeds, NotYet("The OPC UA server has not answered yet.")
        )
        self._loop = asyncio.new_event_loop()
        self._task = self._loop.create_task(self._receive_all())
        self._thread = threading.Thread(target=self._run, name="opcua", daemon=True)
        self._thread.start()

    def close(self) -> None:
        with suppress(RuntimeError):  # The loop has ended already.
            self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join(_STOP_WAIT)

    def _source_of(self, topic: str) -> int | None:
        return feed.source if (feed := self._feeds.get(topic)) else None

    def _check_connected(self) -> None:
        if (problem := self._outage()) is not None and not self._journal.is_full:
            raise type(problem)(*problem.args)

    def _outage(self) -> BusError | None:
        problems = list(self._problems.values())
        return problems[0] if all(problems) and not self._is_merged else None

    def _run(self) -> None:
        with suppress(asyncio.CancelledError), asyncio.Runner(loop_factory=lambda: self._loop):
            self._loop.run_until_complete(self._task)

    async def _receive_all(self) -> None:
        await asyncio.gather(*map(self._keep_receiving, self._feeds), return_exceptions=True)

    async def _keep_receiving(self, name: str) -> None:
        values, delay, report_at = Values(), _FIRST_RETRY, 0.0
        while True:
            try:
                await self._receive(name, values)
                continue
            except BusError as error:
                problem = BusError(str(error))
            except Exception as error:
                # Were the task to end, the daemon would take a dead source for a silent plant.
                log.exception("The OPC UA client failed.")
                problem = BusError(f"The OPC UA client failed: {error!r}.")
            with suppress(BusError):
                self._keep(name, values.lose())
            if self._problems[name] is None:
                delay, report_at = _FIRST_RETRY, 0.0
            self._problems[name] = problem
            # The run loop logs the outage that it is told of.
            if self._outage() is not problem and time.monotonic() >= report_at:
                report_at = time.monotonic() + _REPORT_EVERY
                log.error("%s Its sensors are stale. Trying again.", problem)
            await asyncio.sleep(delay)
            delay = min(2 * delay, _LONGEST_RETRY)

    async def _receive(self, name: str, values: Values) -> None:
        feed = self._feeds[name]
        self._check_room()
        async with connected(self._settings, feed.url) as client:
            subscription = Subscription(client, feed, values, partial(self._keep, name))
            await subscription.open(self._settings.interval)
            self._problems[name] = None
            await subscription.run()

    def _keep(self, name: str, readings: list[Reading]) -> None:
        self._check_room()
        readings.sort(key=lambda reading: reading.time)
        starts = range(0, len(readings), _READINGS_A_MESSAGE)
        parts = (encode_readings(readings[at : at + _READINGS_A_MESSAGE]) for at in starts)
        if arrivals := [(name, payload, time.time()) for payload in parts]:
            self._journal.append(arrivals)

    def _check_room(self) -> None:
        if self._journal.is_full:
            raise BusError("The OPC UA journal is full, so new readings are lost.")
