"""The survey of a steady plant: one window of readings that equal the guesses."""

import numpy as np

from rdr_stream.diagnosis.limits import RECENT, change_limit, smallest_fault
from rdr_stream.engine.surveys.outcome import POWER, Survey
from rdr_stream.estimation.interface import Window
from rdr_stream.estimation.sigma import SigmaModel
from rdr_stream.estimation.starts import starting_point
from rdr_stream.estimation.steady import SteadySolver
from rdr_stream.plant.envelopes import find_envelopes
from rdr_stream.plant.model import Plant


def survey_steady(plant: Plant) -> Survey:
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
    with np.errstate(divide="ignore"):  # As if all of a sigma were noise.
        found = (change_limit(len(information)) + POWER) / np.sqrt(RECENT * information)
    limits = np.maximum(found[: len(sigma)], smallest_fault(1.0, 1.0) * sigma), projector.groups()
    return Survey(solution.classes.copy(), sigma, redundancy, *limits, solution.failure)
