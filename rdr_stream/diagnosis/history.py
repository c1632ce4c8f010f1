"""The recent past of each sensor's distance from its reconciled value, without the outliers.

Reconciled values close the balances, so these deviations carry the whole imbalance of the samples,
and none of the plant's moves. A round is a scan, or as many as it takes most sensors to report.
"""

import math
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Records, copy_rows, words
from rdr_stream.diagnosis.trends import GATE
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant

ROUNDS = 32
WINDOWS = (8, ROUNDS)
"""The short mean finds a large fault soon, and the long one a small fault at all."""

_LASTING = 4
"""Deviations in a row on one side that are no longer outliers."""
_LONGEST_HOLD = 16.0

_SIEVE = np.dtype(
    [(name, "f8") for name in ("centre", "previous", "earlier", "value", "hold")]
    + [(name, "i8") for name in ("streak", "held", "fresh")],
    align=True,
)
"""A sensor's usual deviation and its last two; its last value, for how many rounds it usually
holds one and has held this one; whether it has reported in this round."""


class History:
    def __init__(self, plant: Plant) -> None:
        n = len(plant.sensors)
        self._variables = np.array([sensor.variable for sensor in plant.sensors], np.int64)
        self._periodic = np.array([not sensor.by_exception for sensor in plant.sensors])
        self._sieves = np.zeros(n, _SIEVE)
        self._deviations = np.zeros((ROUNDS, n))
        self._times = np.zeros(ROUNDS)
        self.rounds = 0
        self._reconciled = np.zeros(n)
        self.means = np.zeros((1 + len(WINDOWS), n))
        """Values that hold this round's imbalance, and then the mean one of each window."""
        self.variance = np.zeros(n)
        """Of each sensor's part in one round. A value that is held over rounds counts for less."""

    def take(
        self, time: float, sensors: Ints, live: Bools, newest: Floats, lag: Floats,
        sigma: Floats, values: Floats,
    ) -> bool:  # fmt: skip
        """Take a reconciled scan. Returns whether it completed a round."""
        complete = _take(
            self.rounds % ROUNDS, sensors, live, self._periodic, newest, lag, sigma, values,
            self._variables, self._sieves, self._deviations, self._reconciled, self.means,
            self.variance,
        )  # fmt: skip
        if complete:
            self._times[self.rounds % ROUNDS] = time
            self.rounds += 1
        return complete

    def past(self) -> tuple[Floats, Floats]:
        """Return the rounds' times, and values that hold each round's imbalance, oldest first."""
        order = np.arange(max(0, self.rounds - ROUNDS), self.rounds) % ROUNDS
        return self._times[order], self._reconciled + self._deviations[order]

    def expect(self, sensor: int, deviation: float) -> None:
        """Say where a sensor's deviations will lie from now on, so that none is taken for a spike."""
        self._sieves[sensor]["centre"] = deviation

    def forget(self, sensors: list[int]) -> None:
        """Drop what a repaired fault left on these sensors, or it would be found again."""
        self._deviations[:, sensors] = 0
        self._sieves["centre"][sensors] = 0

    def state(self) -> dict[str, Any]:
        return {
            "sieves": words(self._sieves),
            "deviations": self._deviations,
            "times": self._times,
            "rounds": self.rounds,
        }

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        copy_rows(state["sieves"], words(self._sieves), moved)
        copy_rows(state["deviations"].T, self._deviations.T, moved)
        self._times, self.rounds = state["times"], state["rounds"]


@kernel
def _sift(sieve: Records, deviation: float, sigma: float) -> float:
    """Return the deviation, or the usual one in place of an outlier."""
    previous, earlier = sieve.previous, sieve.earlier
    sieve.previous, sieve.earlier = deviation, previous
    gap = deviation - sieve.centre
    if abs(gap) <= GATE * sigma:
        sieve.streak = 0
        sieve.centre += gap / 4
        return deviation
    side = 1 if gap > 0 else -1
    sieve.streak = sieve.streak + side if sieve.streak * side > 0 else side
    if abs(sieve.streak) >= _LASTING:
        sieve.centre = max(min(deviation, previous), min(max(deviation, previous), earlier))
    return sieve.centre


@kernel
def _take(
    row: int, sensors: Ints, live: Bools, periodic: Bools, newest: Floats, lag: Floats,
    sigma: Floats, values: Floats, variables: Ints, sieves: Records, deviations: Floats,
    reconciled: Floats, means: Floats, variance: Floats,
) -> bool:  # fmt: skip
    for i in sensors:
        sieves[i].fresh = True
    expected = reported = 0
    for i in range(len(live)):
        expected += live[i] and periodic[i]
        reported += live[i] and periodic[i] and sieves[i].fresh != 0
    if 2 * reported < expected:
        return False
    for i in range(len(live)):
        sieve = sieves[i]
        sieve.fresh = False
        reconciled[i] = values[variables[i]]
        if not live[i]:
            deviations[row, i], variance[i] = 0.0, math.inf
            continue
        if newest[i] != sieve.value:
            sieve.hold += (min(sieve.held, _LONGEST_HOLD) - sieve.hold) / 4
            sieve.value, sieve.held = newest[i], 0
        else:
            sieve.held += 1
        deviations[row, i] = _sift(sieve, newest[i] - reconciled[i], sigma[i])
        hold = min(1 + max(round(sieve.hold), sieve.held), _LONGEST_HOLD)
        variance[i] = sigma[i] ** 2 * (hold + WINDOWS[0] * min(lag[i] ** 2, 1e6) * (sieve.held > 0))
    total, summed = np.zeros(len(live)), 0
    for w in range(len(means)):
        length = WINDOWS[w - 1] if w else 1
        for back in range(summed, length):
            past = deviations[(row - back + ROUNDS) % ROUNDS]
            for i in range(len(live)):
                total[i] += past[i]
        summed = length
        for i in range(len(live)):
            means[w, i] = reconciled[i] + total[i] / length
    return True
