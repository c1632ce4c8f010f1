"""Where a replay goes: a file, standard output, Kafka or MQTT."""

import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from msgspec.json import encode
from msgspec.structs import replace

from rdr_sim.meters.gateway import Send, Sent
from rdr_stream.errors import InputError
from rdr_stream.formats.files.output import replacing, standard_output
from rdr_stream.formats.files.spreadsheet import as_text, csv_text
from rdr_stream.formats.messages.encoders import encode_reading
from rdr_stream.plant.model import Plant
from rdr_stream.times import format_time
from rdr_stream.tomlfile import validate
from rdr_stream.transports.base import BusError, Output
from rdr_stream.transports.kafka.settings import KafkaSettings, check_topic

_FORMS = (
    "FILE.jsonl, FILE.csv, - for standard output, kafka://HOST:PORT/TOPIC or mqtt://HOST:PORT/TOPIC"
)
_BUS = re.compile(r"(kafka|mqtt)://(\[[\w:.%]+\]|[\w.-]+)(?::(\d{1,5}))?/(.+)")
_PORTS = {"kafka": 9092, "mqtt": 1883}


def is_bus(target: str) -> bool:
    return "://" in target


def open_target(
    target: str, plant: Plant, *, paced: bool, sparkplug: bool
) -> AbstractContextManager[Send]:
    if sparkplug and not target.startswith("mqtt://"):
        raise InputError("--sparkplug: Sparkplug B travels on MQTT. Use mqtt://HOST:PORT/GROUP.")
    if not is_bus(target):
        return _file(target, plant, paced)
    found = _BUS.fullmatch(target)
    if not found or not 0 < int(found[3] or 1) < 65536:
        # The target is not repeated: a URL may hold a password.
        raise InputError(f"--to: not a target. Write {_FORMS}, with no user name or password.")
    scheme, host, topic = found[1], found[2], found[4]
    port = int(found[3] or _PORTS[scheme])
    if scheme == "kafka":
        return _kafka(f"{host}:{port}", topic, plant)
    from rdr_sim.replay.mqtt import publishing

    return publishing(host.strip("[]"), port, topic, plant, sparkplug)


@contextmanager
def open_file(name: str, paced: bool) -> Iterator[IO[bytes]]:
    """A file appears only when it is whole, but a paced one grows for others to follow."""
    if name == "-":
        with standard_output() as output:
            yield output
        return
    with replacing(Path(name)) as file:
        if not paced:
            yield file
            return
    try:
        with open(name, "ab") as file:
            yield file
    except OSError as error:
        raise InputError(f"{name}: cannot be written: {error.strerror}. Make room.") from None


@contextmanager
def _file(name: str, plant: Plant, paced: bool) -> Iterator[Send]:
    ending = Path(name).suffix.lower()
    if name not in ("-", os.devnull) and ending not in (".jsonl", ".csv"):
        raise InputError(f"--to: {name!r:.200} is not a target. Write {_FORMS}.")
    with open_file(name, paced) as file:

        def send(sent: Sent) -> None:
            file.write(_wide_rows(sent) if ending == ".csv" else _json_lines(sent))
            file.flush()

        if ending == ".csv":
            file.write(csv_text([["time", *map(as_text, plant.tags)]]).encode())
        yield send


def _json_lines(sent: Sent) -> bytes:
    """Write what `encode_reading` would, but spell each tag and each time only once."""
    tags, times, values, qualities = sent.readings
    moments, places = np.unique(times, return_inverse=True)
    parts = np.empty((len(tags), 4), object)
    parts[:, 0] = np.array([b'{"tag":%b' % encode(tag) for tag in sent.tags], object)[tags]
    stamps = [b',"time":"%b","value":' % format_time(time).encode() for time in moments.tolist()]
    parts[:, 1] = np.array(stamps, object)[places]
    parts[:, 2] = np.array(encode(values.tolist())[1:-1].split(b","), object)
    parts[:, 3] = np.array([b"}\n", b',"quality":"bad"}\n'], object)[np.sign(qualities)]
    return b"".join(parts.ravel().tolist())


def _wide_rows(sent: Sent) -> bytes:
    rows = sent.table.tolist()
    for row, sensor in np.argwhere(sent.truths.bad).tolist():
        rows[row][sensor] = "Bad"
    for row, time in zip(rows, sent.truths.times.tolist(), strict=True):
        row.insert(0, format_time(time))
    # As JSON, a number is spelt several times as fast as by the csv module.
    text = encode(rows)[2:-2].replace(b"],[", b"\n").replace(b"null", b"")
    return text.replace(b'"', b"") + b"\n"


@contextmanager
def _kafka(broker: str, topic: str, plant: Plant) -> Iterator[Send]:
    """One reading a message, keyed by its tag, as gateways send them."""
    from rdr_stream.transports.kafka.sink import KafkaSink

    try:
        check_topic(topic)
    except ValueError as error:
        raise InputError(f"--to: the topic {error}.") from None

    def send(sent: Sent) -> None:
        readings = (
            replace(each, plant=plant.name) for scan in sent.scans() for each in scan.readings
        )
        sink.publish([Output(topic, each.tag, encode_reading(each)) for each in readings])

    settings = validate(KafkaSettings, {"brokers": broker}, "--to")
    try:
        with closing(KafkaSink(settings, topics=[topic])) as sink:
            sink.publish([])  # Connects, so that a wrong address fails before any file is made.
            yield send
    except BusError as error:
        raise InputError(
            f"--to: {str(error).rstrip('.')}. Check that a Kafka broker listens at {broker}."
        ) from None
