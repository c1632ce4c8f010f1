"""The run loop on a thread, against a bus in memory that has partitions and can misbehave."""

import random
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from rdr_stream.daemon.settings import LoopSettings
from rdr_stream.daemon.worker import Worker
from rdr_stream.plant.model import Plant
from rdr_stream.transports.base import Batch, BusError, Commit, Message, Output
from tests.support.processes import wait_until


class UnevenBus:
    """A Source and a Store. A read serves some of the logs, and a seeded amount of each."""

    def __init__(self, partitions: int = 1, seed: int = 0, most: int = 500) -> None:
        self.logs: dict[str, list[Message]] = {f"in:{n}": [] for n in range(partitions)}
        self.oldest = dict.fromkeys(self.logs, 0)
        self.records: dict[int, dict[str, bytes]] = {shard: {} for shard in range(3)}
        self.outputs: list[Output] = []
        self.is_away = False
        self.withheld = 0
        """Offsets below this one are not served for now."""
        self.released: Mapping[str, int] = {}
        self.before_commit: Callable[[Sequence[Commit]], None] = lambda commits: None
        self.after_commit: Callable[[], None] = lambda: None
        self._rng, self._most = random.Random(seed), most
        self._sending = threading.Lock()

    def send(self, messages: Iterable[tuple[str, bytes]]) -> None:
        """The key is also the message's topic. No log shows its end until all are in."""
        with self._sending:
            for key, payload in messages:
                log = self.logs[f"in:{zlib.crc32(key.encode()) % len(self.logs)}"]
                log.append(Message(len(log), key, key.encode(), payload, time.time(), 0))

    def published(self, topic: str = "rdr.results", key: str | None = None) -> list[bytes]:
        return [o.payload for o in self.outputs if o.topic == topic and key in (None, o.key)]

    def _answer(self) -> None:
        if self.is_away:
            raise BusError("The bus is away.")

    def ends(self) -> dict[str, int]:
        self._answer()
        with self._sending:
            return {name: len(log) for name, log in self.logs.items()}

    def read(self, positions: Mapping[str, int], timeout: float) -> list[Batch]:
        self._answer()
        batches = []
        for name, asked in positions.items():
            log, oldest = self.logs[name], self.oldest[name]
            if not oldest <= asked <= len(log):
                batches.append(Batch(name, [], oldest, max(oldest - asked, 0) * (asked >= 0)))
            elif self.withheld <= asked < len(log) and self._rng.random() < 0.6:
                messages = log[asked : asked + self._rng.randint(1, self._most)]
                batches.append(Batch(name, messages, asked + len(messages)))
        time.sleep(0 if batches else min(timeout, 0.01))
        return batches

    def release(self, positions: Mapping[str, int], running: Mapping[str, int]) -> None:
        """Keep everything, as Kafka does."""
        self.released = positions

    def shards(self) -> tuple[int, frozenset[int]]:
        return len(self.records), frozenset(self.records)

    def load(self, shards: Sequence[int]) -> dict[int, dict[str, bytes]]:
        self._answer()
        return {shard: dict(self.records[shard]) for shard in shards}

    def commit(self, commits: Sequence[Commit]) -> None:
        self._answer()
        self.before_commit(commits)
        for commit in commits:
            self.records[commit.shard].update(commit.records)
            self.outputs += commit.outputs
        self.after_commit()

    def close(self) -> None:
        """There is nothing to let go of."""


class Running:
    def __init__(self, worker: Worker, has_ended: Callable[[], object]) -> None:
        self.worker, self._has_ended = worker, has_ended

    def wait_for(self, condition: Callable[[], object]) -> None:
        wait_until(lambda: condition() or self._has_ended(), 120)
        assert condition()

    def metric(self, name: str, **labels: str) -> float | None:
        return self.worker.metrics.registry.get_sample_value(name, labels)


@contextmanager
def running(
    bus: UnevenBus, plants: Iterable[Plant], settings: Mapping[str, Any] | None = None, **more: Any
) -> Iterator[Running]:
    """Run a worker for the length of the block, and then stop it cleanly."""
    table = {"sources": [{"topic": "in"}], **(settings or {})}
    worker = Worker(LoopSettings.model_validate(table), plants, bus, bus, **more)
    with ThreadPoolExecutor(1) as thread:
        loop = thread.submit(worker.run)
        try:
            yield Running(worker, loop.done)
        finally:
            worker.stop()
            loop.result()
