"""The hour that local clocks show twice. Only the order of the rows tells the two apart."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from datetime import date, datetime, tzinfo
from itertools import pairwise

from rdr_stream.formats.files.tally import Tally

Entry = tuple[int, datetime]
"""A row's number and its local time."""


def offset_change(moment: datetime, zone: tzinfo) -> float:
    """Return seconds: above zero in the hour that comes twice, below in the one that is skipped."""
    first, second = zone.utcoffset(moment), zone.utcoffset(moment.replace(fold=1))
    return 0.0 if first is None or second is None else (first - second).total_seconds()


@dataclass(slots=True)
class _Series:
    """One tag's rows, or all the rows of a wide table."""

    previous: datetime
    earliest: datetime
    latest: datetime
    nights: dict[date, list[Entry]] = field(default_factory=lambda: defaultdict(list))


def second_pass(
    times: Iterable[tuple[int, Hashable, datetime]], zone: tzinfo, tally: Tally
) -> set[tuple[int, Hashable]]:
    """Return the row and series of each local time that belongs after the clocks went back."""
    all_series, newest_first = _survey(times, zone)
    late: set[tuple[int, Hashable]] = set()
    for night in {night for series in all_series.values() for night in series.nights}:
        runs = {
            key: series.nights[night][:: -1 if newest_first else 1]
            for key, series in all_series.items()
            if night in series.nights
        }
        halves = {key: _halves(run, tally) for key, run in runs.items()}
        turn = _common_turn([half for half in halves.values() if half], newest_first)
        for key, run in runs.items():
            if half := halves[key]:
                rows = half[1]
            elif turn is not None:
                rows = [row for row, _ in run if (row < turn if newest_first else row > turn)]
            else:
                rows = _single_pass(run, all_series[key], zone, tally)
            late.update((row, key) for row in rows)
    return late


def _survey(
    times: Iterable[tuple[int, Hashable, datetime]], zone: tzinfo
) -> tuple[dict[Hashable, _Series], bool]:
    all_series: dict[Hashable, _Series] = {}
    direction = 0
    for row, key, moment in times:
        series = all_series.get(key) or all_series.setdefault(key, _Series(moment, moment, moment))
        direction += (moment > series.previous) - (moment < series.previous)
        series.previous = moment
        series.earliest, series.latest = min(series.earliest, moment), max(series.latest, moment)
        if offset_change(moment, zone) > 0:
            series.nights[moment.date()].append((row, moment))
    return all_series, direction < 0


def _halves(run: list[Entry], tally: Tally) -> tuple[list[int], list[int]] | None:
    """Split the rows, oldest first, into the two passes; None if they show only one."""
    steps = list(enumerate(pairwise(moment for _, moment in run), 1))
    rows = [row for row, _ in run]
    back = [index for index, (before, after) in steps if after < before]
    if len(back) == 1:
        return rows[: back[0]], rows[back[0] :]
    if back:
        raise tally.error(
            f"{run[back[1]][1]} is in the hour that comes twice when the clocks go back, and the "
            "rows around it are in no order that tells which. Export the times in UTC.",
            rows[back[1]],
        )
    # Hourly rows, or rows sorted by their local time, show each time twice running.
    repeats = {index for index, (before, after) in steps if after == before}
    if 4 * len(repeats) < len(run):
        return None
    first = [row for index, row in enumerate(rows) if index not in repeats]
    return first, [rows[index] for index in repeats]


def _common_turn(halves: list[tuple[list[int], list[int]]], newest_first: bool) -> float | None:
    """In a table in time order all tags turn at one row, which also places the slow tags."""
    if not halves:
        return None
    first, second = ([row for half in halves for row in half[side]] for side in (0, 1))
    above, below = (second, first) if newest_first else (first, second)
    # One tag alone, on rows that follow each other, may be a block of a table grouped by tag.
    grouped = len(halves) == 1 and max(below) - min(above) < len(above) + len(below)
    return (max(above) + min(below)) / 2 if max(above) < min(below) and not grouped else None


def _single_pass(run: list[Entry], series: _Series, zone: tzinfo, tally: Tally) -> list[int]:
    """Place an hour that shows only once by the readings that it joins on to."""
    row, moment = run[0]
    before, after = series.earliest < moment, series.latest > run[-1][1]
    if not before and not after:
        first, second = (moment.replace(tzinfo=zone, fold=n).isoformat()[-6:] for n in (0, 1))
        raise tally.error(
            f"{moment} is in the hour that comes twice when the clocks go back, and nothing in "
            f"the file tells which. Give --timezone={first} for the first or --timezone={second} "
            "for the second.",
            row,
        )
    if before and after:
        tally.note(
            f"the hour that came twice on {moment.date()} shows once, and was read as the first"
        )
    return [] if before else [row for row, _ in run]
