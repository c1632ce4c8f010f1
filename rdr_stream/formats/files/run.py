"""A file's sorted readings through the engine, in blocks of a size that suits the plant."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from rdr_stream.engine.assembly.values import LARGEST
from rdr_stream.engine.reading import Outcome, Reading
from rdr_stream.engine.reconciler import Reconciler
from rdr_stream.engine.results import Results
from rdr_stream.formats.files.ordering import FileReadings, joined
from rdr_stream.formats.files.reader import DataFile
from rdr_stream.formats.files.tally import REPEATS, UNKNOWN_TAG, listed, quoted
from rdr_stream.plant.model import Plant
from rdr_stream.times import format_time

_REASONS: Mapping[Outcome, str] = {
    "duplicate": REPEATS,
    "late": "readings too late for their scan",
    "future": "readings far ahead of the rest",
    "bad_quality": "readings of bad or uncertain quality",
    "invalid": "values that are NaN, infinite or absurdly large",
    "unknown_tag": UNKNOWN_TAG,
}
_RESULT_CELLS = 1 << 17
"""Scans times variables and sensors, in one block of results."""


class Run:
    """Iterating gives blocks of results. Refused readings are counted in the file's tally."""

    def __init__(
        self, plant: Plant, data: DataFile, advance: Callable[[int], None] = lambda count: None
    ) -> None:
        self.reconciler = Reconciler(plant, self._refused)
        self._data = data
        self._advance = advance
        self._period = plant.period
        sensors, traced = len(plant.sensors), len(plant.traced)
        # For its KPIs, each scan also has a covariance and every sensor's effects.
        cells = len(plant.variables) + sensors + traced * (traced + sensors) // 32
        self._scans = max(_RESULT_CELLS // cells, 1)
        self._awaited = np.array([not s.lab for s in plant.sensors] + [False] * len(plant.signals))
        self._recent: list[FileReadings] = []

    def __iter__(self) -> Iterator[Results]:
        for block in self._blocks():
            self._recent = [*self._recent[-1:], block]
            for part in self._parts(block):
                results = self.reconciler.push_block(part.for_engine())
                self._advance(part.size)
                if len(results):
                    yield results
        yield self.reconciler.flush_block()

    def _blocks(self) -> Iterator[FileReadings]:
        """A scan waits for no lab and no signal, so at each time their readings must come first."""
        if self._awaited.all():
            yield from self._data.readings
            return
        held: list[FileReadings] = []
        heard = np.zeros_like(self._awaited)
        for block in self._data.readings:
            heard[block.tags[block.qualities == 0]] = True
            block = joined([*held, block])
            block = block.take(np.lexsort((self._awaited[block.tags], block.times)))
            # The next block may have more of the last time.
            end = max(
                block.times.searchsorted(block.times[-1]), block.size - 4 * self._awaited.size
            )
            held = [block.take(slice(end, None))]
            if end:
                yield block.take(slice(end))
        yield from held
        if silent := [
            signal.tag
            for signal in self.reconciler.plant.signals
            if not heard[self.reconciler.tags[signal.tag]]
        ]:
            self._data.tally.note(f"signals with no good reading assert nothing: {listed(silent)}")

    def _parts(self, block: FileReadings) -> Iterator[FileReadings]:
        """A scan's results are as wide as the plant, however few readings it has."""
        starts = np.flatnonzero(block.times[1:] != block.times[:-1]) + 1
        if self._period:
            starts = starts[np.diff(block.times[starts] // self._period, prepend=-1) > 0]
        pieces = -(-len(starts) // self._scans) or 1
        cuts = starts[len(starts) * np.arange(1, pieces) // pieces].tolist()
        return map(block.take, map(slice, [0, *cuts], [*cuts, block.size]))

    def _refused(self, reading: Reading, outcome: Outcome) -> None:
        if outcome == "invalid" and abs(reading.value) < LARGEST:
            outcome = "duplicate"  # It has another value than the first, but a file says "repeat".
        tally, reason = self._data.tally, _REASONS[outcome]
        if outcome == "bad_quality" and reading.quality == "good":
            reason = "values outside their sensor's range, or that stand for none, as 65535 does"
        if tally.wants_example(reason):
            text = f"{quoted(reading.tag)} at {format_time(reading.time)}"
            tally.skip(reason, self._row(reading, repeat=outcome == "duplicate"), text)
        else:
            tally.skipped[reason].count += 1

    def _row(self, reading: Reading, repeat: bool) -> int:
        """Find where a reading stood, or return 0 if the engine held it for too long."""
        rows = []
        for block in self._recent:
            near = block.take(
                slice(*block.times.searchsorted(reading.time + np.array([-1e-6, 1e-6])))
            )
            rows += near.rows[near.tags == self.reconciler.tags.get(reading.tag)].tolist()
        return rows[min(repeat, len(rows) - 1)] if rows else 0
