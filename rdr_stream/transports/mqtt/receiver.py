"""One connection's work of moving messages from the broker into the journal.

Invariant: a message is acknowledged only after it, and all before it, are on disk. Whatever has
arrived is written in one transaction as soon as the socket falls quiet, so the broker's window
of messages in flight costs one disk sync and does not wait for the run loop's commit.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from paho.mqtt.packettypes import PacketTypes

from rdr_stream.formats.messages.base import MAX_MESSAGE_BYTES
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.transports.journal import Arrival, Journal
from rdr_stream.transports.mqtt.connection import Connection
from rdr_stream.transports.mqtt.packets import FAILURE, Delivery, reason
from rdr_stream.transports.mqtt.rebirths import Rebirths

_GROUP_MESSAGES = 1000


@dataclass(frozen=True, slots=True)
class Subscription:
    source: int
    filter: str
    format: FormatSettings


class Receiver:
    def __init__(
        self,
        connection: Connection,
        journal: Journal,
        match: Callable[[str], Subscription | None],
        rebirths: Rebirths | None,
    ) -> None:
        self._connection = connection
        self._journal = journal
        self._match = match
        self._rebirths = rebirths
        self._arrivals: list[Arrival] = []
        self._bytes = 0
        self._receipts: list[bytes] = []
        connection.on_delivery = self._on_delivery

    def subscribe(self, filters: Sequence[str]) -> None:
        """Subscribe on every connection: a restarted broker may have lost the session."""
        connection = self._connection
        if dropped := self._journal.filters() - set(filters):
            connection.queue(connection.dialect.unsubscribe(1, sorted(dropped)))
        connection.queue(connection.dialect.subscribe(2, filters))
        connection.wait(self._is_answered)
        for text, code in zip(filters, connection.grants or (), strict=False):
            if code >= FAILURE:
                raise connection.error(
                    f"it refused the subscription {text!r}: {reason(PacketTypes.SUBACK, code)}. "
                    "Check its access rules"
                )
        self._journal.set_filters(filters)

    def receive(self, timeout: float) -> None:
        """Wait up to `timeout` for a message; then journal it with all that follow at once."""
        connection = self._connection
        while not self._group_is_full() and connection.pump(timeout):
            timeout = 0.0
        self.settle()
        for topic, payload in self._rebirths.requests() if self._rebirths else ():
            connection.queue(connection.dialect.publish(topic, payload))

    def settle(self) -> None:
        """Journal what has arrived, and then acknowledge it."""
        arrivals, self._arrivals, self._bytes = self._arrivals, [], 0
        receipts, self._receipts = self._receipts, []
        if arrivals:
            self._journal.append(arrivals)
        if receipts:
            self._acknowledge(receipts)

    def _acknowledge(self, receipts: list[bytes]) -> None:
        self._connection.queue(b"".join(receipts))
        self._connection.flush()

    def _is_answered(self) -> bool:
        # The session's backlog comes ahead of the answer.
        if self._group_is_full():
            self.settle()
        return self._connection.grants is not None

    def _group_is_full(self) -> bool:
        return len(self._receipts) >= _GROUP_MESSAGES or self._bytes > MAX_MESSAGE_BYTES

    def _on_delivery(self, message: Delivery) -> None:
        topic = message.topic
        self._receipts.append(message.receipt)
        subscription = self._match(topic)
        # An empty message only clears a retained one.
        if subscription is None or not message.payload:
            return
        # A retained value is of any age. With no timestamp, it would pass for a new sample.
        if message.retain and not subscription.format.has_timestamps:
            return
        # One byte past the limit is enough for the decoder to refuse it.
        payload = message.payload[: MAX_MESSAGE_BYTES + 1]
        self._arrivals.append((topic, payload, time.time()))
        self._bytes += len(payload)
        if self._rebirths and subscription.format.format == "sparkplug" and not message.retain:
            self._rebirths.notice(topic, payload)
