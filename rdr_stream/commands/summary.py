"""The closing summary: what was read, what was skipped and why, and what was flagged."""

from collections import Counter
from itertools import compress

import numpy as np

from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.result import STATUSES, Result
from rdr_stream.engine.results import Results
from rdr_stream.formats.files.reader import DataFile
from rdr_stream.formats.files.results.columns import closed_periods, fault_label, latest
from rdr_stream.formats.files.tally import REPEATS, counted, listed, printable, quoted
from rdr_stream.plant.model import Plant
from rdr_stream.times import format_time
from rdr_stream.web.episodes import Episode, FaultLog

_SHOWN = 5
_WIDER = 1.05
"""A sigma that grew by less is as good as stated."""
_LASTING = 0.1
"""The share of the scans for which a widening that has since ended is still worth telling."""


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
        self._plant = plant
        self._data = data
        self._only: Result | None = None
        self._periods: Counter[str] = Counter()
        self._tags = [sensor.tag for sensor in plant.sensors]
        self._silent = np.ones(len(self._tags), bool)
        self._outliers = np.zeros(len(self._tags), np.int64)
        self._widenings = np.ones(len(self._tags))
        self._widest = np.ones(len(self._tags))
        self._wide_scans = np.zeros(len(self._tags), np.int64)
        self._statuses: Counter[str] = Counter()
        self._faults = FaultLog()
        self._units = _units(plant)
        self._forgotten = self._unbalanced = 0
        self._first = self._last = ""
        self._reasons: dict[str, str] = {}
        """The first that was given for each status."""

    @property
    def silent(self) -> list[str]:
        """The sensors that never had a good reading."""
        return list(compress(self._tags, self._silent))

    def record(self, results: Results) -> None:
        if not len(results):
            return
        codes, firsts, counts = np.unique(results.status, return_index=True, return_counts=True)
        self._statuses.update({STATUSES[codes[n]]: counts.item(n) for n in np.argsort(firsts)})
        self._only = results[0] if self._statuses.total() == 1 else None
        self._periods.update(sheet.period for sheet in closed_periods(results))
        self._first, self._last = self._first or _time(results, 0), _time(results, -1)
        if self._silent.any():
            self._silent &= np.isnan(results.measured).all(axis=0)
        self._unbalanced += int(np.count_nonzero(results.statistic > results.limits))
        for row in sorted(results.reasons):
            status = STATUSES[results.status[row]]
            if status not in self._reasons:
                self._reasons[status] = f"{_time(results, row)}: {results.reasons[row]}"
        self._outliers += np.bincount(results.outlier_sensors, minlength=len(self._tags))
        self._widest = np.fmax(self._widest, np.fmax.reduce(results.widenings))
        self._wide_scans += np.count_nonzero(results.widenings >= _WIDER, axis=0)
        self._widenings = latest(results.widenings, self._widenings)
        self._faults.record(results)
        self._forgotten += max(len(self._faults.closed) - _SHOWN, 0)
        self._faults.forget_beyond(_SHOWN)

    def _widening_lines(self) -> list[str]:
        lasting = self._wide_scans >= _LASTING * max(self._statuses.total(), 1)
        widened = np.flatnonzero(lasting | (self._widenings >= _WIDER))
        if not widened.size:
            return []
        lines = [f"Widened {counted(widened.size, 'sigma')} that the data contradict."]
        shown = widened[np.argsort(-self._widenings[widened], kind="stable")][: 2 * _SHOWN]
        for n in shown.tolist():
            last, most = f"{self._widenings[n]:.1f}", f"{self._widest[n]:.1f}"
            earlier = f" (up to {most} earlier)" if most != last else ""
            lines.append(f"  {self._tags[n]}: {last} times the plant file's{earlier}.")
        if widened.size > shown.size:
            lines.append(f"  The results give the other {widened.size - shown.size:,}.")
        return [*lines, "  Check these meters, their data sheets and their balances."]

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
        if self.silent:
            lines.append(f"  No good reading of {listed(self.silent)}.")
        statuses = ", ".join(f"{count:,} {status}" for status, count in self._statuses.items())
        scans = counted(self._statuses.total(), "scan")
        span = f" from {self._first} to {self._last}: {statuses}" if statuses else ""
        lines.append(f"Reconciled {scans}{span}.")
        for status, reason in self._reasons.items():
            which = "that failed" if status == "failed" else f"{status} one with a reason"
            lines.append(f"  The first {which}, at {reason}")
        if self._unbalanced:
            failed, share = (
                counted(self._unbalanced, "scan"),
                self._unbalanced / self._statuses.total(),
            )
            lines.append(f"  The global test failed in {failed} ({share:.0%}; 5% is chance).")
        if self._plant.periods:
            ended = (
                f"{self._periods[each.name]:,} of {quoted(each.name)}"
                for each in self._plant.periods
            )
            lines.append(f"  Periods that ended, and so have totals: {', '.join(ended)}.")
        lines += self._widening_lines()
        episodes = self._faults.episodes()
        outliers, faults = int(self._outliers.sum()), self._forgotten + len(episodes)
        lines.append(f"Flagged {counted(outliers, 'outlier')} and {counted(faults, 'fault')}.")
        if outliers:
            worst = np.argsort(-self._outliers, kind="stable")[:_SHOWN]
            most = (f"{self._tags[n]} ({self._outliers[n]:,})" for n in worst if self._outliers[n])
            lines.append(f"  Most outliers: {', '.join(most)}.")
        shown = episodes[-2 * _SHOWN :]
        lines += map(self._fault_line, shown)
        if faults > len(shown):
            lines.append(f"  The results and --report give the other {faults - len(shown):,}.")
        if self._only:
            from rdr_stream.formats.acceptance import acceptance_lines

            lines += acceptance_lines(self._plant, self._only)
        return [printable(line) for line in lines]


def _time(results: Results, row: int) -> str:
    return format_time(results.time.item(row) / SECOND)


def _units(plant: Plant) -> dict[tuple[bool, str], str | None]:
    """Return the unit of a fault's size, by whether it is a leak and by its suspect."""
    units = {(False, s.tag): plant.variables[s.variable].unit for s in plant.sensors}
    return units | {(True, node.name): node.unit for node in plant.nodes}
