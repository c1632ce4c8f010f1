"""Three brokers and three workers under one fault after another, while readings keep coming.

Faults of the workers and of the brokers come from two threads, so they also strike together. Most
come just after a scan, as soon as some plant has published again: often in a commit or a takeover.
Every tenth, and each of the brokers', waits until all plants have.
"""

import json
import random
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

from kafka.protocol.metadata import FindCoordinatorRequest

from rdr_stream.daemon import session
from rdr_stream.daemon.jobs import trail
from rdr_stream.transports.base import BusError, Output
from rdr_stream.transports.kafka.errors import bus_errors, check
from rdr_stream.transports.kafka.link import GROUP, TRANSACTION, Link, Partition
from rdr_stream.transports.kafka.offsets import all_offsets
from rdr_stream.transports.kafka.settings import KafkaSettings
from rdr_stream.transports.kafka.sink import KafkaSink
from rdr_stream.transports.kafka.source import KafkaSource
from tests.support.forked import ForkedDaemon
from tests.support.kafka import Kafka
from tests.support.processes import wait_until
from tests.support.site import PROMPT, Site, by_tag, simulated, unbroken

WORKER_FAULTS = ("kill a worker", "pause a worker", "add a worker")
BROKER_FAULTS = (
    "kill the leader of an input",
    "kill the group's coordinator",
    "kill the leader of the state",
    "kill a transaction's coordinator",
    "kill the leader of the results",
)
RESTART = "restart the cluster"

SESSION_TIMEOUT = 2.0
_PATIENT = PROMPT.replace('grace = "500ms"', 'grace = "1h"\nstale_after = "1d"')
"""No outage makes a reading late or a sensor stale, so the results follow from the input alone."""
_TICK = 1.0


def _often() -> None:
    """In a worker: make snapshots, marks and trails all fall close to the faults."""
    trail.LONGEST, session._SAVE_MARKS_EVERY = 1, 4.0


@dataclass
class Outcome:
    """By plant, and for dead letters under the key "null"."""

    results: dict[str, list[bytes]]
    events: dict[str, list[bytes]]
    dead_letters: dict[str, list[bytes]]


class Storm:
    """Six plants share a topic, three share one that is keyed by plant, and three have one each."""

    def __init__(self, folder: Path, kafka: Kafka, seconds: float, seed: int = 0) -> None:
        """It has readings for that many seconds."""
        self.site = site = Site(folder, kafka)
        self.done = Counter[str]()
        self._kafka, self._rng = kafka, random.Random(seed)
        self._settings = KafkaSettings(brokers=kafka.address)
        self._plants = [site.add_header(f"unit-{n}", _PATIENT) for n in range(12)]
        self._topics = 6 * [site.readings] + 3 * [
            site.add_source("keyed", 3, "keyed_by_plant = true")
        ]
        for plant in self._plants[9:]:
            self._topics.append(site.add_source(plant.name, 1, f'plants = ["{plant.name}"]'))
        scans = round(seconds / _TICK)
        self._scans = [simulated(plant, scans, n) for n, plant in enumerate(self._plants)]
        self._sent, self._seen = 0, {plant.name: 0 for plant in self._plants}
        self._fed, self._calm, self._ended = (threading.Event() for _ in range(3))
        self._workers: list[ForkedDaemon] = []
        self._stack = ExitStack()

    def run(self, on_workers: Sequence[str], on_brokers: Sequence[str]) -> None:
        with self._stack, ThreadPoolExecutor(3) as threads:
            self._kafka.close_clients()
            feeding, watching = threads.submit(self._feed), threads.submit(self._watch)
            self._helpers = feeding, watching
            try:
                self._workers = [self._start() for _ in range(3)]
                wait_until(lambda: self._sent)
                brokers = threads.submit(self._strike, on_brokers, self._hit_brokers)
                self._strike(on_workers, self._hit_workers)
                brokers.result()
                self._calm.set()
                feeding.result()
                self._wait_for_results(self._sent)
                for each in self._workers:
                    each.wait_ready()
                assert [each.stop() for each in self._workers] == [0, 0, 0]
            finally:
                self._calm.set()
                self._ended.set()

    def published(self) -> Outcome:
        return self._read(self.site.results, self.site.events, self.site.dead_letters)

    def of_one_engine(self) -> dict[str, list[bytes]]:
        """Return the results of engines that are fed in order, with no bus at all."""
        pairs = zip(self._plants, self._scans, strict=True)
        return {plant.name: unbroken(plant, scans[: self._sent]) for plant, scans in pairs}

    def undisturbed(self) -> Outcome:
        """Run one worker of another group over the same input."""
        group = f"{self.site.group}.calm"
        topics = {name: f"{group}.{name}" for name in ("results", "events", "dead_letters")}
        env = {f"RDR_OUTPUT__{name.upper()}": topic for name, topic in topics.items()}
        with ForkedDaemon(self.site.settings, env=env | {"RDR_KAFKA__GROUP": group}) as daemon:
            daemon.wait_for(lambda: daemon.metric("rdr_scans_total") >= 12 * self._sent)
            daemon.wait_for(lambda: daemon.metric("rdr_consumer_lag_messages") == 0)
            assert daemon.stop() == 0
        return self._read(*topics.values())

    def _read(self, *topics: str) -> Outcome:
        with ThreadPoolExecutor(3) as threads:
            results, events, letters = threads.map(self._kafka.console, topics)
        # Letters from different partitions have no order.
        return Outcome(results, events, {key: sorted(own) for key, own in letters.items()})

    def _start(self) -> ForkedDaemon:
        env = {"RDR_KAFKA__SESSION_TIMEOUT": f"{SESSION_TIMEOUT}s"}
        return self._stack.enter_context(ForkedDaemon(self.site.settings, env=env, prepare=_often))

    def _feed(self) -> None:
        with closing(KafkaSink(self._settings, self._topics)) as sink:
            while not self._calm.wait(_TICK):
                outputs = [
                    Output(topic, key, payload)
                    for topic, scans in zip(self._topics, self._scans, strict=True)
                    for key, payload in by_tag([scans[self._sent]])
                ]
                spoilt = outputs[self._sent % len(outputs)]
                outputs.insert(0, Output(spoilt.topic, spoilt.key, b"garbage %d" % self._sent))
                self._insist(lambda outputs=outputs: sink.publish(outputs))
                self._sent += 1
                self._fed.set()

    def _watch(self) -> None:
        with closing(KafkaSource(self._settings, {0: self.site.results})) as source:
            at = {f"{self.site.results}:0": 0}
            while not self._ended.is_set():
                for batch in self._insist(lambda: source.read(at, 0.1)) or ():
                    at[batch.log] = batch.next
                    for message in batch.messages:
                        self._seen[message.key.decode()] = json.loads(message.payload)["seq"] + 1

    def _insist(self, attempt: Callable[[], object]):
        while not self._ended.is_set():
            with suppress(BusError):
                return attempt()
            time.sleep(0.3)
        return None

    def _wait_for_results(self, scans: int, of: Callable = min) -> None:
        def has_them() -> bool:
            for each in self._helpers:
                assert not each.done() or each.result() is None
            return self._ended.is_set() or of(self._seen.values()) >= scans

        wait_until(has_them)

    def _strike(self, faults: Sequence[str], hit: Callable[[str], None]) -> None:
        for n, fault in enumerate(faults):
            self._wait_for_results(self._sent, max if fault in WORKER_FAULTS and n % 10 else min)
            self._fed.clear()
            self._fed.wait(2 * _TICK)
            if self._ended.wait(self._rng.random() / 10):
                return
            hit(fault)
            self.done[fault] += 1
            print(f"{time.strftime('%T')} {self.done.total()}: {fault}", file=sys.stderr)

    def _hit_workers(self, fault: str) -> None:
        assert all(each.process.poll() is None for each in self._workers)
        at_work = wait_until(lambda: [each for each in self._workers if "Running" in each.log])
        self._workers.remove(victim := self._rng.choice(at_work))
        if fault == "pause a worker":
            victim.process.send_signal(signal.SIGSTOP)
            time.sleep(SESSION_TIMEOUT + 0.5 + self._rng.random())
            victim.process.send_signal(signal.SIGCONT)
            self._workers.append(victim)
            return
        if fault == "kill a worker":
            victim.kill()
        self._workers.append(newcomer := self._start())
        if fault == "add a worker":
            newcomer.wait_for(lambda: "Running" in newcomer.log)
            assert victim.stop() == 0

    def _hit_brokers(self, fault: str) -> None:
        cluster = self._kafka.cluster
        nodes = cluster.nodes if fault == RESTART else [self._insist(lambda: self._node_for(fault))]
        cluster.kill(*nodes)
        cluster.start(*nodes)

    def _node_for(self, fault: str) -> int:
        site, shard = self.site, self._rng.randrange(12)
        with closing(Link(self._settings, "Read")) as link, bus_errors("find a broker to kill"):
            if "coordinator" in fault:
                kind, key = (GROUP, "") if "group" in fault else (TRANSACTION, f".{shard}")
                request = FindCoordinatorRequest(key=site.group + key, key_type=kind, max_version=3)
                link.wait([asked := link.send(None, request)], 20)
                check(asked.value.error_code, "")
                return asked.value.node_id
            partition = {
                "input": Partition(site.readings, shard % 6),
                "state": Partition(f"{site.group}.state", shard),
                "results": Partition(site.results, 0),
            }[fault.rpartition(" ")[2]]
            all_offsets(link, {partition: -1})
            return link.leader(partition)
