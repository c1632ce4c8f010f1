"""Readings in time order, in bounded memory, whatever order they came in.

They are sorted a block at a time and written to a temporary file. Blocks that follow on from each
other form one run, so a file in time order is one run and needs no merging. Readings of equal time
keep the order in which they came.
"""

import heapq
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain, islice
from operator import attrgetter, is_
from typing import IO

import msgspec

from rdr_stream.engine.reading import Reading

BLOCK = 16_384
FAN_IN = 128
_CHUNK = 256

_time = attrgetter("time")


class FileReading(Reading, frozen=True, gc=False, array_like=True):
    """A reading that remembers its row, so that the summary can say where a refused one stood."""

    row: int = 0


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(list[FileReading]).decode


@dataclass(slots=True)
class _Run:
    start: int
    end: int


class Spool:
    """Iterating gives the readings in time order."""

    def __init__(
        self, readings: Iterable[FileReading], cleanup: ExitStack, advance: Callable[[int], None]
    ) -> None:
        self.count = 0
        self.first_step_back: int | None = None
        """The row of the first reading that is earlier than the one before it."""
        self._file: IO[bytes] = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._runs: list[_Run] = []
        latest = 0.0
        for batch in _batches(readings, BLOCK):
            block = sorted(batch, key=_time)
            in_order = block[0].time >= latest and all(map(is_, batch, block))
            if not in_order and self.first_step_back is None:
                before = (latest, *map(_time, batch))
                pairs = zip(before, batch, strict=False)
                self.first_step_back = next(each.row for time, each in pairs if each.time < time)
            run = _write(block, self._file)
            if self._runs and block[0].time >= latest:
                self._runs[-1].end = run.end
            else:
                self._runs.append(run)
            latest = block[-1].time
            self.count += len(block)
            advance(len(block))
        while len(self._runs) > FAN_IN:
            self._merge_runs(cleanup.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115

    def __iter__(self) -> Iterator[FileReading]:
        return self._merged(self._runs)

    def _merge_runs(self, target: IO[bytes]) -> None:
        groups = [self._runs[n : n + FAN_IN] for n in range(0, len(self._runs), FAN_IN)]
        self._runs = [_write(self._merged(group), target) for group in groups]
        self._file.close()
        self._file = target

    def _merged(self, runs: list[_Run]) -> Iterator[FileReading]:
        streams = [chain.from_iterable(self._chunks(run)) for run in runs]
        return streams[0] if len(streams) == 1 else iter(heapq.merge(*streams, key=_time))

    def _chunks(self, run: _Run) -> Iterator[list[FileReading]]:
        position = run.start
        while position < run.end:
            self._file.seek(position)
            size = int.from_bytes(self._file.read(4))
            position += 4 + size
            yield _decode(self._file.read(size))


def _batches(readings: Iterable[FileReading], size: int) -> Iterator[list[FileReading]]:
    stream = iter(readings)
    while batch := list(islice(stream, size)):
        yield batch


def _write(readings: Iterable[FileReading], file: IO[bytes]) -> _Run:
    start = file.tell()
    for chunk in _batches(readings, _CHUNK):
        data = _encode(chunk)
        file.write(len(data).to_bytes(4) + data)
    return _Run(start, file.tell())
