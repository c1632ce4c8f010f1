"""The survey of a plant at a state that is in no way special, whatever guesses its file lacks."""

from dataclasses import replace

import numpy as np

from rdr_stream.engine.surveys.outcome import Survey
from rdr_stream.engine.surveys.steady import survey_steady
from rdr_stream.estimation.interface import REDUNDANT, UNOBSERVABLE
from rdr_stream.plant.guesses import with_invented_guesses
from rdr_stream.plant.model import Plant

_DRAWS, _ENOUGH = 12, 4


def survey(plant: Plant) -> Survey:
    if plant.dynamics is None:
        return survey_steady(plant)
    from rdr_stream.engine.surveys.dynamic import survey_dynamic

    return survey_dynamic(plant)


def typical_survey(plant: Plant) -> Survey:
    """At a special state, such as one with a stopped flow, the balances fix and check less. So of
    several invented states, that one stands at which they do most."""
    # Hidden nodes hold only at times. The survey is of a plant in which everything runs.
    solvable = plant.for_solvers()
    plant = solvable if solvable.nodes == plant.nodes else replace(plant, solvable=None)
    if plant.linear or all(variable.guess is not None for variable in plant.variables):
        return survey(plant)
    found: list[Survey] = []
    while len(found) < _DRAWS and sum(not each.failure for each in found) < _ENOUGH:
        found.append(survey(with_invented_guesses(plant, len(found))))
    return min(found, key=_shortfall)


def _shortfall(found: Survey) -> tuple[bool, int, int]:
    counts = np.bincount(found.classes, minlength=UNOBSERVABLE + 1)
    return bool(found.failure), counts[UNOBSERVABLE], -counts[REDUNDANT]
