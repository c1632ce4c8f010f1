"""What a plant's balances can do for each variable and sensor, before any data has come."""

from dataclasses import dataclass

import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.diagnosis.envelopes import find_envelopes
from rdr_stream.diagnosis.limits import smallest_biases
from rdr_stream.estimation.interface import Window
from rdr_stream.estimation.sigma import SigmaModel
from rdr_stream.estimation.starts import starting_point
from rdr_stream.estimation.steady import SteadySolver
from rdr_stream.plant.model import Plant


@dataclass(frozen=True, slots=True)
class Survey:
    """Everything holds at the guesses, with all sensors reporting."""

    classes: Ints
    sigma: Floats
    redundancy: Floats
    """The share of each sensor's error variance that the other sensors remove."""
    smallest_bias: Floats
    groups: Ints
    """For sensors, nodes and then differential equations, as `LeastSquares.groups` gives them."""
    failure: str | None


def survey(plant: Plant) -> Survey:
    if plant.dynamics:
        from rdr_stream.engine.dynamic_survey import survey_dynamic

        return survey_dynamic(plant)
    levels = starting_point(plant)[[sensor.variable for sensor in plant.sensors]]
    sigma = SigmaModel(plant).at(levels)
    ones, closed = np.ones(len(sigma)), np.zeros(len(plant.nodes), bool)
    solver = SteadySolver(plant)
    window = Window(levels[:, None].copy(), ones.astype(np.int64), sigma, levels, ones, closed)
    solution = solver.solve(window)
    projector = solver.projector()
    projector.weigh(sigma**2, closed)
    redundancy = np.clip(sigma**2 * projector.information[: len(sigma)], 0, 1)
    projector.weigh(sigma**2, find_envelopes(plant))
    information = projector.information
    limits = smallest_biases(sigma, information[: len(sigma)], len(information)), projector.groups()
    return Survey(solution.classes.copy(), sigma, redundancy, *limits, solution.failure)
