"""Read what topics hold now, without a group, and leave no trace on the broker."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing

from kafka.errors import KafkaTimeoutError

from rdr_stream.transports.base import Batch
from rdr_stream.transports.kafka import link as links
from rdr_stream.transports.kafka.cursor import Cursor
from rdr_stream.transports.kafka.errors import Trouble, bus_errors
from rdr_stream.transports.kafka.link import Partition
from rdr_stream.transports.kafka.offsets import NEWEST, all_offsets
from rdr_stream.transports.kafka.settings import KafkaSettings


def read_up_to(
    cursor: Cursor, start: Mapping[str, int], ends: Mapping[str, int]
) -> Iterator[Batch]:
    """Offset -1 means the oldest message kept. The last batch of a log may pass its end."""
    unread, moved_at = dict(start), time.monotonic()
    while unread := {name: at for name, at in unread.items() if max(at, 0) < ends[name]}:
        if time.monotonic() - moved_at > links.PATIENCE:
            raise KafkaTimeoutError(f"no progress in {links.PATIENCE:g} s")
        for batch in cursor.read(unread, 0.05):
            yield batch
            unread[batch.log], moved_at = batch.next, time.monotonic()


def read_since(settings: KafkaSettings, topic: str, source: int, since: float) -> Iterator[Batch]:
    """Begin each partition at its first message that is stamped `since` or later."""
    cursor = Cursor(settings, {topic: source})
    with closing(link := cursor.link), bus_errors(f'read the topic "{topic}"'):
        if not (count := link.run(link.retrying(lambda: link.look_up([topic])))[topic]):
            raise Trouble("it does not exist. Check the source's topic.")
        partitions = [Partition(topic, number) for number in range(count)]
        ends = all_offsets(link, dict.fromkeys(partitions, NEWEST))
        firsts = all_offsets(link, dict.fromkeys(partitions, max(round(since * 1000), 0)))
        start = {each.log: at for each, at in firsts.items() if at >= 0}
        yield from read_up_to(cursor, start, {each.log: at for each, at in ends.items()})
