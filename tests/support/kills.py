"""Kill the daemon again and again at seeded points, and compare what it published.

Each life gets some new readings and a point at which to send itself SIGKILL. The points take the
steps of the commit in turn, and after each round of them comes a moment chosen by the clock.
"""

import json
import os
import random
import signal
import threading
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from rdr_stream.daemon import session
from rdr_stream.daemon.reading import intake
from rdr_stream.transports.kafka.store import KafkaStore
from tests.support.forked import ForkedDaemon
from tests.support.kafka import Kafka
from tests.support.processes import PATIENCE
from tests.support.site import Site, simulated, unbroken

POINTS = ("_show_positions", "_end", "_end sent", "commit", "any")
"""The broker has the messages; the positions too; perhaps the commit; the commit; any moment."""
_SCANS_A_LIFE = 30


@dataclass
class Published:
    results: list[bytes]
    events: list[dict]
    dead_letters: list[str]


def commit_every_scan() -> None:
    """Make a life many commits long, with readings always waiting in the merge."""
    intake._ROUND = intake._LEAST_SHARE = session._LONGEST_COMMIT_GAP = 0.0
    session._SHOW_POSITIONS_EVERY = session._SAVE_MARKS_EVERY = 0.1


def die_after(point: str, commits: int, delay: float) -> None:
    """In the daemon: die at this step of the nth commit with results."""
    commit_every_scan()
    die, passed = partial(os.kill, os.getpid(), signal.SIGKILL), 0
    commit, step = KafkaStore.commit, getattr(KafkaStore, name := point.split()[0], None)

    async def deadly_step(*arguments: object) -> None:
        if point == "_end sent":
            # The request is on its way, and its answer is never taken in.
            threading.Timer(delay / 50, die).start()
            await step(*arguments)
        die()

    def counting(store: KafkaStore, these: list) -> None:
        nonlocal passed
        passed += (has_results := any(out.key for each in these for out in each.outputs))
        if (is_due := has_results and passed == commits) and name.startswith("_"):
            setattr(KafkaStore, name, deadly_step)
        commit(store, these)
        if is_due:
            threading.Timer(delay, die).start() if point == "any" else die()

    KafkaStore.commit = counting


def run_with_kills(
    folder: Path, kafka: Kafka, kills: int, seed: int
) -> tuple[Published, Published]:
    """Return what a read_committed consumer saw, and what an unbroken run gives."""
    site, rng = Site(folder, kafka), random.Random(seed)
    plant = site.add_benchmark("smn")
    scans = simulated(plant, kills * _SCANS_A_LIFE, seed)
    garbage = [f"garbage {life}" for life in range(kills)]
    for life in range(kills):
        site.send(scans[life * _SCANS_A_LIFE : (life + 1) * _SCANS_A_LIFE])
        kafka.send(site.readings, [(None, garbage[life].encode())], partition=0)
        point = POINTS[life % len(POINTS)], rng.randint(10, _SCANS_A_LIFE - 5), rng.random() / 10
        with ForkedDaemon(site.settings, prepare=partial(die_after, *point)) as daemon:
            assert daemon.process.wait(PATIENCE) == -signal.SIGKILL, daemon.log
        kafka.drop_members(site.group)
    expected, reader = unbroken(plant, scans), kafka.reader(site.results)
    with ForkedDaemon(site.settings) as daemon:
        daemon.wait_for(lambda: len(reader.poll()) >= len(expected))
        assert daemon.stop() == 0
    events, letters = (
        [json.loads(payload) for payload in kafka.reader(topic).poll()]
        for topic in (site.events, site.dead_letters)
    )
    return (
        Published(reader.poll(), events, [letter["payload"] for letter in letters]),
        Published(expected, [e for r in expected for e in json.loads(r)["events"]], garbage),
    )
