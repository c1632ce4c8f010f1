"""What the simulator does to a plant in the demo, chosen to suit that plant."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Any

import numpy as np

from rdr_sim.scenario import Scenario, load_scenario
from rdr_sim.scoring import reconcile
from rdr_sim.simulation import simulate
from rdr_sim.truth import Truth
from rdr_stream.arrays import Floats
from rdr_stream.errors import InputError
from rdr_stream.plant.model import Plant, Sensor

NOISE_SHARE = 0.3
"""Of a sensor's sigma. The rest stands."""
OUTLIER_RATE = 0.05
OUTLIER_WIDTH = 10
BIAS_SIGMAS = 6
SILENT_SCANS = 5
"""The dead sensor goes stale after this many scans. A real plant's five minutes would not fit."""

_SHORTEST_PERIOD = 0.25
_CLEAR_STEP = 5.0
"""In sigmas of the sensor that moves most."""
_MOST_TRIED = 6
_LAB_EVERY = 6
_LONGEST_LAG = 2.0
_WANDER = {"kind": "wander", "share": 0.02}


@dataclass(frozen=True)
class Script:
    """Four acts: outliers from scan 0, then a load change, a bias and a dead sensor."""

    plant: Plant
    scenario: Scenario
    """It has no end, so that the demo can go on after `scans`."""
    load_at: int
    bias_at: int
    dead_at: int
    scans: int
    biased: Sensor | None
    dead: Sensor | None
    """Either is None where the plant has no sensor that others check."""


def write_script(plant: Plant, seconds: float, seed: int) -> Script:
    """Plan a story that takes about `seconds`. Raises InputError if the plant has no true state."""
    act = max(30, 2 * plant.horizon)
    load_at, bias_at, dead_at, scans = act, 2 * act, 4 * act, 5 * act
    plant = _retimed(plant, seconds / scans)
    # With its only sensor dead, a plant would have no scans.
    biased = _best_checked(plant, without=None) if len(plant.sensors) > 1 else None
    dead = _best_checked(plant, without=biased) if biased else None

    # One outlier is certain, since a small plant may go a whole act without one by chance.
    wild = {"kind": "outlier", "sigmas": 12, "start": (plant.horizon + act) // 2}
    faults: list[dict[str, Any]] = [wild | {"sensor": (biased or plant.sensors[0]).tag}]
    if biased:
        faults.append(
            {"kind": "bias", "sensor": biased.tag, "sigmas": BIAS_SIGMAS, "start": bias_at}
        )
        if dead is None:
            # The balances can do without only one sensor, so the same one fails twice.
            dead, faults[-1]["end"] = biased, dead_at
        faults.append({"kind": "dead", "sensor": dead.tag, "start": dead_at})
        hasty = replace(dead, stale_after=SILENT_SCANS * (plant.period or 1.0))
        plant = replace(plant, sensors=tuple(hasty if s is dead else s for s in plant.sensors))

    story = {"noise": {"k": OUTLIER_WIDTH, "rate": OUTLIER_RATE}, "faults": faults}
    moves = _load_change(plant, load_at, scans, seed)
    scenario = load_scenario(story | _habits(plant) | {"moves": moves})
    return Script(
        plant, scenario, load_at, bias_at, dead_at, scans if biased else bias_at, biased, dead
    )


def _retimed(plant: Plant, step: float) -> Plant:
    """Scan at the demo's pace, unless the period is part of the physics or the accounts."""
    timed = plant.dynamics or plant.periods or any(s.totaliser or s.lag for s in plant.sensors)
    period = (plant.period or 1.0) if timed else max(round(step, 2), _SHORTEST_PERIOD)
    patient = max(60.0, 10 * period, 10 * step)
    sensors = tuple(
        sensor
        if sensor.lab
        else replace(sensor, stale_after=patient, stale_adapts=False, by_exception=False)
        for sensor in plant.sensors
    )
    return replace(plant, period=period, grace=period / 2, sensors=sensors)


def _habits(plant: Plant) -> dict[str, Any]:
    """Return the scenario's part about healthy meters, which keep what the plant file says."""
    period, sensors = plant.period or 1.0, {}
    for sensor in plant.sensors:
        habit: dict[str, Any] = {"noise_memory": 0.3}
        if sensor.noise is None:
            habit["noise"] = f"{NOISE_SHARE} sigma"
        if sensor.lag is None and not sensor.totaliser:
            habit["lag"] = [0, min(period / 2, _LONGEST_LAG)]
        # This lab works faster than any real one.
        lab = {"every": _LAB_EVERY, "delay": _LAB_EVERY // 2 * period}
        sensors[sensor.tag] = lab if sensor.lab else habit
    return {"sensors": sensors}


def _best_checked(plant: Plant, without: Sensor | None) -> Sensor | None:
    """Rehearse, and return the sensor whose uncertainty the balances cut the most.

    The rehearsal also compiles the estimators, which would otherwise hold up the first scans.
    """
    faults = [{"kind": "bad", "sensor": without.tag}] if without else []
    scans = simulate(
        plant, {"scans": plant.horizon + _LAB_EVERY, "faults": faults} | _habits(plant)
    )
    result, truth = deque(reconcile(plant, scans), maxlen=1)[0]
    left = {}
    for sensor, sigma in zip(plant.sensors, truth.sigmas, strict=True):
        estimate = result.variables[plant.variables[sensor.variable].name]
        other = without is None or sensor.variable != without.variable
        if (
            other
            and not sensor.lab
            and estimate.class_ == "redundant"
            and estimate.sigma is not None
        ):
            left[sensor] = estimate.sigma / sigma
    return min(left, key=left.__getitem__, default=None)


def _load_change(plant: Plant, start: int, scans: int, seed: int) -> list[dict[str, Any]]:
    """Return the first step that the plant can take and that stands out from the noise, or none.

    The load also wanders, if the plant has room for that.
    """
    for wander, step in product(([_WANDER], []), _steps(plant)):
        moves = [*wander, step | {"kind": "step", "start": start}]
        try:
            run = simulate(plant, {"scans": scans, "moves": moves}, seed)
            (_, before), (_, after) = islice(run, start - 1, start + 1)
            deque(run, maxlen=0)
        except InputError:
            continue
        if moves_in_sigmas(plant, before, after).max() >= _CLEAR_STEP:
            return moves
    return []


def _steps(plant: Plant) -> Iterator[dict[str, Any]]:
    if plant.dynamics:
        drivers = plant.dynamics.inputs
    else:
        drivers = tuple(sensor.variable for sensor in plant.sensors)
        yield from ({"share": share} for share in (0.2, -0.2))
    for index in drivers[:_MOST_TRIED]:
        for share in (0.15, -0.15, 0.5):
            yield {"variables": [plant.variables[index].name], "share": share}


def moves_in_sigmas(plant: Plant, before: Truth, after: Truth) -> Floats:
    """Return how far the true value of each sensor has moved."""
    variables = [sensor.variable for sensor in plant.sensors]
    return np.abs(after.values - before.values)[variables] / before.sigmas
