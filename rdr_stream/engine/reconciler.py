"""The Reconciler: one plant's readings in, its results out.

The same readings in the same order give the same results, wherever a snapshot falls. That holds bit
for bit with one kind of CPU, the same libraries and the same BLAS settings; otherwise to rounding.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rdr_stream.engine import snapshot as snapshots
from rdr_stream.engine.assembly.assembler import TAKEN, Assembled, Assembler, add_quickly
from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.estimator import Habits
from rdr_stream.engine.pipeline import Pipeline
from rdr_stream.engine.reading import OUTCOMES, QUALITIES, Outcome, Quality, Reading, Readings
from rdr_stream.engine.result import Result
from rdr_stream.engine.results import Results
from rdr_stream.engine.roster import tracked
from rdr_stream.engine.troubles import Trouble, Troubles
from rdr_stream.engine.unused import Warner
from rdr_stream.errors import InputError
from rdr_stream.plant.model import Plant
from rdr_stream.plant.signals import read_state
from rdr_stream.times import parse_time

_QUALITIES = {quality: number for number, quality in enumerate(QUALITIES)}
_COLUMN_TYPES = np.int64, np.float64, np.float64, np.int8

Source = Callable[[int], Reading]
"""Gives back the reading at a place in a block."""


class Reconciler:
    """Reconciles one plant. It is not thread-safe, and it never reads a clock.

    `counts` tells how many readings have had each outcome since this object was made.
    `on_refused(reading, outcome)` is called for each reading that is not accepted. Without it,
    `push` and `flush` give an UnusedReadingsWarning now and then.

    The members on blocks, with `tags`, `next_seq` and `troubles`, are internal.
    """

    def __init__(
        self, plant: Plant, on_refused: Callable[[Reading, Outcome], None] | None = None
    ) -> None:
        self.plant = plant
        self.counts: dict[Outcome, int] = dict.fromkeys(OUTCOMES, 0)
        self._names = plant.tags
        self.tags = {tag: index for index, tag in enumerate(self._names)}
        """Each tag's number in a block of readings: the sensors in order, then the signals."""
        self._on_refused = on_refused
        self._warner = None if on_refused else Warner(plant.name, self.counts)
        self._troubles = Troubles(self._names)
        self._assembler = Assembler(plant)
        self._pipeline = Pipeline(plant)
        self._no_results: Results | None = None

    def push(self, reading: Reading | Mapping[str, Any]) -> list[Result]:
        """Take one reading, and return the results of the scans that it closes.

        A mapping has the fields of a reading message. A reading that cannot be used is counted
        and never raises; a mapping that is no reading at all raises InputError.
        """
        if not isinstance(reading, Reading):
            reading = _from_mapping(reading)
        tag, time, value, quality = self.tags.get(reading.tag, -1), reading.time, reading.value, 0
        if not (type(time) is type(value) is float and reading.quality == "good"):
            time, value, quality = _as_numbers(reading, tag >= len(self.plant.sensors))
        if not quality and (taken := add_quickly(self._assembler.buffer, tag, time, value)):
            self.counts["accepted"] += 1
            return [] if taken == TAKEN else self._results(self._assembler.close())
        columns = np.array([tag]), np.array([time]), np.array([value]), np.array([quality], np.int8)
        assembled = self._assembler.add(Readings._make(columns))
        results = self._results(assembled, lambda _: reading)
        if self._warner and len(assembled.refused):
            self._warner.warn(final=False, depth=2)
        return results

    def flush(self) -> list[Result]:
        """Close every open scan without waiting, as at the end of a file."""
        results = self._results(self._assembler.drain(None))
        if self._warner:
            self._warner.warn(final=True, depth=2)
        return results

    def silence(self, seconds: float) -> list[Result]:
        """Say that no reading has come for this long, and that none is on its way.

        Open scans close once they have waited out their grace. When every sensor has gone stale,
        one `stale` result follows, stamped just after the last scan.
        """
        return [result for block in self.silence_blocks(seconds) for result in block]

    def push_block(self, readings: Readings) -> Results:
        """Take many readings, as if they were pushed one by one. It gives no warning."""
        given: tuple[Any, ...] = readings
        columns = [
            column if column.dtype == kind and column.flags.carray else column.astype(kind)
            for column, kind in zip(given, _COLUMN_TYPES, strict=True)
        ]
        if len({len(column) for column in columns}) > 1:
            raise ValueError("the columns of a block of readings differ in length")

        def reading(k: int) -> Reading:
            i, time, value, quality = (column.item(k) for column in columns)
            tag = self._names[i] if 0 <= i < len(self._names) else ""
            return Reading(tag, time, value, QUALITIES[quality])

        return self._block(self._assembler.add(Readings._make(columns)), reading)

    def flush_block(self) -> Results:
        return self._block(self._assembler.drain(None))

    def silence_blocks(self, seconds: float) -> list[Results]:
        if seconds < self._assembler.wait:
            return []
        assembled = self._assembler.drain(seconds)
        self._count(assembled, None)
        blocks = [self._pipeline.run(assembled.closed)] if len(assembled.closed.time) else []
        if not self._pipeline.told_stale and (time := self._assembler.stale_at(seconds)):
            blocks.append(self._pipeline.no_data(time))
        return blocks

    def doubt_time(self) -> None:
        """Say that the plant's time is ahead, so that it follows most sensors back. Internal."""
        self._assembler.doubt_time()

    @property
    def next_seq(self) -> int:
        """A replay under an edited plant sets it to follow what was published."""
        return self._pipeline.publisher.seq

    @next_seq.setter
    def next_seq(self, seq: int) -> None:
        self._pipeline.publisher.seq = seq

    def habits(self) -> Habits | None:
        """Return what has been learned of the meters, or None without diagnosis. Internal."""
        return self._pipeline.habits()

    def troubles(self) -> list[Trouble]:
        """Return, by tag and cause, the readings that have been refused of late."""
        return self._troubles.current(self._assembler.now)

    def _block(self, assembled: Assembled, source: Source | None = None) -> Results:
        self._count(assembled, source)
        if len(assembled.closed.time):
            return self._pipeline.run(assembled.closed)
        # Most of a live plant's blocks close no scan.
        if self._no_results is None:
            self._no_results = self._pipeline.run(assembled.closed)
        return self._no_results

    def _results(self, assembled: Assembled, source: Source | None = None) -> list[Result]:
        self._count(assembled, source)
        return list(self._pipeline.run(assembled.closed)) if len(assembled.closed.time) else []

    def _count(self, assembled: Assembled, source: Source | None) -> None:
        self.counts["accepted"] += assembled.accepted
        if not len(refused := assembled.refused):
            return
        for outcome, count in zip(OUTCOMES, np.bincount(refused["what"]).tolist(), strict=False):
            self.counts[outcome] += count
        self._troubles.note(refused, self._assembler.now, self._assembler.offset)
        if self._on_refused:
            for value, time, tag, what, _, index in refused.tolist():
                if source and index >= 0:
                    self._on_refused(source(index), OUTCOMES[what])
                else:
                    self._on_refused(
                        Reading(self._names[tag], time / SECOND, value), OUTCOMES[what]
                    )

    def snapshot(self) -> bytes:
        """Return everything that later results depend on."""
        return snapshots.pack(
            {
                "plant": self.plant.name,
                "sensors": _identities(self.plant),
                "assembler": self._assembler.state(),
                **self._pipeline.state(),
            }
        )

    def restore(self, snapshot: bytes) -> None:
        """Go on from a snapshot, keeping the state that still applies if the plant was edited.

        A damaged or newer snapshot, or another plant's, raises InputError and changes nothing.
        """
        state = snapshots.unpack(snapshot)
        if state["plant"] != self.plant.name:
            raise InputError(
                f"the snapshot is of plant {state['plant']!r}, not of {self.plant.name!r}. "
                "Restore it into that plant, or start without it."
            )
        present = {tuple(identity): i for i, identity in enumerate(_identities(self.plant))}
        stored = [tuple(identity) for identity in state["sensors"]]
        moved = {old: present[key] for old, key in enumerate(stored) if key in present}
        assembler, pipeline = Assembler(self.plant), Pipeline(self.plant)
        assembler.restore(state["assembler"], moved)
        pipeline.restore(state, moved)
        self._assembler, self._pipeline = assembler, pipeline


def _identities(plant: Plant) -> list[tuple[str, str, float, float]]:
    """A sensor's history holds while its tag, its variable and its conversion stay the same."""
    return [
        (s.tag, plant.variables[s.variable].name if s.variable >= 0 else "", s.scale, s.offset)
        for s in tracked(plant)
    ]


def _as_numbers(reading: Reading, signal: bool) -> tuple[float, float, int]:
    """Return the time, value and quality for a kernel, which refuses NaN and -1."""
    try:
        time = reading.time if type(reading.time) is float else parse_time(reading.time)
        quality = _QUALITIES[reading.quality]
    except (ValueError, TypeError, KeyError):
        return math.nan, math.nan, -1
    if signal and (state := read_state(reading.value)) is not None:
        return time, state, quality
    try:
        return time, float(reading.value), quality
    except (ValueError, TypeError, OverflowError):
        return time, math.nan, quality


def _from_mapping(fields: Mapping[str, Any]) -> Reading:
    try:
        quality: Quality = fields.get("quality") or "good"
        if quality not in QUALITIES:
            raise ValueError(f"quality {quality!r} is none of {', '.join(QUALITIES)}")
        value = fields["value"] if quality == "good" else None
        number = math.nan if value is None else value
        return Reading(str(fields["tag"]), parse_time(fields["time"]), number, quality)
    except KeyError as error:
        raise InputError(f"a reading needs tag, time and value; this one has no {error}.") from None
    except AttributeError:
        raise InputError("a reading is a Reading, or a mapping with tag, time and value.") from None
    except ValueError as error:
        raise InputError(f"reading of {fields.get('tag')!r}: {error}.") from None
