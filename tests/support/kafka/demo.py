"""`make kafka-demo`: Apache Kafka, the simulator and the daemon with its live page, on loopback."""

import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from rdr_sim.benchmarks import plant_path
from tests.support.kafka.cluster import Cluster
from tests.support.processes import program

STORY = "--k", "10", "--bias", "F8:4@60"


def main(stack: ExitStack) -> int:
    def start(*command: object) -> subprocess.Popen:
        process = subprocess.Popen([*map(str, command)])
        # The broker must outlive the daemon's last commit.
        stack.callback(process.wait)
        stack.callback(process.terminate)
        return process

    print("Starting Apache Kafka. Ctrl-C ends the demo.", flush=True)
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rdr-kafka-demo-")))
    address = stack.enter_context(Cluster(folder)).address
    (settings := folder / "settings.toml").write_text(
        f"plants = '{plant_path('smn')}'\nkafka.brokers = '{address}'\n"
        "sources = [{ topic = 'readings' }]\n"
    )
    print(
        f"Kafka listens at {address}, with the topics readings, rdr.results and rdr.events.\n"
        "After a minute the meter F8 gets a bias. A first run shows nothing until it has compiled\n"
        "the solvers, in a few minutes. The daemon's log follows.",
        flush=True,
    )
    daemon = start(program("rdr-stream"), "run", settings)
    start(program("rdr-sim"), "replay", "smn", "--to", f"kafka://{address}/readings", *STORY)
    return daemon.wait()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt), ExitStack() as parts:
            sys.exit(main(parts))
    except pytest.skip.Exception as lack:
        sys.exit(f"The demo cannot start, {lack}")
