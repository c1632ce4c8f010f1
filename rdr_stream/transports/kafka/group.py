"""Membership of the consumer group that shares out the state topic's partitions: the shards."""

import logging
import math
import threading
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from functools import partial
from typing import Any

from kafka import errors
from kafka.protocol.consumer import (
    ConsumerProtocolAssignment,
    ConsumerProtocolSubscription,
    HeartbeatRequest,
    JoinGroupRequest,
    LeaveGroupRequest,
    SyncGroupRequest,
)

from rdr_stream.transports.base import BusError, NotYet, shard_of
from rdr_stream.transports.kafka.errors import bus_errors
from rdr_stream.transports.kafka.link import GROUP, Link
from rdr_stream.transports.kafka.settings import KafkaSettings

log = logging.getLogger(__name__)

_PLANTS_DIFFER = b"differ"


def share_out(plants: Iterable[str], shards: int, workers: int) -> list[list[int]]:
    """Give the fullest shard to the idlest worker, and so on: with few plants most are empty."""
    sizes = Counter(shard_of(plant, shards) for plant in plants)
    shares: list[list[int]] = [[] for _ in range(workers)]
    for shard in sorted(range(shards), key=lambda shard: -sizes[shard]):
        min(shares, key=lambda share: (sum(sizes[s] for s in share), len(share))).append(shard)
    return shares


class Membership:
    """Stays in the group from a thread of its own, so that no scan or commit holds up a heartbeat.

    Transactional ids make a handover safe, so nothing here waits for the worker. In a rebalance
    it goes on with the shards that it had, until it learns of others or is fenced.
    """

    def __init__(
        self, settings: KafkaSettings, shards: int, plants: Callable[[], Iterable[str]]
    ) -> None:
        self.count, self._settings, self._plants = shards, settings, plants
        self._member, self._generation = "", -1
        self._owned: frozenset[int] | None = None
        self._confirmed_at = -math.inf
        """When we last asked, and the coordinator said that `_owned` holds."""
        self._beat = min(settings.session_timeout / 4, 0.5)
        self._error: BusError | None = None
        self._leaving = threading.Event()
        self._thread = threading.Thread(target=self._stay, name="kafka-group", daemon=True)
        self._thread.start()

    def owned(self) -> frozenset[int]:
        """Return the shards that were last given to us. Raises NotYet before the first."""
        if self._error is not None:
            raise self._error
        if self._owned is None:
            raise NotYet
        return self._owned

    def surely_owns(self, shards: Iterable[int]) -> bool:
        """Whether the group has said so of late. A paused worker may have missed a move."""
        is_fresh = time.monotonic() - self._confirmed_at < 4 * self._beat
        return is_fresh and self.owned().issuperset(shards)

    def confirm(self, shards: Iterable[int]) -> bool:
        """Give the group time to say that shards have moved, before they are claimed back."""
        asked_at, shards = time.monotonic(), list(shards)
        while (is_ours := self.surely_owns(shards)) and self._confirmed_at < asked_at:
            time.sleep(0.02)
        return is_ours

    def leave(self) -> None:
        self._leaving.set()
        self._thread.join(3.0)

    def _stay(self) -> None:
        try:
            with (
                closing(Link(self._settings, "Read")) as link,
                bus_errors("take part in the group"),
            ):
                staying = link.start(self._take_part(link))
                while not staying.is_done and not self._leaving.is_set():
                    link.wait([staying], 0.1)
                if staying.failed():
                    raise staying.exception
        except BusError as error:
            self._error = error
        self._confirmed_at = -math.inf
        # On a new connection, since a join may be waiting on the old. Nobody may be there to tell.
        with suppress(Exception), closing(Link(self._settings, "Read")) as link:
            link.run(self._ask(link, LeaveGroupRequest, max_version=2))

    async def _take_part(self, link: Link) -> None:
        while True:
            try:
                await self._join(link)
                while True:
                    await link.retrying(partial(self._heartbeat, link))
                    await link.sleep(self._beat)
            except errors.UnknownMemberIdError:
                self._member = ""
            except (errors.RebalanceInProgressError, errors.IllegalGenerationError):
                pass
            self._confirmed_at = -math.inf

    async def _heartbeat(self, link: Link) -> None:
        asked_at = time.monotonic()
        await self._ask(link, HeartbeatRequest, generation_id=self._generation)
        self._confirmed_at = asked_at

    async def _join(self, link: Link) -> None:
        settings, plants = self._settings, sorted(self._plants())
        digest = zlib.crc32("\n".join(plants).encode()).to_bytes(4)
        wish = ConsumerProtocolSubscription(0, [settings.state_topic], digest).encode()
        fields = {
            "session_timeout_ms": round(1000 * settings.session_timeout),
            "rebalance_timeout_ms": round(1000 * self._longest_rebalance),
            "protocol_type": "consumer",
            "protocols": [("rdr-stream", wish)],
        }
        try:
            joined = await link.retrying(partial(self._ask, link, JoinGroupRequest, **fields))
        except errors.MemberIdRequiredError:
            joined = await link.retrying(partial(self._ask, link, JoinGroupRequest, **fields))
        self._generation = joined.generation_id
        shares = self._assign(joined.members, plants) if joined.leader == self._member else []
        fields = {"generation_id": self._generation, "assignments": shares, "max_version": 3}
        synced = await link.retrying(partial(self._ask, link, SyncGroupRequest, **fields))
        share = ConsumerProtocolAssignment.decode(synced.assignment)
        if share.user_data == _PLANTS_DIFFER:
            log.warning(
                "The workers of this kafka.group have different plants, so some may not run. Give "
                "all the same plant files, or give each set of files its own group."
            )
        self._owned = frozenset(each.partition for each in share.partitions())

    def _assign(self, members: list[Any], plants: list[str]) -> list[tuple[str, bytes]]:
        digests = {
            bytes(ConsumerProtocolSubscription.decode(m.metadata).user_data) for m in members
        }
        note = _PLANTS_DIFFER if len(digests) > 1 else b""
        names, topic = sorted(each.member_id for each in members), self._settings.state_topic
        return [
            (name, ConsumerProtocolAssignment(0, [(topic, sorted(share))], note).encode())
            for name, share in zip(names, share_out(plants, self.count, len(names)), strict=True)
        ]

    @property
    def _longest_rebalance(self) -> float:
        return self._settings.session_timeout + 5.0

    async def _ask(self, link: Link, kind: Any, **fields: Any) -> Any:
        def codes(answer: Any) -> list[int]:
            if kind is JoinGroupRequest and answer.member_id:
                self._member = answer.member_id
            return [answer.error_code]

        group, is_slow = self._settings.group, kind in (JoinGroupRequest, SyncGroupRequest)
        request = kind(group_id=group, member_id=self._member, **fields)
        longer_by = self._longest_rebalance * is_slow
        return await link.ask_coordinator(GROUP, group, request, codes, longer_by)
