"""The survey of a dynamic plant: a rehearsal of the filter on readings made from the guesses."""

from dataclasses import replace

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.diagnosis.limits import RECENT, change_limit, smallest_fault
from rdr_stream.engine.dynamic.estimator import WHOLE_FILTER
from rdr_stream.engine.surveys.outcome import POWER, Survey
from rdr_stream.estimation.dynamic.filter.implicit import Unsolvable
from rdr_stream.estimation.dynamic.filter.kalman import Filter
from rdr_stream.estimation.dynamic.filter.rows import Step
from rdr_stream.estimation.dynamic.filter.signatures import Signatures
from rdr_stream.estimation.dynamic.parts import cut
from rdr_stream.estimation.dynamic.structure import Classifier, incidence, solved, switches
from rdr_stream.estimation.interface import REDUNDANT
from rdr_stream.estimation.sigma import SigmaModel
from rdr_stream.estimation.starts import starting_point
from rdr_stream.plant.model import Plant

_STIR = 30.0
"""In sigmas: how far the inputs are set off their guesses, so that constants show."""
_WALK = 4.0
"""In scales a scan, as the filter lets a measured input."""
_ALIKE, _UNSEEN = 0.99, 1e-2


def survey_dynamic(plant: Plant) -> Survey:
    assert plant.dynamics is not None
    sensors, start = len(plant.sensors), starting_point(plant)
    sigma = SigmaModel(plant).at(start[[sensor.variable for sensor in plant.sensors]])
    causes = sensors + len(plant.nodes) + len(plant.dynamics.names)
    squares, groups, failure = np.zeros(causes), np.full(causes, -1), None
    vague = ~np.isin(np.arange(len(start)), [sensor.variable for sensor in plant.sensors])
    parts, shared = cut(plant, WHOLE_FILTER)
    for part in parts:
        try:
            with np.errstate(all="ignore"):
                marks, unknown = _rehearse(part.plant)
        except Unsolvable as error:
            failure = str(error)
            continue
        own = (marks**2).sum(axis=0)
        own[own < _UNSEEN**2] = 0.0
        labels = _group(marks, own)
        squares[part.causes[part.blames]] = own[part.blames]
        groups[part.causes[part.blames]] = np.where(labels < 0, -1, part.causes[labels])[
            part.blames
        ]
        vague[part.variables[part.owns]] = unknown[: len(part.owns)][part.owns]
    running = np.isin(np.arange(len(plant.nodes)), list(switches(plant)))
    if shared:
        rows = np.delete(np.arange(len(plant.balances.names)), running.nonzero()[0])
        vague &= ~solved(incidence(plant)[rows], ~vague)
    classes = Classifier(plant).classes(
        np.ones(sensors, bool), running, vague[: len(plant.variables)]
    )
    (unchecked,) = np.nonzero(classes[[sensor.variable for sensor in plant.sensors]] != REDUNDANT)
    squares[unchecked], groups[unchecked] = 0.0, -1
    with np.errstate(divide="ignore"):
        found = (change_limit(causes) + POWER) / np.sqrt(squares[:sensors])
    smallest = sigma * np.maximum(found, smallest_fault(1.0, 1.0))
    return Survey(
        classes, sigma, np.minimum(squares[:sensors] / RECENT, 1), smallest, groups, failure
    )


def _rehearse(plant: Plant) -> tuple[Floats, Bools]:
    """Return the innovations that each cause leaves for a change of its size, once the standing
    errors have been learnt, and which entries stay vague."""
    assert plant.dynamics is not None
    filter_, pace, count = Filter(plant), plant.period or 1.0, len(plant.sensors)
    equations, gauge, variables = filter_.equations, filter_.gauge, filter_.rows.variables
    sigma, zeros, inputs = (
        SigmaModel(plant).at(gauge.point[variables]),
        np.zeros(count),
        equations.inputs,
    )
    gauge.rescale(variables, sigma, pace)
    filter_.know(np.arange(equations.size), gauge.point, gauge.ignorance())
    filter_.know(filter_.rows.standing, zeros, zeros)
    bank, driving, stir = Signatures(filter_), np.isin(variables, inputs), np.zeros(equations.size)
    stir[inputs] = _STIR * np.linspace(1, 0.3, len(inputs)) * bool(len(equations.constants))
    readings, walk = gauge.point[variables] + stir[variables] * sigma, _WALK * gauge.scale[inputs]
    first = Step(
        span=0.0, sensors=np.arange(count), values=readings, noise=sigma, back=zeros, sigma=sigma,
        wander=zeros, gathered=zeros, walk=walk, blur=0 * walk, movable=walk < 0,
        stopped=inputs[:0],
    )  # fmt: skip
    filter_.advance(first)
    marks = []
    for scan in range(1, 2 * RECENT):
        # What the inputs drive runs freely from the first scan, and reads what it comes to.
        before = filter_.state()
        filter_.advance(replace(first, span=pace, noise=np.where(driving, sigma, 1e6 * sigma)))
        step = replace(first, span=pace, values=np.where(driving, readings, gauge.point[variables]))
        filter_.restore(before)
        outcome = filter_.advance(step)
        if scan >= RECENT:
            bank.clear(slice(2, None))
            marks.append(bank.take(step, outcome, scan * pace)[:, 1, : bank.causes])
    sizes = np.r_[sigma, np.nan_to_num(equations.leak_sigmas(gauge.point, gauge.scale), posinf=0)]
    table = np.zeros((sum(map(len, marks)), count + len(plant.nodes) + len(plant.dynamics.names)))
    table[:, [*range(count), *(count + place for place in equations.leaks)]] = (
        np.vstack(marks) * sizes
    )
    return table, gauge.vague(gauge.point, filter_.belief.sigmas()[: equations.size])


def _group(marks: Floats, squares: Floats) -> Ints:
    """Label each cause with the first one whose marks are all but parallel to its own."""
    alike = (marks.T @ marks) ** 2 >= _ALIKE * np.outer(squares, squares)
    return np.where(squares > 0, (alike & (squares > 0)).argmax(axis=1), -1)
