"""The scenario file: what happens to a plant and its sensors, scan by scan.

Scans are counted from 0. Whatever has a `start` and an `end` is in force from scan `start` up to,
but not at, scan `end`; with no `end` it lasts.
"""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from rdr_sim.benchmarks import scenario_path
from rdr_sim.meters.habits import LONGEST_LINE, Habit, Memory, Table
from rdr_stream.errors import InputError, did_you_mean
from rdr_stream.plant.model import Plant
from rdr_stream.tomlfile import Duration, place, read_toml, validate

_LAB_EVERY = 8 * 3600.0

Amount = Annotated[float, Field(ge=-1e30, le=1e30)]


class Noise(Table):
    """The three error models of Llanos, Sánchez and Maronna (2015).

    Errors are normal. With `k`, a share `rate` of them is multiplied by k; with `r`, that share is
    replaced by r sigmas.
    """

    k: Annotated[float, Field(gt=0, le=1e9)] | None = None
    r: Annotated[float, Field(ge=-1e9, le=1e9)] | None = None
    rate: float = Field(default=0.1, ge=0, le=1)
    cap: Annotated[int, Field(ge=0)] | None = None
    """At most this many outliers in a tag's horizon."""
    sensors: list[str] | None = None
    """The only tags that get outliers."""

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        if self.k is not None and self.r is not None:
            raise ValueError("k and r are two error models; give one of them")
        return self

    def changed(self, **options: object) -> "Noise":
        """Return this noise with those options of a command that were given."""
        given = {key: value for key, value in options.items() if value is not None}
        kept = self.model_dump(exclude={"k", "r"} if given.keys() & {"k", "r"} else None)
        noise = validate(Noise, kept | given, "options")
        if noise.k is None and noise.r is None and given:
            raise InputError(f"--{next(iter(given))}: there are no outliers. Add --k or --r.")
        return noise


class _Span(Table):
    start: int = Field(default=0, ge=0)
    end: int | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end is not None and self.end <= self.start:
            raise ValueError("end is the first scan after the span, so it must be above start")
        return self

    def covers(self, scan: int) -> bool:
        return self.start <= scan and (self.end is None or scan < self.end)

    def _needs(self, kind: str, one_of: Sequence[str], among: Sequence[str]) -> None:
        """Check that, of the keys `among`, just one is given, and that it is `one_of` these."""
        given = [key for key in among if getattr(self, key) is not None]
        if stray := [key for key in given if key not in one_of]:
            raise ValueError(f'kind "{kind}" takes no {stray[0]}; remove it')
        if one_of and len(given) != 1:
            raise ValueError(f'kind "{kind}" needs exactly one of: {", ".join(one_of)}')


class Fault(_Span):
    """A sensor's fault or the leak of a node or a tank. An outlier with no `end` lasts one scan."""

    kind: Literal["outlier", "bias", "drift", "frozen", "dead", "bad", "reset", "leak"]
    sensor: str | None = None
    node: str | None = None
    size: Amount | None = None
    """In the variable's unit; for a drift, a scan."""
    sigmas: Amount | None = None
    share: Amount | None = None
    """Of the sensor's true value, or of the node's inflow."""

    @model_validator(mode="after")
    def _fits_kind(self) -> Self:
        is_leak = self.kind == "leak"
        self._needs(self.kind, ["node" if is_leak else "sensor"], ["sensor", "node"])
        amounts = ["size", "share", "sigmas"]
        if self.kind in ("frozen", "dead", "bad", "reset"):
            self._needs(self.kind, [], amounts)
        else:
            self._needs(self.kind, amounts[:2] if is_leak else amounts, amounts)
        return self

    def rows(self, first: int, count: int) -> range:
        """Return the rows in which it is in force, of a block of scans that starts at `first`."""
        end = self.end or (self.start + 1 if self.kind == "outlier" else first + count)
        return range(max(self.start - first, 0), min(end - first, count))


class Move(_Span):
    """A change of the true state that keeps the balances.

    It moves the named `variables`, or the flows along a `path`, or else all flows. At its `end` a
    ramp holds its level and the other kinds go back.
    """

    kind: Literal["step", "ramp", "cycle", "stop", "jumps", "wander"]
    variables: Annotated[list[str], Field(min_length=1)] | None = None
    path: Annotated[list[str], Field(min_length=1)] | None = None
    size: Amount | None = None
    share: Amount | None = None
    """A step's height, a ramp's rise a scan, how far a cycle or jumps reach either way, or the
    standard deviation of a wander."""
    memory: Memory | None = None
    """Of a wander."""
    every: Annotated[int, Field(ge=1)] | None = None
    """Scans in a cycle, or between jumps."""

    @model_validator(mode="after")
    def _fits_kind(self) -> Self:
        if self.variables and self.path:
            raise ValueError("give variables or a path, not both")
        names = self.variables or self.path or []
        if len(set(names)) < len(names):
            raise ValueError("a variable is named twice; name each once")
        amounts = ["size", "share"]
        self._needs(self.kind, [] if self.kind == "stop" else amounts, amounts)
        if self.size is not None and not (self.variables or self.path):
            raise ValueError("all flows can move only by a share; give one, or variables or a path")
        if self.kind != "wander":
            self._needs(self.kind, [], ["memory"])
        if self.kind != "jumps":
            self._needs(self.kind, ["every"] if self.kind == "cycle" else [], ["every"])
        return self


class Switch(_Span):
    """On/off signals that are the other way round for a time."""

    signals: Annotated[list[str], Field(min_length=1)]


class Scenario(Table):
    scans: Annotated[int, Field(ge=1, le=10**12)] | None = None
    """Without it, the simulation has no end."""
    period: Annotated[Duration, Field(ge=0.001)] | None = None
    """For a plant file that has none. Without either, a scan a second."""
    state: dict[str, Amount] = Field(default={})
    """True values at the start, in place of the plant file's guesses."""
    signals: dict[str, bool] = Field(default={})
    """Their states at the start."""
    noise: Noise = Noise()
    meters: Habit = Habit()
    """The habits of every sensor, unless `sensors` says otherwise."""
    sensors: dict[str, Habit] = Field(default={})
    faults: list[Fault] = Field(default=[])
    moves: list[Move] = Field(default=[])
    switches: list[Switch] = Field(default=[])
    _source: str = PrivateAttr("scenario")

    def where(self, *keys: str | int) -> str:
        """Name the file and a place in it, for an error."""
        return f"{self._source}: {place(*keys)}"

    def habits(self, plant: Plant, period: float) -> list[Habit]:
        """Return each sensor's."""
        tags = Names("sensor", (sensor.tag for sensor in plant.sensors))
        # A sample that is taken to the lab has no lag, filter or deadband.
        shift = max(round(_LAB_EVERY / period), 1)
        lab = Habit(every=shift, delay=shift // 2 * period)
        habits = [lab if sensor.lab else self.meters for sensor in plant.sensors]
        for tag, habit in self.sensors.items():
            index = tags.find(tag, self.where("sensors"))
            habits[index] = habit.over(habits[index])
        for sensor, habit in zip(plant.sensors, habits, strict=True):
            if habit.fill == "line" and not 0 < (habit.every or 0) <= LONGEST_LINE:
                keys = ("sensors", sensor.tag) if sensor.tag in self.sensors else ("meters",)
                raise InputError(
                    f'{self.where(*keys)}: fill = "line" needs `every`, of at most {LONGEST_LINE}: '
                    "the most scans that one line may span."
                )
        return habits


def load_scenario(source: str | Path | Mapping[str, Any]) -> Scenario:
    """Check a scenario: a shipped one's name, a file's path, or the table that a file holds."""
    if isinstance(source, Mapping):
        return validate(Scenario, dict(source), "scenario")
    path = scenario_path(source)
    scenario = validate(Scenario, read_toml(path), str(path))
    scenario._source = str(path)
    return scenario


class Names:
    """Finds a scenario's names among a plant's variables, sensors or nodes."""

    def __init__(self, what: str, names: Iterable[str]) -> None:
        self._what = what
        self._index = {name: index for index, name in enumerate(names)}

    def find(self, name: str, where: str) -> int:
        if name not in self._index:
            raise InputError(
                f"{where}: the plant has no {self._what} {name!r:.80}"
                f"{did_you_mean(name, self._index)} Spell it as the plant file does."
            )
        return self._index[name]
