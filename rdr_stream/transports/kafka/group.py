"""Membership of the consumer group that shares out the state topic's partitions: the shards."""

import logging
import threading
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from kafka import ConsumerRebalanceListener, KafkaAdminClient, KafkaConsumer
from kafka.admin import MemberToRemove
from kafka.coordinator.assignors.abstract import (
    ConsumerProtocolAssignment,
    ConsumerProtocolSubscription,
)
from kafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor

from rdr_stream.transports.base import BusError, NotYet, shard_of
from rdr_stream.transports.kafka.client import bus_errors, close_consumer, connect
from rdr_stream.transports.kafka.settings import KafkaSettings

log = logging.getLogger(__name__)

_REJOIN_ALLOWANCE = 2.0
_PLANTS_DIFFER = b"differ"


def share_out(plants: Iterable[str], shards: int, workers: int) -> list[list[int]]:
    """Give the fullest shard to the idlest worker, and so on: with few plants most are empty."""
    sizes = Counter(shard_of(plant, shards) for plant in plants)
    shares: list[list[int]] = [[] for _ in range(workers)]
    for shard in sorted(range(shards), key=lambda shard: -sizes[shard]):
        min(shares, key=lambda share: (sum(sizes[s] for s in share), len(share))).append(shard)
    return shares


class _Assignor(RoundRobinPartitionAssignor):
    name = "rdr-stream"

    def __init__(self, topic: str, shards: int, plants: Callable[[], Iterable[str]]) -> None:
        self._topic, self._shards, self._plants = topic, shards, plants

    def metadata(self, topics: Iterable[str]) -> Any:
        digest = zlib.crc32("\n".join(sorted(self._plants())).encode()).to_bytes(4)
        return ConsumerProtocolSubscription(self.version, list(topics), digest)

    def assign(self, cluster: Any, members: list[Any]) -> dict[str, Any]:
        digests = {bytes(member.metadata.user_data) for member in members}
        note = _PLANTS_DIFFER if len(digests) > 1 else b""
        names = sorted(member.member_id for member in members)
        shares = share_out(self._plants(), self._shards, len(names))
        return {
            name: ConsumerProtocolAssignment(self.version, [(self._topic, sorted(share))], note)
            for name, share in zip(names, shares, strict=True)
        }

    def on_assignment(self, assignment: Any, generation: int) -> None:
        if assignment.user_data == _PLANTS_DIFFER:
            log.warning(
                "The workers of this kafka.group have different plants, so some may not run. Give "
                "all the same plant files, or give each set of files its own group."
            )


class Membership(ConsumerRebalanceListener):
    """Stays in the group from a thread of its own, so that no long scan holds up a rebalance.

    Transactional ids make a handover safe. This class makes it orderly: a worker gives up its
    shards only between commits, and commits nothing after that.
    """

    def __init__(
        self, settings: KafkaSettings, shards: int, plants: Callable[[], Iterable[str]]
    ) -> None:
        self.count, self._settings = shards, settings
        self._waiting_since = time.monotonic()
        self._owned: frozenset[int] | None = None
        self._disturbed = False
        self._error: BusError | None = None
        self._lock = threading.Lock()
        self._leaving = threading.Event()
        session_ms = round(settings.session_timeout * 1000)
        self._consumer = connect(
            KafkaConsumer,
            settings,
            group_id=settings.group,
            partition_assignment_strategy=[_Assignor(settings.state_topic, shards, plants)],
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(session_ms // 4, 1000),
            max_poll_interval_ms=max(session_ms, 60_000),
            enable_auto_commit=False,
            allow_auto_create_topics=False,
            metrics_enabled=False,
            # This is also how long an idle poll sleeps.
            retry_backoff_ms=200,
        )
        self._consumer.subscribe([settings.state_topic], listener=self)
        self._thread = threading.Thread(target=self._stay, name="kafka-group", daemon=True)
        self._thread.start()

    def _stay(self) -> None:
        try:
            with bus_errors("take part in the group"):
                while not self._leaving.is_set():
                    # The client forgets a join that ends between two polls, so leave no gap.
                    self._consumer.poll(timeout_ms=400)
        except BusError as error:
            self._error = error
        finally:
            close_consumer(self._consumer)

    def on_partitions_revoked(self, revoked: Any) -> None:
        with self._lock:
            if self._owned is not None:
                self._waiting_since, self._disturbed, self._owned = time.monotonic(), True, None

    def on_partitions_assigned(self, assigned: Any) -> None:
        partitions = self._consumer.assignment()
        self._consumer.pause(*partitions)
        self._owned = frozenset(partition.partition for partition in partitions)

    def owned(self) -> frozenset[int]:
        """Raises NotYet during a rebalance, and once after one that the caller missed."""
        if self._error is not None:
            raise self._error
        with self._lock:
            owned, disturbed, self._disturbed = self._owned, self._disturbed, False
        patience = self._settings.session_timeout + _REJOIN_ALLOWANCE
        if owned is None and time.monotonic() - self._waiting_since > patience:
            self._expel_the_others()
        if owned is None or disturbed:
            raise NotYet
        return owned

    def _expel_the_others(self) -> None:
        """End a rebalance that has outlasted a session. Those who are alive join again.

        By now Apache Kafka has dropped any dead member, but some brokers wait for it for ever.
        """
        group, own = self._settings.group, self._consumer.group_metadata().member_id
        with connect(KafkaAdminClient, self._settings) as admin, bus_errors("join the group"):
            members = [
                each["member_id"] for each in admin.describe_groups([group])[group]["members"]
            ]
            if self._owned is None:
                log.warning('The group "%s" does not settle. Asking all to join anew.', group)
                if others := [MemberToRemove(member) for member in members if member != own]:
                    admin.remove_group_members(group, others)
        self._waiting_since = time.monotonic()

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Keep the shards for the length of the block."""
        with self._lock:
            if self._owned is None or self._disturbed:
                raise NotYet
            yield

    def leave(self) -> None:
        self._leaving.set()
        self._thread.join(3.0)
