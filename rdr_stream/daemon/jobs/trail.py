"""A plant's stored state: a snapshot now and then, and a trail of what the engine was given since.

A snapshot takes a hundred times the room of a scan's readings. The engine is deterministic, so a
new owner restores the snapshot and replays the trail, quietly, to the last result that was
published. The trail holds the readings themselves, not their offsets: a replay then needs neither
the input, which may be gone, nor the sources' settings, which may have changed.
"""

import os
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

import numpy as np

from rdr_stream.arrays import Ints
from rdr_stream.daemon.jobs.checkpoint import (
    Place,
    PlantRecord,
    TrailRecord,
    pack,
    plant_record_name,
    trail_record_name,
    unpack,
)
from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.reading import Readings
from rdr_stream.engine.reconciler import Reconciler
from rdr_stream.engine.results import Results
from rdr_stream.times import format_time

LONGEST = 4
"""A trail ends when it takes this many times the room of its snapshot."""

_STORED = "<i4", "<f8", "<f8", "i1"
_READING_BYTES = sum(np.dtype(kind).itemsize for kind in _STORED)
_REPLAYED_AT_ONCE = 20_000

Block = TypeVar("Block", Readings, bytes)


class Trail:
    """Stands between the daemon and a plant's engine, and notes what passes."""

    def __init__(self, engine: Reconciler) -> None:
        self.seconds = 0.0
        """The engine's time since the snapshot, and so the most that a replay takes."""
        self.places: dict[str, Place] = {}
        """As stored."""
        self._engine, self._name = engine, engine.plant.name
        self._id = self._records = self._bytes = self._snapshot_bytes = 0
        self._steps: list[Readings | float] | None = None
        """What is not yet stored; None if only a snapshot will do."""
        self._readings = 0

    def push(self, readings: Readings) -> Results:
        self._readings += len(readings.tags)
        # Packed, a reading takes about half of its bytes.
        if self._readings * _READING_BYTES > 2 * self._snapshot_bytes:
            self.end()
        if self._steps is not None:
            self._steps.append(readings)
        return self._engine.push_block(readings)

    def silence(self, seconds: float) -> list[Results]:
        if self._steps and isinstance(last := self._steps[-1], float):
            self._steps[-1] = max(last, seconds)
        elif self._steps is not None:
            self._steps.append(seconds)
        return self._engine.silence_blocks(seconds)

    def end(self) -> None:
        """Make the next record a snapshot."""
        self._steps = None

    @property
    def has_ended(self) -> bool:
        return self._steps is None

    @property
    def is_empty(self) -> bool:
        return not self._records

    def extend(self, places: Mapping[str, Place]) -> tuple[str, bytes] | None:
        """Return the next record and its name, or None if a snapshot is due."""
        numbers = {name: n for n, name in enumerate(self.places)}
        is_long = self._bytes > LONGEST * self._snapshot_bytes
        if self._steps is None or is_long or places.keys() - numbers:
            return None
        moved = {name: at for name, at in places.items() if at != self.places[name]}
        steps = [run if isinstance(run, float) else _packed(run) for run in _runs(self._steps)]
        numbered = [(numbers[name], *place) for name, place in moved.items()]
        record = pack(TrailRecord(self._id, steps, numbered, self._engine.next_seq))
        self.places.update(moved)
        self._steps, self._readings = [], 0
        self._records, self._bytes = self._records + 1, self._bytes + len(record)
        return trail_record_name(self._name, self._records - 1), record

    def snapshot(self, places: dict[str, Place], scanned: str | None) -> tuple[str, bytes]:
        """Return a record that begins a new trail, and its name."""
        # The records of older trails stay in the store until they are written over.
        identity, tags = int.from_bytes(os.urandom(6)), list(self._engine.tags)
        record = PlantRecord(self._engine.snapshot(), places, scanned, identity, tags)
        self._begin(record)
        return plant_record_name(self._name), pack(record)

    def _begin(self, record: PlantRecord) -> None:
        self._id, self.places = record.trail, dict(record.places)
        self._snapshot_bytes = len(record.snapshot)
        self._records = self._bytes = self._readings = 0
        self._steps, self.seconds = [], 0.0

    def restore(self, stored: Mapping[str, bytes]) -> str | None:
        """Bring the engine to the last commit. Return the time of its last result.

        Raises InputError if a record cannot be read.
        """
        base, engine = unpack(stored[plant_record_name(self._name)], PlantRecord), self._engine
        engine.restore(base.snapshot)
        self._begin(base)
        records = list(self._read(stored))
        began, scanned, logs = time.perf_counter(), base.scanned, list(base.places)
        numbers = np.array([engine.tags.get(tag, -1) for tag in base.tags], np.int64)
        for results in self._replay((step for each in records for step in each.steps), numbers):
            if len(results):
                scanned = format_time(results.time.item(-1) / SECOND)
        for record in records:
            self.places.update((logs[n], (offset, index)) for n, offset, index in record.places)
            # A plant that was edited since may have cut the readings into other scans.
            engine.next_seq = record.next_seq
        self.seconds = time.perf_counter() - began
        if base.tags != list(engine.tags):
            self.end()
        return scanned

    def _read(self, stored: Mapping[str, bytes]) -> Iterator[TrailRecord]:
        while (packed := stored.get(trail_record_name(self._name, self._records))) is not None:
            record = unpack(packed, TrailRecord)
            if record.trail != self._id:
                return
            self._records, self._bytes = self._records + 1, self._bytes + len(packed)
            yield record

    def _replay(self, steps: Iterable[bytes | float], numbers: Ints) -> Iterator[Results]:
        for run in _runs(steps):
            if isinstance(run, float):
                yield from self._engine.silence_blocks(run)
                continue
            tags, *rest = map(np.concatenate, zip(*map(_unpacked, run), strict=True))
            columns = numbers[tags], *rest
            for at in range(0, len(tags), _REPLAYED_AT_ONCE):
                part = (column[at : at + _REPLAYED_AT_ONCE] for column in columns)
                yield self._engine.push_block(Readings(*part))


def _runs(steps: Iterable[Block | float]) -> Iterator[list[Block] | float]:
    """Gather the blocks that have no silence between them."""
    run: list[Block] = []
    for step in steps:
        if isinstance(step, float):
            if run:
                yield run
            yield step
            run = []
        else:
            run.append(step)
    if run:
        yield run


def _packed(blocks: list[Readings]) -> bytes:
    columns = zip(_STORED, zip(*blocks, strict=True), strict=True)
    plain = b"".join(part.astype(kind).tobytes() for kind, parts in columns for part in parts)
    # A small window is much quicker to set up, and most trails have a scan a record.
    packer = zlib.compressobj(1, wbits=-12, memLevel=4)
    return packer.compress(plain) + packer.flush()


def _unpacked(packed: bytes) -> list[np.ndarray]:
    plain, columns, at = zlib.decompress(packed, -12), [], 0
    for kind in _STORED:
        columns.append(np.frombuffer(plain, kind, len(plain) // _READING_BYTES, at))
        at += columns[-1].nbytes
    return columns
