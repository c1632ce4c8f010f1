"""Sensors that repeat one value.

Repeats alone are no fault: a closed valve reads zero, a coarse reading rests on one step, and some
tags report only changes. What gives a frozen sensor away is that it used to jitter, in steps far
finer than its noise, and then stopped.
"""

import math
from typing import Any

import numpy as np

from rdr_stream.arrays import Floats, Ints, Records, copy_rows, record, words
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant

_STUCK = 8
"""Repeats after which a sensor that the balances accuse is called frozen."""
_FROZEN = 12
"""Repeats after which a sensor that used to jitter is frozen on its own evidence."""
_MEMORY = 20

_PULSE = record("last change finest typical reversals longest since", "changes repeats since_stuck")
"""Of a sensor's changes: the last, the finest, their typical size and how often they turn round.
Of its repeats: the longest earlier run, the present run, and when that began."""


class FrozenWatch:
    def __init__(self, plant: Plant) -> None:
        self._pulses = np.zeros(len(plant.sensors), _PULSE)
        self._pulses["last"], self._pulses["finest"] = math.nan, math.inf
        variables = [plant.variables[sensor.variable] for sensor in plant.sensors]
        self._rests = np.array(
            [(s.offset, v.lower, v.upper) for s, v in zip(plant.sensors, variables, strict=True)]
        )
        """Where a healthy sensor may rest: at its zero, and at its variable's bounds."""
        self._watched = np.array([not sensor.by_exception for sensor in plant.sensors])
        self._found = np.zeros(len(plant.sensors), np.int64)

    def take(self, sensors: Ints, times: Floats, values: Floats, sigma: Floats) -> list[int]:
        """Take a scan's samples, and return the sensors that are frozen on their own evidence."""
        found = _take(sensors, times, values, sigma, self._pulses, self._rests, self._found)
        return [i for i in self._found[:found].tolist() if self._watched[i]] if found else []

    def stuck(self, sensor: int) -> bool:
        return bool(self._watched[sensor] and self._pulses[sensor]["repeats"] >= _STUCK)

    def jittered(self, sensor: int) -> bool:
        return bool(_jittered(self._pulses[sensor]))

    def thawed(self, sensor: int) -> bool:
        """Whether it has changed twice: one change may only be to another dead value."""
        return bool(self._pulses[sensor]["since_stuck"] >= 2)

    def since(self, sensor: int) -> float:
        return float(self._pulses[sensor]["since"])

    def state(self) -> Ints:
        return words(self._pulses)

    def restore(self, state: Any, moved: dict[int, int]) -> None:
        copy_rows(state, words(self._pulses), moved)


@kernel
def _jittered(pulse: Records) -> bool:
    return pulse.changes >= 8 and pulse.typical >= 3 * pulse.finest and pulse.reversals > 0.25


@kernel
def _take(
    sensors: Ints,
    times: Floats,
    values: Floats,
    sigma: Floats,
    pulses: Records,
    rests: Floats,
    found: Ints,
) -> int:
    count = 0
    for k in range(len(sensors)):
        i, value = sensors[k], values[k]
        pulse = pulses[i]
        if value != pulse.last:
            _change(pulse, value, times[k])
            continue
        pulse.repeats += 1
        if pulse.repeats >= _STUCK:
            pulse.since_stuck = 0
        resting = False
        for rest in rests[i]:
            resting |= abs(value - rest) <= 3 * sigma[i]
        too_long = pulse.repeats == max(_FROZEN, int(4 * pulse.longest))
        if too_long and not resting and _jittered(pulse) and pulse.finest < sigma[i] / 2:
            found[min(count, len(found) - 1)] = i
            count += 1
    return min(count, len(found))


@kernel
def _change(pulse: Records, value: float, time: float) -> None:
    change = value - pulse.last
    if not math.isnan(change):
        pulse.changes += 1
        share = 1 / min(pulse.changes, _MEMORY)
        pulse.finest = min(pulse.finest, abs(change))
        # Clipped, so that one spike or step does not pass for jitter.
        size = abs(change) if pulse.changes == 1 else min(abs(change), 5 * pulse.typical)
        pulse.typical += share * (size - pulse.typical)
        pulse.reversals += share * ((change * pulse.change < 0) - pulse.reversals)
        pulse.longest = max(pulse.longest * (1 - 1 / _MEMORY), pulse.repeats)
        pulse.change = change
    pulse.last, pulse.repeats, pulse.since = value, 0, time
    pulse.since_stuck += 1
