"""Troubles for a forked daemon on MQTT: a small journal, and moments at which to be killed."""

import os
import signal

from rdr_stream.transports import journal
from rdr_stream.transports.journal import Journal
from rdr_stream.transports.mqtt.receiver import Receiver
from rdr_stream.transports.mqtt.sink import MqttSink
from rdr_stream.transports.sqlite_store import SqliteStore

POINTS = {
    "received, not on disk": (Journal, "append", 4),
    "on disk, not acknowledged": (Receiver, "_acknowledge", 4),
    "reconciled, not committed": (SqliteStore, "commit", 3),
    "committed, not all published": (MqttSink, "_send", 5),
    "sent, not yet confirmed": (MqttSink, "_on_confirmed", 5),
    "published, input not yet released": (Journal, "drop_before", 3),
}
"""The method that the process does not live to run, and the most calls that it may survive."""


def shrink_journal(size: int) -> None:
    journal.MAX_JOURNAL_BYTES = size


def die_at(point: str, survived: int) -> None:
    """In the daemon: send it SIGKILL when it reaches the point once more than `survived` times."""
    owner, name, _ = POINTS[point]
    method, calls = getattr(owner, name), iter(range(survived))

    def deadly(*arguments: object) -> object:
        if next(calls, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)
        return method(*arguments)

    setattr(owner, name, deadly)
