"""Read Kafka and MQTT as one Source."""

from collections.abc import Mapping, Sequence

from rdr_stream.transports.base import Batch, Source


class CombinedSource:
    def __init__(self, sources: Sequence[Source]) -> None:
        self._sources = sources
        self._logs: list[Mapping[str, int]] = []

    def ends(self) -> dict[str, int]:
        self._logs = [source.ends() for source in self._sources]
        return {name: end for logs in self._logs for name, end in logs.items()}

    def read(self, positions: Mapping[str, int], timeout: float) -> list[Batch]:
        batches = self._read_each(positions, 0.0)
        return batches or self._read_each(positions, timeout / len(self._sources))

    def _read_each(self, positions: Mapping[str, int], timeout: float) -> list[Batch]:
        batches = []
        for source, logs in zip(self._sources, self._logs, strict=True):
            if own := {name: at for name, at in positions.items() if name in logs}:
                batches += source.read(own, timeout)
        return batches

    def release(self, positions: Mapping[str, int], running: Mapping[str, int]) -> None:
        for source in self._sources:
            source.release(positions, running)

    def close(self) -> None:
        for source in self._sources:
            source.close()
