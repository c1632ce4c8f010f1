"""Which of an intake's plants a reading is for: by the plant it names, its source, key or tag."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from rdr_stream.daemon.jobs.job import Job
from rdr_stream.daemon.routes import Routes
from rdr_stream.daemon.settings import SourceSettings
from rdr_stream.engine.reading import Reading


class Scope(NamedTuple):
    """Where the readings of a source go, or with `keyed_by_plant`, those of a key."""

    takers: dict[str | None, Sequence[Job]]
    """By the plant that a reading names, as far as that settles it."""
    default: str | None
    allowed: Collection[str]
    keeper: int


class Scopes:
    """For one set of jobs. `shards` are those whose dead letters the intake writes."""

    def __init__(
        self,
        sources: Sequence[SourceSettings],
        routes: Routes,
        jobs: Mapping[str, Job],
        shards: Collection[int],
    ) -> None:
        self._sources, self._routes, self._jobs, self._shards = sources, routes, jobs, shards
        self._of_source: dict[int, Scope] = {}
        self._of_key: dict[tuple[int, str | None], Scope | None] = {}
        self._by_tag: dict[str, list[Job]] = {}
        for job in jobs.values():
            for tag in job.tags:
                self._by_tag.setdefault(tag, []).append(job)

    def of_source(self, log: str, number: int) -> Scope:
        if number not in self._of_source:
            source = self._sources[number]
            allowed = frozenset(source.plants) if source.plants else self._routes.plants
            default = source.plant or (next(iter(allowed)) if len(allowed) == 1 else None)
            self._of_source[number] = self._new(default, allowed, self._routes.keeper(log))
        return self._of_source[number]

    def of_key(self, log: str, number: int, key: bytes | None) -> Scope | None:
        """Return None if the message is another worker's."""
        plant = self._routes.plant_of_key(key)
        if (number, plant) not in self._of_key:
            listed = self._sources[number].plants
            if plant is None or (listed and plant not in listed):
                scope = self._new(None, (), self._routes.keeper(log))
            else:
                scope = self._new(plant, (plant,), self._routes.shard(plant))
            is_ours = scope.keeper in self._shards or plant in self._jobs
            self._of_key[number, plant] = scope if is_ours else None
        return self._of_key[number, plant]

    def _new(self, default: str | None, allowed: Collection[str], keeper: int) -> Scope:
        known = [name for name in allowed if name in self._routes.plants]
        takers: dict[str | None, Sequence[Job]] = {
            name: (self._jobs[name],) if name in self._jobs else () for name in known
        }
        if default in takers:
            takers[None] = takers[default]
        return Scope(takers, default, allowed, keeper)

    def takers(self, reading: Reading, scope: Scope) -> Sequence[Job]:
        if plant := reading.plant or scope.default:
            return scope.takers.get(plant, ())
        return [job for job in self._by_tag.get(reading.tag, ()) if job.name in scope.allowed]
