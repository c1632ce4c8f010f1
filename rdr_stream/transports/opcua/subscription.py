"""One session's work of moving a server's notifications into the journal."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from asyncua import Client, ua

from rdr_stream.engine.reading import Reading
from rdr_stream.plant.model import Plant
from rdr_stream.transports.opcua.browse import READ_AT_ONCE, find_tags
from rdr_stream.transports.opcua.connection import PATIENCE, Problem
from rdr_stream.transports.opcua.values import Values, seconds

log = logging.getLogger(__name__)

REPEAT_EVERY = 5.0
LOOK_AGAIN_EVERY = 10.0
"""A server that has just started may answer before it has loaded its tags."""

_KEEP_ALIVE, _LIFETIME = 2.0, 60.0
_QUEUED_SAMPLES = 100
_POLL = 0.2


@dataclass(frozen=True, slots=True)
class Feed:
    """One of the settings' sources."""

    source: int
    url: str
    folder: str
    nodes: Mapping[str, str]
    plants: Callable[[], list[Plant]]
    is_only: bool
    """Whether no other source could bring a tag that this server lacks."""


class Subscription:
    def __init__(
        self, client: Client, feed: Feed, values: Values, keep: Callable[[list[Reading]], None]
    ) -> None:
        self._client, self._feed, self._values, self._keep = client, feed, values, keep
        self._plants = feed.plants()
        self._tags: list[str] = []
        """By the handle that the server gives back."""
        self._missing = {tag: "no such variable" for plant in self._plants for tag in plant.tags}
        self._changed: set[str] = set()
        self._id = self._sequence = 0
        self._heard_at, self._longest_silence = time.monotonic(), math.inf
        self._failure: Exception | None = None
        sensors = [sensor for plant in self._plants for sensor in plant.sensors]
        held = [signal for plant in self._plants for signal in plant.signals]
        stale_after = {each.tag: each.stale_after for each in held}
        stale_after |= {each.tag: each.stale_after for each in sensors if each.by_exception}
        values.sensors, values.held = {sensor.tag for sensor in sensors}, stale_after.keys()
        self._repeat_every = min([REPEAT_EVERY, *(limit / 3 for limit in stale_after.values())])

    async def open(self, interval: float) -> None:
        self._interval = interval
        self._client.connection_lost_callback = self._on_loss
        request = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=1000 * interval,
            RequestedLifetimeCount=max(math.ceil(_LIFETIME / interval), 3),
            RequestedMaxKeepAliveCount=max(int(_KEEP_ALIVE / interval), 1),
            MaxNotificationsPerPublish=10_000,
            PublishingEnabled=True,
        )
        made = await self._client.uaclient.create_subscription(request, self._on_publish)
        self._id = made.SubscriptionId
        keep_alive = made.RevisedPublishingInterval / 1000 * made.RevisedMaxKeepAliveCount
        self._longest_silence = 2 * keep_alive + PATIENCE
        await self._add_missing()
        lacking = _listed([f'"{tag}" ({why})' for tag, why in self._missing.items()])
        remedy = "A tag is its path below the source's topic, as rdr-stream init shows, or in nodes"
        if not self._tags:
            raise Problem(f"it has none of the plants' tags, such as {lacking}. {remedy}")
        log.info("Subscribed to %d tags at %s.", len(self._tags), self._feed.url)
        if self._missing:
            level = logging.WARNING if self._feed.is_only else logging.INFO
            log.log(level, "OPC UA server %s lacks %s. %s.", self._feed.url, lacking, remedy)

    async def run(self) -> None:
        """Return when the plants have been reloaded, and raise when the session is lost."""
        repeated_at = looked_at = self._heard_at = time.monotonic()
        while self._feed.plants() == self._plants:
            await asyncio.sleep(_POLL)
            now = time.monotonic()
            if self._failure is not None:
                raise self._failure
            if now - self._heard_at > self._longest_silence:
                raise Problem("the subscription has fallen silent")
            if self._heard_at - repeated_at >= self._repeat_every:
                repeated_at = self._heard_at
                self._repeat()
            if self._missing and now - looked_at >= LOOK_AGAIN_EVERY:
                await self._add_missing()
                looked_at = time.monotonic()

    def _repeat(self) -> None:
        """A plant at a standstill sends nothing at all, and should still have results."""
        changed, self._changed = self._changed, set()
        each = ([sensor.tag for sensor in plant.sensors] for plant in self._plants)
        still = {tag for tags in each if changed.isdisjoint(tags) for tag in tags}
        self._keep(self._values.still_held(still))

    async def _add_missing(self) -> None:
        feed = self._feed
        nodes = await find_tags(self._client, feed.folder, self._missing, feed.nodes)
        tags = list(nodes)
        for start in range(0, len(tags), READ_AT_ONCE):
            some = {tag: nodes[tag] for tag in tags[start : start + READ_AT_ONCE]}
            # A new stamp on an unchanged value shows that the device is alive. Not all can tell.
            for trigger in (ua.DataChangeTrigger.StatusValueTimestamp, None):
                some = await self._monitor(some, trigger)

    async def _monitor(
        self, nodes: dict[str, ua.NodeId], trigger: ua.DataChangeTrigger | None
    ) -> dict[str, ua.NodeId]:
        """Return the nodes that the server refused."""
        request = ua.CreateMonitoredItemsParameters(self._id, ua.TimestampsToReturn.Both)
        first = len(self._tags)
        for handle, node in enumerate(nodes.values(), first):
            how = ua.MonitoringParameters(
                ClientHandle=handle,
                SamplingInterval=1000 * self._interval,
                QueueSize=_QUEUED_SAMPLES,
                DiscardOldest=True,
            )
            if trigger is not None:
                how.Filter = ua.DataChangeFilter(trigger)
            what = ua.ReadValueId(node, ua.AttributeIds.Value)
            item = ua.MonitoredItemCreateRequest(what, ua.MonitoringMode.Reporting, how)
            request.ItemsToCreate.append(item)
        self._tags += nodes
        results = await self._client.uaclient.create_monitored_items(request) if nodes else []
        for tag, result in zip(nodes, results, strict=True):
            if result.StatusCode.is_good():
                del self._missing[tag]
            else:
                self._missing[tag] = result.StatusCode.name
        return {tag: node for tag, node in nodes.items() if tag in self._missing}

    def _on_publish(self, result: ua.PublishResult) -> None:
        try:
            self._take(result.NotificationMessage)
        except Exception as error:  # The library would log it, and go on without those readings.
            self._failure = self._failure or error

    def _take(self, message: ua.NotificationMessage) -> None:
        self._heard_at = time.monotonic()
        sent = seconds(message.PublishTime) or time.time()
        for notice in message.NotificationData or ():
            if isinstance(notice, ua.StatusChangeNotification):
                raise Problem(f"the connection was lost: {notice.Status.name}")
            if isinstance(notice, ua.DataChangeNotification):
                tags, read = self._tags, self._values.read
                items = notice.MonitoredItems or ()
                readings = [read(tags[item.ClientHandle], item.Value, sent) for item in items]
                self._changed.update(reading.tag for reading in readings)
                self._keep(readings)
        # A keep-alive bears the number of the next message. A new session sends every value anew.
        if message.SequenceNumber > self._sequence + 1:
            raise Problem("a message of the subscription was lost")
        if message.NotificationData:
            self._sequence = message.SequenceNumber

    async def _on_loss(self, _error: Exception) -> None:
        self._failure = self._failure or Problem("the connection was lost")


def _listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")
