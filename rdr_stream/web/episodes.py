"""Faults over time: when each was in force."""

from dataclasses import dataclass

from rdr_stream.engine.result import FaultKind, Result
from rdr_stream.times import parse_time


@dataclass(slots=True)
class Episode:
    """A fault from its `since` to the first scan without it. `until` is null while it lasts."""

    kind: FaultKind
    suspects: list[str]
    size: float | None
    since: str
    until: str | None = None
    count: int = 1
    """How many episodes this one stands for."""

    @property
    def key(self) -> tuple[str, ...]:
        return (self.kind, *sorted(self.suspects))

    def goes_on_as(self, other: "Episode") -> bool:
        """Whether `other` is this fault, better understood: a bias seen to be a drift, say."""
        shares_suspect = not set(self.suspects).isdisjoint(other.suspects)
        return shares_suspect and parse_time(other.since) <= parse_time(self.since)


class FaultLog:
    """Follows the faults in force, not the events: a restored plant repeats no fault's start."""

    def __init__(self) -> None:
        self.open: dict[tuple[str, ...], Episode] = {}
        self.closed: list[Episode] = []

    def update(self, result: Result) -> None:
        if not result.faults and not self.open:
            return
        episodes = (Episode(f.kind, f.suspects, f.size, f.since) for f in result.faults)
        in_force = {episode.key: episode for episode in episodes}
        for key, episode in self.open.items():
            if key not in in_force and not any(map(episode.goes_on_as, in_force.values())):
                episode.until = result.time
                self.closed.append(episode)
        self.open = in_force

    def episodes(self) -> list[Episode]:
        return [*self.closed, *self.open.values()]

    def forget_beyond(self, limit: int) -> None:
        """Keep only the newest closed episodes."""
        if len(self.closed) > limit:
            del self.closed[:-limit]

    def join_closest(self) -> None:
        """Halve the repeats of each fault by joining those nearest in time. No fault vanishes."""
        self.closed.sort(key=lambda episode: (episode.key, parse_time(episode.since)))
        gaps = sorted(
            (parse_time(episode.since) - parse_time(previous.until), index)
            for index, episode in enumerate(self.closed[1:], start=1)
            if (previous := self.closed[index - 1]).key == episode.key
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
