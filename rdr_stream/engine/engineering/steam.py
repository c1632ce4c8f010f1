"""States that the steam functions cannot take, kept from spoiling more than depends on them.

Before the solve, an equation is suspended if the readings put one of its states out of range, so
that it cannot pull other values astray. After it, the solved states are checked as well.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from rdr_stream.arrays import Bools, Floats
from rdr_stream.engine.estimator import Scans
from rdr_stream.engine.result import STATUSES
from rdr_stream.engine.results import Results
from rdr_stream.estimation.interface import UNOBSERVABLE
from rdr_stream.plant.expression import symbols
from rdr_stream.plant.formulas import SteamCheck
from rdr_stream.plant.model import Plant

_OK, _DEGRADED, _NO_DATA = map(STATUSES.index, ("ok", "degraded", "stale"))


def give_reason(results: Results, s: int, reason: str) -> None:
    """The first reason stands. A scan that failed or had no data needs no other."""
    if results.status[s] < _NO_DATA:
        results.reasons.setdefault(s, reason)
        if results.status[s] == _OK:
            results.status[s] = _DEGRADED


class SteamGuard:
    def __init__(self, plant: Plant) -> None:
        self._plant = solved = plant.for_solvers()
        self._check = SteamCheck(
            [row.expression for row in plant.steam], len(solved.balances.lower)
        )
        first = len(plant.nodes) + sum(bool(each.zero_when) for each in plant.variables)
        self._rows = range(first, len(solved.nodes))
        """The hidden nodes of the equations that can be suspended."""
        self._measures = np.array([sensor.variable for sensor in plant.sensors])
        sizes = [(sensor.sigma, sensor.share, sensor.offset) for sensor in plant.sensors]
        self._floor, self._share, self._offset = np.array(sizes).T
        self._twins = len(set(self._measures.tolist())) < len(self._measures)

    def suspend(self, scans: Scans, newest: Floats) -> dict[int, str]:
        """Mark the scans' equations, and return the reasons. One credible sensor of a variable is
        enough: diagnosis will deal with the other."""
        readings = np.where(scans.live, newest, np.nan)
        stated = np.maximum(self._floor, self._share * np.abs(readings - self._offset))
        sigmas = self._gather(np.fmin, stated)
        troubles = self._check.troubles(self._gather(np.fmin, readings), sigmas)
        if troubles and self._twins:
            other = self._check.troubles(self._gather(np.fmax, readings), sigmas)
            troubles = {key: why for key, why in troubles.items() if key in other}
        reasons: dict[int, str] = {}
        for (s, equation), why in troubles.items():
            if equation < len(self._rows):
                scans.suspended[s, self._rows[equation]] = True
                reasons.setdefault(s, self._reason(equation, why))
        return reasons

    def _gather(self, pick: np.ufunc, by_sensor: Floats) -> Floats:
        found = np.full((len(by_sensor), len(self._plant.variables)), np.nan)
        pick.at(found.T, self._measures, by_sensor.T)
        return found

    def _reason(self, equation: int, why: str) -> str:
        return f'equation "{self._plant.steam[equation].name}": {why}'

    def review(self, results: Results, scans: Scans, reasons: dict[int, str]) -> None:
        """Give the reasons, and blank what rests on a solved state that is out of range."""
        for s, reason in reasons.items():
            give_reason(results, s, reason)
        spoilt: dict[int, list[int]] = {}
        for (s, equation), why in self._check.troubles(results.values, results.sigmas).items():
            give_reason(results, s, self._reason(equation, why))
            if equation >= len(self._rows) or not scans.suspended[s, self._rows[equation]]:
                spoilt.setdefault(s, []).append(equation)
        for s, equations in spoilt.items():
            lost = list(self._dependents(equations, scans.live[s], scans.suspended[s]))
            results.values[s, lost] = results.sigmas[s, lost] = np.nan
            results.classes[s, lost] = UNOBSERVABLE

    def _dependents(self, equations: list[int], live: Bools, suspended: Bools) -> Iterator[int]:
        """Yield the unmeasured variables that no balance fixes once these equations are gone."""
        plant, balances = self._plant, self._plant.balances
        unknown = np.ones(len(balances.lower), bool)
        unknown[self._measures[live]] = False
        holds = np.ones(len(balances.names), bool)
        holds[: len(suspended)] = ~suspended
        before = self._loose(holds, unknown)
        holds[[self._rows[e] for e in equations if e < len(self._rows)]] = False
        inside = {each.index for e in equations for each in symbols(plant.steam[e].expression)}
        after = self._loose(holds, unknown)
        return (v for v in sorted(after - (before - inside)) if v < len(plant.variables))

    def _loose(self, rows: Bools, unknown: Bools) -> set[int]:
        """Match rows to unknowns. Those left over are loose, and so is any that can take the place
        of a loose one (Dulmage and Mendelsohn's underdetermined part)."""
        balances = self._plant.balances
        entries = np.ones(len(balances.indices)), balances.indices, balances.indptr
        pattern = csc_array(entries, (len(rows), len(unknown)))[rows][:, unknown].tocsc()
        fixes = maximum_bipartite_matching(pattern.tocsr(), perm_type="column")
        loose = set(range(pattern.shape[1])) - set(fixes.tolist())
        pending = list(loose)
        while pending:
            column = pending.pop()
            reached = fixes[pattern.indices[pattern.indptr[column] : pattern.indptr[column + 1]]]
            pending += set(reached.tolist()) - loose
            loose.update(reached.tolist())
        return set(np.flatnonzero(unknown)[list(loose)].tolist())
