"""MQTT as a log that the run loop can read again after a crash.

A thread keeps the session and fills the journal, also while the run loop is busy or its output is
down. The run loop reads only the journal.
"""

import logging
import threading
import time
from collections.abc import Sequence
from functools import lru_cache

from rdr_stream.transports.base import BusError, NotYet
from rdr_stream.transports.journal import Journal, JournalSource
from rdr_stream.transports.mqtt.connection import Connection
from rdr_stream.transports.mqtt.rebirths import Rebirths
from rdr_stream.transports.mqtt.receiver import Receiver, Subscription
from rdr_stream.transports.mqtt.settings import MqttSettings
from rdr_stream.transports.mqtt.topics import output_filter, overlaps
from rdr_stream.transports.state_file import StateFile

__all__ = ["LOG", "MqttSource", "Subscription"]

LOG = "mqtt:0"

_POLL = 0.2
_FIRST_RETRY, _LONGEST_RETRY = 0.1, 5.0
_START_WAIT = _STOP_WAIT = 2.0
_QUEUE_WINDOW, _QUEUE_MESSAGES, _LONGEST_QUEUE = 0.5, 250, 60.0
"""A broker does not say where its queue ends. It is taken to last while messages come this fast."""

log = logging.getLogger(__name__)


class MqttSource(JournalSource):
    def __init__(
        self,
        settings: MqttSettings,
        subscriptions: Sequence[Subscription],
        state: StateFile,
        own_topics: Sequence[str] = (),
        is_merged: bool = False,
    ) -> None:
        """`own_topics` are the daemon's outputs, which a filter such as # would bring back.

        A source that `is_merged` with others serves nothing until the broker's queue is in the
        journal. Their backlog would otherwise run ahead, and the queued readings be late.
        """
        super().__init__(LOG, Journal(state))
        self._settings, self._is_merged = settings, is_merged
        self._own_filters = [output_filter(topic) for topic in own_topics]
        self._subscriptions = subscriptions
        self._match = lru_cache(maxsize=16384)(self._find_subscription)
        self._rebirths = Rebirths([subscription.filter for subscription in subscriptions])
        self._problem: BusError | None = NotYet("The MQTT broker has not answered yet.")
        self._tried = threading.Event()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep_receiving, name="mqtt", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(_STOP_WAIT)

    def _source_of(self, topic: str) -> int | None:
        return subscription.source if (subscription := self._match(topic)) else None

    def _find_subscription(self, topic: str) -> Subscription | None:
        if any(overlaps(own, topic) for own in self._own_filters):
            return None
        return next((each for each in self._subscriptions if overlaps(each.filter, topic)), None)

    def _check_connected(self) -> None:
        self._tried.wait(_START_WAIT)
        # A full journal is why we left the broker, and reading it is the cure.
        if (problem := self._problem) is not None and not self._journal.is_full:
            # A copy, since each raise would lengthen the traceback of the one that is kept.
            raise type(problem)(*problem.args)

    def _keep_receiving(self) -> None:
        delay = _FIRST_RETRY
        while not self._stopping.is_set():
            try:
                if not self._journal.is_full:
                    self._receive()
                problem = "The MQTT journal was full; connecting again."
            except BusError as error:
                problem = str(error)
            except Exception as error:
                # Were the thread to end, the daemon would take a dead source for a silent plant.
                log.exception("The MQTT client failed.")
                problem = f"The MQTT client failed: {error!r}."
            delay = _FIRST_RETRY if self._problem is None else min(2 * delay, _LONGEST_RETRY)
            if blame := self._rebirths.connection_lost():
                # We are back too soon for the run loop to notice.
                log.error("%s%s", problem, blame)
            self._problem = BusError(problem)
            self._tried.set()
            self._stopping.wait(delay)

    def _may_receive(self) -> bool:
        return not self._stopping.is_set() and not self._journal.is_full

    def _take_the_queue(self, receiver: Receiver) -> None:
        self._problem = NotYet("The MQTT broker's queue is still coming in.")
        deadline = time.monotonic() + _LONGEST_QUEUE
        while (began := time.monotonic()) < deadline:
            before = self._journal.end
            while time.monotonic() < began + _QUEUE_WINDOW and self._may_receive():
                receiver.receive(_POLL)
            if self._journal.end - before < _QUEUE_MESSAGES:
                return

    def _receive(self) -> None:
        settings = self._settings
        connection = Connection(settings, settings.client_id, persistent=True)
        rebirths = self._rebirths if settings.request_rebirth else None
        receiver = Receiver(connection, self._journal, self._match, rebirths)
        try:
            connection.open()
            if self._journal.filters() and not connection.session_present:
                log.warning(
                    "The MQTT broker has lost our session, and any readings that it kept for us. "
                    "Turn on its persistence."
                )
            receiver.subscribe([subscription.filter for subscription in self._subscriptions])
            if self._is_merged:
                self._take_the_queue(receiver)
            self._problem = None
            self._tried.set()
            while self._may_receive():
                receiver.receive(_POLL)
            if self._journal.is_full:
                log.warning("The MQTT journal is full. New messages wait at the broker.")
        finally:
            try:
                # The broker does not send QoS 0 messages a second time.
                receiver.settle()
            finally:
                connection.close()
