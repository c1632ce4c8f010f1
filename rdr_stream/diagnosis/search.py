"""Finding the cause of a lasting imbalance: the measurement test, on means over recent rounds.

A mean over many rounds finds offsets that are well within the sensors' stated errors, and every
real plant has those. So an imbalance is a fault only if it is new, or too large for them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Bools, Floats
from rdr_stream.diagnosis.history import WINDOWS, History
from rdr_stream.diagnosis.limits import SMALLEST_BIAS, SMALLEST_LEAK, threshold
from rdr_stream.diagnosis.scatter import GROSS, Scatter
from rdr_stream.diagnosis.shape import lasts
from rdr_stream.estimation.interface import Projector
from rdr_stream.jit import kernel

MOST_A_ROUND = 4
_RIVAL = 9.0
"""A cause is a rival while its chi-squared is within this of the best one's: odds of about 90."""
_EXPLAINED = 3.5
_WELL_CHECKED = 0.15
"""The share of a sensor's own error that shows in its adjustment."""
_OLD_BIAS, _OLD_BIAS_TEST, _OLD_LEAK_TEST = 3.0, 1.5, 3.0
"""What an imbalance needs that was there from the start: a well-checked sensor's size in sigmas
and test value, or a leak's test value."""
_STILL = 0.3
"""A reading that has shifted by less than this share of the fault's size has stayed put."""
_ABSURD, _MODEST = 25.0, 10.0
"""A leak is likelier than a bias of this many sigmas on a reading that stayed put. But a huge test
value from the very start is more likely a meter that was dead already."""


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


class _Lead(NamedTuple):
    """The clearest cause of the imbalance in `values`, which are worth so many rounds."""

    chi_squared: float
    cause: int
    rounds: float
    values: Floats
    new: bool


class Search:
    def __init__(self, projector: Projector, history: History, sensors: int, nodes: int) -> None:
        self._projector, self._history, self._sensors = projector, history, sensors
        self._threshold = threshold(sensors + nodes)
        self._windows = list(zip(WINDOWS, history.means[1:], strict=True))
        self.scatter = Scatter(sensors + nodes)

    def candidates(
        self, variance: Floats, open_nodes: Bools, sigma: Floats, new_round: bool
    ) -> list[Candidate]:
        """Return the causes of imbalance, clearest first, each as if the earlier were mended."""
        projector, found = self._projector, list[Candidate]()
        projector.weigh(variance, open_nodes)
        if new_round:
            self.scatter.take(projector.score(self._history.means[0]), projector.information)
        for _ in range(MOST_A_ROUND):
            leads = [lead for window in self._windows if (lead := self._lead(*window, sigma))]
            if not leads:
                break
            variance, open_nodes = variance.copy(), open_nodes.copy()
            lead = max(leads, key=lambda lead: lead.chi_squared)
            found += self._investigate(lead, variance, open_nodes, sigma)
        return found

    def leave_out(self, cause: int, variance: Floats, open_nodes: Bools) -> None:
        if cause < self._sensors:
            variance[cause] = math.inf
        else:
            open_nodes[cause - self._sensors] = True

    def _lead(self, rounds: int, values: Floats, sigma: Floats) -> _Lead | None:
        projector, history = self._projector, self._history
        score, information = projector.score(values), projector.information
        z, cause = _clearest(score, information, sigma)
        if z * z * rounds < self._threshold**2:
            return None
        score = score.copy()
        if history.usual_rounds:
            change, worth = values - history.usual, 1 / (1 / rounds + 1 / history.usual_rounds)
            new_z, new = _clearest(projector.score(change), information, sigma)
            if new_z >= self._limit(new, worth, sigma):
                test = abs(score[new]) / math.sqrt(information[new])
                if self._is_fault(new, test, rounds, sigma, new=True):
                    return _Lead(new_z * new_z * worth, new, worth, change, new=True)
        if self._is_fault(cause, z, rounds, sigma, new=False):
            return _Lead(z * z * rounds, cause, rounds, values, new=False)
        return None

    def _held(self, cause: int, sigma: Floats) -> float:
        """Return by what factor a slow sensor's repeated sample widens the variance of its test."""
        if cause >= self._sensors:
            return 1.0
        extra = self._history.variance[cause] - sigma[cause] ** 2
        return 1 / max(1 - extra * self._projector.information[cause], 1e-3)

    def _limit(self, cause: int, rounds: float, sigma: Floats) -> float:
        return self.scatter.limit(cause, rounds, self._threshold, self._held(cause, sigma))

    def _is_fault(self, cause: int, test: float, rounds: int, sigma: Floats, new: bool) -> bool:
        """`test` is the cause's size, in standard deviations of one round's estimate of it."""
        if test < self._limit(cause, rounds, sigma):
            return False
        if cause >= self._sensors:
            return test >= (SMALLEST_LEAK if new else _OLD_LEAK_TEST)
        held = self._held(cause, sigma)
        checked, test = (
            self._projector.information[cause] * held * sigma[cause] ** 2,
            test * held**0.5,
        )
        sigmas = test / math.sqrt(checked)
        if new:
            return bool(sigmas >= SMALLEST_BIAS)
        large = checked >= _WELL_CHECKED and sigmas >= _OLD_BIAS and test >= _OLD_BIAS_TEST
        return bool(large or test >= GROSS)

    def _investigate(
        self, lead: _Lead, variance: Floats, open_nodes: Bools, sigma: Floats
    ) -> list[Candidate]:
        """Leave the lead's cause out of the projector. Return it as a candidate if it lasts."""
        projector, n, best = self._projector, self._sensors, lead.cause
        score, information = projector.score(lead.values).copy(), projector.information.copy()
        groups, before = projector.groups(), _chi_squared(score, information, lead.rounds)
        alike = groups == groups[best]
        near = np.flatnonzero(alike | ((information > 0) & (before > before[best] - _RIVAL)))
        held = {i: self._held(i, sigma) for i in near.tolist()}
        checked = {i: information[i] * held[i] * sigma[i] ** 2 for i in held if i < n}
        times, past = self._history.past()
        past_scores = np.array([projector.score(row)[near] for row in past])
        self.leave_out(best, variance, open_nodes)
        projector.weigh(variance, open_nodes)
        after = _chi_squared(projector.score(lead.values), projector.information, lead.rounds)
        close = near[alike[near] | (after[near] < _EXPLAINED**2)].tolist()

        size = {i: score[i] / information[i] for i in close}
        movers, evident = _movers(self._history.shifts(), size)
        if (
            not evident
            and alike[close].all()
            and (leapers := _movers(self._history.leaps(), size))[1]
        ):
            # Where the plant moves, all readings have shifted. Only one did so in a single leap.
            movers, evident = leapers

        modest_or_new = lead.new or before[best] < lead.rounds * _MODEST**2

        def rank(i: int) -> tuple[bool, float]:
            # Sensors come first: a leak is an imbalance that no single sensor explains.
            if not alike[i] or i >= n:
                return not alike[i], 0.0 if alike[i] else -before[i]
            absurd = modest_or_new and i not in movers and abs(size[i]) > _ABSURD * sigma[i]
            return False, 1.0 if absurd else -checked[i]

        suspects = sorted(close, key=rank)
        if evident:
            suspects = movers + [
                i for i in suspects if groups[i] == groups[movers[0]] and i != movers[0]
            ]
        first, *others = suspects
        # To leave out a sensor that the others hardly check costs much, so that needs more proof.
        weak = first < n and checked[first] < _WELL_CHECKED and first not in movers
        series = past_scores[:, np.searchsorted(near, first)] / information[first]
        if (weak and before[first] * held[first] < lead.rounds * GROSS**2) or not lasts(
            series, size[first]
        ):
            return []
        contested = any(groups[i] != groups[first] for i in others)
        alone = first < n and (evident or all(i >= n for i in others))
        return [Candidate(suspects, contested, alone, times, series, 1 / information[first])]


def _movers(changes: Floats, size: dict[int, float]) -> tuple[list[int], bool]:
    """Return the sensors whose readings changed, and whether just one did, by the fault's size."""
    shares = {i: changes[i] / size[i] for i in size if i < len(changes) and size[i]}
    movers = [i for i, share in shares.items() if abs(share) >= _STILL]
    return movers, len(movers) == 1 and 0.5 < shares[movers[0]] < 2.5


def _chi_squared(score: Floats, information: Floats, rounds: float) -> Floats:
    return rounds * np.divide(score**2, information, np.zeros(len(score)), where=information > 0)


@kernel
def _clearest(score: Floats, information: Floats, sigma: Floats) -> tuple[float, int]:
    """Return the largest test value and its cause.

    Of causes that look alike, it is a well-checked sensor if there is one, and otherwise a leak.
    """
    largest, best = 0.0, 0
    for i in range(len(score)):
        if information[i] > 0:
            checked = information[i] * sigma[i] ** 2 if i < len(sigma) else _WELL_CHECKED
            favoured = score[i] * score[i] / information[i] * (1 + 1e-6 * checked)
            if favoured > largest:
                largest, best = favoured, i
    return math.sqrt(largest), best
