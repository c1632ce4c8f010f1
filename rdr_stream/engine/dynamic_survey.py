"""The survey of a dynamic plant: a rehearsal of the estimator on readings made from the guesses."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from rdr_stream.arrays import Floats, Ints
from rdr_stream.diagnosis.dynamic.limits import POWER, ROUNDS, SMALLEST_BIAS
from rdr_stream.diagnosis.dynamic.suspects import fault_threshold
from rdr_stream.diagnosis.dynamic.watch import Watch
from rdr_stream.engine.survey import Survey
from rdr_stream.estimation.dynamic.appraisal import appraise, classify
from rdr_stream.estimation.dynamic.collocation import Collocation
from rdr_stream.estimation.dynamic.solver import WindowSolver, stages
from rdr_stream.estimation.dynamic.window import MovingWindow
from rdr_stream.estimation.sigma import SigmaModel
from rdr_stream.estimation.starts import starting_point
from rdr_stream.plant.model import Plant

_SCANS = 5
_STIR = 30.0
"""In sigmas: how far the inputs are set off their guesses, so that constants show."""
_ALIKE, _UNSEEN = 0.99, 1e-2


def survey_dynamic(plant: Plant) -> Survey:
    plant = replace(plant, diagnosis=True, horizon=_SCANS)
    model = Collocation(plant, _SCANS)
    start = model.node(starting_point(plant))
    window = MovingWindow(plant, model, start)
    solver, watch = WindowSolver(plant, model, window), Watch(plant, model, window)
    variables, count = window.variables, len(plant.variables)
    sigma, everyone = SigmaModel(plant).at(start[variables]), np.ones(len(variables), bool)
    driving = np.isin(variables, np.r_[model.inputs, model.constants])
    readings, sensors = start[variables], np.arange(len(variables))
    if len(model.constants):
        stir = np.zeros(model.width)
        stir[model.inputs] = _STIR * np.linspace(1, 0.3, len(model.inputs))
        readings = readings + stir[variables] * sigma
    for scan in range(_SCANS):
        times = np.full(len(sensors), scan * window.pace)
        window.append(sensors, times, readings, everyone, times[0])
        watch.enter(sensors, times, readings)
    # Only the first scan measures what the inputs drive, so the plant runs freely from there.
    window.keep_samples(driving[window.sensor] | (window.node == 1))
    fit = solver.solve(watch.frame(everyone), stages("ls"))
    places = len(variables) + len(plant.nodes) + len(plant.dynamics.names if plant.dynamics else ())
    if isinstance(fit, str):
        classes = classify(variables, everyone, ~everyone, ~np.isin(np.arange(count), variables))
        return Survey(classes, sigma, 0 * sigma, np.inf * sigma, np.full(places, -1), fit)

    window.nodes, window.inner = fit.nodes, fit.inner
    window.node, window.sensor = (
        np.repeat(1 + np.arange(_SCANS), len(sensors)),
        np.tile(sensors, _SCANS),
    )
    window.value = window.level = fit.nodes[1:, variables].ravel()
    window.lag, window.excited[:] = np.zeros(len(window.value)), True
    problem = solver.linearise(watch.frame(everyone))
    prior, marks = watch.rehearse(problem, ROUNDS)
    system = problem.system._replace(prior=prior)
    found = appraise(system, problem.trust, driving, len(model.inputs), np.zeros(0, np.int64))
    # A state must be known to within its own size. A constant need only be known in the end.
    limit = 1e3 * solver.reach(system.scale)
    limit[model.states] /= 1e3
    vague = (found.sigmas > limit)[:count]

    marks *= np.r_[sigma, system.scale[model.leak_columns]]
    squares = (marks**2).sum(axis=0)
    squares[squares < _UNSEEN**2] = 0.0
    shown, needed = squares[: len(sigma)], fault_threshold(len(squares)) + ndtri(POWER)
    with np.errstate(divide="ignore"):
        smallest = sigma * np.maximum(needed / np.sqrt(shown), SMALLEST_BIAS)
    groups = np.full(places, -1)
    groups[np.r_[sensors, len(sensors) + np.array(model.leaks, np.int64)]] = _group(marks, squares)
    classes = classify(variables, everyone, found.checked, vague)
    return Survey(classes, sigma, np.minimum(shown / ROUNDS, 1), smallest, groups, None)


def _group(marks: Floats, squares: Floats) -> Ints:
    """Label each cause with the first one whose marks are all but parallel to its own."""
    alike = (marks.T @ marks) ** 2 >= _ALIKE * np.outer(squares, squares)
    return np.where(squares > 0, (alike & (squares > 0)).argmax(axis=1), -1)
