"""Guesses for a plant that has none, for when there are no readings to go by either."""

import math
from dataclasses import replace

import numpy as np

from rdr_stream.plant.model import Plant, Variable

_SIGMAS_IN_A_LEVEL = 100.0
_SPREAD = 0.5


def with_invented_guesses(plant: Plant, draw: int) -> Plant:
    """Fill in the missing guesses, differently at each draw.

    No two are alike: between equal temperatures or grades, a balance says less than it does in
    any running plant, or has no value at all.
    """
    rng = np.random.default_rng(draw)
    sizes = {s.variable: _SIGMAS_IN_A_LEVEL * s.sigma for s in plant.sensors if not s.share}
    variables = tuple(
        replace(variable, guess=_invent(variable, sizes.get(v, 1.0), rng))
        if variable.guess is None
        else variable
        for v, variable in enumerate(plant.variables)
    )
    return replace(plant, variables=variables)


def _invent(variable: Variable, size: float, rng: np.random.Generator) -> float:
    lower, upper = variable.lower, variable.upper
    level = size * rng.lognormal(0, _SPREAD)
    if lower < level < upper:
        return level
    if math.isinf(upper):
        return lower + level
    return upper - level if math.isinf(lower) else lower + (upper - lower) * rng.uniform(0.2, 0.8)
