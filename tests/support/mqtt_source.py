"""An MQTT source as the run loop would use it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.transports.base import BusError, Message
from rdr_stream.transports.mqtt.settings import MqttSettings
from rdr_stream.transports.mqtt.source import LOG, MqttSource, Subscription
from rdr_stream.transports.state_file import StateFile
from tests.support.processes import wait_until


@contextmanager
def open_source(
    settings: MqttSettings, folder: Path, formats: dict[str, str], *options: Any, **named: Any
) -> Iterator[MqttSource]:
    """`formats` holds each filter's format."""
    subscriptions = [
        Subscription(number, text, FormatSettings(format=name))
        for number, (text, name) in enumerate(formats.items())
    ]
    with (
        closing(StateFile(folder / "state.db")) as state,
        closing(MqttSource(settings, subscriptions, state, *options, **named)) as source,
    ):
        yield source


def problem(source: MqttSource) -> str:
    """Return why the source is not subscribed, or nothing if it is."""
    try:
        source.ends()
    except BusError as error:
        return str(error)
    return ""


def subscribed(source: MqttSource) -> None:
    wait_until(lambda: not problem(source))


def read_through(source: MqttSource, last: bytes, offset: int = -1) -> list[Message]:
    """Return the messages from `offset` until one has the payload `last`."""
    messages: list[Message] = []

    def has_last() -> bool:
        nonlocal offset
        with suppress(BusError):
            for batch in source.read({LOG: offset}, 0.05):
                messages.extend(batch.messages)
                offset = batch.next
        return any(message.payload == last for message in messages)

    wait_until(has_last)
    return messages
