"""Where the search for a nonlinear plant's state may begin."""

from collections.abc import Iterator

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.descent import Horizons
from rdr_stream.estimation.sparse.pattern import noise
from rdr_stream.plant.model import Balances, Plant, entry_columns

_SCATTERS = 0.5, -0.5, 2.0, -2.0
_SWEEPS = 50


def starting_point(plant: Plant) -> Floats:
    """Return the guesses, and for a variable without one a value inside its bounds."""
    lower, upper = plant.balances.lower, plant.balances.upper
    x = np.ones(len(lower))
    closed = np.isfinite(lower) & np.isfinite(upper)
    x[closed] = lower[closed] / 2 + upper[closed] / 2
    x = np.where(closed, x, np.clip(x, lower + 1, upper - 1))
    for v, variable in enumerate(plant.variables):
        if variable.guess is not None:
            x[v] = variable.guess
    return with_roots(plant.balances, np.clip(x, lower, upper))


def with_roots(balances: Balances, x: Floats) -> Floats:
    """Return x with each root's unknown at the size that the variables give it, and above zero."""
    if not balances.roots:
        return x
    x, own = x.copy(), slice(-balances.roots, None)
    for _ in range(2):  # One root may stand under another.
        under = np.abs(x[own] ** 2 - balances.evaluate(x)[0][own])
        x[own] = np.where((under > 0) & (under < np.inf), np.sqrt(under), 1.0)
    return x


class Starts:
    def __init__(self, plant: Plant, horizons: Horizons) -> None:
        balances = self._balances = plant.balances
        self._horizons, self.guess = horizons, starting_point(plant)
        size = len(self.guess)
        self._variable = np.array([sensor.variable for sensor in plant.sensors], np.int64)
        self._guessed = np.zeros(size, bool)
        self._guessed[: len(plant.variables)] = [v.guess is not None for v in plant.variables]
        self._column = entry_columns(balances)

        shift = 0.1 * noise(size)
        here = balances.evaluate(self.guess)[1].copy()
        there = balances.evaluate(self.guess * (1 + shift) + shift)[1]
        self.curved: Bools = np.bincount(balances.indices, here != there, len(balances.names)) > 0
        # Variables are kin if they share a balance, and both or neither are flows.
        straight = np.bincount(self._column, ~self.curved[balances.indices], size) > 0
        nodes = sum(node.leaks for node in plant.nodes)  # The hidden ones come last.
        flows = np.bincount(self._column, balances.indices < nodes, size) > 0
        sort = flows if nodes else straight
        self._family = 2 * balances.indices + sort[self._column]

    def readings(self, others: Floats) -> Floats:
        """Return the readings, and these values for what has none."""
        h, x = self._horizons, others.copy()
        x[self._variable[h.weight > 0]] = h.location[h.weight > 0]
        return np.clip(x, self._balances.lower, self._balances.upper)

    def unguessed(self, row: int) -> Ints:
        """Return the variables of a balance that have neither a guess nor a reading."""
        inside = self._column[self._balances.indices == row]
        return np.setdiff1d(inside[~self._guessed[inside]], self._measured())

    def _measured(self) -> Ints:
        return self._variable[self._horizons.weight > 0]

    def cold(self) -> Iterator[Floats]:
        """Yield starts that owe nothing to earlier scans, the most promising first."""
        x, known = self.readings(self.guess), self._guessed.copy()
        known[self._measured()] = True
        if not known.all():
            yield self._like_kin(x, known, np.ones(len(x)), 0.01)
        yield x
        if self._guessed.any():
            yield self.guess
        measured = np.isin(np.arange(len(x)), self._measured())
        if not measured.all():
            for draw, scatter in enumerate(_SCATTERS):
                yield self._like_kin(x, measured, noise(len(x), draw) ** 8, scatter)

    def _like_kin(self, x: Floats, known: Bools, weight: Floats, scatter: float) -> Floats:
        """Start an unknown flow like the flows it meets, a temperature like the temperatures."""
        x, known, column, family = x.copy(), known.copy(), self._column, self._family
        for _ in range(_SWEEPS):
            total, count = (
                np.bincount(column, np.bincount(family, part[column])[family], len(x))
                for part in (known * weight * x, known * weight)
            )
            fresh = ~known & (count > 0)
            if not fresh.any():
                break
            mean = total[fresh] / count[fresh]
            # Equal values would make a difference of temperatures or pressures zero.
            mean *= np.exp(scatter * noise(len(x))[fresh])
            inside = (self._balances.lower[fresh] < mean) & (mean < self._balances.upper[fresh])
            x[fresh], known[fresh] = np.where(inside, mean, x[fresh]), True
        return x
