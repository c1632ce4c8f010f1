"""Closes the algebraic balances that the parts of a large plant share, or that none of them has."""

from dataclasses import replace

import numpy as np

from rdr_stream.arrays import Bools
from rdr_stream.engine.estimator import Estimates
from rdr_stream.estimation.interface import OBSERVABLE, UNOBSERVABLE, Window
from rdr_stream.estimation.steady import SteadySolver
from rdr_stream.plant.model import Plant, Sensor


class Closing:
    """Reconciles the parts' estimates by least squares, as a steady plant's readings.

    The sigmas stay the parts': most of these balances have narrowed them already.
    """

    def __init__(self, plant: Plant) -> None:
        sensors = tuple(Sensor(each.name, v, 1.0) for v, each in enumerate(plant.variables))
        steady = replace(plant, sensors=sensors, correlations=(), dynamics=None, traced=())
        self.solver = SteadySolver(replace(steady, method="ls", horizon=1, diagnosis=False))

    def close(self, out: Estimates, s: int, open_nodes: Bools) -> None:
        known = out.classes[s] != UNOBSERVABLE
        values, sigmas = out.values[s].copy(), np.where(known, out.sigmas[s] + 1e-100, 1.0)
        window = Window(
            values[:, None], known.astype(np.int64), sigmas, values, 1.0 * known, open_nodes
        )
        solution = self.solver.solve(window)
        if solution.failure:
            out.failures[s] = solution.failure
            return
        found = ~known & (solution.classes != UNOBSERVABLE)
        out.values[s], out.classes[s, found] = solution.values, OBSERVABLE
        out.sigmas[s, found], out.standing[s, found] = solution.sigmas[found], np.nan
