"""Readings in time order, in bounded memory, whatever order they came in.

They are sorted a block at a time and written to temporary files, one for each column. Blocks that
follow on from each other form one run, so a file in time order is one run and needs no merging.
Readings of equal time keep the order in which they came.
"""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from rdr_stream.arrays import Codes, Floats, Ints
from rdr_stream.engine.reading import Readings

BLOCK = 1 << 17
"""Readings that are sorted, or handed on, at a time."""
FAN_IN = 32

_TYPES = (np.int32, np.float64, np.float64, np.int8, np.int64)
IN_MEMORY = 1 << 20
"""Bytes of a column that need no file."""


class FileReadings(NamedTuple):
    """The columns of the engine's `Readings`, and the row of the file where each one stood."""

    tags: Ints
    times: Floats
    values: Floats
    qualities: Codes
    rows: Ints

    @property
    def size(self) -> int:
        return len(self.times)

    def take(self, places: Any) -> "FileReadings":
        return FileReadings._make(column[places] for column in self)

    def for_engine(self) -> Readings:
        return Readings(self.tags, self.times, self.values, self.qualities)


def joined(parts: Sequence[FileReadings]) -> FileReadings:
    if len(parts) == 1:
        return parts[0]
    return FileReadings._make(map(np.concatenate, zip(*parts, strict=True)))


class _Store:
    def __init__(self, cleanup: ExitStack, on_disk: bool) -> None:
        self.size = 0
        self._files = [
            cleanup.enter_context(tempfile.SpooledTemporaryFile(IN_MEMORY * on_disk))  # noqa: SIM115
            for _ in _TYPES
        ]

    def append(self, parts: Iterable[FileReadings]) -> range:
        start = self.size
        for part in parts:
            for file, column, kind in zip(self._files, part, _TYPES, strict=True):
                file.write(np.ascontiguousarray(column, kind).data)
            self.size += part.size
        return range(start, self.size)

    def read(self, span: range) -> FileReadings:
        columns: list[Any] = [np.empty(len(span), kind) for kind in _TYPES]
        for file, column in zip(self._files, columns, strict=True):
            file.seek(span.start * column.itemsize)
            file.readinto(column.data.cast("B"))
        return FileReadings(columns[0].astype(np.int64), *columns[1:])

    def close(self) -> None:
        for file in self._files:
            file.close()


class Spool:
    """Iterating gives the readings in time order, a block at a time, as often as is wanted."""

    def __init__(
        self,
        parts: Iterable[FileReadings],
        cleanup: ExitStack,
        advance: Callable[[int], None],
        on_disk: bool = True,
    ) -> None:
        self.first_step_back: int | None = None
        """The row of the first reading that is earlier than the one before it."""
        self._store = _Store(cleanup, on_disk)
        self._runs: list[range] = []
        latest = -np.inf
        for block in _gathered(parts):
            times = block.times
            if times[0] < latest or (times[1:] < times[:-1]).any():
                if self.first_step_back is None:
                    self.first_step_back = int(block.rows[np.diff(times, prepend=latest) < 0][0])
                block = block.take(np.argsort(times, kind="stable"))
            run = self._store.append([block])
            if self._runs and block.times[0] >= latest:
                run = range(self._runs.pop().start, run.stop)
            self._runs.append(run)
            latest = block.times[-1]
            advance(block.size)
        self.count = self._store.size
        while len(self._runs) > FAN_IN:
            target = _Store(cleanup, on_disk)
            groups = [self._runs[n : n + FAN_IN] for n in range(0, len(self._runs), FAN_IN)]
            self._runs = [target.append(self._merged(group)) for group in groups]
            self._store.close()
            self._store = target

    def __iter__(self) -> Iterator[FileReadings]:
        if len(self._runs) > 1:
            return _gathered(self._merged(self._runs))
        run = range(self.count)
        return (self._store.read(run[n : n + BLOCK]) for n in run[::BLOCK])

    def blocks(self) -> Iterator[Readings]:
        return (block.for_engine() for block in self)

    def _merged(self, runs: list[range]) -> Iterator[FileReadings]:
        share = max(BLOCK // len(runs), 1)
        heads = [self._store.read(run[:share]) for run in runs]
        while runs:
            # Nothing that is still unread can come before the earliest end of a head.
            ends = [head.times[-1] for head in heads]
            first = ends.index(min(ends))
            parts = []
            for n, head in enumerate(heads):
                count = head.times.searchsorted(ends[first], "right" if n <= first else "left")
                if count:
                    parts.append(head.take(slice(count)))
                    runs = [*runs[:n], runs[n][count:], *runs[n + 1 :]]
                    heads[n] = self._store.read(runs[n][:share]) if runs[n] else head
            heads = [head for head, run in zip(heads, runs, strict=True) if run]
            runs = list(filter(None, runs))
            block = joined(parts)
            yield block.take(np.argsort(block.times, kind="stable")) if len(parts) > 1 else block


def _gathered(parts: Iterable[FileReadings]) -> Iterator[FileReadings]:
    """Join parts until they fill half a block."""
    held: list[FileReadings] = []
    size = 0
    for part in parts:
        held.append(part)
        size += part.size
        if 2 * size >= BLOCK:
            yield joined(held)
            held, size = [], 0
    if size:
        yield joined(held)
