"""A plant and a scenario in, readings and the truth out, a scan at a time."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, repeat
from typing import Any, NamedTuple

import numpy as np

from rdr_sim.instruments import Instruments
from rdr_sim.noise import ErrorSource
from rdr_sim.process import Process, State
from rdr_sim.scenario import Scenario, load_scenario
from rdr_sim.truth import Truth
from rdr_stream.arrays import Floats
from rdr_stream.engine.reading import Reading
from rdr_stream.errors import InputError
from rdr_stream.plant.model import Plant

START = 1_735_689_600.0
"""2025-01-01T00:00:00Z: a fixed time of the first scan, so that a seed gives the same bytes."""


class SimulatedScan(NamedTuple):
    readings: list[Reading]
    truth: Truth


def simulate(
    plant: Plant,
    scenario: Scenario | Mapping[str, Any] | None = None,
    seed: int = 0,
    start: float = START,
) -> Iterator[SimulatedScan]:
    """Yield the scenario's scans, the first at Unix time `start` or the period's tick before.

    A scenario that does not fit the plant raises InputError here, before the first scan. One seed
    gives the same normal errors whatever the faults and moves are.
    """
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario or {})
    return observe(plant, scenario, true_states(plant, scenario, seed), seed, start)


def true_states(plant: Plant, scenario: Scenario, seed: int) -> Iterator[State]:
    rng = np.random.default_rng([seed, 1])
    if plant.dynamics is None:
        process = Process(plant, scenario, rng)
    else:
        from rdr_sim.dynamic_process import DynamicProcess  # It loads CasADi.

        process = DynamicProcess(plant, scenario, rng, scan_period(plant, scenario))
    return islice(process.states(), scenario.scans)


def observe(
    plant: Plant, scenario: Scenario, states: Iterable[State], seed: int, start: float = START
) -> Iterator[SimulatedScan]:
    """Measure true states with the scenario's noise and faulty sensors."""
    errors = ErrorSource(plant, scenario, np.random.default_rng(seed)).scans()
    instruments, meters = Instruments(plant, scenario), Meters(plant)
    period = scan_period(plant, scenario)
    start = math.floor(start / period + 1e-6) * period if plant.period else start

    def scans() -> Iterator[SimulatedScan]:
        seen = None
        for scan, (state, (error, gross)) in enumerate(zip(states, errors, strict=False)):
            if state is not seen:
                seen, values = state, state.values[: len(plant.variables)]
                levels, sigmas = values[meters.variables], meters.sigmas(values)
            time, measured = round(start + scan * period, 6), levels + sigmas * error
            truth = Truth(scan, time, values, sigmas, measured, gross, list(state.leaks))
            yield SimulatedScan(meters.read(truth, instruments.spoil(truth)), truth)

    return scans()


def scan_period(plant: Plant, scenario: Scenario) -> float:
    if plant.period and scenario.period and plant.period != scenario.period:
        raise InputError(
            f"{scenario.where('period')}: the plant file sets its own, {plant.period:g} s. "
            "Remove this one."
        )
    return plant.period or scenario.period or 1.0


class Meters:
    """A plant's sensors as arrays."""

    def __init__(self, plant: Plant) -> None:
        self.variables = np.array([sensor.variable for sensor in plant.sensors])
        self._tags = [sensor.tag for sensor in plant.sensors]
        self._floors, self._shares, self._scales, self._offsets = np.array(
            [(sensor.sigma, sensor.share, sensor.scale, sensor.offset) for sensor in plant.sensors]
        ).T.copy()

    def sigmas(self, values: Floats) -> Floats:
        """Return each sensor's sigma at the variables' true values."""
        levels = np.abs(values[self.variables] - self._offsets)
        return np.maximum(self._floors, self._shares * levels)

    def read(self, truth: Truth, out: dict[int, str]) -> list[Reading]:
        """Return the scan's readings in the sensors' own units."""
        values = ((truth.measured - self._offsets) / self._scales).tolist()
        readings = list(map(Reading, self._tags, repeat(truth.time), values))
        for sensor in sorted(out, reverse=True):
            if out[sensor] == "dead":
                del readings[sensor]
            else:
                readings[sensor] = Reading(self._tags[sensor], truth.time, 0.0, "bad")
        return readings
