"""The recent past of each sensor's distance from its reconciled value, without the outliers.

Reconciled values close the balances, so these deviations carry the whole imbalance of the samples,
and none of the plant's moves. A round is a scan, or as many as it takes most sensors to report.
"""

import math
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Records, copy_rows, record, words
from rdr_stream.diagnosis.trends import GATE, STEADY
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant

ROUNDS = 32
WINDOWS = (8, ROUNDS)
"""The short mean finds a large fault soon, and the long one a small fault at all."""

_LASTING, _LASTING_IF_FAULTY = 6, 3
"""Deviations in a row on one side that are no longer outliers."""
_ESTABLISHED = 3
"""Samples that agree, and so show a sensor's own level."""
_UNSETTLED, _UNSETTLED_VARIANCE = 2.0, 25.0
"""With this many recent samples sifted out, what stands in for them may hide a change."""
_LONG_MEMORY, _USUAL_MEMORY = 64, 256

_SIEVE = record(
    "sigma centre spread sifted level baseline usual value hold leap origin",
    "streak held fresh rounds leapt",
)
"""
sigma           the sensor's sigma that its stored deviations go with
centre, spread  its usual deviation, and the mean distance from that, in sigmas
sifted          how many of its recent samples were outliers; `streak` in a row, signed by side
level           its mean reading of late; `baseline` is that over a long time
usual           its mean deviation over a long time, up to where the windows begin
value           its last reading, repeated for `held` rounds; `hold` is how long it usually is
leap            how far it left `origin` as an outlier, in its round `leapt`; zero once it is back
fresh, rounds   whether it has reported in this round, and in how many it has
"""


class History:
    def __init__(self, plant: Plant) -> None:
        n = len(plant.sensors)
        self._variables = np.array([sensor.variable for sensor in plant.sensors], np.int64)
        self._periodic = np.array([not sensor.by_exception for sensor in plant.sensors])
        self._short = plant.horizon < _ESTABLISHED
        self._sieves = np.zeros(n, _SIEVE)
        self._deviations = np.zeros((ROUNDS, n))
        self._unsifted = np.zeros((n, _LASTING))
        self._times = np.zeros(ROUNDS)
        self.rounds = 0
        self._reconciled = np.zeros(n)
        self.usual: Floats = self._sieves["usual"]
        self.means = np.zeros((1 + len(WINDOWS), n))
        """Values that hold this round's imbalance, and then the mean one of each window."""
        self.variance = np.zeros(n)
        """Of each sensor's part in one round. A value that is held over rounds counts for less."""

    @property
    def usual_rounds(self) -> int:
        """How many rounds `usual` rests on."""
        return min(max(self.rounds - ROUNDS, 0), _USUAL_MEMORY)

    def take(
        self, time: float, sensors: Ints, live: Bools, tracks: Records, sigma: Floats,
        doubt: Floats, values: Floats,
    ) -> bool:  # fmt: skip
        """Take a reconciled scan. Returns whether it completed a round."""
        complete = _take(
            self.rounds, sensors, live, self._periodic, self._short, tracks, sigma, doubt, values,
            self._variables, self._sieves, self._unsifted, self._deviations, self._reconciled,
            self.means, self.variance,
        )  # fmt: skip
        if complete:
            self._times[self.rounds % ROUNDS] = time
            self.rounds += 1
        return complete

    def past(self) -> tuple[Floats, Floats]:
        """Return the rounds' times, and values that hold each round's imbalance, oldest first."""
        order = np.arange(max(0, self.rounds - ROUNDS), self.rounds) % ROUNDS
        return self._times[order], self._reconciled + self._deviations[order]

    def shifts(self) -> Floats:
        """Return how far each sensor's own reading has left its long-time mean."""
        return self._sieves["level"] - self._sieves["baseline"]

    def leaps(self) -> Floats:
        """Return how far each sensor's reading leapt of late, and has not come back."""
        sieves = self._sieves
        return np.where(sieves["rounds"] - sieves["leapt"] >= _ESTABLISHED, sieves["leap"], 0.0)

    def expect(self, sensor: int, deviation: float) -> None:
        """Say where a sensor's deviations will lie from now on, so that none passes for a spike."""
        self._sieves[sensor]["centre"] = deviation

    def forget(self, sensors: list[int]) -> None:
        """Drop what a repaired fault left on these sensors, or it would be found again."""
        self._deviations[:, sensors] = 0
        for name in ("centre", "streak", "sifted", "usual", "leap"):
            self._sieves[name][sensors] = 0

    def state(self) -> dict[str, Any]:
        return {
            "sieves": words(self._sieves),
            "deviations": self._deviations,
            "unsifted": self._unsifted,
            "times": self._times,
            "rounds": self.rounds,
        }

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        copy_rows(state["sieves"], words(self._sieves), moved)
        copy_rows(state["deviations"].T, self._deviations.T, moved)
        copy_rows(state["unsifted"], self._unsifted, moved)
        self._times, self.rounds = state["times"], state["rounds"]


@kernel
def _sift(
    sieve: Records, deviation: float, sigma: float, trusted: bool, unsifted: Floats, past: Floats,
    row: int,
) -> bool:  # fmt: skip
    """Enter the deviation into `past`, or the usual one in place of an outlier.

    Returns whether a run of them has proved to be lasting, and has been entered after all.
    """
    # A sensor that is noisier than its sigma says gets a wider gate. Normal noise spreads by 0.8.
    gap, gate = deviation - sieve.centre, GATE * sigma * max(1.0, sieve.spread / 1.1)
    sieve.rounds += 1
    distance = min(abs(gap) / sigma, 2 * max(1.0, sieve.spread))
    sieve.spread += (distance - sieve.spread) / min(sieve.rounds + 4, _LONG_MEMORY)
    sieve.sifted *= (1 - 1 / WINDOWS[0]) * (sieve.sifted > 0.01)
    past[row] = deviation
    if abs(gap) <= gate or trusted:
        sieve.streak = 0
        sieve.centre += gap / 4
        return False
    if abs(deviation) > gate:
        past[row] = sieve.centre
        sieve.sifted += 1
    side = 1 if gap > 0 else -1
    sieve.streak = sieve.streak + side if sieve.streak * side > 0 else side
    run = abs(sieve.streak)
    unsifted[run - 1] = deviation
    if run >= (_LASTING_IF_FAULTY if abs(sieve.centre) > gate else _LASTING):
        a, b, c = unsifted[run - 3], unsifted[run - 2], deviation
        centre = max(min(a, b), min(max(a, b), c))
        for k in range(run):
            spike = abs(unsifted[k] - centre) > max(gate, abs(centre - sieve.centre))
            past[(row + ROUNDS - run + 1 + k) % ROUNDS] = centre if spike else unsifted[k]
        sieve.centre, sieve.streak, sieve.sifted = centre, 0, 0.0
    return sieve.streak == 0


@kernel
def _rescale(sieve: Records, sigma: float, unsifted: Floats, past: Floats) -> None:
    """A relative sigma shrinks with the load. Noise from before must not be judged by it."""
    if sigma < sieve.sigma:
        ratio = sigma / sieve.sigma
        sieve.centre, sieve.usual = sieve.centre * ratio, sieve.usual * ratio
        for k in range(len(past)):
            past[k] *= ratio
        for k in range(len(unsifted)):
            unsifted[k] *= ratio
    sieve.sigma = sigma


@kernel
def _note_leap(sieve: Records, value: float) -> None:
    returned = (value - sieve.origin) * sieve.leap < sieve.leap**2 / 2
    if returned or sieve.rounds - sieve.leapt > ROUNDS:
        sieve.leap = 0.0
    elif sieve.leap and abs(value - sieve.value) < abs(sieve.leap):
        return
    if abs(sieve.streak) == 1 and not returned:
        sieve.leap, sieve.origin, sieve.leapt = value - sieve.value, sieve.value, sieve.rounds


@kernel
def _held_for(sieve: Records, value: float) -> float:
    """Return how many rounds share one reading of a slow or coarse sensor."""
    if value != sieve.value:
        sieve.hold += (min(sieve.held, ROUNDS) - sieve.hold) / 4
        sieve.hold *= sieve.hold > 0.01
        sieve.value, sieve.held = value, 0
    else:
        sieve.held += 1
    return min(1 + max(round(sieve.hold), sieve.held), ROUNDS)


@kernel
def _take(
    rounds: int, sensors: Ints, live: Bools, periodic: Bools, short: bool, tracks: Records,
    sigma: Floats, doubt: Floats, values: Floats, variables: Ints, sieves: Records,
    unsifted: Floats, deviations: Floats, reconciled: Floats, means: Floats, variance: Floats,
) -> bool:  # fmt: skip
    for i in sensors:
        sieves[i].fresh = True
    expected = reported = 0
    for i in range(len(live)):
        expected += live[i] and periodic[i]
        reported += live[i] and periodic[i] and sieves[i].fresh != 0
    if 2 * reported < expected:
        return False
    row = rounds % ROUNDS
    for i in range(len(live)):
        sieve, track = sieves[i], tracks[i]
        if rounds >= ROUNDS:
            memory = min(rounds - ROUNDS + 1, _USUAL_MEMORY)
            sieve.usual += (deviations[row, i] - sieve.usual) / memory
        if live[i] and not 0.9 * sieve.sigma < sigma[i] < sieve.sigma:
            _rescale(sieve, sigma[i], unsifted[i], deviations[:, i])
        reconciled[i] = values[variables[i]]
        if not live[i]:
            deviations[row, i], variance[i] = 0.0, math.inf
        elif periodic[i] and not sieve.fresh:
            # Its old reading says nothing of the present value, if the plant moves.
            deviations[row, i] = deviations[(row + ROUNDS - 1) % ROUNDS, i]
        else:
            # Where the sample agrees with the sensor's own past, it is the estimate that strayed.
            # Short horizons, and suspects that share a fault, pass the imbalance among themselves.
            established = track.inliers >= _ESTABLISHED and track.model == STEADY
            sharing = (short or 0 < doubt[i] < math.inf) and not track.jumped
            trusted = track.run == 0 and (established or sharing)
            deviation = track.last - reconciled[i]
            lasting = _sift(sieve, deviation, sigma[i], trusted, unsifted[i], deviations[:, i], row)
            if sieve.leap or sieve.streak:
                _note_leap(sieve, track.last)
            reading = reconciled[i] + deviations[row, i]
            if lasting or sieve.streak == 0:
                sieve.level += (reading - sieve.level) / (1 if lasting else min(sieve.rounds, 4))
            sieve.baseline += (reading - sieve.baseline) / min(sieve.rounds, _LONG_MEMORY)
        if live[i]:
            unsettled = _UNSETTLED_VARIANCE if sieve.sifted > _UNSETTLED else 0.0
            variance[i] = sigma[i] ** 2 * (_held_for(sieve, track.last) + unsettled)
        sieve.fresh = False
        total, back = 0.0, 0
        for w in range(len(means)):
            length = WINDOWS[w - 1] if w else 1
            while back < length:
                total += deviations[(row - back + ROUNDS) % ROUNDS, i]
                back += 1
            means[w, i] = reconciled[i] + total / length
    return True
