"""The Reconciler: one plant's readings in, its results out.

The same readings in the same order give the same results, wherever a snapshot falls. That holds bit
for bit with one kind of CPU, the same libraries and the same BLAS settings; otherwise to rounding.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, get_args

import numpy as np

from rdr_stream.engine import snapshot as snapshots
from rdr_stream.engine.assembly import Assembler, Moment
from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.pipeline import Pipeline
from rdr_stream.engine.reading import OUTCOMES, QUALITIES, Outcome, Quality, Reading, Readings
from rdr_stream.engine.result import Result
from rdr_stream.engine.results import Results
from rdr_stream.engine.roster import BAD, LOST, UNCERTAIN, Closed, Roster
from rdr_stream.errors import InputError
from rdr_stream.plant.model import Plant
from rdr_stream.times import LATEST, parse_time

LARGEST = 1e30
"""A value beyond this is no measurement, and its square could overflow a solver."""

_MARKS = {"bad": BAD, "stale": LOST, "uncertain": UNCERTAIN}


class Reconciler:
    """Reconciles one plant. It is not thread-safe, and it never reads a clock.

    `counts` tells how many readings have had each outcome since this object was made.
    `on_refused(reading, outcome)` is called for each reading that is not accepted.
    """

    def __init__(
        self, plant: Plant, on_refused: Callable[[Reading, Outcome], None] | None = None
    ) -> None:
        self.plant = plant
        self.counts: dict[Outcome, int] = dict.fromkeys(OUTCOMES, 0)
        self._on_refused = on_refused
        self.tags = {sensor.tag: index for index, sensor in enumerate(plant.sensors)}
        """Each tag's number in a block of readings: the sensors in order, then the signals."""
        self._roster = Roster(plant)
        self._assembler = Assembler(plant, self._roster, self._settle)
        self._pipeline = Pipeline(plant)
        # Most readings share the timestamp of the one before, and go straight into its moment.
        self._time = math.nan
        self._moment: Moment = {}
        self._room = 0

    def push(self, reading: Reading | Mapping[str, Any]) -> list[Result]:
        """Take one reading, and return the results of the scans that it closes.

        A mapping has the fields of a reading message. A reading that cannot be used is counted
        and never raises; a mapping that is no reading at all raises InputError.
        """
        if not isinstance(reading, Reading):
            reading = _from_mapping(reading)
        closed = self._take(reading)
        return list(self._run(closed)) if closed else []

    def push_block(self, readings: Readings) -> Results:
        """Take many readings, as if pushed one by one. The methods on blocks are internal."""
        tags, closed = dict(enumerate(self.tags)), []
        for tag, time, value, quality in zip(*(c.tolist() for c in readings), strict=True):
            closed += self._take(Reading(tags.get(tag, ""), time, value, QUALITIES[quality]))
        return self._run(closed)

    def _take(self, reading: Reading) -> list[Closed]:
        sensor = self.tags.get(reading.tag)
        if sensor is None:
            self._refuse(reading, "unknown_tag")
            return []
        value, moment = reading.value, self._moment
        if (
            reading.time == self._time
            and reading.quality == "good"
            and type(value) is float
            and -LARGEST < value < LARGEST
            and sensor not in moment
            and len(moment) < self._room
        ):
            moment[sensor] = value
            self.counts["accepted"] += 1
            return []
        return self._push(sensor, reading)

    def _push(self, sensor: int, reading: Reading) -> list[Closed]:
        try:
            seconds = reading.time if type(reading.time) is float else parse_time(reading.time)
            good = reading.quality == "good"
            value = float(reading.value) if good else _MARKS[reading.quality]
            valid = 0 <= seconds < LATEST and (not good or -LARGEST < value < LARGEST)
        except (ValueError, TypeError, KeyError, OverflowError):
            valid = False
        if not valid:
            self._refuse(reading, "invalid")
            return []
        assembler, time = self._assembler, round(seconds * SECOND)
        outcome = assembler.add(sensor, time, value)
        if outcome == "accepted":
            self.counts["accepted"] += 1
        elif outcome:
            self._refuse(reading, outcome)
        results = self._gather(assembler.due())
        moment = assembler.moments.get(time)
        if moment is not None and assembler.clock.settled and time <= assembler.clock.now:
            self._time, self._moment = seconds, moment
            # The reading that may complete a scan takes the long way.
            self._room = len(assembler.awaited) - 1 if assembler.awaited else len(self.tags)
        return results

    def flush(self) -> list[Result]:
        """Close every open scan without waiting, as at the end of a file."""
        return list(self.flush_block())

    def flush_block(self) -> Results:
        return self._run(self._gather(self._assembler.drain(final=True)))

    def silence(self, seconds: float) -> list[Result]:
        """Say that no reading has come for this long, and that none is on its way.

        Open scans close once they have waited out their grace. When every sensor has gone stale,
        one `stale` result follows, stamped just after the last scan.
        """
        return [result for block in self.silence_blocks(seconds) for result in block]

    @property
    def next_seq(self) -> int:
        """Internal. A replay under an edited plant sets it to follow what was published."""
        return self._pipeline.publisher.seq

    @next_seq.setter
    def next_seq(self, seq: int) -> None:
        self._pipeline.publisher.seq = seq

    def silence_blocks(self, seconds: float) -> list[Results]:
        assembler, quiet = self._assembler, round(seconds * SECOND)
        if quiet < assembler.wait:
            return []
        assembler.clock.quiet = max(assembler.clock.quiet, quiet)
        results = [self._run(self._gather(assembler.drain(final=False)))]
        gone = assembler.last_scan >= 0 and quiet > self._roster.stale_after.max()
        if gone and not self._pipeline.told_stale:
            results.append(self._pipeline.no_data(assembler.last_scan + (assembler.period or 1000)))
        return results

    def _gather(self, scans: Iterable[Closed]) -> list[Closed]:
        self._time = math.nan
        return list(scans)

    def _run(self, scans: list[Closed]) -> Results:
        if len(scans) == 1:
            return self._pipeline.run(scans[0])
        none = np.zeros(0, np.int64)
        columns = zip(Closed(none, none, none, none, np.zeros(0)), *scans, strict=True)
        start = np.cumsum([0, *(len(scan.tags) for scan in scans)])
        return self._pipeline.run(Closed._make(map(np.concatenate, columns))._replace(start=start))

    def _refuse(self, reading: Reading, outcome: Outcome) -> None:
        self.counts[outcome] += 1
        if self._on_refused:
            self._on_refused(reading, outcome)

    def _settle(self, sensor: int, time: int, value: float, outcome: Outcome) -> None:
        if outcome == "accepted":
            self.counts[outcome] += 1
        else:
            quality: Quality = "good" if math.isfinite(value) else "bad"
            tag = self.plant.sensors[sensor].tag
            self._refuse(Reading(tag, time / SECOND, value, quality), outcome)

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
        roster, pipeline = Roster(self.plant), Pipeline(self.plant)
        assembler = Assembler(self.plant, roster, self._settle)
        roster.restore(state["roster"], moved)
        assembler.restore(state["assembler"], moved)
        pipeline.restore(state, moved)
        self._roster, self._assembler, self._pipeline = roster, assembler, pipeline
        self._time = math.nan


def _identities(plant: Plant) -> list[tuple[str, str, float, float]]:
    """A sensor's history holds while its tag, its variable and its conversion stay the same."""
    return [(s.tag, plant.variables[s.variable].name, s.scale, s.offset) for s in plant.sensors]


def _from_mapping(fields: Mapping[str, Any]) -> Reading:
    try:
        quality: Quality = fields.get("quality") or "good"
        if quality not in get_args(Quality):
            raise ValueError(f"quality {quality!r} is none of {', '.join(get_args(Quality))}")
        value = fields["value"] if quality == "good" else None
        number = math.nan if value is None else value
        return Reading(str(fields["tag"]), parse_time(fields["time"]), number, quality)
    except KeyError as error:
        raise InputError(f"a reading needs tag, time and value; this one has no {error}.") from None
    except AttributeError:
        raise InputError("a reading is a Reading, or a mapping with tag, time and value.") from None
    except ValueError as error:
        raise InputError(f"reading of {fields.get('tag')!r}: {error}.") from None
