"""Measurement errors, in sigmas, under the three error models and the plant's correlations."""

import numpy as np

from rdr_sim.scenario import Names, Scenario
from rdr_stream.arrays import Bools, Floats
from rdr_stream.plant.model import Plant

_BLOCK = 16_384
"""Errors drawn at a time."""


class ErrorSource:
    """Gives errors with a mask of the gross ones, sensors along the last axis.

    One seed gives the same normal errors under every model, so that runs compare in pairs.
    """

    def __init__(self, plant: Plant, scenario: Scenario, rng: np.random.Generator) -> None:
        self._noise = scenario.noise
        self._rng = rng
        self._horizon = plant.horizon
        self._rates = _outlier_rates(plant, scenario)
        self._correlated, self._mixing = _mixing(plant)
        self._normal = np.zeros((0, len(self._rates)))
        self._gross = np.zeros((0, len(self._rates)), dtype=bool)
        self._earlier = np.zeros((self._horizon - 1, len(self._rates)), dtype=bool)

    def windows(self, count: int) -> tuple[Floats, Bools]:
        """Return independent windows, as count by horizon by sensors."""
        errors, gross = self._draw(count, self._horizon)
        if self._noise.cap is not None:
            gross &= gross.cumsum(axis=1) <= self._noise.cap
        return self._contaminate(errors, gross), gross

    def take(self, count: int) -> tuple[Floats, Floats, Bools]:
        """Return the next scans' normal errors, the same with the gross ones in, and the mask.

        The cap holds in every horizon, wherever it starts.
        """
        while len(self._normal) < count:
            normal, gross = self._draw(max(1, _BLOCK // len(self._rates)))
            if self._noise.cap is not None:
                for row in gross:
                    row &= self._earlier.sum(axis=0) < self._noise.cap
                    self._earlier = np.vstack([self._earlier, row])[1:]
            self._normal = np.vstack([self._normal, normal])
            self._gross = np.vstack([self._gross, gross])
        normal, self._normal = self._normal[:count], self._normal[count:]
        gross, self._gross = self._gross[:count], self._gross[count:]
        return normal, self._contaminate(normal.copy(), gross), gross

    def correlated(self, errors: Floats) -> Floats:
        """Give independent errors the plant's correlations, in place."""
        errors[..., self._correlated] = errors[..., self._correlated] @ self._mixing.T
        return errors

    def _draw(self, *shape: int) -> tuple[Floats, Bools]:
        errors = self.correlated(self._rng.standard_normal((*shape, len(self._rates))))
        return errors, self._rng.random(errors.shape) < self._rates

    def _contaminate(self, errors: Floats, gross: Bools) -> Floats:
        if self._noise.k is not None:
            errors[gross] *= self._noise.k
        elif self._noise.r is not None:
            errors[gross] = self._noise.r
        return errors


def _outlier_rates(plant: Plant, scenario: Scenario) -> Floats:
    noise = scenario.noise
    rates = np.zeros(len(plant.sensors))
    tags = Names("sensor", (sensor.tag for sensor in plant.sensors))
    chosen = [tags.find(tag, scenario.where("noise", "sensors")) for tag in noise.sensors or ()]
    if noise.k is not None or noise.r is not None:
        rates[slice(None) if noise.sensors is None else chosen] = noise.rate
    return rates


def _mixing(plant: Plant) -> tuple[list[int], Floats]:
    """Return the correlated sensors and the Cholesky factor of their correlation matrix."""
    sensors = sorted({index for pair in plant.correlations for index in (pair.first, pair.second)})
    place = {sensor: index for index, sensor in enumerate(sensors)}
    matrix = np.eye(len(sensors))
    for pair in plant.correlations:
        first, second = place[pair.first], place[pair.second]
        matrix[first, second] = matrix[second, first] = pair.r
    return sensors, np.linalg.cholesky(matrix).astype(np.float64)
