"""Which plants a log can hold readings for, and so which worker must read it.

A log has one keeper: the shard that writes its dead letters and shows its lag.
"""

from collections.abc import Collection, Iterable
from functools import lru_cache

from rdr_stream.daemon.settings import LoopSettings, SourceSettings
from rdr_stream.transports.base import shard_of


class Routes:
    def __init__(self, settings: LoopSettings, plants: Collection[str], shards: int) -> None:
        """`plants` are those of all workers."""
        self.plants, self.shards = plants, shards
        # A journal is one log for many sources, and has one worker, who reads all of it.
        self._sources = {s.topic: s for s in settings.sources if s.transport in (None, "kafka")}
        self._confined = {
            topic: frozenset(names)
            for topic, s in self._sources.items()
            if (names := s.confined_to)
        }
        self.plant_of_key = lru_cache(2**17)(self._plant_of_key)

    def shard(self, plant: str) -> int:
        return shard_of(plant, self.shards)

    def readers(self, log: str) -> frozenset[str] | None:
        """Return None if it may hold any plant's readings."""
        return self._confined.get(_topic(log))

    def logs_of(self, plant: str, logs: Iterable[str]) -> list[str]:
        return [log for log in logs if (names := self.readers(log)) is None or plant in names]

    def keeper(self, log: str) -> int:
        return self._keeper(_topic(log))

    def _keeper(self, topic: str) -> int:
        return self.shard(min(self._confined[topic])) if topic in self._confined else 0

    def is_keyed(self, log: str) -> bool:
        """Whether a message's key names its plant, whose shard then writes its dead letter."""
        source: SourceSettings | None = self._sources.get(_topic(log))
        return source is not None and source.keyed_by_plant

    def _plant_of_key(self, key: bytes | None) -> str | None:
        name = (key or b"").decode(errors="replace")
        while name and name not in self.plants:
            name = name.rpartition("/")[0]
        return name or None

    def busy_shards(self) -> set[int]:
        """Return the shards that have a plant or keep a log."""
        keepers = map(self._keeper, self._sources)
        return {*map(self.shard, self.plants), *(keepers if self._sources else [0])}

    def shards_of(self, log: str, shards: Iterable[int]) -> list[int]:
        """Return those of the shards that need a log."""
        if (names := self.readers(log)) is None:
            return list(shards)
        return [*{*map(self.shard, names)}.intersection(shards)]

    def logs_by_shard(self, logs: Iterable[str], shards: Iterable[int]) -> dict[int, list[str]]:
        needed: dict[int, list[str]] = {shard: [] for shard in shards}
        for log in logs:
            for shard in self.shards_of(log, needed):
                needed[shard].append(log)
        return needed

    def foreign_topics(self, shards: Collection[int]) -> set[str]:
        return {topic for topic in self._sources if not self.shards_of(f"{topic}:0", shards)}


def _topic(log: str) -> str:
    return log.rpartition(":")[0]
