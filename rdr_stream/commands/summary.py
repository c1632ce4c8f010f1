"""The closing summary: what was read, what was skipped and why, and what was flagged."""

from collections import Counter
from collections.abc import Mapping

from rdr_stream.engine.reading import Outcome, Reading
from rdr_stream.engine.result import Result
from rdr_stream.formats.files.ordering import FileReading
from rdr_stream.formats.files.reader import DataFile
from rdr_stream.formats.files.tally import REPEATS, UNKNOWN_TAG, counted, listed, printable, quoted
from rdr_stream.formats.files.writers import fault_label
from rdr_stream.plant.model import Plant
from rdr_stream.times import format_time
from rdr_stream.web.episodes import Episode, FaultLog

_REASONS: Mapping[Outcome, str] = {
    "duplicate": REPEATS,
    "late": "readings too late for their scan",
    "future": "readings far ahead of the rest",
    "bad_quality": "readings of bad or uncertain quality",
    "invalid": "values that are NaN, infinite or absurdly large",
    "unknown_tag": UNKNOWN_TAG,
}
_SHOWN = 5


def reading_lines(data: DataFile) -> list[str]:
    tally = data.tally
    lines = [
        f"Read {counted(data.readings.count, 'reading')} from {tally.name} ({tally.form}).",
        *(f"  Note: {note}." for note in tally.notes),
        *(f"  Skipped {line}" for line in tally.skip_lines()),
    ]
    if REPEATS in tally.skipped and 4 * tally.skipped[REPEATS].count > data.readings.count:
        lines.append(
            "  So many repeats suggest that the times have lost their seconds or last digits, as "
            "when a spreadsheet saves a CSV file, or that a column not used tells the rows apart, "
            "such as PV from SP. The first of each was taken: check the export."
        )
    return lines


class Summary:
    def __init__(self, plant: Plant, data: DataFile) -> None:
        self._data = data
        self._silent = dict.fromkeys(sensor.tag for sensor in plant.sensors)
        self._statuses: Counter[str] = Counter()
        self._outliers: Counter[str] = Counter()
        self._faults = FaultLog()
        self._units = _units(plant)
        self._forgotten = self._unbalanced = 0
        self._first = self._last = self._failure = ""

    def refused(self, reading: Reading, outcome: Outcome) -> None:
        row = reading.row if isinstance(reading, FileReading) else 0
        tally = self._data.tally
        wanted = tally.wants_example(_REASONS[outcome])
        text = f"{quoted(reading.tag)} at {format_time(reading.time)}" if wanted else ""
        tally.skip(_REASONS[outcome], row, text)

    def record(self, result: Result) -> None:
        self._statuses[result.status] += 1
        self._first, self._last = self._first or result.time, result.time
        if self._silent:
            sensors = result.sensors
            self._silent = {tag: None for tag in self._silent if sensors[tag].measured is None}
        if result.global_test and not result.global_test.passed:
            self._unbalanced += 1
        if result.status == "failed" and not self._failure:
            self._failure = f"{result.time}: {result.reason}"
        for outlier in result.outliers:
            self._outliers[outlier.tag] += 1
        self._faults.update(result)
        self._forgotten += max(len(self._faults.closed) - _SHOWN, 0)
        self._faults.forget_beyond(_SHOWN)

    def _fault_line(self, fault: Episode) -> str:
        size = ""
        if fault.size is not None:
            unit = self._units.get((fault.kind == "leak", fault.suspects[0]))
            size = f", of {fault.size:+.3g}" + (f" {unit}" if unit else "")
        span = f"from {fault.since} to {fault.until}" if fault.until else f"since {fault.since}"
        label = fault_label(fault.kind, fault.suspects, fault.alternatives)
        return f"  Fault: {label}{size}, {span}."

    def lines(self) -> list[str]:
        lines = reading_lines(self._data)
        if self._silent:
            lines.append(f"  No good reading of {listed(list(self._silent))}.")
        statuses = ", ".join(f"{count:,} {status}" for status, count in self._statuses.items())
        scans = counted(self._statuses.total(), "scan")
        span = f" from {self._first} to {self._last}: {statuses}" if statuses else ""
        lines.append(f"Reconciled {scans}{span}.")
        if self._failure:
            lines.append(f"  The first that failed, at {self._failure}")
        if self._unbalanced:
            failed, share = (
                counted(self._unbalanced, "scan"),
                self._unbalanced / self._statuses.total(),
            )
            lines.append(f"  The global test failed in {failed} ({share:.0%}; 5% is chance).")
        episodes = self._faults.episodes()
        outliers, faults = self._outliers.total(), self._forgotten + len(episodes)
        lines.append(f"Flagged {counted(outliers, 'outlier')} and {counted(faults, 'fault')}.")
        if outliers:
            most = (f"{tag} ({count:,})" for tag, count in self._outliers.most_common(_SHOWN))
            lines.append(f"  Most outliers: {', '.join(most)}.")
        shown = episodes[-2 * _SHOWN :]
        lines += map(self._fault_line, shown)
        if faults > len(shown):
            lines.append(f"  The results and --report give the other {faults - len(shown):,}.")
        return [printable(line) for line in lines]


def _units(plant: Plant) -> dict[tuple[bool, str], str | None]:
    """Return the unit of a fault's size, by whether it is a leak and by its suspect."""
    units = {(False, s.tag): plant.variables[s.variable].unit for s in plant.sensors}
    return units | {(True, node.name): node.unit for node in plant.nodes}
