"""A worker without plants loads the solvers, or compiles them, so that a takeover need not."""

import logging
from collections.abc import Iterable

import numpy as np

from rdr_stream.engine.reading import Readings
from rdr_stream.engine.reconciler import Reconciler
from rdr_stream.plant.model import Plant

log = logging.getLogger(__name__)

_START, _SCANS = 1e9, 12


def rehearse(plants: Iterable[Plant]) -> None:
    """Run the smallest plant of each kind on its guesses, and throw the results away."""
    largest_first = sorted(plants, key=lambda plant: -len(plant.sensors))
    for plant in {_kind(plant): plant for plant in largest_first}.values():
        try:
            _run(plant)
        except Exception:
            # It is for the plant's owner to tell of an error, if real readings meet it too.
            log.debug('Plant "%s" failed its rehearsal.', plant.name, exc_info=True)


def _kind(plant: Plant) -> tuple[object, ...]:
    parts = plant.dynamics, plant.kpis, plant.periods, plant.steam
    has_labs = any(sensor.lab for sensor in plant.sensors)
    return plant.linear, plant.method, plant.diagnosis, has_labs, *map(bool, parts)


def _run(plant: Plant) -> None:
    engine, sensors = Reconciler(plant), plant.sensors
    guesses = [(s, plant.variables[s.variable].guess or 1.0) for s in sensors]
    values = np.array([(guess - sensor.offset) / sensor.scale for sensor, guess in guesses])
    tags, qualities = np.arange(len(sensors)), np.zeros(len(sensors), np.int8)
    for scan in range(_SCANS):
        times = np.full(len(sensors), _START + scan * (plant.period or 1.0))
        engine.push_block(Readings(tags, times, values, qualities))
    engine.restore(engine.snapshot())
    engine.flush_block().json_lines()
