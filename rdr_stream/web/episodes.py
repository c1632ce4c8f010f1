"""Faults over time: when each was in force, and how large it was."""

from dataclasses import dataclass
from itertools import pairwise
from statistics import median_low

import numpy as np

from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.result import Fault, FaultKind
from rdr_stream.engine.results import Results
from rdr_stream.times import format_time, parse_time

_MOST_SIZES = 32


@dataclass(slots=True)
class Episode:
    """A fault from its `since` to the first scan without it. `until` is null while it lasts."""

    kind: FaultKind
    suspects: list[str]
    alternatives: list[str]
    size: float | None
    since: str
    until: str | None = None
    count: int = 1
    """How many episodes this one stands for."""


class _Course:
    """A fault in force, with an even sample of the sizes that it has had.

    Its last size would not do for the episode: a fault fades for some scans before it ends.
    """

    def __init__(self, fault: Fault) -> None:
        self.fault, self.since = fault, fault.since
        self._sizes: list[float] = []
        self._scans, self._stride = 0, 1

    def follow(self, fault: Fault, sizes: list[float]) -> None:
        """Take the sizes of some more scans, without those that are unknown."""
        if fault.since != self.fault.since:
            self.since = min(self.since, fault.since, key=parse_time)
        if fault.suspects[0] != self.fault.suspects[0]:
            # A size is the first suspect's, with its sign and in its unit.
            self._sizes, self._scans, self._stride = [], 0, 1
        self.fault = fault
        if fault.kind == "drift" and sizes:
            self._sizes = [max(self._sizes + sizes, key=abs)]
        else:
            self._sizes += sizes[-self._scans % self._stride :: self._stride]
        while len(self._sizes) > _MOST_SIZES:
            self._sizes, self._stride = self._sizes[::2], 2 * self._stride
        self._scans += len(sizes)

    def goes_on_as(self, other: "_Course") -> bool:
        """Whether `other` is this fault, better understood: a bias seen to be a drift, say."""
        ours, theirs = ({*f.suspects, *f.alternatives} for f in (self.fault, other.fault))
        return bool(ours & theirs) and parse_time(other.since) <= parse_time(self.since)

    def episode(self, until: str | None = None) -> Episode:
        """The size is the median over the fault's time, or for a drift the farthest."""
        size = median_low(self._sizes) if self._sizes else None
        fault = self.fault
        return Episode(fault.kind, fault.suspects, fault.alternatives, size, self.since, until)


def _key(fault: Fault | Episode) -> tuple[str, ...]:
    return (fault.kind, *sorted(fault.suspects))


class FaultLog:
    """Follows the faults in force, not the events: a restored plant repeats no fault's start."""

    def __init__(self) -> None:
        self._open: dict[tuple[str, ...], _Course] = {}
        self.closed: list[Episode] = []

    def record(self, results: Results) -> None:
        if not self._open and not any(results.fault_lists):
            return
        lists, starts = results.fault_list, results.fault_start
        edges = [0, *(np.flatnonzero(lists[1:] != lists[:-1]) + 1).tolist(), len(results)]
        for first, end in pairwise(edges) if len(results) else ():
            faults = results.fault_lists[lists[first]]
            table = results.fault_sizes[starts[first] : starts[end]].reshape(
                end - first, len(faults)
            )
            sizes = [column[~np.isnan(column)].tolist() for column in table.T]
            self._follow(faults, sizes, results.time.item(first) / SECOND)

    def _follow(self, faults: list[Fault], sizes: list[list[float]], time: float) -> None:
        """Take the scans from `time` on, in all of which these faults are in force."""
        in_force = {}
        for fault, own in zip(faults, sizes, strict=True):
            key = _key(fault)
            in_force[key] = self._open.get(key) or _Course(fault)
            in_force[key].follow(fault, own)
        for key, course in self._open.items():
            if key not in in_force and not any(map(course.goes_on_as, in_force.values())):
                self.closed.append(course.episode(format_time(time)))
        self._open = in_force

    def episodes(self) -> list[Episode]:
        return [*self.closed, *(course.episode() for course in self._open.values())]

    def forget_beyond(self, limit: int) -> None:
        """Keep only the newest closed episodes."""
        if len(self.closed) > limit:
            del self.closed[:-limit]

    def join_closest(self) -> None:
        """Halve the repeats of each fault by joining those nearest in time. No fault vanishes."""
        self.closed.sort(key=lambda episode: (_key(episode), parse_time(episode.since)))
        gaps = sorted(
            (parse_time(episode.since) - parse_time(previous.until), index)
            for index, episode in enumerate(self.closed[1:], start=1)
            if _key(previous := self.closed[index - 1]) == _key(episode)
        )
        joining = {index for _, index in gaps[: (len(gaps) + 1) // 2]}
        kept: list[Episode] = []
        for index, episode in enumerate(self.closed):
            if index in joining:
                _join(kept[-1], episode)
            else:
                kept.append(episode)
        self.closed = kept


def _join(first: Episode, second: Episode) -> None:
    first.until = max(first.until, second.until, key=parse_time)
    first.count += second.count
    if abs(second.size or 0.0) > abs(first.size or 0.0):
        first.size, first.suspects = second.size, second.suspects
