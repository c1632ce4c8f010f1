"""Tests of one scan against curved balances, where the plant may have moved a long way.

The tangent at the last solution is no measure of such a scan: readings that balance exactly miss it
by hundreds of sigmas, and a change of load would pass for a burst of outliers. Nor is the tangent
at the scan's own solution, which says nothing where the flows have stopped. The chord between the
two serves, and for bilinear balances its slopes are those at the midpoint.
"""

from functools import cached_property

import numpy as np

from rdr_stream.arrays import Bools, Floats
from rdr_stream.estimation.descent import Descent, Horizons
from rdr_stream.estimation.least_squares import LeastSquares
from rdr_stream.estimation.losses import HUBER
from rdr_stream.estimation.nonlinear.sqp import NonlinearSolver
from rdr_stream.estimation.sparse.layout import Linearisation, copy_line, linearise
from rdr_stream.plant.model import Plant

_FAR = 6.0  # Sigmas from the last solution.
_CHANCE = 10.0  # What noise may add to a chi-squared, beyond twice its degrees of freedom.


class Lookahead:
    """Keeps `line` as the tangent, or as the chord if the scan fits that, or fits it far better.

    Nothing is kept from scan to scan.
    """

    def __init__(self, plant: Plant, tangent: Linearisation) -> None:
        self._plant, self._tangent = plant, LeastSquares(tangent)
        self.line = Linearisation(tangent.layout)

    def choose(self, values: Floats, variance: Floats, open_nodes: Bools) -> None:
        chosen = tangent = self._tangent
        if chord := self._chord(values, variance, open_nodes):
            tangent.weigh(variance, open_nodes)
            if chord.score(values) < max(tangent.score(values) / 2, 2 * chord.dof + _CHANCE):
                chosen = chord
        copy_line(chosen.line, self.line)

    def _chord(self, values: Floats, variance: Floats, open_nodes: Bools) -> LeastSquares | None:
        balances, tangent = self._plant.balances, self._tangent.line
        gaps = values - tangent.point[tangent.layout.variable]
        if np.count_nonzero(gaps * gaps > _FAR**2 * variance) < 2:
            return None  # One that leaves alone is contradicted by any linearisation.
        horizons, solver, chord = self._scratch
        used, before = variance < np.inf, tangent.point[: len(balances.lower)]
        horizons.location[:], horizons.weight[:] = np.where(used, values, 0.0), used
        horizons.sigma[:], horizons.open_nodes[:] = np.sqrt(np.where(used, variance, 1)), open_nodes
        after = solver.leap(before, (HUBER, True, False))
        if after is None:
            return None
        slopes = balances.evaluate((before + after) / 2)[1]
        if not linearise(chord.line, after, np.zeros(len(balances.names)), slopes):
            return None
        chord.weigh(variance, open_nodes)
        return chord

    @cached_property
    def _scratch(self) -> tuple[Horizons, NonlinearSolver, LeastSquares]:
        layout = self._tangent.layout
        horizons, line = Horizons(layout), Linearisation(layout)
        solver = NonlinearSolver(self._plant, Descent(layout, horizons), line)
        return horizons, solver, LeastSquares(line)
