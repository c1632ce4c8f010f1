"""Three-point Radau collocation: of fifth order and L-stable, so stiff equations need no care."""

import math
from typing import Any

import casadi
import numpy as np

from rdr_stream.plant.model import Dynamics

_POINTS = np.array([0, (4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1])
_TO_RATES = (np.vander(_POINTS[1:], 3) * [3, 2, 1]) @ np.linalg.inv(np.vander(_POINTS))[:3]
WEIGHTS = np.array([16 - math.sqrt(6), 16 + math.sqrt(6), 4]) / 36
"""Of the three points, in a variable's mean over the interval."""


def column(elements: Any) -> Any:
    return casadi.vertcat(casadi.SX(0, 1), *elements)


def rates_at(start: Any, points: Any, span: Any) -> Any:
    """Return the states' rates, a column a point, from their symbols at the start and points."""
    moves = casadi.horzcat(*(column(point) - column(start) for point in points))
    return casadi.mtimes(moves, casadi.DM(_TO_RATES[:, 1:].T)) / span


def rates_are_tied(dynamics: Dynamics) -> bool:
    """Tell whether the differential equations say anything of one moment, as "v = der(x)" does."""
    return bool(casadi.sprank(dynamics.residual.jac_sparsity(0, 1)) < len(dynamics.names))
