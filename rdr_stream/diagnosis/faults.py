"""The faults in force in a steady-state plant, and what the estimator must do about them.

A faulty sensor is left out, so that its neighbours stay right, and its readings go on being
compared with what the balances say: that sizes the fault, and shows its repair. A leaking node's
balance is left out in the same way. Where nothing singles one suspect out, all stay in, each
doubted by the fault's size, because leaving out the wrong one would publish the error as the truth.
"""

import math
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.diagnosis.envelopes import find_envelopes
from rdr_stream.diagnosis.finding import Finding
from rdr_stream.diagnosis.frozen import FrozenWatch
from rdr_stream.diagnosis.history import ROUNDS, History
from rdr_stream.diagnosis.ledger import Case
from rdr_stream.diagnosis.limits import SMALLEST_BIAS, SMALLEST_LEAK
from rdr_stream.diagnosis.moves import MoveFollower
from rdr_stream.diagnosis.search import MOST_A_ROUND, Candidate, Search
from rdr_stream.estimation.interface import REDUNDANT, UNOBSERVABLE, Solution, Solver
from rdr_stream.plant.model import Plant

_PATIENCE = 12
"""Rounds to wait for the evidence to rule rivals out, before naming them all."""
_ASIDE = 1e4
"""A variance this many times that of its estimated size puts a sensor aside, yet still tests it."""


class FaultWatch:
    def __init__(self, plant: Plant, solver: Solver, follower: MoveFollower) -> None:
        self._plant, self._follower, self._n = plant, follower, len(plant.sensors)
        self._history, self._frozen = History(plant), FrozenWatch(plant)
        self._search = Search(solver.projector(), self._history, self._n, len(plant.nodes))
        self._sizer = solver.projector()
        self._cases: list[Case] = []
        self._waited: dict[int, int] = {}
        self._open_nodes = follower.window.open_nodes
        self._envelopes = find_envelopes(plant)
        self._open_nodes[:] = self._envelopes
        self.out: Bools = np.zeros(self._n, bool)
        """The sensors under suspicion."""
        self.doubt: Floats = np.zeros(self._n)
        """The variance, in sigmas squared, to add to each. Infinity leaves it out."""

    def findings(self) -> list[Finding]:
        return [case.finding(self._n) for case in self._cases]

    def take(
        self, time: float, sensors: Ints, times: Floats, values: Floats, live: Bools,
        solution: Solution,
    ) -> bool:  # fmt: skip
        """Take a reconciled scan. Returns whether it needs redoing, as a fault began or ended."""
        follower, history = self._follower, self._history
        sigma = follower.sigma
        before = [case.causes for case in self._cases]
        for sensor in self._frozen.take(sensors, times, values, sigma):
            self._freeze(sensor)
        new_round = not solution.failure and history.take(
            time, sensors, live, follower.tracks, sigma, self.doubt, solution.values
        )
        # The means of a round in which a fault ended still hold that fault.
        if new_round and not (self._cases and self._review(solution, live)):
            self._look_for_more()
        if not (before or self._cases):
            return False
        self._apply()
        return before != [case.causes for case in self._cases]

    def _freeze(self, sensor: int) -> None:
        self._cases = [case for case in self._cases if sensor not in case.causes]
        self._cases.append(Case.frozen(sensor, self._frozen.since(sensor)))

    def _review(self, solution: Solution, live: Bools) -> bool:
        """Size each fault again, and close those that are over. Returns whether any was."""
        variance, sigma = self._history.variance.copy(), self._follower.sigma
        for case in self._cases:
            first = case.causes[0]
            if case.kind == "frozen":
                variance[first] = math.inf
            elif first < self._n:
                variance[first] += _ASIDE * case.variance
        self._sizer.weigh(variance, self._open_nodes)
        score, information = self._sizer.score(self._history.means[0]), self._sizer.information
        closed = False
        for case in list(self._cases):
            first, over = case.causes[0], False
            if case.kind == "frozen":
                over = self._size_frozen(case, solution)
            elif first >= self._n:
                smallest = SMALLEST_LEAK * math.sqrt(case.variance)
                over = case.update(self._imbalance(first - self._n, solution), smallest)
            elif live[first] and information[first] > 0:
                others = max(1 / information[first] - variance[first], 0.0)
                case.variance = others + self._history.variance[first]
                over = case.update(score[first] / information[first], SMALLEST_BIAS * sigma[first])
            if over:
                self._close(case)
                closed = True
            elif case.kind != "frozen":
                self._check_stuck(case)
        return closed

    def _size_frozen(self, case: Case, solution: Solution) -> bool:
        sensor = case.causes[0]
        variable = self._plant.sensors[sensor].variable
        known = solution.classes[variable] == REDUNDANT or (
            self.out[sensor] and solution.classes[variable] != UNOBSERVABLE
        )
        error = self._follower.newest[sensor] - solution.values[variable]
        case.size = float(error) if known else math.nan
        return self._frozen.thawed(sensor)

    def _check_stuck(self, case: Case) -> None:
        """A suspect that repeats itself is frozen, if it used to jitter or is falling behind."""
        for cause in case.causes:
            stuck = cause < self._n and self._frozen.stuck(cause)
            if stuck and (case.kind == "drift" or self._frozen.jittered(cause)):
                self._freeze(cause)
                self._cases[-1].size = case.size if cause == case.causes[0] else math.nan
                return

    def _imbalance(self, node: int, solution: Solution) -> float:
        x = np.zeros(len(self._plant.balances.lower))
        x[: len(solution.values)] = solution.values
        return float(self._plant.balances.evaluate(x)[0][node])

    def _close(self, case: Case) -> None:
        self._cases = [other for other in self._cases if other is not case]
        sensors = [cause for cause in case.causes if cause < self._n]
        for sensor in sensors:
            self._follower.restart(sensor, self._follower.newest[sensor])
        self._history.forget(sensors if case.causes == sensors[:1] else self._around(case))

    def _around(self, case: Case) -> list[int]:
        """Return the suspects, and the sensors on the nodes among them."""
        nodes = [self._plant.nodes[cause - self._n] for cause in case.causes if cause >= self._n]
        streams = {variable for node in nodes for variable in node.inflows + node.outflows}
        return [
            i
            for i, s in enumerate(self._plant.sensors)
            if i in case.causes or s.variable in streams
        ]

    def _candidates(self, known: list[Case], new_round: bool) -> list[Candidate]:
        variance, open_nodes = self._history.variance, self._envelopes
        if known:
            variance, open_nodes = variance.copy(), open_nodes.copy()
            for case in known:
                self._search.leave_out(case.causes[0], variance, open_nodes)
        return self._search.candidates(variance, open_nodes, self._follower.sigma, new_round)

    def _look_for_more(self) -> None:
        waited, self._waited = self._waited, {}
        for found in self._simplest(self._candidates(self._cases, new_round=True)):
            rounds = 1 + max(waited.get(cause, 0) for cause in found.suspects)
            if found.contested and rounds <= _PATIENCE:
                self._waited.update(dict.fromkeys(found.suspects, rounds))
            else:
                self._open(found)

    def _simplest(self, new: list[Candidate]) -> list[Candidate]:
        """Withdraw recent verdicts, where another cause explains them and the new evidence."""
        young = [c for c in self._cases if c.kind != "frozen" and len(c.series) < ROUNDS]
        if not new or not 0 < len(young) < MOST_A_ROUND:
            return new
        old = [case for case in self._cases if all(case is not other for other in young)]
        afresh = self._candidates(old, new_round=False)
        named = {case.causes[0] for case in young} | {found.suspects[0] for found in new}
        others = [found for found in afresh if named.isdisjoint(found.suspects)]
        if not others or len(afresh) > len(young):
            return new
        upheld = {cause for found in afresh for cause in found.suspects}
        self._cases = old + [case for case in young if case.causes[0] in upheld]
        return others

    def _open(self, found: Candidate) -> None:
        # Further evidence against one of a fault's suspects shows that the first was the wrong one.
        first = found.suspects[0]
        self._cases = [case for case in self._cases if first not in case.causes]
        case = Case.open(found.suspects, found.times, found.series, found.variance)
        case.singled_out = found.singled_out
        self._cases.append(case)
        if case.singled_out:
            self._history.expect(first, case.size)
        self._check_stuck(case)

    def _apply(self) -> None:
        self.doubt[:], self._open_nodes[:] = 0.0, self._envelopes
        sigma = self._follower.sigma
        for case in self._cases:
            first = case.causes[0]
            if first >= self._n:
                self._open_nodes[first - self._n] = True
            elif case.singled_out:
                self.doubt[first] = math.inf
            else:
                sensors = [cause for cause in case.causes if cause < self._n]
                self.doubt[sensors] += min((case.size / sigma[first]) ** 2, 1e8)
        np.greater(self.doubt, 0, out=self.out)

    def state(self) -> dict[str, Any]:
        return {
            "sensors": self._n,
            "nodes": [node.name for node in self._plant.nodes],
            "history": self._history.state(),
            "frozen": self._frozen.state(),
            "cases": [case.state() for case in self._cases],
            "scatter": self._search.scatter.state(),
            "waited": self._waited,
            "doubt": self.doubt,
        }

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        self._history.restore(state["history"], moved)
        self._frozen.restore(state["frozen"], moved)
        nodes = {node.name: self._n + k for k, node in enumerate(self._plant.nodes)}
        causes = moved | {
            state["sensors"] + k: nodes[name]
            for k, name in enumerate(state["nodes"])
            if name in nodes
        }
        self._search.scatter.restore(state["scatter"], causes)
        self._waited = {causes[old]: n for old, n in state["waited"].items() if old in causes}
        for stored in state["cases"]:
            if stored["causes"][0] in causes:
                kept = [causes[old] for old in stored["causes"] if old in causes]
                self._cases.append(Case(**stored | {"causes": kept}))
        self._apply()
        # The doubts were reckoned with the sigmas of the last scan, which a new window lacks.
        for old, new in moved.items():
            if 0 < self.doubt[new] < math.inf:
                self.doubt[new] = state["doubt"][old]
