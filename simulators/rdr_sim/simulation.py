"""A plant and a scenario in, readings and the truth out, a scan at a time."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import Any

import numpy as np

from rdr_sim.meters.counters import Counters
from rdr_sim.meters.errors import Errors
from rdr_sim.meters.faults import Faults
from rdr_sim.meters.gateway import Gateway, Sent, SimulatedScan
from rdr_sim.meters.noise import ErrorSource
from rdr_sim.meters.reports import Reports
from rdr_sim.process.steady import Process, State
from rdr_sim.process.switches import bypassed
from rdr_sim.scenario import Scenario, load_scenario
from rdr_sim.truth import Truths
from rdr_stream.arrays import Floats
from rdr_stream.errors import InputError
from rdr_stream.plant.model import Plant

START = 1_735_689_600.0
"""2025-01-01T00:00:00Z: a fixed time of the first scan, so that a seed gives the same bytes."""

_CELLS_A_BLOCK = 65_536
_FEW_SCANS = 32
"""Worked out ahead of a caller that takes scans one by one, and may keep to a clock."""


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


def simulate_blocks(
    plant: Plant, scenario: Scenario | Mapping[str, Any], seed: int = 0
) -> Iterator[Sent]:
    """Yield the same numbers as `simulate`, many scans at a time."""
    story = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    return sent(plant, story, observe_blocks(plant, story, true_states(plant, story, seed), seed))


def true_states(plant: Plant, scenario: Scenario, seed: int) -> Iterator[State]:
    rng = np.random.default_rng([seed, 1])
    if plant.dynamics is None:
        process = Process(plant, scenario, rng)
    else:
        from rdr_sim.process.dynamic import DynamicProcess  # It loads CasADi.

        process = DynamicProcess(plant, scenario, rng, scan_period(plant, scenario))
    return islice(process.states(), scenario.scans)


def observe(
    plant: Plant, scenario: Scenario, states: Iterable[State], seed: int, start: float = START
) -> Iterator[SimulatedScan]:
    """Measure true states with the scenario's noise and faulty sensors."""
    blocks = observe_blocks(plant, scenario, states, seed, start, _FEW_SCANS)
    return chain.from_iterable(map(Sent.scans, sent(plant, scenario, blocks)))


def sent(plant: Plant, scenario: Scenario, blocks: Iterable[Truths]) -> Iterator[Sent]:
    """Yield the readings that go out during each block."""
    period = scan_period(plant, scenario)
    return map(Gateway(plant, scenario.habits(plant, period), period).send, blocks)


def observe_blocks(
    plant: Plant,
    scenario: Scenario,
    states: Iterable[State],
    seed: int,
    start: float = START,
    most_scans: int = _CELLS_A_BLOCK,
) -> Iterator[Truths]:
    """Yield the same numbers as `observe`, many scans at a time."""
    period, meters = scan_period(plant, scenario), Meters(plant)
    habits = scenario.habits(plant, period)
    source = ErrorSource(plant, scenario, np.random.default_rng(seed))
    errors = Errors(plant, habits, source, period, seed)
    faults, reports = Faults(plant, scenario), Reports(plant, habits)
    counters = Counters(plant, scenario, habits, period)
    start = math.floor(start / period + 1e-6) * period if plant.period else start
    size = max(min(most_scans, _CELLS_A_BLOCK // len(habits)), reports.lookahead)
    stuck: list[InputError] = []

    def reachable() -> Iterator[State]:
        try:
            yield from states
        except InputError as error:  # It is raised after the scans before it.
            stuck.append(error)

    def sampled() -> Iterator[Truths]:
        stream, first = reachable(), 0
        while chunk := list(islice(stream, size)):
            values = np.array([state.values for state in chunk])[:, : len(plant.variables)]
            signals = np.array([state.signals for state in chunk])
            levels = np.where(bypassed(plant, signals), meters.offsets, values[:, meters.variables])
            sigmas, scans = meters.sigmas(values), np.arange(first, first + len(chunk))
            error, gross, standing = errors.measure(levels - meters.offsets, sigmas)
            block = Truths(
                scans=scans,
                times=np.array([round(start + scan * period, 6) for scan in scans.tolist()]),
                values=values,
                sigmas=sigmas,
                measured=levels + error,
                outliers=gross,
                faults=[list(state.leaks) for state in chunk],
                bad=np.zeros_like(gross),
                offsets=standing,
                signals=signals,
                counts=np.zeros((len(chunk), len(counters))),
            )
            faults.spoil(block)
            counters.count(block)
            yield block
            first += len(chunk)

    def blocks() -> Iterator[Truths]:
        yield from reports.of(sampled())
        if stuck:
            raise stuck[0]

    return blocks()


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
        self._floors, self._shares, self.offsets = np.array(
            [(sensor.sigma, sensor.share, sensor.offset) for sensor in plant.sensors]
        ).T.copy()

    def sigmas(self, values: Floats) -> Floats:
        """Return each sensor's sigma at the variables' true values."""
        levels = np.abs(values[..., self.variables] - self.offsets)
        return np.maximum(self._floors, self._shares * levels)
