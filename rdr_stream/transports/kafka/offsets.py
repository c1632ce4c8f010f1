"""Ask the partitions' leaders for offsets: the oldest, the newest, or by time."""

from collections.abc import Mapping
from typing import Any

from kafka import errors
from kafka.protocol.consumer import ListOffsetsRequest

from rdr_stream.transports.kafka.errors import check
from rdr_stream.transports.kafka.link import Link, Partition, by_topic

OLDEST, NEWEST = -2, -1


async def find_offsets(
    link: Link, times: Mapping[Partition, int], committed: bool = True
) -> dict[Partition, int]:
    """Return the first offset at or after each time in ms, OLDEST or NEWEST; -1 if none is.

    Partitions whose leader is missing or has just changed are left out.
    """
    if unknown := {each.topic for each in times if link.leader(each) < 0}:
        await link.look_up(unknown)
    entry = ListOffsetsRequest.ListOffsetsTopic.ListOffsetsPartition
    shares: dict[int, list[tuple[Partition, Any]]] = {}
    for each, at in times.items():
        own = shares.setdefault(link.leader(each), [])
        own.append((each, entry(partition_index=each.number, timestamp=at)))
    shares.pop(-1, None)
    options = {"replica_id": -1, "isolation_level": int(committed), "max_version": 5}
    asked = [
        link.send(node, ListOffsetsRequest(topics=by_topic(own), **options))
        for node, own in shares.items()
    ]
    found = {}
    for future in asked:
        try:
            answer = await future
        except errors.RetriableError:
            continue
        for topic in answer.topics:
            for each in topic.partitions:
                if not each.error_code:
                    found[Partition(topic.name, each.partition_index)] = each.offset
                elif not errors.for_code(each.error_code).retriable:
                    check(each.error_code, link.right_on(topic.name))
    for each in times.keys() - found.keys():
        link.doubt(each)
    return found


def all_offsets(
    link: Link, times: Mapping[Partition, int], committed: bool = True
) -> dict[Partition, int]:
    """As `find_offsets`, but wait for every leader."""

    async def attempt() -> dict[Partition, int]:
        found = await find_offsets(link, times, committed)
        if missing := times.keys() - found.keys():
            raise errors.LeaderNotAvailableError(min(missing).log)
        return found

    return link.run(link.retrying(attempt))
