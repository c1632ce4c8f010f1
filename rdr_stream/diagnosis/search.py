"""Finding the cause of a lasting imbalance: the measurement test, on means over recent rounds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rdr_stream.arrays import Bools, Floats
from rdr_stream.diagnosis.history import WINDOWS, History
from rdr_stream.diagnosis.limits import SMALLEST_BIAS, SMALLEST_LEAK, threshold
from rdr_stream.estimation.interface import Projector
from rdr_stream.jit import kernel

_MOST_A_ROUND = 4
_RIVAL = 9.0
"""A cause is a rival while its chi-squared is within this of the best one's: odds of about 90."""
_EXPLAINED = 3.5


@dataclass(slots=True)
class Candidate:
    causes: list[int]
    """The best cause, and those that the balances can never tell from it."""
    rivals: list[int]
    """Those that the evidence so far does not rule out."""
    times: Floats
    series: Floats
    variance: float


class Search:
    def __init__(self, projector: Projector, history: History, sensors: int, nodes: int) -> None:
        self._projector, self._history, self._sensors = projector, history, sensors
        self._threshold = threshold(sensors + nodes)
        self._windows = list(zip(WINDOWS, history.means[1:], strict=True))

    def candidates(self, variance: Floats, open_nodes: Bools, sigma: Floats) -> Iterator[Candidate]:
        """Yield the causes of imbalance, the clearest first, each as if the earlier were mended."""
        projector = self._projector
        projector.weigh(variance, open_nodes)
        for _ in range(_MOST_A_ROUND):
            z, best, rounds, values = max(self._tests(), key=lambda test: test[0])
            if z < self._threshold:
                return
            score, information = projector.score(values).copy(), projector.information.copy()
            groups = projector.groups()
            # Sensors come first: a leak is an imbalance that no single sensor explains.
            alike = np.flatnonzero(groups == groups[best]).tolist()
            alike.sort(key=lambda i: -information[i] * sigma[i] ** 2 if i < self._sensors else 1)
            best = alike[0]
            large = abs(score[best]) / information[best] >= self._smallest(best, information, sigma)
            if large:
                times, past = self._history.past()
                series = np.array([projector.score(row)[best] for row in past]) / information[best]
            variance, open_nodes = variance.copy(), open_nodes.copy()
            self.leave_out(best, variance, open_nodes)
            projector.weigh(variance, open_nodes)
            if large:
                before = _chi_squared(score, information, rounds)
                after = _chi_squared(projector.score(values), projector.information, rounds)
                close = (before > before[best] - _RIVAL) & (after < _EXPLAINED**2)
                close[alike] = False
                rivals = sorted(np.flatnonzero(close).tolist(), key=lambda i: -before[i])
                yield Candidate(alike, rivals, times, series, 1 / information[best])

    def _smallest(self, cause: int, information: Floats, sigma: Floats) -> float:
        """Return the size below which a cause is no fault."""
        if cause < self._sensors:
            return SMALLEST_BIAS * sigma[cause]
        return SMALLEST_LEAK / math.sqrt(information[cause])

    def leave_out(self, cause: int, variance: Floats, open_nodes: Bools) -> None:
        if cause < self._sensors:
            variance[cause] = math.inf
        else:
            open_nodes[cause - self._sensors] = True

    def _tests(self) -> Iterator[tuple[float, int, int, Floats]]:
        projector = self._projector
        for rounds, values in self._windows:
            chi_squared, best = _clearest(projector.score(values), projector.information)
            yield math.sqrt(rounds * chi_squared), best, rounds, values


def _chi_squared(score: Floats, information: Floats, rounds: int) -> Floats:
    return rounds * np.divide(score**2, information, np.zeros(len(score)), where=information > 0)


@kernel
def _clearest(score: Floats, information: Floats) -> tuple[float, int]:
    largest, best = 0.0, 0
    for i in range(len(score)):
        if information[i] > 0 and score[i] * score[i] > largest * information[i]:
            largest, best = score[i] * score[i] / information[i], i
    return largest, best
