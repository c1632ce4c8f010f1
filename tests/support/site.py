"""A deployment on Kafka: plant files, settings and topics, and the results that it must give."""

import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path

from msgspec.structs import replace

from rdr_sim.benchmarks import plant_path
from rdr_sim.simulation import simulate
from rdr_stream import Reading, Reconciler, load_plant
from rdr_stream.formats.messages.encoders import encode_reading
from rdr_stream.plant.load import compile_plant
from rdr_stream.plant.model import Plant
from tests.support.kafka import Kafka

HEADER = """
name = "{name}"
[scan]
period = "1s"
grace = "500ms"
[variables]
F1 = {{ guess = 100 }}
F2 = {{ guess = 60 }}
F3 = {{ guess = 40 }}
[sensors]
F1 = {{ sigma = 2.0 }}
F2 = {{ sigma = 1.5 }}
F3 = {{ sigma = 1.0 }}
[nodes]
header = {{ in = ["F1"], out = ["F2", "F3"] }}
"""
PROMPT = HEADER.replace('period = "1s"', "")
"""Without a period a scan closes once it is complete, so no test waits out a silence."""

Scans = list[list[Reading]]


def header(name: str = "header", text: str = HEADER) -> Plant:
    return compile_plant(tomllib.loads(text.format(name=name)))


def simulated(plant: Plant, scans: int, seed: int = 0) -> Scans:
    """Return readings that name their plant, with outliers and a bias that comes and goes."""
    bias = {"kind": "bias", "sensor": plant.sensors[-1].tag, "sigmas": 8}
    story = {
        "scans": scans,
        "noise": {"k": 10},
        "faults": [{**bias, "start": scans // 4, "end": 3 * scans // 4 + 1}],
    }
    return [
        [replace(reading, plant=plant.name) for reading in scan.readings]
        for scan in simulate(plant, story, seed)
    ]


def unbroken(plant: Plant, scans: Scans) -> list[bytes]:
    """Return the results of one engine that is given every reading in order."""
    engine = Reconciler(plant)
    results = [result for scan in scans for reading in scan for result in engine.push(reading)]
    return [result.to_json() for result in (*results, *engine.flush())]


def by_tag(scans: Iterable[Sequence[Reading]]) -> list[tuple[str, bytes]]:
    """Return a message for each reading, keyed as gateways do."""
    return [(f"{r.plant}/{r.tag}", encode_reading(r)) for scan in scans for r in scan]


class Site:
    def __init__(self, folder: Path, kafka: Kafka, partitions: int = 6) -> None:
        self.folder, self.kafka = folder, kafka
        self.group = kafka.unique("group")
        self.readings, self.results, self.events, self.dead_letters = (
            f"{self.group}.{name}" for name in ("readings", "results", "events", "dead-letters")
        )
        (folder / "plants").mkdir(parents=True)
        kafka.create(self.readings, partitions)
        for topic in (self.results, self.events, self.dead_letters):
            kafka.create(topic)
        self.settings = folder / "settings.toml"
        self.settings.write_text(
            f"""
            plants = "plants/*.toml"
            [kafka]
            brokers = "{kafka.address}"
            group = "{self.group}"
            session_timeout = "6s"
            [[sources]]
            topic = "{self.readings}"
            [output]
            results = "{self.results}"
            events = "{self.events}"
            dead_letters = "{self.dead_letters}"
            """
        )

    def path_of(self, name: str) -> Path:
        return self.folder / "plants" / f"{name}.toml"

    def add_benchmark(self, name: str) -> Plant:
        return self._add(name, plant_path(name).read_text())

    def add_header(self, name: str, text: str = HEADER) -> Plant:
        return self._add(name, text.format(name=name))

    def _add(self, name: str, text: str) -> Plant:
        self.path_of(name).write_text(text)
        return load_plant(self.path_of(name))

    def add_source(self, name: str, partitions: int = 1, keys: str = "") -> str:
        """Return its topic. `keys` are further lines of its table."""
        self.kafka.create(topic := f"{self.group}.{name}", partitions)
        with self.settings.open("a") as file:
            file.write(f'[[sources]]\ntopic = "{topic}"\n{keys}\n')
        return topic

    def send(self, scans: Iterable[Sequence[Reading]]) -> None:
        self.kafka.send(self.readings, by_tag(scans))
