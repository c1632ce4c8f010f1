"""From the bank's tests to the causes that explain a departure, likeliest first."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from rdr_stream.arrays import Floats, Ints, copy_rows
from rdr_stream.diagnosis.dynamic.bank import STEPS, Bank
from rdr_stream.diagnosis.dynamic.limits import GATE, threshold

OVERWHELMING = 1000.0
"""A chi-squared that is not left to spoil the memory for one scan longer."""
_BETTER_SHAPE = 6.0
_RIVAL, _RIVAL_SHARE = 9.0, 0.03
"""A cause is a rival if it explains all but this much chi-squared, and this share of it."""
_AS_GOOD = 6.0
_REPAIRED, _FIRM_REPAIR = 8.0, 3.5
"""The log odds of a repair, and its test with each innovation clipped."""
FAINTEST = 1e-12
"""Information, per scale squared, that is only rounding."""
_READINGS, _SIDE = 64, 6
_CHANCE_STEP = 5.0
_STEP_SEEN, _STEP_MISSED = math.log(100), -math.log(10)


@dataclass(slots=True)
class Suspect:
    cause: int
    slot: int
    explained: float
    """Its chi-squared, less a handicap if it is a ramp."""
    size: float
    information: float
    since: float
    odds: float = 0.0

    @property
    def ramp(self) -> bool:
        return self.slot >= STEPS


def fault_threshold(faults: int) -> float:
    """Return the test limit. The bank's slots overlap, and are worth about eight tests a fault."""
    return threshold(8 * faults)


class Evidence:
    """The bank's tests at one scan. `scale` is a change that matters, for each cause."""

    def __init__(self, bank: Bank, scale: Floats) -> None:
        self._bank = bank
        score, firm, information = bank.sums
        information = np.where(information * scale**2 > FAINTEST, information, math.inf)
        self._explained = score * score / information
        faults = np.s_[:, : bank.faults]
        limit = fault_threshold(bank.faults)
        self.most = float(self._explained[faults].max())
        self.firm = self.most > OVERWHELMING or bool(
            self.most > limit**2 and (firm * firm / information)[faults].max() > limit**2
        )
        """Whether a test is past its limit, and no one or two samples put it there."""

    def best(self, cause: int, handicap: float = _BETTER_SHAPE) -> Suspect:
        """Return the onset and shape with which a cause explains most."""
        explained = self._explained[:, cause].copy()
        explained[STEPS:] -= handicap
        slot = int(explained.argmax())
        return self._suspect(cause, slot, explained.item(slot))

    def as_step(self, ramp: Suspect) -> Suspect:
        """Return the best step of the same cause that is not much younger."""
        age = self._bank.age
        explained = self._explained[:STEPS, ramp.cause] * (3 * age[:STEPS] >= age[ramp.slot])
        return self._suspect(ramp.cause, int(explained.argmax()), ramp.explained)

    def _suspect(self, cause: int, slot: int, explained: float) -> Suspect:
        score, _, information = self._bank.sums[:, slot, cause].tolist()
        size = score / information if self._explained[slot, cause] > 0 else 0.0
        return Suspect(cause, slot, explained, size, information, self._bank.onset.item(slot))

    def is_old(self, suspect: Suspect) -> bool:
        """Whether an offset that has been there as long as the tests reach would do as well."""
        oldest = self._bank.age[:STEPS].argmax()
        return bool(self._explained[oldest, suspect.cause] > suspect.explained - _AS_GOOD)

    def repair(self, cause: int, size: float, seen: float | None) -> Suspect | None:
        """Return the step that has undone an offset of this size, if there has been one.

        Its size is known, so it needs less evidence than a new fault. A level's repair shows for
        a few scans only, and would otherwise be missed for good. If the sensor's own reading was
        `seen` to step back at some time, it is enough that the balances do not object.
        """
        score, firm, information = self._bank.sums[:, :STEPS, cause]
        odds = -size * score - size * size * information / 2
        if seen is not None:
            slot = int(np.abs(self._bank.onset[:STEPS] - seen).argmin())
            if odds[slot] > _STEP_MISSED:
                return Suspect(cause, slot, 0.0, -size, information.item(slot), seen)
        odds[-math.copysign(1, size) * firm <= _FIRM_REPAIR * np.sqrt(information)] = 0.0
        return self._suspect(cause, int(odds.argmax()), 0.0) if odds.max() > _REPAIRED else None

    def rivals(self) -> list[Suspect]:
        by_cause = self._explained.max(axis=0)
        least = min(self.most, by_cause.max()) * (1 - _RIVAL_SHARE) - _RIVAL - _BETTER_SHAPE
        found = [self.best(cause) for cause in np.flatnonzero(by_cause > least).tolist()]
        found.sort(key=lambda suspect: -suspect.explained)
        least = found[0].explained * (1 - _RIVAL_SHARE) - _RIVAL
        return [suspect for suspect in found if suspect.explained > least and suspect.size]


class Readings:
    """Each sensor's recent readings. The balances cannot tell the meters around a tank apart, but
    a bias that begins at once also shows as a step of the same size in its own meter."""

    def __init__(self, sensors: int) -> None:
        self._values = np.full((sensors, _READINGS), math.nan)
        self._times = np.full(_READINGS, -math.inf)
        self._next = 0

    @property
    def first(self) -> float:
        """The time of the oldest readings."""
        return float(self._times[np.isfinite(self._times)].min(initial=math.inf))

    def take(self, time: float, sensor: Ints, value: Floats) -> None:
        at, self._next = self._next, (self._next + 1) % _READINGS
        self._times[at], self._values[:, at] = time, math.nan
        self._values[sensor, at] = value

    def _own(self, sensor: int, sigma: float) -> tuple[Floats, Floats]:
        """Return a sensor's times and readings, oldest first. An outlier gives way to the median
        of the five around it, which keeps a step."""
        values = np.roll(self._values[sensor], -self._next)
        known = ~np.isnan(values)
        times, values = np.roll(self._times, -self._next)[known], values[known]
        medians = median_filter(values, 5, mode="mirror")
        return times, np.where(np.abs(values - medians) > GATE * sigma, medians, values)

    def just_stepped(self, sensor: int, size: float, sigma: float) -> float | None:
        """Return the time of a clear step of this size, if one lies a few readings back."""
        times, values = self._own(sensor, sigma)
        if len(values) < 2 * _SIDE:
            return None
        step, variance = _step(values[-2 * _SIDE : -_SIDE], values[-_SIDE:], sigma)
        # The end of a short excursion is no step.
        lasting = np.median(values[-_SIDE:]) - np.median(values[-3 * _SIDE : -_SIDE])
        if lasting / size < 0.5 or abs(step - size) > abs(size) / 10 + 2 * math.sqrt(variance):
            return None
        step, variance, time = _steps(times, values, sigma)[-1 - _SIDE // 2]
        return time if step * step / variance / 2 > _CHANCE_STEP + _STEP_SEEN else None

    def weigh(self, suspect: Suspect, age: int, sigma: float) -> None:
        """Add to a sensor's odds what its own readings say, and take its onset from them."""
        times, values = self._own(suspect.cause, sigma)
        earliest = self._times[(self._next + max(0, _READINGS - 2 * age - _SIDE)) % _READINGS]
        steps = [step for step in _steps(times, values, sigma) if step[2] >= earliest]
        size, doubt = suspect.size, 1 / suspect.information
        fits = [
            (step * step / variance / 2 - _CHANCE_STEP, time)
            for step, variance, time in steps
            if abs(step - size) < abs(size) / 2 + 2 * math.sqrt(variance + doubt)
        ]
        if fits and max(fits)[0] > 0:
            odds, suspect.since = max(fits)
            suspect.odds += min(odds, _STEP_SEEN)
        elif not fits and age + _SIDE < len(values) and abs(size) > 3 * sigma:
            suspect.odds += _STEP_MISSED

    def state(self) -> dict[str, Any]:
        return {"values": self._values, "times": self._times, "next": self._next}

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        copy_rows(state["values"], self._values, moved)
        self._times, self._next = state["times"], state["next"]


def _steps(times: Floats, values: Floats, sigma: float) -> list[tuple[float, float, float]]:
    """Return the step at each reading, its variance and its time. A reading on the move seems to
    step everywhere, so no variance is below the square of the usual step."""
    places = range(_SIDE // 2, len(values) - _SIDE // 2 + 1)
    found = [
        (*_step(values[max(0, at - _SIDE) : at], values[at : at + _SIDE], sigma), times.item(at))
        for at in places
    ]
    usual = float(np.median([step**2 for step, _, _ in found] or [0.0]))
    return [(step, max(variance, usual), time) for step, variance, time in found]


def _step(before: Floats, after: Floats, sigma: float) -> tuple[float, float]:
    """Return the step between two stretches and its variance. A clear slope is allowed for."""
    ticks = [np.arange(len(part)) - (len(part) - 1) / 2 for part in (before, after)]
    rests = np.concatenate((before - before.mean(), after - after.mean()))
    tick, apart = np.concatenate(ticks), len(rests) / 2
    step, share = after.mean() - before.mean(), 1 / len(before) + 1 / len(after)
    spread = float(tick @ tick)
    slope = float(tick @ rests) / spread
    if slope**2 * spread > 4 * sigma**2:
        step, share = step - slope * apart, share + apart**2 / spread
        rests -= slope * tick
    return float(step), share * max(sigma**2, float(rests @ rests) / (len(rests) - 2))
