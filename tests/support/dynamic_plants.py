"""Dynamic plants for tests and benchmarks, each with a truth that SciPy integrates on its own."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import odeint

from rdr_stream import Reading, Reconciler, Result
from rdr_stream.plant.load import compile_plant
from rdr_stream.plant.model import Plant
from tests.support.streams import T0, push_all

Values = dict[str, float]
Spoil = Callable[[int, str, float], float | None]
"""Takes the scan, the tag and its reading. Returns what the sensor reports, or None for silence."""


class Run(NamedTuple):
    results: list[Result]
    truths: list[Values]

    def errors(self, name: str) -> np.ndarray:
        values = np.array([result.variables[name].value for result in self.results], float)
        return values - [truth[name] for truth in self.truths]

    def sigmas(self, name: str) -> np.ndarray:
        return np.array([result.variables[name].sigma for result in self.results], float)

    def rms(self, name: str, first: int = 0, end: int | None = None) -> float:
        return math.sqrt(np.mean(self.errors(name)[first:end] ** 2))

    def coverage(self, name: str, first: int = 0) -> float:
        """Return the share of the 95% intervals that hold the truth."""
        return float(np.mean((np.abs(self.errors(name)) <= 1.96 * self.sigmas(name))[first:]))

    def faulty(self) -> list[int]:
        return [result.seq for result in self.results if result.faults]


@dataclass(frozen=True)
class Rig:
    table: dict[str, Any]
    start: Values
    """The states at the first scan."""
    physics: Callable[..., tuple[list[float], Values]]
    """Takes the states and the inputs by name. Returns the rates, and any other variables."""
    inputs: Callable[[float], Values]
    period: float = 1.0
    held: bool = False
    """Whether the inputs move only at scans."""
    tables: dict[str, Any] = field(default_factory=dict)

    def but(self, **changes: Any) -> "Rig":
        """Replace fields, or tables of the plant file."""
        own = {key: changes.pop(key) for key in list(changes) if key in self.__dataclass_fields__}
        return replace(self, **own, tables=self.tables | changes)

    def plant(self) -> Plant:
        return compile_plant({"name": "rig"} | self.table | self.tables)

    def truths(self, times: Sequence[float]) -> list[Values]:
        def at(states: Iterable[float], time: float) -> tuple[list[float], Values]:
            known = dict(zip(self.start, states, strict=True)) | self.inputs(time)
            rates, others = self.physics(**known)
            return rates, known | others

        def rates(states: np.ndarray, time: float, since: float) -> list[float]:
            return at(states, since if self.held else time)[0]

        states, truths = list(self.start.values()), []
        for before, time in zip([times[0], *times], times, strict=False):
            if time > before:
                states = odeint(rates, states, [before, time], (before,), rtol=1e-10, atol=1e-11)[1]
            truths.append(at(states, time)[1])
        return truths

    def run(
        self,
        scans: int | Sequence[float],
        seed: int = 0,
        spoil: Spoil | None = None,
        noise: float = 1.0,
    ) -> Run:
        plant, (readings, truths) = self.plant(), self.readings(scans, seed, spoil, noise)
        return Run(push_all(Reconciler(plant), readings), truths)

    def readings(
        self,
        scans: int | Sequence[float],
        seed: int = 0,
        spoil: Spoil | None = None,
        noise: float = 1.0,
    ) -> tuple[list[Reading], list[Values]]:
        """`scans` is their number, or their times from the start."""
        times = [k * self.period for k in range(scans)] if isinstance(scans, int) else scans
        plant, rng, truths, readings = (
            self.plant(),
            np.random.default_rng(seed),
            self.truths(times),
            [],
        )
        for scan, (time, truth) in enumerate(zip(times, truths, strict=True)):
            for sensor in plant.sensors:
                level = truth[plant.variables[sensor.variable].name]
                value = level + noise * max(sensor.sigma, sensor.share * abs(level)) * rng.normal()
                value = spoil(scan, sensor.tag, value) if spoil else value
                if value is not None:
                    readings.append(Reading(sensor.tag, T0 + time, float(value)))
        return readings, truths


def offset(tag: str, size: float, start: int, end: float = math.inf, slope: float = 0.0) -> Spoil:
    def spoil(scan: int, name: str, value: float) -> float:
        return value + (size + slope * (scan - start)) * (name == tag and start <= scan < end)

    return spoil


def frozen(tag: str, start: int, end: int) -> Spoil:
    last = [math.nan]

    def spoil(scan: int, name: str, value: float) -> float:
        if name == tag and not start <= scan < end:
            last[0] = value
        return last[0] if name == tag else value

    return spoil


def silent(tag: str, start: int, end: float = math.inf) -> Spoil:
    return lambda scan, name, value: None if name == tag and start <= scan < end else value


def sensors(**sigmas: float | str) -> dict[str, Any]:
    return {tag: {"sigma": sigma} for tag, sigma in sigmas.items()}


def fill_and_drain(time: float) -> Values:
    """The inflow is above the outflow for 60 s, then below it for 60 s."""
    return {"Fin": 12.0 if time % 120 < 60 else 8.0, "Fout": 10.0}


def still(_time: float) -> Values:
    return {"Fin": 10.0, "Fout": 10.0}


def waves(time: float) -> Values:
    return {"Fin": 10 + 3 * math.sin(time / 10), "Fout": 10 + 2 * math.cos(time / 17)}


TANK = Rig(
    {
        "sensors": sensors(V=0.5, Fin=0.2, Fout=0.2),
        "equations": {"tank": "der(V) = Fin - Fout"},
    },
    {"V": 500.0},
    lambda V, Fin, Fout, leak=0.0: ([Fin - Fout - leak], {}),
    fill_and_drain,
    held=True,
)

LEVEL = Rig(
    {
        "variables": {"area": {"constant": True, "guess": 20, "min": 0}},
        "sensors": sensors(h=0.02, Fin=0.2, Fout=0.2),
        "equations": {"tank": "area * der(h) = Fin - Fout"},
    },
    {"h": 5.0},
    lambda h, Fin, Fout: ([(Fin - Fout) / 35], {"area": 35.0}),
    fill_and_drain,
    held=True,
)


def _gravity(h1: float, h2: float, Fin: float) -> tuple[list[float], Values]:
    between, out = 2 * math.sqrt(max(h1, 0)), 1.5 * math.sqrt(max(h2, 0))
    return [(Fin - between) / 10, (between - out) / 8], {"F12": between, "Fout": out, "cv": 1.5}


GRAVITY = Rig(
    {
        "variables": {
            "h1": {"min": 0},
            "h2": {"min": 0},
            "F12": {},
            "cv": {"constant": True, "guess": 1},
        },
        "sensors": sensors(Fin=0.05, h2=0.02, Fout=0.05),
        "equations": {
            "upper": "10 * der(h1) = Fin - F12",
            "lower": "8 * der(h2) = F12 - Fout",
            "orifice": "F12 = 2 * sqrt(h1)",
            "valve": "Fout = cv * sqrt(h2)",
        },
    },
    {"h1": 1.0, "h2": 3.0},
    _gravity,
    lambda time: {"Fin": 3.0 if time % 200 < 100 else 2.0},
    held=True,
)
"""Two tanks that drain by gravity. The upper level and the lower valve's size are unmeasured."""


def _heater(T: float, Tw: float, F: float, Tin: float, Q: float) -> tuple[list[float], Values]:
    passed = 4e4 * (Tw - T)
    return [F * (Tin - T) / 2000 + passed / (2000 * 4180), (Q - passed) / 400], {}


HEATER = Rig(
    {
        "variables": {"Tw": {}},
        "sensors": sensors(T=0.1, F="1%", Tin=0.1, Q="1%"),
        "equations": {
            "water": "2000 * 4180 * der(T) = F * 4180 * (Tin - T) + 4e4 * (Tw - T)",
            "wall": "400 * der(Tw) = Q - 4e4 * (Tw - T)",
        },
    },
    {"T": 320.0, "Tw": 330.0},
    _heater,
    lambda time: {"F": 5.0, "Tin": 300.0, "Q": 4e5 if time % 2000 < 1000 else 6e5},
    period=10.0,
    held=True,
)
"""Stiff, and in SI units: the wall follows in 10 ms, and the water in 400 s."""


DRAINED = Rig(
    {
        "variables": {
            "area": {"constant": True, "min": 0, "max": 100, "guess": 20},
            "h": {"min": 0},
            "Fout": {},
        },
        "sensors": sensors(h=0.02, Fin=0.2),
        "equations": {"tank": "area * der(h) = Fin - Fout", "drain": "Fout = 4.5 * sqrt(h)"},
    },
    {"h": 1.0},
    lambda h, Fin: ([(Fin - 4.5 * math.sqrt(h)) / 20], {}),
    lambda _: {"Fin": 4.5},
)
"""A still tank, whose area nothing has shown."""

WARMED = Rig(
    {
        "sensors": sensors(T=0.2, F=0.1, Tin=0.2, Q=8),
        "equations": {"heat": "200 * der(T) = F * (Tin - T) + Q / 4.18"},
    },
    {"T": 40.0},
    lambda T, F, Tin, Q: ([(F * (Tin - T) + Q / 4.18) / 200], {}),
    lambda _: {"F": 5.0, "Tin": 20.0, "Q": 418.0},
    period=2.0,
)
"""Four sensors on one slow, curved balance, which cannot tell their faults apart."""


def train(tanks: int) -> Rig:
    """Tanks in series, with a meter between each two."""

    def physics(**known: float) -> tuple[list[float], Values]:
        return [known[f"F{i}"] - known[f"F{i + 1}"] for i in range(tanks)], {}

    flows, volumes = [f"F{i}" for i in range(tanks + 1)], [f"V{i}" for i in range(tanks)]
    table = {
        "sensors": sensors(**dict.fromkeys(flows, 0.2), **dict.fromkeys(volumes, 0.5)),
        "equations": {f"tank{i}": f"der(V{i}) = F{i} - F{i + 1}" for i in range(tanks)},
    }
    return Rig(
        table,
        dict.fromkeys(volumes, 500.0),
        physics,
        lambda time: {F: 10 + math.sin(time / 40 + i) for i, F in enumerate(flows)},
    )


HEADER = Rig(
    {
        "sensors": sensors(a=0.1, b=0.1, Fin=0.2, Fout=0.2, V=0.5),
        "nodes": {"header": {"in": ["a", "b"], "out": ["Fin"]}},
        "equations": {"tank": "der(V) = Fin - Fout"},
    },
    {"V": 500.0},
    lambda V, a, b, Fout: ([a + b - Fout], {"Fin": a + b}),
    lambda time: {"a": 7.0 if time % 120 < 60 else 3.0, "b": 5.0, "Fout": 10.0},
    held=True,
)
"""A node that feeds a tank."""


def farm(tanks: int) -> Rig:
    """Tanks side by side on one header, whose feed has no meter."""

    def physics(**known: float) -> tuple[list[float], Values]:
        rates = [known[f"in{i}"] - known[f"out{i}"] for i in range(tanks)]
        return rates, {"feed": sum(known[name] for name in flows[:tanks])}

    flows = [f"{side}{i}" for side in ("in", "out") for i in range(tanks)]
    volumes = [f"V{i}" for i in range(tanks)]
    table = {
        "variables": {"feed": {}},
        "sensors": sensors(**dict.fromkeys(flows, 0.2), **dict.fromkeys(volumes, 0.5)),
        "nodes": {"header": {"in": ["feed"], "out": flows[:tanks]}},
        "equations": {f"tank{i}": f"der(V{i}) = in{i} - out{i}" for i in range(tanks)},
    }
    return Rig(
        table,
        dict.fromkeys(volumes, 500.0),
        physics,
        lambda time: {F: 10 + math.sin(time / 40 + i) for i, F in enumerate(flows)},
    )
