"""Where a replay goes: a file, standard output, Kafka or MQTT."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import IO

from msgspec.structs import replace

from rdr_sim.simulation import SimulatedScan
from rdr_stream.errors import InputError
from rdr_stream.formats.files.output import replacing, standard_output
from rdr_stream.formats.files.writers import as_text, csv_text
from rdr_stream.formats.messages.encoders import encode_reading
from rdr_stream.plant.model import Plant
from rdr_stream.times import format_time
from rdr_stream.tomlfile import validate
from rdr_stream.transports.base import BusError, Output
from rdr_stream.transports.kafka.settings import KafkaSettings, check_topic

Send = Callable[[Sequence[SimulatedScan]], None]
"""Returns once the target has the scans."""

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
    tags = [sensor.tag for sensor in plant.sensors]
    with open_file(name, paced) as file:

        def send(scans: Sequence[SimulatedScan]) -> None:
            file.write(_wide_rows(scans, tags) if ending == ".csv" else _json_lines(scans))
            file.flush()

        if ending == ".csv":
            file.write(csv_text([["time", *map(as_text, tags)]]).encode())
        yield send


def _json_lines(scans: Sequence[SimulatedScan]) -> bytes:
    return b"".join(encode_reading(reading) + b"\n" for scan in scans for reading in scan.readings)


def _wide_rows(scans: Sequence[SimulatedScan], tags: list[str]) -> bytes:
    rows = []
    for readings, truth in scans:
        cells = {each.tag: each.value if each.quality == "good" else "Bad" for each in readings}
        rows.append([format_time(truth.time), *(cells.get(tag, "") for tag in tags)])
    return csv_text(rows).encode()


@contextmanager
def _kafka(broker: str, topic: str, plant: Plant) -> Iterator[Send]:
    """One reading a message, keyed by its tag, as gateways send them."""
    from rdr_stream.transports.kafka.sink import KafkaSink

    try:
        check_topic(topic)
    except ValueError as error:
        raise InputError(f"--to: the topic {error}.") from None

    def send(scans: Sequence[SimulatedScan]) -> None:
        readings = (replace(each, plant=plant.name) for scan in scans for each in scan.readings)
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
