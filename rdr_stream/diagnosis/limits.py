"""How large a fault must be to be named."""

import numpy as np
from scipy.special import ndtri

from rdr_stream.arrays import Floats, Ints
from rdr_stream.diagnosis.envelopes import find_envelopes
from rdr_stream.diagnosis.history import ROUNDS, WINDOWS
from rdr_stream.estimation.interface import Solver
from rdr_stream.plant.model import Plant

SMALLEST_BIAS = 1.5
"""In sigmas. However long it lasts, an offset within the sensor's stated error is no fault."""
SMALLEST_LEAK = 0.75
"""The same for a leak, in standard deviations of one scan's estimate of it."""

_FALSE_FAULTS = 1e-5
POWER = 0.95


def threshold(causes: int) -> float:
    """Return the test limit at which noise alone names a fault once in 100,000 scans, or less."""
    return max(5.0, float(-ndtri(_FALSE_FAULTS / (2 * len(WINDOWS) * causes))))


def detection_limits(plant: Plant, solver: Solver, sigma: Floats) -> tuple[Floats, Ints]:
    """Return the smallest bias on each sensor that is found 95% of the time, and causes' groups.

    The bias is infinite where the balances cannot see it. `solver` has solved once.
    """
    projector = solver.projector()
    projector.weigh(sigma**2, find_envelopes(plant))
    needed = threshold(len(projector.information)) + ndtri(POWER)
    with np.errstate(divide="ignore"):
        found = needed / np.sqrt(ROUNDS * projector.information[: len(sigma)])
    return np.maximum(found, SMALLEST_BIAS * sigma), projector.groups()
