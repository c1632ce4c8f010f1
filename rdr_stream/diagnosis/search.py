"""Finding the cause of a lasting imbalance: the measurement test, on means over recent rounds."""

import math
from dataclasses import dataclass

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Records, copy_rows, record, words
from rdr_stream.diagnosis.history import ROUNDS, WINDOWS, History
from rdr_stream.diagnosis.limits import SMALLEST_BIAS, SMALLEST_LEAK, threshold
from rdr_stream.diagnosis.shape import lasts
from rdr_stream.estimation.interface import Projector
from rdr_stream.jit import kernel

MOST_A_ROUND = 4
_RIVAL = 9.0
"""A cause is a rival while its chi-squared is within this of the best one's: odds of about 90."""
_EXPLAINED = 3.5
_STILL, _UNMOVED = 0.3, 1.4
"""A reading that has shifted by less than this share of the fault's size is an unlikely culprit,
and the test limit for it is this much higher."""
_SCATTER_MEMORY = 200

_SCATTER = record("last excess", "rounds")
"""A cause's last test value, and by how much its variance from round to round has been above 1.
Sigmas in a plant file are often too small, and that must not pass for a fault."""


@dataclass(slots=True)
class Candidate:
    suspects: list[int]
    """Likeliest first."""
    contested: bool
    """Whether more evidence could rule some of them out."""
    singled_out: bool
    """Whether the first is the only sensor among them, or the only one whose reading shifted."""
    times: Floats
    series: Floats
    variance: float


class Search:
    def __init__(self, projector: Projector, history: History, sensors: int, nodes: int) -> None:
        self._projector, self._history, self._sensors = projector, history, sensors
        self._threshold = threshold(sensors + nodes)
        self._windows = list(zip(WINDOWS, history.means[1:], strict=True))
        self._scatters = np.zeros(sensors + nodes, _SCATTER)

    def candidates(
        self, variance: Floats, open_nodes: Bools, sigma: Floats, new_round: bool
    ) -> list[Candidate]:
        """Return the causes of imbalance, clearest first, each as if the earlier were mended."""
        projector, found = self._projector, list[Candidate]()
        projector.weigh(variance, open_nodes)
        if new_round:
            _scatter(projector.score(self._history.means[0]), projector.information, self._scatters)
        for _ in range(MOST_A_ROUND):
            chi_squared, best, rounds, values = self._clearest()
            if chi_squared < self._threshold**2:
                break
            variance, open_nodes = variance.copy(), open_nodes.copy()
            found += self._investigate(best, rounds, values, variance, open_nodes, sigma)
        return found

    def _clearest(self) -> tuple[float, int, int, Floats]:
        projector, tests = self._projector, []
        for rounds, values in self._windows:
            chi_squared, best = _clearest(projector.score(values), projector.information)
            tests.append((rounds * chi_squared, best, rounds, values))
        return max(tests, key=lambda test: test[0])

    def _investigate(
        self, best: int, rounds: int, values: Floats, variance: Floats, open_nodes: Bools,
        sigma: Floats,
    ) -> list[Candidate]:  # fmt: skip
        """Leave the cause out of the projector, and return it as a candidate if it is a fault."""
        projector, n = self._projector, self._sensors
        score, information = projector.score(values).copy(), projector.information.copy()
        seen, groups = information > 0, projector.groups()
        before = _chi_squared(score, information, rounds)
        sizes = np.divide(score, information, np.zeros(len(score)), where=seen)
        shifted = np.zeros(len(score))
        np.divide(self._history.shifts(), sizes[:n], shifted[:n], where=sizes[:n] != 0)
        alike = groups == groups[best]
        times, past = self._history.past()
        near = np.flatnonzero(alike | (seen & (before > before[best] - _RIVAL)))
        past_scores = np.array([projector.score(row)[near] for row in past])
        self.leave_out(best, variance, open_nodes)
        projector.weigh(variance, open_nodes)
        after = _chi_squared(projector.score(values), projector.information, rounds)
        close = near[alike[near] | (after[near] < _EXPLAINED**2)].tolist()

        def rank(i: int) -> tuple[bool, bool, float]:
            # Sensors come first: a leak is an imbalance that no single sensor explains.
            checked = information[i] * sigma[i] ** 2 if i < n else -1.0
            return not 0.5 < shifted[i] < 2.5, not alike[i], -checked if alike[i] else -before[i]

        first, *others = sorted(close, key=rank)
        evident = not rank(first)[0] and all(abs(shifted[i]) < _STILL for i in others)
        if evident:
            others = [i for i in others if groups[i] == groups[first]]
        elif not alike[first]:
            first, *others = sorted([first, *others], key=lambda i: rank(i)[1:])
        smallest = (
            SMALLEST_BIAS * sigma[first] if first < n else SMALLEST_LEAK / information[first] ** 0.5
        )
        if abs(sizes[first]) < smallest or before[best] < self._limit(first, shifted[first]) ** 2:
            return []
        series = past_scores[:, np.searchsorted(near, first)] / information[first]
        if not lasts(series, sizes[first]):
            return []
        contested = any(groups[i] != groups[first] for i in others)
        alone = first < n and (evident or all(i >= n for i in others))
        return [
            Candidate([first, *others], contested, alone, times, series, 1 / information[first])
        ]

    def _limit(self, cause: int, shifted: float) -> float:
        # Scatter beyond the stated sigmas is seldom normal, so it counts more than once.
        inflation = 1 + max(self._scatters[cause]["excess"], 0.0)
        limit = self._threshold * math.sqrt(inflation * min(inflation, 1.5))
        unmoved = abs(shifted) < _STILL and self._history.rounds > 2 * ROUNDS
        return _UNMOVED * limit if unmoved else limit

    def state(self) -> Ints:
        return words(self._scatters)

    def restore(self, state: Ints, moved: dict[int, int]) -> None:
        copy_rows(state, words(self._scatters), moved)

    def leave_out(self, cause: int, variance: Floats, open_nodes: Bools) -> None:
        if cause < self._sensors:
            variance[cause] = math.inf
        else:
            open_nodes[cause - self._sensors] = True


def _chi_squared(score: Floats, information: Floats, rounds: int) -> Floats:
    return rounds * np.divide(score**2, information, np.zeros(len(score)), where=information > 0)


@kernel
def _clearest(score: Floats, information: Floats) -> tuple[float, int]:
    largest, best = 0.0, 0
    for i in range(len(score)):
        if information[i] > 0 and score[i] * score[i] > largest * information[i]:
            largest, best = score[i] * score[i] / information[i], i
    return largest, best


@kernel
def _scatter(score: Floats, information: Floats, scatters: Records) -> None:
    for i in range(len(score)):
        if information[i] > 0:
            scatter, z = scatters[i], score[i] / math.sqrt(information[i])
            # Differences are blind to a fault, and the clip to its onset.
            seen = min((z - scatter.last) ** 2 / 2, 6 * (1 + max(scatter.excess, 0.0)))
            memory = min(scatter.rounds + 10, _SCATTER_MEMORY)
            scatter.excess += (seen - 1 - scatter.excess) / memory * (scatter.rounds > 0)
            scatter.last, scatter.rounds = z, scatter.rounds + 1
