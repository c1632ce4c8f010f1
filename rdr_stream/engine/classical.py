"""Classical reconciliation of one reading a sensor: weighted least squares, with no past."""

from dataclasses import replace

import numpy as np

from rdr_stream.arrays import Bools, Floats
from rdr_stream.engine.estimator import Estimates, Scans
from rdr_stream.engine.pipeline import new_estimator
from rdr_stream.estimation.interface import UNOBSERVABLE
from rdr_stream.estimation.sigma import SigmaModel
from rdr_stream.plant.model import Plant


class Classical:
    """A plant's differential equations say nothing of one instant, and are left out."""

    def __init__(self, plant: Plant) -> None:
        sensors = tuple(replace(s, lab=False, totaliser=False) for s in plant.sensors)
        self._plant = replace(
            plant.for_solvers(), sensors=sensors, dynamics=None, method="ls", horizon=1,
            cutoff=3.0, diagnosis=False,
        )  # fmt: skip
        self._estimator, self._scans = new_estimator(self._plant), 0
        self._first_hidden = len(plant.nodes)
        self._switched = [v for v, variable in enumerate(plant.variables) if variable.zero_when]
        self._sigmas = SigmaModel(plant)

    def sigmas(self, readings: Floats) -> Floats:
        return np.where(np.isnan(readings), np.nan, self._sigmas.at(readings))

    def solve(self, readings: Floats, stopped: Bools) -> Estimates:
        """A reading of NaN is left out. `stopped` tells the variables whose `zero_when` holds.

        The answer has one scan, with NaN for the values that are not found.
        """
        live, time = ~np.isnan(readings), float(self._scans)
        sensors = np.flatnonzero(live)
        suspended = np.zeros((1, len(self._plant.nodes)), bool)
        suspended[0, self._first_hidden :][: len(self._switched)] = ~stopped[self._switched]
        scans = Scans(
            np.array([time]), np.array([0, len(sensors)]), sensors, np.full(len(sensors), time),
            readings[live], live[None], np.zeros((1, len(live)), bool), suspended,
            np.zeros(len(sensors)),
        )  # fmt: skip
        self._scans += 1
        found = self._estimator.estimate(scans)
        lost = (found.classes == UNOBSERVABLE) | bool(found.failures)
        found.values[lost] = found.sigmas[lost] = np.nan
        return found


def variance_of(gradient: Floats, found: Estimates) -> float:
    """Return the variance of what has this gradient by the traced variables."""
    used = gradient != 0
    return max(float(gradient[used] @ found.covariance[0][used][:, used] @ gradient[used]), 0.0)
