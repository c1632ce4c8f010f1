"""What the daemon's benchmarks share: a warm daemon to measure, and a feeder that outruns it."""

import os
import re
import socket
import struct
import subprocess
import sys
import tempfile
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from kafka.record.default_records import DefaultRecordBatchBuilder

from tests.support.kafka import Kafka
from tests.support.processes import Daemon
from tests.support.site import Site

PARTITIONS = 6


@contextmanager
def new_site(partitions: int = PARTITIONS) -> Iterator[Site]:
    with tempfile.TemporaryDirectory() as folder, Kafka(Path(folder)) as kafka:
        yield Site(Path(folder), kafka, partitions)


class WarmDaemon(Daemon):
    """`rdr-stream run`, with the compiled solvers loaded before it starts. Linux only."""

    def _launch(self, arguments: list[str], env: dict[str, str]) -> Any:
        code = "import sys; from tests.support.warm import main; main(sys.argv[1:])"
        with self._log.open("ab") as log:
            command = [sys.executable, "-c", code, *arguments]
            return subprocess.Popen(command, env=env, stderr=log)

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def megabytes(self, kind: str) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(rf"{kind}:\s*(\d+)", status)[1]) * 1024 / 1e6

    def wait_running(self) -> float:
        """Return when it began to read."""
        while not (found := re.search(r"(\S+) INFO Running", self.log)):
            assert self.process.poll() is None, self.log
            time.sleep(0.005)
        return datetime.fromisoformat(found[1]).timestamp()


def produce_request(
    topic: str, messages: Iterable[tuple[str, bytes]], stamp: float, partitions: int = PARTITIONS
) -> bytes:
    """Encode a Produce request, version 3, that spreads the messages by their keys."""
    builders: dict[int, Any] = {}
    counts = [0] * partitions
    for key, payload in messages:
        n = zlib.crc32(key.encode()) % partitions
        if n not in builders:
            builders[n] = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, 2**24)
        builders[n].append(counts[n], round(stamp * 1000), key.encode(), payload, [])
        counts[n] += 1
    body = struct.pack(">hhihhhiih", 0, 3, 0, 0, -1, 1, 10_000, 1, len(topic)) + topic.encode()
    body += struct.pack(">i", len(builders))
    for n, builder in builders.items():
        batch = bytes(builder.build())
        body += struct.pack(">ii", n, len(batch)) + batch
    return struct.pack(">i", len(body)) + body


@contextmanager
def feeder(site: Site) -> Iterator[Any]:
    """Yield a function that sends an encoded request. kafka-python's producer is too slow."""
    host, _, port = site.kafka.address.partition(":")
    with socket.create_connection((host, int(port))) as line, line.makefile("rb") as answers:
        line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

        def send(request: bytes) -> None:
            line.sendall(request)
            answers.read(int.from_bytes(answers.read(4)))

        yield send


def fill(site: Site, messages: list[tuple[str, bytes]]) -> None:
    with feeder(site) as send:
        for first in range(0, len(messages), 1000):
            send(produce_request(site.readings, messages[first : first + 1000], time.time()))


def wait_committed(site: Site, daemon: Daemon, messages: int) -> None:
    """Wait as a lag tool would, which costs the daemon nothing."""
    daemon.wait_for(lambda: sum(site.kafka.group_offsets(site.group).values()) >= messages, 900)


class Effort(NamedTuple):
    cpu: float
    wall: float
    peak_megabytes: float
    results: dict[str, list[bytes]]


def work_off(site: Site, messages: int) -> Effort:
    """Start a daemon on a backlog. Measure it from its first read to its last commit."""
    with WarmDaemon(site.settings) as daemon:
        began, cpu = daemon.wait_running(), daemon.cpu_seconds()
        wait_committed(site, daemon, messages)
        cpu, peak = daemon.cpu_seconds() - cpu, daemon.megabytes("VmHWM")
    reader = site.kafka.reader(site.results)
    results = reader.by_key()
    # A plant's last two scans wait for silence to close them, which is no work.
    timed = {result for own in results.values() for result in own[-3:-2]}
    ended = max(record.timestamp for record in reader.records if record.value in timed) / 1000
    return Effort(cpu, ended - began, peak, results)
