"""Where the equations may be linearised: near what is known, and inside the bounds."""

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.dynamic.filter.equations import Equations
from rdr_stream.estimation.dynamic.filter.gaussian import Gaussian, given, lengths, within
from rdr_stream.estimation.dynamic.filter.implicit import Unsolvable
from rdr_stream.estimation.starts import starting_point
from rdr_stream.plant.model import Plant, entry_columns

_UNKNOWN = 1e6
"""In scales: the doubt about a state or an input of which nothing is known. It is finite so that a
stable state that nothing measures becomes known, as its start is forgotten."""
_VAGUE = 1e3
"""In scales: the doubt beyond which a variable is unobservable."""
_REACH = 100
"""In scales: how far a value may be thought to lie from its guess, if that exceeds its size."""
_INSIDE = 1e-3
_CLOSED = 1e-7
_NEWTON_STEPS = 20


class Gauge:
    def __init__(self, plant: Plant, equations: Equations) -> None:
        self._plant, self._equations = plant, equations
        self.point = equations.turned(starting_point(plant))
        """The node about which the equations were last linearised."""
        self.scale = np.ones(equations.size)
        """The size of a change that matters in each entry: if it is measured, a sigma."""
        self._guessed = np.zeros(equations.size, bool)
        self._guessed[: len(plant.variables)] = [bool(v.guess) for v in plant.variables]
        self._free = np.r_[equations.states, equations.inputs, equations.constants]
        self._bounded = np.flatnonzero(np.isfinite([equations.lower, equations.upper]).any(axis=0))
        self._roots = np.arange(equations.size) >= equations.size - plant.balances.roots
        self._columns = entry_columns(plant.balances)

    def rescale(self, variables: Ints, sigmas: Floats, pace: float) -> None:
        """Give what is not measured the least change that one of its equations would notice."""
        equations, form = self._equations, self._equations.interval
        scale, sized = np.zeros(equations.size + 1), equations.constants
        scale[sized] = 0.01 * np.abs(self.point * self._guessed)[sized]
        scale[variables] = sigmas
        self.scale = np.where(scale[:-1] > 0, scale[:-1], 0.01 * np.abs(self.point) + 1e-6)
        self.point = self.inside(self.point, np.arange(equations.size))
        slopes = np.abs(form.implicit.evaluate(np.append(self.point, 0)[form.origin], pace)[1])
        while True:
            found = np.full(len(scale), np.inf)
            changes = (slopes * scale[form.origin]).max(axis=1, keepdims=True) / slopes
            np.minimum.at(
                found,
                form.origin,
                np.where(changes > 0, changes, np.inf).min(axis=0, initial=np.inf),
            )
            if not (new := (scale == 0) & (found < np.inf))[:-1].any():
                break
            scale[:-1] += np.where(new, found, 0.0)[:-1]
        self.scale = np.where(scale[:-1] > 0, scale[:-1], self.scale)

    def _reach(self) -> Floats:
        return np.maximum(np.abs(self.point), _REACH * self.scale)

    def ignorance(self) -> Floats:
        """Return each entry's standard deviation before any data."""
        equations, doubt = self._equations, _UNKNOWN * self.scale
        widest = np.minimum(_VAGUE * self._reach(), equations.upper - equations.lower)
        doubt[equations.constants] = widest[equations.constants]
        return doubt

    def slacks(self) -> Floats:
        """Return errors so large that the optional equations say nothing."""
        balances, point = self._plant.balances, self._equations.turned(self.point)
        terms = np.abs(balances.evaluate(point)[1]) * self._reach()[self._columns]
        sizes = np.bincount(balances.indices, np.nan_to_num(terms), len(balances.names))
        return _VAGUE * sizes[self._equations.optional].astype(np.float64)

    def vague(self, node: Floats, sigmas: Floats) -> Bools:
        """Tell which entries are too little known to publish."""
        equations, limit = self._equations, np.maximum(_VAGUE * self.scale, np.abs(self.point) / 3)
        if len(constants := equations.constants):
            limit[constants] = np.minimum(self._reach(), self.ignorance() / 3)[constants]
            limit[equations.reciprocals] = node[equations.reciprocals] / 3
        return sigmas > limit

    def likeliest(self, belief: Gaussian, node: Ints) -> Floats:
        """Return the likeliest values that keep the bounds. `node` says where a node is in them.

        What the data hardly fix stays near the last point, lest it run out of the equations' range.
        """
        equations = self._equations
        if not equations.linear:
            free, reach = self._free, self._reach()
            away = np.abs(belief.mean[node[free]] - self.point[free])
            free = free[lengths(belief.root[node[free]]) > np.maximum(reach[free], away / 2)]
            if len(free):
                rows = np.eye(len(belief.mean))[node[free]]
                belief = given(belief, rows, self.point[free], reach[free] / _REACH)
        entries, values = self._bounded, belief.mean[node[self._bounded]]
        if not ((values < equations.lower[entries]) | (values > equations.upper[entries])).any():
            return belief.mean
        lower, upper = np.full((2, len(belief.mean)), [[-np.inf], [np.inf]])
        lower[node], upper[node] = equations.lower, equations.upper
        found = within(belief, lower, upper)
        if isinstance(found, int):
            entry, variables = node.tolist().index(found), self._plant.variables
            what = f'"{variables[entry].name}"' if entry < len(variables) else "an inequality"
            raise Unsolvable(f"the balances contradict the bounds of {what}")
        return found

    def inside(self, values: Floats, origin: Ints, last: Floats | None = None) -> Floats:
        """Keep values just inside their bounds, where a root or a logarithm has a slope.

        A step from `last` goes at most nine tenths of the way to a bound.
        """
        if not len(self._bounded):
            return values
        equations, margin = self._equations, _INSIDE * self.scale
        margin = np.minimum(margin, (equations.upper - equations.lower) / 2)
        lower = np.append(equations.lower + margin, -np.inf)[origin]
        upper = np.append(equations.upper - margin, np.inf)[origin]
        if last is not None:
            lower, upper = lower + (last - lower) / 10, upper + (last - upper) / 10
            # From near zero, Newton's step overshoots a root by far. Take the root of its aim.
            far = np.append(self._roots, False)[origin] & (values > 2 * last)
            values = np.where(far, np.sqrt(np.abs(last * (2 * values - last))), values)
        return np.fmin(np.fmax(values, lower), upper)

    def closed(self, node: Floats, root: Floats, suspended: Bools) -> Floats:
        """Take a node of the plant from the tangent of its balances back to the balances."""
        balances = self._plant.balances
        rows = np.setdiff1d(self._equations.algebraic, suspended.nonzero()[0])
        if balances.linear or not len(rows):
            return node
        for _ in range(_NEWTON_STEPS):
            values, entries = balances.evaluate(node)
            slopes = np.zeros((len(values), len(node)))
            slopes[balances.indices, self._columns] = entries
            spread = lengths(root) * ((balances.lower < node) & (node < balances.upper))
            slopes = np.nan_to_num(slopes[rows] * spread, posinf=0, neginf=0)
            size = np.abs(slopes).max(axis=1) + 1e-300
            wanted = np.nan_to_num(-values[rows] / size * slopes.any(axis=1))
            if np.abs(wanted).max() < _CLOSED:
                break
            step = np.linalg.lstsq(slopes / size[:, None], wanted)[0]
            node = np.clip(node + spread * step, balances.lower, balances.upper)
        return node
