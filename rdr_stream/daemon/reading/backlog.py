"""A plant's readings of a past time, from the daemon's Kafka sources: for `reconcile --settings`.

A gateway may forward them at any later moment, so each topic is read on to its present end.
"""

import os
from collections.abc import Iterator
from pathlib import Path

from rdr_stream.daemon.reading.decoding import source_decoder
from rdr_stream.daemon.settings import Settings
from rdr_stream.daemon.settings_file import load_settings
from rdr_stream.engine.reading import Reading
from rdr_stream.errors import InputError
from rdr_stream.formats.files.tally import Tally
from rdr_stream.formats.messages.decoders import DecodeError, Decoder
from rdr_stream.plant.model import Plant
from rdr_stream.transports.base import BusError
from rdr_stream.transports.kafka.history import read_since

_CLOCKS_DIFFER = 86_400.0
"""How much earlier than its readings' times a message may be stamped, as by a wrong zone."""


def readings_between(
    path: Path, plant: Plant, start: float, end: float, tally: Tally
) -> Iterator[tuple[int, Reading]]:
    """Yield the readings from `start` up to but not at `end`, each after its message's offset."""
    settings = load_settings(path, os.environ)
    topics = {
        number: topic
        for number, topic in settings.topics_on("kafka").items()
        if plant.name in (settings.sources[number].confined_to or [plant.name])
    }
    if not topics:
        raise InputError(
            f'{path}: no Kafka source has readings of "{plant.name}". Other buses keep none; '
            "export them from the gateway or the historian, and give that file as DATA."
        )
    tally.form, tally.row_word = f"Kafka, {', '.join(topics.values())}", "offset"
    found = False
    try:
        for number in topics:
            for offset, reading in _readings(settings, number, plant, start, tally):
                if start <= reading.time < end:
                    found = True
                    yield offset, reading
    except BusError as error:
        raise InputError(f"{path}: {error}") from None
    if not found:
        raise InputError(
            f'{path}: Kafka holds no reading of "{plant.name}" in that time. '
            "Check --from and --to, and the topics' retention."
        )


def _readings(
    settings: Settings, number: int, plant: Plant, start: float, tally: Tally
) -> Iterator[tuple[int, Reading]]:
    assert settings.kafka is not None
    source, name, tags = settings.sources[number], plant.name, set(plant.tags)
    sensors, key = {sensor.tag for sensor in plant.sensors}, f"{name}/".encode()
    # Sparkplug's data mean nothing without a BIRTH, which may be much older.
    since = 0.0 if source.format == "sparkplug" else start - _CLOCKS_DIFFER
    decoders: dict[str, Decoder] = {}
    for batch in read_since(settings.kafka, source.topic, number, since):
        if batch.log not in decoders:
            decoders[batch.log] = source_decoder(settings, number, sensors)
        for each in batch.messages:
            if source.keyed_by_plant and not ((each.key or b"") + b"/").startswith(key):
                continue
            try:
                readings = decoders[batch.log].decode(
                    each.payload, each.topic, each.key, each.received
                )
            except DecodeError as error:
                tally.skip("messages that could not be read", each.offset, error.reason)
                readings = error.readings
            for reading in readings:
                named = reading.plant or (name if source.keyed_by_plant else source.plant)
                if named == name or (not named and reading.tag in tags):
                    yield each.offset, reading
